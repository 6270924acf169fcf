"""The default size of a forest, and the Dirichlet weights that go with that size.

A tree is hard to move when it carries much of the signal, and chains then disagree. The more rows
there are, the more closely they hold each tree. So a larger table gets more trees, each of which
carries less. docs/performance.md has the measurements behind these numbers.
"""

import numpy as np
import pandas as pd

from pymc_cloglog.trees.prior.grid import expected_nodes

# A hard forest's `beta`. Its trees have 3.8 leaves on average.
DEEP = 1.0
# A smooth forest's `beta` and `m`. Its trees have 2.5 leaves on average.
SHALLOW, SMOOTH_TREES = 2.0, 200
# The upper limits keep the trace small.
_FEWEST_TREES, _MOST_FOR_CLASSES, _MOST_FOR_NUMBERS = 100, 450, 800
_TREES_FOR_A_CURVE = 20

# In a small forest, each column has a Dirichlet weight of 1, or less if there are more than
# `_FEW_COLUMNS`, and the stage has `_STAGE_WEIGHT`. The weights grow in units of `_SPLITS` splits.
_FEW_COLUMNS, _STAGE_WEIGHT, _SPLITS = 10, 0.3, 150


def trees_for_classes(X: np.ndarray) -> int:
    """Return the number of trees for classes, counts or survival times, at the encoded rows ``X``.

    For example, 3,500 rows get 210.
    """
    return _rounded(min(3.5 * _distinct_rows(X) ** 0.5, _MOST_FOR_CLASSES))


def trees_for_numbers(X: np.ndarray, outputs: int) -> int:
    """Return the number of trees in each output, for a numeric outcome.

    A number says far more about its row than a class does, so it gets more trees. For example,
    3,500 rows get 800 trees, or 400 for each of two outputs.
    """
    return _rounded(min(2 * _distinct_rows(X) / 3, _MOST_FOR_NUMBERS) / outputs)


def smooth_trees_for_numbers(X: np.ndarray) -> int:
    """Return the number of deep, smooth trees for a `NumericRegression`: half the hard ones."""
    return trees_for_numbers(X, 2)


def additive_trees(X: np.ndarray, outputs: int, smooth: bool) -> int:
    """Return the number of trees in each output of an additive `NormalBART`.

    Curves need fewer trees than surfaces do, and further trees mostly fit noise. But each tree
    serves one column, and a hard curve takes many steps, so more columns need more hard trees. The
    trees are also `SHALLOW`, because only a tree with one split can move to another column.
    """
    if smooth:
        return _FEWEST_TREES
    wanted = max(trees_for_numbers(X, 3 * outputs), _TREES_FOR_A_CURVE * X.shape[1])
    return min(wanted, trees_for_numbers(X, outputs))


def _distinct_rows(X: np.ndarray) -> int:
    """Count each row once, so that a weight and repeated rows give the same prior."""
    return int(np.count_nonzero(~pd.DataFrame(X).duplicated()))


def _rounded(trees: float) -> int:
    return max(10 * round(trees / 10), _FEWEST_TREES)


def dirichlet_weights(m: int, alpha: float, beta: float, n_columns: int) -> tuple[float, float]:
    """Return the Dirichlet weight of each column, and that of the stage.

    Given many splits, the columns' shares are known closely, and so can change only slowly. Weights
    that grow in proportion to the splits keep the shares moving. They grow less among many columns,
    since large weights would spend splits on noise. For example, 100 default trees give a weight of
    3.8 to each of 5 columns, 1.9 to each of 10, and 0.1 to each of 100.
    """
    in_small_forest = weight_in_small_forest(n_columns)
    splits = m * (expected_nodes(alpha, beta) - 1) / 2
    weight = max(in_small_forest, splits / _SPLITS * min(2.0, (_FEW_COLUMNS / n_columns) ** 1.5))
    return weight, _STAGE_WEIGHT * weight / in_small_forest


def weight_in_small_forest(n_columns: int) -> float:
    return min(1.0, _FEW_COLUMNS / n_columns)


def max_nodes(m: int, alpha: float, beta: float, X: np.ndarray) -> int:
    """Return the nodes that the prior expects, plus a margin for chance and for what data add."""
    margin = 700 if len(X) <= 50_000 or _distinct_rows(X) <= 50_000 else 3000
    return int(1.1 * m * expected_nodes(alpha, beta)) + margin
