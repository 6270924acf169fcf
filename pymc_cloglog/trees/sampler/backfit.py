"""Bayesian backfitting (Chipman, George and McCulloch 2010): update each tree given the others.

A visit to a tree has three steps:

1. Take the tree out of the cells' weights, and sum the cells in each of its leaves.
2. Propose changes to its structure, and accept or refuse each by Metropolis-Hastings. A proposal is
   built in the forest's spare tree, the *draft*, and changes only the branch at ``top``.
3. Draw new leaves, and put the tree back into the weights.
"""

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
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import route, sum_one, sum_pair
from pymc_cloglog.trees.prior.columns import count_branch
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

# Each visit makes this many proposals, which share the cost of taking the tree out and putting it
# back.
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
    """Visit each tree once. Return the numbers of proposals accepted and made.

    A forest with stages needs two calls: one whose cells are rows, and one whose cells are pairs of
    a row and a stage. Pairs are costly, so they handle only the proposals in which the tree or the
    draft splits on the stage, and rows handle only the rest. That test gives the same answer for a
    move and its reverse, so each call leaves the posterior invariant by itself.

    Parameters
    ----------
    uses : ndarray
        The forest's counts of splits, which `prior.columns` lays out. It is updated.
    counted : (m,) ndarray of bool
        Whether each tree's leaves already hold the sums of the present counts. It is updated.
    cells : Cells
        The data, whose weights are updated as the trees change.
    soft : SoftCells or None
        None for a hard forest. numba compiles only the branches that this and ``grid.signs``
        select.
    """
    stage, spare = stage_column(grid), n_trees(forest)
    draft = forest.nodes[spare]
    has_stages = grid.weights[stage] > 0 and not has_idle_splits(grid)
    # `cells.ranks` and `soft.terms` each have two buffers. `current` indexes the tree's, and the
    # draft writes to `1 - current`. To accept a draft is to swap the two.
    current = 0
    accepted = proposed = 0
    for t in range(n_trees(forest)):
        tree, n_taken_out = forest.nodes[t], 0
        for _ in range(PROPOSALS):
            copy_branch(forest, t, spare, ROOT)
            top, log_ratio = propose(rng, grid, forest, uses)
            by_stage = has_stages and (splits_on(tree, stage) or splits_on(draft, stage))
            if by_stage != (len(cells.bins) > stage):
                continue
            if not n_taken_out:
                n_taken_out = _take_out(leaves, forest, t, not counted[t], cells, soft, current)
                counted[t] = True
            _update_leaves(rng, grid, grid.signs, leaves, tree, False)
            if not top:
                continue
            log_ratio += _draft_odds(rng, grid, leaves, forest, t, top, cells, soft, current)
            proposed += 1
            if rng.standard_exponential() > -log_ratio:
                current = 1 - current
                accepted += 1
                _adopt_draft(grid, forest, t, top, uses, cells, soft, current)
        if n_taken_out:
            _put_back(rng, grid, leaves, forest, t, n_taken_out, cells, soft, current)
    return accepted, proposed


@kernel
def _take_out(
    leaves: LeafPrior,
    forest: Forest,
    t: int,
    recount: bool,
    cells: Cells,
    soft: SoftCells | None,
    current: int,
) -> int:
    """Take tree ``t`` out of the weights, and sum its leaves' cells. Return its number of leaves.

    The counts are summed only if ``recount`` is true, since they do not depend on the other trees.
    Normal leaves also leave their scores in ``cells.scores``, for `_put_back`: see `branches`.
    """
    if soft is not None:
        return take_out(leaves, forest, t, cells, soft, soft.terms[current])
    tree = forest.nodes[t]
    n = n_leaves(tree, ROOT)
    _route_and_sum(leaves, forest, t, first_leaf(tree, ROOT), 0, n, cells, current, recount)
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
    current: int,
) -> float:
    """Return the part of the draft's log acceptance ratio that `propose` leaves out."""
    if soft is not None:
        terms = soft.terms
        return draft_odds(
            leaves, forest, top, cells, soft.shares, terms[current], terms[1 - current]
        )
    _sum_draft(leaves, forest, t, top, cells, 1 - current)
    return _odds(rng, grid, grid.signs, leaves, forest.nodes[t], forest.nodes[-1], top)


