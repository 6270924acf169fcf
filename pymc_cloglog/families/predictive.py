"""Each family's distribution for a batch of draws, in NumPy.

Parameters arrive with an axis of draws in front. Results are (draws, rows, ...), where the rows
may be 1 if nothing varies over them.
"""

from typing import Any

import numpy as np

# Log hazards are clipped here, so that a hazard times no time at all is 0, not NaN.
_LIMIT = 300.0


def with_rows(values: np.ndarray, ndim: int = 3) -> np.ndarray:
    return values if values.ndim == ndim else values[:, None]


def _before(values: np.ndarray) -> np.ndarray:
    """The sum of the earlier entries along the last axis."""
    return np.concatenate([np.zeros_like(values[..., :1]), values[..., :-1]], -1).cumsum(-1)


def _take(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, index, axis=-1)


class Stages:
    """Hazards ``exp(eta + gamma)`` on a sequence of stages."""

    def __init__(self, eta: np.ndarray, gamma: np.ndarray) -> None:
        self.rate, self.base = (np.exp(with_rows(x).clip(-_LIMIT, _LIMIT)) for x in (eta, gamma))

    @property
    def hazards(self) -> np.ndarray:
        return self.rate * self.base

    def hazard_over(self, exposure: np.ndarray) -> np.ndarray:
        """Cumulative hazards for (stages, times) exposures, without the stages if proportional."""
        if self.rate.shape[-1] == 1:
            return self.rate * (self.base @ exposure)
        return self.hazards @ exposure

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

    def mean(self) -> np.ndarray:
        if any(isinstance(level, str) for level in self.levels):
            raise ValueError("The outcome's levels are text, and have no mean. Use predict_proba.")
        return self.proba() @ np.array(self.levels, float)


class Periods(Stages):
    """Survival in whole periods."""

    def survival(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-self.hazard_over(self._periods(times)[:, None] <= times))

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return 1 - self.survival(times)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """The probability of the event in a period, given survival to it."""
        if not np.isin(times, self._periods(times)).all():
            raise ValueError("The hazard of DiscreteSurvival needs whole periods, counting from 1.")
        return -np.expm1(-self.hazards[..., times.astype(int) - 1])

    def density(self, times: np.ndarray) -> np.ndarray:
        return self.hazard(times) * self.survival(times - 1)

    def rmst(self, times: np.ndarray) -> np.ndarray:
        in_period = np.clip(times - self._periods(times)[:, None] + 1, 0, 1)
        return np.exp(-_before(self.hazards)) @ in_period

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        """Infinite where the quantile lies beyond the last period."""
        short = self.hazards.cumsum(-1)[..., None, :] < -np.log1p(-q)[:, None]
        return np.where(short[..., -1], np.inf, short.sum(-1) + 1)

    def _periods(self, times: np.ndarray) -> np.ndarray:
        last = self.base.shape[-1]
        if times.max() > last:
            raise ValueError(f"The model ends with period {last}, so times may not exceed that.")
        return np.arange(1, last + 1)


class Bins(Stages):
    """Survival in continuous time."""

    def __init__(self, eta: np.ndarray, gamma: np.ndarray, edges: np.ndarray) -> None:
        super().__init__(eta, gamma)
        self.edges = edges[0]
        self.widths = np.append(np.diff(self.edges), np.inf)

    def survival(self, times: np.ndarray) -> np.ndarray:
        return np.exp(-self._cumulative(times))

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(-self._cumulative(times))

    def hazard(self, times: np.ndarray) -> np.ndarray:
        k = self._bin_of(times)
        return self.base[..., k] * (self.rate if self.rate.shape[-1] == 1 else self.rate[..., k])

    def density(self, times: np.ndarray) -> np.ndarray:
        return np.where(times < 0, 0.0, self.hazard(times) * self.survival(times))

    def rmst(self, times: np.ndarray) -> np.ndarray:
        hazards, k = self.hazards, self._bin_of(times)
        reached = np.exp(-_before(hazards * self.widths))
        whole = reached * -np.expm1(-hazards * self.widths) / hazards
        part = -np.expm1(-hazards[..., k] * (times - self.edges[k])) / hazards[..., k]
        return _before(whole)[..., k] + reached[..., k] * part

    def mean(self) -> np.ndarray:
        return self.rmst(np.array([np.inf]))[..., 0]

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        hazards, target = self.hazards, -np.log1p(-q)
        before = _before(hazards * self.widths)
        k = (before[..., None, 1:] < target[:, None]).sum(-1)
        return self.edges[k] + (target - _take(before, k)) / _take(hazards, k)

    def _bin_of(self, times: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.edges, times) - 1).clip(min=0)

    def _cumulative(self, times: np.ndarray) -> np.ndarray:
        return self.hazard_over(np.clip(times - self.edges[:, None], 0, self.widths[:, None]))
