"""Outcomes and weights that are amounts: times, periods, counts and measurements."""

from typing import Any

import numpy as np

from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.vectors import read_vector, unwrap_numbers

_LARGEST_EXACT_INTEGER = 2**53
_WRONG_KIND = {
    "boolean": "booleans. Is it the event indicator?",
    "date": "dates. Subtract each row's start date to get a duration.",
    "duration": "durations. Divide it by a unit, such as pandas.Timedelta(days=7).",
}


def read_times(values: Any, argument: str, *, allow_open: bool = False) -> np.ndarray:
    """Read non-negative times as float64; durations become days.

    With `allow_open`, infinite and missing times are allowed, and come back as infinity.
    """
    times = _read_numbers(values, argument, also="duration", allow_missing=allow_open)
    refuse_rows(times < 0, f"{argument} is negative", "Times count from 0, the start of follow-up.")
    if allow_open:
        return np.where(np.isnan(times), np.inf, times)
    refuse_rows(
        np.isinf(times),
        f"{argument} is infinite",
        "Times must be finite: a censored row has the last time it was seen, and event=0.",
    )
    return times


def read_periods(values: Any, argument: str, *, first: int) -> np.ndarray:
    """Read whole numbers from `first` on as int64."""
    periods = _read_numbers(values, argument)
    hint = "; add 1 if yours count from 0" if first == 1 and (periods == 0).any() else ""
    refuse_rows(periods < first, f"{argument} is below {first}", f"Periods count from 1{hint}.")
    cure = "Round it up to whole periods, or use PiecewiseExponential for continuous time."
    return _to_integers(periods, argument, cure)


def read_weights(weights: Any) -> np.ndarray:
    """Read frequency weights, which are non-negative whole numbers, as int64."""
    counts = _read_numbers(weights, "weights", also="boolean")
    cure = (
        "These are frequency weights: each is the number of times that its row occurs. "
        "Survey and importance weights are not supported."
    )
    refuse_rows(counts < 0, "weights is negative", cure)
    return _to_integers(counts, "weights", cure)


def read_continuous(y: Any, argument: str = "observed") -> np.ndarray:
    """Read finite numbers as float64; durations become days."""
    numbers = _read_numbers(y, argument, also="duration")
    refuse_rows(np.isinf(numbers), f"{argument} is infinite", "Correct or drop those rows.")
    return numbers


def _read_numbers(
    data: Any, argument: str, *, also: str = "number", allow_missing: bool = False
) -> np.ndarray:
    values = unwrap_numbers(read_vector(data, argument, allow_missing=allow_missing))
    if values.kind in ("number", also) or np.isnan(values.floats).all():
        return values.floats.copy()
    if values.is_labelled:
        raise ValueError(
            f"{argument} must hold numbers, but holds text ({first_few(values.labels)}). Convert "
            "it with pandas.to_numeric, or read_csv's decimal=, thousands=, na_values=."
        )
    raise ValueError(f"{argument} must hold numbers, but holds {_WRONG_KIND[values.kind]}")


def _to_integers(numbers: np.ndarray, argument: str, cure: str) -> np.ndarray:
    refuse_rows(numbers > _LARGEST_EXACT_INTEGER, f"{argument} is infinite or too large", cure)
    refuse_rows(numbers != np.floor(numbers), f"{argument} is not a whole number", cure)
    return numbers.astype(np.int64)
