"""`explain`."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_cloglog.analysis.effects.predictor import FIRST, Inputs, Predictor
from pymc_cloglog.analysis.explain.direction import larger_means
from pymc_cloglog.data import require_memory
from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.schema import Encoded
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.fit.inputs import input_table
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.prediction.rows.checks import check_rows, warn_of_extrapolation
from pymc_cloglog.prediction.rows.reading import Rows, read_rows
from pymc_cloglog.trees.stored.shapley import Shapley

# The rows that an explanation compares with.


def read_background(inputs: Inputs, background: Any) -> Rows:
    """A level has the same code in these as in the rows of ``inputs``."""
    trained = inputs.training_rows if background is None else None
    if background is None and trained is None:
        raise ValueError(
            "A loaded fit holds no training rows to compare with. Pass background=, such as a "
            "sample of them."
        )
    try:
        rows = trained or read_rows(inputs.fitted, inputs.needs, background)
        n_rows = check_rows(inputs.fitted, inputs.needs, rows, False)
    except (TypeError, ValueError) as error:
        error.args = (f"background, read as data: {error}",)
        raise
    if not n_rows:
        raise ValueError("background has no rows.")
    own = inputs.rows.tables
    tables = {name: _recoded(table, own.get(name, table)) for name, table in rows.tables.items()}
    return replace(rows, tables=tables)


def _recoded(table: Encoded, like: Encoded) -> Encoded:
    """Each table numbers its new levels as it meets them, so those of ``like`` are put first."""
    X, columns = table.X, list(like.schema.columns)
    for j, column in enumerate(table.schema.columns):
        columns[j] = columns[j].with_spare(column.spare)
        codes = [columns[j].all_levels.index(level) for level in column.spare]
        if codes != list(range(len(column.levels), len(column.all_levels))):
            X, is_new = X.copy(order="F"), X[:, j] >= len(column.levels)
            X[is_new, j] = np.take(codes, X[is_new, j].astype(int) - len(column.levels))
    return Encoded(replace(table.schema, columns=tuple(columns)), X)


# Shapley values of any prediction, from rows that take some inputs from the background.

# So many hybrid rows are predicted together, or else those of one row.
_STACKED_ROWS = 2**15


def explain_predictions(
    predictor: Predictor, background: Any, mean: bool, samples: int, seed: Any
) -> xr.DataArray:
    """What `explain` returns, if it is given a prediction function."""
    example = predictor(FIRST, predictor.inputs.rows)
    _require_rows_apart(predictor, example)
    others = read_background(predictor.inputs, background)
    hybrids, first = _Hybrids(predictor.inputs, others), predictor(FIRST, others)
    n, p = first.sizes["row"], len(hybrids.names)
    is_small = 2**p * n <= samples * (p + 1)
    design = _Subsets(p, n) if is_small else _Orders(p, n, samples, np.random.default_rng(seed))
    like = example.isel(row=0, drop=True)
    n_draws = 1 if mean else len(predictor.inputs.fitted.draws.draw)
    cure = "Pass mean=True, or give fewer rows as data, or fewer samples, or thin the draws."
    require_memory(
        8 * p * (2 * example.size * n_draws + 4 * len(design.sets)), "This explanation", cure
    )
    centre = predictor.in_blocks(
        lambda x: predictor(x, others).mean("row", skipna=False), first.size
    )

    def of_block(rows: Rows, draws: slice) -> xr.DataArray:
        block = predictor(draws, rows)
        found = block.values.reshape(*block.shape[:2], -1, len(design.sets), *block.shape[3:])
        parts = design.estimate(np.moveaxis(found, 3, -1), centre.values[:, draws, None])
        dims = ("part", "chain", "draw", "row", *like.dims[2:], "column")
        return xr.DataArray(np.array(parts), {**like.coords, "draw": block["draw"]}, dims)

    values, errors, step = [], [], max(_STACKED_ROWS // len(design.sets), 1)
    for own in np.split(np.arange(example.sizes["row"]), range(step, example.sizes["row"], step)):
        rows = hybrids.rows(own, design.others, design.sets)
        found = predictor.in_blocks(partial(of_block, rows), 4 * like.size * (rows.n or 1))
        values.append(found[0].mean(("chain", "draw"), skipna=False) if mean else found[0])
        errors.append(found[1].mean(("chain", "draw"), skipna=False) ** 0.5)
    whole = xr.concat(values, "row").assign_coords(error=xr.concat(errors, "row"))
    whole = whole.assign_coords(row=example["row"].values, column=hybrids.names)
    return whole.transpose(..., "row", "column", *like.dims[2:]).rename(example.name)


def _require_rows_apart(predictor: Predictor, example: xr.DataArray) -> None:
    needs = predictor.inputs.needs
    if not (needs.by_row and needs.separable):
        raise ValueError(
            "predict must give each row's prediction from that row's inputs alone, and this one "
            "combines the rows or reads none. Leave predict out, to explain a forest."
        )
    if predictor.takes_values_by_row:
        raise ValueError(
            "predict must treat all rows alike, so that they can be mixed. Drop per_row, and give "
            "one time as given."
        )
    if not np.isfinite(example).all():
        raise ValueError("predict gives infinite or missing values, which cannot be shared out.")


class _Subsets:
    """Every set of the inputs, with every background row.

    Attributes
    ----------
    others : ndarray
        For each hybrid of one row, the place of its background row.
    sets : ndarray
        For each hybrid and input, whether that is the row's own.
    """

    def __init__(self, p: int, n: int) -> None:
        sets = np.arange(2**p)[:, None] >> np.arange(p) & 1 == 1
        rest = sets.sum(axis=1, keepdims=True) - sets
        self._weights = np.where(sets, 1, -1) * special.beta(rest + 1, p - rest)
        self.others, self.sets = np.tile(np.arange(n), 2**p), sets.repeat(n, axis=0)

    def estimate(self, values: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From a last axis of hybrids to one of inputs: the values, and their squared errors."""
        means = values.reshape(*values.shape[:-1], len(self._weights), -1).mean(axis=-1)
        return (found := means @ self._weights), np.zeros_like(found)


