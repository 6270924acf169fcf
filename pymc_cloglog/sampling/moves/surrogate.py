"""A conjugate stand-in for any log density of a forest's values. See docs/maths.md.

The stand-in only proposes, so it may be poor without harm to exactness. But it must not depend on
the forest's own present values: only on tuning, and on the other variables.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_cloglog.families.terms import Statistics
from pymc_cloglog.sampling.moves.tools import share_of
from pymc_cloglog.trees.prior.kinds import LeafKind

Slope = Callable[[np.ndarray], np.ndarray]

# The outer nodes of three-point Gauss-Hermite quadrature, in standard deviations.
_NODE = np.sqrt(3)
_MOST_NEWTON_STEPS = 6
_MOST_SKEW = 8.0
# A forest's values vary at least as much as those of a regression with this many parameters.
_FEW_PARAMETERS = 25


class Surrogate(NamedTuple):
    """At ``center`` each cell's log density has this ``slope``, and falls off by ``curvature``."""

    kind: LeafKind
    center: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def cells(self, values: np.ndarray) -> Statistics:
        """Its counts and weights when the forest has these values: see `trees.prior.leaves`."""
        return self.kind.cells(self.slope, self.curvature, values - self.center)

    def gain(self, cells: Statistics, change: np.ndarray) -> float:
        """How far it rises when the values that gave ``cells`` change."""
        return float(self.kind.gain(cells, change).sum())

    def without_negative_counts(self) -> "Surrogate":
        """Log-gamma leaves cannot take every set of negative counts, but can take these."""
        least = self.kind.least_curvature(self.slope)
        return self._replace(curvature=np.maximum(self.curvature, least))


