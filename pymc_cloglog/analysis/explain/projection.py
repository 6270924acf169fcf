"""The additive summary of a forest."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import linalg

from pymc_cloglog.analysis.effects.grids import ColumnGrid, default_grid
from pymc_cloglog.analysis.explain.direction import larger_means
from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.data.arguments import choose_columns, require_count
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.fit.columns import spread_over
from pymc_cloglog.fit.contents import Draws, Fitted
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.prediction.lookup import find_forest

# Least squares onto sums of functions of one column each.

# An eigenvalue this small, beside the largest, marks a direction that the rows do not determine.
_NEGLIGIBLE = 1e-10

_Basis = Callable[[np.ndarray], np.ndarray]


class Additive:
    """The additive functions of the columns of ``X``, each with mean zero over its rows.

    Columns that repeat each other share their effect equally.

    Attributes
    ----------
    design : ndarray
        (rows, functions). Each column's block is orthonormal.
    rank : int
    """

    def __init__(self, columns: Sequence[Column], X: np.ndarray, knots: int) -> None:
        width = sum(len(column.levels) or knots for column in columns)
        cure = "Name fewer columns, above all fewer categories with many levels, or fewer rows."
        require_memory(8 * width * (3 * len(X) + 4 * width), "This projection", cure)
        self._bases = [_orthonormal(c, x, knots) for c, x in zip(columns, X.T, strict=True)]
        blocks = [basis(x) for basis, x in zip(self._bases, X.T, strict=True)]
        ends = np.cumsum([0] + [block.shape[1] for block in blocks])
        self._blocks = list(map(slice, ends[:-1], ends[1:]))
        self.design = np.hstack(blocks)
        values, vectors = linalg.eigh(self.design.T @ self.design)
        kept = values > _NEGLIGIBLE * values.max(initial=0)
        self.rank, self._null = int(kept.sum()), vectors[:, ~kept]
        self._inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T

    def solve(self, products: np.ndarray) -> np.ndarray:
        """Coefficients, from the inner products of the targets with the design."""
        return products @ self._inverse

    def effect(self, column: int, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        return coefficients[..., self._blocks[column]] @ self._bases[column](points).T

    def loss(self, column: int, coefficients: np.ndarray) -> np.ndarray:
        """The rise in the residual sum of squares from leaving a column out, without refitting.

        It is the Wald statistic of the part of the column's block that no other column spans.
        """
        block = self._blocks[column]
        overlap, directions = linalg.eigh(self._null[block] @ self._null[block].T)
        own = directions[:, overlap < _NEGLIGIBLE]
        estimates = coefficients[..., block] @ own
        precision = linalg.inv(own.T @ self._inverse[block, block] @ own)
        return ((estimates @ precision) * estimates).sum(axis=-1)


def _orthonormal(column: Column, x: np.ndarray, knots: int) -> _Basis:
    basis = _levels_or_spline(column, x[~np.isnan(x)], knots)
    values = basis(x)
    centre = values.mean(axis=0)
    _, sizes, directions = linalg.svd(values - centre, full_matrices=False)
    kept = sizes**2 > _NEGLIGIBLE * len(x) ** 0.5
    rotation = directions[kept].T / sizes[kept]
    return lambda points: (basis(points) - centre) @ rotation


def _levels_or_spline(column: Column, seen: np.ndarray, knots: int) -> _Basis:
    """Functions that sum to 1 at a value and vanish at a missing one, which so gets a level."""
    from scipy.interpolate import CubicSpline  # Slow to import.

    distinct = np.unique(seen)
    if column.has_levels or len(distinct) <= knots:
        levels = distinct if len(distinct) else np.zeros(1)
        return lambda points: (points[:, None] == levels).astype(float)
    places, low, span = spread_over(seen, np.linspace(0, 1, knots)), distinct[0], np.ptp(distinct)
    places = np.unique((places - low) / span)
    spline = CubicSpline(places, np.eye(len(places)), bc_type="natural")
    return lambda points: np.nan_to_num(spline((points - low) / span))


# The additive summary of a forest.

_POINTS = 50
_ROWS_PER_FUNCTION = 3
# Beyond so many levels, a category needs so many rows for each to be ranked fairly.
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
        Of each spline, at quantiles. 2 gives straight lines. A column with no more distinct values
        than this gets a level for each.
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
        additive, settings = _design(forests, columns, knots, of[:, :, 0].size)
        return _of_values(fitted, of, additive, settings)
    label, named = find_forest(fitted, var_name)
    first, *others = functions_of(named)
    forest = ForestDraws(fitted, first, data)
    functions = [forest, *(ForestDraws(fitted, other, forest.rows) for other in others)]
    size = forest.n_draws * max(forest.stages, len(functions))
    additive, settings = _design([forest], columns, knots, size)
    meaning = larger_means(fitted, named, data)
    summaries = [_of_forest(function, additive, settings, meaning) for function in functions]
    effects, r_squared, importance = zip(*summaries, strict=True)
    return Projection(
        {name: join_outputs(label, named, [each[name] for each in effects]) for name in effects[0]},
        join_outputs(label, named, r_squared),
        join_outputs(label, named, importance),
    )


def _forests_behind(fitted: Fitted, var_name: str | None, data: Any) -> list[ForestDraws]:
    """That one, or else all the forests that have the outcomes' rows."""
    needs = (needs_of(fitted, y.parameters) for y in fitted.likelihoods.values())
    by_row = {name for own in needs for name in own.row_forests}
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


