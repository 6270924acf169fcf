"""Updates of a tree whose leaves must stay in order, and so cannot be integrated out.

The unconstrained conjugate draws serve as proposals. Where the data go against the order, such
draws are almost never in order. So each update also has a local form, which takes small steps from
the present leaves. `prior.monotone` defines the order.
"""

import numpy as np

from pymc_cloglog.trees.forest import LEAF, ROOT, first_leaf, n_leaves, next_leaf
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior, draw_leaf
from pymc_cloglog.trees.prior.monotone import bounds, in_order, log_chance_of_order
from pymc_cloglog.trees.sampler.branches import branch_marginal, draw_branch
from pymc_cloglog.trees.sampler.moves import LEAVES, choose

# The slice sampler's first interval is this many standard deviations of the free posterior wide.
_SLICE_WIDTH = 6.0
_MOST_SHRINKS = 100  # After this many misses, the leaf keeps its value.


@kernel
def _leaf_logp(leaves: LeafPrior, leaf: np.record, value: float) -> float:
    """Return the log of the prior times the likelihood of the leaf's cells, at ``value``."""
    if leaves.normal:
        return leaves.constant + value * (leaf.weight - (leaves.rate + leaf.count) * value / 2)
    curved = (leaves.rate + leaf.weight) * np.exp(value)
    return leaves.constant + (leaves.shape + leaf.count) * value - curved


@kernel
def _branch_logp(leaves: LeafPrior, tree: np.ndarray, top: int) -> float:
    total, leaf = 0.0, first_leaf(tree, top)
    while leaf:
        total += _leaf_logp(leaves, tree[leaf], tree[leaf].value)
        leaf = next_leaf(tree, leaf, top)
    return total


@kernel
def _spread(leaves: LeafPrior, leaf: np.record) -> float:
    """Return roughly the standard deviation of the leaf's posterior, ignoring the order."""
    return 1 / np.sqrt(leaf.count + (leaves.rate if leaves.normal else leaves.shape))


@kernel
def _step_logp(step: float, scale: float) -> float:
    """Return the log density of a step of `_local_odds`.

    The step's sign is random, and the log of its size is logistic about ``log(scale)``.
    """
    return np.log(scale / 2 / (scale + abs(step)) ** 2)


@kernel
def _local_odds(
    rng: np.random.Generator, leaves: LeafPrior, tree: np.ndarray, draft: np.ndarray, top: int
) -> float:
    """Give the draft values near the tree's, and return their log acceptance ratio.

    When a leaf is split, one child keeps its value and the other is a random step away. When a twig
    is pruned, it takes the value of one child. Under any other move, the leaves keep their values.
    """
    kept, odds = 2 * top + (rng.random() < 0.5), 0.0
    if tree[top].kind == LEAF:
        scale = _spread(leaves, tree[top])
        step = scale * np.exp(rng.logistic()) * (1 if rng.random() < 0.5 else -1)
        draft[kept].value, draft[kept ^ 1].value = tree[top].value, tree[top].value + step
        odds = -_step_logp(step, scale)
    elif draft[top].kind == LEAF:
        draft[top].value = tree[kept].value
        odds = _step_logp(tree[kept ^ 1].value - tree[kept].value, _spread(leaves, draft[top]))
    return odds + _branch_logp(leaves, draft, top) - _branch_logp(leaves, tree, top)


@kernel
def ordered_odds(
    rng: np.random.Generator,
    grid: Grid,
    signs: np.ndarray,
    leaves: LeafPrior,
    tree: np.ndarray,
    draft: np.ndarray,
    top: int,
) -> float:
    """Propose values for the draft's leaves. Return the log acceptance ratio of those and the data.

    The values come from the conjugate posterior or, half of the time if either tree has an order,
    from `_local_odds`. The result is minus infinity if they are out of order.
    """
    leaf = first_leaf(draft, ROOT)
    while leaf:
        draft[leaf].value = tree[leaf].value
        leaf = next_leaf(draft, leaf, ROOT)
    before, after = log_chance_of_order(grid, signs, tree), log_chance_of_order(grid, signs, draft)
    if before + after < 0 and rng.random() < 0.5:
        odds = _local_odds(rng, leaves, tree, draft, top)
    else:
        draw_branch(rng, leaves, draft, top)
        odds = branch_marginal(leaves, draft, top) - branch_marginal(leaves, tree, top)
    return odds + before - after if in_order(grid, signs, draft) else -np.inf


@kernel
def _slice(
    rng: np.random.Generator, leaves: LeafPrior, leaf: np.record, lower: float, upper: float
) -> None:
    """Update a leaf between ``lower`` and ``upper`` by slice sampling (Neal 2003)."""
    height = _leaf_logp(leaves, leaf, leaf.value) - rng.standard_exponential()
    width = _SLICE_WIDTH * _spread(leaves, leaf)
    left = leaf.value - width * rng.random()
    left, right = max(left, lower), min(left + width, upper)
    for _ in range(_MOST_SHRINKS):
        value = left + (right - left) * rng.random()
        if _leaf_logp(leaves, leaf, value) > height and lower <= value <= upper:
            leaf.value = value
            return
        left, right = (value, right) if value < leaf.value else (left, value)


@kernel
def update_ordered_leaves(
    rng: np.random.Generator, grid: Grid, signs: np.ndarray, leaves: LeafPrior, tree: np.ndarray
) -> None:
    """Update leaves within their `bounds`, choosing them at random so that this is reversible."""
    if log_chance_of_order(grid, signs, tree) == 0:
        draw_branch(rng, leaves, tree, ROOT)
        return
    for _ in range(n_leaves(tree, ROOT)):
        node, _ = choose(rng, tree, LEAVES)
        lower, upper = bounds(grid, signs, tree, node)
        value = draw_leaf(rng, leaves, tree[node].count, tree[node].weight)
        # The chance of falling back on the slice sampler does not depend on the leaf's present
        # value, so the mixture of the two updates is still exact.
        if value < lower or value > upper:
            _slice(rng, leaves, tree[node], lower, upper)
        else:
            tree[node].value = value
