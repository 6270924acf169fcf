"""The values of a forest's stored draws at given rows.

There are three ways. A few rows walk down the stored trees, one row at a time. More rows take the
vectorised passes of `binned`, if the forest is hard. For a smooth forest, or for new levels, each
draw is unpacked and goes to `trees.evaluate`.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import MISSING_LEFT, SUBSET, WORD_BITS
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.soft import gate
from pymc_cloglog.trees.stored.binned import BinnedRows, bin_rows, sum_binned
from pymc_cloglog.trees.stored.new_levels import NewLevels
from pymc_cloglog.trees.stored.nodes import KINDS

if TYPE_CHECKING:
    from pymc_cloglog.trees.stored.draws import StoredForest

# With fewer rows than this, a walk for each row is quicker than a pass for each split.
_FEW_ROWS = 12

# A row reaches this node in the stages from `first` to before `stop`, counted from 0.
_VISIT = np.dtype([("node", np.int64), ("first", np.int32), ("stop", np.int32)])


class RowsToRoute:
    """Encoded rows, prepared once so that many batches of draws can share the work.

    ``X`` has shape (rows, columns).
    """

    def __init__(self, X: np.ndarray) -> None:
        self.X = X

    @cached_property
    def columns(self) -> np.ndarray:
        return np.require(self.X.T, np.float64, ["C", "W"])

    @cached_property
    def binned(self) -> list[BinnedRows]:
        return bin_rows(self.X)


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
    if levels is None and n_rows < _FEW_ROWS:
        sums = _sum_row_by_row(stored, draws, np.array(rows.X, np.float64, order="C"))
    elif levels is None and not stored.smooth:
        sums = sum_binned(stored, draws, rows.binned)
    else:
        sums = np.empty((len(draws), n_rows, max(stored.stages, 1)))
        for k, (forest, _) in enumerate(stored.trees(draws, levels)):
            sums[k] = evaluate(forest, rows.columns, sums.shape[2])
    sums += stored.offsets[draws, None, None]
    return sums if stored.stages else sums[..., 0]


def _sum_row_by_row(stored: "StoredForest", draws: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return the sums of the trees at the rows ``X``, as (draws, rows, stages or 1)."""
    steps = np.zeros((len(draws), len(X), max(stored.stages, 1)))
    most_nodes = stored.most_nodes(draws)
    if stored.smooth:
        _walk_smooth(stored, draws, X, np.zeros(most_nodes + 2), steps)
    else:
        _walk_hard(stored, draws, X, np.empty(most_nodes + 1, _VISIT), steps)
    return steps.cumsum(axis=-1)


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
def _walk_hard(
    stored: "StoredForest", draws: np.ndarray, X: np.ndarray, queue: np.ndarray, steps: np.ndarray
) -> None:
    """Walk each row of ``X`` (rows, columns) down each tree of these draws.

    ``steps`` (draws, rows, stages or 1) receives the change from each stage to the next.
    """
    for k, draw in enumerate(draws):
        roots = stored.roots[stored.first_tree[draw] : stored.first_tree[draw + 1]]
        for i in range(len(X)):
            for t in range(len(roots)):
                _enqueue(queue, t, roots[t], 0, steps.shape[2])
            _visit_nodes(stored, X[i], queue, len(roots), steps[k, i])


@kernel
def _enqueue(queue: np.ndarray, place: int, node: int, first: int, stop: int) -> None:
    visit = queue[np.uint64(place)]
    visit.node, visit.first, visit.stop = node, first, stop


@kernel
def _visit_nodes(
    stored: "StoredForest", x: np.ndarray, queue: np.ndarray, n: int, steps: np.ndarray
) -> None:
    """Visit the first ``n`` nodes of ``queue``, and all below them that the row ``x`` reaches.

    A split appends a child to the queue, or both children if it divides the stages of its visit. A
    leaf adds to ``steps`` (stages or 1,). The processor would often mispredict a test for a leaf or
    for a side, so arithmetic takes their place.
    """
    done, in_all_stages = 0, 0.0
    while done < n:
        visit, done = queue[np.uint64(done)], done + 1
        at, first, stop = visit.node, visit.first, visit.stop
        node = stored.nodes[np.uint64(at)]
        column, value = node.code >> 2, node.value * (node.code == 0)  # KINDS is 4.
        if column < len(x):
            right = _goes_right(stored, node, x[np.uint64(column)])
        else:
            cut = int(min(max(node.value, first), stop))  # The stages before it go left.
            right = cut < stop
            if first < cut < stop:
                _enqueue(queue, n, at + 1, first, cut)
                n, first = n + 1, cut
        if stop - first == len(steps):
            in_all_stages += value
        else:
            steps[first] += value
            if stop < len(steps):
                steps[stop] -= value
        # For a row that goes left, the shift clears the distance between the two children.
        _enqueue(queue, n, at + 1 + ((node.skip - 1) >> (16 * (1 - right))), first, stop)
        n += node.code != 0
    steps[0] += in_all_stages


@kernel
def _walk_smooth(
    stored: "StoredForest", draws: np.ndarray, X: np.ndarray, stack: np.ndarray, sums: np.ndarray
) -> None:
    """Add a smooth forest at the rows ``X`` (rows, columns) to ``sums`` (draws, rows, 1).

    The nodes are read from the last to the first. A leaf pushes its value on ``stack``. A split
    pops the values of its two branches, and pushes their mean, weighted by its gate. At the end,
    the stack holds one value for each tree, from index 2 on. The first two entries are padding.
    """
    nodes, gates = stored.nodes, stored.gates
    for k, draw in enumerate(draws):
        for i in range(len(X)):
            top = 1
            for at in range(stored.first_node[draw + 1] - 1, stored.first_node[draw] - 1, -1):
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
