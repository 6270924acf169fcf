"""The prior on a forest whose thresholds are bins: draws from it, and its parts."""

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
from pymc_cloglog.trees.prior.grid import BELOW_ALL, Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior, LeafSums, draw_leaf
from pymc_cloglog.trees.prior.monotone import put_in_order

# How soft a split is: its width, the width's prior, and its gate. See docs/maths.md.


@kernel
def draw_width_chances(rng: np.random.Generator, grid: Grid, forest: Forest) -> None:
    """Draw each column's chances of the widths, from their Dirichlet law given the forest.

    They are latent variables that live for one sweep, in which the splits' widths are independent.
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
        total = 0.0
        for k in range(len(grid.widths) if grid.soft[column] else 0):
            chances[column, k] = rng.standard_gamma(chances[column, k])
            total += chances[column, k]
        for k in range(len(grid.widths) if grid.soft[column] else 0):
            chances[column, k] /= total


@kernel
def draw_softness(rng: np.random.Generator, grid: Grid, column: int) -> int:
    rest, softness = rng.random() - grid.width_chances[column, 0], 0
    while rest >= 0 and softness < len(grid.widths) - 1:
        softness += 1
        rest -= grid.width_chances[column, softness]
    return softness


@kernel
def set_gate(grid: Grid, rule: np.record) -> None:
    """Give a split the gate of its cut and softness, in the column's own units.

    The gate is to open over so many cuts each way. It is exact at the cut and at those two ends,
    or at the column's own ends if they come first.
    """
    first, stop = grid.first_cut[rule.column], grid.first_cut[rule.column + 1]
    here, reach = first + int(rule.threshold) - 1, grid.widths[rule.softness]
    first += grid.cuts[first] == BELOW_ALL
    rule.value, rule.width, rule.skew = grid.cuts[here], 0.0, 0.0
    if reach and here >= first:
        down, up = min(reach, here - first), min(reach, stop - 1 - here)
        below, above = rule.value - grid.cuts[here - down], grid.cuts[here + up] - rule.value
        left = reach * (below / down if down else above / up)
        right = reach * above / up if up else left
        rule.skew = (right - left) / (below + above)
        rule.width = (left * above + right * below) / (below + above)


# The prior on a forest whose thresholds are bins: draws from it, and its parts.


@kernel
def below(rng: np.random.Generator, n: int) -> int:
    """A uniform integer in ``range(n)``, at a fraction of the cost of ``rng.integers``."""
    return int(rng.random() * n)


@kernel
def n_cuts(grid: Grid, column: int) -> int:
    return grid.first_cut[column + 1] - grid.first_cut[column]


@kernel
def stage_column(grid: Grid) -> int:
    return len(grid.weights) - 1


@kernel
def has_idle_splits(grid: Grid) -> bool:
    """Whether splits on the stage stand for those that send every row left."""
    return len(grid.cuts) > 0 and grid.cuts[-1] == ABOVE_ALL


@kernel
def cut_logp(grid: Grid, column: int, cut: int) -> float:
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
def draw_column(rng: np.random.Generator, grid: Grid, uses: np.ndarray) -> int:
    """Draw from the Polya urn that is left when the Dirichlet probabilities are integrated out."""
    while True:  # Only rounding can carry a draw past the last column.
        rest = rng.random() * (grid.total_weight + uses[-1])
        for column in range(len(grid.weights)):
            rest -= grid.weights[column] + uses[column]
            if rest < 0:
                return column


@kernel
def set_cut(rng: np.random.Generator, grid: Grid, rule: np.record, cut: int) -> None:
    """Give a rule this cut, and a direction for missing values from the prior."""
    goes_left = rng.random() < grid.missing_left[grid.first_cut[rule.column] + cut]
    rule.kind = MISSING_LEFT if goes_left else MISSING_RIGHT
    rule.threshold = cut + 1
    if grid.soft[rule.column]:
        set_gate(grid, rule)


@kernel
def draw_rule(
    rng: np.random.Generator, grid: Grid, column: int, forest: Forest, t: int, node: int
) -> None:
    """Make a node a split on ``column``, with the rest of its rule from the prior."""
    rule = forest.nodes[t, node]
    rule.column, rule.width = column, 0.0
    rule.softness = draw_softness(rng, grid, column) if grid.soft[column] else 0
    n_levels = grid.n_levels[column]
    if n_levels == 0:
        set_cut(rng, grid, rule, _draw_cut(rng, grid, column))
        return
    rule.kind = SUBSET
    for word in range(n_words(n_levels)):
        bits = min(n_levels + 1 - word * WORD_BITS, WORD_BITS)
        forest.subsets[t, node, word] = below(rng, 1 << bits)


@kernel
def draw_forest(
    rng: np.random.Generator, grid: Grid, leaves: LeafPrior, forest: Forest, uses: np.ndarray
) -> None:
    """Overwrite ``forest`` with a draw from the prior, before truncation to ``max_nodes``."""
    uses[:] = 0
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node = ROOT
        while node:
            if rng.random() < grid.split_probability[depth(node)]:
                draw_rule(rng, grid, draw_column(rng, grid, uses), forest, t, node)
                uses[tree[node].column] += 1
                uses[-1] += 1
            else:
                tree[node].kind = LEAF
                tree[node].value = draw_leaf(rng, leaves, 0.0, 0.0)
            node = next_node(tree, node, ROOT)
        put_in_order(grid, grid.signs, tree)


@kernel
def branch_sums(tree: np.ndarray, top: int, normal: bool) -> LeafSums:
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
    """What the subsets of a forest with these `uses` take up in its table."""
    total = 0
    for column in range(len(grid.n_levels)):
        total += uses[column] * n_words(grid.n_levels[column]) if grid.n_levels[column] else 0
    return total


@kernel
def has_room_for(grid: Grid, uses: np.ndarray, column: int) -> bool:
    """Whether one more split on this column would fit the room for subsets."""
    if not (grid.max_words and grid.n_levels[column]):
        return True
    return subset_words(grid, uses) + n_words(grid.n_levels[column]) <= grid.max_words


def share_of_room(grid: Grid, m: int, uses: np.ndarray) -> float:
    """How full a forest's table is, in nodes or in the words of subsets."""
    words = subset_words(grid, uses) / grid.max_words if grid.max_words else 0.0
    return max((m + 2 * uses[-1]) / grid.max_nodes, words)
