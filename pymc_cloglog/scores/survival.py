"""Scores of survival curves."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.data import read_event
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.data.vectors import read_vector_with_missing, unwrap_numbers
from pymc_cloglog.families.laws.law import log_difference
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.prediction.outcomes import Outcome, read_points
from pymc_cloglog.prediction.pooled import first_distribution, log_pooled, pooled
from pymc_cloglog.scores.calibration import reliability
from pymc_cloglog.scores.censored import Times, brier_errors, censoring_weights, concordance
from pymc_cloglog.scores.result import Scores, tabulate

_PERCENTILES, _N_TIMES = (10, 80), 50
_MOST_SHOWN = 3  # times in the calibration plot


def read_follow_up(
    outcome: Outcome, time: np.ndarray, event: Any, upper: Any, weights: np.ndarray
) -> tuple[Times, np.ndarray]:
    """The rows, and the upper end of each one's interval, which is infinite if it has none."""
    name = outcome.likelihood.name
    if event is None and upper is None:
        raise ValueError(f"Scoring {name!r} needs event=. Pass event=True if no row is censored.")
    upper = outcome.by_row(np.inf if upper is None else upper, "upper", read_open_ends)
    upper = np.broadcast_to(np.where(np.isnan(upper), np.inf, upper), time.shape)
    cure = "Only a row that is left-censored, with a finite upper, may lack its time."
    refuse_rows(~np.isfinite(time) & np.isinf(upper), "observed is missing or infinite", cure)
    time = np.where(np.isnan(time), -np.inf, time)
    if outcome.likelihood.has_events and outcome.likelihood.is_time:
        refuse_rows(np.isfinite(time) & (time < 0), "observed is negative", "Times count from 0.")
    refuse_rows(upper < time, "upper is before the observed time", "Give an infinite upper there.")
    if event is None:
        event = np.isfinite(upper)
    event = np.broadcast_to(outcome.by_row(event, "event", lambda x, _: read_event(x)), time.shape)
    entry = np.broadcast_to(-np.inf if outcome.start is None else outcome.start, time.shape)
    cure = "Measure both from one origin."
    refuse_rows(np.isfinite(time) & (entry > time), "entry is after the observed time", cure)
    # The model says no more of a row that outlives its last period than that it does so.
    first = first_distribution(outcome)
    if first.discrete:
        cure = "A row is at risk from the period after its entry."
        refuse_rows(event & (entry == time), "entry is not before the observed period", cure)
    rows = Times(entry, np.minimum(time, first.last), event & (time <= first.last), weights)
    return rows, np.where(upper > time, upper, np.inf)


def read_open_ends(values: Any, argument: str) -> np.ndarray:
    """Numbers or durations, which may be infinite or missing."""
    found = unwrap_numbers(read_vector_with_missing(values, argument))
    if found.kind not in ("number", "duration"):
        raise ValueError(
            f"{argument} must hold numbers or durations, but holds {found.kind} values."
        )
    return found.floats


def score_survival(outcome: Outcome, rows: Times, upper: np.ndarray, times: Any) -> Scores:
    logs = log_scores(outcome, rows, upper)
    if np.isfinite(upper).any():  # Whether such a row was alive at a time is not known.
        return Scores(*tabulate({"log_score": logs}, outcome.evaluation.row_labels(), rows.weights))
    times = read_score_times(times, rows, outcome.likelihood.discrete)

    def risks() -> np.ndarray:
        return 1 - pooled(outcome, lambda batch: batch.survival(times), len(times))

    return score_risks(outcome, rows, logs, risks, times)


def score_risks(
    outcome: Outcome,
    rows: Times,
    logs: np.ndarray,
    predict: Callable[[], np.ndarray],
    times: np.ndarray,
) -> Scores:
    """``predict`` gives the chance of the event by row and time, from the outcome's start."""
    risks = predict()
    errors = brier_errors(rows, 1 - risks, times)
    by_time = pd.Series(np.average(errors, 0, rows.weights), pd.Index(times, name="time"))
    by_row = {"log_score": logs, "integrated_brier": _mean_over(times, errors)}
    calibration = _calibration(rows, risks, times)
    if rows.entry.max() > rows.entry.min():  # Risks compare only from one start.
        outcome.start = rows.entry.min(keepdims=True)
        risks = predict()
    whole = {"concordance": concordance(rows, _mean_over(times, risks))}
    tables = tabulate(by_row, outcome.evaluation.row_labels(), rows.weights, whole)
    return Scores(*tables, by_time.rename("brier"), calibration)


def log_scores(outcome: Outcome, rows: Times, upper: np.ndarray) -> np.ndarray:
    return log_pooled(outcome, _log_likelihood, rows.time, rows.event, upper)[:, 0]


def _log_likelihood(
    distribution: Predictive, time: np.ndarray, event: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    time, interval = time[:, None], np.isfinite(upper)[:, None]
    exact, logp = event[:, None] & ~interval, distribution.log_survival(time)
    if exact.any():
        logp = np.where(exact, distribution.log_density(np.where(exact, time, 1.0)), logp)
    if interval.any():
        end = np.where(interval, upper[:, None], time).clip(max=distribution.last)
        beyond = np.where(
            upper[:, None] > distribution.last, -np.inf, distribution.log_survival(end)
        )
        logp = np.where(interval, log_difference(logp, beyond), logp)
    return logp


def read_score_times(times: Any, rows: Times, discrete: bool) -> np.ndarray:
    followed = rows.time[rows.weights > 0]
    first, last = rows.entry[rows.weights > 0].min(), followed.max()
    if times is None:
        # Nobody is known to outlive the last time, which many rows may share.
        latest = followed[followed < last].max() if np.ptp(followed) else last
        ends = np.minimum(np.percentile(followed, _PERCENTILES), latest)
        times = np.linspace(ends[0], ends[1], _N_TIMES)
        return np.unique(np.floor(times) if discrete else times)
    times = np.unique(read_points(times, "times"))
    if times[-1] >= last:
        raise ValueError(f"times must lie before {last:g}, where the follow-up of these rows ends.")
    if times[0] < first:
        raise ValueError(f"times must lie after {first:g}, the first entry of these rows.")
    return times


def _mean_over(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.trapezoid(values, times) / np.ptp(times) if len(times) > 1 else values[:, 0]


def _calibration(rows: Times, risks: np.ndarray, times: np.ndarray) -> xr.Dataset:
    if len(times) > _MOST_SHOWN:
        shown = np.arange(1, _MOST_SHOWN + 1) * len(times) // _MOST_SHOWN - 1
        risks, times = risks[:, shown], times[shown]
    weights = rows.weights[:, None] * censoring_weights(rows, times)
    return reliability(risks, rows.happened(times), weights, "time", times.tolist())
