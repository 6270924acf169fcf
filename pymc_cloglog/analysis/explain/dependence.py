"""`partial_dependence`: read its arguments, choose the grids, and label the curves.

The curves themselves are computed in `curves`. The method is that of Friedman (2001), "Greedy
function approximation: a gradient boosting machine".
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.analysis.effects.intervention import Intervention
from pymc_cloglog.analysis.effects.population import Population
from pymc_cloglog.analysis.effects.predictor import Inputs, Predictor
from pymc_cloglog.analysis.explain.curves import ASK_FOR_LESS, Curve, compute_curves
from pymc_cloglog.analysis.explain.direction import larger_means
from pymc_cloglog.analysis.explain.grids import ColumnGrid, default_grid, given_grid, shares
from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.data.arguments import choose_columns, is_one_name, require_count
from pymc_cloglog.data.progress import track
from pymc_cloglog.data.values import column_name
from pymc_cloglog.fit.columns import DEFAULT_POINTS
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.fit.inputs import Places
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.prediction.predict import predict as predict_named
from pymc_cloglog.prediction.rows.checks import require_complete, warn_of_extrapolation
from pymc_cloglog.prediction.rows.data_values import group_column

# A key of the result is the name of a column, or a pair of names.
Key = str | tuple[str, str]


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
    """Return the mean prediction over the rows, with one input or two set to each of some values.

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
        A function such as `predict_proba`, or ``functools.partial(pc.predict_survival,
        times=365)``, for curves on the outcome's scale. The input is then set wherever its name
        occurs, also outside the forests. By default the curves are of a forest's own values.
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
        forest = forest_name, named = find_forest(idata, var_name)
        predict, var_name = partial(predict_named, name=forest_name), None
    predictor = Predictor(idata, model, predict, var_name, data)
    inputs = predictor.inputs
    keys, grids = _read_grids(inputs, columns, grid)
    if not individual and weights is None:
        predictor.require_people()
    if weights is not None:
        if individual:
            raise ValueError("weights are for an average over the rows. Drop individual=True.")
        weights = _read_weights(predictor, grids, weights)
    scale = "predictor" if forest else "outcome"
    meaning = larger_means(inputs.fitted, named, data) if forest else ""
    compute = partial(compute_curves, forest=forest, individual=individual, weights=weights)
    grids = {name: _with_weights(inputs, grids[name], weights) for name in grids}
    results: dict[Any, xr.DataArray] = {}
    # Single columns are computed together, since one pass over the trees may serve them all.
    if singles := [key for key in keys if isinstance(key, str)]:
        curves = compute(predictor, [grids[name] for name in singles])
        for name, curve in zip(singles, curves, strict=True):
            results[name] = grids[name].describe(curve, scale, meaning)
    for pair in (key for key in keys if isinstance(key, tuple)):
        first, second = (grids[name] for name in pair)
        results[pair] = _surface(predictor, first, second, compute, scale, meaning)
    return {key: results[key] for key in keys}


def _surface(
    predictor: Predictor,
    first: ColumnGrid,
    second: ColumnGrid,
    compute: Callable[..., list[xr.DataArray]],
    scale: str,
    meaning: str,
) -> xr.DataArray:
    """Return the curve over the first grid, with the second input set to each of its values."""
    intervention = Intervention(predictor.inputs, [second.column.name], "columns")
    curves: list[xr.DataArray] = []
    for value in track(second.values()):
        curves += compute(predictor.at(intervention.rows([value])), [first])
        n_left = len(second.points) - len(curves)
        require_memory(2 * curves[0].nbytes * n_left, "A pair", ASK_FOR_LESS)
    surface = first.describe(xr.concat(curves, "at_second"), scale, meaning).assign_coords(
        at_second=second.labels(), share=(("at", "at_second"), shares([first, second]))
    )
    surface = surface.transpose("chain", "draw", "at", "at_second", ...)
    return surface.assign_attrs(second=second.column.name)


def _read_grids(inputs: Inputs, columns: Any, grid: Any) -> tuple[list[Key], dict[str, ColumnGrid]]:
    """Return the columns and the pairs that are asked for, and the grid of each name in them."""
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
        if name in given:
            grids[name] = given_grid(column, x, given[name])
        else:
            grids[name] = default_grid(column, x, most)
    # A single curve never uses the rows' own values of its columns, so those need no warning.
    warn_of_extrapolation(inputs.fitted, inputs.rows, ignored=names if len(keys) == 1 else ())
    return keys, grids


def _read_keys(inputs: Inputs, columns: Any) -> list[Key]:
    """Return each entry of ``columns`` once, as a name or a pair of names."""
    known = inputs.names
    entries = [columns] if is_one_name(columns, known) else list(columns)
    if not entries:
        choose_columns(entries, known)  # It raises the error for an empty choice.
    keys: list[Key] = []
    for entry in entries:
        names, is_single = choose_columns(entry, known), is_one_name(entry, known)
        if not is_single and (len(entry), len(names)) != (2, 2):
            raise ValueError(f"A pair in columns must be two different names, but is {entry!r}.")
        keys.append(names[0] if is_single else (names[0], names[1]))
    return list(dict.fromkeys(keys))


def _read_weights(predictor: Predictor, grids: dict[str, ColumnGrid], weights: Any) -> np.ndarray:
    """Return a weight for each row. The rows are counted by predicting at one value."""
    n_rows = Curve(predictor, next(iter(grids.values()))).example.sizes["row"]
    return np.asarray(Population(predictor.inputs, n_rows, None, weights).weights)


def _with_weights(inputs: Inputs, grid: ColumnGrid, weights: np.ndarray | None) -> ColumnGrid:
    """Give the weights to a grid that was made from the weighted rows, for its ``share``."""
    if weights is None or weights.shape != grid.x.shape:
        return grid
    observed = inputs.observed(inputs.places(grid.column.name, "columns"), inputs.rows)
    if observed is None:
        return grid
    _, x = observed
    return grid._replace(weights=weights) if np.array_equal(x, grid.x, equal_nan=True) else grid


def _values_of(inputs: Inputs, places: Places) -> tuple[Column, np.ndarray]:
    """Return an input's description, and the encoded values from which its grid is chosen.

    These are its values in the rows. New rows give way to the training rows if they lack the input,
    or have fewer than `DEFAULT_POINTS` values of it, or if those are all equal.
    """
    observed = inputs.observed(places, inputs.rows)
    if observed:
        _, x = observed
        if not inputs.rows.is_new or (x.size >= DEFAULT_POINTS and len(np.unique(x)) > 1):
            return observed
    if trained := inputs.observed(places, inputs.training_rows):
        return trained
    # A loaded fit has no training rows, but it keeps a short grid of each input.
    fitted = inputs.fitted
    for forest, j in places.columns.items():
        return fitted.forests[forest].schema.columns[j], fitted.spans[forest, j].grid
    for name in places.groups:
        column = group_column(fitted.inputs[name])
        return column, np.arange(float(len(column.levels)))
    span = fitted.spans.get((places.data[0].name, -1))  # A pm.Data has -1 in place of a column.
    if span and span.distinct:
        return Column(places.name, "number"), span.grid
    require_complete(fitted, inputs.needs, inputs.rows)
    assert observed
    return observed
