"""The leaves of a branch, given their sums: their marginal likelihood, and draws of them."""

import numpy as np

from pymc_cloglog.trees.forest import ROOT, first_leaf, next_leaf
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafPrior, draw_leaf, log_marginal

# The correlation of a normal leaf's score from one visit to the next.
OVERRELAXATION = -0.9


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


@kernel
def whiten(leaves: LeafPrior, tree: np.ndarray, scores: np.ndarray) -> None:
    """Write each normal leaf's distance from its conditional mean, in standard deviations."""
    rank, leaf = 0, first_leaf(tree, ROOT)
    while leaf:
        precision = leaves.rate + tree[leaf].count
        scores[rank] = (tree[leaf].value * precision - tree[leaf].weight) / np.sqrt(precision)
        rank, leaf = rank + 1, next_leaf(tree, leaf, ROOT)


@kernel
def next_score(rng: np.random.Generator, scores: np.ndarray, k: int, n_scores: int) -> float:
    """On the far side of the mean from the score that the tree had, if it had so many leaves.

    Scores are standard normal under any structure. So they may be kept while that changes, and a
    visit is still its own reverse.
    """
    if k >= n_scores:
        return rng.standard_normal()
    return OVERRELAXATION * scores[k] + np.sqrt(1 - OVERRELAXATION**2) * rng.standard_normal()


@kernel
def overrelax_leaves(
    rng: np.random.Generator, leaves: LeafPrior, tree: np.ndarray, scores: np.ndarray, n_scores: int
) -> None:
    rank, leaf = 0, first_leaf(tree, ROOT)
    while leaf:
        precision, score = leaves.rate + tree[leaf].count, next_score(rng, scores, rank, n_scores)
        tree[leaf].value = (tree[leaf].weight + score * np.sqrt(precision)) / precision
        rank, leaf = rank + 1, next_leaf(tree, leaf, ROOT)
