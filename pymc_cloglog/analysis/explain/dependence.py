"""Partial dependence and individual curves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cloglog.analysis.effects.grids import ColumnGrid, default_grid, given_grid, shares
from pymc_cloglog.analysis.effects.intervention import Intervention
from pymc_cloglog.analysis.effects.population import Population
from pymc_cloglog.analysis.effects.predictor import Inputs, Predictor
from pymc_cloglog.analysis.explain.curves import Curve
from pymc_cloglog.analysis.explain.direction import larger_means
from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.data.arguments import choose_columns, is_one_name, require_count
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.values import column_name
from pymc_cloglog.fit.columns import DEFAULT_POINTS
from pymc_cloglog.fit.contents import Named
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.fit.inputs import Places
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.prediction.predict import predict as predict_named
from pymc_cloglog.prediction.rows.checks import require_complete, warn_of_extrapolation
from pymc_cloglog.prediction.rows.data_values import group_column
from pymc_cloglog.trees.stored.dependence import average_over_rows

Key = str | tuple[str, str]

_SMALLER = "Name fewer columns, pass a smaller grid or fewer rows as data, or thin the draws."


def partial_dependence(
    idata: Trained,
    columns: Any = None,
    data: Any = None,
    *,
    grid: int | Mapping[str, Any] = DEFAULT_POINTS,
    weights: Any = None,
    individual: bool = False,
    predict: Callable[..., xr.DataArray] | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> dict[Any, xr.DataArray]:
    """The mean prediction over the rows, with one input or two set to each of some values.

    At each value it is an `average`. Every row and every draw is used. For a forest's own values
    that costs about one prediction in all, and on the outcome's scale a few for each column. With
    stages or several forests it costs more, so pass a sample of the rows as ``data``, or thin the
    draws: ``pc.Fit(idata, draws=400)``.

    Parameters
    ----------
    columns : str, or sequence of str and of pairs, optional
        Names of the forests' columns, by default all, or of ``pm.Data``. An array's columns are
        called "x0", "x1", and so on. A pair, as in ``[("age", "dose")]``, is set to every
        combination of its values, and costs as much as a column for each value of the second.
    data : table or dict, optional
        The rows to average over, as in `predict`.
    grid : int or dict
        The most values for a column of numbers or dates, taken at quantiles from 1% to 99%; or the
        values themselves, by column. Categories take the levels that occur. A column with missing
        values also takes that value, last. The values are those of ``data`` if that has 30 rows or
        more and they vary, and otherwise those of the training rows.
    weights : str or array_like, optional
        As in `average`. Every row is then predicted at every value, which takes longer.
    individual : bool
        Keep each row's curve and do not average.
    predict : callable, optional
        For the outcome's scale: a function such as `predict_proba`, or
        ``functools.partial(pc.predict_survival, times=365)``. The input is then set wherever its
        name occurs, also outside the forests. By default a forest's values.
    var_name : str, optional
        The forest, or with ``predict`` the likelihood, if the model has more than one.

    Returns
    -------
    dict of xarray.DataArray
        By column or pair, in the order given. Each is over chain, draw, ``at`` (the column's
        values), a pair's ``at_second``, row if ``individual``, and then the prediction's own
        dimensions, such as stage or category. The coordinate ``share`` says where the rows are.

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
    forest = None
    if predict is None:
        idata = as_fitted(idata, model)
        forest = find_forest(idata, var_name)
        predict, var_name = partial(predict_named, name=forest[0]), None
    predictor = Predictor(idata, model, predict, var_name, data)
    inputs = predictor.inputs
    keys, grids = _read_grids(inputs, columns, grid)
    if not individual and weights is None:
        predictor.require_people()
    if weights is not None:
        if individual:
            raise ValueError("weights are for an average over the rows. Drop individual=True.")
        weights = _read_weights(predictor, grids, weights)
    scale = (
        ("predictor", larger_means(inputs.fitted, forest[1], data)) if forest else ("outcome", "")
    )
    compute = partial(_curves, forest=forest, individual=individual, weights=weights)
    singles = [_weighted(inputs, grids[key], weights) for key in keys if isinstance(key, str)]
    found: dict[Any, xr.DataArray] = {}
    for own, curve in zip(singles, compute(predictor, singles) if singles else (), strict=True):
        found[own.column.name] = own.describe(curve, *scale)
    for pair in (key for key in keys if isinstance(key, tuple)):
        both = [_weighted(inputs, grids[name], weights) for name in pair]
        found[pair] = _surface(predictor, both, compute, scale)
    return {key: found[key] for key in keys}


