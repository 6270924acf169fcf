"""What every outcome's distribution can do, and the one that serves any `Law`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cloglog.families.laws.law import CensoredLaw, Law, TruncatedLaw
from pymc_cloglog.families.recipes import Recipe, recipe


def take_last(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    if index.ndim == 1:
        return values[..., index]
    return np.take_along_axis(values, index[(None,) * (values.ndim - index.ndim)], axis=-1)


class Predictive:
    """An outcome's distribution at some rows, under a batch of draws.

    A subclass has a method for each of its family's quantities. Points come as (points,), or with
    axes of rows, or of draws and rows, in front. Results are (draws, rows, points or classes),
    where the rows may be 1 if nothing varies over them.
    """

    discrete = False  # whether the outcome is a whole number
    last = np.inf  # the largest value that can be asked about
    edges: np.ndarray | None = None  # the left edges of steps in which the hazard is constant

    proba: Callable[..., np.ndarray]
    mean: Callable[..., np.ndarray]
    density: Callable[..., np.ndarray]
    cdf: Callable[..., np.ndarray]
    quantiles: Callable[..., np.ndarray]
    hazard: Callable[..., np.ndarray]
    rmst: Callable[..., np.ndarray]

    def log_proba(self) -> np.ndarray:
        return np.log(self.proba())

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return np.log(self.density(values))

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(-self.cdf(values))

    def survival(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.log_survival(values))

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        """In whole periods, the sum of their hazards."""
        if not self.discrete:
            return -self.log_survival(times)
        periods = times.clip(min=0).astype(int)
        logs = self.log_survival(np.arange(periods.max() + 1.0))
        return take_last(-np.expm1(np.diff(logs, prepend=0)).cumsum(axis=-1), periods)

    def event_rate(self, times: np.ndarray) -> np.ndarray:
        """The hazard of an event that recurs, so that nobody leaves by it."""
        return self.hazard(times)

    def expected_events(self, times: np.ndarray) -> np.ndarray:
        return self.cumulative_hazard(times)

    def given(self, start: np.ndarray) -> "Predictive":
        """The distribution given that the outcome exceeds ``start``, of shape (rows or 1, 1)."""
        return General(_AsLaw(self)).given(start)

    def censored(self, low: np.ndarray, high: np.ndarray) -> "Predictive":
        """The distribution of what is recorded, if values beyond these bounds are moved to them."""
        return General(_AsLaw(self)).censored(low, high)


class General(Predictive):
    """A law whose parameters end in an axis of length 1, for the points."""

    def __init__(self, law: Law, classes: int = 0) -> None:
        self._law, self._classes, self.discrete = law, classes, law.discrete

    def proba(self) -> np.ndarray:
        return np.exp(self.log_proba())

    def log_proba(self) -> np.ndarray:
        return self.log_density(np.arange(float(self._classes)))

    def mean(self) -> np.ndarray:
        if self._classes:
            return self.proba() @ np.arange(self._classes)
        return self._law.mean()[..., 0]

    def density(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self._law.logp(values))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self._law.logp(values)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self._law.cdf(values)

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        return self._law.logsf(values)

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        return self._law.icdf(q)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return np.exp(self._law.logp(times) - self._law.logsf(times - self.discrete))

    def rmst(self, times: np.ndarray) -> np.ndarray:
        return self._law.mean_between(np.array([-np.inf]), times) + times * self.survival(times)

    def given(self, start: np.ndarray) -> "General":
        return General(TruncatedLaw(self._law, start, np.array([np.inf])), self._classes)

    def censored(self, low: np.ndarray, high: np.ndarray) -> "General":
        return General(CensoredLaw(self._law, low.astype(float), high.astype(float)), self._classes)


class Vectors(Predictive):
    """A multivariate law. Its values have an axis for the outcome's entries, and no points."""

    def __init__(self, law: Law) -> None:
        self._law = law

    def mean(self) -> np.ndarray:
        return self._law.mean()[..., 0, :]

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self._law.logp(np.swapaxes(values, -1, -2))


@recipe("law")
def of_law(*values: np.ndarray, law: Recipe, classes: int, vectors: bool) -> Predictive:
    return Vectors(law(*values)) if vectors else General(law(*values), classes)


class _AsLaw(Law):
    def __init__(self, distribution: Any) -> None:
        self._distribution, self.discrete = distribution, distribution.discrete

    def logp(self, x: np.ndarray) -> np.ndarray:
        return self._distribution.log_density(x)

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        return np.log(self._distribution.cdf(x))

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return np.where(x == np.inf, -np.inf, self._distribution.log_survival(x))
