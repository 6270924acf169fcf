"""Exact interventional Shapley values of columns, and of pairs of columns, from the trees.

The worth of a set of columns is the forest's mean when those columns come from the row, and the
others from the rows of a background (Lundberg and others 2020).

A leaf adds its value times a product of shares, one for each distinct column on its path. So its
part of a set's worth is the row's product over the set, times the background's mean product over
the other columns. One pass over the background thus serves all the rows. Columns off the path
change nothing, so each leaf is a game of at most `MAX_DEPTH` players. The stage is never a player.

For example, take a leaf of value 1 that needs ``a > 0`` and ``b > 0``, and a row that passes both
rules. If half of the background passes each rule and a quarter passes both, the worths are 1/4 for
no column, 1/2 for either, and 1 for both. Each column's Shapley value is then 3/8.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_DEPTH,
    MAX_LEAVES,
    ROOT,
    Forest,
    first_leaf,
    n_trees,
    next_leaf,
    next_node,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.soft import share_right
from pymc_cloglog.trees.stored.dependence import stages_of

_CHUNK = 512
# A set of a path's columns is written as an integer, with one bit for each column.
_SETS = 2**MAX_DEPTH
_SIZES = np.bitwise_count(np.arange(_SETS)).astype(np.int64)
# `_WEIGHTS[n, k]` is Shapley's weight for a set that holds k of the n other players.
_WEIGHTS = np.array(
    [
        [factorial(k) * factorial(max(n - k, 0)) / factorial(n + 1) for k in range(MAX_DEPTH)]
        for n in range(MAX_DEPTH)
    ]
)


class _Work(NamedTuple):
    """Scratch for one tree and one chunk of rows."""

    shares: np.ndarray  # (nodes, chunk) the share of each row that each split sends right
    path: np.ndarray  # (MAX_DEPTH,) the distinct columns above the present leaf
    products: np.ndarray  # (sets, chunk) the product of a set's shares on the way to that leaf
    means: np.ndarray  # (nodes, sets) for each leaf, the mean of `products` over the background


class Shapley:
    """Shapley values against a ``background``. All rows are encoded, as (rows, columns)."""

    def __init__(self, background: np.ndarray, stages: int) -> None:
        self._background, self._stages = _by_column(background), max(stages, 1)
        self._work = _Work(
            np.empty((MAX_LEAVES, _CHUNK)),
            np.empty(MAX_DEPTH, np.int64),
            np.ones((_SETS, _CHUNK)),
            np.empty((2 * MAX_LEAVES, _SETS)),
        )

    def of_columns(self, forest: Forest, X: np.ndarray) -> np.ndarray:
        """Return the Shapley values of the rows ``X``, as (rows, columns, stages or 1)."""
        return self._sum(forest, X, np.arange(X.shape[1]), False, X.shape[1])

    def of_pairs(self, forest: Forest, X: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the Shapley interaction indices, as (rows, pairs, stages or 1).

        The pairs of the ``chosen`` columns are in the order ``np.tril_indices(len(chosen), -1)``.
        """
        places = np.full(X.shape[1], -1)
        places[chosen] = np.arange(len(chosen))
        return self._sum(forest, X, places, True, len(chosen) * (len(chosen) - 1) // 2)

    def _sum(
        self, forest: Forest, X: np.ndarray, places: np.ndarray, pairs: bool, n_terms: int
    ) -> np.ndarray:
        steps = np.zeros((n_terms, self._stages, len(X)))
        _add_trees(forest, _by_column(X), self._background, places, pairs, self._work, steps)
        return (steps.cumsum(axis=1) if self._stages > 1 else steps).transpose(2, 0, 1)


def _by_column(X: np.ndarray) -> np.ndarray:
    return np.require(X.T, np.float64, ["C", "W"])


@kernel
def _add_trees(
    forest: Forest,
    rows: np.ndarray,
    background: np.ndarray,
    places: np.ndarray,
    pairs: bool,
    work: _Work,
    steps: np.ndarray,
) -> None:
    """Add each tree's Shapley values to ``steps``, as changes from one stage to the next.

    ``steps`` has shape (terms, stages or 1, rows), where a term is a column or, if ``pairs`` is
    true, a pair. ``rows`` and ``background`` have shape (columns, rows). ``places`` (columns,)
    numbers the columns that are wanted, and is -1 for the others.
    """
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        if tree[ROOT].kind == LEAF:
            continue
        _average_background(forest, t, background, work)
        for start in range(0, rows.shape[1], _CHUNK):
            n, leaf = _find_shares(forest, t, rows, start, work), first_leaf(tree, ROOT)
            while leaf:
                n_path = _multiply(tree, leaf, len(rows), n, work)
                for a in range(n_path):
                    # For pairs, `b` is each earlier column. Otherwise it is only `a` itself.
                    for b in range(0 if pairs else a, a if pairs else a + 1):
                        term = _term(places[work.path[a]], places[work.path[b]], pairs)
                        if term >= 0:
                            players, out = 1 << a | 1 << b, steps[term]
                            _add_leaf(tree, leaf, len(rows), n_path, players, work, out, start)
                leaf = next_leaf(tree, leaf, ROOT)


@kernel
def _term(i: int, j: int, pairs: bool) -> int:
    """Return the index of the term for the places ``i`` and ``j``, or -1 if either is -1."""
    low, high = min(i, j), max(i, j)
    return high * (high - 1) // 2 + low if pairs and low >= 0 else low


@kernel
def _average_background(forest: Forest, t: int, background: np.ndarray, work: _Work) -> None:
    """Fill ``work.means`` for each leaf of tree ``t``."""
    tree, n_rows = forest.nodes[t], background.shape[1]
    for start in range(0, n_rows, _CHUNK):
        n, leaf = _find_shares(forest, t, background, start, work), first_leaf(tree, ROOT)
        while leaf:
            work.means[leaf, 0] = 1.0
            for members in range(1, 1 << _multiply(tree, leaf, len(background), n, work)):
                before = work.means[leaf, members] if start else 0.0
                work.means[leaf, members] = before + _total(work.products[members], n) / n_rows
            leaf = next_leaf(tree, leaf, ROOT)


@kernel
def _find_shares(forest: Forest, t: int, columns: np.ndarray, start: int, work: _Work) -> int:
    """Fill ``work.shares`` for the chunk of rows at ``start``, and return its number of rows."""
    tree, node, n = forest.nodes[t], ROOT, min(_CHUNK, columns.shape[1] - start)
    while node:
        if tree[node].kind != LEAF and tree[node].column < len(columns):
            share_right(forest, t, node, columns, start, work.shares[node][:n])
        node = next_node(tree, node, ROOT)
    return n


@kernel
def _multiply(tree: np.ndarray, node: int, stage_column: int, n: int, work: _Work) -> int:
    """Fill ``work.path`` and ``work.products`` for a leaf, and return its number of columns."""
    n_path = 0
    while node > ROOT:
        column, right = tree[node >> 1].column, work.shares[node >> 1]
        if column != stage_column:
            k = 0
            while k < n_path and work.path[k] != column:
                k += 1
            before = work.products[1 << k if k < n_path else 0]
            _times_side(before, right, node & 1, n, work.products[1 << k])
            work.path[k], n_path = column, max(n_path, k + 1)
        node >>= 1
    # A larger set's product is that of its lowest column times that of the rest.
    for members in range(3, 1 << n_path):
        rest = members & (members - 1)
        if rest:
            first = work.products[members - rest]
            _times_side(work.products[rest], first, 1, n, work.products[members])
    return n_path


@kernel
def _times_side(x: np.ndarray, right: np.ndarray, is_right: int, n: int, out: np.ndarray) -> None:
    """Write to ``out`` the first ``n`` of ``x * right``, or of ``x * (1 - right)`` on the left."""
    base, sign = 1.0 - is_right, 2.0 * is_right - 1.0
    for i in range(n):
        out[i] = x[i] * (base + sign * right[i])


@kernel
def _total(x: np.ndarray, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += x[i]
    return total


@kernel
def _add_leaf(
    tree: np.ndarray,
    leaf: int,
    stage_column: int,
    n_path: int,
    players: int,
    work: _Work,
    steps: np.ndarray,
    start: int,
) -> None:
    """Add a leaf's part of one term to ``steps`` (stages or 1, rows), for the chunk at ``start``.

    ``players`` is the set of the term's one or two columns, among the ``n_path`` in ``work.path``.
    Each set's worth counts with a minus sign if it lacks exactly one of them.
    """
    first, stop = stages_of(tree, leaf, stage_column, len(steps))
    everyone = (1 << n_path) - 1
    for members in range(everyone + 1 if first < stop else 0):
        weight = _WEIGHTS[n_path - _SIZES[players], _SIZES[members & ~players]]
        sign = 1 - 2 * (_SIZES[players & ~members] & 1)
        factor = sign * weight * tree[leaf].value * work.means[leaf, everyone - members]
        _add_scaled(factor, work.products[members], steps[first][start:])
        if stop < len(steps):
            _add_scaled(-factor, work.products[members], steps[stop][start:])


@kernel
def _add_scaled(factor: float, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(min(len(x), len(out))):
        out[i] += factor * x[i]
