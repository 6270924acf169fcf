"""The prior on splitting rules, and draws of whole forests from the prior.

The shape of a tree has the prior of Chipman, George and McCulloch (2010). The module `columns` has
the prior on each split's column, and defines ``uses``. docs/maths.md gives the whole prior.

Thresholds are bins of a `Grid` here, so a column's cut number ``c`` is the threshold ``c + 1``.
"""

import numpy as np

from pymc_cloglog.trees.forest import (
    ABOVE_ALL,
    LEAF,
    MISSING_LEFT,
    MISSING_RIGHT,
    ROOT,
    SUBSET,
    WORD_BITS,
    Forest,
    depth,
    first_leaf,
    n_trees,
    n_words,
    next_leaf,
    next_node,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.columns import count_split, draw_column
from pymc_cloglog.trees.prior.grid import BELOW_ALL, Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior, LeafSums, draw_leaf
from pymc_cloglog.trees.prior.monotone import put_in_order


@kernel
def below(rng: np.random.Generator, n: int) -> int:
    """Draw a uniform integer from ``range(n)``, at a fraction of the cost of ``rng.integers``."""
    return int(rng.random() * n)


@kernel
def n_cuts(grid: Grid, column: int) -> int:
    return grid.first_cut[column + 1] - grid.first_cut[column]


@kernel
def stage_column(grid: Grid) -> int:
    return len(grid.weights) - 1


@kernel
def has_idle_splits(grid: Grid) -> bool:
    """Return whether the stage's column is used for idle splits, as `grid.make_grid` explains."""
    return len(grid.cuts) > 0 and grid.cuts[-1] == ABOVE_ALL


@kernel
def cut_logp(grid: Grid, column: int, cut: int) -> float:
    """Return the log prior probability of a cut, given its column.

    Cuts are uniform, except that those of the stage decay geometrically by ``grid.stage_decay``.
    """
    decay = grid.stage_decay
    if column != stage_column(grid) or decay == 1:
        return -np.log(n_cuts(grid, column))
    return cut * np.log(decay) + np.log((1 - decay) / (1 - decay ** n_cuts(grid, column)))


@kernel
def _draw_cut(rng: np.random.Generator, grid: Grid, column: int) -> int:
    n, decay = n_cuts(grid, column), grid.stage_decay
    if column != stage_column(grid) or decay == 1:
        return below(rng, n)
    return min(int(np.log1p(-rng.random() * (1 - decay**n)) / np.log(decay)), n - 1)


@kernel
def draw_width_chances(rng: np.random.Generator, grid: Grid, forest: Forest) -> None:
    """Draw each column's probabilities of the widths, given the forest, into ``grid``.

    Their posterior is Dirichlet. They are latent variables that last for one sweep. Given them, the
    widths of the splits are independent.
    """
    chances = grid.width_chances
    for column in range(len(chances)):
        for k in range(len(grid.widths)):
            chances[column, k] = grid.width_weights[k]
    for t in range(n_trees(forest)):
        tree, node = forest.nodes[t], ROOT
        while node:
            if tree[node].kind != LEAF:
                chances[tree[node].column, tree[node].softness] += 1
            node = next_node(tree, node, ROOT)
    for column in range(len(chances)):
        if not grid.soft[column]:
            continue
        total = 0.0
        for k in range(len(grid.widths)):
            chances[column, k] = rng.standard_gamma(chances[column, k])
            total += chances[column, k]
        for k in range(len(grid.widths)):
            chances[column, k] /= total


@kernel
def draw_softness(rng: np.random.Generator, grid: Grid, column: int) -> int:
    """Draw the index of a width, from the column's probabilities."""
    rest, softness = rng.random() - grid.width_chances[column, 0], 0
    while rest >= 0 and softness < len(grid.widths) - 1:
        softness += 1
        rest -= grid.width_chances[column, softness]
    return softness


@kernel
def set_gate(grid: Grid, rule: np.record) -> None:
    """Set a split's ``value``, ``width`` and ``skew`` from its cut and its softness.

    The prior gives a width as a number of cuts on each side, but `soft.gate` works in the column's
    own units, in which the cuts are unevenly spaced. The skew makes the two agree at the cut and at
    both ends of the gate, or at the column's outermost cuts if those come first. For example, a
    gate that ends 1 below its cut and 3 above it has a width of 1.5 and a skew of 0.5.
    """
    first, stop = grid.first_cut[rule.column], grid.first_cut[rule.column + 1]
    here, reach = first + int(rule.threshold) - 1, grid.widths[rule.softness]
    if grid.cuts[first] == BELOW_ALL:
        first += 1
    rule.value, rule.width, rule.skew = grid.cuts[here], 0.0, 0.0
    if reach and here >= first:
        down, up = min(reach, here - first), min(reach, stop - 1 - here)
        below, above = rule.value - grid.cuts[here - down], grid.cuts[here + up] - rule.value
        # `left` and `right` are the distances to the gate's ends, extrapolated if need be.
        left = reach * (below / down if down else above / up)
        right = reach * above / up if up else left
        rule.skew = (right - left) / (below + above)
        rule.width = (left * above + right * below) / (below + above)


@kernel
def set_cut(rng: np.random.Generator, grid: Grid, rule: np.record, cut: int) -> None:
    """Give a rule this cut, and draw the side of its missing values from the prior."""
    goes_left = rng.random() < grid.missing_left[grid.first_cut[rule.column] + cut]
    rule.kind = MISSING_LEFT if goes_left else MISSING_RIGHT
    rule.threshold = cut + 1
    if grid.soft[rule.column]:
        set_gate(grid, rule)


@kernel
def draw_rule(
    rng: np.random.Generator, grid: Grid, column: int, forest: Forest, t: int, node: int
) -> None:
    """Make a node a split on ``column``, and draw the rest of its rule from the prior."""
    rule = forest.nodes[t, node]
    rule.column, rule.width = column, 0.0
    rule.softness = draw_softness(rng, grid, column) if grid.soft[column] else 0
    n_levels = grid.n_levels[column]
    if n_levels == 0:
        set_cut(rng, grid, rule, _draw_cut(rng, grid, column))
        return
    rule.kind = SUBSET
    _draw_subset(rng, n_levels, forest.subsets[t, node])


@kernel
def _draw_subset(rng: np.random.Generator, n_levels: int, words: np.ndarray) -> None:
    """Give each level, and the missing value, a random side."""
    for word in range(n_words(n_levels)):
        words[word] = below(rng, 1 << min(n_levels + 1 - word * WORD_BITS, WORD_BITS))


@kernel
def draw_forest(
    rng: np.random.Generator, grid: Grid, leaves: LeafPrior, forest: Forest, uses: np.ndarray
) -> None:
    """Overwrite ``forest`` and ``uses`` with a draw from the prior.

    The draw ignores the capacity of the table of trees, so the caller must check that it fits.
    """
    uses[:] = 0
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node = ROOT
        while node:
            if rng.random() < grid.split_probability[depth(node)]:
                draw_rule(rng, grid, draw_column(rng, grid, tree, node, uses), forest, t, node)
                count_split(grid.interactions, tree, node, uses, 1)
            else:
                tree[node].kind = LEAF
                tree[node].value = draw_leaf(rng, leaves, 0.0, 0.0)
            node = next_node(tree, node, ROOT)
        put_in_order(grid, grid.signs, tree)


@kernel
def branch_sums(tree: np.ndarray, top: int, normal: bool) -> LeafSums:
    """Return the `LeafSums` of the leaves of the branch at ``top``."""
    n = total = curved = 0.0
    leaf = first_leaf(tree, top)
    while leaf:
        value = tree[leaf].value
        n += 1
        total += value
        curved += value**2 if normal else np.exp(value)
        leaf = next_leaf(tree, leaf, top)
    return LeafSums(n, total, curved)


@kernel
def forest_sums(forest: Forest, normal: bool) -> LeafSums:
    n = total = curved = 0.0
    for t in range(n_trees(forest)):
        sums = branch_sums(forest.nodes[t], ROOT, normal)
        n, total, curved = n + sums.n, total + sums.total, curved + sums.curved
    return LeafSums(n, total, curved)


@kernel
def subset_words(grid: Grid, uses: np.ndarray) -> int:
    """Return the number of words that the forest's subsets take in its table."""
    total = 0
    for column in range(len(grid.n_levels)):
        total += uses[column] * n_words(grid.n_levels[column]) if grid.n_levels[column] else 0
    return total


@kernel
def has_capacity_for(grid: Grid, uses: np.ndarray, column: int) -> bool:
    """Return whether the table has enough words for one more split on this column."""
    if not (grid.max_words and grid.n_levels[column]):
        return True
    return subset_words(grid, uses) + n_words(grid.n_levels[column]) <= grid.max_words


def share_of_capacity(grid: Grid, m: int, uses: np.ndarray) -> float:
    """Return the share of its table that a forest fills, in nodes or in words, if that is more."""
    words = subset_words(grid, uses) / grid.max_words if grid.max_words else 0.0
    return max((m + 2 * uses[-1]) / grid.max_nodes, words)
