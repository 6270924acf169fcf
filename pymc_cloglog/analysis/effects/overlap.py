"""Whether each kind of row had both of the treatments that an effect compares."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cloglog.analysis.effects.predictor import Inputs
from pymc_cloglog.data.messages import warn
from pymc_cloglog.fit.columns import on_a_line
from pymc_cloglog.fit.inputs import DataPlace, Places
from pymc_cloglog.fit.needs import inputs_behind
from pymc_cloglog.prediction.rows.reading import Rows

# A treatment is out of a row's reach if its chance there is under this part of its overall share.
_OUT_OF_REACH = 0.05
_MANY = 0.1  # of the rows
_FEWEST_ROWS, _MOST_ROWS = 30, 3000
_MOST_LEVELS, _MOST_TERMS, _MOST_CHOSEN = 30, 300, 25
_STEPS = np.linspace(0, 1, 11)[1:-1]
_RIDGE = 0.02  # It keeps the weights finite when a rule decides the treatment.

Term = Callable[[np.ndarray], np.ndarray]


class _Covariate(NamedTuple):
    trained: np.ndarray
    asked: np.ndarray
    has_levels: bool


def warn_of_no_overlap(inputs: Inputs, chosen: Sequence[Places], arms: tuple[Rows, Rows]) -> None:
    """The chance of treatment comes from a quick additive model, so this errs toward silence."""
    for places in chosen:
        n, of = _out_of_reach(inputs, places, chosen, arms)
        if n > _MANY * of:
            warn(
                f"There is little overlap: for {n:,} of the {of:,} rows, the other covariates all "
                f"but fix {places.name!r}, so their effect rests on the prior and not on a "
                "comparison. Give as data only the rows that could have had either value."
            )
            return


def _out_of_reach(
    inputs: Inputs, places: Places, chosen: Sequence[Places], arms: tuple[Rows, Rows]
) -> tuple[int, int]:
    """So many rows, of so many."""
    trained = inputs.training_rows or inputs.rows
    found = [inputs.observed(places, rows) for rows in (trained, *arms)]
    if not all(own and own[1].ndim == 1 for own in found):
        return 0, 0
    [(column, x), (_, first), (_, second)] = filter(None, found)
    if np.array_equal(first, second, equal_nan=True):
        return 0, 0
    side = _sides(x, first, second, column.has_levels)
    covariates = [
        c for c in _covariates(inputs, chosen, trained, arms[0]) if len(c.trained) == len(x)
    ]
    # A copy of the treatment has a warning of its own.
    covariates = [
        c for c in covariates if len(c.asked) == len(first) and not on_a_line(x, c.trained)
    ]
    rows = np.flatnonzero(~np.isnan(side))
    if len(rows) < _FEWEST_ROWS or not covariates or not np.ptp(side[rows]):
        return 0, 0
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    chance, share = _chances(covariates, rows, side[rows]), side[rows].mean()
    reach = np.minimum(chance / share, (1 - chance) / (1 - share))
    return int(np.sum(reach < _OUT_OF_REACH)), len(reach)


def _sides(x: np.ndarray, first: np.ndarray, second: np.ndarray, has_levels: bool) -> np.ndarray:
    """1 for the rows of one arm, 0 for the other's, and NaN for neither. A dose is split in two."""
    if not has_levels and len(np.unique(x)) > 2:
        middle = np.nanmedian(x)
        return np.where(np.isnan(x), np.nan, x > middle if middle < np.nanmax(x) else x == middle)
    [one, *other] = [own[0] for own in (first, second) if not np.ptp(own)] or [np.nanmax(x)]
    return np.where(x == one, 1.0, np.where(x == other[0] if other else True, 0.0, np.nan))


def _covariates(
    inputs: Inputs, chosen: Sequence[Places], trained: Rows, asked: Rows
) -> Iterator[_Covariate]:
    """Every input by row but those that are set, and what is computed from them."""
    fitted, own = inputs.fitted, {x for p in chosen for x in (*p.data, *map(DataPlace, p.groups))}
    for key in inputs.needs.row_forests:
        is_computed = {x.name for x in own} & set(inputs_behind(fitted.forests[key]))
        if key in trained.tables and key in asked.tables and not is_computed:
            (schema, X), new = trained.tables[key], asked.tables[key].X
            for j, column in enumerate(schema.columns):
                if all(places.columns.get(key) != j for places in chosen):
                    yield _Covariate(X[:, j], new[:, j], column.has_levels)
    for name in inputs.needs.inputs:
        if inputs.needs.row_inputs.get(name) == 0 and name in trained.data and name in asked.data:
            old, new = trained.data[name].astype(float), asked.data[name].astype(float)
            for k in range(old.shape[1]) if old.ndim == 2 else [None] * (old.ndim == 1):
                if own.isdisjoint([DataPlace(name), place := DataPlace(name, k)]):
                    yield _Covariate(place.of(old), place.of(new), fitted.inputs[name].is_index)


def _chances(covariates: list[_Covariate], rows: np.ndarray, side: np.ndarray) -> np.ndarray:
    """At the rows asked for, by logistic regression on the terms that clearly matter."""
    terms = [term for covariate in covariates for term in _terms(covariate, rows, side)]
    clear = 2 * np.log(len(terms) + 1) + 4  # Chance seldom gives any term such a score statistic.
    terms = sorted(terms, key=lambda term: -term[0])[:_MOST_TERMS]
    design = np.column_stack([np.ones(len(rows)), *(f(c.trained[rows]) for _, c, f in terms)])
    chosen = [0]
    while True:
        weights, statistics = _logistic_regression(design, chosen, side)
        if statistics.max() < clear or len(chosen) > _MOST_CHOSEN:
            break
        chosen.append(int(statistics.argmax()))
    logits = np.full(len(covariates[0].asked), weights[0])
    for weight, (_, covariate, term) in zip(
        weights[1:], (terms[k - 1] for k in chosen[1:]), strict=True
    ):
        logits += weight * term(covariate.asked)
    return special.expit(logits)


def _terms(
    covariate: _Covariate, rows: np.ndarray, side: np.ndarray
) -> Iterator[tuple[float, _Covariate, Term]]:
    """A line and steps, or each common level. Each comes with its correlation with ``side``."""
    x = covariate.trained[rows]
    values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    terms: list[Term] = [np.isnan]
    if covariate.has_levels:
        terms += [partial(np.equal, level) for level in values[np.argsort(-counts)[:_MOST_LEVELS]]]
    elif len(values) > 1:
        centre, scale = np.nanmean(x), np.nanstd(x)
        terms += [lambda x: np.nan_to_num((x - centre) / scale)]
        terms += [partial(np.less, cut) for cut in np.unique(np.nanquantile(x, _STEPS))]
    for term in terms:
        if (own := term(x).astype(float)).std():
            yield abs(np.mean(own * (side - side.mean()))) / own.std(), covariate, term


def _logistic_regression(
    design: np.ndarray, chosen: list[int], y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the chosen columns, by Newton's method, and every other's score statistic."""
    own, weights = design[:, chosen], np.zeros(len(chosen))
    for _ in range(15):
        p = special.expit(own @ weights)
        weighted = own.T * (p * (1 - p))
        precision = weighted @ own + _RIDGE * np.eye(len(chosen))
        weights += np.linalg.solve(precision, own.T @ (y - p) - _RIDGE * weights)
    shared = weighted @ design
    information = (p * (1 - p)) @ design**2 - (shared * np.linalg.solve(precision, shared)).sum(0)
    statistics = ((y - p) @ design) ** 2 / (information + _RIDGE)
    statistics[chosen] = 0
    return weights, statistics
