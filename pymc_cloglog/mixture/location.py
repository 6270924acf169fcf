"""A joint draw of the location forest's leaves and the components' means.

Where the covariates tell which component a row is in, a step in the forest and a gap between two
means fit alike. Drawn in turn, each would hold the other to within its sampling error.
"""

import numpy as np
from scipy import linalg

from pymc_cloglog.mixture.blocks import MeansBlock
from pymc_cloglog.sampling.blocks import ForestBlock

# Beyond these the draw would cost more time or memory than the sweeps beside it.
_MOST_LEAVES, _MOST_SHARES = 1000, 2e7
# Over the prior's. Beyond it, as under a component of almost no width, rounding swamps the prior.
_MOST_INFORMATION = 1e10


def draw_leaves_and_means(rng: np.random.Generator, forest: ForestBlock, means: MeansBlock) -> None:
    """Given the trees' structure and the units' components, they are jointly normal."""
    sampler, term, current = forest.sampler, means.term, means.likelihood.current
    n_leaves = len(sampler.leaf_values())
    too_large = n_leaves > _MOST_LEAVES or n_leaves * term.n_rows > _MOST_SHARES
    if too_large or forest.spec.signs is not None:
        return
    shares, places = sampler.leaf_shares()
    trees, n = forest.values - sampler.header.offset, means.shape[0]
    outcome = term.residual(current) + trees[term.rows] - means.center
    precision = current["sigma"].value[term.component] ** -2
    # By component and cell: the precision, and that times the outcome.
    cell = term.component * shares.shape[1] + places[term.rows]
    count, weight = (
        np.bincount(cell, x, n * shares.shape[1]).reshape(n, -1)
        for x in (precision, precision * outcome)
    )
    # Given the leaves the means are independent, so they are integrated out first.
    own, cross = count.sum(axis=1) + means.precision / means.scale**2, shares @ count.T
    pull = shares @ weight.sum(axis=0) - cross @ (weight.sum(axis=1) / own)
    shares *= (root := np.sqrt(count.sum(axis=0)).clip(min=1e-100))
    gram, rate = shares @ shares.T, forest.leaves().rate
    if gram.diagonal().max() > _MOST_INFORMATION * rate:
        return
    leaves = _draw_normal(rng, gram - (cross / own) @ cross.T + rate * np.eye(n_leaves), pull)
    centres = (weight.sum(axis=1) - leaves @ cross) / own
    means.values = means.center + centres + rng.standard_normal(n) / np.sqrt(own)
    sampler.set_leaves(leaves, (leaves @ shares / root)[places] + sampler.header.offset)


def _draw_normal(rng: np.random.Generator, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
    factor = linalg.cholesky(precision, lower=True)
    whitened = linalg.solve_triangular(factor, pull, lower=True) + rng.standard_normal(len(pull))
    return linalg.solve_triangular(factor, whitened, lower=True, trans="T")
