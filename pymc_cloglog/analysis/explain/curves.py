"""Predictions as one input takes each of its values, by the quickest way that the model allows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import batched
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.polynomial import chebyshev

from pymc_cloglog.analysis.effects.grids import ColumnGrid
from pymc_cloglog.analysis.effects.intervention import Intervention
from pymc_cloglog.analysis.effects.predictor import FIRST, Predictor
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.expressions.node import Node
from pymc_cloglog.fit.contents import forest_key
from pymc_cloglog.prediction.forest_draws import ForestDraws
from pymc_cloglog.prediction.rows.reading import Rows
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.stored.dependence import profiles

# The mean of a smooth function over very many numbers, from its values at a few nodes.
#
# The range is cut into panels, on each of which the function is a polynomial through Chebyshev
# nodes. A mean of polynomials needs only the numbers' moments, which cost far less than a
# prediction. The polynomials' highest terms show whether they were enough.

ORDER = 10
_NODES = chebyshev.chebpts2(ORDER)  # These include the ends, so that no jump hides between panels.
_FROM_MOMENTS = np.linalg.inv(np.vander(_NODES, increasing=True))
_HIGHEST_TERMS = np.linalg.inv(chebyshev.chebvander(_NODES, ORDER - 1))[-2:]
_RELATIVE_ERROR, _ROUNDING = 1e-10, 1e-14


class Rule(NamedTuple):
    """A mean as a weighted sum of the function's values at the nodes."""

    nodes: np.ndarray  # (groups * panels * ORDER,)
    weights: np.ndarray  # (sets, groups * panels, ORDER)


def rule_for(numbers: np.ndarray, groups: np.ndarray, n_groups: int, panels: int) -> Rule:
    """For (sets, rows) numbers, where each of the rows' groups has a function of its own."""
    low, high = numbers.min(), numbers.max()
    width = (high - low) / panels or 1.0
    moments = np.zeros((len(numbers), n_groups * panels, ORDER))
    _add_moments(np.ascontiguousarray(numbers), groups, low, 1 / width, panels, moments)
    nodes = low + width * (np.arange(panels)[:, None] + (_NODES + 1) / 2)
    return Rule(np.tile(nodes.ravel(), n_groups), moments @ _FROM_MOMENTS / numbers.shape[1])


