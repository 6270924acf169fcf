"""Exact interventional Shapley values of columns, and of pairs of columns, from the trees.

The worth of a set of columns is the forest's mean when those columns come from the row, and the
others from the rows of a background (Lundberg and others 2020).

A tree is a constant plus a *part* for each split: a factor, times the share of the row that reaches
the split's right child, as in `trees.soft`. That share is a product, with one share for each
distinct column on the path. So the part adds to a set's worth the row's product over the set, times
the background's mean product over the other columns. One pass over the background thus serves all
the rows. Columns off the path change nothing, so each part is a game of at most `MAX_DEPTH`
players. The stage is never a player.

In a hard forest every share is 0 or 1. A row's values then depend only on its *pattern*, the set of
the path's columns whose rules it passes. So they are looked up in a table, with no products.

For example, take a part of factor 1 that needs ``a > 0`` and ``b > 0``, and a row that passes both
rules. If half of the background passes each rule and a quarter passes both, the worths are 1/4 for
no column, 1/2 for either, and 1 for both. Each column's Shapley value is then 3/8.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import LEAF, MAX_DEPTH, MAX_LEAVES, ROOT, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import add
from pymc_cloglog.trees.soft import share_right, step
from pymc_cloglog.trees.stored.dependence import stages_of

# A hard forest and a smooth one take this many rows at a time.
_CHUNK, _SOFT_CHUNK = 2048, 512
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
    """Scratch for one tree and one chunk of rows. Shares are bytes if the forest is hard."""

    shares: np.ndarray  # (nodes, chunk) the share of each row that each split sends right
    path: np.ndarray  # (MAX_DEPTH,) the distinct columns above the present part
    products: np.ndarray  # (sets, soft chunk) the product of each set's shares on that path
    patterns: np.ndarray  # (chunk,) which take the place of `products` in a hard forest
    table: np.ndarray  # (sets,) the factor of each set's product, in one term


class Shapley:
    """Shapley values against a ``background``. All rows are encoded, as (rows, columns)."""

    def __init__(self, background: np.ndarray, stages: int) -> None:
        self._background, self._stages = _by_column(background), max(stages, 1)
        shared = (
            np.empty(MAX_DEPTH, np.int64),
            np.ones((_SETS, _SOFT_CHUNK)),
            np.empty(_CHUNK, np.uint8),
            np.zeros(_SETS),
        )
        self._hard = _Work(np.empty((MAX_LEAVES, _CHUNK), np.uint8), *shared)
        self._soft = _Work(np.empty((MAX_LEAVES, _SOFT_CHUNK)), *shared)

    def means(self, forest: Forest) -> np.ndarray:
        """Return all that the values under this forest need to know of the background.

        It is a vector with the mean product of each set of columns, for one part after another.
        """
        means = np.zeros(_most_sets(forest))
        work = self._soft if forest.smooth else self._hard
        return means[: _average_background(forest, self._background, work, means)]

    def of_columns(self, forest: Forest, means: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Return the Shapley values of the rows ``X``, as (columns, stages or 1, rows)."""
        return self._sum(forest, means, X, np.arange(X.shape[1]), False, X.shape[1])

    def of_pairs(
        self, forest: Forest, means: np.ndarray, X: np.ndarray, chosen: np.ndarray
    ) -> np.ndarray:
        """Return the Shapley interaction indices, as (pairs, stages or 1, rows).

        The pairs of the ``chosen`` columns are in the order ``np.tril_indices(len(chosen), -1)``.
        """
        places = np.full(X.shape[1], -1)
        places[chosen] = np.arange(len(chosen))
        return self._sum(forest, means, X, places, True, len(chosen) * (len(chosen) - 1) // 2)

    def _sum(
        self,
        forest: Forest,
        means: np.ndarray,
        X: np.ndarray,
        places: np.ndarray,
        pairs: bool,
        n_terms: int,
    ) -> np.ndarray:
        steps = np.zeros((n_terms, self._stages, len(X)))
        work = self._soft if forest.smooth else self._hard
        _add_trees(forest, _by_column(X), means, places, pairs, work, steps)
        for stage in range(1, self._stages):
            steps[:, stage] += steps[:, stage - 1]
        return steps


def _by_column(X: np.ndarray) -> np.ndarray:
    return np.require(X.T, np.float64, ["C", "W"])


@kernel
def _most_sets(forest: Forest) -> int:
    """Return the number of sets in all the parts, if no column were repeated on a path."""
    total = 0
    for t in range(n_trees(forest)):
        node = ROOT
        while node:
            total += 0 if forest.nodes[t, node].kind == LEAF else 2 * node
            node = next_node(forest.nodes[t], node, ROOT)
    return total


@kernel
def _average_background(
    forest: Forest, background: np.ndarray, work: _Work, means: np.ndarray
) -> int:
    """Add up `Shapley.means` over ``background`` (columns, rows), and return its length."""
    n_rows, chunk, at = background.shape[1], work.shares.shape[1], 0
    for start in range(0, n_rows, chunk):
        n, at = min(chunk, n_rows - start), 0
        for t in range(n_trees(forest)):
            node = ROOT
            while node:
                if forest.nodes[t, node].kind != LEAF:
                    n_sets = 1 << _follow(forest, t, node, background, start, n, work)
                    means[at] = 1.0
                    for members in range(1, n_sets):
                        means[at + members] += _total(members, n, work) / n_rows
                    at += n_sets
                node = next_node(forest.nodes[t], node, ROOT)
    return at


@kernel
def _add_trees(
    forest: Forest,
    rows: np.ndarray,
    means: np.ndarray,
    places: np.ndarray,
    pairs: bool,
    work: _Work,
    steps: np.ndarray,
) -> None:
    """Add each tree's Shapley values to ``steps``, as changes from one stage to the next.

    ``steps`` has shape (terms, stages or 1, rows), where a term is a column or, if ``pairs`` is
    true, a pair. ``rows`` has shape (columns, rows). ``places`` (columns,) numbers the columns that
    are wanted, and is -1 for the others.
    """
    chunk, n_stages = work.shares.shape[1], steps.shape[1]
    for start in range(0, rows.shape[1], chunk):
        n, at = min(chunk, rows.shape[1] - start), 0
        for t in range(n_trees(forest)):
            tree, node = forest.nodes[t], ROOT
            while node:
                if tree[node].kind != LEAF:
                    n_path = _follow(forest, t, node, rows, start, n, work)
                    factor, of_part = step(tree, 2 * node + 1), means[at : at + (1 << n_path)]
                    first, stop = stages_of(tree, 2 * node + 1, len(rows), n_stages)
                    for a in range(n_path if first < stop else 0):
                        # For pairs, `b` is each earlier column. Otherwise it is only `a` itself.
                        for b in range(0 if pairs else a, a if pairs else a + 1):
                            term = _term(places[work.path[a]], places[work.path[b]], pairs)
                            for side in range(0 if term < 0 else 1 if stop == n_stages else 2):
                                _tabulate(
                                    -factor if side else factor, of_part, 1 << a | 1 << b, work
                                )
                                out = steps[term, stop if side else first, start : start + n]
                                _add_part(len(of_part), work, out)
                    at += len(of_part)
                node = next_node(tree, node, ROOT)


@kernel
def _term(i: int, j: int, pairs: bool) -> int:
    """Return the index of the term for the places ``i`` and ``j``, or -1 if either is -1."""
    low, high = min(i, j), max(i, j)
    return high * (high - 1) // 2 + low if pairs and low >= 0 else low


@kernel
def _is_hard(work: _Work) -> bool:
    return work.shares.itemsize == 1


@kernel
def _follow(
    forest: Forest, t: int, node: int, columns: np.ndarray, start: int, n: int, work: _Work
) -> int:
    """Fill ``work`` for the part of a split, at ``n`` rows. Return the number of its columns.

    The splits above ``node`` must have been followed at the same rows.
    """
    tree, n_path, patterns = forest.nodes[t], 0, work.patterns
    if tree[node].column < len(columns):
        share_right(forest, t, node, columns, start, work.shares[node][:n])
    node = 2 * node + 1
    while node > ROOT:
        column, right = tree[node >> 1].column, work.shares[node >> 1]
        if column < len(columns):
            k = 0
            while k < n_path and work.path[k] != column:
                k += 1
            if _is_hard(work):
                _mark_side(right, node & 1, k, n_path, n, patterns)
            else:
                before = work.products[1 << k if k < n_path else 0]
                _times_side(before, right, node & 1, n, work.products[1 << k])
            work.path[k], n_path = column, max(n_path, k + 1)
        node >>= 1
    # A larger set's product is that of its lowest column times that of the rest.
    for members in range(3, 0 if _is_hard(work) else 1 << n_path):
        rest = members & (members - 1)
        if rest:
            first = work.products[members - rest]
            _times_side(work.products[rest], first, 1, n, work.products[members])
    return n_path


@kernel
def _mark_side(
    right: np.ndarray, is_right: int, k: int, n_path: int, n: int, patterns: np.ndarray
) -> None:
    """Clear bit ``k`` in the patterns of the rows that fail a rule, of ``n_path`` bits so far."""
    kept, bit, side = np.uint8((1 << n_path) - 1), np.uint8(1 << k), np.uint8(is_right)
    new = np.uint8(bit if k == n_path else 0)
    for i in range(n):
        failed = np.uint8(0) if np.uint8(right[i]) == side else bit
        patterns[i] = np.uint8(patterns[i] & kept | new) & np.uint8(~failed)


@kernel
def _times_side(x: np.ndarray, right: np.ndarray, is_right: int, n: int, out: np.ndarray) -> None:
    """Write to ``out`` the first ``n`` of ``x * right``, or of ``x * (1 - right)`` on the left."""
    base, sign = 1.0 - is_right, 2.0 * is_right - 1.0
    for i in range(n):
        out[i] = x[i] * (base + sign * right[i])


@kernel
def _total(members: int, n: int, work: _Work) -> float:
    """Return the sum of a set's product over the first ``n`` rows."""
    if _is_hard(work):
        patterns, wanted, count = work.patterns, np.uint8(members), np.uint16(0)
        for i in range(n):
            count = np.uint16(count + np.uint16(np.uint8(patterns[i] & wanted) == wanted))
        return float(count)
    products, total = work.products[members], 0.0
    for i in range(n):
        total += products[i]
    return total


@kernel
def _tabulate(factor: float, means: np.ndarray, players: int, work: _Work) -> None:
    """Fill ``work.table`` for the term of ``players``, the set of one or two of a part's columns.

    ``means`` (sets,) are the part's. A set's worth counts with a minus sign if it lacks exactly one
    of the players. In a hard forest, a pattern's entry is the sum over the sets within it.
    """
    everyone, table = len(means) - 1, work.table
    weights = _WEIGHTS[_SIZES[everyone] - _SIZES[players]]
    for members in range(everyone + 1):
        sign = 1 - 2 * (_SIZES[players & ~members] & 1)
        weight = sign * weights[_SIZES[members & ~players]]
        table[members] = factor * weight * means[everyone - members]
    for k in range(_SIZES[everyone] if _is_hard(work) else 0):
        for members in range(everyone + 1):
            table[members] += table[members ^ (1 << k)] if members >> k & 1 else 0.0


@kernel
def _add_part(n_sets: int, work: _Work, out: np.ndarray) -> None:
    """Add the term in ``work.table`` to ``out``, which has the rows of the chunk."""
    table, products = work.table, work.products
    if _is_hard(work):
        add(out, table, n_sets, work.patterns[: len(out)], None)
    elif n_sets == 2:
        a, b, x = table[0], table[1], products[1]
        for i in range(len(out)):
            out[i] += a + b * x[i]
    else:
        for k in range(0, n_sets, 4):  # Four sets at once save three passes over `out`.
            a, b, c, d = table[k], table[k + 1], table[k + 2], table[k + 3]
            w, x, y, z = products[k], products[k + 1], products[k + 2], products[k + 3]
            for i in range(len(out)):
                out[i] += a * w[i] + b * x[i] + c * y[i] + d * z[i]
