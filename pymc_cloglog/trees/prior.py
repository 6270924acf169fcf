"""The prior on a forest whose thresholds are bins: draws from it, and its density."""

import math

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MISSING_LEFT,
    MISSING_RIGHT,
    ROOT,
    SUBSET,
    WORD_BITS,
    Forest,
    count_splits,
    depth,
    first_leaf,
    n_trees,
    n_words,
    next_leaf,
    next_node,
)
from pymc_cloglog.trees.grid import Grid
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.leaves import LeafPrior, LeafSums, draw_leaf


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


@kernel
def draw_rule(
    rng: np.random.Generator, grid: Grid, column: int, forest: Forest, t: int, node: int
) -> None:
    """Make a node a split on ``column``, with the rest of its rule from the prior."""
    rule = forest.nodes[t, node]
    rule.column = column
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


@kernel
def _rule_logp(grid: Grid, rule: np.record) -> float:
    if rule.kind == SUBSET:
        return -(grid.n_levels[rule.column] + 1) * np.log(2)
    cut = int(rule.threshold) - 1
    left = grid.missing_left[grid.first_cut[rule.column] + cut]
    return cut_logp(grid, rule.column, cut) + np.log(
        left if rule.kind == MISSING_LEFT else 1 - left
    )


@kernel
def structure_logp(grid: Grid, forest: Forest, uses: np.ndarray) -> float:
    """Log prior probability of the trees' shapes and rules."""
    count_splits(forest, uses)
    logp = 0.0
    if uses[-1]:
        logp += math.lgamma(grid.total_weight) - math.lgamma(grid.total_weight + uses[-1])
    for column, weight in enumerate(grid.weights):
        if uses[column]:
            logp += math.lgamma(weight + uses[column]) - math.lgamma(weight)
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node = ROOT
        while node:
            splits = grid.split_probability[depth(node)]
            if tree[node].kind == LEAF:
                logp += np.log1p(-splits)
            else:
                logp += np.log(splits) + _rule_logp(grid, tree[node])
            node = next_node(tree, node, ROOT)
    return logp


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