def _design(
    forests: list[ForestDraws], columns: Any, knots: int, n_targets: int
) -> tuple[Additive, list[ColumnGrid]]:
    known: dict[str, tuple[Column, np.ndarray]] = {}
    for column, x in (pair for f in forests for pair in zip(f.schema.columns, f.X.T, strict=True)):
        seen = known.setdefault(column.name, (column, x))[1]
        if len(x) != len(forests[0].X) or not np.array_equal(seen, x, equal_nan=True):
            raise ValueError(f"The forests differ in {column.name!r}. Name one, as var_name.")
    chosen, values = zip(*(known[x] for x in choose_columns(columns, list(known))), strict=True)
    additive = Additive(chosen, np.column_stack(values), knots)
    settings = [
        default_grid(c, x, max(_POINTS, knots)) for c, x in zip(chosen, values, strict=True)
    ]
    _check_rows_suffice(settings, additive.rank + 1)
    width = 3 * additive.design.shape[1] + sum(len(s.points) for s in settings)
    require_memory(
        8 * n_targets * width, "This projection", "Name fewer columns, or thin the draws."
    )
    return additive, settings


def _of_forest(
    forest: ForestDraws, additive: Additive, settings: list[ColumnGrid], meaning: str
) -> Projection:
    forest.whole = True
    batches, stages = (batch.values[0] for batch in forest.batches()), forest.stage_coords
    return _summary(batches, forest.fitted.draws, stages, forest.name, additive, settings, meaning)


def _of_values(
    fitted: Fitted, of: xr.DataArray, additive: Additive, settings: list[ColumnGrid]
) -> Projection:
    draws = replace(fitted.draws, chain=of["chain"].values, draw=of["draw"].values)
    coords, name = {str(dim): of[dim].values for dim in of.dims[3:]}, str(of.name or "values")
    return _summary(of.values, draws, coords, name.replace("_", " "), additive, settings, "")


def _summary(
    batches: Iterable[np.ndarray],
    draws: Draws,
    coords: dict[str, np.ndarray],
    name: str,
    additive: Additive,
    settings: list[ColumnGrid],
    meaning: str,
) -> Projection:
    """Each batch is over some of the ``draws``, the rows, and the ``coords``."""
    names = [s.column.name for s in settings]
    products, total = _moments(batches, additive.design)
    coefficients = additive.solve(products)
    losses = np.stack([additive.loss(j, coefficients) for j in range(len(names))], axis=1)
    effects = {}
    for j, s in enumerate(settings):
        values = additive.effect(j, coefficients, s.points).swapaxes(1, 2)
        effect = draws.label(values, {"at": s.points, **coords}, name)
        effects[names[j]] = s.describe(effect, "effect", meaning)
    return Projection(
        effects,
        draws.label((coefficients * products).sum(axis=-1) / total, coords, "r_squared"),
        draws.label(losses / total[:, None], {"column": names, **coords}, "importance"),
    )


def _check_rows_suffice(settings: list[ColumnGrid], n_functions: int) -> None:
    n_rows = len(settings[0].x)
    most_levels = max(_FEW_LEVELS, n_rows / _ROWS_PER_LEVEL)
    many = [s.column.name for s in settings if s.column.has_levels and len(s.points) > most_levels]
    if n_functions > 1 and n_rows < _ROWS_PER_FUNCTION * n_functions:
        warn(
            f"The projection fits {n_functions:,} coefficients to {n_rows:,} rows, so r_squared is "
            "high whatever the forest, and its importance cannot be trusted. Name fewer columns, "
            "lower knots, or give more rows. To rank the columns, use pc.importance."
        )
    elif many and len(settings) > 1:
        warn(
            f"The projection's importance overstates {first_few(many)}: with so few rows for each "
            "level, it counts the forest's uncertainty as an effect. To rank the columns, use "
            "pc.importance."
        )


def _moments(batches: Iterable[np.ndarray], design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By draw and stage: the centred values' products with the design, and with themselves."""
    products, totals = [], []
    for batch in batches:
        values = batch.reshape(*batch.shape[:2], -1).swapaxes(1, 2)
        centred = values - values.mean(axis=-1, keepdims=True)
        flat = centred.reshape(-1, len(design))
        products.append((flat @ design).reshape(*centred.shape[:2], -1))
        # A tree's stages are added up step by step, so a constant is one only up to rounding.
        varies = np.ptp(values, axis=-1) > 1e-12 * np.abs(values).max(axis=(1, 2))[:, None]
        totals.append(np.where(varies, np.vecdot(centred, centred), np.nan))
    return np.concatenate(products), np.concatenate(totals)
