"""A move that multiplies a smooth forest, about its mean, and its learned ``sigma`` by one factor.

Hundreds of leaves hold ``sigma`` to a few percent. Under a weak signal the data hold the two
together far more loosely.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_cloglog.trees.prior.kinds import log_sigma_logp
from pymc_cloglog.trees.prior.leaves import LeafSums, leaves_logp
from pymc_cloglog.trees.sampler.forest_sampler import ForestSampler

# Steps are taken on every scale between these, so nothing needs tuning.
_LARGEST_STEP, _RANGE_OF_STEPS = 0.5, 20.0


def can_rescale(sampler: ForestSampler) -> bool:
    return bool(sampler.header.smooth and sampler.header.sigma and sampler.values.size)


def rescale(
    rng: np.random.Generator,
    sampler: ForestSampler,
    logp_at: Callable[[np.ndarray], float],
    logp: float,
) -> float:
    """``logp_at`` is the log likelihood of the values, and now ``logp``. Return it afterwards."""
    header, leaves, values = sampler.header, sampler.leaf_values(), sampler.values
    step = _LARGEST_STEP / _RANGE_OF_STEPS ** rng.random() * rng.standard_normal()
    factor, mean = math.exp(step), values.mean()
    # A row's shares of a tree's leaves add up to 1, so the mean stays: one direction is not scaled.
    centre = (mean - header.offset) / header.m
    new_leaves, new_values = centre + factor * (leaves - centre), mean + factor * (values - mean)
    odds = _prior(sampler, new_leaves, factor * sampler.sigma) - _prior(
        sampler, leaves, sampler.sigma
    )
    new_logp = logp_at(new_values)
    if not rng.standard_exponential() > logp - new_logp - odds - (len(leaves) - 1) * step:
        return logp
    sampler.set_leaves(new_leaves, new_values)
    sampler.sigma *= factor
    return new_logp


def _prior(sampler: ForestSampler, leaves: np.ndarray, sigma: float) -> float:
    sums = LeafSums(float(len(leaves)), leaves.sum(), leaves @ leaves)
    scale = log_sigma_logp(math.log(sigma), sampler.header.sigma)
    return leaves_logp(sampler.leaves(sigma), sums) + scale
