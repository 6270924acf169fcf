"""Read outcomes, event indicators and weights into checked arrays of shape (rows,).

The first half of the module reads categories: ordinal and binary outcomes, and events. The second
reads amounts: times, periods, weights and measurements.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.data.labels import match_labels
from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.misread import missing_codes, warn_of_missing_outcomes
from pymc_cloglog.data.tables import (
    read_vector,
    read_vector_with_missing,
    split_table,
    unwrap_numbers,
)
from pymc_cloglog.data.values import LARGEST_EXACT_INTEGER, Label, Values, plain_label

_MAX_INFERRED_LEVELS = 100
_CONTINUOUS_CURE = (
    "It looks continuous: bin it, or model its density with StickBreakingMixture. "
    "If these are categories, list them in levels=."
)
_COUNTS_CURE = (
    "For k successes out of n, give each row twice, with weights: rows = np.tile(np.arange("
    "len(k)), 2); Binary(name, eta[rows], observed=np.repeat([1, 0], len(k)), "
    "weights=np.append(k, n - k)). Or use pm.Binomial."
)
# The end of the error for a column that should hold numbers, by what it holds instead.
_WRONG_KIND = {
    "boolean": "booleans. Is it the event indicator?",
    "date": "dates. Subtract each row's start date to get a duration.",
    "duration": "durations. Divide it by a unit, such as pandas.Timedelta(days=7).",
}

Levels = tuple[Label, ...]


def read_ordinal(
    y: Any, levels: Any = None, n_categories: int | None = None
) -> tuple[np.ndarray, Levels]:
    """Read an ordinal outcome as int64 codes from 0, and the levels that they stand for.

    Parameters
    ----------
    y : list, array or series
        The category of each row.
    levels : sequence, optional
        Every category, from lowest to highest. By default, those of an ordered categorical, or
        the distinct values of whole numbers.
    n_categories : int, optional
        The number of categories that the rest of the model implies.
    """
    values = _read_labels(y, "observed")
    if levels is not None:
        levels = _read_levels(levels)
    elif values.kind == "ordered":
        levels = _read_levels(values.labels)
    else:
        levels = _infer_levels(unwrap_numbers(values), n_categories)
        warn_of_missing_outcomes(unwrap_numbers(values).floats)
    if n_categories is not None and len(levels) != n_categories:
        raise ValueError(
            f"observed has {len(levels)} levels ({first_few(levels)}), but gamma or the stages "
            f"imply {n_categories} categories. Give {len(levels) - 1} stages, one fewer than the "
            "levels, or list every category in levels=."
        )
    return _encode(values, levels), levels


def read_binary(y: Any, levels: Any = None) -> tuple[np.ndarray, Levels]:
    """Read a binary outcome as int64 codes, and its levels as (failure, success)."""
    if len(split_table(y, "observed").columns) == 2:
        raise ValueError(f"observed must be one column, but has 2. {_COUNTS_CURE}")
    values = _read_labels(y, "observed")
    if levels is None and values.kind == "ordered":
        levels = values.labels
    if levels is None:
        values = unwrap_numbers(values)
        _refuse_counts(values)
        _require_zero_one(values, "observed", "success", " Or give levels=[failure, success].")
        levels = (False, True) if values.kind == "boolean" else (0, 1)
    levels = _read_levels(levels)
    if len(levels) != 2:
        raise ValueError(
            f"A binary outcome has two levels, failure then success, but there are {len(levels)}: "
            f"{first_few(levels)}. Use Ordinal, or give levels=[failure, success]."
        )
    return _encode(values, levels), levels


def read_event(event: Any) -> np.ndarray:
    """Read an event indicator, boolean or 0/1, as booleans that are False where censored."""
    values = unwrap_numbers(_read_labels(event, "event"))
    several = len(pd.unique(values.floats)) > 2
    causes = " For competing risks, give each cause its own likelihood and indicator."
    _require_zero_one(values, "event", "an event", causes if several else "")
    return values.floats == 1


def _read_labels(data: Any, argument: str) -> Values:
    values = read_vector(data, argument)
    if values.kind in ("date", "duration"):
        raise ValueError(f"{argument} must hold categories, but holds {values.kind}s.")
    return values


def _distinct(values: Values) -> list[Label]:
    """Return the distinct values in order, with numbers before text."""
    return sorted(values.as_labelled().labels, key=lambda label: (isinstance(label, str), label))


def _refuse_counts(values: Values) -> None:
    """Raise a specific error if a binary outcome holds a missing-answer code, counts or shares.

    The values 0, 1, 99 get the advice to drop rows. The counts 0, 3, 7 and the shares 0.25, 0.5 get
    the advice to use weights. Other codings, such as 1/2 or -1/1, are left to `_require_zero_one`.
    """
    distinct = np.unique(values.floats)
    if values.kind != "number" or np.isin(distinct, (0, 1)).all():
        return
    problem = f"observed must be boolean or 0/1, but holds {first_few(_distinct(values))}"
    codes = missing_codes(values.floats)
    if len(codes) and len(distinct) - len(codes) == 2:
        cure = "If that is a code for a missing answer, drop those rows from all of the data."
        refuse_rows(np.isin(values.floats, codes), f"{problem}, with {codes[-1]:g}", cure)
    are_shares = distinct[-1] <= 1
    are_two_labels = len(distinct) <= 2 and distinct[0] > 0
    are_counts = (distinct % 1 == 0).all() and not are_two_labels
    if distinct[0] >= 0 and (are_shares or are_counts):
        other = "If these are categories, use Ordinal, or compare with the one that means success."
        raise ValueError(f"{problem}. {_COUNTS_CURE} {other}")


def _require_zero_one(values: Values, argument: str, meaning: str, alternative: str) -> None:
    """Raise unless every value is 0 or 1, and suggest how to recode the column.

    ``meaning`` is what 1 stands for, such as "success". ``alternative`` is added to the advice.
    """
    if (n_distinct := len(pd.unique(values.floats))) > _MAX_INFERRED_LEVELS:
        raise ValueError(
            f"{argument} must be boolean or 0/1, but has {n_distinct:,} distinct values. "
            "Is it the right column?"
        )
    distinct = _distinct(values)
    if set(distinct) <= {0, 1}:
        return
    if set(distinct) <= {1, 2}:
        cure = f"If it is coded 1/2 as in R, where 2 means {meaning}, pass `{argument} == 2`."
    elif set(distinct) <= {-1, 1}:
        cure = f"If it is coded -1/1, where 1 means {meaning}, pass `{argument} == 1`."
    else:
        example = f"{argument} == {distinct[-1]!r}"
        cure = f"Compare it with the value that means {meaning}, as in `{example}`."
    labelled = values.as_labelled()
    refuse_rows(
        labelled.recode([label not in (0, 1) for label in labelled.labels]) == 1,
        f"{argument} must be boolean or 0/1, but holds {first_few(distinct)}, and is neither",
        cure + alternative,
    )


def _read_levels(levels: Any) -> Levels:
    """Check a list of levels, and return it as a tuple of plain labels."""
    if isinstance(levels, str | Set | Mapping) or not isinstance(levels, Iterable):
        raise TypeError(f"levels must list the categories in order, but is {levels!r}.")
    given = list(levels)
    if any(not pd.api.types.is_scalar(level) or pd.isna(level) for level in given):
        raise ValueError(f"levels must be labels, none missing, but has {first_few(given)}.")
    labels = tuple(map(plain_label, given))
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(f"levels has duplicates: {first_few(repeated)}. List each once.")
    if len(labels) < 2:
        raise ValueError(f"An outcome needs at least two levels, but has {labels}. Give levels=.")
    return labels


def _infer_levels(values: Values, n_categories: int | None) -> Levels:
    """Return an outcome's distinct whole numbers, sorted, and filled up to ``n_categories``."""
    if values.is_labelled:
        raise ValueError(
            f"observed holds text ({first_few(_distinct(values))}), whose order is unknown. "
            "Give levels=[lowest, ..., highest], or make it an ordered categorical."
        )
    whole = np.isfinite(values.floats) & (values.floats == np.floor(values.floats))
    refuse_rows(~whole, "observed is not a whole number", _CONTINUOUS_CURE)
    if (n_distinct := len(values.as_labelled().labels)) > _MAX_INFERRED_LEVELS:
        raise ValueError(f"observed has {n_distinct:,} distinct values. {_CONTINUOUS_CURE}")
    distinct = tuple(_distinct(values))
    if n_categories is not None and len(distinct) < n_categories:
        boolean = values.kind == "boolean"
        return (False, True) if boolean else _fill_levels(distinct, n_categories)
    if len(distinct) < 2:
        held = f"a single class, {distinct[0]!r}" if distinct else "no rows"
        raise ValueError(f"observed has {held}. List every category, in order, in levels=.")
    return distinct


