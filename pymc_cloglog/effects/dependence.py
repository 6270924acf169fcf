"""Partial dependence and individual curves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.data.options import choose_columns, require_count
from pymc_cloglog.effects.curves import Curve
from pymc_cloglog.effects.direction import larger_means
from pymc_cloglog.effects.grids import ColumnGrid, default_grid, given_grid
from pymc_cloglog.effects.inputs import Inputs, Places
from pymc_cloglog.effects.predictor import Predictor
from pymc_cloglog.fit.columns import DEFAULT_POINTS
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.checks import require_complete
from pymc_cloglog.prediction.extrapolation import warn_of_extrapolation
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.prediction.predict import predict as predict_named
from pymc_cloglog.trees.stored.dependence import average_over_rows

_SMALLER = "Name fewer columns, pass a smaller grid or fewer rows as data, or thin the draws."


def partial_dependence(
    idata: Trained,
    columns: Any = None,
    data: Any = None,
    *,
    grid: int | Mapping[str, Any] = DEFAULT_POINTS,
    individual: bool = False,
    predict: Callable[..., xr.DataArray] | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> dict[str, xr.DataArray]:
    """The mean prediction over the rows, with one input at a time set to each of some values.

    At each value it is an `average`. Every row and every draw is used. For a forest's own values
    that costs about one prediction in all, and on the outcome's scale a few for each column. With
    stages or several forests it costs more, so pass a sample of the rows as ``data``, or thin the
    draws: ``pc.Fit(idata, draws=400)``.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample`` or ``pm.sample_prior_predictive``.
    columns : str or sequence of str, optional
        Names of the forests' columns, by default all, or of ``pm.Data``. An array's columns are
        called "x0", "x1", and so on.
    data : table or dict, optional
        The rows to average over, as in `predict`. Each counts once, whatever its weight.
    grid : int or dict
        The most values for a column of numbers or dates, taken at quantiles from 1% to 99%; or the
        values themselves, by column. Categories take the levels that occur. A column with missing
        values also takes that value, last. The values are those of ``data`` if that has 30 rows or
        more and they vary, and otherwise those of the training rows.
    individual : bool
        Keep each row's curve and do not average.
    predict : callable, optional
        For the outcome's scale: a function such as `predict_proba`, or
        ``functools.partial(pc.predict_survival, times=365)``. The input is then set wherever its
        name occurs, also outside the forests. By default a forest's values.
    var_name : str, optional
        The forest, or with ``predict`` the likelihood, if the model has more than one.
    model : pm.Model, optional
        For a trace. By default the model on the context stack.

    Returns
    -------
    dict of xarray.DataArray
        By column, in the order given. Each is over chain, draw, ``at`` (the column's values), row
        if ``individual``, and then the prediction's own dimensions, such as stage or category.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     curves = pc.partial_dependence(idata, "age", predict=pc.predict_proba)
    >>> curves["age"].dims
    ('chain', 'draw', 'at', 'category')
    """
    if predict is not None:
        predictor = Predictor(idata, model, predict, var_name, data)
        grids = _read_grids(predictor.inputs, columns, grid)
        pairs = zip(grids, _from_predictions(predictor, grids, individual), strict=True)
        return {g.column.name: g.describe(curve, "outcome", "") for g, curve in pairs}
    fitted = as_fitted(idata, model)
    name, forest = find_forest(fitted, var_name)
    predictor = Predictor(fitted, None, partial(predict_named, name=name), None, data)
    inputs = predictor.inputs
    grids = _read_grids(inputs, columns, grid)
    if individual or any(g.column.name not in inputs.column_names or g.column.spare for g in grids):
        curves = _from_predictions(predictor, grids, individual)
    else:
        by_output = [
            _from_trees(ForestDraws(fitted, x, inputs.rows), grids) for x in functions_of(forest)
        ]
        curves = [join_outputs(name, forest, parts) for parts in zip(*by_output, strict=True)]
    meaning, pairs = larger_means(fitted, forest, data), zip(grids, curves, strict=True)
    return {g.column.name: g.describe(curve, "predictor", meaning) for g, curve in pairs}


def _read_grids(inputs: Inputs, columns: Any, grid: Any) -> list[ColumnGrid]:
    given, most = (grid, DEFAULT_POINTS) if isinstance(grid, Mapping) else ({}, grid)
    require_count("grid, unless it is a dict of values by column,", most, 2)
    if columns is None and not inputs.column_names:
        raise ValueError(f"There is no forest here, so name the pm.Data to set: {inputs.names}.")
    names = inputs.column_names if columns is None else choose_columns(columns, inputs.names)
    if unused := [name for name in given if name not in names]:
        raise ValueError(f"grid names {unused}, which are not among the columns {names}.")
    grids = []
    for name in names:
        column, x = _values_of(inputs, inputs.places(name, "columns"))
        column, x = replace(column, name=name), x.ravel()
        own = given_grid(column, x, given[name]) if name in given else None
        grids.append(own or default_grid(column, x, most))
    warn_of_extrapolation(inputs.fitted, inputs.rows, ignored=names if len(names) == 1 else ())
    return grids


def _values_of(inputs: Inputs, places: Places) -> tuple[Column, np.ndarray]:
    """Those in the rows. If they are too few to span a curve, those of the training rows."""
    own = inputs.observed(places, inputs.rows)
    if own and (
        not inputs.rows.is_new or (own[1].size >= DEFAULT_POINTS and len(np.unique(own[1])) > 1)
    ):
        return own
    if trained := inputs.observed(places, inputs.training_rows):
        return trained
    fitted = inputs.fitted  # It was loaded, and has only a few values of each input.
    for forest, j in places.columns.items():
        return fitted.forests[forest].schema.columns[j], fitted.spans[forest, j].grid
    for name in places.groups:
        levels = tuple(map(str, fitted.inputs[name].levels))
        return Column(places.name, "category", levels), np.arange(float(len(levels)))
    if (name := places.data[0].name, -1) in fitted.spans:
        return Column(places.name, "number"), fitted.spans[name, -1].grid
    require_complete(fitted, inputs.needs, inputs.rows)
    assert own
    return own


def _from_trees(forest: ForestDraws, grids: list[ColumnGrid]) -> list[xr.DataArray]:
    places = [forest.schema.names.index(g.column.name) for g in grids]
    sizes, stages = [len(g.points) for g in grids], max(forest.stages, 1)
    require_memory(8 * forest.n_draws * sum(sizes) * stages, "This partial dependence", _SMALLER)
    points = np.zeros((forest.X.shape[1], max(sizes)))
    wanted = np.repeat(places, sizes), np.concatenate([np.arange(size) for size in sizes])
    points[wanted] = np.concatenate([g.points for g in grids])
    columns = np.array(forest.X.T, np.float64, order="C")
    means = np.empty((forest.n_draws, sum(sizes), stages))
    for draw, (trees, offset) in enumerate(forest.trees()):
        means[draw] = average_over_rows(trees, columns, points, stages)[wanted] + offset
    return [
        forest.label(part, {"at": np.arange(part.shape[1]), **forest.stage_coords}, forest.name)
        for part in np.split(means, np.cumsum(sizes)[:-1], axis=1)
    ]


def _from_predictions(
    predictor: Predictor, grids: list[ColumnGrid], individual: bool
) -> list[xr.DataArray]:
    curves = [Curve(predictor, grid) for grid in grids]
    example, n_points = curves[0].example, sum(len(grid.points) for grid in grids)
    size = example.size / (1 if individual else example.sizes["row"])
    n_draws = len(predictor.inputs.fitted.draws.draw)
    require_memory(16 * size * n_draws * n_points, "This partial dependence", _SMALLER)
    return [curve.individual() if individual else curve.mean() for curve in curves]
