"""The sum of a forest's trees at given rows."""

import numpy as np

from pymc_cloglog.trees.forest import LEAF, MAX_LEAVES, ROOT, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import add, route, tabulate
from pymc_cloglog.trees.soft import SOFT_BLOCK, Shares, add_spread, make_shares, spread

# This many rows go through all the trees together, so that they stay in the fastest cache.
_CHUNK = 2048


def evaluate(
    forest: Forest, columns: np.ndarray, stages: int, shares: Shares | None = None
) -> np.ndarray:
    """Return the sum of the trees, as (rows, stages), or as (rows,) if ``stages`` is 0.

    ``columns`` has shape (columns, rows). It holds values if the thresholds are values, and bins if
    they are bins. With bins, a smooth forest also needs ``shares``, which has the values.
    """
    sums = np.empty((max(stages, 1), columns.shape[1]))
    sum_trees(forest, columns, sums, *scratch_for(forest, columns, shares))
    return sums.T if stages else sums[0]


def scratch_for(
    forest: Forest, columns: np.ndarray, shares: Shares | None = None
) -> tuple[np.ndarray, np.ndarray, Shares | None]:
    """Allocate the last three arguments of `sum_trees` and `add_steps`."""
    shares = (shares or make_shares(columns)) if forest.smooth else None
    return np.empty(_CHUNK, np.uint8), np.zeros(MAX_LEAVES), shares


@kernel
def sum_trees(
    forest: Forest,
    columns: np.ndarray,
    sums: np.ndarray,
    scratch: np.ndarray,
    table: np.ndarray,
    shares: Shares | None,
) -> None:
    """Write the sum of the trees to ``sums`` (stages or 1, rows)."""
    sums[:] = 0.0
    add_steps(forest, columns, sums, scratch, table, shares)
    for stage in range(1, len(sums)):
        here, previous = sums[stage], sums[stage - 1]
        for i in range(len(here)):
            here[i] += previous[i]


@kernel
def _next_change(tree: np.ndarray, stage_column: int, stage: int, stages: int) -> int:
    """Return the next stage, counted from 0, at which the tree may change, or else ``stages``."""
    change, node = stages, ROOT
    while node:
        rule = tree[node]
        if rule.kind != LEAF and rule.column == stage_column and stage < rule.threshold < change:
            change = max(int(rule.threshold), stage + 1)
        node = next_node(tree, node, ROOT)
    return change


@kernel
def add_steps(
    forest: Forest,
    columns: np.ndarray,
    steps: np.ndarray,
    scratch: np.ndarray,
    table: np.ndarray,
    shares: Shares | None,
) -> None:
    """Add the forest to ``steps`` (stages or 1, rows), as its change from each stage to the next.

    The cumulative sum of ``steps`` over the stages is then the forest. For example, a tree that is
    5 in the first two stages and 7 in the third adds 5, 0 and 2. So a tree costs a pass only at the
    stages where it may change.

    `scratch_for` allocates the last three arguments. ``shares`` is None for a hard forest, and
    numba then leaves out the code for a smooth one, which has no stages.
    """
    if shares is None:
        _add_hard(forest, columns, steps, scratch, table)
    else:
        _add_smooth(forest, columns, steps[0], shares)


@kernel
def _add_smooth(forest: Forest, columns: np.ndarray, sums: np.ndarray, shares: Shares) -> None:
    for start in range(0, len(sums), SOFT_BLOCK):
        block = sums[start : start + SOFT_BLOCK]
        for t in range(n_trees(forest)):
            spread(forest, t, columns, shares, start, len(block), False)
            add_spread(block, forest.nodes[t], 1.0, shares, None)


@kernel
def _add_hard(
    forest: Forest, columns: np.ndarray, steps: np.ndarray, scratch: np.ndarray, table: np.ndarray
) -> None:
    """Route each tree once for each run of stages in which it is constant. See `add_steps`."""
    stages, n_rows = steps.shape
    for start in range(0, n_rows, len(scratch)):
        ranks = scratch[: n_rows - start]
        for t in range(n_trees(forest)):
            tree, stage = forest.nodes[t], 0
            while stage < stages:
                route(forest, t, columns, start, stage + 1, ranks)
                add(steps[stage, start:], table, tabulate(tree, 1.0, False, table), ranks, None)
                stage = _next_change(tree, len(columns), stage, stages)
                if stage < stages:
                    add(
                        steps[stage, start:], table, tabulate(tree, -1.0, False, table), ranks, None
                    )
