"""A forest at each row, as one column takes each of some values in turn.

Most trees do not split on the column, and are routed once. The others are routed again only at a
value that one of their rules sends another way than the value before.
"""

import numpy as np

from pymc_cloglog.trees.evaluate import add_steps, scratch_for
from pymc_cloglog.trees.forest import LEAF, ROOT, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.soft import share_right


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
