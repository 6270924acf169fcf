"""A move that multiplies a forest, about its mean, and its learned ``sigma`` by one factor.

Given hundreds of leaves, ``sigma`` can move by only a few percent. If the signal is weak, the data
allow the leaves and ``sigma`` to move much further together.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_cloglog.trees.prior.kinds import NORMAL, log_sigma_logp
from pymc_cloglog.trees.prior.leaves import LeafSums, leaves_logp
from pymc_cloglog.trees.sampler.forest_sampler import ForestSampler

# The scale of a step is log-uniform, from `_LARGEST_STEP` down to `_RANGE_OF_STEPS` times less, so
# nothing needs tuning.
_LARGEST_STEP, _RANGE_OF_STEPS = 0.5, 20.0


def can_rescale(sampler: ForestSampler) -> bool:
    return bool(sampler.header.sigma and sampler.values.size)


def rescale(
    rng: np.random.Generator,
    sampler: ForestSampler,
    logp_at: Callable[[np.ndarray], float],
    logp: float,
) -> float:
    """Make one Metropolis-Hastings step, and return the log likelihood after it.

    ``logp_at`` gives the log likelihood of any values of the forest, and ``logp`` is that of the
    present ones.
    """
    header, leaves, values = sampler.header, sampler.leaf_values(), sampler.values
    step = _LARGEST_STEP / _RANGE_OF_STEPS ** rng.random() * rng.standard_normal()
    factor, mean = math.exp(step), values.mean()
    # A row's shares of a tree's leaves add up to 1, so scaling the leaves about this centre keeps
    # the forest's mean. One direction is thus not scaled, and the Jacobian is the factor to the
    # power of one less than the number of leaves.
    centre = (mean - header.offset) / header.m
    new_leaves, new_values = centre + factor * (leaves - centre), mean + factor * (values - mean)
    new_prior = _prior(sampler, new_leaves, factor * sampler.sigma)
    odds = new_prior - _prior(sampler, leaves, sampler.sigma)
    new_logp = logp_at(new_values)
    if not rng.standard_exponential() > logp - new_logp - odds - (len(leaves) - 1) * step:
        return logp
    sampler.set_leaves(new_leaves, new_values)
    sampler.sigma *= factor
    return new_logp


def _prior(sampler: ForestSampler, leaves: np.ndarray, sigma: float) -> float:
    """Return the log prior density of the ``leaves`` and of ``log(sigma)``."""
    curved = leaves @ leaves if sampler.kind is NORMAL else np.exp(leaves).sum()
    sums = LeafSums(float(len(leaves)), leaves.sum(), curved)
    scale = log_sigma_logp(math.log(sigma), sampler.sigma_prior)
    return leaves_logp(sampler.leaves(sigma), sums) + scale
