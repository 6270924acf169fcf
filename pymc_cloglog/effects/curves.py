"""Predictions as one input takes each of its values, by the quickest way that the model allows."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.effects.grids import ColumnGrid
from pymc_cloglog.effects.interpolation import ORDER, apply_rules, rule_for
from pymc_cloglog.effects.intervention import Intervention
from pymc_cloglog.effects.predictor import Predictor
from pymc_cloglog.forests.handle import ForestHandle
from pymc_cloglog.prediction.blockwise import reduce_in_blocks
from pymc_cloglog.prediction.supplied import SuppliedValues
from pymc_cloglog.trees.profiles import profiles

# Values are predicted together while their rows number no more than this.
_STACKED_ROWS = 2**17
# The same for values that are only interpolated, which hold one number for each row.
_PROFILED_ROWS = 2**22
_PANELS = (24, 96, 384)
# Interpolating must save at least this factor in predictions, to pay for itself.
_SAVING = 4


class Curve:
    """The predictions over the grid of one input.

    Attributes
    ----------
    example : xarray.DataArray
        The prediction of the first draws at the first value.
    """

    def __init__(self, predictor: Predictor, grid: ColumnGrid) -> None:
        self._predict, self._inputs = predictor, predictor.inputs
        self._setting = Intervention(self._inputs, [grid.column.name], "columns")
        [self._places] = self._setting.places
        self._values = list(pd.Series(decode_column(grid.column, grid.points)))
        self.example = predictor(predictor.first, self._setting.data(self._values[:1]))
        self._n = self.example.sizes["row"]

    def individual(self) -> xr.DataArray:
        """Over chain, draw, at, row, and the prediction's own dimensions."""
        return xr.concat(list(self._predicted(self._inputs.idata, self._values, mean=False)), "at")

    def mean(self) -> xr.DataArray:
        """Over chain, draw, at, and the prediction's own dimensions."""
        idata = self._inputs.idata
        parts: list[xr.DataArray] = []
        for values in _chunks(self._values, _PROFILED_ROWS // self._n):
            if not self._panels:
                parts += self._predicted(idata, values, mean=True)
                continue
            nodes = len(self._patterns[0]) * self._panels[-1] * ORDER
            size = nodes * (self.example.size // self._n + len(values) * len(self.example))
            mean = partial(self._interpolated_mean, values=values)
            parts.append(reduce_in_blocks(idata, mean, lambda block: block, size))
        return xr.concat(parts, "at")

    # By predicting every row at every value

    def _predicted(self, idata: Trace, wanted: list[Any], mean: bool) -> Iterator[xr.DataArray]:
        for values in _chunks(wanted, _STACKED_ROWS // self._n if self._stacks else 1):
            if self._stacks:
                predict = partial(self._stacked, values=values)
            else:
                predict = partial(self._predict, data=self._setting.data(values))
            size = len(values) * max(self.example.size, len(self.example) * self._n * self._width)
            yield reduce_in_blocks(idata, predict, partial(self._unstack, mean=mean), size)

    def _stacked(self, trace: Trace, values: list[Any], rows: Any = slice(None)) -> xr.DataArray:
        """The ``rows`` of one copy of all the rows for each value."""
        copies = [self._per_row(value) for value in values]
        data = {name: np.concatenate([c[name] for c in copies])[rows] for name in copies[0]}
        for key, forest in self._inputs.handles.items():
            parts = [
                [found[like].reshape(-1, *found.shape[2:])[rows] for found, like in draws]
                for draws in (self._profiles(trace, f, values) for f in forest.functions)
            ]
            data[key] = SuppliedValues(
                np.stack(parts, -1) if forest.outputs else np.array(parts[0])
            )
        return self._predict(trace, self._others | data)

    def _unstack(self, block: xr.DataArray, mean: bool) -> xr.DataArray:
        values = block.values.reshape(*block.shape[:2], -1, *self.example.shape[2:])
        if mean:
            return self._label(values.mean(axis=3), block, self.example.isel(row=0, drop=True))
        return self._label(values, block, self.example)

    @staticmethod
    def _label(values: np.ndarray, block: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
        coords = {**like.coords, "draw": block["draw"]}
        return xr.DataArray(values, coords, ("chain", "draw", "at", *like.dims[2:]), name=like.name)

    @cached_property
    def _stacks(self) -> bool:
        """Whether each row's prediction follows from that row's forests and ``pm.Data`` alone.

        Rows may be coupled or indexed, or hold constants, and ``predict`` may be anyone's function.
        So it is tried, on rows that are shuffled and of another number.
        """
        inputs, values = self._inputs, [self._values[0], self._values[-1]]
        if (
            any(len(forest.X) != self._n for forest in inputs.forests.values())
            or any(forest.X in inputs.outside for forest in inputs.handles.values())
            or self._setting.computed_forests
            or any(x.shape[:1] != (self._n,) for x in self._setting.pm_data(values[:1]).values())
        ):
            return False
        last = self._predict(self._predict.first, self._setting.data(values[1:]))
        rows = np.random.default_rng(0).permutation(2 * self._n)[: self._n + 1]
        expected = np.concatenate([self.example.values, last.values], axis=2)[:, :, rows]
        try:
            found = self._stacked(self._predict.first, values, rows).values
        except Exception:
            return False
        return _agree(found, expected)

    # By interpolating, if the prediction is a function of one forest and a few kinds of rows

    @cached_property
    def _panels(self) -> list[int]:
        """The numbers of panels that are worth trying."""
        is_outside = any(place.variable in self._inputs.outside for place in self._places.data)
        shapes = [forest.coords for forest in self._inputs.handles.values()]
        if shapes != [{}] or is_outside or not self._stacks:
            return []
        most = self._n * len(self._values) / (_SAVING * ORDER * len(self._patterns[0]))
        return [panels for panels in _PANELS if panels <= most]

    @cached_property
    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """One row of each kind, by the ``pm.Data`` outside the forest, and each row's kind."""
        outside = [x.reshape(self._n, -1) for x in self._per_row(self._values[0]).values()]
        table = np.hstack([np.zeros((self._n, 1)), *outside])
        _, first, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first, kinds.ravel()

    def _interpolated_mean(self, trace: Trace, values: list[Any]) -> xr.DataArray:
        while self._panels:
            if (found := self._interpolate(trace, values, self._panels[0])) is not None:
                return found
            del self._panels[0]
        return xr.concat(list(self._predicted(trace, values, mean=True)), "at")

    def _interpolate(self, trace: Trace, values: list[Any], panels: int) -> xr.DataArray | None:
        [(key, forest)], (first, kinds) = self._inputs.handles.items(), self._patterns
        nodes, weights = [], []
        for found, like in self._profiles(trace, forest, values):
            rule = rule_for(found, kinds, len(first), panels)
            nodes.append(rule.nodes)
            weights.append(rule.weights[like])
        rows = first.repeat(panels * ORDER)
        data = {name: x[rows] for name, x in self._per_row(self._values[0]).items()}
        block = self._predict(trace, self._others | data | {key: SuppliedValues(np.array(nodes))})
        means = apply_rules(np.array(weights), block.values.reshape(len(nodes), len(rows), -1))
        if means is None:
            return None
        means = means.reshape(*block.shape[:2], len(values), *block.shape[3:])
        return self._label(means, block, self.example.isel(row=0, drop=True))

    # What both need

    @cached_property
    def _width(self) -> int:
        """How many numbers the forests hold for each row."""
        forests = self._inputs.handles.values()
        return sum(forest.outputs or forest.stages or 1 for forest in forests)

    def _pm_data(self, value: Any) -> dict[str, np.ndarray]:
        """Every ``pm.Data`` outside the forests, with the input set to ``value``."""
        inputs, changed = self._inputs, self._setting.pm_data([value])
        outside = [variable for variable in inputs.variables if variable in inputs.outside]
        return {v.name: changed.get(v.name, inputs.value(v)) for v in outside}

    def _per_row(self, value: Any) -> dict[str, np.ndarray]:
        return {name: x for name, x in self._pm_data(value).items() if x.shape[:1] == (self._n,)}

    @cached_property
    def _others(self) -> dict[str, Any]:
        """What ``data`` gives outside the forests. Those with rows are then replaced."""
        given = self._inputs.new_data.values
        return {v.name: given[v] for v in self._inputs.outside if v in given}

    def _profiles(
        self, trace: Trace, function: ForestHandle, values: list[Any]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each draw, the `profiles` of one function over the ``values``."""
        key, forest = function.prior.name, self._inputs.fitted(function.values, trace)
        columns, column = np.array(forest.X.T, np.float64, order="C"), self._places.columns.get(key)
        if column is not None:
            points = np.array([self._setting.encode(self._places, key, x)[0] for x in values])
        for draw, (trees, offset) in enumerate(forest.trees()):
            if column is None:
                found = forest.forests[forest.variable].values(draw)
                yield found[None], np.zeros(len(values), int)
            else:
                found, like = profiles(trees, columns, column, points, forest.stages)
                yield found + offset, like


def _chunks(values: list[Any], size: int) -> Iterator[list[Any]]:
    return map(list, batched(values, max(size, 1)))


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return found.shape == expected.shape and np.allclose(found, expected, 1e-9, 1e-12 * scale)
