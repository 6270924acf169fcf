"""The two kinds of leaves, and the prior on a ``sigma`` that a forest learns by itself.

A `LeafKind` holds all that differs between log-gamma and normal leaves in Python. Compiled code
takes a `LeafPrior` with a flag instead, because a type for each kind would make a model with both
kinds compile the whole sampler twice. The module `leaves` defines a cell's count and weight.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafPrior, LeafSums, leaf_prior, leaves_logp
from pymc_cloglog.trees.prior.rules import forest_sums

Cells = tuple[np.ndarray, np.ndarray]  # only the counts and weights, unlike `sampler.cells.Cells`


class LeafKind(ABC):
    """A leaf's prior, and the form of log likelihood that is conjugate to it.

    Arrays have one entry for each cell. A ``rise`` is an increase in the forest's value there.

    Attributes
    ----------
    name : str
    reach : float
        The distance from a point within which the conjugate form can be trusted to approximate
        another log density.
    """

    name: Literal["log-gamma", "normal"]
    reach: float

    def __reduce__(self) -> str:
        """Pickle by the name of the global, so that ``kind is NORMAL`` holds in a copy."""
        return self.name.upper().replace("-", "_")

    def prior(self, sigma: float, m: int, sign: float = 1.0) -> LeafPrior:
        return leaf_prior(self is NORMAL, sigma, m, sign)

    def sums(self, forest: Forest) -> LeafSums:
        return forest_sums(forest, self is NORMAL)

    @abstractmethod
    def sigma_of(self, sums: LeafSums, m: int) -> float:
        """Return roughly the ``sigma`` that makes these leaves likeliest, or 1 if it is extreme."""

    @abstractmethod
    def cells(self, slope: np.ndarray, curvature: np.ndarray, rise: np.ndarray) -> Cells:
        """Return the cells at ``rise`` above a point with this slope and curvature.

        The slope is the first derivative of the log likelihood, and the curvature is minus the
        second.
        """

    @abstractmethod
    def gain(self, cells: Cells, rise: np.ndarray) -> np.ndarray:
        """Return the change in each cell's log likelihood when the forest rises by ``rise``."""

    @abstractmethod
    def rise(self, cells: Cells, before: np.ndarray) -> np.ndarray:
        """Return how far the forest has risen since the cells had the weights ``before``."""

    @abstractmethod
    def fall(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the odd and even parts of the fall in the slope over the distance ``reach``.

        At a curvature of 1, the slope falls by ``even + odd`` at ``reach`` above the point, and by
        ``even - odd`` at ``reach`` below it.
        """

    @abstractmethod
    def least_curvature(self, slope: np.ndarray) -> np.ndarray | float:
        """Return the least curvature at which a cell with this slope has no negative count."""

    @abstractmethod
    def draw_weights(self, rng: np.random.Generator, count: float, size: tuple) -> np.ndarray:
        """Draw the weights of new observations of the present values, each with this count."""

    @abstractmethod
    def information(self, prior: LeafPrior, cells: Cells, lowest_leaf: float) -> float:
        """Return the information that an average cell gives about a leaf.

        `sampler.cells` decides from it whether float32 is precise enough. It is infinite if the
        prior, a weight or the lowest leaf is too extreme for float32.
        """


class _LogGamma(LeafKind):
    """Leaves whose exponential is gamma. They are conjugate to a Poisson form of likelihood."""

    name, reach = "log-gamma", 3.0

    def sigma_of(self, sums: LeafSums, m: int) -> float:
        sigma = math.sqrt(m * max(2 * (sums.curved - sums.total - sums.n), 0.0) / sums.n)
        return sigma if 1e-4 < sigma < 1e100 else 1.0

    def cells(self, slope: np.ndarray, curvature: np.ndarray, rise: np.ndarray) -> Cells:
        return slope + curvature, curvature * np.exp(rise)

    def gain(self, cells: Cells, rise: np.ndarray) -> np.ndarray:
        count, weight = cells
        return count * rise - weight * np.expm1(rise)

    def rise(self, cells: Cells, before: np.ndarray) -> np.ndarray:
        _, weight = cells
        return np.log(weight / before)

    def fall(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.sinh(reach), np.cosh(reach) - 1

    def least_curvature(self, slope: np.ndarray) -> np.ndarray:
        return -slope

    def draw_weights(self, rng: np.random.Generator, count: float, size: tuple) -> np.ndarray:
        return rng.standard_gamma(count, size)

    def information(self, prior: LeafPrior, cells: Cells, lowest_leaf: float) -> float:
        count, weight = cells
        # Taking out a very low leaf multiplies its rows' weights by a huge factor. Their rounding
        # errors would then swamp the other rows.
        fits = 0.3 < prior.rate < 1e12 and weight.max() < 1e8 and lowest_leaf >= -8
        return np.abs(count).mean() if fits else math.inf


class _Normal(LeafKind):
    """Normal leaves, which are conjugate to a quadratic log likelihood."""

    name, reach = "normal", math.inf

    def sigma_of(self, sums: LeafSums, m: int) -> float:
        sigma = math.sqrt(m * sums.curved / sums.n)
        return sigma if 1e-100 < sigma < 1e100 else 1.0

    def cells(self, slope: np.ndarray, curvature: np.ndarray, rise: np.ndarray) -> Cells:
        return curvature, slope - curvature * rise

    def gain(self, cells: Cells, rise: np.ndarray) -> np.ndarray:
        count, weight = cells
        return rise * (weight - 0.5 * count * rise)

    def rise(self, cells: Cells, before: np.ndarray) -> np.ndarray:
        count, weight = cells
        return (before - weight) / count

    def fall(self, reach: np.ndarray) -> tuple[np.ndarray, float]:
        return reach, 0.0

    def least_curvature(self, slope: np.ndarray) -> float:
        return 0.0

    def draw_weights(self, rng: np.random.Generator, count: float, size: tuple) -> np.ndarray:
        return math.sqrt(count) * rng.standard_normal(size)

    def information(self, prior: LeafPrior, cells: Cells, lowest_leaf: float) -> float:
        count, _ = cells
        return count.mean() / prior.rate if 1e-12 < prior.rate < 1e12 else math.inf


LOG_GAMMA, NORMAL = _LogGamma(), _Normal()
# A table of trees records the kind of its leaves as an index into this tuple.
KINDS_OF_LEAF = LOG_GAMMA, NORMAL


# A forest may learn its own `sigma`, which is then stored in the table of trees. A fixed `sigma`
# that is too large for the data does real harm: the forest reduces its variance by spending splits
# on columns where they change little, and the chains disagree about which. See docs/performance.md.

MEDIAN = 0.8  # for a log-gamma forest. A normal forest's median is the `sigma` that the user gave.
LOG_SD = 0.6  # So 95% of the prior lies within a factor of 3.2 of the median.
# Classes that are nearly separable drive `sigma` ever higher, until no tree can move. So a hard
# forest's prior is cut off at this many times its median.
MOST_OVER_MEDIAN = 5.0
# Steep curves need large leaves, so a smooth forest's limit is far out. Without one, huge weights
# raise `sigma` until rounding errors swamp the leaves' prior, and the forest overflows.
_MOST_WHEN_SMOOTH = 100.0


class SigmaPrior(NamedTuple):
    """A log-normal prior on a learned ``sigma``, which is cut off above ``most``."""

    median: float  # before the cut; 0 if the forest does not learn `sigma`
    most: float


def sigma_prior(median: float, smooth: bool) -> SigmaPrior:
    """Return the prior of a smooth or a hard forest."""
    return SigmaPrior(float(median), (_MOST_WHEN_SMOOTH if smooth else MOST_OVER_MEDIAN) * median)


def draw_sigma(rng: np.random.Generator, prior: SigmaPrior) -> float:
    while (sigma := prior.median * math.exp(LOG_SD * rng.standard_normal())) > prior.most:
        pass
    return sigma


@kernel
def log_sigma_logp(log_sigma: float, prior: SigmaPrior) -> float:
    """Return the log prior density of ``log(sigma)``, up to a constant."""
    if log_sigma > math.log(prior.most):
        return -math.inf
    z = (log_sigma - math.log(prior.median)) / LOG_SD
    return -0.5 * z**2 - math.log(LOG_SD * math.sqrt(2 * math.pi))


@kernel
def _logp(log_sigma: float, prior: SigmaPrior, normal: bool, sums: LeafSums, m: int) -> float:
    """Return the log posterior density of ``log(sigma)`` given the leaves, up to a constant."""
    if abs(log_sigma - math.log(prior.median)) > 50:
        return -math.inf
    leaves = leaf_prior(normal, math.exp(log_sigma), m, 1.0)
    return log_sigma_logp(log_sigma, prior) + leaves_logp(leaves, sums)


@kernel
def update_sigma(
    rng: np.random.Generator, sigma: float, prior: SigmaPrior, normal: bool, sums: LeafSums, m: int
) -> float:
    """Return a new ``sigma``, after two Metropolis steps on its logarithm given the leaves.

    The leaves determine ``sigma`` closely, so even an exact draw would move it little. The first
    step therefore reflects it about the leaves' own estimate, which carries it twice as far. The
    second is a random walk.
    """
    squares = sums.curved if normal else 2 * (sums.curved - sums.total - sums.n)
    log_variance, x = math.log(max(m * squares / sums.n, 1e-300)), math.log(sigma)
    here = _logp(x, prior, normal, sums, m)
    for reflect in (True, False):
        proposal = (
            log_variance - x if reflect else x + rng.standard_normal() / math.sqrt(2 * sums.n)
        )
        there = _logp(proposal, prior, normal, sums, m)
        if rng.standard_exponential() > here - there:
            x, here = proposal, there
    return math.exp(x)
