"""The predictive distributions of the likelihoods with stages, in NumPy.

`Predictive` describes their methods, and the shapes that those take and return.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import reduce
from typing import Any

import numpy as np

from pymc_cloglog.data.ties import find_step
from pymc_cloglog.families.likelihoods.piecewise import Hazard, Integral, integrate
from pymc_cloglog.families.predictive import Predictive, take_last

# `eta` and `gamma` are each clipped to this size, so that exp(eta + gamma) is finite. An infinite
# hazard times no time at risk would be NaN.
_LIMIT = 300.0
NO_STEPS = np.empty((0, 2))


def with_rows(values: np.ndarray, ndim: int = 3) -> np.ndarray:
    """Insert an axis of one row after the draws, unless there are ``ndim`` axes already."""
    return values if values.ndim == ndim else values[:, None]


def _partial_sums(values: np.ndarray) -> np.ndarray:
    """Return cumulative sums from 0 along the last axis: ``[1, 2, 3]`` gives ``[0, 1, 3, 6]``."""
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), values], -1).cumsum(-1)


def _sums_before(values: np.ndarray) -> np.ndarray:
    """Sum the earlier entries along the last axis: ``[1, 2, 3]`` gives ``[0, 1, 3]``."""
    return _partial_sums(values[..., :-1])


class Stages(Predictive):
    """A sequence of stages, with the hazards ``exp(eta + gamma)``.

    Attributes
    ----------
    rate : ndarray
        ``exp(eta)``, as (draws, rows or 1, stages), or with a last axis of 1 if it is proportional.
    base : ndarray
        ``exp(gamma)``, as (draws, rows or 1, stages).
    """

    def __init__(self, eta: np.ndarray, gamma: np.ndarray) -> None:
        self.rate, self.base = (np.exp(with_rows(x).clip(-_LIMIT, _LIMIT)) for x in (eta, gamma))

    @property
    def hazards(self) -> np.ndarray:
        """The hazard of every stage, as (draws, rows, stages)."""
        return self.rate * self.base

    def hazard_in(self, stage: np.ndarray) -> np.ndarray:
        """Return the hazard in the given stages, whose indices are shaped like points."""
        rate = self.rate if self.rate.shape[-1] == 1 else take_last(self.rate, stage)
        return rate * take_last(self.base, stage)

    def stop_probabilities(self) -> np.ndarray:
        """Return the probabilities of stopping in each stage, and last of passing them all."""
        hazards = np.moveaxis(self.hazards, -1, 0)
        # NumPy is several times as fast on one stage at a time as along a short last axis.
        chances = np.ones((len(hazards) + 1, *hazards.shape[1:]))
        for k, hazard in enumerate(hazards):
            minus = -hazard
            np.multiply(chances[k], np.exp(minus), out=chances[k + 1])
            chances[k] *= -np.expm1(minus)
        return np.moveaxis(chances, 0, -1)


class Categories(Stages):
    """Ordered classes. A row's class is the number of stages that it passes.

    With ``reverse``, the stages run down from the last class.
    """

    def __init__(self, *values: np.ndarray, levels: list[Any], reverse: bool) -> None:
        super().__init__(*values)
        self.levels, self.reverse = levels, reverse

    def proba(self) -> np.ndarray:
        return self.stop_probabilities()[..., :: -1 if self.reverse else 1]

    def log_proba(self) -> np.ndarray:
        hazards = np.append(self.hazards, np.full_like(self.hazards[..., :1], np.inf), axis=-1)
        return (np.log(-np.expm1(-hazards)) - _sums_before(hazards))[
            ..., :: -1 if self.reverse else 1
        ]

    def mean(self) -> np.ndarray:
        if any(isinstance(level, str) for level in self.levels):
            raise ValueError("The outcome's levels are text, and have no mean. Use predict_proba.")
        return self.proba() @ np.array(self.levels, float)


class Periods(Stages):
    """Survival in whole periods. Periods count from 1, so period ``k`` is stage ``k - 1``."""

    discrete = True

    def __init__(self, eta: np.ndarray, gamma: np.ndarray) -> None:
        super().__init__(eta, gamma)
        self.last = self.base.shape[-1]

    def given(self, start: np.ndarray) -> "Periods":
        if start.max() >= self.last:
            raise ValueError(f"The model ends with period {self.last}, so given must be below it.")
        later = copy(self)  # The periods that are known to be survived get no hazard.
        later.base = self.base * (np.arange(1, self.last + 1) > start)
        return later

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        passed = self._periods_passed(times)
        if self.rate.shape[-1] == 1:
            return -self.rate * take_last(_partial_sums(self.base), passed)
        return -take_last(_partial_sums(self.hazards), passed)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(self.log_survival(times))

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """Return the probability of the event in a period, given survival to that period."""
        periods = self._periods_passed(times)
        if np.any((periods != times) | (periods < 1)):
            raise ValueError("The hazard of DiscreteSurvival needs whole periods, counting from 1.")
        return -np.expm1(-self.hazard_in(periods - 1))

    def density(self, times: np.ndarray) -> np.ndarray:
        return self.hazard(times) * self.survival(times - 1)

    def rmst(self, times: np.ndarray) -> np.ndarray:
        k, reached = self._periods_passed(times), np.exp(-_partial_sums(self.hazards))
        return take_last(_sums_before(reached), k) + take_last(reached, k) * (times - k)

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        """Return each quantile's period, or infinity if it lies beyond the last period."""
        is_below = self.hazards.cumsum(-1)[..., None, :] < -np.log1p(-q)[..., None]
        return np.where(is_below[..., -1], np.inf, is_below.sum(-1) + 1)

    def _periods_passed(self, times: np.ndarray) -> np.ndarray:
        """Return the number of whole periods that have ended by each time."""
        if times.max(initial=0) > self.last:
            raise ValueError(
                f"The model ends with period {self.last}, so times may not exceed that."
            )
        return times.clip(min=0).astype(int)


