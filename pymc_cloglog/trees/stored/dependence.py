"""Partial dependence, and the use of columns, read from the structure of the trees.

A leaf adds its value to the partial dependence on a column, at the points that pass the rules on
that column, in proportion to the rows that pass its other rules. So one pass over the rows for
each split serves every column and every point.
"""

from typing import Any

import numpy as np

from pymc_cloglog.trees.evaluate import add_steps, scratch_for
from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_DEPTH,
    ROOT,
    Forest,
    n_trees,
    next_node,
    tally_splits,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.soft import share_right

_CHUNK, _SOFT_CHUNK = 8192, 2000
_NO_COLUMN = -1


def average_over_rows(
    forest: Forest, columns: np.ndarray, points: np.ndarray, stages: int
) -> np.ndarray:
    """The forest's mean over (columns, rows) values, with each column in turn set to its points.

    ``points`` has shape (columns, points), and the result (columns, points, stages or 1).
    """
    sums, whole = np.zeros((*points.shape, max(stages, 1))), np.zeros(max(stages, 1))
    # By split, the share of each row or point that goes right.
    share, chunk = (np.float64, _SOFT_CHUNK) if forest.smooth else (np.uint8, _CHUNK)
    row_sides = np.empty((2**MAX_DEPTH, chunk), share)
    point_sides = np.empty((2**MAX_DEPTH, points.shape[1]), share)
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
    return forest._replace(nodes=forest.nodes[kept], subsets=forest.subsets[kept])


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
    for start in range(0, columns.shape[1], row_sides.shape[1]):
        n = min(row_sides.shape[1], columns.shape[1] - start)
        for t in range(n_trees(forest)):
            tree, node = forest.nodes[t], ROOT
            while node:
                if tree[node].kind == LEAF:
                    _add_leaf(tree, node, row_sides, n, point_sides, sums, whole)
                elif tree[node].column < len(columns):
                    share_right(forest, t, node, columns, start, row_sides[node, :n])
                    share_right(forest, t, node, points, 0, point_sides[node])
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
    first, stop = stages_of(tree, leaf, stage_column, len(whole))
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
def stages_of(tree: np.ndarray, node: int, stage_column: int, stages: int) -> tuple[int, int]:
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
def _passing(share: Any, right: Any, node: int) -> Any:
    """The part of ``share`` that goes on to ``node``. Bytes hold 0 or 1, and need no product."""
    kind = type(share)
    if isinstance(share, float):
        return kind(share * (right if node & 1 else 1 - right))
    return kind(share & (right ^ kind(~node & 1)))


@kernel
def _point_passes(tree: np.ndarray, node: int, column: int, sides: np.ndarray, point: int) -> float:
    share = sides.dtype.type(1)
    while node > ROOT:
        if tree[node >> 1].column == column:
            share = _passing(share, sides[node >> 1, point], node)
        node >>= 1
    return float(share)


@kernel
def _plus(total: Any, share: Any) -> Any:
    """Two bytes hold a chunk's count, and narrow sums vectorise better."""
    return total + share if isinstance(share, float) else np.uint16(total + share)


@kernel
def _count_rows(
    tree: np.ndarray, node: int, ignored: int, stage_column: int, sides: np.ndarray, n: int
) -> float:
    """The rows that pass every rule on the way to ``node``, but those on the ``ignored`` column."""
    passed = sides[0, :n]  # No node has the number 0.
    for i in range(n):
        passed[i] = 1
    while node > ROOT:
        column = tree[node >> 1].column
        if column != ignored and column != stage_column:
            side = sides[node >> 1, :n]
            for i in range(n):
                passed[i] = _passing(passed[i], side[i], node)
        node >>= 1
    total = _plus(np.uint16(0), sides.dtype.type(0))
    for i in range(n):
        total = _plus(total, passed[i])
    return float(total)


# A forest at each row, as one column takes each of some values in turn.
#
# Most trees do not split on the column, and are routed once. The others are routed again only at a
# value that one of their rules sends another way than the value before.


def profiles(
    forest: Forest, columns: np.ndarray, column: int, points: np.ndarray, stages: int
) -> tuple[np.ndarray, np.ndarray]:
    """The forest at the points where it changes, and which of those each point is like.

    ``columns`` has shape (columns, rows), and its ``column`` is overwritten. The values have shape
    (changes, rows, stages), or (changes, rows) if ``stages`` is 0.
    """
    changes = np.zeros((n_trees(forest), len(points)), np.bool_)
    everywhere = np.tile(np.asarray(points, np.float64), (len(columns), 1))
    _find_changes(forest, column, everywhere, np.empty(len(points)), changes)
    kept = changes.any(axis=0)
    steps = np.zeros((kept.sum() + 1, max(stages, 1), columns.shape[1]))
    scratch = scratch_for(forest, columns)
    changes = np.ascontiguousarray(changes[:, kept])
    _add_changes(forest, columns, column, everywhere[0, kept], changes, steps, scratch)
    values = steps[:-1]
    for point in range(1, len(values)):
        values[point] += values[point - 1]
    values = values.cumsum(axis=1).swapaxes(1, 2) if stages else values[:, 0]
    return values, kept.cumsum() - 1


@kernel
def _find_changes(
    forest: Forest, column: int, points: np.ndarray, sides: np.ndarray, changes: np.ndarray
) -> None:
    """Mark, for each tree, the first point and those at which one of its rules changes sides."""
    for t in range(n_trees(forest)):
        tree, node = forest.nodes[t], ROOT
        changes[t, 0] = True
        while node:
            if tree[node].kind != LEAF and tree[node].column == column:
                share_right(forest, t, node, points, 0, sides)
                for point in range(1, len(sides)):
                    changes[t, point] |= sides[point] != sides[point - 1]
            node = next_node(tree, node, ROOT)


@kernel
def _add_changes(
    forest: Forest,
    columns: np.ndarray,
    column: int,
    points: np.ndarray,
    changes: np.ndarray,
    steps: np.ndarray,
    scratch: tuple,
) -> None:
    """Add each tree's change from one point to the next. The last of ``steps`` is spare room."""
    for t in range(n_trees(forest)):
        alone = Forest(forest.nodes[t : t + 2], forest.subsets[t : t + 2], forest.smooth)
        n_changes = 0
        for point in range(len(points)):
            n_changes += changes[t, point]
        for point in range(len(points)):
            if not changes[t, point]:
                continue
            for i in range(columns.shape[1]):
                columns[column, i] = points[point]
            if n_changes == 1:
                add_steps(alone, columns, steps[0], *scratch)
                continue
            _move(steps[-1], -1.0 if point else 0.0, steps[point], True)
            add_steps(alone, columns, steps[-1], *scratch)
            _move(steps[-1], 1.0, steps[point], False)


@kernel
def _move(source: np.ndarray, factor: float, target: np.ndarray, clear: bool) -> None:
    for stage in range(source.shape[0]):
        for i in range(source.shape[1]):
            target[stage, i] += factor * source[stage, i]
            source[stage, i] = 0.0 if clear else source[stage, i]
