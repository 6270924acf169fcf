"""Scores of survival curves."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.analysis.scores.result import Scores, reliability, tabulate
from pymc_cloglog.data import read_event
from pymc_cloglog.data.memory import blocks
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.data.tables import read_vector_with_missing, unwrap_numbers
from pymc_cloglog.families.laws.law import log_difference
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.fit.contents import Fitted, FittedOutcome
from pymc_cloglog.prediction.competing_risks import predict_cumulative_incidence
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_likelihood, first_event
from pymc_cloglog.prediction.outcomes import (
    Outcome,
    first_distribution,
    log_pooled,
    pooled,
    read_points,
)


class Times(NamedTuple):
    """Rows that are at risk in ``(entry, time]``."""

    entry: np.ndarray
    time: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    rival: np.ndarray | None = None  # whose event is of another cause than the one that is scored

    @property
    def cases(self) -> np.ndarray:
        return self.event if self.rival is None else self.event & ~self.rival

    def entered(self, times: np.ndarray) -> np.ndarray:
        """By row and time. A row that was there from the first entry on always counts."""
        return (self.entry[:, None] < times) | (self.entry == self.entry.min())[:, None]

    def failed(self, times: np.ndarray) -> np.ndarray:
        return (self.time[:, None] <= times) & self.event[:, None]

    def happened(self, times: np.ndarray) -> np.ndarray:
        return self.failed(times) & self.cases[:, None]


def concordance(rows: Times, risk: np.ndarray) -> float:
    """Harrell's C: how often a row that fails has a higher risk than one that is still at risk.

    A row that a rival cause took is known never to fail (Wolbers and others 2009).
    """
    agreeing = total = 0.0
    events = np.flatnonzero(rows.cases)
    for block in blocks(len(events), len(risk)):
        own = events[block]
        time = rows.time[own]
        outlives = (rows.time[:, None] > time) | (rows.time[:, None] == time) & ~rows.event[:, None]
        pairs = (outlives | (rows.event & ~rows.cases)[:, None]) & rows.entered(time)
        order = (1 + np.sign(risk[own] - risk[:, None])) / 2
        agreeing += rows.weights @ (pairs * order) @ rows.weights[own]
        total += rows.weights @ pairs @ rows.weights[own]
    return agreeing / total if total else np.nan


def brier_errors(rows: Times, survival: np.ndarray, times: np.ndarray) -> np.ndarray:
    """By row and time, the terms whose mean over all the rows is the Brier score."""
    counted = np.average(rows.entered(times), axis=0, weights=rows.weights)
    return censoring_weights(rows, times) * (1 - survival - rows.happened(times)) ** 2 / counted


def censoring_weights(rows: Times, times: np.ndarray) -> np.ndarray:
    """By row and time, one over the chance that the row's state was seen, or 0 if it was not.

    That chance is the Kaplan-Meier estimate from these rows (Graf and others 1999). An event is
    seen if censoring does not come before it (Gerds and Schumacher 2006).
    """
    censored = ~rows.event & (rows.time > rows.entry)
    at, place = np.unique(rows.time[censored], return_inverse=True)
    leaving = np.bincount(place, rows.weights[censored], len(at))
    followed = rows.weights * (rows.time > rows.entry)
    staying = _weight_above(rows.time, followed, at, "right")
    staying -= _weight_above(rows.entry, followed, at, "left")
    # Where nobody stays, no row spans the step, so its size does not matter.
    odds = np.divide(leaving, staying, np.zeros(len(at)), where=staying > 1e-9 * leaving)
    log_weight = np.append(0, np.log1p(odds).cumsum())
    at_entry = log_weight[np.searchsorted(at, rows.entry, "right")][:, None]
    if_failed = log_weight[np.searchsorted(at, rows.time, "left")][:, None]
    if_alive = log_weight[np.searchsorted(at, times, "right")]
    seen = [rows.failed(times), rows.time[:, None] > times]
    logs = np.select(seen, [if_failed, if_alive], -np.inf) - at_entry
    return np.exp(logs) * rows.entered(times)


def _weight_above(
    values: np.ndarray, weights: np.ndarray, at: np.ndarray, side: Literal["left", "right"]
) -> np.ndarray:
    """From the "left", values equal to a point count too."""
    order = np.argsort(values)
    from_the_top = np.append(weights[order][::-1].cumsum()[::-1], 0)
    return from_the_top[np.searchsorted(values[order], at, side)]


# Scores of survival curves.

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


# Scores of one cause's cumulative incidence, under competing risks.


def read_causes(fitted: Fitted, events: Any, scored: FittedOutcome) -> list[FittedOutcome]:
    """The likelihoods that ``events`` names, in its order."""
    causes = [find_likelihood(fitted, name, "hazard") for name in events]
    names = [y.name for y in causes]
    if len(set(names)) < max(len(names), 2) or scored.name not in names:
        raise ValueError(
            f"event names {names}. For competing risks it must name {scored.name!r} and each of "
            "its rivals, once. For one likelihood, give one value for each row."
        )
    return causes


def read_endings(outcome: Outcome, events: Any) -> np.ndarray:
    """By cause and row, whether the row ended so."""
    own = [outcome.by_row(events[x], f"event[{x!r}]", lambda v, _: read_event(v)) for x in events]
    endings = np.array([np.broadcast_to(x, outcome.evaluation.n_rows) for x in own])
    cure = "Only a row's first event counts, so mark at most one."
    refuse_rows(endings.sum(axis=0) > 1, "event is true for several causes", cure)
    return endings


def score_incidence(
    outcome: Outcome,
    causes: list[FittedOutcome],
    scored: FittedOutcome,
    rows: Times,
    endings: np.ndarray,
    times: Any,
    new_groups: NewGroups,
) -> Scores:
    """``outcome`` is the first event of the ``causes``, and so is that of the ``rows``."""
    fitted, data = outcome.evaluation.fitted, outcome.evaluation.rows
    names = [y.name for y in causes]
    logs, no_end = np.empty(len(rows.time)), np.full(len(rows.time), np.inf)
    for k, own in enumerate(endings):
        of_cause = Outcome(fitted, first_event(causes, k), data, None, new_groups)
        of_cause.evaluation.n_rows, of_cause.start = len(logs), outcome.start
        logs = np.where(own | ~rows.event, log_scores(of_cause, rows, no_end), logs)
    times = read_score_times(times, rows, scored.discrete)
    predict = partial(predict_cumulative_incidence, new_groups=new_groups, mean=True)

    def risks() -> np.ndarray:
        start = outcome.start
        given = start if start is None or len(start) > 1 else start[0]
        found = predict(fitted, times, data, given=given, var_names=names)
        return np.broadcast_to(found.sel(cause=scored.name).values, (len(logs), len(times)))

    rivals = rows.event & ~endings[names.index(scored.name)]
    return score_risks(outcome, rows._replace(rival=rivals), logs, risks, times)
