"""The sum of a forest's trees at given rows."""

import numpy as np

from pymc_cloglog.trees.forest import LEAF, MAX_LEAVES, ROOT, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import add, route, tabulate

# Rows taken through all the trees at once, few enough to stay in the fastest cache.
_CHUNK = 2048


def evaluate(forest: Forest, columns: np.ndarray, stages: int) -> np.ndarray:
    """Return (rows, stages) sums, or (rows,) if ``stages`` is 0, for (columns, rows) values.

    ``columns`` must be bins if the thresholds are.
    """
    steps = np.zeros((max(stages, 1), columns.shape[1]))
    add_steps(forest, columns, steps, np.empty(_CHUNK, np.uint8), np.zeros(MAX_LEAVES))
    for stage in range(1, stages):
        steps[stage] += steps[stage - 1]
    return steps.T if stages else steps[0]


@kernel
def _next_change(tree: np.ndarray, stage_column: int, stage: int, stages: int) -> int:
    """The first stage after ``stage`` at which the tree may differ, or ``stages``."""
    change, node = stages, ROOT
    while node:
        rule = tree[node]
        if rule.kind != LEAF and rule.column == stage_column and stage < rule.threshold < change:
            change = max(int(rule.threshold), stage + 1)
        node = next_node(tree, node, ROOT)
    return change


@kernel
def add_steps(
    forest: Forest, columns: np.ndarray, steps: np.ndarray, scratch: np.ndarray, table: np.ndarray
) -> None:
    """Add each tree's change from one stage to the next, so that its cost ignores the stages."""
    stages, n_rows = steps.shape
    for start in range(0, n_rows, len(scratch)):
        at = scratch[: n_rows - start]
        for t in range(n_trees(forest)):
            tree, stage = forest.nodes[t], 0
            while stage < stages:
                route(forest, t, columns, start, stage + 1, at)
                add(steps[stage, start:], table, tabulate(tree, 1.0, False, table), at, None)
                stage = _next_change(tree, len(columns), stage, stages)
                if stage < stages:
                    add(steps[stage, start:], table, tabulate(tree, -1.0, False, table), at, None)
