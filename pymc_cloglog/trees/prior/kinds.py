"""The two kinds of leaves, with all that differs between them outside compiled code.

Compiled code takes a `LeafPrior`, which has a tag: a type for each kind would make a model with
both compile the whole sampler twice. Counts and weights are those of `leaves`.
"""

import math
from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafPrior, LeafSums, leaf_prior, leaves_logp
from pymc_cloglog.trees.prior.rules import forest_sums

Cells = tuple[np.ndarray, np.ndarray]  # counts and weights


class LeafKind(ABC):
    """A leaf's prior, and the form of a log likelihood that is conjugate to it.

    Attributes
    ----------
    name : str
    reach : float
        How far from one value that form can be trusted to resemble another log density.
    """

    name: Literal["log-gamma", "normal"]
    reach: float

    def __reduce__(self) -> str:
        return self.name.upper().replace("-", "_")

    def prior(self, sigma: float, m: int, sign: float = 1.0) -> LeafPrior:
        return leaf_prior(self is NORMAL, sigma, m, sign)

    def sums(self, forest: Forest) -> LeafSums:
        return forest_sums(forest, self is NORMAL)

    @abstractmethod
    def sigma_of(self, sums: LeafSums, m: int) -> float:
        """About the ``sigma`` under which these leaves are likeliest, or 1 if that is extreme."""

    @abstractmethod
    def cells(self, slope: np.ndarray, curvature: np.ndarray, rise: np.ndarray) -> Cells:
        """At ``rise`` above the place where the log likelihood has this slope and curvature."""

    @abstractmethod
    def gain(self, cells: Cells, rise: np.ndarray) -> np.ndarray:
        """The change in each cell's log likelihood."""

    @abstractmethod
    def rise(self, cells: Cells, before: np.ndarray) -> np.ndarray:
        """How far the forest has moved, since the cells' weights were ``before``."""

    @abstractmethod
    def curvature(self, cells: Cells) -> np.ndarray:
        """The counts or the weights, whichever says how much a cell tells."""

    @abstractmethod
    def fall(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The odd and even parts of the slope's fall over this distance, at a curvature of 1."""

    @abstractmethod
    def least_curvature(self, slope: np.ndarray) -> np.ndarray | float:
        """At which a cell with this slope has no negative count."""

    @abstractmethod
    def draw_weights(self, rng: np.random.Generator, count: float, size: tuple) -> np.ndarray:
        """Of new observations at the forest's present values, each with this count."""

    @abstractmethod
    def information(self, prior: LeafPrior, cells: Cells, lowest_leaf: float) -> float:
        """What a mean cell tells of a leaf. Infinite if float32 cannot hold the cells at all."""


class _LogGamma(LeafKind):
    name, reach = "log-gamma", 3.0

    def sigma_of(self, sums: LeafSums, m: int) -> float:
        sigma = math.sqrt(m * max(2 * (sums.curved - sums.total - sums.n), 0.0) / sums.n)
        return sigma if 1e-4 < sigma < 1e100 else 1.0

    def cells(self, slope: np.ndarray, curvature: np.ndarray, rise: np.ndarray) -> Cells:
        return slope + curvature, curvature * np.exp(rise)

    def gain(self, cells: Cells, rise: np.ndarray) -> np.ndarray:
        return cells[0] * rise - cells[1] * np.expm1(rise)

    def rise(self, cells: Cells, before: np.ndarray) -> np.ndarray:
        return np.log(cells[1] / before)

    def curvature(self, cells: Cells) -> np.ndarray:
        return cells[1]

    def fall(self, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.sinh(reach), np.cosh(reach) - 1

    def least_curvature(self, slope: np.ndarray) -> np.ndarray:
        return -slope

    def draw_weights(self, rng: np.random.Generator, count: float, size: tuple) -> np.ndarray:
        return rng.standard_gamma(count, size)

    def information(self, prior: LeafPrior, cells: Cells, lowest_leaf: float) -> float:
        # Taking out a very low leaf inflates its rows' weights until their rounding hides the rest.
        fits = 0.3 < prior.rate < 1e12 and cells[1].max() < 1e8 and lowest_leaf >= -8
        return np.abs(cells[0]).mean() if fits else math.inf


class _Normal(LeafKind):
    name, reach = "normal", math.inf

    def sigma_of(self, sums: LeafSums, m: int) -> float:
        sigma = math.sqrt(m * sums.curved / sums.n)
        return sigma if 1e-100 < sigma < 1e100 else 1.0

    def cells(self, slope: np.ndarray, curvature: np.ndarray, rise: np.ndarray) -> Cells:
        return curvature, slope - curvature * rise

    def gain(self, cells: Cells, rise: np.ndarray) -> np.ndarray:
        return rise * (cells[1] - 0.5 * cells[0] * rise)

    def rise(self, cells: Cells, before: np.ndarray) -> np.ndarray:
        return (before - cells[1]) / cells[0]

    def curvature(self, cells: Cells) -> np.ndarray:
        return cells[0]

    def fall(self, reach: np.ndarray) -> tuple[np.ndarray, float]:
        return reach, 0.0

    def least_curvature(self, slope: np.ndarray) -> float:
        return 0.0

    def draw_weights(self, rng: np.random.Generator, count: float, size: tuple) -> np.ndarray:
        return math.sqrt(count) * rng.standard_normal(size)

    def information(self, prior: LeafPrior, cells: Cells, lowest_leaf: float) -> float:
        return cells[0].mean() / prior.rate if 1e-12 < prior.rate < 1e12 else math.inf


# A table of trees holds the place of its kind here.
KINDS_OF_LEAF = LOG_GAMMA, NORMAL = _LogGamma(), _Normal()


# The prior on a ``sigma`` that the forest learns, which then lives in the table of trees.
#
# A fixed ``sigma`` that is too large for the data does more harm than a loose prior should: the
# forest sheds variance by spending splits on columns where they change little, and chains disagree
# about which. See docs/performance.md.

MEDIAN = 0.8  # for a log-gamma forest; a smooth forest's is the user's
LOG_SD = 0.6


def draw_sigma(rng: np.random.Generator, median: float) -> float:
    return median * math.exp(LOG_SD * rng.standard_normal())


@kernel
def log_sigma_logp(log_sigma: float, median: float) -> float:
    z = (log_sigma - math.log(median)) / LOG_SD
    return -0.5 * z**2 - math.log(LOG_SD * math.sqrt(2 * math.pi))


@kernel
def _logp(log_sigma: float, median: float, normal: bool, sums: LeafSums, m: int) -> float:
    if abs(log_sigma - math.log(median)) > 50:
        return -math.inf
    leaves = leaf_prior(normal, math.exp(log_sigma), m, 1.0)
    return log_sigma_logp(log_sigma, median) + leaves_logp(leaves, sums)


@kernel
def update_sigma(
    rng: np.random.Generator, sigma: float, median: float, normal: bool, sums: LeafSums, m: int
) -> float:
    """Two Metropolis steps on ``log(sigma)``, given the leaves.

    The leaves hold it tightly, so a plain draw would creep. The first step reflects it about
    the leaves' own estimate instead, which carries it twice as far.
    """
    squares = sums.curved if normal else 2 * (sums.curved - sums.total - sums.n)
    log_variance, x = math.log(max(m * squares / sums.n, 1e-300)), math.log(sigma)
    here = _logp(x, median, normal, sums, m)
    for reflect in (True, False):
        proposal = (
            log_variance - x if reflect else x + rng.standard_normal() / math.sqrt(2 * sums.n)
        )
        there = _logp(proposal, median, normal, sums, m)
        if rng.standard_exponential() > here - there:
            x, here = proposal, there
    return math.exp(x)
