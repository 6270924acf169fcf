"""Plain estimates, each with the standard error by which a model's distance from it is judged."""

from typing import NamedTuple

import numpy as np

# Near 0 and 1, distances of many standard errors may still be too small to matter.
LEAST_ERROR = 0.003


class Estimate(NamedTuple):
    """Values at some points."""

    points: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    def gap(self, predicted: np.ndarray) -> float:
        """The largest distance, in standard errors."""
        return float(np.max(np.abs(predicted - self.values) / self.errors))


def share_error(share: np.ndarray, rows: np.ndarray | int) -> np.ndarray:
    """With two successes and two failures added, so that a share of 0 has an error too."""
    share = (share * rows + 2) / (rows + 4)
    return np.maximum(np.sqrt(share * (1 - share) / rows), LEAST_ERROR)


def empirical_cdf(y: np.ndarray, points: np.ndarray) -> Estimate:
    """The share of the rows up to each point."""
    share = (y[:, None] <= points).mean(axis=0)
    return Estimate(points, share, share_error(share, len(y)))


def mean(y: np.ndarray) -> Estimate:
    """The sample mean."""
    return Estimate(np.zeros(1), y.mean(keepdims=True), y.std(keepdims=True) / np.sqrt(len(y)))


def class_gap(y: np.ndarray, shares: np.ndarray) -> float:
    """The distance of classes' probabilities from the data, in the distribution and the mean."""
    levels = np.arange(len(shares))
    # If nearly all rows share a class, the mean's standard error is no yardstick.
    in_mean = mean(y).gap(shares @ levels) if y.std() > 0.5 else 0.0
    return max(empirical_cdf(y, levels).gap(shares.cumsum()), in_mean)


def aalen_johansen(time: np.ndarray, cause: np.ndarray, points: np.ndarray) -> Estimate:
    """The incidence of cause 1. With no other cause, it is one minus the Kaplan-Meier curve."""
    times, place = np.unique(time, return_inverse=True)
    at_risk = np.bincount(place)[::-1].cumsum()[::-1]
    alive = np.append(1, np.cumprod(1 - np.bincount(place, cause > 0) / at_risk))
    incidence = np.append(0, np.cumsum(alive[:-1] * np.bincount(place, cause == 1) / at_risk))
    k = np.searchsorted(times, points, "right")
    # Peto's effective sample size: the rows at risk, over the share still alive.
    last = np.searchsorted(times, points).clip(max=len(times) - 1)
    return Estimate(points, incidence[k], share_error(incidence[k], at_risk[last] / alive[last]))


def followed_times(time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Times through the events and through the follow-up, while five rows are at risk."""
    end, shares = np.sort(time)[-5], np.linspace(0.025, 0.975, 20)
    times = np.append(np.quantile(time[event], shares, method="lower"), end * shares)
    if len(np.unique(time)) < len(time) / 2:  # Rounded times say nothing of the moments between.
        times = np.unique(time)[np.searchsorted(np.unique(time), times)]
    return np.unique(times[(times > 0) & (times <= end)])
