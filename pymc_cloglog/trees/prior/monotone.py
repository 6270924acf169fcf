"""The order that a monotone constraint puts on the leaves of a tree.

Below a split on a constrained column, every leaf on the low side must be at most every leaf on the
high side. That is stricter than monotonicity needs, but the chance that independent leaves fall in
this order then has a closed form. Dividing by that chance leaves the prior on the trees' structure,
and on ``sigma``, the same as in an unconstrained forest.

``signs`` has an entry for each column and for the stage: 1 where the forest must rise, -1 where it
must fall, and 0 where it is free. It is None if no column is constrained.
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
    """Return a rule's threshold as a value. If ``grid`` is None, it is a value already."""
    if grid is None:
        return rule.threshold
    return grid.cuts[grid.first_cut[rule.column] + int(rule.threshold) - 1]


@kernel
def low_child(grid: Grid | None, signs: np.ndarray, tree: np.ndarray, node: int) -> int:
    """Return the child whose leaves must lie below its sibling's, or 0 if there is no order."""
    rule = tree[node]
    if rule.kind == LEAF or signs[rule.column] == 0 or is_idle(rule):
        return 0
    if _cut(grid, rule) == BELOW_ALL:
        return 0  # This split only sets apart the missing values, which have no order.
    return 2 * node + (signs[rule.column] < 0)


@kernel
def _extreme(tree: np.ndarray, top: int, sign: float) -> int:
    """Return the node of the highest leaf of a branch, or with ``sign=-1`` of the lowest."""
    best = leaf = first_leaf(tree, top)
    while leaf:
        if sign * tree[leaf].value > sign * tree[best].value:
            best = leaf
        leaf = next_leaf(tree, leaf, top)
    return best


@kernel
def log_chance_of_order(grid: Grid, signs: np.ndarray, tree: np.ndarray) -> float:
    """Return the log chance that independent draws of the leaves fall in the required order.

    A constrained split with ``a`` leaves on one side and ``b`` on the other gives the factor ``a!
    b! / (a + b)!``. For example, one leaf is below two others with chance 1/3. The result is 0 only
    if the tree has no constrained split.
    """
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
    """Return whether the tree's leaves obey every constrained split."""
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
    """Return whether every tree is in order, in a forest whose thresholds are values."""
    ordered = True
    for t in range(n_trees(forest)):
        ordered &= in_order(None, signs, forest.nodes[t])
    return ordered


@kernel
def put_in_order(grid: Grid, signs: np.ndarray | None, tree: np.ndarray) -> None:
    """Swap the values of independent leaves, so that they become a draw given the order."""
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
    """Return the least and the greatest value that the other leaves allow the leaf at ``node``."""
    lower, upper = -np.inf, np.inf
    while node > ROOT:
        low = low_child(grid, signs, tree, node // 2)
        if low == node:
            upper = min(upper, tree[_extreme(tree, node ^ 1, -1.0)].value)
        elif low:
            lower = max(lower, tree[_extreme(tree, low, 1.0)].value)
        node //= 2
    return lower, upper