class Bins(Stages):
    """Survival in continuous time, where the stages are bins and the last bin has no end.

    ``edges`` holds the bins' left edges. It comes with an axis of draws, but does not vary along
    it. ``steps`` has shape (steps, 2), and holds the start and end of each interval whose events
    were recorded at one tied time. See `data.ties`.

    Here `base` never has rows, and several bins may share one entry of `rate`.
    """

    edges: np.ndarray

    def __init__(
        self, eta: np.ndarray, gamma: np.ndarray, edges: np.ndarray, steps: np.ndarray = NO_STEPS
    ) -> None:
        super().__init__(eta, gamma)
        self.edges, self.steps = edges[0], steps
        self._start = np.zeros(1)  # the time up to which survival is given
        if self.base.shape[1] > 1:
            self.rate, self.base = self.rate * self.base, np.ones_like(self.base[:, :1])
        self._stage = np.arange(len(self.edges)).clip(max=self.rate.shape[-1] - 1)  # of each bin

    @property
    def hazards(self) -> np.ndarray:
        return self.hazard_in(np.arange(len(self.edges)))

    def hazard_in(self, stage: np.ndarray) -> np.ndarray:
        rate = self.rate if self.rate.shape[-1] == 1 else take_last(self.rate, self._stage[stage])
        return rate * take_last(self.base, stage)

    @property
    def piecewise(self) -> Hazard:
        return Hazard(self.edges, np.moveaxis(self.rate, -1, 0), self._stage, self.base[:, 0].T)

    def until(self, end: float) -> "Bins":
        """Drop the steps that start after ``end``, which no time up to then depends on."""
        earlier = copy(self)
        earlier.steps = self.steps[self.steps[:, 0] <= end]
        return earlier

    def given(self, start: np.ndarray) -> "Bins":
        later = copy(self)
        later._start = np.maximum(start, self._start)
        return later

    def survival(self, times: np.ndarray) -> np.ndarray:
        logs = self.log_survival(times)  # At many times, a new array costs more than the `exp`.
        return np.exp(logs, out=logs)

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        hazard = self.cumulative_hazard(times)
        return np.negative(hazard, out=hazard)

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        if self.rate.shape[-1] > 1:
            return integrate(Integral.HAZARD, [self.piecewise], self._start, times)
        # With proportional hazards, only the baseline needs summing over the bins.
        k = self._bin_of(times)
        time_in_bin = (times - np.maximum(self.edges[k], self._start)).clip(min=0)
        in_earlier_bins = take_last(_sums_before(self.base * self._widths), k)
        return self.rate * (in_earlier_bins + take_last(self.base, k) * time_in_bin)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(self.log_survival(times))

    def hazard(self, times: np.ndarray) -> np.ndarray:
        return self.hazard_in(self._bin_of(times))

    def density(self, times: np.ndarray) -> np.ndarray:
        since = np.where(self._start > 0, self._start, -np.inf)  # Time 0's step starts before 0.
        density = recorded_density(self, self.steps, times, since)
        return np.where(times < self._start, 0.0, density)

    def event_rate(self, times: np.ndarray) -> np.ndarray:
        return self.counted().hazard(times)

    def expected_events(self, times: np.ndarray) -> np.ndarray:
        return self.counted().cumulative_hazard(times)

    def counted(self) -> "Bins":
        """Return the rate of recorded events. A step records at most one, with ``1 - exp(-H)``."""
        if not len(self.steps):
            return self
        return self.scaled(self.steps, _ratio(np.expm1, self.hazard_over(self.steps)))

    def hazard_over(self, steps: np.ndarray) -> np.ndarray:
        """Return the cumulative hazard of each whole step, as (steps, draws, rows)."""
        edges, rates, stage, base = self.piecewise
        right = np.minimum(np.append(edges[1:], np.inf), steps[:, 1:])
        widths = right - np.maximum(edges, steps[:, :1])  # (steps, bins)
        total = np.zeros((len(steps), *rates.shape[1:]))
        for step, k in np.argwhere(widths > 0):
            total[step] += rates[stage[k]] * (widths[step, k] * base[k, :, None])
        return total

    def scaled(self, steps: np.ndarray, factors: np.ndarray) -> "Bins":
        """Multiply the hazard in each step by its factor. ``factors`` is (steps, draws, rows)."""
        edges, rates, stage, base = self.piecewise.on(np.union1d(self.edges, steps.clip(min=0)))
        middles = edges + np.diff(edges, append=2 * edges[-1]) / 2
        step = np.where(find_step(steps, middles)[0], np.searchsorted(steps[:, 1], middles), -1)
        # Each pair of an old stage and a step is a new stage. A step of -1 stands for none.
        pairs, stage = np.unique(
            [stage, step.clip(max=len(steps) - 1)], axis=1, return_inverse=True
        )
        shape = np.broadcast_shapes(rates.shape[1:], factors.shape[1:])
        new_rates = np.empty((pairs.shape[1], *shape))
        for (old, k), new in zip(pairs.T, new_rates, strict=True):
            np.multiply(rates[old], factors[k] if k >= 0 else 1.0, out=new)
        scaled = copy(self)
        scaled.edges, scaled._stage = edges, stage.ravel()
        scaled.rate, scaled.base = np.moveaxis(new_rates, 0, -1), base.T[:, None]
        return scaled

    def rmst(self, times: np.ndarray) -> np.ndarray:
        later = integrate(Integral.SURVIVAL, [self.piecewise], self._start, times)
        return np.minimum(times, self._start) + later

    def mean(self) -> np.ndarray:
        return self.rmst(np.array([np.inf]))[..., 0]

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        """Find the bin where the cumulative hazard reaches ``-log(1 - q)``, and solve within it."""
        # With proportional hazards, only the baseline needs summing over the bins.
        factor, hazards = (
            (self.rate, self.base) if self.rate.shape[-1] == 1 else (1.0, self.hazards)
        )
        target = -np.log1p(-q) / factor
        before = _sums_before(hazards * self._widths)
        k = (before[..., None, 1:] < target[..., None]).sum(-1)
        left = np.maximum(self.edges[k], self._start)
        return left + (target - take_last(before, k)) / take_last(hazards, k)

    @property
    def _widths(self) -> np.ndarray:
        """The length of the part of each bin that lies after the start."""
        return np.diff(np.maximum(np.append(self.edges, np.inf), self._start))

    def _bin_of(self, times: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.edges, times) - 1).clip(min=0)


