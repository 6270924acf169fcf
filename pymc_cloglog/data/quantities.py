"""Outcomes and weights that are amounts: times, periods, counts and measurements."""

from typing import Any

import numpy as np

from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.values import LARGEST_EXACT_INTEGER, Values
from pymc_cloglog.data.vectors import read_vector, read_vector_with_missing, unwrap_numbers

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
