"""The prior on which column each split uses.

The columns have Dirichlet shares (Linero 2018), which are integrated out. What is left is a Polya
urn: a split takes a column in proportion to its weight plus the forest's other splits on it.

Under constraints, merely leaving the forbidden columns out of that urn would give a prior that
depends on the order of the splits. So a column is chosen in three steps, each with its own urn.
Dirichlet shares factor in this way, so without constraints the three give the one urn above.

1. Draw from the urn of all columns, and keep the result if that column is exempt.
2. Otherwise draw a cluster, which `interactions` defines. An *open* split, which may use any
   column, draws in proportion to the weights plus the other open splits. Any other split draws
   among the clusters that it may use, in proportion to the weights alone.
3. Draw a column of that cluster, in proportion to its weight plus all the other splits on it.

The array ``uses`` holds the counts. It starts with the forest's splits on each column and on the
stage. Under constraints, the same counts of the open splits alone follow. Its last entry is the
total number of splits.
"""

import numpy as np

from pymc_cloglog.trees.forest import LEAF, ROOT, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.interactions import (
    Interactions,
    allows,
    allows_all,
    is_limited,
    obeys,
)


def no_uses(grid: Grid) -> np.ndarray:
    """Return the ``uses`` of a forest without splits."""
    return np.zeros(len(grid.weights) + len(grid.interactions.clusters) + 1, np.int64)


@kernel
def count_split(
    interactions: Interactions, tree: np.ndarray, node: int, uses: np.ndarray, step: int
) -> None:
    """Add the split at ``node`` to ``uses``, or with ``step=-1`` take it out."""
    column = tree[node].column
    uses[column] += step
    uses[-1] += step
    if is_limited(interactions, column) and allows_all(interactions, tree, node):
        uses[len(interactions.clusters) + column] += step


@kernel
def count_branch(
    interactions: Interactions, tree: np.ndarray, top: int, uses: np.ndarray, step: int
) -> None:
    """Call `count_split` for each split of the branch at ``top``."""
    node = top
    while node:
        if tree[node].kind != LEAF:
            count_split(interactions, tree, node, uses, step)
        node = next_node(tree, node, top)


@kernel
def count_splits(grid: Grid, forest: Forest, uses: np.ndarray) -> None:
    """Fill ``uses`` with the splits of a forest."""
    uses[:] = 0
    for t in range(n_trees(forest)):
        count_branch(grid.interactions, forest.nodes[t], ROOT, uses, 1)


@kernel
def _from_urn(
    rng: np.random.Generator, weights: np.ndarray, total_weight: float, uses: np.ndarray
) -> int:
    """Draw any column, in proportion to its weight plus its number of splits."""
    while True:  # The loop repeats only if rounding carries a draw past the last column.
        rest = rng.random() * (total_weight + uses[-1])
        for column in range(len(weights)):
            rest -= weights[column] + uses[column]
            if rest < 0:
                return column


@kernel
def _weight_for_cluster(
    interactions: Interactions,
    weights: np.ndarray,
    tree: np.ndarray,
    node: int,
    uses: np.ndarray,
    is_open: bool,
    column: int,
) -> float:
    """Return what ``column`` adds to the weight of its cluster in step 2, at this node."""
    if not is_limited(interactions, column):
        return 0.0
    if is_open:
        return weights[column] + uses[len(weights) + column]
    return weights[column] if allows(interactions, tree, node, column) else 0.0


@kernel
def _draw_limited(
    rng: np.random.Generator,
    interactions: Interactions,
    weights: np.ndarray,
    tree: np.ndarray,
    node: int,
    uses: np.ndarray,
) -> int:
    """Take steps 2 and 3.

    Each is one pass, in which a column replaces the choice so far with the probability of its
    weight over the total so far.
    """
    is_open, total, chosen = allows_all(interactions, tree, node), 0.0, 0
    for column in range(len(weights)):
        weight = _weight_for_cluster(interactions, weights, tree, node, uses, is_open, column)
        total += weight
        if weight > 0 and rng.random() * total <= weight:
            chosen = column
    cluster, total = interactions.clusters[chosen], 0.0
    for column in range(len(weights)):
        if interactions.clusters[column] == cluster:
            weight = weights[column] + uses[column]
            total += weight
            if rng.random() * total <= weight:
                chosen = column
    return chosen


@kernel
def draw_column(
    rng: np.random.Generator, grid: Grid, tree: np.ndarray, node: int, uses: np.ndarray
) -> int:
    """Draw a column for a split at ``node``, given the splits above it and those in ``uses``."""
    column = _from_urn(rng, grid.weights, grid.total_weight, uses)
    if is_limited(grid.interactions, column):
        return _draw_limited(rng, grid.interactions, grid.weights, tree, node, uses)
    return column


