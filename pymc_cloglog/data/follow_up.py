"""What is known of each row's event time."""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.data.messages import warn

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
