"""The distributions with stages, in NumPy. See `general.Predictive`."""

from copy import copy
from typing import Any

import numpy as np

from pymc_cloglog.families.predictive import Predictive, take_last

# Log hazards are clipped here, so that a hazard times no time at all is 0, not NaN.
_LIMIT = 300.0


def with_rows(values: np.ndarray, ndim: int = 3) -> np.ndarray:
    return values if values.ndim == ndim else values[:, None]


def _running(values: np.ndarray) -> np.ndarray:
    """The sums of the first none, one, two and so on along the last axis."""
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), values], -1).cumsum(-1)


def _before(values: np.ndarray) -> np.ndarray:
    """The sum of the earlier entries along the last axis."""
    return _running(values[..., :-1])


class Stages(Predictive):
    """Hazards ``exp(eta + gamma)`` on a sequence of stages."""

    def __init__(self, eta: np.ndarray, gamma: np.ndarray) -> None:
        self.rate, self.base = (np.exp(with_rows(x).clip(-_LIMIT, _LIMIT)) for x in (eta, gamma))

    @property
    def hazards(self) -> np.ndarray:
        return self.rate * self.base

    def hazard_in(self, stage: np.ndarray) -> np.ndarray:
        rate = self.rate if self.rate.shape[-1] == 1 else take_last(self.rate, stage)
        return rate * take_last(self.base, stage)

    def stop_probabilities(self) -> np.ndarray:
        """Of stopping at each stage, and last of passing them all."""
        hazards = self.hazards
        certain = np.full_like(hazards[..., :1], np.inf)
        hazards = np.concatenate([hazards, certain], axis=-1)
        return np.exp(-_before(hazards)) * -np.expm1(-hazards)


class Categories(Stages):
    """Ordered classes, of which the stages may run down from the last."""

    def __init__(self, *values: np.ndarray, levels: list[Any], reverse: bool) -> None:
        super().__init__(*values)
        self.levels, self.reverse = levels, reverse

    def proba(self) -> np.ndarray:
        return self.stop_probabilities()[..., :: -1 if self.reverse else 1]

    def log_proba(self) -> np.ndarray:
        hazards = np.append(self.hazards, np.full_like(self.hazards[..., :1], np.inf), axis=-1)
        return (np.log(-np.expm1(-hazards)) - _before(hazards))[..., :: -1 if self.reverse else 1]

    def mean(self) -> np.ndarray:
        if any(isinstance(level, str) for level in self.levels):
            raise ValueError("The outcome's levels are text, and have no mean. Use predict_proba.")
        return self.proba() @ np.array(self.levels, float)


class Periods(Stages):
    """Survival in whole periods."""

    discrete = True

    def __init__(self, eta: np.ndarray, gamma: np.ndarray) -> None:
        super().__init__(eta, gamma)
        self.last = self.base.shape[-1]

    def given(self, start: np.ndarray) -> "Periods":
        if start.max() >= self.last:
            raise ValueError(f"The model ends with period {self.last}, so given must be below it.")
        later = copy(self)
        later.base = self.base * (np.arange(1, self.last + 1) > start)
        return later

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        passed = self._whole(times)
        if self.rate.shape[-1] == 1:
            return -self.rate * take_last(_running(self.base), passed)
        return -take_last(_running(self.hazards), passed)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(self.log_survival(times))

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """The probability of the event in a period, given survival to it."""
        periods = self._whole(times)
        if np.any((periods != times) | (periods < 1)):
            raise ValueError("The hazard of DiscreteSurvival needs whole periods, counting from 1.")
        return -np.expm1(-self.hazard_in(periods - 1))

    def density(self, times: np.ndarray) -> np.ndarray:
        return self.hazard(times) * self.survival(times - 1)

    def rmst(self, times: np.ndarray) -> np.ndarray:
        k, reached = self._whole(times), np.exp(-_running(self.hazards))
        return take_last(_before(reached), k) + take_last(reached, k) * (times - k)

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        """Infinite where the quantile lies beyond the last period."""
        short = self.hazards.cumsum(-1)[..., None, :] < -np.log1p(-q)[..., None]
        return np.where(short[..., -1], np.inf, short.sum(-1) + 1)

    def _whole(self, times: np.ndarray) -> np.ndarray:
        if times.max(initial=0) > self.last:
            raise ValueError(
                f"The model ends with period {self.last}, so times may not exceed that."
            )
        return times.clip(min=0).astype(int)


class Bins(Stages):
    """Survival in continuous time."""

    edges: np.ndarray

    def __init__(self, eta: np.ndarray, gamma: np.ndarray, edges: np.ndarray) -> None:
        super().__init__(eta, gamma)
        self.edges = edges[0]
        self._start = np.zeros(1)

    def given(self, start: np.ndarray) -> "Bins":
        later = copy(self)
        later._start = np.maximum(start, self._start)
        return later

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        k, part = self._locate(times)
        factor, steps = (self.rate, self.base) if self.rate.shape[-1] == 1 else (1.0, self.hazards)
        return -factor * (take_last(_before(steps * self._widths), k) + take_last(steps, k) * part)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(self.log_survival(times))

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.hazard_in(self._locate(times)[0])

    def density(self, times: np.ndarray) -> np.ndarray:
        return np.where(times < self._start, 0.0, self.hazard(times) * self.survival(times))

    def rmst(self, times: np.ndarray) -> np.ndarray:
        hazards, (k, part) = self.hazards, self._locate(times)
        reached, own = np.exp(-_before(hazards * self._widths)), take_last(hazards, k)
        whole = reached * -np.expm1(-hazards * self._widths) / hazards
        in_last = take_last(reached, k) * -np.expm1(-own * part) / own
        return np.minimum(times, self._start) + take_last(_before(whole), k) + in_last

    def mean(self) -> np.ndarray:
        return self.rmst(np.array([np.inf]))[..., 0]

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        hazards, target = self.hazards, -np.log1p(-q)
        before = _before(hazards * self._widths)
        k = (before[..., None, 1:] < target[..., None]).sum(-1)
        left = np.maximum(self.edges[k], self._start)
        return left + (target - take_last(before, k)) / take_last(hazards, k)

    @property
    def _widths(self) -> np.ndarray:
        """Of what is left of each bin after the start."""
        return np.diff(np.maximum(np.append(self.edges, np.inf), self._start))

    def _locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bin of each time, and the time at risk in that bin."""
        k = (np.searchsorted(self.edges, times) - 1).clip(min=0)
        return k, (times - np.maximum(self.edges[k], self._start)).clip(min=0)
