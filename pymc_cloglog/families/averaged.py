"""A distribution averaged over cases, such as the effects that a new group may have."""

import numpy as np
from scipy import special

from pymc_cloglog.families.numerics import Curve, invert_cdf
from pymc_cloglog.families.predictive import Predictive


class Averaged(Predictive):
    """``cases`` has the cases of each draw side by side, along its axis of draws.

    ``log_weights`` has shape (draws or 1, cases, rows or 1). They need not be normalised.
    """

    def __init__(self, cases: Predictive, log_weights: np.ndarray) -> None:
        self._cases, self.discrete, self.last = cases, cases.discrete, cases.last
        self._log_weights = special.log_softmax(log_weights, axis=1)

    def proba(self) -> np.ndarray:
        return self.average(self._cases.proba())

    def log_proba(self) -> np.ndarray:
        return self.log_average(self._cases.log_proba())

    def mean(self) -> np.ndarray:
        return self.average(self._cases.mean())

    def density(self, values: np.ndarray) -> np.ndarray:
        return self.average(self._cases.density(self._for_cases(values)))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self.average(self._cases.cdf(self._for_cases(values))), 1)

    def rmst(self, times: np.ndarray) -> np.ndarray:
        return self.average(self._cases.rmst(self._for_cases(times)))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self.log_average(self._cases.log_density(self._for_cases(values)))

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self.log_average(self._cases.log_survival(self._for_cases(values))), 0)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """Among the survivors, who are the less frail."""
        times = self._for_cases(times)
        alive = self._cases.log_survival(times - self.discrete)
        failing = np.where(alive > -np.inf, alive + np.log(self._cases.hazard(times)), -np.inf)
        return np.exp(self.log_average(failing) - self.log_average(alive))

    def event_rate(self, times: np.ndarray) -> np.ndarray:
        return self.average(self._cases.event_rate(self._for_cases(times)))

    def expected_events(self, times: np.ndarray) -> np.ndarray:
        return self.average(self._cases.expected_events(self._for_cases(times)))

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        own = self._split(self._cases.quantiles(q))[0]
        return invert_mixed(self.cdf, q, own[:, own.shape[1] // 2], self)

    def given(self, start: np.ndarray) -> "Averaged":
        return Averaged(self._cases.given(start), self.among_survivors(start)._log_weights)

    def among_survivors(self, start: np.ndarray) -> "Averaged":
        """The same cases, weighted as they are among those who outlive ``start``."""
        alive = self._split(self._cases.log_survival(start)[..., 0])[0]
        return Averaged(self._cases, self._log_weights + alive)

    def average(self, values: np.ndarray) -> np.ndarray:
        by_case, log_weights = self._split(values)
        return (np.exp(log_weights) * by_case).sum(axis=1)

    def log_average(self, logs: np.ndarray) -> np.ndarray:
        by_case, log_weights = self._split(logs)
        return np.logaddexp.reduce(log_weights + by_case, axis=1)

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_case = values.reshape(-1, self._log_weights.shape[1], *values.shape[1:])
        extra = by_case.ndim - self._log_weights.ndim
        return by_case, self._log_weights[(..., *[None] * extra)]

    def _for_cases(self, points: np.ndarray) -> np.ndarray:
        by_draw = points.ndim >= 3 and len(points) > 1
        return points.repeat(self._log_weights.shape[1], axis=0) if by_draw else points


def invert_mixed(cdf: Curve, q: np.ndarray, guess: np.ndarray, part: Predictive) -> np.ndarray:
    """Quantiles of an average of distributions like ``part``, which lie near ``guess``."""
    guess = np.nan_to_num(guess, nan=0.0, posinf=part.last if part.last < np.inf else 1.0)
    margin = 1.0 if part.discrete else 0.05 * np.abs(guess)
    near = guess - margin, guess + margin
    return invert_cdf(lambda x: cdf(np.minimum(x, part.last)), q, discrete=part.discrete, near=near)
