"""A conjugate approximation to any log density of a forest's values. See docs/maths.md.

The surrogate only makes proposals, so a poor one slows the sampler but does not bias it. It must
not depend on the forest's own present values, though. It may depend only on what tuning saw, and on
the other variables.

Unless a docstring says otherwise, every array here has the shape of the forest's values: (rows,) or
(rows, stages). One entry of such an array is a *cell*.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_cloglog.families.terms import Statistics
from pymc_cloglog.sampling.moves import running_weight
from pymc_cloglog.trees.prior.kinds import LeafKind

# Takes a forest's values, and returns the slope of the log density in each of them.
Slope = Callable[[np.ndarray], np.ndarray]

# The outer nodes of three-point Gauss-Hermite quadrature, in standard deviations.
_NODE = np.sqrt(3)
_MOST_SECANT_STEPS = 6
# The slope may change at most this many times as much on one side of the centre as on the other.
_MOST_SKEW = 8.0
# A forest's values vary at least as much as those of a regression with this many parameters, or
# with one for every 8 cells if that is fewer.
_FEW_PARAMETERS = 25


class Surrogate(NamedTuple):
    """A log likelihood that is a sum over cells, and is conjugate to leaves of this ``kind``.

    At ``center``, its first derivatives are ``slope`` and its second are ``-curvature``.
    """

    kind: LeafKind
    center: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def cells(self, values: np.ndarray) -> Statistics:
        """Return its counts and weights at these values. `trees.prior.leaves` defines them."""
        return self.kind.cells(self.slope, self.curvature, values - self.center)

    def gain(self, cells: Statistics, change: np.ndarray) -> float:
        """Return how much it rises when ``change`` is added to the values that gave ``cells``."""
        return float(self.kind.gain(cells, change).sum())

    def without_negative_counts(self) -> "Surrogate":
        """Return a copy with enough curvature that no count is negative.

        Negative counts can leave a log-gamma leaf with no proper posterior.
        """
        least = self.kind.least_curvature(self.slope)
        return self._replace(curvature=np.maximum(self.curvature, least))


@dataclass(kw_only=True)
class Region(DataClassState):
    """Where a forest's values lay during tuning, given those of the other forests.

    The arrays hold running moments, and have shape (cells + 1,). There is an entry for each value
    minus the forest's mean, and a last one for that mean, which is the *level*. Each entry is
    regressed on the same entry of the sum of the other forests, because the likelihood often fixes
    only a sum or a difference of forests.
    """

    n: int = 0
    mean: np.ndarray
    variance: np.ndarray
    others_mean: np.ndarray
    others_variance: np.ndarray
    covariance: np.ndarray
    scale: float  # the forest's initial sigma
    curvature: float = 0.0  # the running mean of the surrogate's curvature, summed over the cells
    coupled: bool = False  # whether a row's slope depends on other rows

    @classmethod
    def of_prior(cls, size: int, mean: float, scale: float) -> "Region":
        """Return the region before tuning, for ``size`` cells whose prior has this ``mean``."""
        zeros = np.zeros(size + 1)  # This can be shared, because `observe` writes into no array.
        return cls(
            mean=np.append(zeros[1:], mean),
            variance=zeros,
            others_mean=zeros,
            others_variance=zeros,
            covariance=zeros,
            scale=scale,
        )

    def observe(self, values: np.ndarray, others: np.ndarray) -> None:
        """Add a tuning draw of the forest's values, and of the sum of the other forests."""
        weight = running_weight(self.n)
        deviation = _centred_and_level(values) - self.mean
        others_deviation = _centred_and_level(others) - self.others_mean
        self.mean = self.mean + weight * deviation
        self.others_mean = self.others_mean + weight * others_deviation
        self.variance = (1 - weight) * (self.variance + weight * deviation**2)
        self.others_variance = (1 - weight) * (self.others_variance + weight * others_deviation**2)
        self.covariance = (1 - weight) * (self.covariance + weight * deviation * others_deviation)
        self.n += 1

    def given(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the values' centre, their standard deviations, and the variance of their level.

        All are conditional on ``others``, the present sum of the other forests. The level's
        variance is widened by the mean of all the variances.
        """
        # A few draws give wild slopes and too small a variance. So the slopes are shrunk towards 0,
        # and the variance has a floor.
        trust = self.n / (self.n + 20)
        beta = trust * self.covariance / np.maximum(self.others_variance, 1e-300)
        mean = self.mean + beta * (_centred_and_level(others) - self.others_mean)
        variance = np.maximum(self.variance - beta * self.covariance, self._least_variance)
        level, level_variance = mean[-1], variance[-1]
        center, spread = (x.reshape(others.shape) for x in (mean[:-1], np.sqrt(variance[:-1])))
        return center + level, spread, level_variance + variance.mean()

    @property
    def _least_variance(self) -> float:
        """A floor under the variances.

        Near a kink in the density, a region that is too narrow gives poor proposals. The forest
        then hardly moves, which would keep the region narrow.
        """
        effective = min(_FEW_PARAMETERS, len(self.mean) / 8)
        return effective / (self.curvature + 4 * effective / self.scale**2)


def _centred_and_level(values: np.ndarray) -> np.ndarray:
    """Return the values minus their mean, and then that mean: [1, 2, 6] gives [-2, -1, 3, 3]."""
    level = values.mean() if values.size else 0.0
    return np.append(values - level, level)


def fit_surrogate(
    rng: np.random.Generator,
    kind: LeafKind,
    slope_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    region: Region,
    others: np.ndarray,
) -> Surrogate:
    """Return the surrogate that has the log density's mean slope and curvature over the region.

    The means come from three-point Gauss-Hermite quadrature, which needs the slope at the centre
    and at one node on each side. For example, take normal leaves, nodes at -1, 0 and 1, and slopes
    of 5, 1 and -1 there. The slope falls by 6 over a distance of 2, so the curvature is 3. The
    nodes have the weights 1/6, 2/3 and 1/6, so the mean slope is 4/3.

    ``slope_at(values, step)`` is the log density's slope, where ``step`` is for finite differences.
    ``others`` is the present sum of the other forests.
    """
    center, spread, level_variance = region.given(others)
    reach = np.minimum(_NODE * spread, kind.reach)

    def slope(values: np.ndarray) -> np.ndarray:
        return slope_at(values, spread)

    center, middle = _find_level(slope, center, spread, region.curvature, level_variance)
    low, high = (_finite(slope(center + step), middle) for step in (-reach, reach))
    below, above = _limit_skew(low - middle, middle - high)
    fall = below + above
    if region.coupled:
        fall = np.maximum(fall, _own_fall(rng, slope, center, reach))
    odd, even = kind.fall(reach)
    curvature = _not_negative(fall / (2 * odd))
    # A log-gamma surrogate's slope is not linear, so its mean over the nodes differs from its value
    # at the centre. The last term makes up for that.
    mean_slope = middle + (below - above) / 6 + curvature * even / 3
    return Surrogate(kind, center, mean_slope, curvature)


def _limit_skew(below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the falls in slope below and above the centre, with any wild one brought into line.

    If a forest is itself a rate or a scale, the slope has a pole at 0, and a node may lie near or
    past it. The smaller fall is then the better guide. Falls of 100 and 2 become 16 and 2, and
    falls of opposite signs, such as -100 and 2, both become the smaller.
    """
    product, milder = below * above, np.where(abs(below) < abs(above), below, above)
    limit = np.where(product > 0, _MOST_SKEW * abs(milder), np.inf)
    below, above = (np.where(product < 0, milder, x.clip(-limit, limit)) for x in (below, above))
    return below, above


def _not_negative(curvature: np.ndarray) -> np.ndarray:
    """Set negative curvatures, such as those of outliers, to 0, and scale down the rest.

    A leaf sees only the sum over its cells, so the scaling keeps the total: [3, 1, -2] becomes
    [1.5, 0.5, 0]. The rest never shrink to less than a quarter.
    """
    clipped = np.maximum(curvature, 0)
    total = clipped.sum()
    return clipped * max(curvature.sum() / total, 0.25) if total else clipped


def _finite(slope: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """Return ``slope``, with ``otherwise`` wherever it is not finite."""
    return slope if np.isfinite(slope.sum()) else np.where(np.isfinite(slope), slope, otherwise)


def _find_level(
    slope: Slope, center: np.ndarray, spread: np.ndarray, curvature: float, variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Shift the centre to the level that suits the other variables. Return it, and the slope there.

    In ``a + f``, the data fix the sum, so the forest's level moves far whenever the intercept does.
    This takes secant steps towards the level's mode, under a normal prior of this ``variance``
    about its place in tuning. ``curvature`` is the first guess at the curvature in the level, and
    the steps end when they are small beside ``spread``.
    """
    shift, slopes = 0.0, _finite(slope(center), 0.0)
    if not curvature:
        return center, slopes
    level_slope, level_curvature = slopes.sum(), curvature + 1 / variance
    tolerance, longest_step = 0.3 * spread.mean(), 3 * np.sqrt(variance)
    for _ in range(_MOST_SECANT_STEPS):
        step = min(max(level_slope / level_curvature, -longest_step), longest_step)
        if not abs(step) > tolerance:
            break
        shift += step
        slopes = _finite(slope(center + shift), 0.0)
        previous, level_slope = level_slope, slopes.sum() - shift / variance
        level_curvature = max((previous - level_slope) / step, level_curvature / 4)
    return center + shift, slopes


def _own_fall(
    rng: np.random.Generator, slope: Slope, center: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Estimate how far each cell's slope falls when that cell alone crosses from node to node.

    If the density depends on differences between rows, raising all of them at once shows no
    curvature. So each cell goes up or down at random, and the others' effects cancel on average.
    """
    falls = []
    for signs in rng.choice([-1.0, 1.0], (2, *center.shape)):
        falls.append(signs * (slope(center - signs * reach) - slope(center + signs * reach)))
    return _finite(np.mean(falls, axis=0), 0.0)


def rows_are_coupled(
    rng: np.random.Generator, slope: Slope, values: np.ndarray, step: float
) -> bool:
    """Return whether moving half the rows changes the slope at the others."""
    moved = rng.random(values.shape) < 0.5
    before, after = slope(values)[~moved], slope(values + step * moved)[~moved]
    return not np.allclose(before, after, rtol=1e-6, atol=0, equal_nan=True)
