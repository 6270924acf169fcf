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
from pymc_cloglog.trees.sampler.soft_leaves import SoftCells, add_soft_tree
from pymc_cloglog.trees.soft import SOFT_BLOCK, Shares, add_spread, spread

# The pass does not vectorise, so a rule with fewer levels than this gets it only now and then.
# So does one with under eight rows to a level, which a draw from the prior moves nearly as well.
_ALWAYS_FROM = 100


@kernel
def _gains(
    leaves: LeafPrior, forest: Forest, t: int, node: int, cells: Cells, gain: np.ndarray
) -> None:
    """For each level, the log likelihood of going left minus that of going right."""
    tree, words = forest.nodes[t], forest.subsets[t, node]
    for side in range(2):
        words[:] = 0 if side else 2**WORD_BITS - 1
        route(forest, t, cells.bins, 0, 0, cells.at[side, : cells.stop])
    gain[:] = 0
    n, table = tabulate(tree, leaves.sign, False, cells.table), cells.table
    levels, left, right = cells.bins[tree[node].column, : cells.stop], cells.at[0], cells.at[1]
    linear, curved = (cells.weight, cells.count) if leaves.normal else (cells.count, cells.weight)
    for i, level in enumerate(levels):
        gain[level] += linear[i] * (table[left[i]] - table[right[i]])
    for rank in range(n):
        table[rank] = table[rank] ** 2 / 2 if leaves.normal else np.expm1(table[rank])
    for i, level in enumerate(levels):
        gain[level] -= curved[i] * (table[left[i]] - table[right[i]])


@kernel
def _soft_gains(
    forest: Forest, t: int, node: int, cells: Cells, shares: Shares, gain: np.ndarray
) -> None:
    """As `_gains`."""
    gain[:] = 0
    for side in range(2):
        forest.subsets[t, node][:] = 0 if side else 2**WORD_BITS - 1
        for start in range(0, len(cells.count), SOFT_BLOCK):
            levels = cells.bins[forest.nodes[t, node].column, start : start + SOFT_BLOCK]
            values = shares.by_node[0, : len(levels)]  # No node has the number 0.
            values[:] = 0
            spread(forest, t, cells.bins, shares, start, len(levels))
            add_spread(values, forest.nodes[t], 1.0, shares, None)
            for i, level in enumerate(levels):
                logp = values[i] * (
                    cells.weight[start + i] - cells.count[start + i] * values[i] / 2
                )
                gain[level] += -logp if side else logp


@kernel
def _add(
    leaves: LeafPrior, forest: Forest, t: int, sign: float, cells: Cells, soft: SoftCells | None
) -> None:
    if soft is None:
        route(forest, t, cells.bins, 0, 0, cells.at[0, : cells.stop])
        add_tree(leaves, forest.nodes[t], sign, cells, 0, cells.at[0, : cells.stop])
    else:
        add_soft_tree(forest, t, sign, cells, soft.shares)


@kernel
def redraw_subsets(
    rng: np.random.Generator,
    grid: Grid,
    leaves: LeafPrior,
    forest: Forest,
    counted: np.ndarray,
    cells: Cells,
    soft: SoftCells | None,
    gain: np.ndarray,
) -> None:
    """Redraw one rule of each tree, if it is a subset. Given the leaves, levels are independent."""
    stage = stage_column(grid)
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node, _ = choose(rng, tree, SPLITS)
        if not node or tree[node].kind != SUBSET:
            continue
        n_levels = grid.n_levels[tree[node].column]
        if splits_on(tree, stage) != (len(cells.bins) > stage):
            continue
        if below(rng, _ALWAYS_FROM) >= min(
            n_levels, _ALWAYS_FROM * len(cells.count) / 8 / n_levels
        ):
            continue
        _add(leaves, forest, t, -1.0, cells, soft)
        if soft is None:
            _gains(leaves, forest, t, node, cells, gain)
        else:
            _soft_gains(forest, t, node, cells, soft.shares, gain)
        for bit in range(n_levels + 1):
            if rng.logistic() < gain[bit]:
                forest.subsets[t, node, bit // WORD_BITS] |= 1 << (bit % WORD_BITS)
        _add(leaves, forest, t, 1.0, cells, soft)
        counted[t] = False
