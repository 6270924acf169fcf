"""Time bins for a piecewise-constant hazard.

The default bins are chosen in two steps. `equal_event_bins` puts edges at quantiles of the event
times. `split_uneven_bins` then adds an edge wherever the hazard changes sharply inside a bin.

A saved fit holds its edges, so an edge must not be some row's own time. Both steps therefore put
their edges in the gaps between the times, by `_gaps_around`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.outcomes import read_event, read_times
from pymc_cloglog.data.tables import require_same_index, row_labels

# For choosing bins, weights are scaled down to at most this mean. Otherwise huge weights would ask
# for a huge number of bins, and slow the sampler.
_MOST_MEAN_WEIGHT = 100
_EVENTS_PER_DEFAULT_BIN = 5
# A split must raise twice the log likelihood by this much, which chance seldom achieves.
_LEAST_GAIN = 15.0
# It must also correct enough events, in units of the square root of all the events, or else of the
# events so far. See `split_uneven_bins`.
_LEAST_SHIFT_OF_ALL, _LEAST_SHIFT_SO_FAR = 0.35, 2.5
# An edge may lie on a time of the grid of recording, if this many rows share that time.
LEAST_SHARED = 5
# The usual gap on one side of a time is estimated from this many other times.
_NEIGHBOURS = 4


class FollowUp(NamedTuple):
    """What is known of each row's time at risk. Every field is checked, and has shape (rows,).

    A row is at risk from ``entry`` to ``time``. If it is interval-censored, its event lies between
    ``time`` and ``upper``.
    """

    entry: np.ndarray
    time: np.ndarray
    upper: np.ndarray  # equal to `time` unless the row is interval-censored
    event: np.ndarray  # true also for the interval-censored
    weights: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        """The time at which each row is taken to leave: the middle of its interval, if any."""
        return self.time + (self.upper - self.time) / 2

    @property
    def counts(self) -> np.ndarray:
        """The number of subjects that each row stands for when bins are chosen."""
        most, total = _MOST_MEAN_WEIGHT * np.count_nonzero(self.weights), self.weights.sum()
        return self.weights if total <= most else self.weights * (most / total)

    def events_by(self, times: np.ndarray) -> np.ndarray:
        """Return the number of events up to and including each time."""
        return sum_up_to(times, self.middle, self.counts * self.event)

    def exposure_by(self, times: np.ndarray) -> np.ndarray:
        """Return the total time at risk before each of the times, which must be finite."""
        # Before t, a row is at risk for min(t, middle) - min(t, entry). That is the sum of x - t
        # over those of its two ends x that t has passed, with a minus sign for the entry.
        ends, signed = np.append(self.middle, self.entry), np.append(self.counts, -self.counts)
        return sum_up_to(times, ends, signed * ends) - times * sum_up_to(times, ends, signed)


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
    Each edge after 0 lies in a gap between two event times, so that a saved fit holds no row's own
    time. Where times are on a grid, such as whole years, an edge may instead be a time that five or
    more events share. Each row falls in the same bin whatever the unit of time, and every bin holds
    an event. Where the hazard changes sharply within one of the default bins, the default baseline
    of `PiecewiseExponential` splits it further.

    Examples
    --------
    >>> pc.time_bins([2, 3, 5, 7, 11, 13, 20], [1, 1, 1, 1, 1, 1, 0], n=3).round(2)
    array([0.  , 3.57, 7.95])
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
    """Return the left edges of up to ``n`` bins that hold about equal numbers of events.

    Events at 2, 3, 5, 7, 11 and 13 give bins that end a little after 3 and 7, for ``n=3``. Censored
    times do not move the edges. A row of weight 2 gives the same bins as two copies of it, and
    cutting a row's time at risk into two rows changes nothing.
    """
    counts = rows.counts
    events = np.flatnonzero(counts * rows.event)
    events = events[np.argsort(rows.middle[events])]
    times = rows.middle[events]
    so_far, total = counts[events].cumsum(), counts[events].sum()
    if n is None:
        # A row that enters late may continue another row, so it does not count as a subject. But
        # there are at least as many subjects as events.
        subjects = max(counts @ (rows.entry == 0), total)
        n = min(round(2 * subjects ** (1 / 3)), total // _EVENTS_PER_DEFAULT_BIN)
    n = int(min(n, max(total, len(events))))
    if n < 2:
        return np.zeros(1)
    # Bin k ends with the first event at which so_far / total reaches k / n. Both sides are
    # multiplied out, because the rounding of a division could pick the neighbouring event.
    ends = times[np.searchsorted(so_far * n, np.arange(1, n) * total)]
    ends = np.unique(ends[(ends > 0) & (ends < times[-1])])
    gaps = _gaps_around(times, counts[events])
    k = np.searchsorted(gaps.times, ends)
    # Tied times that differ only by the rounding of floats can end several bins, which stay apart.
    is_last_of_tie = np.diff(k, append=len(gaps.times) - 1) > 0
    return np.append(0.0, np.where(is_last_of_tie, gaps.after[k], ends))


class Gaps(NamedTuple):
    """The places for edges on each side of some times. Every field has shape (distinct times,)."""

    times: np.ndarray  # increasing
    before: np.ndarray  # in the gap before each time
    after: np.ndarray  # in the gap after each time, or on the time if that is no row's own
    counts: np.ndarray  # the number of rows at each time
    ends_lull: np.ndarray  # whether the gap before a time is over 2.5 times the gap after it


def _gaps_around(times: np.ndarray, counts: np.ndarray) -> Gaps:
    """Find a place for an edge on each side of these times, which hold ``counts`` rows each.

    Each place is a summary of up to six neighbouring times (see `_steps`). If several rows share a
    time, the step after it is divided by the square root of their number. The curve at that time
    then lags by less than half of the sampling error in their number.

    Times are on a grid if most gaps are alike. There, a time that `LEAST_SHARED` rows share is
    itself the place after it, and the place before a lull's end is one step of the grid earlier.
    """
    order = np.argsort(times)
    times, so_far = times[order].astype(float), counts[order].cumsum()
    # Times that differ only by the rounding of floats count as one, which is the last of them.
    is_last = np.diff(times, append=np.inf) > 1e-12 * times
    times, counts = times[is_last], np.diff(so_far[is_last], prepend=0)
    behind, ahead = np.diff(times, prepend=0), np.diff(times, append=np.inf)
    ends_lull = behind > (2.5 + 1e-9) * ahead
    on_grid = np.mean(abs(behind - np.median(behind)) < 0.0625 * np.median(behind)) > 0.5
    is_shared = on_grid & (counts >= LEAST_SHARED)
    forward = _steps(np.append(0, times), np.append(times[0], ahead))[1:]
    # The events of a tie fall in the gap behind it, so their bin must not reach far beyond it.
    is_tie = (counts >= LEAST_SHARED) & (times > 0)
    forward = np.minimum(forward, np.where(is_tie, behind / 3, np.inf))
    forward /= np.sqrt(counts.clip(min=1))
    back = _steps(-times[::-1], behind[::-1])[::-1]
    before = times - np.where(is_shared & ends_lull, ahead, back)
    return Gaps(times, before, times + np.where(is_shared, 0, forward), counts, ends_lull)


def event_gaps(rows: FollowUp) -> Gaps:
    """Return the gaps around the times of events and the ends of censoring intervals."""
    events = rows.event & (rows.weights > 0)
    has_interval = events & (rows.upper > rows.time)
    counts = np.append(rows.counts[events], rows.counts[has_interval])
    return _gaps_around(np.append(rows.time[events], rows.upper[has_interval]), counts)


def _steps(times: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """Return how far to step from each of the increasing times into the gap ``ahead`` of it.

    The step is ``1 / (1 / usual + 2 / ahead)``, where ``usual`` is a mean of the gaps among the few
    times before. So it is one usual gap into a long lull, a third of the way if all gaps are alike,
    and always less than half of the way. The first time has no usual gap, and steps a third.
    """
    distances, n_gaps = np.zeros(len(times)), np.zeros(len(times))
    for k in range(1, _NEIGHBOURS + 1):
        distances[k:] += times[k:] - times[:-k]
        n_gaps[k:] += k
    usual = np.append(ahead[0], distances[1:] / n_gaps[1:])
    with np.errstate(divide="ignore"):
        return 1 / (1 / usual + 2 / ahead)


def split_uneven_bins(edges: np.ndarray, rows: FollowUp, most: int) -> np.ndarray:
    """Add up to ``most`` edges, each where a bin averages a high hazard with a low one.

    Suppose that 300 events happen before time 5, and 50 more rows survive to time 80. The last bin
    then spreads its events over the long plateau, so an edge is added just after the last event. If
    nothing happens until time 10, an edge is added just before the first event. Times from a
    constant hazard seldom get a new edge.

    Edges are added one at a time, each at the point that raises the likelihood most. A point must
    pass two tests, in the terms of `_effect_of_splitting`:

    - The change is real: the gain is at least `_LEAST_GAIN`.
    - The change matters: the misplaced events are not small beside the sampling error in a count of
      events, which is about its square root. With 10,000 events, a split must correct 35. Early in
      follow-up the curve is known better, so 10 are enough where only 14 events have happened.
    """
    end = rows.middle[rows.weights > 0].max(initial=0)
    points = np.unique(np.concatenate([_possible_edges(rows), edges, [end]]).clip(max=end))
    # Events at time 0 belong to the first bin, so they must not count as before its left edge.
    events, exposure = rows.events_by(points) * (points > 0), rows.exposure_by(points)
    least_misplaced = np.minimum(
        _LEAST_SHIFT_OF_ALL * np.sqrt(events[-1]), _LEAST_SHIFT_SO_FAR * np.sqrt(events + 2)
    )
    for _ in range(most):
        bounds = np.searchsorted(points, np.append(edges.clip(max=end), end))
        gain, misplaced = _effect_of_splitting(events, exposure, np.unique(bounds))
        gain[misplaced < least_misplaced] = 0
        if gain.max() < _LEAST_GAIN:
            break
        edges = np.union1d(edges, points[gain.argmax()])
    return edges


def _possible_edges(rows: FollowUp) -> np.ndarray:
    """Return the times at which a bin may be split.

    These lie just after each event time, and just before events resume after a lull. Without the
    latter, the first event after a lull would have to share the lull's bin.

    No edge may lie strictly inside a row's censoring interval, because it is not known on which
    side that row's event fell. So an edge may also lie just before an interval, or on an end that
    `LEAST_SHARED` rows share, if one interval closes there and another opens.
    """
    events = rows.event & (rows.weights > 0)
    if not events.any():
        return np.empty(0)
    has_interval = events & (rows.upper > rows.time)
    lower, upper = np.sort(rows.time[has_interval]), np.sort(rows.upper[has_interval])
    gaps = event_gaps(rows)
    opens, closes = np.isin(gaps.times, lower), np.isin(gaps.times, upper)
    visits = gaps.times[opens & closes & (gaps.counts >= LEAST_SHARED)]
    points = np.concatenate([gaps.after, gaps.before[gaps.ends_lull | opens], visits])
    n_begun = np.searchsorted(lower, points, "left")
    n_ended = np.searchsorted(upper, points, "right")
    return points[n_begun == n_ended]


def _effect_of_splitting(
    events: np.ndarray, exposure: np.ndarray, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Compare one constant hazard in each bin with two, for a new edge at each point.

    For example, a point may have 30 events before it in its bin and 10 after, in equal times at
    risk. One hazard expects 20 on each side, so it misplaces 10 events, and the gain is
    ``2 * (30 * log(30 / 20) + 10 * log(10 / 20))``, or 10.5.

    Parameters
    ----------
    events, exposure : ndarray of shape (points,)
        The total events and time at risk up to each point.
    bounds : ndarray of int
        The positions, among the points, of the present edges and of the end of follow-up.

    Returns
    -------
    gain : ndarray of shape (points,)
        Twice the rise in the Poisson log likelihood.
    misplaced : ndarray of shape (points,)
        The number of events that one hazard puts on the wrong side of the point.
    """
    k = np.searchsorted(bounds, np.arange(len(events)), "right")
    first, last = bounds[k - 1], bounds[k.clip(max=len(bounds) - 1)]
    # These have shape (2, points): the part of the bin before the point, and the part after it.
    seen = np.array([events - events[first], events[last] - events]).clip(min=0)
    at_risk = np.array([exposure - exposure[first], exposure[last] - exposure])
    # Where a side has no time at risk, or the bin no event, equal sides give a gain of 0.
    usable = (at_risk > 0).all(axis=0) & seen.any(axis=0)
    seen, at_risk = np.where(usable, seen, 1), np.where(usable, at_risk, 1)
    expected = at_risk * seen.sum(axis=0) / at_risk.sum(axis=0)
    return 2 * xlogy(seen, seen / expected).sum(axis=0), np.abs(seen - expected)[0]


def sum_up_to(times: np.ndarray, keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return, for each time, the sum of the values whose keys are at most that time."""
    order = np.argsort(keys)
    return np.append(0, values[order].cumsum())[np.searchsorted(keys[order], times, "right")]
