"""Give the values and the trees of a forest at some rows, for summaries that read the trees.

A forest with several outputs has one sum of trees for each. Each such sum is called a *function*.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_cloglog.data.progress import track
from pymc_cloglog.expressions.node import Node, leaves
from pymc_cloglog.fit.contents import Expression, Fitted, Named, draws_key, forest_key
from pymc_cloglog.prediction.evaluation import Evaluation
from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.stored.new_levels import NewLevels


def functions_of(forest: Named) -> list[Node]:
    """Return the node of each of a forest's functions."""
    return leaves([forest.expression.node], "forest")


def join_outputs(name: str, forest: Named, parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """Join one array for each of the forest's functions along a last dimension, "output".

    It has the labels of the forest's own dimension, if the model gave that any.
    A forest without outputs has one array, which is returned as it is.
    """
    if forest.expression.node.op == "forest":
        return parts[0]
    joined = xr.concat(parts, "output").assign_coords(dict(forest.dims)).transpose(..., "output")
    return joined.rename(name) if joined.name == f"{name}[0]" else joined


def trees_of(
    fitted: Fitted, function: Node, levels: NewLevels | None = None
) -> Iterator[tuple[Forest, float]]:
    """Yield each draw's trees, which the next draw overwrites, and the constant added to them."""
    return fitted.draws.values[draws_key(function)].trees(track(fitted.draws.positions), levels)


class ForestDraws(Evaluation):
    """One function of a forest at the rows of ``data``, under each draw.

    Attributes
    ----------
    name : str
        The function's name, such as "f" or "f[0]".
    stages : int
        The number of stages, or 0 for a proportional forest.
    label : callable
        The fit's `Draws.label`, which gives an array the dimensions chain and draw.
    schema : Schema
        The forest's columns, with any further levels that the rows hold.
    X : ndarray
        The encoded rows, of shape (rows, columns).
    """

    def __init__(self, fitted: Fitted, function: Node, data: Any) -> None:
        super().__init__(fitted, [Expression(function, True)], data)
        self._function, self.name = function, forest_key(function)
        self.stages, self.label = fitted.forests[function.name].stages, fitted.draws.label
        self.schema, self.X = self.rows.tables[function.name]
        if not len(self.X):
            raise ValueError("data has no rows.")

    @property
    def stage_coords(self) -> dict[str, np.ndarray]:
        return {"stage": np.arange(self.stages)} if self.stages else {}

    @property
    def lines(self) -> np.ndarray:
        """The lines that ``linear=`` adds to the `trees`, as (draws, lines, 3)."""
        draws = self.fitted.draws
        return draws.values[draws_key(self._function)].lines[draws.positions]

    def values(self) -> np.ndarray:
        """Return the values as (draws, rows), or as (draws, rows, stages) if there are stages."""
        labelled = self.collect(lambda batch: batch.values[0], self.name, self.stage_coords, False)
        return labelled.values.reshape(-1, *labelled.shape[2:])

    def trees(self) -> Iterator[tuple[Forest, float]]:
        """Yield as `trees_of` does. Levels that had no training rows get a side at each split."""
        keys = self.schema.spare_keys()
        levels = NewLevels.of(self.schema.n_known, keys) if keys else None
        return trees_of(self.fitted, self._function, levels)