def apply_rules(weights: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The means by draw and set, or None if the function is too rough for these panels.

    ``weights`` is that of a rule for each draw, and ``values`` is (draws, nodes, outputs).
    """
    if not np.isfinite(values).all():
        return None
    draws, sets, panels, _ = weights.shape
    means = weights.reshape(draws, sets, -1) @ values
    highest = abs(_HIGHEST_TERMS @ values.reshape(draws, panels, ORDER, -1)).sum(axis=2)
    error = weights.sum(axis=-1) @ highest
    allowed = _RELATIVE_ERROR * abs(means) + _ROUNDING * abs(values).max(axis=1, keepdims=True)
    return means if np.all(error <= allowed) else None


@kernel
def _add_moments(
    numbers: np.ndarray,
    groups: np.ndarray,
    low: float,
    scale: float,
    panels: int,
    moments: np.ndarray,
) -> None:
    """Add the powers of each number's position in its panel, which runs from -1 to 1."""
    for k in range(numbers.shape[0]):
        for i in range(numbers.shape[1]):
            position = (numbers[k, i] - low) * scale
            panel = max(min(int(position), panels - 1), 0)
            x, power, cell = 2 * (position - panel) - 1, 1.0, groups[i] * panels + panel
            for degree in range(ORDER):
                moments[k, cell, degree] += power
                power *= x


# Predictions as one input takes each of its values, by the quickest way that the model allows.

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
        self._predict, self._inputs, self._grid = predictor, predictor.inputs, grid
        self._setting = Intervention(self._inputs, [grid.column.name], "columns")
        self._values = list(pd.Series(decode_column(grid.column, grid.points)))
        self._first = self._setting.rows(self._values[:1])
        self.example = predictor(FIRST, self._first)
        self._n = self.example.sizes["row"]
        self._functions = [node for node in self._inputs.needs.leaves if node.op == "forest"]

    def individual(self) -> xr.DataArray:
        """Over chain, draw, at, row, and the prediction's own dimensions."""
        return xr.concat([self._predicted(x, mean=False) for x in self._chunks(self._values)], "at")

    def mean(self, weights: np.ndarray | None = None) -> xr.DataArray:
        """Over chain, draw, at, and the prediction's own dimensions."""
        if weights is not None:
            chunks = self._chunks(self._values)
            return xr.concat([self._predicted(x, True, weights=weights) for x in chunks], "at")
        parts: list[xr.DataArray] = []
        for values in map(list, batched(self._values, max(_PROFILED_ROWS // self._n, 1))):
            if not self._panels:
                parts += (self._predicted(chunk, mean=True) for chunk in self._chunks(values))
                continue
            nodes = len(self._patterns[0]) * self._panels[-1] * ORDER
            size = nodes * (self.example.size // self._n + len(values) * len(self.example))
            parts.append(self._predict.in_blocks(partial(self._interpolated_mean, values), size))
        return xr.concat(parts, "at")

    # By predicting every row at every value

    def _chunks(self, values: list[Any]) -> Iterator[list[Any]]:
        return map(list, batched(values, max(_STACKED_ROWS // self._n, 1) if self._stacks else 1))

    def _predicted(
        self,
        values: list[Any],
        mean: bool,
        within: slice | None = None,
        weights: np.ndarray | None = None,
    ) -> xr.DataArray:
        """Under all the draws, or under those ``within`` a block."""
        each = [self._setting.rows([value]) for value in values]

        def compute(draws: slice) -> xr.DataArray:
            rows = self._stacked(draws, each) if self._stacks else each[0]
            block = self._predict(draws, rows)
            found = block.values.reshape(*block.shape[:2], -1, *self.example.shape[2:])
            if not mean:
                return _label(found, block, self.example)
            shares = self._predict.shares(block, draws, rows)
            if weights is not None:
                own = weights.reshape(-1, *[1] * (found.ndim - 4))
                shares = own[None, None] if shares is None else own * shares
                found = np.where(own > 0, found, 0)  # A row of no weight may be infinite.
            shares = None if shares is None else np.broadcast_to(shares[:, :, None], found.shape)
            means = np.average(found, 3, shares)
            return _label(means, block, self.example.isel(row=0, drop=True))

        width = sum(self._inputs.fitted.forests[node.name].stages or 1 for node in self._functions)
        size = len(values) * max(self.example.size, len(self.example) * self._n * width)
        return compute(within) if within else self._predict.in_blocks(compute, size)

    def _stacked(self, draws: slice, each: list[Rows]) -> Rows:
        """One copy of all the rows for each value."""
        data = {name: np.concatenate([rows.data[name] for rows in each]) for name in self._per_row}
        supplied = {
            forest_key(function): np.array(
                [
                    x[like].reshape(-1, *x.shape[2:])
                    for x, like in self._profiles(draws, function, each)
                ]
            )
            for function in self._functions
        }
        return self._with(data, supplied)

    @cached_property
    def _stacks(self) -> bool:
        """Whether each row's prediction follows from that row's forests and ``pm.Data`` alone."""
        inputs, needs = self._inputs, self._inputs.needs
        sampled = [inputs.fitted.sampled_at[x.name] for x in needs.leaves if x.op == "draws"]
        by_row = {name for name, axis in needs.row_inputs.items() if axis == 0}
        has_new_levels = any(schema.spare_keys(X) for schema, X in self._first.tables.values())
        has_new_levels |= (
            0 < len(self._grid.column.levels) <= np.nanmax(self._grid.points, initial=0)
        )
        return bool(
            self._predict.by_rows_alone
            and needs.separable
            and len(needs.row_forests) == len(needs.forests)
            and by_row >= needs.row_inputs.keys() | (self._setting.variables - {""})
            and not (
                needs.fixed or any(sampled) or has_new_levels or self._setting.computed_forests
            )
            and "hazard_of" not in self.example.attrs
        )

    # By interpolating, if the prediction is a function of one forest and a few kinds of rows

    @cached_property
    def _panels(self) -> list[int]:
        """The numbers of panels that are worth trying."""
        is_outside = not self._setting.variables.isdisjoint(self._inputs.needs.inputs)
        if [node.ndim for node in self._functions] != [1] or is_outside or not self._stacks:
            return []
        most = self._n * len(self._values) / (_SAVING * ORDER * len(self._patterns[0]))
        return [panels for panels in _PANELS if panels <= most]

    @cached_property
    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """One row of each kind, by the ``pm.Data`` outside the forest, and each row's kind."""
        outside = [self._first.data[name].reshape(self._n, -1) for name in self._per_row]
        table = np.hstack([np.zeros((self._n, 1)), *outside])
        _, first, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first, kinds.ravel()

    def _interpolated_mean(self, values: list[Any], draws: slice) -> xr.DataArray:
        each = [self._setting.rows([value]) for value in values]
        while self._panels:
            if (found := self._interpolate(draws, each, self._panels[0])) is not None:
                return found
            del self._panels[0]
        return xr.concat([self._predicted(x, True, draws) for x in self._chunks(values)], "at")

    def _interpolate(self, draws: slice, each: list[Rows], panels: int) -> xr.DataArray | None:
        [function], (first, kinds) = self._functions, self._patterns
        nodes, weights = [], []
        for found, like in self._profiles(draws, function, each):
            rule = rule_for(found, kinds, len(first), panels)
            nodes.append(rule.nodes)
            weights.append(rule.weights[like])
        rows = first.repeat(panels * ORDER)
        data = {name: self._first.data[name][rows] for name in self._per_row}
        block = self._predict(draws, self._with(data, {forest_key(function): np.array(nodes)}))
        means = apply_rules(np.array(weights), block.values.reshape(len(nodes), len(rows), -1))
        if means is None:
            return None
        means = means.reshape(*block.shape[:2], len(each), *block.shape[3:])
        return _label(means, block, self.example.isel(row=0, drop=True))

    # What both need

    @property
    def _per_row(self) -> list[str]:
        needs = self._inputs.needs
        return [x for x in needs.inputs if x in needs.row_inputs and x in self._first.data]

    def _with(self, data: dict[str, np.ndarray], supplied: dict[str, np.ndarray]) -> Rows:
        others = {
            x: v for x, v in self._first.data.items() if x not in self._inputs.needs.row_inputs
        }
        return replace(self._first, data=others | data, tables={}, supplied=supplied, index=None)

    def _profiles(
        self, draws: slice, function: Node, each: list[Rows]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each draw, the `profiles` of one function over the values."""
        forest = ForestDraws(self._inputs.fitted.some_draws(draws), function, self._first)
        if (j := self._setting.places[0].columns.get(function.name)) is None:
            yield from ((values[None], np.zeros(len(each), int)) for values in forest.values())
            return
        columns = np.array(forest.X.T, np.float64, order="C")
        points = np.array([rows.tables[function.name].X[0, j] for rows in each])
        for trees, offset in forest.trees():
            found, like = profiles(trees, columns, j, points, forest.stages)
            yield found + offset, like


def _label(values: np.ndarray, block: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    coords = {**like.coords, "draw": block["draw"]}
    return xr.DataArray(values, coords, ("chain", "draw", "at", *like.dims[2:]), name=like.name)