class _Orders:
    """As `_Subsets`, for the sets along random orders of the inputs."""

    def __init__(self, p: int, n: int, samples: int, rng: np.random.Generator) -> None:
        # Most of the error is from the choice of background rows, so all take turns if they can.
        self._turns = max(math.ceil(samples / n), 2) if n <= samples else 1
        chosen = np.tile(rng.permutation(n)[:samples], self._turns)
        self._ranks = rng.permuted(np.tile(np.arange(p), (len(chosen), 1)), axis=1)
        self.sets = (self._ranks[:, None] < np.arange(p + 1)[:, None]).reshape(-1, p)
        self.others = chosen.repeat(p + 1)

    def estimate(self, values: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n, p = self._ranks.shape
        paths = values.reshape(*values.shape[:-1], n, p + 1)
        steps = np.diff(paths)[..., np.arange(n)[:, None], self._ranks]
        means = steps.mean(axis=-2)
        if self._turns > 1:
            by_turn = steps.reshape(*steps.shape[:-2], self._turns, -1, p)
            return means, by_turn.var(axis=-3, ddof=1).mean(axis=-2) / n
        # The true sum is known, so its error is regressed out of each input's value.
        gap = (values[..., -1] - centre - means.sum(axis=-1))[..., None]
        apart, totals = steps - means[..., None, :], paths[..., :1, :1] - paths[..., :1]
        totals = totals - totals.mean(axis=-2, keepdims=True)
        spread, slopes = (totals**2).sum(axis=-2), np.full_like(means, 1 / p)
        np.divide((apart * totals).sum(axis=-2), spread, slopes, where=spread > 0)
        squares = ((apart - slopes[..., None, :] * totals) ** 2).sum(axis=-2)
        return means + slopes * gap, squares / (n * (n - 2)) + (spread == 0) * gap**2


class _Hybrids:
    """Mixes the rows of ``inputs`` with the ``background``.

    Attributes
    ----------
    names : list of str
        The inputs. All the places of one name move together.
    """

    def __init__(self, inputs: Inputs, background: Rows) -> None:
        self._inputs, self._background = inputs, background
        rows, needs = inputs.rows, inputs.needs
        _require_same_constants(inputs, background)
        # A forest whose rows are computed follows the pm.Data behind it, unless it is given them.
        given = rows.given | background.given
        forests = [x for x in needs.row_forests if inputs.forests[x].data or x in given]
        held = {inputs.forests[name].data for name in forests}
        data = [x for x in needs.row_inputs if x in rows.data and x in background.data]
        self._tables = {name: self._column_names(name) for name in forests}
        self._data = {name: self._data_names(name) for name in data if name not in held}
        owners = [*self._tables.values(), *self._data.values()]
        self.names = list(dict.fromkeys(name for own in owners for name in own))
        for name in self.names:
            inputs.places(name, "explain")  # It refuses a name that means two things.

    def rows(self, own: np.ndarray, others: np.ndarray, sets: np.ndarray) -> Rows:
        """For each of the rows ``own`` in turn, a hybrid for each of ``others`` and ``sets``."""
        inputs, rows, background = self._inputs, self._inputs.rows, self._background

        def mix(names: list[str], first: np.ndarray, second: np.ndarray) -> np.ndarray:
            taken = sets[:, [self.names.index(name) for name in names]]
            taken = taken.reshape(len(sets), *taken.shape[1 : first.ndim], *[1] * (first.ndim - 2))
            return np.concatenate(np.where(taken, first[own, None], second[others]))

        data = {x: v for x, v in rows.data.items() if x not in inputs.needs.row_inputs}
        tables = {x: v for x, v in rows.tables.items() if x not in inputs.needs.row_forests}
        for name, names in self._data.items():
            axis = inputs.needs.row_inputs[name]
            pair = (np.moveaxis(x.data[name], axis, 0) for x in (rows, background))
            data[name] = np.moveaxis(mix(names, *pair), 0, axis)
        for name, names in self._tables.items():
            schema, X = background.tables[name]
            tables[name] = Encoded(schema, X := mix(names, rows.tables[name].X, X))
            if held := inputs.forests[name].data:
                data[held] = X if inputs.fitted.inputs[held].node.ndim == 2 else X[:, 0]
        given, labels = rows.given | {*self._data, *self._tables}, background.labels | rows.labels
        return Rows(data, tables, given, True, len(own) * len(sets), labels=labels)

    def _column_names(self, forest: str) -> list[str]:
        fitted, own = self._inputs.fitted, self._inputs.forests[forest]
        if own.data and fitted.inputs[own.data].node.ndim == 1 and not own.schema.named:
            return [fitted.short_name(own.data)]
        return list(own.schema.names)

    def _data_names(self, name: str) -> list[str]:
        fitted = self._inputs.fitted
        is_by_column = self._inputs.needs.row_inputs[name] == 0
        return input_table(fitted).names_of(name) if is_by_column else [fitted.short_name(name)]


def _require_same_constants(inputs: Inputs, background: Rows) -> None:
    rows, needs = inputs.rows, inputs.needs
    pairs = {
        x: (rows.data[x], background.data[x]) for x in needs.inputs if x not in needs.row_inputs
    }
    for name in set(needs.forests) - set(needs.row_forests):
        pairs[name] = rows.tables[name].X, background.tables[name].X
    for name, (first, second) in pairs.items():
        if not np.array_equal(first, second, equal_nan=True):
            raise ValueError(
                f"{name!r} is one for all the rows, and differs between data and background, so "
                "no column could account for it. Give both the same."
            )


# `explain`.


def explain(
    idata: Trained,
    data: Any = None,
    *,
    background: Any = None,
    predict: Callable[..., xr.DataArray] | None = None,
    mean: bool = False,
    samples: int = 256,
    random_seed: int | np.random.Generator | None = 0,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """What each column contributes to each row's prediction, draw by draw.

    These are interventional Shapley values: the columns of a background row are set to the row's
    own one at a time, and each column's step is averaged over the orders and the background. They
    sum to the row's value less the mean over the background. A forest's are exact, and are read
    from its trees.

    Parameters
    ----------
    data : table or dict, optional
        The rows to explain, as in `predict`.
    background : table or dict, optional
        The rows to compare with, each of which counts once. By default the training rows. A loaded
        fit needs it.
    predict : callable, optional
        For the outcome's scale: a function such as `predict_proba`, or
        ``functools.partial(pc.predict_survival, times=365)``. Every per-row input then contributes,
        also outside the forests. It costs about ``samples`` predictions for each row and input.
    samples : int
        With ``predict``, the number of random orders, each with a background row. The values are
        exact if that takes no more predictions. They always have the exact sum.
    random_seed : int or numpy.random.Generator
        For those samples, which all the rows and draws share.
    var_name : str, optional
        The forest, or with ``predict`` the likelihood, if the model has more than one.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and column, and then a forest's stage or output, or the prediction's
        own dimensions. With ``predict``, the coordinate ``error`` is the standard error from the
        sampling, as a root mean square over the draws.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     why = pc.explain(idata, {"age": [50, 70], "treated": 1})
    >>> why.dims
    ('chain', 'draw', 'row', 'column')
    """
    require_count("samples", samples, 8)
    if predict is not None:
        predictor = Predictor(idata, model, predict, var_name, data)
        warn_of_extrapolation(predictor.inputs.fitted, predictor.inputs.rows)
        return explain_predictions(predictor, background, mean, samples, random_seed)
    fitted = as_fitted(idata, model)
    name, named = find_forest(fitted, var_name)
    inputs = Inputs(fitted, [named.expression], data)
    forests = [ForestDraws(fitted, function, inputs.rows) for function in functions_of(named)]
    warn_of_extrapolation(fitted, inputs.rows)
    size = forests[0].X.size * max(forests[0].stages, 2 * len(forests) - 1)
    cure = "Pass mean=True, or give fewer rows as data, or thin the draws."
    require_memory(8 * size * (3 if mean else len(fitted.draws)), "This explanation", cure)
    others = read_background(inputs, background)
    ForestDraws(fitted, functions_of(named)[0], others)  # It refuses unseen levels.
    found = join_outputs(name, named, [_from_trees(forest, others, mean) for forest in forests])
    return found.assign_attrs(larger_means=larger_means(fitted, named, data))


def _from_trees(forest: ForestDraws, background: Rows, mean: bool) -> xr.DataArray:
    # The background's schema also knows the new levels of the rows.
    forest.schema, others = background.tables[forest.needs.forests[0]]
    shapley, X = Shapley(others, forest.stages), np.asfortranarray(forest.X)
    values = np.zeros((1 if mean else forest.n_draws, *X.shape, max(forest.stages, 1)))
    for draw, (trees, _) in enumerate(forest.trees()):
        values[0 if mean else draw] += shapley.of_columns(trees, X)
    coords: dict[str, Any] = {
        "row": forest.row_labels(),
        "column": [*forest.schema.names],
        **forest.stage_coords,
    }
    if not mean:
        return forest.label(values, coords, forest.name)
    means = values.reshape([*map(len, coords.values())]) / forest.n_draws
    return xr.DataArray(means, coords, list(coords), forest.name)