@dataclass(kw_only=True)
class Region(DataClassState):
    """Where a forest's values lay during tuning, given those of the other forests.

    The arrays have an entry for each value less the forest's mean, and a last one for that mean.
    Each is regressed on its like in the sum of the other forests, since the likelihood often pins
    only a sum or a difference of forests.
    """

    n: int = 0
    mean: np.ndarray
    variance: np.ndarray
    others_mean: np.ndarray
    others_variance: np.ndarray
    covariance: np.ndarray
    scale: float  # of the forest's prior
    curvature: float = 0.0  # of the log density, in the forest's level
    coupled: bool = False  # whether a row's slope depends on other rows

    @classmethod
    def of_prior(cls, size: int, mean: float, scale: float) -> "Region":
        zeros = np.zeros(size + 1)  # Shared, since `observe` writes into no array.
        return cls(
            mean=np.append(zeros[1:], mean),
            variance=zeros,
            others_mean=zeros,
            others_variance=zeros,
            covariance=zeros,
            scale=scale,
        )

    def observe(self, values: np.ndarray, others: np.ndarray) -> None:
        share = share_of(self.n)
        own, other = _split(values) - self.mean, _split(others) - self.others_mean
        self.mean, self.others_mean = self.mean + share * own, self.others_mean + share * other
        self.variance = (1 - share) * (self.variance + share * own**2)
        self.others_variance = (1 - share) * (self.others_variance + share * other**2)
        self.covariance = (1 - share) * (self.covariance + share * own * other)
        self.n += 1

    def given(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The values' centre and spread, and the variance of their level."""
        # Few draws give a wild regression and too small a variance, so both are moderated.
        trust = self.n / (self.n + 20)
        beta = trust * self.covariance / np.maximum(self.others_variance, 1e-300)
        mean = self.mean + beta * (_split(others) - self.others_mean)
        variance = np.maximum(self.variance - beta * self.covariance, self._least_variance)
        center, spread = (x.reshape(others.shape) for x in (mean[:-1], np.sqrt(variance[:-1])))
        return center + mean[-1], spread, variance[-1] + variance.mean()

    @property
    def _least_variance(self) -> float:
        """Near a kink, too narrow a region gives poor proposals, which keep the region narrow."""
        effective = min(_FEW_PARAMETERS, len(self.mean) / 8)
        return effective / (self.curvature + 4 * effective / self.scale**2)


def _split(values: np.ndarray) -> np.ndarray:
    level = values.mean() if values.size else 0.0
    return np.append(values - level, level)


def fit_surrogate(
    rng: np.random.Generator,
    kind: LeafKind,
    slope_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    region: Region,
    others: np.ndarray,
) -> Surrogate:
    """Match the mean slope and curvature of the log density over the region."""
    center, spread, level_variance = region.given(others)
    reach = np.minimum(_NODE * spread, kind.reach)

    def slope(values: np.ndarray) -> np.ndarray:
        return slope_at(values, spread)

    center, middle = _find_level(slope, center, spread, region.curvature, level_variance)
    low, high = (_finite(slope(center + step), middle) for step in (-reach, reach))
    below, above = _tamed(low - middle, middle - high)
    fall = below + above
    if region.coupled:
        fall = np.maximum(fall, _own_fall(rng, slope, center, reach))
    odd, even = kind.fall(reach)
    curvature = _not_negative(fall / (2 * odd))
    # Where the stand-in's own slope is not linear, its mean is not its centre's.
    mean_slope = middle + (below - above) / 6 + curvature * even / 3
    return Surrogate(kind, center, mean_slope, curvature)


def _tamed(below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope's fall on each side of the centre, unless a node lies near or past a pole.

    A forest that is itself a rate or a scale has one at 0. The milder side is then the guide.
    """
    product, milder = below * above, np.where(abs(below) < abs(above), below, above)
    limit = np.where(product > 0, _MOST_SKEW * abs(milder), np.inf)
    below, above = (np.where(product < 0, milder, x.clip(-limit, limit)) for x in (below, above))
    return below, above


def _not_negative(curvature: np.ndarray) -> np.ndarray:
    """Outliers can curve the wrong way. A leaf sees only a sum, so keep the total as it was."""
    clipped = np.maximum(curvature, 0)
    total = clipped.sum()
    return clipped * max(curvature.sum() / total, 0.25) if total else clipped


def _finite(slope: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    return slope if np.isfinite(slope.sum()) else np.where(np.isfinite(slope), slope, otherwise)


def _find_level(
    slope: Slope, center: np.ndarray, spread: np.ndarray, curvature: float, variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Raise the centre to where the other variables now put it, and return the slope there too.

    An intercept moves the forest's level much further than the likelihood lets the sum move.
    These are secant steps to the mode, under a normal prior of the level about its usual place.
    """
    shift, here = 0.0, _finite(slope(center), 0.0)
    if not curvature:
        return center, here
    pull, stiffness = here.sum(), curvature + 1 / variance
    close, furthest = 0.3 * spread.mean(), 3 * np.sqrt(variance)
    for _ in range(_MOST_NEWTON_STEPS):
        step = min(max(pull / stiffness, -furthest), furthest)
        if not abs(step) > close:
            break
        shift += step
        here, before = _finite(slope(center + shift), 0.0), pull
        pull = here.sum() - shift / variance
        stiffness = max((before - pull) / step, stiffness / 4)
    return center + shift, here


def _own_fall(
    rng: np.random.Generator, slope: Slope, center: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """The fall of each row's slope as that row alone rises, with the others moved at random.

    Raising all the rows at once shows no curvature in a density of their differences.
    """
    falls = []
    for signs in rng.choice([-1.0, 1.0], (2, *center.shape)):
        falls.append(signs * (slope(center - signs * reach) - slope(center + signs * reach)))
    return _finite(np.mean(falls, axis=0), 0.0)


def rows_are_coupled(
    rng: np.random.Generator, slope: Slope, values: np.ndarray, step: float
) -> bool:
    """Whether moving half the rows changes the slope at the others."""
    moved = rng.random(values.shape) < 0.5
    before, after = slope(values)[~moved], slope(values + step * moved)[~moved]
    return not np.allclose(before, after, rtol=1e-6, atol=0, equal_nan=True)
