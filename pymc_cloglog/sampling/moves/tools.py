"""Neal's slice sampler in one dimension, for moves that have no closed form."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

_MOST_STEPS = 100


def slice_step(rng: np.random.Generator, logp: Callable[[float], float], width: float) -> float:
    """Move from 0 under the density ``logp``, stepping out by ``width``."""
    height = logp(0.0) - rng.standard_exponential()
    if not np.isfinite(height):
        return 0.0
    left = -width * rng.random()
    right, steps_left = left + width, int(_MOST_STEPS * rng.random())
    for _ in range(steps_left):
        if not logp(left) > height:
            break
        left -= width
    for _ in range(_MOST_STEPS - 1 - steps_left):
        if not logp(right) > height:
            break
        right += width
    while not logp(shift := left + (right - left) * rng.random()) >= height:
        left, right = (shift, right) if shift < 0 else (left, shift)
    return shift


# Running moments, as moves learn them during tuning.

# Tuning remembers about this many draws, and so forgets the way in from the starting point.
_MEMORY = 200
_TARGET_ACCEPT = 0.4


def share_of(n: int) -> float:
    """The weight of a new draw in a running mean of ``n`` earlier ones."""
    return 1 / min(1 + n / 3, _MEMORY)


@dataclass(kw_only=True)
class RidgeTuning(DataClassState):
    """Moments of some coordinates with a level, which is the last of them, and a step size."""

    n: int = 0
    mean: np.ndarray = field(default_factory=lambda: np.zeros(1))
    variance: np.ndarray = field(default_factory=lambda: np.zeros(1))
    covariance: np.ndarray = field(default_factory=lambda: np.zeros(1))
    log_step: float = 0.0

    def observe(self, coordinates: np.ndarray) -> None:
        share, deviation = share_of(self.n), coordinates - self.mean
        self.mean = self.mean + share * deviation
        self.variance = (1 - share) * (self.variance + share * deviation**2)
        self.covariance = (1 - share) * (self.covariance + share * deviation * deviation[-1])
        self.n += 1

    def adapt(self, accepted: bool) -> None:
        self.log_step += 0.1 * (accepted - _TARGET_ACCEPT)

    @property
    def direction(self) -> np.ndarray | None:
        """How the coordinates move as the level rises by one step."""
        if not self.variance[-1] > 0:
            return None
        return np.exp(self.log_step) * self.covariance / np.sqrt(self.variance[-1])

    @property
    def correlation(self) -> np.ndarray:
        return self.covariance / np.sqrt(np.maximum(self.variance * self.variance[-1], 1e-300))

    def correlation_beyond_median(self, entries: np.ndarray) -> np.ndarray:
        """With the level, once these coordinates have followed it at their median slope."""
        covariance, level = self.covariance[entries], self.variance[-1]
        beyond = covariance - np.median(covariance)
        spread = self.variance[entries] * level - covariance**2 + beyond**2
        return beyond / np.sqrt(np.maximum(spread, 1e-300))
