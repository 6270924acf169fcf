"""The leaves of a branch, given their sums: their marginal likelihood, and draws of them."""

import numpy as np

from pymc_cloglog.trees.forest import first_leaf, next_leaf
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafPrior, draw_leaf, log_marginal


@kernel
def branch_marginal(leaves: LeafPrior, tree: np.ndarray, top: int) -> float:
    total, leaf = 0.0, first_leaf(tree, top)
    while leaf:
        total += log_marginal(leaves, tree[leaf].count, tree[leaf].weight)
        leaf = next_leaf(tree, leaf, top)
    return total


@kernel
def draw_branch(rng: np.random.Generator, leaves: LeafPrior, tree: np.ndarray, top: int) -> None:
    leaf = first_leaf(tree, top)
    while leaf:
        tree[leaf].value = draw_leaf(rng, leaves, tree[leaf].count, tree[leaf].weight)
        leaf = next_leaf(tree, leaf, top)
