"""The marginal likelihood and the draws of a hard tree's leaves, given the sums that they hold.

Unless the forest is monotone, normal leaves are overrelaxed (Adler 1981): a new value tends to lie
on the other side of the conditional mean from the old one, which mixes faster than an independent
draw. A leaf's *score* is its distance above that mean, in standard deviations.
"""

import numpy as np

from pymc_cloglog.trees.forest import ROOT, first_leaf, next_leaf
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafPrior, draw_leaf, log_marginal

# This is the correlation of a normal leaf's score from one visit to the next.
OVERRELAXATION = -0.9


@kernel
def branch_marginal(leaves: LeafPrior, tree: np.ndarray, top: int) -> float:
    """Return the log likelihood of a branch's cells, with its leaves integrated out."""
    total, leaf = 0.0, first_leaf(tree, top)
    while leaf:
        total += log_marginal(leaves, tree[leaf].count, tree[leaf].weight)
        leaf = next_leaf(tree, leaf, top)
    return total


@kernel
def draw_branch(rng: np.random.Generator, leaves: LeafPrior, tree: np.ndarray, top: int) -> None:
    """Draw each leaf of a branch from its posterior."""
    leaf = first_leaf(tree, top)
    while leaf:
        tree[leaf].value = draw_leaf(rng, leaves, tree[leaf].count, tree[leaf].weight)
        leaf = next_leaf(tree, leaf, top)


@kernel
def whiten(leaves: LeafPrior, tree: np.ndarray, scores: np.ndarray) -> None:
    """Write the score of each normal leaf to ``scores``, from left to right."""
    rank, leaf = 0, first_leaf(tree, ROOT)
    while leaf:
        precision = leaves.rate + tree[leaf].count
        scores[rank] = (tree[leaf].value * precision - tree[leaf].weight) / np.sqrt(precision)
        rank, leaf = rank + 1, next_leaf(tree, leaf, ROOT)


@kernel
def next_score(rng: np.random.Generator, scores: np.ndarray, k: int, n_scores: int) -> float:
    """Draw a new score for leaf ``k``, by overrelaxing the old ``scores[k]``.

    The tree had ``n_scores`` leaves before its structure changed, and any further leaf gets an
    independent score. Scores are standard normal under any structure. So they may be kept while the
    structure changes, and the visit is still reversible.
    """
    if k >= n_scores:
        return rng.standard_normal()
    return OVERRELAXATION * scores[k] + np.sqrt(1 - OVERRELAXATION**2) * rng.standard_normal()


@kernel
def overrelax_leaves(
    rng: np.random.Generator, leaves: LeafPrior, tree: np.ndarray, scores: np.ndarray, n_scores: int
) -> None:
    """Give a tree new normal leaves, from the ``n_scores`` scores that `whiten` wrote."""
    rank, leaf = 0, first_leaf(tree, ROOT)
    while leaf:
        precision, score = leaves.rate + tree[leaf].count, next_score(rng, scores, rank, n_scores)
        tree[leaf].value = (tree[leaf].weight + score * np.sqrt(precision)) / precision
        rank, leaf = rank + 1, next_leaf(tree, leaf, ROOT)
