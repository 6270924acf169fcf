"""Metropolis-Hastings proposals for the structure of a tree.

Grow, prune, change and swap are the moves of Chipman, George and McCulloch (1998). A nudge is a
small change to one rule.

Each move edits the draft, which starts as a copy of the tree. It returns the top node of the branch
that it changed, or 0 if it could do nothing. It also returns the log of the prior ratio times the
proposal ratio, to which `backfit` adds the likelihood's part. New rules are drawn from the prior,
so their probabilities cancel in that ratio.
"""

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    ROOT,
    SUBSET,
    WORD_BITS,
    Forest,
    copy_node,
    depth,
    n_trees,
    next_node,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.columns import draw_column, propose_column, swap_odds
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.rules import (
    below,
    cut_logp,
    draw_rule,
    has_capacity_for,
    n_cuts,
    set_cut,
    set_gate,
)

# These are the groups of nodes that a move can choose from. A twig is a split whose children are
# both leaves. An inner split is any split but the root.
LEAVES, SPLITS, TWIGS, INNER = range(4)


@kernel
def _is_a(tree: np.ndarray, node: int, group: int) -> bool:
    if tree[node].kind == LEAF:
        return group == LEAVES
    if group == TWIGS:
        return tree[2 * node].kind == LEAF and tree[2 * node + 1].kind == LEAF
    return group == SPLITS or (group == INNER and node != ROOT)


@kernel
def _size(tree: np.ndarray, group: int) -> int:
    size, node = 0, ROOT
    while node:
        size += _is_a(tree, node, group)
        node = next_node(tree, node, ROOT)
    return size


@kernel
def choose(rng: np.random.Generator, tree: np.ndarray, group: int) -> tuple[int, int]:
    """Return a random node of the group, or 0 if it is empty, and the size of the group."""
    size = _size(tree, group)
    skip, node = below(rng, size), ROOT
    while node:
        skip -= _is_a(tree, node, group)
        if skip < 0:
            break
        node = next_node(tree, node, ROOT)
    return node, size


@kernel
def _split_odds(grid: Grid, node: int) -> float:
    """Return the prior odds that ``node`` is a twig rather than a leaf."""
    here, under = grid.split_probability[depth(node)], grid.split_probability[depth(node) + 1]
    return here * (1 - under) ** 2 / (1 - here)


@kernel
def _grow(
    rng: np.random.Generator, grid: Grid, forest: Forest, uses: np.ndarray
) -> tuple[int, float]:
    """Split a leaf in two, if its depth and the capacity of the table of trees allow it."""
    draft = forest.nodes[-1]
    node, n_leaves = choose(rng, draft, LEAVES)
    odds = _split_odds(grid, node)
    if odds == 0 or n_trees(forest) + 2 * (uses[-1] + 1) > grid.max_nodes:
        return 0, 0.0
    column = draw_column(rng, grid, draft, node, uses)
    if not has_capacity_for(grid, uses, column):
        return 0, 0.0
    draw_rule(rng, grid, column, forest, n_trees(forest), node)
    draft[2 * node].kind = draft[2 * node + 1].kind = LEAF
    return node, np.log(odds * n_leaves / _size(draft, TWIGS))


@kernel
def _prune(rng: np.random.Generator, grid: Grid, forest: Forest) -> tuple[int, float]:
    """Turn a twig into a leaf. This is the reverse of `_grow`."""
    draft = forest.nodes[-1]
    node, n_twigs = choose(rng, draft, TWIGS)
    if not node:
        return 0, 0.0
    draft[node].kind = LEAF
    return node, -np.log(_split_odds(grid, node) * _size(draft, LEAVES) / n_twigs)


@kernel
def _change(
    rng: np.random.Generator, grid: Grid, forest: Forest, uses: np.ndarray
) -> tuple[int, float]:
    """Redraw the rule of any split from the prior."""
    node, _ = choose(rng, forest.nodes[-1], SPLITS)
    if not node:
        return 0, 0.0
    old = forest.nodes[-1, node].column
    column, odds = propose_column(rng, grid, forest.nodes[-1], node, uses)
    draw_rule(rng, grid, column, forest, n_trees(forest), node)
    uses[old] -= 1  # The old rule leaves its space to the new one.
    is_possible = odds > -np.inf and has_capacity_for(grid, uses, column)
    uses[old] += 1
    return node if is_possible else 0, odds


@kernel
def _nudge(rng: np.random.Generator, grid: Grid, forest: Forest) -> tuple[int, float]:
    """Move a split's cut a little, or change its width, or move one level to the other side."""
    node, _ = choose(rng, forest.nodes[-1], SPLITS)
    if not node:
        return 0, 0.0
    rule = forest.nodes[-1, node]
    if rule.kind == SUBSET:
        bit = below(rng, grid.n_levels[rule.column] + 1)
        forest.subsets[-1, node, bit // WORD_BITS] ^= 1 << (bit % WORD_BITS)
        return node, 0.0
    if grid.soft[rule.column] and rng.random() < 1 / 3:
        return _nudge_width(rng, grid, rule, node)
    # The size of the step is log-uniform, since we do not know how closely the data fix this cut.
    # It runs from a sixteenth of the gate's width, plus 1, up to a quarter of the cuts.
    old, n = int(rule.threshold) - 1, n_cuts(grid, rule.column)
    least = 1 + grid.widths[rule.softness] // 16
    step = int(least * max(n / 4 / least, 1) ** rng.random())
    cut = old + step if rng.random() < 0.5 else old - step
    if not 0 <= cut < n:
        return 0, 0.0
    set_cut(rng, grid, rule, cut)
    return node, cut_logp(grid, rule.column, cut) - cut_logp(grid, rule.column, old)


@kernel
def _nudge_width(
    rng: np.random.Generator, grid: Grid, rule: np.record, node: int
) -> tuple[int, float]:
    """Give a soft split the next wider or the next narrower width."""
    old, chances = rule.softness, grid.width_chances[rule.column]
    new = old + (1 if rng.random() < 0.5 else -1)
    if not 0 <= new < len(chances):
        return 0, 0.0
    rule.softness = new
    set_gate(grid, rule)
    return node, np.log(chances[new] / chances[old])


@kernel
def _swap(
    rng: np.random.Generator, grid: Grid, forest: Forest, uses: np.ndarray
) -> tuple[int, float]:
    """Exchange the rules of a split and its parent, if the constraints on interactions allow it."""
    node, _ = choose(rng, forest.nodes[-1], INNER)
    odds = swap_odds(grid, forest.nodes[-1], node, uses) if node else -np.inf
    if odds == -np.inf:
        return 0, 0.0
    t = n_trees(forest)
    copy_node(forest, t, node, t, 0)  # There is no node 0, so it can hold a rule meanwhile.
    copy_node(forest, t, node // 2, t, node)
    copy_node(forest, t, 0, t, node // 2)
    return node // 2, odds


@kernel
def propose(
    rng: np.random.Generator, grid: Grid, forest: Forest, uses: np.ndarray
) -> tuple[int, float]:
    """Make one move, chosen at random. The ratios assume that grow and prune are equally likely."""
    u = rng.random()
    if u < 0.17:
        return _grow(rng, grid, forest, uses)
    if u < 0.34:
        return _prune(rng, grid, forest)
    if u < 0.55:
        return _change(rng, grid, forest, uses)
    if u < 0.9:
        return _nudge(rng, grid, forest)
    return _swap(rng, grid, forest, uses)