def _fill_levels(present: Levels, n_categories: int) -> Levels:
    """Add the codes that no row has, if the others show whether they count from 0 or from 1.

    With four categories, (0, 2) must be from 0 to 3, and (2, 4) must be from 1 to 4. The codes
    (1, 2, 3) could be either, so they raise.
    """
    for start, deciding_code in ((0, 0), (1, n_categories)):
        levels = tuple(range(start, start + n_categories))
        if deciding_code in present and set(present) <= set(levels):
            return levels
    raise ValueError(
        f"gamma or the stages imply {n_categories} categories, but observed has {len(present)} "
        f"({first_few(present)}), and it is unclear which are absent. List them all in levels=."
    )


def _encode(values: Values, levels: Levels) -> np.ndarray:
    """Return the position of each row's label among the levels. Any other label raises."""
    labelled = values.as_labelled()
    positions = match_labels(levels, labelled.labels)
    codes = labelled.recode(positions)
    outside = [label for label, code in zip(labelled.labels, positions, strict=True) if code < 0]
    refuse_rows(
        codes < 0,
        f"observed has {first_few(outside)}, outside the levels ({first_few(levels)}),",
        "Correct the label, or add it to levels=.",
    )
    return codes.astype(np.int64)


def read_times(values: Any, argument: str) -> np.ndarray:
    """Read finite, non-negative times as float64; durations become days."""
    times = _to_times(read_vector(values, argument), argument)
    refuse_rows(
        np.isinf(times),
        f"{argument} is infinite",
        "Times must be finite: a censored row has the last time it was seen, and event=0.",
    )
    return times


