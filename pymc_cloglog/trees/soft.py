"""Passes over the rows for a smooth forest, whose splits may send a share of a row each way.

Soft splits are those of Linero and Yang (2018). A soft tree is written as a sum of *terms*, one for
the root and one for each right child. A term is the share of the row that reaches its node, times a
factor, which `step` gives. For example, a tree with the leaves a, b and c at nodes 2, 6 and 7 is ::

    a + (b - a) * share[3] + (c - b) * share[7]

The root's share is always 1, so a tree of L leaves needs only L - 1 arrays of shares.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_LEAVES,
    MISSING_RIGHT,
    NODE,
    ROOT,
    SUBSET,
    Forest,
    first_leaf,
    n_trees,
    next_leaf,
    next_node,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import aligned, only_if, split

# A tree takes this many rows at a time, so that their shares stay in the fastest cache.
SOFT_BLOCK = 2048


class Shares(NamedTuple):
    """The values that soft splits read, and a buffer for the shares of one block of rows."""

    values: np.ndarray  # (columns, rows) each value less its column's origin
    origins: np.ndarray  # (columns,) 0, or near the values if they are in single precision
    by_node: np.ndarray  # (nodes, over SOFT_BLOCK) the share of each row that reaches each node
    # (nodes,) of NODE: the split that gave each node's children their shares, or else a leaf. The
    # `count` and `weight` of node 0 are the first of those rows and their number.
    rules: np.ndarray


def make_shares(values: np.ndarray, origins: np.ndarray | None = None) -> Shares:
    """Allocate `Shares` for ``values`` (columns, rows). The origins are 0 by default."""
    # If the nodes' arrays were a power of two apart, they would compete for the same cache lines.
    by_node = aligned((2 * MAX_LEAVES, SOFT_BLOCK + 80), values.dtype)
    by_node[ROOT] = 1
    origins = np.zeros(len(values)) if origins is None else origins
    return Shares(values, origins, by_node, np.zeros(2 * MAX_LEAVES, NODE))


@kernel
def gate(x: Any, width: Any, skew: Any, side: Any) -> Any:
    """Return the share of a row that goes right, as docs/format.md defines it.

    ``side`` is 1 if missing values go left, and otherwise -1. ``x`` is the value less the
    threshold. The caller multiplies both ``x`` and ``skew`` by ``side``, so that one comparison
    sends a NaN the right way. With ``width=2``, ``skew=0`` and ``side=1``, the share rises from 0
    at ``x=-2``, through 1/2 at ``x=0``, to 1 at ``x=2``.
    """
    scale, distance, real = width + skew * x, abs(x), type(x)
    d = x / (scale if scale > distance else distance)
    d = d if d > real(-1) else real(-1)
    return real(0.5) + d * (real(0.75) * side - real(0.25) * side * (d * d))


@kernel
def _open_gate(rule: np.record, x: np.ndarray, origin: float, out: np.ndarray) -> None:
    """Write to ``out`` the share that a soft split sends right, for each of the values ``x``."""
    real, side = x.dtype.type, -1.0 if rule.kind == MISSING_RIGHT else 1.0
    centre = real(side * (rule.value - origin))
    width = real(rule.width)
    skew = real(side * rule.skew)
    for i in range(len(out)):
        out[i] = gate(real(side) * x[i] - centre, width, skew, real(side))


@kernel
def share_right(
    forest: Forest, t: int, node: int, columns: np.ndarray, start: int, out: np.ndarray
) -> None:
    """Write to ``out`` the share of each row, from ``start`` on, that one split sends right.

    ``columns`` (columns, rows) and the forest's thresholds are values, not bins. For a hard forest,
    every share is 0 or 1, and ``out`` may be an array of bytes.
    """
    rule = forest.nodes[t, node]
    if forest.smooth and rule.width > 0:
        _open_gate(rule, columns[rule.column, start:], 0.0, out)
    else:
        split(forest, t, node, columns, start, -1, 1, out)


@kernel
def spread(
    forest: Forest, t: int, columns: np.ndarray, shares: Shares, start: int, n: int, reuse: bool
) -> None:
    """Send ``n`` rows, from ``start`` on, through tree ``t``, and fill ``shares.by_node``.

    Soft splits read ``shares.values``, and hard ones read ``columns`` (columns, rows). A left child
    that is a leaf gets no shares, because no term needs them.

    With ``reuse``, a node keeps the shares from earlier calls if the splits above it are the same,
    as most are in a proposal. The columns and the values must not have changed since those calls.
    """
    tree, rules, node = forest.nodes[t], shares.rules, ROOT
    if not reuse or rules[0].count != start or rules[0].weight != n:
        rules[0].count, rules[0].weight, rules[ROOT].kind = start, n, LEAF
    while node:
        if tree[node].kind != LEAF and not _is_same(tree[node], rules[node]):
            _spread_node(forest, t, node, columns, shares, start, n)
            rules[node] = tree[node]
            rules[2 * node].kind = rules[2 * node + 1].kind = LEAF
        node = next_node(tree, node, ROOT)


@kernel
def _is_same(rule: np.record, other: np.record) -> bool:
    """Return whether two splits are known to be equal. Subsets are not compared."""
    alike = (rule.kind == other.kind) & (rule.column == other.column) & (rule.kind != SUBSET)
    alike &= (rule.threshold == other.threshold) & (rule.value == other.value)
    return alike & (rule.width == other.width) & (rule.skew == other.skew)


@kernel
def _spread_node(
    forest: Forest, t: int, node: int, columns: np.ndarray, shares: Shares, start: int, n: int
) -> None:
    """Compute the shares of a split's right child, and its own if it is a left child."""
    rule, here, right = forest.nodes[t, node], shares.by_node[node], shares.by_node[2 * node + 1]
    above, beside = shares.by_node[node // 2], shares.by_node[node | 1]
    # A loop here is empty where its result is not needed.
    for i in range(0 if node & 1 else n):
        here[i] = above[i] - beside[i]
    if rule.width > 0:
        _open_gate(rule, shares.values[rule.column, start:], shares.origins[rule.column], right[:n])
        for i in range(n if node != ROOT else 0):
            right[i] *= here[i]
    else:  # Hard splits are faster on bytes, and the left child's array is free for now.
        goes_right = shares.by_node[2 * node].view(np.uint8)[:n]
        split(forest, t, node, columns, start, -1, 1, goes_right)
        for i in range(n):
            right[i] = only_if(goes_right[i] != 0, here[i])


@kernel
def share_by_leaf(forest: Forest, columns: np.ndarray, shares: Shares, out: np.ndarray) -> None:
    """Write each row's share in every leaf, tree after tree, to ``out`` (leaves, rows)."""
    for start in range(0, out.shape[1], SOFT_BLOCK):
        n, place = min(SOFT_BLOCK, out.shape[1] - start), 0
        for t in range(n_trees(forest)):
            spread(forest, t, columns, shares, start, n, False)
            leaf = first_leaf(forest.nodes[t], ROOT)
            while leaf:
                target, right = out[place, start:], shares.by_node[leaf | 1]
                above = shares.by_node[leaf // 2]
                for i in range(n):
                    target[i] = right[i] if leaf & 1 else above[i] - right[i]
                place, leaf = place + 1, next_leaf(forest.nodes[t], leaf, ROOT)


@kernel
def step(tree: np.ndarray, node: int) -> float:
    """Return the factor of the term at ``node``, which is the root or a right child.

    For the root, it is the value of the leftmost leaf. For a right child, it is the value of its
    leftmost leaf, less that of its sibling's.
    """
    value = tree[first_leaf(tree, node)].value
    return value if node == ROOT else value - tree[first_leaf(tree, node - 1)].value


@kernel
def _add_term(
    x: np.ndarray, level: float, factor: float, share: np.ndarray, scale: np.ndarray | None
) -> None:
    """Add ``(level + factor * share) * scale`` to ``x``. A ``scale`` of None stands for 1."""
    a, b = x.dtype.type(level), x.dtype.type(factor)
    for i in range(len(x)):
        x[i] += a + b * share[i] if scale is None else (a + b * share[i]) * scale[i]


@kernel
def add_spread(
    x: np.ndarray, tree: np.ndarray, sign: float, shares: Shares, scale: np.ndarray | None
) -> None:
    """Add ``sign * tree * scale`` to ``x``, at the rows that `spread` last sent through it."""
    level, node = sign * step(tree, ROOT), ROOT
    if tree[ROOT].kind == LEAF:
        _add_term(x, level, 0.0, shares.by_node[ROOT], scale)
    while node:
        if tree[node].kind != LEAF:
            right = 2 * node + 1
            _add_term(x, level, sign * step(tree, right), shares.by_node[right], scale)
            level = 0.0
        node = next_node(tree, node, ROOT)