def _curves(
    predictor: Predictor,
    grids: list[ColumnGrid],
    forest: tuple[str, Named] | None,
    individual: bool,
    weights: np.ndarray | None,
) -> list[xr.DataArray]:
    inputs = predictor.inputs
    are_columns = all(g.column.name in inputs.column_names and not g.column.spare for g in grids)
    if individual or weights is not None or not (forest and are_columns):
        return _from_predictions(predictor, grids, individual, weights)
    functions = (ForestDraws(inputs.fitted, x, inputs.rows) for x in functions_of(forest[1]))
    by_output = [_from_trees(function, grids) for function in functions]
    return [join_outputs(*forest, parts) for parts in zip(*by_output, strict=True)]


def _surface(
    predictor: Predictor,
    grids: list[ColumnGrid],
    compute: Callable[..., list[xr.DataArray]],
    scale: tuple[str, str],
) -> xr.DataArray:
    """The curve over the first grid, with the second input set to each of its values."""
    (first, second), parts = grids, []
    setting = Intervention(predictor.inputs, [second.column.name], "columns")
    for value in pd.Series(decode_column(second.column, second.points)):
        parts += compute(predictor.at(setting.rows([value])), [first])
        require_memory(2 * parts[0].nbytes * (len(second.points) - len(parts)), "A pair", _SMALLER)
    found = first.describe(xr.concat(parts, "at_second"), *scale).assign_coords(
        at_second=second.labels(), share=(("at", "at_second"), shares(grids))
    )
    found = found.transpose("chain", "draw", "at", "at_second", ...)
    return found.assign_attrs(second=second.column.name)


def _read_grids(inputs: Inputs, columns: Any, grid: Any) -> tuple[list[Key], dict[str, ColumnGrid]]:
    """The columns and the pairs that are asked for, and the grid of each name in them."""
    given, most = (grid, DEFAULT_POINTS) if isinstance(grid, Mapping) else ({}, grid)
    given = {column_name(name): values for name, values in given.items()}
    require_count("grid, unless it is a dict of values by column,", most, 2)
    if columns is None and not inputs.column_names:
        raise ValueError(f"There is no forest here, so name the pm.Data to set: {inputs.names}.")
    keys: list[Key] = [*inputs.column_names] if columns is None else _read_keys(inputs, columns)
    names = list(dict.fromkeys(x for key in keys for x in ([key] if isinstance(key, str) else key)))
    if unused := [name for name in given if name not in names]:
        raise ValueError(f"grid names {unused}, which are not among the columns {names}.")
    grids = {}
    for name in names:
        column, x = _values_of(inputs, inputs.places(name, "columns"))
        column, x = replace(column, name=name), x.ravel()
        own = given_grid(column, x, given[name]) if name in given else None
        grids[name] = own or default_grid(column, x, most)
    warn_of_extrapolation(inputs.fitted, inputs.rows, ignored=names if len(keys) == 1 else ())
    return keys, grids


def _read_keys(inputs: Inputs, columns: Any) -> list[Key]:
    known, keys = inputs.names, list[Key]()
    for entry in ([columns] if is_one_name(columns, known) else list(columns)) or [[]]:
        names, is_single = choose_columns(entry, known), is_one_name(entry, known)
        if not is_single and (len(entry), len(names)) != (2, 2):
            raise ValueError(f"A pair in columns must be two different names, but is {entry!r}.")
        keys.append(names[0] if is_single else (names[0], names[1]))
    return list(dict.fromkeys(keys))


def _read_weights(predictor: Predictor, grids: dict[str, ColumnGrid], weights: Any) -> np.ndarray:
    n_rows = Curve(predictor, next(iter(grids.values()))).example.sizes["row"]
    return np.asarray(Population(predictor.inputs, n_rows, None, weights).weights)


def _weighted(inputs: Inputs, grid: ColumnGrid, weights: np.ndarray | None) -> ColumnGrid:
    """Where the data are follows the weights, if the grid was made from the weighted rows."""
    own = inputs.observed(inputs.places(grid.column.name, "columns"), inputs.rows)
    is_own = own and np.array_equal(own[1], grid.x, equal_nan=True)
    fits = weights is not None and weights.shape == grid.x.shape
    return grid._replace(weights=weights) if is_own and fits else grid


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
        column = group_column(fitted.inputs[name])
        return column, np.arange(float(len(column.levels)))
    if (name := places.data[0].name, -1) in fitted.spans and fitted.spans[name, -1].distinct:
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
    predictor: Predictor, grids: list[ColumnGrid], individual: bool, weights: np.ndarray | None
) -> list[xr.DataArray]:
    curves = [Curve(predictor, grid) for grid in grids]
    example, n_points = curves[0].example, sum(len(grid.points) for grid in grids)
    size = example.size / (1 if individual else example.sizes["row"])
    n_draws = len(predictor.inputs.fitted.draws.draw)
    require_memory(16 * size * n_draws * n_points, "This partial dependence", _SMALLER)
    return [curve.individual() if individual else curve.mean(weights) for curve in curves]
