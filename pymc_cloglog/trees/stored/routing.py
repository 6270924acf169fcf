"""The values of a forest's stored draws at given rows.

Many rows go through one draw at a time, in the vectorised passes of `trees.evaluate`. For a few
rows it is quicker to read the stored nodes where they are, one row at a time. Only the first way
can place new levels.
"""

from typing import TYPE_CHECKING

import numpy as np

from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import MAX_DEPTH, MISSING_LEFT, SUBSET, WORD_BITS
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.soft import gate
from pymc_cloglog.trees.stored.new_levels import NewLevels
from pymc_cloglog.trees.stored.table import KINDS

if TYPE_CHECKING:
    from pymc_cloglog.trees.stored.draws import StoredForest

# With fewer rows than this, a walk for each row is quicker than a pass for each split.
_FEW_ROWS = 12


class RowsToRoute:
    """Encoded rows, transposed once so that many batches of draws can share the copy.

    ``X`` has shape (rows, columns).
    """

    def __init__(self, X: np.ndarray) -> None:
        self.X = X
        self.columns = np.require(X.T, np.float64, ["C", "W"])


def forest_values(
    stored: "StoredForest", draws: np.ndarray, rows: RowsToRoute, levels: NewLevels | None
) -> np.ndarray:
    """Return the forest's values, as (draws, rows) or, with stages, (draws, rows, stages).

    ``draws`` holds the positions of the draws that are wanted. ``levels`` describes the levels in
    ``rows`` that the forest was not fitted on, if there are any.
    """
    n_rows, n_columns = rows.X.shape
    if n_columns != stored.n_columns:
        raise ValueError(f"The forest needs {stored.n_columns} columns, not {n_columns}.")
    if n_rows < _FEW_ROWS and levels is None:
        sums = _sum_row_by_row(stored, draws, np.array(rows.X, np.float64, order="C"))
    else:
        shape = (n_rows, stored.stages) if stored.stages else (n_rows,)
        sums = np.empty((len(draws), *shape))
        for k, (forest, _) in enumerate(stored.trees(draws, levels)):
            sums[k] = evaluate(forest, rows.columns, stored.stages)
    offsets = stored.offsets[draws]
    sums += offsets[:, None, None] if stored.stages else offsets[:, None]
    return sums


def _sum_row_by_row(stored: "StoredForest", draws: np.ndarray, X: np.ndarray) -> np.ndarray:
    steps = np.zeros((len(draws), len(X), max(stored.stages, 1)))
    if stored.smooth:
        most_trees = np.diff(stored.first_tree).max()
        _walk_smooth(stored, draws, X, np.zeros(most_trees + MAX_DEPTH + 3), steps)
    else:
        _walk_hard(stored, draws, X, steps)
    return steps.cumsum(axis=-1) if stored.stages else steps[..., 0]


@kernel
def _goes_right(stored: "StoredForest", node: np.record, x: float) -> bool:
    """Return whether a hard split sends the value ``x`` right."""
    kind = node.code & (KINDS - 1)
    if kind != SUBSET:
        return (x > node.value) | ((x != x) & (kind != MISSING_LEFT))
    bit = int(x) + 1 if 0 <= x < 2**30 else 0
    word = stored.subsets[int(node.value), min(bit // WORD_BITS, stored.subsets.shape[1] - 1)]
    return (word >> (bit % WORD_BITS)) & 1 == 0


@kernel
def _walk_hard(stored: "StoredForest", draws: np.ndarray, X: np.ndarray, steps: np.ndarray) -> None:
    """Walk each row of ``X`` (rows, columns) down each tree of these draws.

    ``steps`` (draws, rows, stages or 1) receives the change from each stage to the next. A walk
    finds the stage ``until`` which its leaf holds, so a tree without splits on the stage is walked
    only once.
    """
    nodes, stages = stored.nodes, steps.shape[2]
    for k, draw in enumerate(draws):
        for t in range(stored.first_tree[draw], stored.first_tree[draw + 1]):
            for i in range(len(X)):
                stage, before = 0, 0.0
                while stage < stages:
                    at, until = stored.roots[t], stages
                    while nodes[at].code:
                        node, column = nodes[at], nodes[at].code >> 2  # KINDS is 4.
                        if column < X.shape[1]:
                            right = _goes_right(stored, node, X[i, column])
                        else:
                            right = stage + 1 > node.value
                            until = until if right else int(min(node.value, until))
                        at += node.skip if right else 1
                    steps[k, i, stage] += nodes[at].value - before
                    stage, before = until, nodes[at].value


@kernel
def _walk_smooth(
    stored: "StoredForest", draws: np.ndarray, X: np.ndarray, stack: np.ndarray, sums: np.ndarray
) -> None:
    """Add a smooth forest at the rows ``X`` (rows, columns) to ``sums`` (draws, rows, 1).

    The nodes are read from the last to the first. A leaf pushes its value on ``stack``. A split
    pops the values of its two branches, and pushes their mean, weighted by its gate. At the end,
    the stack holds one value for each tree, from index 2 on. The first two entries are padding.
    """
    nodes, gates, roots = stored.nodes, stored.gates, stored.roots
    for k, draw in enumerate(draws):
        first, stop = stored.first_tree[draw], stored.first_tree[draw + 1]
        end = roots[stop] if stop < len(roots) else len(nodes)
        for i in range(len(X)):
            top = 1
            for at in range(end - 1, roots[first] - 1, -1):
                node, x = nodes[at], X[i, nodes[at].code >> 2]
                # Leaves do the same arithmetic as splits, since a test for them would often be
                # mispredicted.
                side = 2.0 * (node.code & (KINDS - 1) == MISSING_LEFT) - 1
                share = gate(side * (x - node.value), gates[at, 0], side * gates[at, 1], side)
                if (node.code != 0) & (gates[at, 0] == 0):
                    share = 1.0 * _goes_right(stored, node, x)
                mixed = stack[top] + share * (stack[top - 1] - stack[top])
                top += -1 if node.code else 1
                stack[top] = mixed if node.code else node.value
            for tree in range(2, top + 1):
                sums[k, i, 0] += stack[tree]
