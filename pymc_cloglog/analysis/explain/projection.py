"""`project`: summarise each draw of a forest by the additive function that is nearest to it.

This module reads the arguments and labels the results. The least squares are in `additive`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cloglog.analysis.explain.additive import Additive
from pymc_cloglog.analysis.explain.direction import larger_means
from pymc_cloglog.analysis.explain.grids import ColumnGrid, default_grid
from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.data.arguments import choose_columns, require_count
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.fit.contents import Draws, Fitted
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.prediction.lookup import find_forest

# An effect is reported at up to about this many values of a column of numbers.
_POINTS = 50
# We warn if there are fewer rows than this for each coefficient.
_ROWS_PER_FUNCTION = 3
# A category with more levels than the first number needs so many rows a level to be ranked fairly.
_FEW_LEVELS, _ROWS_PER_LEVEL = 12, 20


class Projection(NamedTuple):
    """What `project` found. Each array ends in the forest's stages or outputs, if it has any.

    Attributes
    ----------
    effects : dict of xarray.DataArray
        By column, over chain, draw and ``at``. Each has mean zero over the rows.
    r_squared : xarray.DataArray
        Over chain and draw: the share of the forest's variance that the effects explain. NaN for
        a draw in which the forest is constant.
    importance : xarray.DataArray
        Over chain, draw and column: the fall in ``r_squared`` when the column is left out. To
        rank many columns, or columns of many levels, use `importance`.
    """

    effects: dict[str, xr.DataArray]
    r_squared: xr.DataArray
    importance: xr.DataArray


def project(
    idata: Trained,
    columns: Any = None,
    data: Any = None,
    *,
    of: xr.DataArray | None = None,
    knots: int = 8,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Projection:
    """Project each draw of a forest onto additive functions, by least squares at the rows.

    Numbers and dates get a natural cubic spline, categories a value for each level, and missing
    values a level of their own. Each stage or output is projected by itself.

    Parameters
    ----------
    columns : str or sequence of str, optional
        The columns that the summary may use. By default all.
    data : table or dict, optional
        The rows, as in `predict`. Each counts once, whatever its weight.
    of : xarray.DataArray, optional
        Project these values at the rows, in place of a forest's: the rows' effects, from
        ``pc.effect(..., individual=True)``, or any prediction. The columns are then those of all
        the forests, or of ``var_name``.
    knots : int
        The number of each spline's knots, which lie at quantiles. 2 gives straight lines. A column
        with no more distinct values than this gets a level for each.
    var_name : str, optional
        The forest, if the model has more than one.

    Returns
    -------
    Projection
        With ``effects``, ``r_squared`` and ``importance``.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     summary = pc.project(idata)
    >>> list(summary.effects)
    ['age', 'treated']
    """
    fitted = as_fitted(idata, model)
    require_count("knots", knots, 2)
    if of is not None:
        forests = _forests_behind(fitted, var_name, data)
        _require_same_rows(of, forests[0].row_labels())
        additive, grids = _additive_model(forests, columns, knots, of[:, :, 0].size)
        return _of_values(fitted, of, additive, grids)
    label, named = find_forest(fitted, var_name)
    first, *others = functions_of(named)
    forest = ForestDraws(fitted, first, data)
    functions = [forest, *(ForestDraws(fitted, other, forest.rows) for other in others)]
    size = forest.n_draws * max(forest.stages, len(functions))
    additive, grids = _additive_model([forest], columns, knots, size)
    meaning = larger_means(fitted, named, data)
    summaries = [_of_forest(function, additive, grids, meaning) for function in functions]
    effects, r_squared, importance = zip(*summaries, strict=True)
    return Projection(
        {name: join_outputs(label, named, [x[name] for x in effects]) for name in effects[0]},
        join_outputs(label, named, r_squared),
        join_outputs(label, named, importance),
    )


def _forests_behind(fitted: Fitted, var_name: str | None, data: Any) -> list[ForestDraws]:
    """Return the forests whose columns a projection of given values may use.

    That is the forest ``var_name``, or else every forest that has a row for each outcome, or else
    the only forest.
    """
    all_needs = (needs_of(fitted, y.parameters) for y in fitted.likelihoods.values())
    by_row = {name for needs in all_needs for name in needs.row_forests}
    names: Sequence[str | None]
    names = [var_name] if var_name or not by_row else [x for x in fitted.forests if x in by_row]
    return [ForestDraws(fitted, functions_of(find_forest(fitted, x)[1])[0], data) for x in names]


def _require_same_rows(of: Any, labels: np.ndarray) -> None:
    if not isinstance(of, xr.DataArray) or of.dims[:3] != ("chain", "draw", "row"):
        raise TypeError(
            "of must be an array over chain, draw and row, such as pc.effect(..., individual=True)."
        )
    if not pd.Index(of["row"].values).equals(pd.Index(labels)):
        raise ValueError("of is not at the rows of data. Give project the data that made it.")
    if not np.isfinite(of).all():
        raise ValueError("of holds infinite or missing values. Leave those rows or times out.")


def _additive_model(
    forests: list[ForestDraws], columns: Any, knots: int, n_targets: int
) -> tuple[Additive, list[ColumnGrid]]:
    """Return the additive model of the chosen ``columns``, and the grid of each.

    ``n_targets`` is the number of vectors that will be projected, for the check on memory.
    """
    known: dict[str, tuple[Column, np.ndarray]] = {}
    for column, x in (pair for f in forests for pair in zip(f.schema.columns, f.X.T, strict=True)):
        seen = known.setdefault(column.name, (column, x))[1]
        if len(x) != len(forests[0].X) or not np.array_equal(seen, x, equal_nan=True):
            raise ValueError(f"The forests differ in {column.name!r}. Name one, as var_name.")
    chosen, values = zip(*(known[x] for x in choose_columns(columns, list(known))), strict=True)
    additive = Additive(chosen, np.column_stack(values), knots)
    grids = [default_grid(c, x, max(_POINTS, knots)) for c, x in zip(chosen, values, strict=True)]
    _warn_of_too_few_rows(grids, additive.rank + 1)
    width = 3 * additive.design.shape[1] + sum(len(grid.points) for grid in grids)
    require_memory(
        8 * n_targets * width, "This projection", "Name fewer columns, or thin the draws."
    )
    return additive, grids


def _of_forest(
    forest: ForestDraws, additive: Additive, grids: list[ColumnGrid], meaning: str
) -> Projection:
    """Project one output of a forest."""
    forest.whole = True  # Each batch then holds all the rows, under some of the draws.
    batches, stages = (batch.values[0] for batch in forest.batches()), forest.stage_coords
    return _summary(batches, forest.fitted.draws, stages, forest.name, additive, grids, meaning)


def _of_values(
    fitted: Fitted, of: xr.DataArray, additive: Additive, grids: list[ColumnGrid]
) -> Projection:
    """Project the values that the user gave, one chain at a time."""
    draws = replace(fitted.draws, chain=of["chain"].values, draw=of["draw"].values)
    coords, name = {str(dim): of[dim].values for dim in of.dims[3:]}, str(of.name or "values")
    return _summary(of.values, draws, coords, name.replace("_", " "), additive, grids, "")


def _summary(
    batches: Iterable[np.ndarray],
    draws: Draws,
    coords: dict[str, np.ndarray],
    name: str,
    additive: Additive,
    grids: list[ColumnGrid],
    meaning: str,
) -> Projection:
    """Project the ``batches``, and label the results.

    Each batch has shape (some draws, rows, ...), and ``coords`` labels its further axes.
    ``meaning`` says what larger values mean, as in `larger_means`.
    """
    names = [grid.column.name for grid in grids]
    products, total = _moments(batches, additive.design)
    coefficients = additive.solve(products)
    losses = np.stack([additive.loss(j, coefficients) for j in range(len(names))], axis=1)
    effects = {}
    for j, grid in enumerate(grids):
        values = additive.effect(j, coefficients, grid.points).swapaxes(1, 2)
        effect = draws.label(values, {"at": grid.points, **coords}, name)
        effects[names[j]] = grid.describe(effect, "effect", meaning)
    return Projection(
        effects,
        draws.label((coefficients * products).sum(axis=-1) / total, coords, "r_squared"),
        draws.label(losses / total[:, None], {"column": names, **coords}, "importance"),
    )


def _warn_of_too_few_rows(grids: list[ColumnGrid], n_functions: int) -> None:
    """Warn if the projection has so many coefficients that it would fit noise."""
    n_rows = len(grids[0].x)
    most_levels = max(_FEW_LEVELS, n_rows / _ROWS_PER_LEVEL)
    many = [
        grid.column.name
        for grid in grids
        if grid.column.has_levels and len(grid.points) > most_levels
    ]
    if n_functions > 1 and n_rows < _ROWS_PER_FUNCTION * n_functions:
        warn(
            f"The projection fits {n_functions:,} coefficients to {n_rows:,} rows, so r_squared is "
            "high whatever the forest, and its importance cannot be trusted. Name fewer columns, "
            "lower knots, or give more rows. To rank the columns, use pc.importance."
        )
    elif many and len(grids) > 1:
        warn(
            f"The projection's importance overstates {first_few(many)}: with so few rows for each "
            "level, it counts the forest's uncertainty as an effect. To rank the columns, use "
            "pc.importance."
        )


def _moments(batches: Iterable[np.ndarray], design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centre each draw over the rows, and return its inner products with the design and itself.

    They have shapes (draws, stages, functions) and (draws, stages), where "stages" stands for all
    the axes after the row. The second is NaN where the draw is the same in every row.
    """
    products, totals = [], []
    for batch in batches:
        values = batch.reshape(*batch.shape[:2], -1).swapaxes(1, 2)
        centred = values - values.mean(axis=-1, keepdims=True)
        flat = centred.reshape(-1, len(design))
        products.append((flat @ design).reshape(*centred.shape[:2], -1))
        # A forest's stages are cumulative sums, so even a constant forest varies by rounding.
        varies = np.ptp(values, axis=-1) > 1e-12 * np.abs(values).max(axis=(1, 2))[:, None]
        totals.append(np.where(varies, np.vecdot(centred, centred), np.nan))
    return np.concatenate(products), np.concatenate(totals)
