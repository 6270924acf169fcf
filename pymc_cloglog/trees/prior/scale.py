"""The prior on a ``sigma`` that the forest learns, which then lives in the table of trees.

A fixed ``sigma`` that is too large for the data does more harm than a loose prior should: the
forest sheds variance by spending splits on columns where they change little, and chains disagree
about which. See docs/performance.md.
"""

import math

import numpy as np

from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafSums, leaf_prior, leaves_logp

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
