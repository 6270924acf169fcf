"""The backfitting loop: each tree in turn, given the others."""

import numpy as np

from pymc_cloglog.trees.cells import Cells, add_tree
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
from pymc_cloglog.trees.grid import Grid
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.leaves import LeafPrior, draw_leaf, log_marginal
from pymc_cloglog.trees.moves import propose
from pymc_cloglog.trees.passes import route, sum_pair
from pymc_cloglog.trees.prior import stage_column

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
) -> tuple[int, int]:
    """Visit each tree: Metropolis-Hastings on its structure, then a Gibbs draw of its leaves.

    Pairs of a row and a stage are costly, so they serve only proposals that split on the stage,
    before or after, and rows serve only the rest. The test is symmetric, which keeps each pass
    exact on its own. Returns the numbers of proposals accepted and made.
    """
    stage, spare = stage_column(grid), n_trees(forest)
    draft, at, draft_at = forest.nodes[spare], cells.at[0], cells.at[1]
    has_stages, accepted, proposed = grid.weights[stage] > 0, 0, 0
    for t in range(n_trees(forest)):
        tree, taken_out = forest.nodes[t], False
        for _ in range(PROPOSALS):
            copy_branch(forest, t, spare, ROOT)
            top, log_ratio = propose(rng, grid, forest, uses)
            by_stage = has_stages and (splits_on(tree, stage) or splits_on(draft, stage))
            if by_stage != (len(cells.bins) > stage):
                continue
            if not taken_out:
                route(forest, t, cells.bins, 0, 0, at)
                add_tree(leaves, tree, -1.0, cells, at)
                _sum_leaves(tree, cells, at, not counted[t])
                counted[t] = taken_out = True
            if not top:
                continue
            pruned = draft[top].kind == LEAF  # Then the sums are known without a look at the rows.
            if not pruned:
                route(forest, spare, cells.bins, 0, 0, draft_at)
            _sum_draft(leaves, tree, draft, top, cells, draft_at)
            log_ratio += _branch_marginal(leaves, draft, top) - _branch_marginal(leaves, tree, top)
            proposed += 1
            if rng.standard_exponential() > -log_ratio:
                if pruned:
                    route(forest, spare, cells.bins, 0, 0, draft_at)
                _adopt_draft(forest, t, top, uses)
                at, draft_at, accepted = draft_at, at, accepted + 1
        if taken_out:
            _draw_leaves(rng, leaves, tree)
            add_tree(leaves, tree, 1.0, cells, at)
    return accepted, proposed


@kernel
def _sum_leaves(tree: np.ndarray, cells: Cells, at: np.ndarray, recount: bool) -> None:
    rank, leaf = 0, first_leaf(tree, ROOT)
    while leaf:
        other = next_leaf(tree, leaf, ROOT)  # After an odd leaf this is 0, which is no node.
        if recount:
            sum_pair(cells.weight, cells.count, rank, at, tree[leaf], tree[other])
        else:
            sum_pair(cells.weight, None, rank, at, tree[leaf], tree[other])
        rank, leaf = rank + 2, next_leaf(tree, other, ROOT)


@kernel
def _sum_draft(
    leaves: LeafPrior, tree: np.ndarray, draft: np.ndarray, top: int, cells: Cells, at: np.ndarray
) -> None:
    """The sums of the draft's leaves under ``top``. An odd one has what the pairs leave."""
    count = weight = 0.0
    leaf = first_leaf(tree, top)
    while leaf:
        count, weight = count + tree[leaf].count, weight + tree[leaf].weight
        leaf = next_leaf(tree, leaf, top)
    rank, leaf = 0, first_leaf(draft, ROOT)
    while leaf != first_leaf(draft, top):
        rank, leaf = rank + 1, next_leaf(draft, leaf, ROOT)
    for _ in range(n_leaves(draft, top) // 2):
        other = next_leaf(draft, leaf, top)
        sum_pair(cells.weight, cells.count, rank, at, draft[leaf], draft[other])
        count -= draft[leaf].count + draft[other].count
        weight -= draft[leaf].weight + draft[other].weight
        rank, leaf = rank + 2, next_leaf(draft, other, top)
    if leaf:
        draft[leaf].count = max(count, 0.0) if leaves.normal else count
        draft[leaf].weight = weight if leaves.normal else max(weight, 0.0)


@kernel
def _branch_marginal(leaves: LeafPrior, tree: np.ndarray, top: int) -> float:
    total, leaf = 0.0, first_leaf(tree, top)
    while leaf:
        total += log_marginal(leaves, tree[leaf].count, tree[leaf].weight)
        leaf = next_leaf(tree, leaf, top)
    return total


@kernel
def _adopt_draft(forest: Forest, t: int, top: int, uses: np.ndarray) -> None:
    tally_splits(forest.nodes[t], uses, -1)
    copy_branch(forest, n_trees(forest), t, top)
    tally_splits(forest.nodes[t], uses, 1)


@kernel
def _draw_leaves(rng: np.random.Generator, leaves: LeafPrior, tree: np.ndarray) -> None:
    leaf = first_leaf(tree, ROOT)
    while leaf:
        tree[leaf].value = draw_leaf(rng, leaves, tree[leaf].count, tree[leaf].weight)
        leaf = next_leaf(tree, leaf, ROOT)
