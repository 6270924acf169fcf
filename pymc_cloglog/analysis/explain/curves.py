"""Compute the curves of partial dependence.

By definition, a curve sets one input to each of its values, predicts every row, and averages.
`Curve.by_prediction` does just that, and works for any model. For an unweighted mean over the
rows, `compute_curves` takes one of two short cuts where it gives the same answer:

1. The mean of a forest's own values is read from its trees, for all the columns in one pass.
2. The mean of a smooth function of one forest is interpolated. The forest is evaluated at every row
   and value, which is cheap, and the function at far fewer nodes. See `interpolation`.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_cloglog.analysis.effects.intervention import Intervention
from pymc_cloglog.analysis.effects.population import Population
from pymc_cloglog.analysis.effects.predictor import FIRST_DRAW, Predictor
from pymc_cloglog.analysis.explain.grids import ColumnGrid
from pymc_cloglog.analysis.explain.interpolation import ORDER, apply_rules, rule_for
from pymc_cloglog.data import require_memory
from pymc_cloglog.data.memory import blocks
from pymc_cloglog.data.progress import track
from pymc_cloglog.fit.contents import Named, forest_key
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.trees.lines import add_lines, columns_of, dependence_of_lines, heights
from pymc_cloglog.trees.stored.dependence import average_over_rows, profiles

ASK_FOR_LESS = "Name fewer columns, pass a smaller grid or fewer rows as data, or thin the draws."

# Interpolation tries these numbers of panels in turn, until one is accurate enough.
_PANELS = (24, 96, 384)
# It has costs of its own, so it must cut the number of predictions by at least this factor.
_LEAST_SAVING = 4


def compute_curves(
    predictor: Predictor,
    grids: list[ColumnGrid],
    forest: tuple[str, Named] | None,
    individual: bool,
    weights: np.ndarray | None,
) -> list[xr.DataArray]:
    """Return a curve for each grid, over chain, draw, at, and the prediction's own dimensions.

    With ``individual``, the dimension row follows at. ``forest`` is a forest's name and variable,
    if the prediction is that forest's own values. ``weights`` has one number for each row.
    """
    inputs, is_plain_mean = predictor.inputs, not individual and weights is None
    trees_know_grids = all(
        grid.column.name in inputs.column_names and not grid.column.spare for grid in grids
    )
    if forest and is_plain_mean and trees_know_grids:
        name, named = forest
        outputs = (ForestDraws(inputs.fitted, x, inputs.rows) for x in functions_of(named))
        by_output = [_from_trees(output, grids) for output in outputs]
        return [join_outputs(name, named, parts) for parts in zip(*by_output, strict=True)]

    curves = [Curve(predictor, grid) for grid in grids]
    size = curves[0].example.size / (1 if individual else curves[0].n_rows)
    n_points = sum(len(grid.points) for grid in grids)
    n_bytes = 2 * 8 * size * predictor.n_draws * n_points  # Joining the parts makes a second copy.
    require_memory(n_bytes, "This partial dependence", ASK_FOR_LESS)
    results = []
    for curve in track(curves):
        result = curve.by_interpolation() if is_plain_mean else None
        results.append(curve.by_prediction(individual, weights) if result is None else result)
    return results


def _from_trees(forest: ForestDraws, grids: list[ColumnGrid]) -> list[xr.DataArray]:
    """Return the mean of one output of a forest over each grid, read from its trees."""
    sizes, stages = [len(grid.points) for grid in grids], max(forest.stages, 1)
    n_bytes = 8 * forest.n_draws * sum(sizes) * stages
    require_memory(n_bytes, "This partial dependence", ASK_FOR_LESS)
    # The kernel takes a (columns, points) rectangle, in which the grids fill the entries `wanted`.
    positions = [forest.schema.names.index(grid.column.name) for grid in grids]
    wanted = np.repeat(positions, sizes), np.concatenate([np.arange(size) for size in sizes])
    points = np.zeros((forest.X.shape[1], max(sizes)))
    points[wanted] = np.concatenate([grid.points for grid in grids])
    columns = np.array(forest.X.T, np.float64, order="C")
    means = np.empty((forest.n_draws, sum(sizes), stages))
    for draw, (trees, offset) in enumerate(forest.trees()):
        means[draw] = average_over_rows(trees, columns, points, stages)[wanted] + offset
    of_lines = [
        dependence_of_lines(forest.lines, forest.X, j, grid.points)
        for j, grid in zip(positions, grids, strict=True)
    ]
    means += np.hstack(of_lines)[..., None]
    return [
        forest.label(part, {"at": np.arange(part.shape[1]), **forest.stage_coords}, forest.name)
        for part in np.split(means, np.cumsum(sizes)[:-1], axis=1)
    ]


class _TooRough(Exception):
    """The prediction is not finite, or is too rough to interpolate with this number of panels."""


class Curve:
    """The predictions as one input takes each value of its grid.

    Attributes
    ----------
    example : xarray.DataArray
        The prediction at the first value, under the first draw of each chain.
    """

    def __init__(self, predictor: Predictor, grid: ColumnGrid) -> None:
        self._predictor, self._inputs, self._grid = predictor, predictor.inputs, grid
        self._intervention = Intervention(self._inputs, [grid.column.name], "columns")
        self._values = grid.values()
        self._first_rows = self._intervention.rows(self._values[:1])
        self.example = predictor(FIRST_DRAW, self._first_rows)
        self.n_rows = self.example.sizes["row"]

    def by_prediction(self, individual: bool, weights: np.ndarray | None) -> xr.DataArray:
        """Predict every row at every value, and average over the rows unless ``individual``."""
        predictor, size = self._predictor, self.example.size
        population = Population(self._inputs, self.n_rows, None, weights)

        def at_value(value: Any) -> xr.DataArray:
            rows = self._intervention.rows([value])
            if individual:
                return predictor.in_blocks(lambda draws: predictor(draws, rows), size)
            return population.average(predictor, rows, size)

        parts = [at_value(value) for value in track(self._values)]
        return _label(np.stack([part.values for part in parts], axis=2), parts[0])

    def by_interpolation(self) -> xr.DataArray | None:
        """Return the mean over the rows, or None if this would be invalid, slow or inaccurate."""
        if not self._can_interpolate():
            return None
        representatives, kinds = self._kinds_of_rows()
        for n_panels in _PANELS:
            n_nodes = len(representatives) * n_panels * ORDER
            if _LEAST_SAVING * n_nodes > self.n_rows * len(self._values):
                break
            try:
                parts = [
                    self._interpolate(self._values[block], representatives, kinds, n_panels)
                    for block in blocks(len(self._values), self.n_rows)
                ]
            except _TooRough:
                continue
            return xr.concat(parts, "at")
        return None

    def _can_interpolate(self) -> bool:
        """Return whether the input reaches each row's prediction through a single number.

        That number is the row's value of the only forest. The prediction must be a function of it
        and of the row's other ``pm.Data``, which we can then evaluate at made-up rows. The answer
        is also False for a hazard, and if the grid or the rows have a level that the fit never saw.
        """
        needs, intervention, grid = self._inputs.needs, self._intervention, self._grid
        forests = [node for node in needs.leaves if node.op == "forest"]
        has_one_number = [node.ndim for node in forests] == [1] and len(needs.row_forests) == 1
        enters_elsewhere = intervention.computed_forests or intervention.variables & {*needs.inputs}
        rows_are_interchangeable = (
            self._predictor.accepts_any_rows
            and needs.separable
            and all(axis == 0 for axis in needs.row_inputs.values())
            and not needs.fixed
            and not any(
                self._inputs.fitted.sampled_at[x.name] for x in needs.leaves if x.op == "draws"
            )
        )
        has_new_levels = 0 < len(grid.column.levels) <= np.nanmax(grid.points, initial=0) or any(
            schema.spare_keys(X) for schema, X in self._first_rows.tables.values()
        )
        is_hazard = "hazard_of" in self.example.attrs  # Hazards are weighted by who is at risk.
        return bool(
            has_one_number
            and rows_are_interchangeable
            and not (enters_elsewhere or has_new_levels or is_hazard)
        )

    def _data_by_row(self) -> dict[str, np.ndarray]:
        """Return the per-row ``pm.Data`` that the prediction reads outside the forest."""
        needs, data = self._inputs.needs, self._first_rows.data
        return {x: data[x] for x in needs.inputs if x in needs.row_inputs and x in data}

    def _kinds_of_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the position of one row of each kind, and the kind of each row.

        Rows are of one kind if they agree on all the ``pm.Data`` outside the forest, so that their
        predictions are the same function of it. With ``forest + b * treated`` there are two kinds.
        """
        outside = [values.reshape(self.n_rows, -1) for values in self._data_by_row().values()]
        table = np.hstack([np.zeros((self.n_rows, 1)), *outside])
        _, representatives, kinds = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return representatives, kinds.ravel()

    def _interpolate(
        self, values: list[Any], representatives: np.ndarray, kinds: np.ndarray, n_panels: int
    ) -> xr.DataArray:
        """Return the mean prediction at each of the ``values``, or raise `_TooRough`."""
        needs, first = self._inputs.needs, self._first_rows
        [function] = [node for node in needs.leaves if node.op == "forest"]
        j = self._intervention.places[0].columns[function.name]
        points = np.array(
            [self._intervention.rows([value]).tables[function.name].X[0, j] for value in values]
        )
        columns = np.array(first.tables[function.name].X.T, np.float64, order="C")
        # We make up a row for each node, which has the pm.Data of its kind of row.
        node_rows = representatives.repeat(n_panels * ORDER)
        data = {name: x for name, x in first.data.items() if name not in needs.row_inputs}
        data |= {name: x[node_rows] for name, x in self._data_by_row().items()}

        def of_block(draws: slice) -> xr.DataArray:
            forest = ForestDraws(self._inputs.fitted.some_draws(draws), function, first)
            nodes, weights = [], []
            for (trees, offset), lines in zip(forest.trees(), forest.lines, strict=True):
                # The forest's values at the rows, under point k, are `distinct[profile_of[k]]`.
                distinct, profile_of = profiles(trees, columns, j, points, 0)
                if lines.size:
                    distinct, profile_of = _with_lines(
                        distinct, profile_of, lines, columns.T, j, points
                    )
                rule = rule_for(distinct + offset, kinds, len(representatives), n_panels)
                nodes.append(rule.nodes)
                weights.append(rule.weights[profile_of])
            supplied = {forest_key(function): np.array(nodes)}
            block = self._predictor(
                draws, replace(first, data=data, tables={}, supplied=supplied, index=None)
            )
            at_nodes = block.values.reshape(len(nodes), len(node_rows), -1)
            means = apply_rules(np.array(weights), at_nodes)
            if means is None:
                raise _TooRough
            means = means.reshape(*block.shape[:2], len(values), *block.shape[3:])
            return _label(means, block.isel(row=0, drop=True))

        # For one draw of every chain, each node has its predictions, and a weight for each value.
        size = self.example.size // self.n_rows + len(values) * self.example.sizes["chain"]
        return self._predictor.in_blocks(of_block, len(node_rows) * size)


def _with_lines(
    distinct: np.ndarray,
    profile_of: np.ndarray,
    lines: np.ndarray,
    X: np.ndarray,
    j: int,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Add one draw's lines to the results of `profiles`, at the rows ``X`` (rows, columns)."""
    is_varied = np.equal(columns_of(lines), j)
    distinct = distinct + add_lines(np.zeros(len(X)), lines[~is_varied], X)
    if not is_varied.any():
        return distinct, profile_of
    # Every point now has a profile of its own.
    return distinct[profile_of] + heights(lines[is_varied][0], points)[:, None], np.arange(
        len(points)
    )


def _label(values: np.ndarray, like: xr.DataArray) -> xr.DataArray:
    """Label values that have the axes of ``like``, and also the axis ``at`` after the draw."""
    dims = ("chain", "draw", "at", *like.dims[2:])
    return xr.DataArray(values, like.coords, dims, name=like.name)
