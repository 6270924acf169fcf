"""One function of a forest at given rows, for summaries that read its trees."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_cloglog.expressions.node import Node, leaves
from pymc_cloglog.fit.contents import Expression, Fitted, Named, draws_key, forest_key
from pymc_cloglog.prediction.evaluation import Evaluation
from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.stored.new_levels import NewLevels


def functions_of(forest: Named) -> list[Node]:
    """A node for each of its outputs, or its only one."""
    return leaves([forest.expression.node], "forest")


def join_outputs(name: str, forest: Named, parts: Sequence[xr.DataArray]) -> xr.DataArray:
    """One array from that of each of the forest's functions, with any outputs last."""
    if forest.expression.node.op == "forest":
        return parts[0]
    joined = xr.concat(parts, "output").assign_coords(dict(forest.dims)).transpose(..., "output")
    return joined.rename(name) if joined.name == f"{name}[0]" else joined


def trees_of(
    fitted: Fitted, function: Node, levels: NewLevels | None = None
) -> Iterator[tuple[Forest, float]]:
    """Each draw's trees, and the constant that is added to their sum."""
    return fitted.draws.values[draws_key(function)].trees(fitted.draws.positions, levels)


class ForestDraws(Evaluation):
    """The values and the trees of one function.

    Attributes
    ----------
    name : str
    stages : int
        0 for a proportional forest.
    schema : Schema
    X : ndarray
        The encoded rows.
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

    def values(self) -> np.ndarray:
        """By draw and row, and by stage if there are stages."""
        found = self.collect(lambda batch: batch.values[0], self.name, self.stage_coords, False)
        return found.values.reshape(-1, *found.shape[2:])

    def trees(self) -> Iterator[tuple[Forest, float]]:
        keys = self.schema.spare_keys()
        levels = NewLevels.of(self.schema.n_known, keys) if keys else None
        return trees_of(self.fitted, self._function, levels)
