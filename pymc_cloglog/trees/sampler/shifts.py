"""Direct changes to the leaves' values, and moves that leave the likelihood unchanged."""

import numpy as np

from pymc_cloglog.trees.forest import ROOT, Forest, first_leaf, n_trees, next_leaf, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafPrior, LeafSums, draw_log_gamma
from pymc_cloglog.trees.prior.rules import below, branch_sums


@kernel
def _shift_branch(tree: np.ndarray, top: int, shift: float) -> None:
    leaf = first_leaf(tree, top)
    while leaf:
        tree[leaf].value += shift
        leaf = next_leaf(tree, leaf, top)


@kernel
def shift_leaves(forest: Forest, shift: float) -> None:
    for t in range(n_trees(forest)):
        _shift_branch(forest.nodes[t], ROOT, shift)


@kernel
def trade_levels(rng: np.random.Generator, forest: Forest, leaves: LeafPrior) -> LeafSums:
    """Raise each tree and lower a random other one by as much, in a Metropolis step.

    The forest's sum stays the same, so only the leaves' prior decides. Backfitting barely moves a
    tree's level, or constant part, because the data fix it given the other trees. Without this
    move, the levels would take thousands of sweeps to spread out under their prior, and a learned
    ``sigma`` would mix as slowly. Return the sums of the leaves afterwards.
    """
    # There is no node 0, so it can hold a tree's `LeafSums` as its `count`, `value` and `weight`,
    # and its shift so far as its `threshold`. The trades then need no walks over the trees.
    m, trees = n_trees(forest), forest.nodes[:, 0]
    for t in range(m):
        tree = trees[t]
        tree.threshold = 0.0
        tree.count, tree.value, tree.weight = branch_sums(forest.nodes[t], ROOT, leaves.normal)
    for t in range(m if m > 1 else 0):
        up, down = trees[t], trees[(t + 1 + below(rng, m - 1)) % m]
        n, z, growth = up.count + down.count, rng.standard_normal(), 1.0
        if leaves.normal:  # For normal leaves this is a Gibbs draw, and is always accepted.
            shift = (down.value - up.value) / n + z / np.sqrt(n * leaves.rate)
        else:
            shift = 2 * z / np.sqrt(n * leaves.shape)
            growth = np.exp(shift)
            loss = leaves.rate * (growth - 1) * (up.weight - down.weight / growth)
            if (
                not rng.standard_exponential()
                > loss - leaves.shape * (up.count - down.count) * shift
            ):
                continue
        _note_shift(up, shift, growth, leaves.normal)
        _note_shift(down, -shift, 1 / growth, leaves.normal)
    n = total = curved = 0.0
    for t in range(m):
        _shift_branch(forest.nodes[t], ROOT, trees[t].threshold)
        n, total, curved = n + trees[t].count, total + trees[t].value, curved + trees[t].weight
    return LeafSums(n, total, curved)


@kernel
def _note_shift(tree: np.record, shift: float, growth: float, normal: bool) -> None:
    """Update a tree's node 0 in `trade_levels`. For log-gamma leaves, ``growth = exp(shift)``."""
    if normal:
        tree.weight += shift * (2 * tree.value + tree.count * shift)
    else:
        tree.weight *= growth
    tree.value += tree.count * shift
    tree.threshold += shift


@kernel
def exchange_leaves(forest: Forest, values: np.ndarray, write: bool) -> None:
    """Copy every leaf's value to ``values``, or, if ``write`` is true, from ``values``."""
    i = 0
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        leaf = first_leaf(tree, ROOT)
        while leaf:
            if write:
                tree[leaf].value = values[i]
            else:
                values[i] = tree[leaf].value
            i, leaf = i + 1, next_leaf(tree, leaf, ROOT)


@kernel
def _stages_of(tree: np.ndarray, node: int, stage_column: int, stages: int) -> tuple[int, int]:
    """Return the range of stages that reach ``node``, if every split above it is on the stage.

    Otherwise return an empty range.
    """
    first, stop = 0, stages
    while node > ROOT:
        rule = tree[node // 2]
        if rule.column != stage_column:
            return 0, 0
        if node & 1:
            first = max(first, int(rule.threshold))
        else:
            stop = min(stop, int(rule.threshold))
        node //= 2
    return first, stop


@kernel
def trade_with_baseline(
    rng: np.random.Generator,
    forest: Forest,
    leaves: LeafPrior,
    stage_column: int,
    baseline: np.ndarray,
    taken: np.ndarray,
) -> None:
    """Raise each branch that is only a range of stages, and lower those stages' baseline to match.

    The likelihood is unchanged. The shift, of either sign, is drawn from the leaves' own log-gamma
    prior, so the baseline's prior alone decides whether it is accepted.

    ``baseline`` has shape (2, stages). For a baseline ``gamma`` with a log-gamma prior, its rows
    are the prior's ``shape`` and ``rate * exp(gamma)``. ``taken`` (stages,) accumulates what the
    caller must subtract from ``gamma``.
    """
    shapes, scaled_rates = baseline[0], baseline[1]
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        node = next_node(tree, ROOT, ROOT)
        while node and tree[ROOT].column == stage_column:
            first, stop = _stages_of(tree, node, stage_column, len(taken))
            if first < stop:
                n, _, curved = branch_sums(tree, node, False)
                shift = draw_log_gamma(rng, leaves.shape * n, leaves.rate * curved)
                loss = 0.0
                for k in range(first, stop):
                    loss += shapes[k] * shift
                    loss += scaled_rates[k] * np.exp(-taken[k]) * np.expm1(-shift)
                if rng.standard_exponential() > loss:
                    _shift_branch(tree, node, shift)
                    for k in range(first, stop):
                        taken[k] += shift
            node = next_node(tree, node, ROOT)
