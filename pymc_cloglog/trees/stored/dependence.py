"""Partial dependence, profiles and the use of columns, read from the structure of the trees.

Partial dependence (Friedman 2001) is the forest's mean over the rows, with one column set to a
given point. A leaf adds its value at the points that pass its rules on that column, in proportion
to the rows that pass its other rules. So one pass over the rows for each split serves every column
and every point.

For example, take a leaf of value 2 that needs ``a > 0`` and ``b > 0``. If 30% of the rows have ``b
> 0``, it adds 0.6 to the dependence on ``a`` at every point above 0, and nothing elsewhere.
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

# A hard forest and a smooth one take this many rows at a time.
_CHUNK, _SOFT_CHUNK = 8192, 2000
_NO_COLUMN = -1


def average_over_rows(
    forest: Forest, columns: np.ndarray, points: np.ndarray, stages: int
) -> np.ndarray:
    """Return the partial dependence on every column, as (columns, points, stages or 1).

    ``columns`` (columns, rows) holds the rows to average over, and ``points`` (columns, points) the
    values to which each column is set in turn.
    """
    sums, plain = np.zeros((*points.shape, max(stages, 1))), np.zeros(max(stages, 1))
    # A hard split's shares are 0 or 1, so bytes can hold them.
    share, chunk = (np.float64, _SOFT_CHUNK) if forest.smooth else (np.uint8, _CHUNK)
    row_sides = np.empty((2**MAX_DEPTH, chunk), share)
    point_sides = np.empty((2**MAX_DEPTH, points.shape[1]), share)
    _add_trees(forest, columns, points, row_sides, point_sides, sums, plain)
    return (sums + plain) / columns.shape[1]


def splits_by_tree(forest: Forest, n_columns: int) -> np.ndarray:
    """Count each tree's splits, but not idle ones, by column and stage, as (m, columns + 1)."""
    uses = np.zeros((n_trees(forest), n_columns + 2), np.int64)
    _tally_trees(forest, uses)
    return uses[:, :-1]


def select_trees(forest: Forest, chosen: np.ndarray) -> Forest:
    """Return the forest of the trees for which ``chosen`` (m,) is true."""
    kept = np.append(chosen, True)  # A forest ends with its spare tree.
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
    plain: np.ndarray,
) -> None:
    """Add every leaf's part of the partial dependence to ``sums`` and ``plain``.

    Parameters
    ----------
    columns : (columns, rows) ndarray
        The values of the rows to average over.
    points : (columns, points) ndarray
        The values to which each column is set.
    row_sides : (nodes, chunk) ndarray
        Scratch, for the share of each row of a chunk that each split sends right.
    point_sides : (nodes, points) ndarray
        Scratch, for the share of each point of its own column that each split sends right.
    sums : (columns, points, stages or 1) ndarray
        Accumulates the change in ``plain`` that comes from setting a column to a point.
    plain : (stages or 1,) ndarray
        Accumulates the sum of the forest over the rows, with no column set.
    """
    for start in range(0, columns.shape[1], row_sides.shape[1]):
        n = min(row_sides.shape[1], columns.shape[1] - start)
        for t in range(n_trees(forest)):
            tree, node = forest.nodes[t], ROOT
            while node:
                if tree[node].kind == LEAF:
                    _add_leaf(tree, node, row_sides, n, point_sides, sums, plain)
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
    plain: np.ndarray,
) -> None:
    """Add one leaf's part, for a chunk of ``n`` rows. `_add_trees` describes the arrays."""
    stage_column, value = len(sums), tree[leaf].value
    first, stop = stages_of(tree, leaf, stage_column, len(plain))
    reached = _count_rows(tree, leaf, _NO_COLUMN, stage_column, row_sides, n)
    for stage in range(first, stop):
        plain[stage] += value * reached
    # Setting a column matters only if it is on the leaf's path. Take each such column once.
    split = leaf >> 1
    while split:
        column = tree[split].column
        if column != stage_column and not _is_used_above(tree, split, column):
            passing_others = _count_rows(tree, leaf, column, stage_column, row_sides, n)
            for point in range(sums.shape[1]):
                passes = _point_passes(tree, leaf, column, point_sides, point)
                for stage in range(first, stop):
                    sums[column, point, stage] += value * (passes * passing_others - reached)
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
    """Return the range of stages that reach ``node``, from 0. Thresholds count stages from 1."""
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
    """Return the part of ``share`` that goes on to ``node``, if its parent sends ``right`` right.

    Bytes hold 0 or 1, so they need only a bitwise and.
    """
    kind = type(share)
    if isinstance(share, float):
        return kind(share * (right if node & 1 else 1 - right))
    return kind(share & (right ^ kind(~node & 1)))


