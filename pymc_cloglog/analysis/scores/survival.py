"""Score survival curves, with censoring, delayed entry and competing risks.

The measures come first: `concordance` and `brier_errors` need only arrays. The functions after them
read the user's follow-up, and get those arrays from a fit, through `prediction.outcomes.Outcome`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.analysis.scores.result import Scores, reliability, tabulate
from pymc_cloglog.data import read_event
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.data.tables import read_vector_with_missing, unwrap_numbers
from pymc_cloglog.families.numerics import log_difference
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
from pymc_cloglog.trees.jit import kernel

# By default, the Brier score is taken at this many times, between these percentiles of follow-up.
_N_TIMES = 50
_PERCENTILES = (10, 80)
# The calibration plot shows at most this many of those times.
_MOST_SHOWN = 3


class Times(NamedTuple):
    """The follow-up of some rows, each of which is at risk in ``(entry, time]``.

    Every array has shape (rows,). ``event`` is False where a row is censored at ``time``. Under
    competing risks, ``event`` marks an event of any cause, and ``rival`` marks those of a cause
    that is not being scored. The methods take a vector of times, and return a mask of shape (rows,
    times).
    """

    entry: np.ndarray
    time: np.ndarray
    event: np.ndarray
    weights: np.ndarray
    rival: np.ndarray | None = None

    @property
    def scored_events(self) -> np.ndarray:
        """Mark the rows that end in an event of the cause that is being scored."""
        return self.event if self.rival is None else self.event & ~self.rival

    def entered(self, times: np.ndarray) -> np.ndarray:
        """Mark the rows that entered before each time. The earliest to enter count at all times."""
        return (self.entry[:, None] < times) | (self.entry == self.entry.min())[:, None]

    def failed(self, times: np.ndarray) -> np.ndarray:
        """Mark the rows that have had an event of any cause by each time."""
        return (self.time[:, None] <= times) & self.event[:, None]

    def happened(self, times: np.ndarray) -> np.ndarray:
        """Mark the rows that have had an event of the scored cause by each time."""
        return self.failed(times) & self.scored_events[:, None]


def concordance(rows: Times, risk: np.ndarray) -> float:
    """Return Harrell's C: how often a row that fails has a higher risk than one still at risk.

    ``risk`` has shape (rows,). A tie counts half, and a pair counts by the product of its weights.
    A row that ended in a rival cause is known never to have the scored event, so it stays in the
    comparison (Wolbers and others 2009). The result is NaN if no pair can be compared.

    With events at the times ``[1, 2, 3]`` and the risks ``[0.9, 0.1, 0.5]``, the first row is
    rightly ranked above both others, and the second wrongly below the third. So C is 2/3.
    """
    if np.isnan(risk).any():
        return np.nan
    events = np.flatnonzero(rows.scored_events)
    events = events[np.argsort(rows.time[events])]
    # Each row is compared with a run of these events, from `first` to before `stop`.
    times, is_rival = rows.time[events], rows.event & ~rows.scored_events
    first = np.searchsorted(times, rows.entry, "right") * (rows.entry > rows.entry.min())
    before, up_to = (np.searchsorted(times, rows.time, side) for side in ("left", "right"))
    stop = np.maximum(np.select([is_rival, rows.event], [len(events), before], up_to), first)
    ranks, weights = np.unique_inverse(risk).inverse_indices, rows.weights[events].astype(float)
    ends, riskier = np.concatenate([first, stop]), np.empty(2 * len(risk))
    tree, queries = np.zeros(ranks.max() + 2), (ends, np.tile(ranks, 2), np.argsort(ends))
    _weigh_riskier(ranks[events], weights, *queries, tree, riskier)
    weight_before = np.append(0, weights.cumsum())
    total = rows.weights @ (weight_before[stop] - weight_before[first])
    agreeing = rows.weights @ (riskier[len(risk) :] - riskier[: len(risk)])
    return float(np.clip(agreeing / total, 0, 1)) if total else np.nan


@kernel
def _weigh_riskier(
    event_ranks: np.ndarray,
    weights: np.ndarray,
    ends: np.ndarray,
    ranks: np.ndarray,
    order: np.ndarray,
    tree: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write to ``out[i]`` the weight of the first ``ends[i]`` events that rank above ``ranks[i]``.

    A tie counts half. The first two arrays have shape (events,), and ``order`` sorts ``ends``. The
    events are added one by one to ``tree`` (ranks + 1,), a Fenwick tree in descending rank.
    """
    added = 0
    for i in order:
        while added < ends[i]:
            place = len(tree) - 1 - event_ranks[added]
            while place < len(tree):
                tree[place] += weights[added]
                place += place & -place
            added += 1
        out[i] = 0.0
        for with_ties in range(2):
            place = len(tree) - 2 - ranks[i] + with_ties
            while place:
                out[i] += tree[place] / 2
                place -= place & -place


