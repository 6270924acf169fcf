"""Rows as ranks within their columns. Trees route those twice as fast as values, and alike."""

import numpy as np

from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import LEAF, ROOT, SUBSET, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel

# Sorting a column costs about what ranks save on a quarter of this many trees.
_TREES_PER_COLUMN = 1000
# With fewer rows, reading the table takes longer than routing them.
_FEWEST_ROWS = 1000


def ranking_pays(X: np.ndarray, trees: int) -> bool:
    """Whether to rank ``X`` (rows, columns) before it goes through so many trees."""
    return len(X) >= _FEWEST_ROWS and trees >= _TREES_PER_COLUMN * X.shape[1]


class RankedRows:
    """Ranks count from 1, with 0 for a missing value, as bins do. Levels keep their own codes."""

    def __init__(self, X: np.ndarray, n_levels: np.ndarray) -> None:
        self._ranks = np.empty(X.shape[::-1], np.min_scalar_type(n_levels.max(initial=len(X))))
        distinct = []
        for x, levels, ranks in zip(X.T, n_levels, self._ranks, strict=True):
            values, position = (np.arange(levels), x) if levels else np.unique_inverse(x)
            ranks[:] = np.where(np.isnan(x), 0, position + 1)
            distinct.append(values[~np.isnan(values)])
        self._distinct = np.concatenate(distinct, dtype=float)
        self._first = np.cumsum([0, *map(len, distinct)])

    def sum_trees(self, forest: Forest, stages: int) -> np.ndarray:
        """As `evaluate`. The forest's thresholds are overwritten."""
        _thresholds_to_ranks(forest, self._distinct, self._first)
        return evaluate(forest, self._ranks, stages)


@kernel
def _thresholds_to_ranks(forest: Forest, distinct: np.ndarray, first: np.ndarray) -> None:
    """Replace each threshold, but the stage's, with the highest rank that it sends left."""
    for t in range(n_trees(forest)):
        tree, node = forest.nodes[t], ROOT
        while node:
            rule = tree[node]
            if rule.kind not in (LEAF, SUBSET) and rule.column < len(first) - 1:
                values = distinct[first[rule.column] : first[rule.column + 1]]
                rule.threshold = np.searchsorted(values, rule.threshold, side="right")
            node = next_node(tree, node, ROOT)
