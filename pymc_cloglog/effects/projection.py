"""The additive summary of a forest."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.data import require_memory
from pymc_cloglog.data.messages import warn
from pymc_cloglog.data.options import choose_columns, require_count
from pymc_cloglog.effects.additive import Additive
from pymc_cloglog.effects.direction import larger_means
from pymc_cloglog.effects.grids import ColumnGrid, default_grid
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.prediction.lookup import find_forest

_POINTS = 50
_ROWS_PER_FUNCTION = 3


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
        Over chain, draw and column: the fall in ``r_squared`` when the column is left out.
    """

    effects: dict[str, xr.DataArray]
    r_squared: xr.DataArray
    importance: xr.DataArray


def project(
    idata: Trained,
    columns: Any = None,
    data: Any = None,
    *,
    knots: int = 8,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Projection:
    """Project each draw of a forest onto additive functions, by least squares at the rows.

    Numbers and dates get a natural cubic spline, categories a value for each level, and missing
    values a level of their own. Each stage or output is projected by itself.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample`` or ``pm.sample_prior_predictive``.
    columns : str or sequence of str, optional
        The columns that the summary may use. By default all.
    data : table or dict, optional
        The rows, as in `predict`. Each counts once, whatever its weight.
    knots : int
        Of each spline, at quantiles. 2 gives straight lines. A column with no more distinct values
        than this gets a level for each.
    var_name : str, optional
        The forest, if the model has more than one.
    model : pm.Model, optional
        For a trace. By default the model on the context stack.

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
    label, named = find_forest(fitted, var_name)
    first, *others = functions_of(named)
    forest = ForestDraws(fitted, first, data)
    functions = [forest, *(ForestDraws(fitted, other, forest.rows) for other in others)]
    names = choose_columns(columns, forest.schema.names)
    places = [forest.schema.names.index(name) for name in names]
    chosen, X = [forest.schema.columns[j] for j in places], forest.X[:, places]
    additive = Additive(chosen, X, knots)
    _check_rows_suffice(len(X), additive.rank + 1)
    settings = [default_grid(c, x, max(_POINTS, knots)) for c, x in zip(chosen, X.T, strict=True)]
    width = 3 * additive.design.shape[1] + sum(len(s.points) for s in settings)
    cure = "Name fewer columns, or thin the draws."
    require_memory(
        8 * forest.n_draws * max(forest.stages, len(functions)) * width, "This projection", cure
    )
    meaning = larger_means(fitted, named, data)
    summaries = [_summary(function, additive, settings, meaning) for function in functions]
    effects, r_squared, importance = zip(*summaries, strict=True)
    return Projection(
        {name: join_outputs(label, named, [each[name] for each in effects]) for name in names},
        join_outputs(label, named, r_squared),
        join_outputs(label, named, importance),
    )


def _summary(
    forest: ForestDraws, additive: Additive, settings: list[ColumnGrid], meaning: str
) -> Projection:
    names = [s.column.name for s in settings]
    products, total = _moments(forest, additive.design)
    coefficients = additive.solve(products)
    losses = np.stack([additive.loss(j, coefficients) for j in range(len(names))], axis=1)
    effects, stages = {}, forest.stage_coords
    for j, s in enumerate(settings):
        values = additive.effect(j, coefficients, s.points).swapaxes(1, 2)
        effect = forest.label(values, {"at": s.points, **stages}, forest.name)
        effects[names[j]] = s.describe(effect, "effect", meaning)
    return Projection(
        effects,
        forest.label((coefficients * products).sum(axis=-1) / total, stages, "r_squared"),
        forest.label(losses / total[:, None], {"column": names, **stages}, "importance"),
    )


def _check_rows_suffice(n_rows: int, n_functions: int) -> None:
    if n_functions > 1 and n_rows < _ROWS_PER_FUNCTION * n_functions:
        warn(
            f"The projection fits {n_functions:,} coefficients to {n_rows:,} rows, so r_squared is "
            "high whatever the forest. Name fewer columns, lower knots, or give more rows."
        )


def _moments(forest: ForestDraws, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By draw and stage: the centred forest's products with the design, and with itself."""
    products, totals = [], []
    forest.whole = True
    for batch in forest.batches():
        values = np.atleast_3d(batch.values[0]).swapaxes(1, 2)
        centred = values - values.mean(axis=-1, keepdims=True)
        flat = centred.reshape(-1, len(design))
        products.append((flat @ design).reshape(*centred.shape[:2], -1))
        # A tree's stages are added up step by step, so a constant is one only up to rounding.
        varies = np.ptp(values, axis=-1) > 1e-12 * np.abs(values).max(axis=(1, 2))[:, None]
        totals.append(np.where(varies, np.vecdot(centred, centred), np.nan))
    return np.concatenate(products), np.concatenate(totals)