def read_lower_times(values: Any, upper: np.ndarray) -> np.ndarray:
    """Read the observed times, which are the lower ends of intervals where ``upper`` is finite."""
    missing = np.isnan(read_vector_with_missing(values, "observed").floats)
    if np.shape(upper) in ((), missing.shape):
        refuse_rows(
            missing & np.isfinite(upper),
            "observed is missing, but upper is finite,",
            "If those events happened at some time before upper, keep the rows: left censoring "
            "is a time of 0, or of the row's entry, as in observed=lower.fillna(0).",
        )
    return read_times(values, "observed")


def read_open_times(values: Any, argument: str) -> np.ndarray:
    """Read times that may be infinite or missing. Both come back as infinity."""
    times = _to_times(read_vector_with_missing(values, argument), argument)
    return np.where(np.isnan(times), np.inf, times)


def read_periods(values: Any, argument: str, *, first: int) -> np.ndarray:
    """Read whole numbers that are at least `first`, as int64."""
    periods = _read_numbers(values, argument)
    hint = "; add 1 if yours count from 0" if first == 1 and (periods == 0).any() else ""
    refuse_rows(periods < first, f"{argument} is below {first}", f"Periods count from 1{hint}.")
    cure = "Round it up to whole periods, or use PiecewiseExponential for continuous time."
    return _to_integers(periods, argument, cure)


def read_weights(weights: Any) -> np.ndarray:
    """Read finite, non-negative weights as float64."""
    numbers = _read_numbers(weights, "weights", also="boolean")
    cure = "Each is the power to which its row's likelihood is raised, such as its frequency."
    refuse_rows(numbers < 0, "weights is negative", cure)
    refuse_rows(np.isinf(numbers), "weights is infinite", "Correct, cap or drop those rows.")
    return numbers


def read_continuous(y: Any, argument: str = "observed") -> np.ndarray:
    """Read finite numbers as float64; durations become days."""
    numbers = _read_numbers(y, argument, also="duration")
    refuse_rows(np.isinf(numbers), f"{argument} is infinite", "Correct or drop those rows.")
    return numbers


def _to_times(values: Values, argument: str) -> np.ndarray:
    times = _to_numbers(values, argument, also="duration")
    refuse_rows(times < 0, f"{argument} is negative", "Times count from 0, the start of follow-up.")
    return times


def _read_numbers(data: Any, argument: str, *, also: str = "number") -> np.ndarray:
    return _to_numbers(read_vector(data, argument), argument, also)


def _to_numbers(values: Values, argument: str, also: str) -> np.ndarray:
    """Return the floats of a column that holds numbers, or values of the kind `also`."""
    values = unwrap_numbers(values)
    if values.kind in ("number", also) or np.isnan(values.floats).all():
        return values.floats.copy()
    if values.is_labelled:
        raise ValueError(
            f"{argument} must hold numbers, but holds text ({first_few(values.labels)}). Convert "
            "it with pandas.to_numeric, or read_csv's decimal=, thousands=, na_values=."
        )
    raise ValueError(f"{argument} must hold numbers, but holds {_WRONG_KIND[values.kind]}")


def _to_integers(numbers: np.ndarray, argument: str, cure: str) -> np.ndarray:
    refuse_rows(numbers > LARGEST_EXACT_INTEGER, f"{argument} is infinite or too large", cure)
    refuse_rows(numbers != np.floor(numbers), f"{argument} is not a whole number", cure)
    return numbers.astype(np.int64)
