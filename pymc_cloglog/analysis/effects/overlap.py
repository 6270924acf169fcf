"""Warn when the covariates all but fix the treatment whose effect is asked for.

An effect compares treated rows with similar untreated ones. Where only one treatment occurs, there
is nothing to compare, and the answer comes from the prior. To find such rows, we estimate each
row's chance of treatment, its propensity score, with a quick additive model. That model misses
pure interactions, so the check errs toward silence.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_cloglog.analysis.effects.predictor import Inputs
from pymc_cloglog.data.messages import warn
from pymc_cloglog.fit.inputs import DataPlace, Places
from pymc_cloglog.fit.needs import inputs_behind
from pymc_cloglog.prediction.rows.reading import Rows

# A row lacks overlap if its chance of one arm is under this fraction of that arm's overall share.
_LEAST_RELATIVE_CHANCE = 0.05
# We warn if more than this share of the rows lack overlap.
_TOLERATED_SHARE = 0.1
# With fewer training rows than the first we check nothing. More than the second are thinned.
_FEWEST_ROWS, _MOST_ROWS = 30, 3000
# Unless it indexes groups, a covariate needs this many values to be taken for a subject's label.
_FEWEST_SUBJECTS = 20
_FEWEST_ROWS_OF_LEVEL = 5  # A category's level with fewer rows gets no indicator in `_terms`.
_MOST_TERMS = 50
# This penalty keeps the regression's coefficients finite when a rule decides the treatment.
_RIDGE = 0.2


class _Covariate(NamedTuple):
    trained: np.ndarray  # (training rows,) encoded values
    asked: np.ndarray  # (rows of the effect,) encoded values
    has_levels: bool
    is_group: bool = False  # whether it is the index of a group effect


def warn_of_no_overlap(
    inputs: Inputs, treatments: Sequence[Places], arms: tuple[Rows, Rows]
) -> None:
    """Warn if many rows could not have had both values of one of the ``treatments``.

    ``arms`` holds the rows of the effect twice, with the treatments set in each of the two ways.
    """
    trained = inputs.training_rows or inputs.rows
    for treatment in treatments:
        arm = _observed_arm(inputs, treatment, trained, arms)
        asked = inputs.observed(treatment, arms[0])
        if arm is None or asked is None:
            continue
        if inputs.training_rows and _is_constant(inputs, treatment, trained):
            warn(
                f"There is no overlap: {treatment.name!r} has one value in all the training rows, "
                "so its effect comes from the model and its prior, and not from the data. Fit the "
                "model to rows of both arms."
            )
            return
        _, treated = asked
        n_rows = len(treated)
        covariates = [
            covariate
            for covariate in _covariates(inputs, treatments, trained, arms[0])
            if (len(covariate.trained), len(covariate.asked)) == (len(arm), n_rows)
        ]
        n_lacking = _count_without_overlap(covariates, arm)
        if n_lacking > _TOLERATED_SHARE * n_rows:
            warn(
                f"There is little overlap: for {n_lacking:,} of the {n_rows:,} rows, the other "
                f"covariates all but fix {treatment.name!r}, so their effect rests on the prior "
                "and not on a comparison. Give as data only the rows that could have had either "
                "value. If another input is a copy of this one, set both."
            )
            return


def _is_constant(inputs: Inputs, treatment: Places, rows: Rows) -> bool:
    observed = inputs.observed(treatment, rows)
    return observed is not None and len(np.unique(observed[1])) == 1


def _observed_arm(
    inputs: Inputs, treatment: Places, trained: Rows, arms: tuple[Rows, Rows]
) -> np.ndarray | None:
    """Return 1 for each training row in one arm, 0 for those in the other, and NaN for the rest.

    A number with over two values, such as a dose, is split at its median, whatever the arms give
    it. Return None if the treatment does not have one value for each row, or is the same in both.
    """
    observed = [inputs.observed(treatment, rows) for rows in (trained, *arms)]
    if not all(observed) or any(x.ndim != 1 for _, x in filter(None, observed)):
        return None
    [(column, x), (_, first), (_, second)] = filter(None, observed)
    if np.array_equal(first, second, equal_nan=True):
        return None
    if not column.has_levels and len(np.unique(x)) > 2:
        median = np.nanmedian(x)
        is_high = x > median if median < np.nanmax(x) else x == median
        return np.where(np.isnan(x), np.nan, is_high)
    # An arm may give every row the same value, or each row its own.
    values = [given[0] for given in (first, second) if np.ptp(given) == 0]
    if len(values) == 2:
        return np.select([x == values[0], x == values[1]], [1.0, 0.0], np.nan)
    # Otherwise one value is compared with all the others.
    return np.where(np.isnan(x), np.nan, x == (values[0] if values else np.nanmax(x)))


def _covariates(
    inputs: Inputs, treatments: Sequence[Places], trained: Rows, asked: Rows
) -> Iterator[_Covariate]:
    """Yield each per-row input, except the treatments and the forests computed from them.

    A ``pm.Data`` is used only if it is a vector or a matrix whose first axis is the rows.
    """
    treated = {x for places in treatments for x in (*places.data, *map(DataPlace, places.groups))}
    for forest in inputs.needs.row_forests:
        is_computed = {x.name for x in treated} & set(inputs_behind(inputs.forests[forest]))
        if forest in trained.tables and forest in asked.tables and not is_computed:
            (schema, old), new = trained.tables[forest], asked.tables[forest].X
            for j, column in enumerate(schema.columns):
                if all(places.columns.get(forest) != j for places in treatments):
                    yield _Covariate(old[:, j], new[:, j], column.has_levels)
    for name in inputs.needs.inputs:
        is_by_row = inputs.needs.row_inputs.get(name) == 0
        if is_by_row and name in trained.data and name in asked.data and asked.data[name].ndim < 3:
            old, new = trained.data[name].astype(float), asked.data[name].astype(float)
            is_index = inputs.fitted.inputs[name].is_index
            for k in range(old.shape[1]) if old.ndim == 2 else [None]:
                place = DataPlace(name, k)
                if treated.isdisjoint([DataPlace(name), place]):
                    yield _Covariate(place.of(old), place.of(new), is_index, is_index)


def _count_without_overlap(covariates: list[_Covariate], arm: np.ndarray) -> int:
    """Return the number of the effect's rows that had almost no chance of one of the arms.

    It is 0 if there are too few training rows, or no covariates, or if only one arm occurs.
    """
    rows = np.flatnonzero(~np.isnan(arm))
    if len(rows) < _FEWEST_ROWS or not covariates:
        return 0
    rows = _one_row_per_subject(covariates, arm, rows)
    rows = rows[:: int(np.ceil(len(rows) / _MOST_ROWS))]
    share = arm[rows].mean()
    if share in (0, 1):
        return 0
    chance = _propensity_scores(covariates, rows, arm[rows])
    relative_chance = np.minimum(chance / share, (1 - chance) / (1 - share))
    return int(np.sum(relative_chance < _LEAST_RELATIVE_CHANCE))


def _one_row_per_subject(
    covariates: list[_Covariate], arm: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return one of the ``rows`` for each subject, if whole subjects were assigned to the arms.

    Twelve weighings of one pig are one toss of the coin. Counted twelve times, they would make the
    pig's label, or its weight at birth, seem to fix its diet. The subjects are the values of a
    group index, or of any covariate with many values, within which the arm never changes. Of
    several such, as with pigs in pens, the one with the fewest values is what was assigned.
    """
    kept = rows
    for covariate in covariates:
        _, first, subject = np.unique(
            covariate.trained[rows], return_index=True, return_inverse=True
        )
        may_be_label = covariate.is_group or len(first) >= _FEWEST_SUBJECTS
        is_constant_within = np.array_equal(arm[rows[first]][subject], arm[rows])
        if may_be_label and is_constant_within and len(first) < len(kept):
            kept = rows[first]
    return kept


