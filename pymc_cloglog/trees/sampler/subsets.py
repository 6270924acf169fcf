"""A Gibbs draw of a whole subset rule. Moving one level at a time is too slow for hundreds."""

import numpy as np

from pymc_cloglog.trees.forest import (
    SUBSET,
    WORD_BITS,
    Forest,
    n_trees,
    splits_on,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import route, tabulate
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior
from pymc_cloglog.trees.prior.rules import below, stage_column
from pymc_cloglog.trees.sampler.cells import Cells, add_tree
from pymc_cloglog.trees.sampler.moves import SPLITS, choose

# The pass does not vectorise, so a rule with fewer levels than this gets it only now and then.
_ALWAYS_FROM = 100


@kernel
def _gains(
    leaves: LeafPrior, forest: Forest, t: int, node: int, cells: Cells, gain: np.ndarray
) -> None:
    """For each level, the log likelihood of going left minus that of going right."""
    tree, words = forest.nodes[t], forest.subsets[t, node]
    for side in range(2):
        words[:] = 0 if side else 2**WORD_BITS - 1
        route(forest, t, cells.bins, 0, 0, cells.at[side])
    gain[:] = 0
    n, table = tabulate(tree, 1.0, False, cells.table), cells.table
    levels, left, right = cells.bins[tree[node].column], cells.at[0], cells.at[1]
    linear, curved = (cells.weight, cells.count) if leaves.normal else (cells.count, cells.weight)
    for i, level in enumerate(levels):
        gain[level] += linear[i] * (table[left[i]] - table[right[i]])
    for rank in range(n):
        table[rank] = table[rank] ** 2 / 2 if leaves.normal else np.expm1(table[rank])
    for i, level in enumerate(levels):
        gain[level] -= curved[i] * (table[left[i]] - table[right[i]])


@kernel
def redraw_subsets(
    rng: np.random.Generator,
    grid: Grid,
    leaves: LeafPrior,
    forest: Forest,
    counted: np.ndarray,
    cells: Cells,
    gain: np.ndarray,
) -> None:
    """Redraw one rule of each tree, if it is a subset. Given the leaves, levels are independent."""
    stage, at = stage_column(grid), cells.at[0]
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node, _ = choose(rng, tree, SPLITS)
        if not node or tree[node].kind != SUBSET:
            continue
        n_levels = grid.n_levels[tree[node].column]
        if splits_on(tree, stage) != (len(cells.bins) > stage):
            continue
        if below(rng, _ALWAYS_FROM) >= n_levels:
            continue
        route(forest, t, cells.bins, 0, 0, at)
        add_tree(leaves, tree, -1.0, cells, at)
        _gains(leaves, forest, t, node, cells, gain)
        for bit in range(n_levels + 1):
            if rng.logistic() < gain[bit]:
                forest.subsets[t, node, bit // WORD_BITS] |= 1 << (bit % WORD_BITS)
        route(forest, t, cells.bins, 0, 0, at)
        add_tree(leaves, tree, 1.0, cells, at)
        counted[t] = False