@kernel
def _column_logp(
    interactions: Interactions, weights: np.ndarray, tree: np.ndarray, node: int, uses: np.ndarray
) -> float:
    """Return the log probability that `draw_column` gives the split at ``node`` its column."""
    own, is_open = tree[node].column, allows_all(interactions, tree, node)
    # These sum the urn over all columns, the limited ones, and those of the split's own cluster.
    in_urn = in_limited = in_cluster = 0.0
    of_all_clusters = of_own_cluster = 0.0  # the weights of step 2
    for column in range(len(weights)):
        count = weights[column] + uses[column]
        weight = _weight_for_cluster(interactions, weights, tree, node, uses, is_open, column)
        in_urn += count
        in_limited += count * is_limited(interactions, column)
        of_all_clusters += weight
        if interactions.clusters[column] == interactions.clusters[own]:
            in_cluster += count
            of_own_cluster += weight
    chance = (weights[own] + uses[own]) / in_urn
    if is_limited(interactions, own):
        chance *= in_limited / in_cluster * (of_own_cluster / of_all_clusters)
    return np.log(chance)


@kernel
def _branch_logp(
    interactions: Interactions,
    weights: np.ndarray,
    tree: np.ndarray,
    top: int,
    uses: np.ndarray,
    with_top: bool,
) -> float:
    """Return the log probability of a branch's columns, given the other splits, in ``uses``.

    Unless ``with_top`` is true, the column at ``top`` also counts as given.
    """
    total, node = 0.0, top
    while node:
        if tree[node].kind != LEAF:
            if with_top or node != top:
                total += _column_logp(interactions, weights, tree, node, uses)
            count_split(interactions, tree, node, uses, 1)
        node = next_node(tree, node, top)
    count_branch(interactions, tree, top, uses, -1)
    return total


@kernel
def _log_odds(
    interactions: Interactions,
    weights: np.ndarray,
    tree: np.ndarray,
    top: int,
    node: int,
    column: int,
    uses: np.ndarray,
) -> float:
    """Return the log prior ratio of giving ``top`` this column, and ``node`` that of ``top``.

    ``node`` is a child of ``top``, or else ``top`` itself. In the latter case the new column was
    drawn from the prior, so its own probability cancels and is left out. ``uses`` must lack the
    branch at ``top``. The tree is left as it was.
    """
    at_top, at_node = tree[top].column, tree[node].column
    if column == at_top:
        return 0.0
    odds = 0.0
    for sign in range(1, -2, -2):  # The first pass has the new columns, and the second the old.
        tree[node].column = at_top if sign > 0 else at_node
        tree[top].column = column if sign > 0 else at_top
        if odds > -np.inf and obeys(interactions, tree, top):
            odds += sign * _branch_logp(interactions, weights, tree, top, uses, node != top)
        else:
            odds = -np.inf
    return odds


@kernel
def propose_column(
    rng: np.random.Generator, grid: Grid, tree: np.ndarray, node: int, uses: np.ndarray
) -> tuple[int, float]:
    """Draw another column for the split at ``node``, which is counted in ``uses``.

    Also return the log of the prior ratio times the proposal ratio. Under constraints, a split's
    column changes the probabilities of the splits below it, and may forbid them.
    """
    if not len(grid.interactions.clusters):
        count_split(grid.interactions, tree, node, uses, -1)
        column = _from_urn(rng, grid.weights, grid.total_weight, uses)
        count_split(grid.interactions, tree, node, uses, 1)
        return column, 0.0
    count_branch(grid.interactions, tree, node, uses, -1)
    column = draw_column(rng, grid, tree, node, uses)
    odds = _log_odds(grid.interactions, grid.weights, tree, node, node, column, uses)
    count_branch(grid.interactions, tree, node, uses, 1)
    return column, odds


@kernel
def swap_odds(grid: Grid, tree: np.ndarray, node: int, uses: np.ndarray) -> float:
    """Return the log prior ratio of exchanging the columns of a split and its parent."""
    parent, column = node // 2, tree[node].column
    if not len(grid.interactions.clusters) or column == tree[parent].column:
        return 0.0
    count_branch(grid.interactions, tree, parent, uses, -1)
    odds = _log_odds(grid.interactions, grid.weights, tree, parent, node, column, uses)
    count_branch(grid.interactions, tree, parent, uses, 1)
    return odds
