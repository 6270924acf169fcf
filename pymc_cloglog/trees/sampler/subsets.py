"""A Gibbs draw of the sides of all the levels of a category, in a split on a subset.

The moves in `moves` change one level at a time, or draw from the prior. That is too slow for a
column with hundreds of levels.
"""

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

# The draw does not vectorise, so it is not always made. A rule with fewer levels than this gets it
# with a chance in proportion to its levels. It is also made less often with under eight cells to a
# level, where a draw from the prior does nearly as well.
_ALWAYS_FROM = 100


@kernel
def _gains(
    leaves: LeafPrior, forest: Forest, t: int, node: int, cells: Cells, gain: np.ndarray
) -> None:
    """Write to ``gain`` each level's log likelihood of going left, less that of going right.

    ``gain`` is indexed by a level's bit in the subset. The tree must be out of the weights. The
    subset at ``node`` is left empty.
    """
    tree, words = forest.nodes[t], forest.subsets[t, node]
    for side in range(2):
        words[:] = 0 if side else 2**WORD_BITS - 1
        route(forest, t, cells.bins, 0, 0, cells.ranks[side, : cells.stop])
    gain[:] = 0
    n, table = tabulate(tree, leaves.sign, False, cells.table), cells.table
    levels, left, right = (
        cells.bins[tree[node].column, : cells.stop],
        cells.ranks[0],
        cells.ranks[1],
    )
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
    """Do as `_gains` does, for a soft tree."""
    gain[:] = 0
    for side in range(2):
        forest.subsets[t, node][:] = 0 if side else 2**WORD_BITS - 1
        for start in range(0, len(cells.count), SOFT_BLOCK):
            levels = cells.bins[forest.nodes[t, node].column, start : start + SOFT_BLOCK]
            values = shares.by_node[0, : len(levels)]  # There is no node 0, so its array is free.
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
    """Put tree ``t`` into the weights, or with ``sign=-1`` take it out."""
    if soft is None:
        route(forest, t, cells.bins, 0, 0, cells.ranks[0, : cells.stop])
        add_tree(leaves, forest.nodes[t], sign, cells, 0, cells.ranks[0, : cells.stop])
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
    """Choose a split of each tree at random, and perhaps redraw its subset: see `_ALWAYS_FROM`.

    Given the leaves, the sides of the levels are independent, and each has prior odds of 1.
    ``gain`` is scratch, with an entry for each level and for the missing value. `backfit` describes
    the other arguments, and which trees belong to the rows and which to the pairs.
    """
    stage = stage_column(grid)
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node, _ = choose(rng, tree, SPLITS)
        if not node or tree[node].kind != SUBSET:
            continue
        n_levels = grid.n_levels[tree[node].column]
        if splits_on(tree, stage) != (len(cells.bins) > stage):
            continue
        how_often = min(n_levels, _ALWAYS_FROM * cells.stop / 8 / n_levels)
        if below(rng, _ALWAYS_FROM) >= how_often:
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
