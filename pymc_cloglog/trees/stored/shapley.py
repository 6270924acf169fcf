"""Interventional Shapley values of columns, and of pairs of them, read from the trees.

A leaf adds its value times a product of one share for each distinct column on its path. If a set
of those columns is taken from a row and the rest from the background, that is the row's product
over the set, times the background's mean product over the rest. So the background is passed over
once for all the rows. Columns off the path change nothing, so a leaf is a game of at most
`MAX_DEPTH` players.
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
# A set of a path's columns is a number, with a bit for each.
_SETS = 2**MAX_DEPTH
_SIZES = np.bitwise_count(np.arange(_SETS)).astype(np.int64)
# Shapley's weight of a set, by the number of the other players and the number of them in it.
_WEIGHTS = np.array(
    [
        [factorial(k) * factorial(max(n - k, 0)) / factorial(n + 1) for k in range(MAX_DEPTH)]
        for n in range(MAX_DEPTH)
    ]
)


class _Work(NamedTuple):
    shares: np.ndarray  # (splits, chunk) of each row that goes right
    path: np.ndarray  # (MAX_DEPTH,) the distinct columns above the present leaf
    products: np.ndarray  # (sets, chunk) of the shares on the way to that leaf
    means: np.ndarray  # (nodes, sets) for each leaf, the background's mean of those


class Shapley:
    """Against the ``background``. Rows are encoded, and come as (rows, columns)."""

    def __init__(self, background: np.ndarray, stages: int) -> None:
        self._background, self._stages = _by_column(background), max(stages, 1)
        self._work = _Work(
            np.empty((MAX_LEAVES, _CHUNK)),
            np.empty(MAX_DEPTH, np.int64),
            np.ones((_SETS, _CHUNK)),
            np.empty((2 * MAX_LEAVES, _SETS)),
        )

    def of_columns(self, forest: Forest, X: np.ndarray) -> np.ndarray:
        """By row, column and stage, of which there is at least one."""
        return self._sum(forest, X, np.arange(X.shape[1]), False, X.shape[1])

    def of_pairs(self, forest: Forest, X: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Interaction indices, by row, pair and stage. Pairs are in the order of `tril_indices`."""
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
    """``steps`` takes each term's change from one stage to the next."""
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        if tree[ROOT].kind == LEAF:
            continue
        _average_background(forest, t, background, work)
        for start in range(0, rows.shape[1], _CHUNK):
            n, leaf = _find_shares(forest, t, rows, start, work), first_leaf(tree, ROOT)
            while leaf:
                width = _multiply(tree, leaf, len(rows), n, work)
                for a in range(width):
                    for b in range(0 if pairs else a, a if pairs else a + 1):
                        term = _term(places[work.path[a]], places[work.path[b]], pairs)
                        if term >= 0:
                            players, own = 1 << a | 1 << b, steps[term]
                            _add_leaf(tree, leaf, len(rows), width, players, work, own, start)
                leaf = next_leaf(tree, leaf, ROOT)


@kernel
def _term(i: int, j: int, pairs: bool) -> int:
    """Negative if a column has no place."""
    low, high = min(i, j), max(i, j)
    return high * (high - 1) // 2 + low if pairs and low >= 0 else low


@kernel
def _average_background(forest: Forest, t: int, background: np.ndarray, work: _Work) -> None:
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
    """At each split on a column, for a chunk of the rows. Return their number."""
    tree, node, n = forest.nodes[t], ROOT, min(_CHUNK, columns.shape[1] - start)
    while node:
        if tree[node].kind != LEAF and tree[node].column < len(columns):
            share_right(forest, t, node, columns, start, work.shares[node][:n])
        node = next_node(tree, node, ROOT)
    return n


@kernel
def _multiply(tree: np.ndarray, node: int, stage_column: int, n: int, work: _Work) -> int:
    """Fill the path and the products of a leaf, and return the number of its columns."""
    width = 0
    while node > ROOT:
        column, right = tree[node >> 1].column, work.shares[node >> 1]
        if column != stage_column:
            k = 0
            while k < width and work.path[k] != column:
                k += 1
            before = work.products[1 << k if k < width else 0]
            _times_side(before, right, node & 1, n, work.products[1 << k])
            work.path[k], width = column, max(width, k + 1)
        node >>= 1
    for members in range(3, 1 << width):
        rest = members & (members - 1)
        if rest:
            first = work.products[members - rest]
            _times_side(work.products[rest], first, 1, n, work.products[members])
    return width


@kernel
def _times_side(x: np.ndarray, right: np.ndarray, is_right: int, n: int, out: np.ndarray) -> None:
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
    width: int,
    players: int,
    work: _Work,
    steps: np.ndarray,
    start: int,
) -> None:
    """Add the leaf's part in the term of one or two ``players``, by stage and row."""
    first, stop = stages_of(tree, leaf, stage_column, len(steps))
    everyone = (1 << width) - 1
    for members in range(everyone + 1 if first < stop else 0):
        weight = _WEIGHTS[width - _SIZES[players], _SIZES[members & ~players]]
        sign = 1 - 2 * (_SIZES[players & ~members] & 1)
        factor = sign * weight * tree[leaf].value * work.means[leaf, everyone - members]
        _add_scaled(factor, work.products[members], steps[first][start:])
        if stop < len(steps):
            _add_scaled(-factor, work.products[members], steps[stop][start:])


@kernel
def _add_scaled(factor: float, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(min(len(x), len(out))):
        out[i] += factor * x[i]
