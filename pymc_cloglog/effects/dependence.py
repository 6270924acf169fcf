"""Partial dependence and individual curves."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.options import choose_columns, require_count
from pymc_cloglog.effects.direction import larger_means
from pymc_cloglog.effects.grids import (
    DEFAULT_POINTS,
    ColumnGrid,
    default_grid,
    given_grid,
)
from pymc_cloglog.forests.ops import forests_in
from pymc_cloglog.prediction import predict as predictions
from pymc_cloglog.prediction.blockwise import predicts_alike, reduce_in_blocks, some_draws
from pymc_cloglog.prediction.fitted import FittedForest
from pymc_cloglog.prediction.lookup import find_forest, find_model, forests_of
from pymc_cloglog.prediction.traces import posterior_of
from pymc_cloglog.trees.dependence import average_over_rows

# Points are predicted together while their rows number no more than this.
_STACKED_ROWS = 2**15
_SMALLER = "Name fewer columns, pass a smaller grid or fewer rows as data, or thin the draws."


def partial_dependence(
    idata: Trace,
    columns: Any = None,
    data: Any = None,
    *,
    grid: int | Mapping[str, Any] = DEFAULT_POINTS,
    individual: bool = False,
    predict: Callable[..., xr.DataArray] | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> dict[str, xr.DataArray]:
    """The mean prediction over the rows, with one column at a time set to each of some values.

    Every row and every draw is used. For a forest's own values that costs about one prediction in
    all. With ``predict`` or ``individual`` it costs one for each value, so pass a sample of the
    rows as ``data``, or thin the draws: ``idata.isel(draw=slice(None, None, 10))``.

    Parameters
    ----------
    columns : str or sequence of str, optional
        By default all. An array's columns are called "x0", "x1", and so on.
    data : table or dict, optional
        The rows to average over, as in `predict`. Each counts once, whatever its weight.
    grid : int or dict
        The most values for a column of numbers or dates, taken at quantiles from 1% to 99%; or the
        values themselves, by column. Categories take the levels that occur. A column with missing
        values also takes that value, last.
    individual : bool
        Keep each row's curve and do not average.
    predict : callable, optional
        For the outcome's scale: a function such as `predict_proba`, or
        ``functools.partial(pc.predict_survival, times=365)``. The column is then set in every
        forest that has it, but not in terms outside the forests. By default a forest's values.
    var_name : str, optional
        The forest, or with ``predict`` the likelihood, if the model has more than one.
    idata, model
        As in `predict`.

    Returns
    -------
    dict of xarray.DataArray
        By column, in the order given. Each is over chain, draw, ``at`` (the column's values), row
        if ``individual``, and then the prediction's own dimensions, such as stage or category.

    Examples
    --------
    >>> effect = pc.partial_dependence(idata, "sex", predict=pc.predict_proba)  # doctest: +SKIP
    >>> effect["sex"].sel(at="female") - effect["sex"].sel(at="male")  # doctest: +SKIP
    """
    model, scale = find_model(model), "predictor" if predict is None else "outcome"
    forests = _forests_behind(idata, model, data, var_name, predict)
    settings = _read_settings(forests, columns, grid)
    if predict is None and not individual:
        effects = _from_trees(forests[0], settings)
    else:
        named = {} if var_name is None else {"var_name": var_name}
        function = (
            partial(predictions.predict, name=forests[0].name, model=model)
            if predict is None
            else partial(predict, model=model, **named)
        )
        effects = _from_predictions(idata, function, forests, data, settings, individual)
    meaning = larger_means(model, forests[0].variable) if predict is None else ""
    pairs = zip(settings, effects, strict=True)
    return {s.column.name: s.describe(effect, scale, meaning) for s, effect in pairs}


def _forests_behind(
    idata: Trace,
    model: pm.Model,
    data: Any,
    var_name: str | None,
    predict: Callable[..., xr.DataArray] | None,
) -> list[FittedForest]:
    if predict is None:
        forests = [find_forest(model, var_name)]
    elif not callable(predict):
        raise TypeError(f"predict must be a function, such as pc.predict_proba, not {predict!r}.")
    elif var_name in model.named_vars:
        forests = forests_in([model[var_name]])
    else:
        forests = list(forests_of(model).values())
    if not forests:
        raise ValueError("Partial dependence sets the columns of a forest, and here there is none.")
    beside = [*forests, *model.data_vars] if predict and isinstance(data, Mapping) else []
    return [FittedForest(idata, model, forest, data, beside) for forest in forests]


def _read_settings(forests: list[FittedForest], columns: Any, grid: Any) -> list[ColumnGrid]:
    found: dict[str, tuple[Column, np.ndarray]] = {}
    for forest in forests:
        for column, x in zip(forest.schema.columns, forest.X.T, strict=True):
            _, first = found.setdefault(column.name, (column, x))
            if not (forest.schema.named or np.array_equal(x, first, equal_nan=True)):
                raise ValueError(
                    f"The forests have different columns called {column.name!r}. Build them on "
                    "data frames, so that each covariate has a name of its own."
                )
    given, most = (grid, DEFAULT_POINTS) if isinstance(grid, Mapping) else ({}, grid)
    require_count("grid, unless it is a dict of values by column,", most, 2)
    names = choose_columns(columns, list(found))
    if unused := [name for name in given if name not in names]:
        raise ValueError(f"grid names {unused}, which are not among the columns {names}.")
    return [
        given_grid(*found[name], given[name]) if name in given else default_grid(*found[name], most)
        for name in names
    ]


def _from_trees(forest: FittedForest, settings: list[ColumnGrid]) -> list[xr.DataArray]:
    places = [forest.schema.names.index(s.column.name) for s in settings]
    sizes, stages = [len(s.points) for s in settings], max(forest.stages, 1)
    require_memory(8 * forest.n_draws * sum(sizes) * stages, "This partial dependence", _SMALLER)
    points = np.zeros((forest.X.shape[1], max(sizes)))
    wanted = np.repeat(places, sizes), np.concatenate([np.arange(size) for size in sizes])
    points[wanted] = np.concatenate([s.points for s in settings])
    columns = np.array(forest.X.T, np.float64, order="C")
    means = np.empty((forest.n_draws, sum(sizes), stages))
    for draw, (trees, offset) in enumerate(forest.trees()):
        means[draw] = average_over_rows(trees, columns, points, stages)[wanted] + offset
    return [
        forest.label(part, {"at": np.arange(part.shape[1]), **forest.stage_coords}, forest.name)
        for part in np.split(means, np.cumsum(sizes)[:-1], axis=1)
    ]


def _from_predictions(
    idata: Trace,
    function: Callable[..., xr.DataArray],
    forests: list[FittedForest],
    data: Any,
    settings: list[ColumnGrid],
    individual: bool,
) -> list[xr.DataArray]:
    first = some_draws(idata, 0, 1)
    example = function(first, data=data)
    if example.dims[:3] != ("chain", "draw", "row"):
        raise ValueError("predict must return an array over chain, draw and row. Drop mean=True.")
    n_rows, n_points = example.sizes["row"], sum(len(s.points) for s in settings)
    size = example.size / (1 if individual else n_rows) * posterior_of(idata).sizes["draw"]
    require_memory(16 * size * n_points, "This partial dependence", _SMALLER)
    others, by_point = forests[0].other_data(data), partial(_by_point, example, individual)

    def at(trace: Trace, s: ColumnGrid, points: np.ndarray) -> xr.DataArray:
        return function(trace, data=others | {f.name: _rows_at(f, s, points) for f in forests})

    def parts(s: ColumnGrid) -> Iterator[xr.DataArray]:
        ends = s.points[[0, -1]]
        apart = np.concatenate([at(first, s, end).values for end in ends[:, None]], axis=2)
        stacks = predicts_alike(partial(at, first, s, ends), apart)
        step = max(1, _STACKED_ROWS // n_rows) if stacks else 1
        for points in np.split(s.points, np.arange(step, len(s.points), step)):
            predict = partial(at, s=s, points=points)
            yield reduce_in_blocks(idata, predict, by_point, example.size * len(points))

    return [xr.concat(list(parts(s)), "at") for s in settings]


def _by_point(example: xr.DataArray, individual: bool, block: xr.DataArray) -> xr.DataArray:
    """Unstack predictions at several copies of the rows of ``example``."""
    values = block.values.reshape(*block.shape[:2], -1, *example.shape[2:])
    coords = {**example.coords, "draw": block["draw"]}
    dims = ("chain", "draw", "at", *example.dims[2:])
    curves = xr.DataArray(values, coords, dims, name=example.name)
    return curves if individual else curves.mean("row", skipna=False)


def _rows_at(forest: FittedForest, settings: ColumnGrid, points: np.ndarray) -> pd.DataFrame:
    """The forest's rows once for each point, with the column set to that point."""
    frame, name = forest.frame(), settings.column.name
    n_rows = len(frame)
    frame = frame.take(np.tile(np.arange(n_rows), len(points)))
    if name in frame:
        frame[name] = decode_column(settings.column, points.repeat(n_rows))
    return frame
