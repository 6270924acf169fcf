"""A fitted forest at given rows, and predictions taken a few draws at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_cloglog.posterior.lookup import fitted_schema, posterior_of
from pymc_cloglog.posterior.scene import Scene
from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.table import decode_forest

# A block of predictions holds about this many numbers.
_BLOCK = 2**23


class FittedForest(Scene):
    """One forest's values and trees under each draw.

    Attributes
    ----------
    name : str
    stages : int
        0 for a proportional forest.
    schema : Schema
        The columns as sampled.
    X : ndarray
        The encoded rows.
    """

    def __init__(
        self,
        idata: Any,
        model: pm.Model,
        forest: Variable,
        data: Any,
        beside: Sequence[Variable] = (),
    ) -> None:
        """``beside`` lists what else ``data`` may be meant for."""
        super().__init__(idata, model, [forest, *beside], [True] + [False] * len(beside), data)
        self._place = self._forests.index(forest)
        spec = forest.owner.op.spec
        self.name, self.stages, self.schema = spec.name, spec.stages, fitted_schema(idata, spec)
        self.X = self._rows[self._place]
        if not len(self.X):
            raise ValueError("data has no rows.")

    @property
    def stage_coords(self) -> dict[str, np.ndarray]:
        return {"stage": np.arange(self.stages)} if self.stages else {}

    def trees(self) -> Iterator[tuple[Forest, float]]:
        """Each draw's trees, and the constant that is added to their sum."""
        for table in self._tables[self._place]:
            header, forest = decode_forest(table, self._layouts[self._place])
            yield forest, header.offset

    def frame(self) -> pd.DataFrame:
        """The rows, with the index of the new data if they had one."""
        frame, index = self.schema.decode(self.X), self._new.index
        return frame.set_axis(index) if index is not None and len(index) == len(frame) else frame

    def other_data(self, data: Any) -> dict[str, Any]:
        """The entries of ``data``, if it is a dict by the model's names and not a table."""
        return {} if data is None or self._new.is_table else dict(data)

    def label(self, values: np.ndarray, coords: Mapping[str, Any], name: str) -> xr.DataArray:
        """Give chain, draw and ``coords`` to values that start with one axis of all draws."""
        labels = {dim: self.posterior[dim].values for dim in ("chain", "draw")} | dict(coords)
        values = values.reshape([len(entries) for entries in labels.values()])
        return xr.DataArray(values, dims=list(labels), coords=labels, name=name)


def some_draws(idata: Any, start: int, stop: int) -> xr.DataTree:
    """The trace with these draws of each chain, and its record of the model."""
    groups = {"posterior": posterior_of(idata).isel(draw=slice(start, stop))}
    if "constant_data" in getattr(idata, "children", ()):
        groups["constant_data"] = idata["constant_data"].to_dataset()
    return xr.DataTree.from_dict(groups)


def reduce_in_blocks(
    idata: Any,
    predict: Callable[[Any], xr.DataArray],
    reduce: Callable[[xr.DataArray], xr.DataArray],
    size: int,
) -> xr.DataArray:
    """``reduce(predict(idata))`` in bounded memory. One draw of every chain predicts ``size``."""
    step = max(1, _BLOCK // size)
    starts = range(0, posterior_of(idata).sizes["draw"], step)
    blocks = [reduce(predict(some_draws(idata, start, start + step))) for start in starts]
    return xr.concat(blocks, "draw")


def predicts_alike(predict: Callable[[], xr.DataArray], expected: np.ndarray) -> bool:
    """Whether a short cut gives the expected values. Other per-row terms may rule it out."""
    try:
        found = predict().values
    except ValueError:
        return False
    return found.shape == expected.shape and np.allclose(found, expected, rtol=1e-9, atol=0)
