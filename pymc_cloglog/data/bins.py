"""Time bins for a piecewise-constant hazard."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.messages import warn
from pymc_cloglog.data.outcomes import read_event, read_times
from pymc_cloglog.data.tables import require_same_index, row_labels

# What is known of each row's event time.

# Weights beyond this mean do not add bins, so that their size costs no time.
_MOST_MEAN_WEIGHT = 100


class FollowUp(NamedTuple):
    """Checked times, with one entry for each row."""

    entry: np.ndarray
    time: np.ndarray
    upper: np.ndarray  # equal to `time` unless the row is interval-censored
    event: np.ndarray  # true also for the interval-censored
    weights: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return self.time + (self.upper - self.time) / 2

    @property
    def counts(self) -> np.ndarray:
        """The number of subjects that each row stands for when bins are chosen."""
        most, total = _MOST_MEAN_WEIGHT * np.count_nonzero(self.weights), self.weights.sum()
        return self.weights if total <= most else self.weights * (most / total)

    def events_by(self, times: np.ndarray) -> np.ndarray:
        """The number of events up to and including each time."""
        return _sum_up_to(times, self.middle, self.counts * self.event)

    def exposure_by(self, times: np.ndarray) -> np.ndarray:
        """The total time at risk before each time, which must be finite."""
        ends, signed = np.append(self.middle, self.entry), np.append(self.counts, -self.counts)
        return _sum_up_to(times, ends, signed * ends) - times * _sum_up_to(times, ends, signed)


def _sum_up_to(times: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    order = np.argsort(keys)
    return np.append(0, values[order].cumsum())[np.searchsorted(keys[order], times, "right")]


def warn_of_ties(rows: FollowUp) -> None:
    """Warn if ties take a continuous hazard's curve noticeably away from Kaplan-Meier's.

    Where ``d`` of ``n`` fail at once, such a hazard leaves ``exp(-d / n)`` of them, not
    ``1 - d / n``. At time 0 it leaves them all.
    """
    exact, counts = rows.event & (rows.upper == rows.time), rows.counts
    times, place = np.unique(rows.time[exact], return_inverse=True)
    failed = np.bincount(place, counts[exact], len(times))
    before = np.nextafter(times, -np.inf)
    at_risk = _sum_up_to(before.clip(min=0), rows.entry, counts)
    at_risk -= _sum_up_to(before, rows.middle, counts)
    # A few rows at either end of follow-up make large steps without any rounding.
    seen = (at_risk >= max(20, 0.1 * at_risk.max(initial=0))) & (failed > 0)
    if not seen.any():
        return
    times, risk, at_risk = times[seen], (failed[seen] / at_risk[seen]).clip(max=1), at_risk[seen]
    plain, smooth = np.cumprod(1 - risk), np.exp(-np.cumsum(risk * (times > 0)))
    error = smooth * np.sqrt(np.cumsum(risk / at_risk))
    worst = np.argmax(excess := smooth - plain - np.maximum(0.015, 0.75 * error))
    if excess[worst] > 0:
        warn(
            f"The event times are heavily tied: {np.count_nonzero(exact):,} events fall on "
            f"{len(failed):,} distinct times. Read as exact, they put survival at {times[worst]:g} "
            f"near {smooth[worst]:.2f}, where Kaplan-Meier has {plain[worst]:.2f}. If times are "
            "rounded, use DiscreteSurvival on the periods 1, 2, ..., or give each event its "
            "interval, as in observed=time - event, upper=np.where(event, time, np.inf)."
        )


# Time bins for a piecewise-constant hazard.

_EVENTS_PER_DEFAULT_BIN = 5
# A bin is split if twice the log likelihood rises by this much, which chance seldom achieves,
_LEAST_GAIN = 15.0
# and if a constant hazard misplaces this many events, over the square root of their number: of
# all the events, or of those so far.
_SHARE_OF_ALL, _SHARE_SO_FAR = 0.35, 2.5


def time_bins(time: Any, event: Any, n: int | None = None) -> np.ndarray:
    """Choose time bins that hold about equal numbers of events.

    Parameters
    ----------
    time : array-like
        Each row's time of event or censoring. Durations (``timedelta``) are read as days.
    event : array-like of bool or 0/1, or None
        True where the event was seen. None means that every row is an event.
    n : int, optional
        The number of bins to aim for; tied event times can leave fewer. The default is
        ``2 * rows ** (1 / 3)``, rounded, but no more than one bin for every five events.

    Returns
    -------
    numpy.ndarray
        The left edges, increasing from 0, one per bin. Bin ``k`` is ``(edges[k], edges[k + 1]]``
        and the last has no end. Without events there is a single bin.

    Notes
    -----
    The edges after 0 are observed event times, so each row falls in the same bin whatever the
    unit of time. Every bin holds an event. Where the hazard changes sharply within one of the
    default bins, the default baseline of `PiecewiseExponential` splits it further.

    Examples
    --------
    >>> pc.time_bins([2, 3, 5, 7, 11, 13, 20], [1, 1, 1, 1, 1, 1, 0], n=3)
    array([0., 3., 7.])
    """
    times = read_times(time, "time")
    events = np.ones(len(times), dtype=bool) if event is None else read_event(event)
    if len(events) != len(times):
        raise ValueError(f"event has {len(events):,} rows, but time has {len(times):,}.")
    require_same_index(row_labels(time), "event", event)
    if n is not None:
        require_count("n", n, 1)
    return equal_event_bins(FollowUp(0 * times, times, times, events, np.ones(len(times))), n)


def equal_event_bins(rows: FollowUp, n: int | None) -> np.ndarray:
    """Bins that neither repeating a row nor splitting one in two would change."""
    counts = rows.counts
    events = np.flatnonzero(counts * rows.event)
    events = events[np.argsort(rows.middle[events])]
    times, reached, total = rows.middle[events], counts[events].cumsum(), counts[events].sum()
    if n is None:
        subjects = max(counts @ (rows.entry == 0), total)
        n = min(round(2 * subjects ** (1 / 3)), total // _EVENTS_PER_DEFAULT_BIN)
    n = int(min(n, max(total, len(events))))
    if n < 2:
        return np.zeros(1)
    # Without a division, since a rounded quantile can land on the neighbouring event.
    edges = times[np.searchsorted(reached * n, np.arange(1, n) * total)]
    return np.union1d([0.0], edges[(edges > 0) & (edges < times[-1])])


def split_uneven_bins(edges: np.ndarray, rows: FollowUp, most: int) -> np.ndarray:
    """Add up to ``most`` edges, each where a bin averages a steep hazard with a flat one."""
    end = rows.middle[rows.weights > 0].max(initial=0)
    points = np.union1d(_possible_edges(rows), [*edges.clip(max=end), end])
    events, exposure = rows.events_by(points) * (points > 0), rows.exposure_by(points)
    least = np.minimum(_SHARE_OF_ALL * np.sqrt(events[-1]), _SHARE_SO_FAR * np.sqrt(events + 2))
    for _ in range(most):
        bounds = np.searchsorted(points, np.append(edges.clip(max=end), end))
        gain, misplaced = _effect_of_splitting(events, exposure, np.unique(bounds))
        gain[misplaced < least] = 0
        if gain.max() < _LEAST_GAIN:
            break
        edges = np.union1d(edges, points[gain.argmax()])
    return edges


def _possible_edges(rows: FollowUp) -> np.ndarray:
    """Event times, and moments just before the events resume. None is inside a row's interval."""
    events = rows.event & (rows.weights > 0)
    times = np.union1d(rows.time[events], rows.upper[events])
    gaps = np.diff(times, prepend=0)
    resumed = (times[:-1] - gaps[1:])[gaps[:-1] > 2.5 * gaps[1:]]
    points, wide = np.append(times, resumed), events & (rows.upper > rows.time)
    begun = np.searchsorted(np.sort(rows.time[wide]), points, "left")
    return points[begun == np.searchsorted(np.sort(rows.upper[wide]), points, "right")]


def _effect_of_splitting(
    events: np.ndarray, exposure: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For an edge at each point: twice the gain in log likelihood, and the events it moves.

    ``events`` and ``exposure`` are cumulative, and ``bounds`` are the places of the present edges.
    """
    k = np.searchsorted(bounds, np.arange(len(events)), "right")
    first, last = bounds[k - 1], bounds[k.clip(max=len(bounds) - 1)]
    seen = np.array([events - events[first], events[last] - events]).clip(min=0)
    at_risk = np.array([exposure - exposure[first], exposure[last] - exposure])
    usable = (at_risk > 0).all(axis=0) & seen.any(axis=0)
    seen, at_risk = np.where(usable, seen, 1), np.where(usable, at_risk, 1)
    expected = at_risk * seen.sum(axis=0) / at_risk.sum(axis=0)
    return 2 * xlogy(seen, seen / expected).sum(axis=0), np.abs(seen - expected)[0]
