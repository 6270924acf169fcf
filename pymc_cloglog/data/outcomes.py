"""Outcomes that are categories: ordinal, binary, and the event indicator."""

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

Levels = tuple[Label, ...]


def read_ordinal(
    y: Any, levels: Any = None, n_categories: int | None = None
) -> tuple[np.ndarray, Levels]:
    """Read an ordinal outcome as int64 codes from 0, and the levels that they stand for.

    Parameters
    ----------
    y : list, array or series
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
    return sorted(values.as_labelled().labels, key=lambda label: (isinstance(label, str), label))


def _refuse_counts(values: Values) -> None:
    """Refuse counts or shares of successes, and codes for a missing answer."""
    found = np.unique(values.floats)
    if values.kind != "number" or np.isin(found, (0, 1)).all():
        return
    problem = f"observed must be boolean or 0/1, but holds {first_few(_distinct(values))}"
    if len(codes := missing_codes(values.floats)) and len(found) - len(codes) == 2:
        cure = "If that is a code for a missing answer, drop those rows from all of the data."
        refuse_rows(np.isin(values.floats, codes), f"{problem}, with {codes[-1]:g}", cure)
    whole, two_codes = (found % 1 == 0).all(), len(found) <= 2 and found[0] > 0
    if found[0] >= 0 and (found[-1] <= 1 or (whole and not two_codes)):
        other = "If these are categories, use Ordinal, or compare with the one that means success."
        raise ValueError(f"{problem}. {_COUNTS_CURE} {other}")


def _require_zero_one(values: Values, argument: str, one: str, alternative: str) -> None:
    if (n_distinct := len(pd.unique(values.floats))) > _MAX_INFERRED_LEVELS:
        raise ValueError(
            f"{argument} must be boolean or 0/1, but has {n_distinct:,} distinct values. "
            "Is it the right column?"
        )
    found = _distinct(values)
    if set(found) <= {0, 1}:
        return
    if set(found) <= {1, 2}:
        cure = f"If it is coded 1/2 as in R, where 2 means {one}, pass `{argument} == 2`."
    elif set(found) <= {-1, 1}:
        cure = f"If it is coded -1/1, where 1 means {one}, pass `{argument} == 1`."
    else:
        cure = f"Compare it with the value that means {one}, as in `{argument} == {found[-1]!r}`."
    labelled = values.as_labelled()
    refuse_rows(
        labelled.recode([label not in (0, 1) for label in labelled.labels]) == 1,
        f"{argument} must be boolean or 0/1, but holds {first_few(found)}, and is neither",
        cure + alternative,
    )


def _read_levels(levels: Any) -> Levels:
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
    if values.is_labelled:
        raise ValueError(
            f"observed holds text ({first_few(_distinct(values))}), whose order is unknown. "
            "Give levels=[lowest, ..., highest], or make it an ordered categorical."
        )
    whole = np.isfinite(values.floats) & (values.floats == np.floor(values.floats))
    refuse_rows(~whole, "observed is not a whole number", _CONTINUOUS_CURE)
    if (n_distinct := len(values.as_labelled().labels)) > _MAX_INFERRED_LEVELS:
        raise ValueError(f"observed has {n_distinct:,} distinct values. {_CONTINUOUS_CURE}")
    found = tuple(_distinct(values))
    if n_categories is not None and len(found) < n_categories:
        boolean = values.kind == "boolean"
        return (False, True) if boolean else _fill_levels(found, n_categories)
    if len(found) < 2:
        held = f"a single class, {found[0]!r}" if found else "no rows"
        raise ValueError(f"observed has {held}. List every category, in order, in levels=.")
    return found


def _fill_levels(found: Levels, n_categories: int) -> Levels:
    """Add the absent codes, if one end shows whether they count from 0 or from 1."""
    for start, telling_end in ((0, 0), (1, n_categories)):
        levels = tuple(range(start, start + n_categories))
        if telling_end in found and set(found) <= set(levels):
            return levels
    raise ValueError(
        f"gamma or the stages imply {n_categories} categories, but observed has {len(found)} "
        f"({first_few(found)}), and it is unclear which are absent. List them all in levels=."
    )


def _encode(values: Values, levels: Levels) -> np.ndarray:
    labelled = values.as_labelled()
    codes = labelled.recode(found := match_labels(levels, labelled.labels))
    outside = [label for label, code in zip(labelled.labels, found, strict=True) if code < 0]
    refuse_rows(
        codes < 0,
        f"observed has {first_few(outside)}, outside the levels ({first_few(levels)}),",
        "Correct the label, or add it to levels=.",
    )
    return codes.astype(np.int64)


# Outcomes and weights that are amounts: times, periods, counts and measurements.

_WRONG_KIND = {
    "boolean": "booleans. Is it the event indicator?",
    "date": "dates. Subtract each row's start date to get a duration.",
    "duration": "durations. Divide it by a unit, such as pandas.Timedelta(days=7).",
}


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
    """Read whole numbers from `first` on as int64."""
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
    """The floats of a column that holds numbers, or values of the kind `also`."""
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