def _propensity_scores(
    covariates: list[_Covariate], rows: np.ndarray, arm: np.ndarray
) -> np.ndarray:
    """Return the chance of arm 1 at each of the effect's rows, by ridge logistic regression.

    ``arm`` is that of the training ``rows``. The regression uses only those of the `_terms` whose
    correlation with it is beyond chance, so in a randomised experiment it usually has none.
    """
    terms = [(c, term) for c in covariates for term in _terms(c.trained[rows], c.has_levels)]
    correlations = np.array([np.corrcoef(term(c.trained[rows]), arm)[0, 1] for c, term in terms])
    z_scores = abs(correlations) * np.sqrt(len(rows))
    beyond_chance = -special.ndtri(0.025 / max(len(terms), 1))  # Bonferroni's bound, at 5%
    terms = [terms[k] for k in np.argsort(-z_scores)[:_MOST_TERMS] if z_scores[k] > beyond_chance]
    design = np.column_stack([np.ones(len(rows)), *(term(c.trained[rows]) for c, term in terms)])

    def loss_and_gradient(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        logits, penalty = design @ coefficients, _RIDGE * np.append(0, coefficients[1:])
        loss = np.logaddexp(0, logits).sum() - arm @ logits + penalty @ coefficients / 2
        return loss, (special.expit(logits) - arm) @ design + penalty

    start = np.zeros(design.shape[1])
    intercept, *slopes = optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B").x
    logits = np.full(len(covariates[0].asked), intercept)
    for slope, (covariate, term) in zip(slopes, terms, strict=True):
        logits += slope * term(covariate.asked)
    return special.expit(logits)


def _terms(x: np.ndarray, has_levels: bool) -> list[Callable[[np.ndarray], np.ndarray]]:
    """Return the functions of one covariate that the regression may use, given its values ``x``.

    Categories get an indicator for each level, and numbers a line and a step at each decile. Both
    get an indicator for a missing value.
    """
    values, counts = np.unique(x[~np.isnan(x)], return_counts=True)
    terms: list[Callable[[np.ndarray], np.ndarray]] = [np.isnan]
    if has_levels:
        terms += [partial(np.equal, level) for level in values[counts >= _FEWEST_ROWS_OF_LEVEL]]
    elif len(values) > 1:
        centre, scale = np.nanmean(x), np.nanstd(x)
        terms.append(lambda x: np.nan_to_num((x - centre) / scale))
        deciles = np.unique(np.nanquantile(x, np.arange(1, 10) / 10))
        terms += [partial(np.less, cut) for cut in deciles]  # Each is the step ``cut < x``.
    return [term for term in terms if term(x).std() > 0]
