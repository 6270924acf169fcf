"""Tied event times, each of which is read as an interval that ends at that time.

Where ``d`` of ``n`` rows fail at one exact time, a continuous hazard leaves a share ``exp(-d / n)``
of them alive. Kaplan-Meier leaves ``1 - d / n``, and so does a hazard that is told only that they
failed during a *step*: the interval since the event time before. With events in whole years, an
event at 3 lies in the step ``(2, 3]``.

A *tie* is three numbers: the start of its step, the shared time, and the end of its step. The last
two are equal, except at time 0. That step ends with the *instant*, a very short first bin. It
starts before 0, so that its width is like the next step's, though nobody is at risk there. In whole
years, the ties are ``(-1, 0, instant)``, ``(instant, 1, 1)``, ``(1, 2, 2)`` and so on.
"""

from typing import Any

import numpy as np

from pymc_cloglog.data.bins import LEAST_SHARED, FollowUp, event_gaps, sum_up_to

# The length of the instant, as a share of the rows' mean time.
INSTANT = 1e-9
# A time is tied if `LEAST_SHARED` events share it, and they are this share of the rows at risk.
# Smaller ties, read as exact, move a survival curve by less than 0.002 in all.
_LEAST_RISK = 0.01
# Times are multiplied by this before a comparison, which then ignores the rounding of floats.
_JUST_BELOW = 1 - 1e-11


def _are_tied(times: np.ndarray, rows: FollowUp) -> np.ndarray:
    """Return whether enough of the rows have their event at each of these times."""
    before, counts = np.where(times > 0, times * _JUST_BELOW, -1), rows.counts
    exact = counts * (rows.event & (rows.upper == rows.time))
    failed = sum_up_to(times, rows.time, exact) - sum_up_to(before, rows.time, exact)
    entered = sum_up_to(before.clip(min=0), rows.entry, counts)
    at_risk = entered - sum_up_to(before, rows.middle, counts)
    return failed >= np.maximum(LEAST_SHARED, _LEAST_RISK * at_risk) * _JUST_BELOW


def _instant(rows: FollowUp) -> float:
    """Return the length of the instant. Competing causes have the same rows, and so share it."""
    return INSTANT * float(rows.weights @ rows.time) / (rows.weights.sum() or 1)


def _has_instant(edges: np.ndarray, rows: FollowUp) -> bool:
    """Return whether the first bin is the instant, as it would be for these rows or like ones."""
    return len(edges) > 1 and edges[1] < 10 * _instant(rows)


def with_instant(edges: np.ndarray, rows: FollowUp) -> np.ndarray:
    """Return the bins' left edges, with a first bin for the events at time 0 if they are tied."""
    is_needed = _are_tied(np.zeros(1), rows)[0] and not _has_instant(edges, rows)
    return np.union1d(edges, _instant(rows)) if is_needed else edges


def find_ties(rows: FollowUp, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the tied event times, for a hazard whose bins have these left edges.

    A step starts at the event time before, or at 0. After a lull it starts later, and is about as
    long as the gaps that follow. Time 0 has a step only if the first bin is the instant.

    Returns
    -------
    ties : ndarray of shape (ties, 3)
        In the order of time. They hold rows' own times, so a saved fit must not hold them.
    steps : ndarray of shape (ties, 2)
        Their starts and ends, moved into the gaps between the times as the edges of bins are.
    """
    if not np.any(rows.event & (rows.weights > 0)):
        return np.empty((0, 3)), np.empty((0, 2))
    gaps = event_gaps(rows)
    tied, at_zero = _are_tied(gaps.times, rows), gaps.times == 0
    has_instant = (tied & at_zero).any() and _has_instant(edges, rows)
    tied &= has_instant | ~at_zero
    first_width = gaps.after[1] if len(gaps.after) > 1 else _instant(rows) / INSTANT

    def steps_to(ends: np.ndarray) -> np.ndarray:
        ends = np.where(at_zero, edges[1] if has_instant else 0.0, ends)
        starts = np.where(gaps.ends_lull, gaps.before, np.append(0, ends[:-1]))
        return np.column_stack([np.where(at_zero, -first_width, starts), ends])[tied]

    return np.insert(steps_to(gaps.times), 1, gaps.times[tied], axis=1), steps_to(gaps.after)


def find_step(steps: Any, times: Any, xp: Any = np) -> tuple[Any, Any]:
    """Return whether each time lies in a step, and that step's row of ``steps``.

    Each row of ``steps`` begins with a start and finishes with an end, so it may be a tie. A step
    holds its end, and holds its start only if that is 0. ``xp`` is NumPy or ``pytensor.tensor``.
    """
    times = times * _JUST_BELOW
    padded = xp.concatenate([steps, -xp.ones((1, steps.shape[1]))])
    step = padded[xp.searchsorted(steps[:, -1], times)]
    start, end = step[..., 0], step[..., -1]
    return ((times > start) | (start <= 0)) & (times >= 0) & (times <= end), step


def read_in_steps(
    ties: Any, entry: Any, time: Any, upper: Any, event: Any, xp: Any = np
) -> tuple[Any, Any, Any, Any]:
    """Return each row's ``entry``, ``time`` and ``upper`` under these ties, and a width.

    As in Kaplan-Meier, a row is at risk for a whole step if it is at risk at the tied time, and
    otherwise for none of it. With a tie at 3 whose step is ``(2, 3]``, an event at 3 gets the time
    2 and the upper end 3. An entry or a censoring at 2.5 moves back to 2, and one at 3 stays. So
    cutting a row into spells changes nothing. The width is that of a tied event's step, or else 1.

    The arrays have shape (rows,), and ``event`` is boolean. A row is interval-censored if ``upper``
    is finite and above ``time``, and then keeps its interval. ``xp`` is as in `find_step`.
    """
    inside, tie = find_step(ties, entry, xp)
    entry = xp.where(inside & (entry < tie[..., 1] * _JUST_BELOW), tie[..., 0], entry)
    inside, tie = find_step(ties, time, xp)
    start, shared, end = tie[..., 0], tie[..., 1], tie[..., 2]
    inside = inside & ~((upper > time) & (upper < np.inf))
    is_tied = inside & event & (entry < end * _JUST_BELOW)
    leaves = xp.where(is_tied | (time < shared * _JUST_BELOW), start, end)
    time = xp.where(is_tied | inside & ~event, xp.maximum(leaves, entry), time)
    upper = xp.where(is_tied, end, xp.where(inside, time, upper))
    return entry, time, upper, xp.where(is_tied, end - start, 1.0)