@kernel
def _put_back(
    rng: np.random.Generator,
    grid: Grid,
    leaves: LeafPrior,
    forest: Forest,
    t: int,
    n_taken_out: int,
    cells: Cells,
    soft: SoftCells | None,
    current: int,
) -> None:
    """Draw new leaves for tree ``t``, and put it back into the weights.

    ``n_taken_out`` is the number of leaves that it had when it was taken out.
    """
    if soft is None:
        if leaves.normal and grid.signs is None:
            overrelax_leaves(rng, leaves, forest.nodes[t], cells.scores, n_taken_out)
        else:
            _update_leaves(rng, grid, grid.signs, leaves, forest.nodes[t], True)
        ranks = cells.ranks[current, cells.start : cells.stop]
        add_tree(leaves, forest.nodes[t], 1.0, cells, cells.start, ranks)
    else:
        overrelax(rng, forest.nodes[t], soft.terms[current], cells.scores, n_taken_out)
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
    buffer: int,
    recount: bool,
) -> None:
    """Route the cells through tree ``t``, and store their sums in ``n`` consecutive leaves.

    The first of those leaves is the node ``leaf``, and has the given ``rank``. Each cell's leaf is
    written to ``cells.ranks[buffer]``. Unless the tree is the draft, it is also taken out of the
    weights. Many cells are done chunk by chunk, as `partial_sums` describes.
    """
    tree, partial_sums = forest.nodes[t], cells.partial_sums
    turn = next_turn(partial_sums, cells.start // CHUNK) if partial_sums.size else 0
    size = CHUNK if turn else max(cells.stop, 1)
    for start in range(cells.start, max(cells.stop, 1), size):
        ranks = cells.ranks[buffer, start : min(start + size, cells.stop)]
        route(forest, t, cells.bins, start, 0, ranks)
        if t < n_trees(forest):
            add_tree(leaves, tree, -1.0, cells, start, ranks)
        if recount:
            _sum_leaves(tree, leaf, rank, n, cells.weight[start:], cells.count[start:], ranks)
        else:
            _sum_leaves(tree, leaf, rank, n, cells.weight[start:], None, ranks)
        if turn:
            post(partial_sums, turn, start // CHUNK, tree, leaf, n)
    collect(partial_sums, turn, tree, leaf, n, recount)


@kernel
def _sum_leaves(
    tree: np.ndarray,
    leaf: int,
    rank: int,
    n: int,
    weight: np.ndarray,
    count: np.ndarray | None,
    ranks: np.ndarray,
) -> None:
    """Sum the cells of ``n`` consecutive leaves, from ``leaf`` on, two leaves to a pass."""
    for first in range(rank, rank + n - 1, 2):
        other = next_leaf(tree, leaf, ROOT)
        sum_pair(weight, count, first, ranks, tree[leaf], tree[other])
        leaf = next_leaf(tree, other, ROOT)
    if n % 2:
        sum_one(weight, count, rank + n - 1, ranks, tree[leaf])


@kernel
def _sum_draft(
    leaves: LeafPrior, forest: Forest, t: int, top: int, cells: Cells, buffer: int
) -> None:
    """Store the sums of the cells in the draft's leaves below ``top``.

    The branch has the same cells in the draft as in the tree. So its last leaf can usually be found
    by subtraction, from the branch's total.
    """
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
    # Subtraction is unsafe in two cases. Cells may be in double precision because their sums differ
    # hugely in size, and a difference may then be mere rounding. And a leaf of `prior.mirrored`
    # needs its weight to a relative accuracy, however small that weight is.
    summed = n if n > 1 and (cells.weight.itemsize == 8 or leaves.sign < 0) else n - 1
    if summed:  # After pruning, the only leaf has the total, and no pass is needed.
        _route_and_sum(leaves, forest, n_trees(forest), leaf, rank, summed, cells, buffer, True)
    for _ in range(summed):
        count, weight = count - draft[leaf].count, weight - draft[leaf].weight
        leaf = next_leaf(draft, leaf, top)
    if leaf:
        draft[leaf].count = max(count, 0.0) if leaves.normal else count
        draft[leaf].weight = weight if leaves.normal else max(weight, 0.0)


@kernel
def _adopt_draft(
    grid: Grid,
    forest: Forest,
    t: int,
    top: int,
    uses: np.ndarray,
    cells: Cells,
    soft: SoftCells | None,
    current: int,
) -> None:
    """Replace the branch at ``top`` of tree ``t`` with the draft's, and update ``uses``."""
    # `_sum_draft` does not route a pruned draft, so its ranks are not yet known.
    if soft is None and forest.nodes[-1, top].kind == LEAF:
        ranks = cells.ranks[current, cells.start : cells.stop]
        route(forest, n_trees(forest), cells.bins, cells.start, 0, ranks)
    count_branch(grid.interactions, forest.nodes[t], top, uses, -1)
    copy_branch(forest, n_trees(forest), t, top)
    count_branch(grid.interactions, forest.nodes[t], top, uses, 1)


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
    """Return the log ratio of the draft's marginal likelihood to the tree's.

    In a monotone forest, return the `ordered_odds` instead, which also sets the draft's leaves.
    """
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
    """Update the leaves before a proposal, or, if ``last``, at the end of the visit.

    Free leaves are integrated out of the proposals, so they are drawn only at the end. Ordered
    leaves are updated before each proposal too, so that the visit is reversible.
    """
    if signs is not None:
        update_ordered_leaves(rng, grid, signs, leaves, tree)
    elif last:
        draw_branch(rng, leaves, tree, ROOT)
