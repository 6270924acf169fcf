"""The backfitting loop: each tree in turn, given the others."""

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    ROOT,
    Forest,
    copy_branch,
    first_leaf,
    n_leaves,
    n_trees,
    next_leaf,
    splits_on,
    tally_splits,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import route, sum_one, sum_pair
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior
from pymc_cloglog.trees.prior.rules import has_idle_splits, stage_column
from pymc_cloglog.trees.sampler.branches import (
    branch_marginal,
    draw_branch,
    overrelax_leaves,
    whiten,
)
from pymc_cloglog.trees.sampler.cells import Cells, add_tree
from pymc_cloglog.trees.sampler.monotone_moves import ordered_odds, update_ordered_leaves
from pymc_cloglog.trees.sampler.moves import propose
from pymc_cloglog.trees.sampler.partial_sums import CHUNK, collect, next_turn, post
from pymc_cloglog.trees.sampler.soft_leaves import (
    SoftCells,
    add_soft_tree,
    draft_odds,
    overrelax,
    take_out,
)

# Proposals for each visit to a tree. They share the cost of taking it out and putting it back.
PROPOSALS = 2


@kernel
def backfit(
    rng: np.random.Generator,
    grid: Grid,
    leaves: LeafPrior,
    forest: Forest,
    uses: np.ndarray,
    counted: np.ndarray,
    cells: Cells,
    soft: SoftCells | None,
) -> tuple[int, int]:
    """Visit each tree: Metropolis-Hastings on its structure, then a Gibbs draw of its leaves.

    Pairs of a row and a stage are costly, so they serve only proposals that split on the stage,
    before or after, and rows serve only the rest. The test is symmetric, which keeps each pass
    exact on its own. Returns the numbers of proposals accepted and made.

    numba compiles only the branches that ``soft`` and the grid's ``signs`` choose.
    """
    stage, spare = stage_column(grid), n_trees(forest)
    draft, own = forest.nodes[spare], 0  # Of two places for scratch, the tree has ``own``.
    has_stages, accepted, proposed = grid.weights[stage] > 0 and not has_idle_splits(grid), 0, 0
    for t in range(n_trees(forest)):
        tree, taken_out = forest.nodes[t], 0
        for _ in range(PROPOSALS):
            copy_branch(forest, t, spare, ROOT)
            top, log_ratio = propose(rng, grid, forest, uses)
            by_stage = has_stages and (splits_on(tree, stage) or splits_on(draft, stage))
            if by_stage != (len(cells.bins) > stage):
                continue
            if not taken_out:
                taken_out = _take_out(leaves, forest, t, not counted[t], cells, soft, own)
                counted[t] = True
            _update_leaves(rng, grid, grid.signs, leaves, tree, False)
            if not top:
                continue
            log_ratio += _draft_odds(rng, grid, leaves, forest, t, top, cells, soft, own)
            proposed += 1
            if rng.standard_exponential() > -log_ratio:
                own, accepted = 1 - own, accepted + 1
                _adopt_draft(forest, t, top, uses, cells, soft, own)
        if taken_out:
            _put_back(rng, grid, leaves, forest, t, taken_out, cells, soft, own)
    return accepted, proposed


@kernel
def _take_out(
    leaves: LeafPrior,
    forest: Forest,
    t: int,
    recount: bool,
    cells: Cells,
    soft: SoftCells | None,
    own: int,
) -> int:
    """Take a tree out of the cells, and give it its sums. Return its number of leaves."""
    if soft is not None:
        return take_out(leaves, forest, t, cells, soft, soft.terms[own])
    tree = forest.nodes[t]
    n = n_leaves(tree, ROOT)
    _route_and_sum(leaves, forest, t, first_leaf(tree, ROOT), 0, n, cells, own, recount)
    if leaves.normal:
        whiten(leaves, tree, cells.scores)
    return n


@kernel
def _draft_odds(
    rng: np.random.Generator,
    grid: Grid,
    leaves: LeafPrior,
    forest: Forest,
    t: int,
    top: int,
    cells: Cells,
    soft: SoftCells | None,
    own: int,
) -> float:
    """The data's part in the log acceptance ratio."""
    if soft is not None:
        terms = soft.terms
        return draft_odds(leaves, forest, top, cells, soft.shares, terms[own], terms[1 - own])
    _sum_draft(leaves, forest, t, top, cells, 1 - own)
    return _odds(rng, grid, grid.signs, leaves, forest.nodes[t], forest.nodes[-1], top)


@kernel
def _put_back(
    rng: np.random.Generator,
    grid: Grid,
    leaves: LeafPrior,
    forest: Forest,
    t: int,
    taken_out: int,
    cells: Cells,
    soft: SoftCells | None,
    own: int,
) -> None:
    """With new leaves. It had ``taken_out`` of them before."""
    if soft is None:
        if leaves.normal and grid.signs is None:
            overrelax_leaves(rng, leaves, forest.nodes[t], cells.scores, taken_out)
        else:
            _update_leaves(rng, grid, grid.signs, leaves, forest.nodes[t], True)
        at = cells.at[own, cells.start : cells.stop]
        add_tree(leaves, forest.nodes[t], 1.0, cells, cells.start, at)
    else:
        overrelax(rng, forest.nodes[t], soft.terms[own], cells.scores, taken_out)
        add_soft_tree(forest, t, 1.0, cells, soft.shares)


