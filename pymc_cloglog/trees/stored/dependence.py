"""Partial dependence, and the use of columns, read from the structure of the trees.

A leaf adds its value to the partial dependence on a column, at the points that pass the rules on
that column, in proportion to the rows that pass its other rules. So one pass over the rows for
each split serves every column and every point.
"""

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_DEPTH,
    ROOT,
    Forest,
    copy_node,
    n_trees,
    next_node,
    tally_splits,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import route

_CHUNK = 8192
_NO_COLUMN = -1


def average_over_rows(
    forest: Forest, columns: np.ndarray, points: np.ndarray, stages: int
) -> np.ndarray:
    """The forest's mean over (columns, rows) values, with each column in turn set to its points.

    ``points`` has shape (columns, points), and the result (columns, points, stages or 1).
    """
    sums, whole = np.zeros((*points.shape, max(stages, 1))), np.zeros(max(stages, 1))
    row_sides = np.empty((2**MAX_DEPTH, _CHUNK), np.uint8)
    point_sides = np.empty((2**MAX_DEPTH, points.shape[1]), np.uint8)
    _add_trees(forest, columns, points, row_sides, point_sides, sums, whole)
    return (sums + whole) / columns.shape[1]


def splits_by_tree(forest: Forest, n_columns: int) -> np.ndarray:
    """Each tree's number of splits on each column, and last on the stage."""
    uses = np.zeros((n_trees(forest), n_columns + 2), np.int64)
    _tally_trees(forest, uses)
    return uses[:, :-1]


def select_trees(forest: Forest, chosen: np.ndarray) -> Forest:
    """The forest of the trees where ``chosen`` is true."""
    kept = np.append(chosen, True)
    return Forest(forest.nodes[kept], forest.subsets[kept])


@kernel
def _tally_trees(forest: Forest, uses: np.ndarray) -> None:
    for t in range(n_trees(forest)):
        tally_splits(forest.nodes[t], uses[t], 1)


@kernel
def _add_trees(
    forest: Forest,
    columns: np.ndarray,
    points: np.ndarray,
    row_sides: np.ndarray,
    point_sides: np.ndarray,
    sums: np.ndarray,
    whole: np.ndarray,
) -> None:
    """``whole`` sums the forest over the rows, and ``sums`` the change from setting a column."""
    draft = n_trees(forest)
    forest.nodes[draft, 2 * ROOT].kind = forest.nodes[draft, 2 * ROOT + 1].kind = LEAF
    for start in range(0, columns.shape[1], _CHUNK):
        n = min(_CHUNK, columns.shape[1] - start)
        for t in range(n_trees(forest)):
            tree, node = forest.nodes[t], ROOT
            while node:
                if tree[node].kind == LEAF:
                    _add_leaf(tree, node, row_sides, n, point_sides, sums, whole)
                elif tree[node].column < len(columns):
                    # Routed through this rule alone, a row ends at an odd node if it goes right.
                    copy_node(forest, t, node, draft, ROOT)
                    route(forest, draft, columns, start, 1, row_sides[node, :n])
                    route(forest, draft, points, 0, 1, point_sides[node])
                node = next_node(tree, node, ROOT)


@kernel
def _add_leaf(
    tree: np.ndarray,
    leaf: int,
    row_sides: np.ndarray,
    n: int,
    point_sides: np.ndarray,
    sums: np.ndarray,
    whole: np.ndarray,
) -> None:
    stage_column, value = len(sums), tree[leaf].value
    first, stop = _stages_of(tree, leaf, stage_column, len(whole))
    reached = _count_rows(tree, leaf, _NO_COLUMN, stage_column, row_sides, n)
    for stage in range(first, stop):
        whole[stage] += value * reached
    split = leaf >> 1
    while split:
        column = tree[split].column
        if column != stage_column and not _is_used_above(tree, split, column):
            freed = _count_rows(tree, leaf, column, stage_column, row_sides, n)
            for point in range(sums.shape[1]):
                passes = _point_passes(tree, leaf, column, point_sides, point)
                for stage in range(first, stop):
                    sums[column, point, stage] += value * (passes * freed - reached)
        split >>= 1


@kernel
def _is_used_above(tree: np.ndarray, node: int, column: int) -> bool:
    while node > ROOT:
        node >>= 1
        if tree[node].column == column:
            return True
    return False


@kernel
def _stages_of(tree: np.ndarray, node: int, stage_column: int, stages: int) -> tuple[int, int]:
    """The range of the stages that reach ``node``. Thresholds count stages from 1."""
    first, stop = 0, stages
    while node > ROOT:
        rule = tree[node >> 1]
        if rule.column == stage_column:
            cut = int(min(max(rule.threshold, 0.0), stages))
            first, stop = (max(first, cut), stop) if node & 1 else (first, min(stop, cut))
        node >>= 1
    return first, stop


@kernel
def _point_passes(tree: np.ndarray, node: int, column: int, sides: np.ndarray, point: int) -> bool:
    while node > ROOT:
        if tree[node >> 1].column == column and (sides[node >> 1, point] ^ node) & 1:
            return False
        node >>= 1
    return True


@kernel
def _count_rows(
    tree: np.ndarray, node: int, ignored: int, stage_column: int, sides: np.ndarray, n: int
) -> int:
    """The rows that pass every rule on the way to ``node``, but those on the ``ignored`` column."""
    failed = sides[0, :n]  # No node has the number 0.
    for i in range(n):
        failed[i] = 0
    while node > ROOT:
        column = tree[node >> 1].column
        if column != ignored and column != stage_column:
            side, wanted = sides[node >> 1, :n], np.uint8(node & 1)
            for i in range(n):
                failed[i] |= side[i] ^ wanted
        node >>= 1
    n_failed = np.uint16(0)  # Holds a chunk, and narrow sums vectorise better.
    for i in range(n):
        n_failed = np.uint16(n_failed + (failed[i] & np.uint8(1)))
    return n - int(n_failed)
