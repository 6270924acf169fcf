"""Measures of accuracy for right-censored times, with delayed entry."""

from typing import Literal, NamedTuple

import numpy as np

_PAIRS = 2**22  # compared at once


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
    for own in np.array_split(events, 1 + len(events) * len(risk) // _PAIRS):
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
