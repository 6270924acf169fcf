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
from pymc_cloglog.trees.passes import BLOCK, add, only_if, route, tabulate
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
    leaves: LeafPrior,
    forest: Forest,
    t: int,
    node: int,
    cells: Cells,
    scratch: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Write to ``gain`` each level's log likelihood of going left, less that of going right.

    ``gain`` is indexed by a level's bit in the subset. The tree must be out of the weights. The
    subset at ``node`` is left empty. ``scratch`` has shape (BLOCK,).
    """
    tree, table = forest.nodes[t], cells.table
    linear, curved = (cells.weight, cells.count) if leaves.normal else (cells.count, cells.weight)
    gain[:] = 0
    for start in range(0, cells.stop, BLOCK):
        levels = cells.bins[tree[node].column, start : min(start + BLOCK, cells.stop)]
        by_cell = scratch.view(table.dtype)[: len(levels)]
        by_cell[:] = 0
        for side in range(2):
            sign, ranks = 1.0 - 2 * side, cells.ranks[side, : len(levels)]
            forest.subsets[t, node][:] = 0 if side else 2**WORD_BITS - 1
            route(forest, t, cells.bins, start, 0, ranks)
            n = tabulate(tree, sign * leaves.sign, False, table)
            add(by_cell, table, n, ranks, linear[start:])
            for rank in range(n):
                value = sign * table[rank]
                table[rank] = -sign * (value**2 / 2 if leaves.normal else np.expm1(value))
            add(by_cell, table, n, ranks, curved[start:])
        # A cell that does not reach the split gains exactly 0, and not a rounding error.
        left, right = cells.ranks[0], cells.ranks[1]
        for i in range(len(by_cell)):
            by_cell[i] = only_if(left[i] != right[i], by_cell[i])
        _add_by_level(gain, levels, by_cell)


@kernel
def _add_by_level(gain: np.ndarray, levels: np.ndarray, by_cell: np.ndarray) -> None:
    for i in range(len(levels)):
        gain[levels[i]] += by_cell[i]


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
            spread(forest, t, cells.bins, shares, start, len(levels), False)
            add_spread(values, forest.nodes[t], 1.0, shares, None)
            count, weight, real = cells.count[start:], cells.weight[start:], values.dtype.type
            for i in range(len(values)):
                values[i] *= real(1 - 2 * side) * (weight[i] - real(0.5) * count[i] * values[i])
            _add_by_level(gain, levels, values)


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
    scratch: np.ndarray,
) -> None:
    """Choose a split of each tree at random, and perhaps redraw its subset: see `_ALWAYS_FROM`.

    Given the leaves, the sides of the levels are independent, and each has prior odds of 1.
    ``scratch`` has `BLOCK` entries, and then one for each level and for the missing value.
    `backfit` describes the other arguments, and which trees belong to the rows and which to pairs.
    """
    stage, gain = stage_column(grid), scratch[BLOCK:]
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
            _gains(leaves, forest, t, node, cells, scratch[:BLOCK], gain)
        else:
            _soft_gains(forest, t, node, cells, soft.shares, gain)
        for bit in range(n_levels + 1):
            goes_left = rng.random() * (1 + np.exp(-gain[bit])) < 1
            forest.subsets[t, node, bit // WORD_BITS] |= goes_left << (bit % WORD_BITS)
        _add(leaves, forest, t, 1.0, cells, soft)
        counted[t] = False