@kernel
def _route_and_sum(
    leaves: LeafPrior,
    forest: Forest,
    t: int,
    leaf: int,
    rank: int,
    n: int,
    cells: Cells,
    place: int,
    recount: bool,
) -> None:
    """Give ``n`` leaves their sums, from ``leaf`` on, which has this rank.

    Any tree but the draft is taken out of the cells on the way.
    """
    tree, board = forest.nodes[t], cells.board
    turn = next_turn(board, cells.start // CHUNK) if board.size else 0
    size = CHUNK if turn else max(cells.stop, 1)
    for start in range(cells.start, max(cells.stop, 1), size):
        at = cells.at[place, start : start + size]
        route(forest, t, cells.bins, start, 0, at)
        if t < n_trees(forest):
            add_tree(leaves, tree, -1.0, cells, start, at)
        if recount:
            _sum_leaves(tree, leaf, rank, n, cells.weight[start:], cells.count[start:], at)
        else:
            _sum_leaves(tree, leaf, rank, n, cells.weight[start:], None, at)
        if turn:
            post(board, turn, start // CHUNK, tree, leaf, n)
    collect(board, turn, tree, leaf, n, recount)


@kernel
def _sum_leaves(
    tree: np.ndarray,
    leaf: int,
    rank: int,
    n: int,
    weight: np.ndarray,
    count: np.ndarray | None,
    at: np.ndarray,
) -> None:
    for first in range(rank, rank + n - 1, 2):
        other = next_leaf(tree, leaf, ROOT)
        sum_pair(weight, count, first, at, tree[leaf], tree[other])
        leaf = next_leaf(tree, other, ROOT)
    if n % 2:
        sum_one(weight, count, rank + n - 1, at, tree[leaf])


@kernel
def _sum_draft(
    leaves: LeafPrior, forest: Forest, t: int, top: int, cells: Cells, place: int
) -> None:
    """The sums of the draft's leaves under ``top``. The last has what the others leave."""
    tree, draft = forest.nodes[t], forest.nodes[-1]
    count = weight = 0.0
    leaf = first_leaf(tree, top)
    while leaf:
        count, weight = count + tree[leaf].count, weight + tree[leaf].weight
        leaf = next_leaf(tree, leaf, top)
    rank, leaf, first = 0, first_leaf(draft, ROOT), first_leaf(draft, top)
    while leaf != first:
        rank, leaf = rank + 1, next_leaf(draft, leaf, ROOT)
    n = n_leaves(draft, top)
    # Cells have double precision where sums differ hugely in size, and a difference may be noise.
    # A mirrored leaf needs its weight to a relative accuracy, however small that is.
    summed = n if n > 1 and (cells.weight.itemsize == 8 or leaves.sign < 0) else n - 1
    if summed:  # After pruning, the sums are known without a look at the rows.
        _route_and_sum(leaves, forest, n_trees(forest), leaf, rank, summed, cells, place, True)
    for _ in range(summed):
        count, weight = count - draft[leaf].count, weight - draft[leaf].weight
        leaf = next_leaf(draft, leaf, top)
    if leaf:
        draft[leaf].count = max(count, 0.0) if leaves.normal else count
        draft[leaf].weight = weight if leaves.normal else max(weight, 0.0)


@kernel
def _adopt_draft(
    forest: Forest,
    t: int,
    top: int,
    uses: np.ndarray,
    cells: Cells,
    soft: SoftCells | None,
    own: int,
) -> None:
    if soft is None and forest.nodes[-1, top].kind == LEAF:
        at = cells.at[own, cells.start : cells.stop]
        route(forest, n_trees(forest), cells.bins, cells.start, 0, at)
    tally_splits(forest.nodes[t], uses, -1)
    copy_branch(forest, n_trees(forest), t, top)
    tally_splits(forest.nodes[t], uses, 1)


@kernel
def _odds(
    rng: np.random.Generator,
    grid: Grid,
    signs: np.ndarray | None,
    leaves: LeafPrior,
    tree: np.ndarray,
    draft: np.ndarray,
    top: int,
) -> float:
    if signs is None:
        return branch_marginal(leaves, draft, top) - branch_marginal(leaves, tree, top)
    return ordered_odds(rng, grid, signs, leaves, tree, draft, top)


@kernel
def _update_leaves(
    rng: np.random.Generator,
    grid: Grid,
    signs: np.ndarray | None,
    leaves: LeafPrior,
    tree: np.ndarray,
    last: bool,
) -> None:
    """Ordered leaves get a turn before each proposal too, so that a visit is its own reverse."""
    if signs is not None:
        update_ordered_leaves(rng, grid, signs, leaves, tree)
    elif last:
        draw_branch(rng, leaves, tree, ROOT)