def brier_errors(rows: Times, survival: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return weighted squared errors, whose mean over the rows is the Brier score at each time.

    ``survival`` is the predicted chance of not having had the scored event by each time. It and the
    result have shape (rows, times). The errors are scaled up to make up for rows that have yet to
    enter.
    """
    share_entered = np.average(rows.entered(times), axis=0, weights=rows.weights)
    return (
        censoring_weights(rows, times) * (1 - survival - rows.happened(times)) ** 2 / share_entered
    )


def censoring_weights(rows: Times, times: np.ndarray) -> np.ndarray:
    """Return the inverse probability of censoring weights, of shape (rows, times).

    A weight is 0 if the row's state at that time is unknown. Otherwise it is one over the chance of
    staying uncensored from the row's entry until that time, or until its event if that came first.
    The chance is the Kaplan-Meier estimate from these rows (Graf and others 1999). An event is seen
    unless censoring comes strictly before it (Gerds and Schumacher 2006).

    Suppose that three rows end at the times 1, 2 and 3, and only the first is censored. At time 2.5
    their weights are ``[0, 1.5, 1.5]``: the two rows that were seen also stand for the one that was
    lost.
    """
    censored = ~rows.event & (rows.time > rows.entry)
    steps, step_of_row = np.unique(rows.time[censored], return_inverse=True)
    leaving = np.bincount(step_of_row, rows.weights[censored], len(steps))
    followed = rows.weights * (rows.time > rows.entry)
    staying = _weight_above(rows.time, followed, steps, "right")
    staying -= _weight_above(rows.entry, followed, steps, "left")
    # At each censoring time, one over the Kaplan-Meier estimate grows by a factor of 1 + odds. If
    # nobody stays under observation, no row is followed across that step, so any factor will do.
    odds = np.divide(leaving, staying, np.zeros(len(steps)), where=staying > 1e-9 * leaving)
    log_weight = np.append(0, np.log1p(odds).cumsum())
    at_entry = log_weight[np.searchsorted(steps, rows.entry, "right")][:, None]
    if_failed = log_weight[np.searchsorted(steps, rows.time, "left")][:, None]
    if_alive = log_weight[np.searchsorted(steps, times, "right")]
    seen = [rows.failed(times), rows.time[:, None] > times]
    logs = np.select(seen, [if_failed, if_alive], -np.inf) - at_entry
    return np.exp(logs) * rows.entered(times)


def _weight_above(
    values: np.ndarray, weights: np.ndarray, points: np.ndarray, side: Literal["left", "right"]
) -> np.ndarray:
    """Return the total weight of the values above each point. "left" also counts equal values."""
    order = np.argsort(values)
    from_the_top = np.append(weights[order][::-1].cumsum()[::-1], 0)
    return from_the_top[np.searchsorted(values[order], points, side)]


def read_follow_up(
    outcome: Outcome, time: np.ndarray, event: Any, upper: Any, weights: np.ndarray
) -> tuple[Times, np.ndarray]:
    """Check the arguments of `score` for a survival time, and return the `Times` and ``upper``.

    ``time`` and the returned ``upper`` have shape (rows,). That ``upper`` is finite only where the
    event is known to lie in an interval. A left-censored row, whose time is missing, gets a time of
    ``-inf``.
    """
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
    first = first_distribution(outcome)
    if first.discrete:
        cure = "A row is at risk from the period after its entry."
        refuse_rows(event & (entry == time), "entry is not before the observed period", cure)
    # The model says nothing about times after its last period, so a later row is censored there.
    rows = Times(entry, np.minimum(time, first.last), event & (time <= first.last), weights)
    return rows, np.where(upper > time, upper, np.inf)


def read_open_ends(values: Any, argument: str) -> np.ndarray:
    """Read numbers or durations as floats, and allow infinite and missing values."""
    numbers = unwrap_numbers(read_vector_with_missing(values, argument))
    if numbers.kind not in ("number", "duration"):
        raise ValueError(
            f"{argument} must hold numbers or durations, but holds {numbers.kind} values."
        )
    return numbers.floats


def score_survival(outcome: Outcome, rows: Times, upper: np.ndarray, times: Any) -> Scores:
    """Score one survival outcome. ``rows`` and ``upper`` come from `read_follow_up`."""
    logs = log_scores(outcome, rows, upper)
    if np.isfinite(upper).any():
        # The other scores need each row's state at each time, which is unknown within an interval.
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
    """Add the Brier score, the concordance and the calibration to the rows' log scores ``logs``.

    ``predict()`` returns the chance of the event by each time, of shape (rows, times), for rows
    that have survived until ``outcome.start``. With delayed entry, this function changes that start
    and calls ``predict`` again.
    """
    risks = predict()
    errors = brier_errors(rows, 1 - risks, times)
    by_time = pd.Series(np.average(errors, 0, rows.weights), pd.Index(times, name="time"))
    by_row = {"log_score": logs, "integrated_brier": _mean_over(times, errors)}
    calibration = _calibration(rows, risks, times)
    if rows.entry.max() > rows.entry.min():
        # Rows can be ranked only by risks over the same span, so start all at the first entry.
        outcome.start = rows.entry.min(keepdims=True)
        risks = predict()
    overall = {"concordance": concordance(rows, _mean_over(times, risks))}
    tables = tabulate(by_row, outcome.evaluation.row_labels(), rows.weights, overall)
    return Scores(*tables, by_time.rename("brier"), calibration)


def log_scores(outcome: Outcome, rows: Times, upper: np.ndarray) -> np.ndarray:
    """Return the logarithm of each row's posterior predictive likelihood, of shape (rows,)."""
    return log_pooled(outcome, _log_likelihood, rows.time, rows.event, upper)[:, 0]


def _log_likelihood(
    distribution: Predictive, time: np.ndarray, event: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return each row's log likelihood under each draw, of shape (draws, rows, 1).

    That is the density at ``time`` for an exact event, the chance of outliving ``time`` for a
    censored row, and the chance of ``(time, upper]`` where ``upper`` is finite.
    """
    time = time[:, None]
    interval = np.isfinite(upper)[:, None]
    exact = event[:, None] & ~interval
    logp = distribution.log_survival(time)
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
    """Return the sorted times of the Brier score: the user's, once checked, or a default grid."""
    followed = rows.time[rows.weights > 0]
    first, last = rows.entry[rows.weights > 0].min(), followed.max()
    if times is None:
        # No row is known to outlive the last time, so stop before it, even if many rows share it.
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
    """Average each row of ``values``, of shape (rows, times), over time by the trapezoid rule."""
    return np.trapezoid(values, times) / np.ptp(times) if len(times) > 1 else values[:, 0]


def _calibration(rows: Times, risks: np.ndarray, times: np.ndarray) -> xr.Dataset:
    """Compare the risks, of shape (rows, times), with the observed shares at a few of the times."""
    if len(times) > _MOST_SHOWN:
        shown = np.arange(1, _MOST_SHOWN + 1) * len(times) // _MOST_SHOWN - 1
        risks, times = risks[:, shown], times[shown]
    weights = rows.weights[:, None] * censoring_weights(rows, times)
    return reliability(risks, rows.happened(times), weights, "time", times.tolist())


def read_causes(fitted: Fitted, events: Any, scored: FittedOutcome) -> list[FittedOutcome]:
    """Return the likelihoods of the competing causes, in the order of ``events``."""
    causes = [find_likelihood(fitted, name, "hazard") for name in events]
    names = [y.name for y in causes]
    if len(set(names)) < max(len(names), 2) or scored.name not in names:
        raise ValueError(
            f"event names {names}. For competing risks it must name {scored.name!r} and each of "
            "its rivals, once. For one likelihood, give one value for each row."
        )
    return causes


def read_endings(outcome: Outcome, events: Any) -> np.ndarray:
    """Return a mask of shape (causes, rows), which marks the cause in which each row ended."""
    by_cause = [
        outcome.by_row(events[x], f"event[{x!r}]", lambda v, _: read_event(v)) for x in events
    ]
    endings = np.array([np.broadcast_to(x, outcome.evaluation.n_rows) for x in by_cause])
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
    """Score the cumulative incidence of the cause ``scored``, under competing risks.

    ``outcome`` is the time to the first event of any of the ``causes``, and ``rows`` is the
    follow-up until that event. ``endings`` comes from `read_endings`.
    """
    fitted, data = outcome.evaluation.fitted, outcome.evaluation.rows
    names = [y.name for y in causes]
    logs = np.empty(len(rows.time))
    no_end = np.full(len(rows.time), np.inf)
    # A row with an event takes the density of its own cause. A censored row takes the chance of no
    # event at all, which is the same whichever cause is asked.
    for k, ended in enumerate(endings):
        of_cause = Outcome(fitted, first_event(causes, k), data, None, new_groups)
        of_cause.evaluation.n_rows = len(logs)
        of_cause.start = outcome.start
        logs = np.where(ended | ~rows.event, log_scores(of_cause, rows, no_end), logs)
    times = read_score_times(times, rows, scored.discrete)
    predict = partial(predict_cumulative_incidence, new_groups=new_groups, mean=True)

    def risks() -> np.ndarray:
        start = outcome.start
        given = start if start is None or len(start) > 1 else start[0]
        incidence = predict(fitted, times, data, given=given, var_names=names)
        return np.broadcast_to(incidence.sel(cause=scored.name).values, (len(logs), len(times)))

    rivals = rows.event & ~endings[names.index(scored.name)]
    return score_risks(outcome, rows._replace(rival=rivals), logs, risks, times)
