"""Monotone effects: the order that a split on a constrained column puts on the leaves below it.

Every leaf on the split's low side lies below every leaf on its high side. That is more than
monotonicity needs, but then the chance that independent leaves fall in order has a closed form.
So the prior on the trees' structure, and on ``sigma``, is that of a free forest.
"""

import math

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    ROOT,
    Forest,
    first_leaf,
    is_idle,
    n_leaves,
    n_trees,
    next_leaf,
    next_node,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import BELOW_ALL, Grid


@kernel
def _cut(grid: Grid | None, rule: np.record) -> float:
    """Without a grid, thresholds are values already."""
    if grid is None:
        return rule.threshold
    return grid.cuts[grid.first_cut[rule.column] + int(rule.threshold) - 1]


@kernel
def low_child(grid: Grid | None, signs: np.ndarray, tree: np.ndarray, node: int) -> int:
    """The child whose leaves must lie below its sibling's, or 0 if the node sets no order."""
    rule = tree[node]
    if rule.kind == LEAF or signs[rule.column] == 0 or is_idle(rule):
        return 0
    if _cut(grid, rule) == BELOW_ALL:
        return 0  # Missing values are neither low nor high.
    return 2 * node + (signs[rule.column] < 0)


@kernel
def _extreme(tree: np.ndarray, top: int, sign: float) -> int:
    """The highest leaf of a branch, or with ``sign=-1`` the lowest."""
    best = leaf = first_leaf(tree, top)
    while leaf:
        if sign * tree[leaf].value > sign * tree[best].value:
            best = leaf
        leaf = next_leaf(tree, leaf, top)
    return best


@kernel
def log_chance_of_order(grid: Grid, signs: np.ndarray, tree: np.ndarray) -> float:
    """Of independent leaves from one distribution. It is 0 only for a tree with no order."""
    total, node = 0.0, ROOT
    while node:
        low = low_child(grid, signs, tree, node)
        if low:
            a, b = n_leaves(tree, low), n_leaves(tree, low ^ 1)
            total += math.lgamma(a + 1) + math.lgamma(b + 1) - math.lgamma(a + b + 1)
        node = next_node(tree, node, ROOT)
    return total


@kernel
def in_order(grid: Grid | None, signs: np.ndarray | None, tree: np.ndarray) -> bool:
    if signs is not None:
        node = ROOT
        while node:
            low = low_child(grid, signs, tree, node)
            if low:
                below, above = _extreme(tree, low, 1.0), _extreme(tree, low ^ 1, -1.0)
                if not tree[below].value <= tree[above].value:
                    return False
            node = next_node(tree, node, ROOT)
    return True


@kernel
def stored_in_order(signs: np.ndarray, forest: Forest) -> bool:
    """Of a forest whose thresholds are values."""
    ordered = True
    for t in range(n_trees(forest)):
        ordered &= in_order(None, signs, forest.nodes[t])
    return ordered


@kernel
def put_in_order(grid: Grid, signs: np.ndarray | None, tree: np.ndarray) -> None:
    """Turn independent leaves into a draw given the order, by exchanging them."""
    if signs is not None:
        node = ROOT
        while node:
            low = low_child(grid, signs, tree, node)
            while low:
                below, above = tree[_extreme(tree, low, 1.0)], tree[_extreme(tree, low ^ 1, -1.0)]
                if not below.value > above.value:
                    break
                below.value, above.value = above.value, below.value
            node = next_node(tree, node, ROOT)


@kernel
def bounds(grid: Grid, signs: np.ndarray, tree: np.ndarray, node: int) -> tuple[float, float]:
    """The values between which the other leaves hold a leaf."""
    lower, upper = -np.inf, np.inf
    while node > ROOT:
        low = low_child(grid, signs, tree, node // 2)
        if low == node:
            upper = min(upper, tree[_extreme(tree, node ^ 1, -1.0)].value)
        elif low:
            lower = max(lower, tree[_extreme(tree, low, 1.0)].value)
        node //= 2
    return lower, upper