@kernel
def _point_passes(tree: np.ndarray, node: int, column: int, sides: np.ndarray, point: int) -> float:
    """Return the share of a point that passes the rules on ``column`` on the way to ``node``."""
    share = sides.dtype.type(1)
    while node > ROOT:
        if tree[node >> 1].column == column:
            share = _passing(share, sides[node >> 1, point], node)
        node >>= 1
    return float(share)


@kernel
def _plus(total: Any, share: Any) -> Any:
    """Add a share to a total. Bytes are summed in 16 bits, which is fast and holds `_CHUNK`."""
    return total + share if isinstance(share, float) else np.uint16(total + share)


@kernel
def _count_rows(
    tree: np.ndarray, node: int, ignored: int, stage_column: int, sides: np.ndarray, n: int
) -> float:
    """Count the rows that reach ``node``, if the rules on ``ignored`` and the stage are skipped.

    ``sides`` is the ``row_sides`` of `_add_trees`, for ``n`` rows.
    """
    passed = sides[0, :n]  # There is no node 0, so its array is free.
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


def profiles(
    forest: Forest, columns: np.ndarray, column: int, points: np.ndarray, stages: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the forest at each row, as ``column`` takes each of the ``points`` in turn.

    A tree is routed again only at a point that one of its rules treats differently from the point
    before. Most trees do not split on the column, and are routed once.

    ``columns`` has shape (columns, rows), and its ``column`` is overwritten.

    Returns
    -------
    values : (changes, rows, stages) ndarray, or (changes, rows) if ``stages`` is 0
        The forest at the first point, and at each later one where some tree may change.
    index : (points,) ndarray
        Each point's index in ``values``. For a forest with one hard split, at 2.5, the points 1, 2,
        3 and 4 give 0, 0, 1 and 1.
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
    """Mark in ``changes`` (m, points) the points at which each tree may change.

    Those are the first point, and each that a rule treats differently from the point before. Every
    row of ``points`` (columns, points) holds the points, and ``sides`` (points,) is scratch.
    """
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
    """Add each tree's change from one point to the next to ``steps``.

    ``changes`` (m, points) comes from `_find_changes`, and ``scratch`` from `scratch_for`.
    ``steps`` has shape (points + 1, stages or 1, rows). Its last entry is a buffer, which holds the
    tree's values at the point where it last changed.
    """
    for t in range(n_trees(forest)):
        # The second tree of this slice only stands in for the spare one.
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
            _add_scaled(steps[-1], -1.0 if point else 0.0, steps[point], True)
            add_steps(alone, columns, steps[-1], *scratch)
            _add_scaled(steps[-1], 1.0, steps[point], False)


@kernel
def _add_scaled(source: np.ndarray, factor: float, target: np.ndarray, clear: bool) -> None:
    """Add ``factor * source`` to ``target``, and then zero ``source`` if ``clear`` is true."""
    for stage in range(source.shape[0]):
        for i in range(source.shape[1]):
            target[stage, i] += factor * source[stage, i]
            source[stage, i] = 0.0 if clear else source[stage, i]