def _ratio(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Overwrite each ``x`` of ``values`` (steps, ...) with ``function(-x) / -x``, or 0 with 1."""
    for x in values:  # One step at a time stays in the cache.
        minus = -1e-100 - x
        np.divide(function(minus), minus, out=x)
    return values


def recorded_density(
    distribution: Predictive, steps: np.ndarray, times: np.ndarray, since: Any = -np.inf
) -> np.ndarray:
    """Return the density of a time to an event, which within a step is its mean over that step.

    A tied time is thus judged by the chance of its step, on the same scale as an exact time. Only
    the part of a step after ``since`` counts.
    """
    density = distribution.hazard(times) * distribution.survival(times)
    if not len(steps):
        return density
    inside, step = find_step(steps, times)
    start, end = np.maximum(step[..., 0], since), np.maximum(step[..., 1], since)
    inside = inside & (end > start)
    reached = distribution.log_survival(start)
    chance = np.exp(reached) * -np.expm1(distribution.log_survival(end) - reached)
    return np.where(inside, chance / np.where(inside, end - start, 1), density)


def in_competition(
    causes: Sequence[Predictive], end: float = np.inf
) -> tuple[Sequence[Predictive], np.ndarray]:
    """Return causes whose hazards add up to that of the first event, and the steps that they share.

    Each cause was fitted with its rivals' events at risk for the whole of a step. So, as in
    Aalen-Johansen, it is their risks that add up within a step, and not their hazards. Risks of 0.1
    and 0.2 become hazards in the same ratio, whose sum is ``-log(0.7)``. They hold up to the time
    ``end``.
    """
    parts = [cause for cause in causes if isinstance(cause, Bins)]
    if len(parts) < len(causes) or not any(len(part.steps) for part in parts):
        return causes, NO_STEPS
    # The causes' steps may differ a little. Of those that overlap, keep the one that ends first.
    kept: list[np.ndarray] = []
    for step in sorted((step for part in parts for step in part.steps), key=lambda step: step[1]):
        if step[0] <= end and (not kept or step[0] >= kept[-1][1]):
            kept.append(step)
    steps = np.reshape(kept, (-1, 2))
    parts = [part.until(steps[:, 1].max(initial=end)).counted() for part in parts]
    if not kept:
        return parts, steps
    total = reduce(np.add, (part.hazard_over(steps) for part in parts))
    # The causes are fitted separately, so their risks could add up to more than 1.
    factors = _ratio(lambda x: np.log1p(np.maximum(x, 1e-9 - 1)), total)
    return [part.scaled(steps, factors) for part in parts], steps
