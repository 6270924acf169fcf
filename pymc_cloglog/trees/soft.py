"""Passes over the rows for a smooth forest, whose splits may send a share of a row each way.

A tree is the sum of one term for the root, and one for each right child: the share of the row that
reaches that node, times the `step` from its sibling. So a tree of L leaves needs L - 1 arrays.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_LEAVES,
    MISSING_RIGHT,
    ROOT,
    Forest,
    first_leaf,
    n_trees,
    next_leaf,
    next_node,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import aligned, split

# Rows taken through a tree at once, few enough for their shares to stay in the fastest cache.
SOFT_BLOCK = 2048


class Shares(NamedTuple):
    """The rows as soft splits read them, and room for their shares."""

    values: np.ndarray  # (columns, rows), less the origins
    origins: np.ndarray  # (columns,) near the values, so that single precision will do
    by_node: np.ndarray  # (nodes, over SOFT_BLOCK) the share of each row that reaches the node


def make_shares(values: np.ndarray, origins: np.ndarray | None = None) -> Shares:
    # Were the nodes a power of two apart, they would compete for the same lines of the cache.
    by_node = aligned((2 * MAX_LEAVES, SOFT_BLOCK + 80), values.dtype)
    by_node[ROOT] = 1
    return Shares(values, np.zeros(len(values)) if origins is None else origins, by_node)


@kernel
def gate(x: Any, width: Any, skew: Any, side: Any) -> Any:
    """The share that goes right, as docs/format.md defines it.

    ``side`` is 1 if missing values go left, and otherwise -1. ``x`` is the distance from the
    threshold and ``skew`` the split's, each times ``side``. One comparison then places a NaN.
    """
    scale, distance, real = width + skew * x, abs(x), type(x)
    d = x / (scale if scale > distance else distance)
    d = d if d > real(-1) else real(-1)
    return real(0.5) + d * (real(0.75) * side - real(0.25) * side * (d * d))


@kernel
def _open_gate(rule: np.record, x: np.ndarray, origin: float, out: np.ndarray) -> None:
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
    """Write the share of each row from ``start`` on that one split of a stored forest sends right.

    ``columns`` (columns, rows) holds values. Under a hard forest ``out`` may hold bytes.
    """
    rule = forest.nodes[t, node]
    if forest.smooth and rule.width > 0:
        _open_gate(rule, columns[rule.column, start:], 0.0, out)
    else:
        split(forest, t, node, columns, start, -1, 1, out)


@kernel
def spread(forest: Forest, t: int, columns: np.ndarray, shares: Shares, start: int, n: int) -> None:
    """Find the shares of ``n`` rows at the tree's right children. Hard splits read ``columns``."""
    tree, node = forest.nodes[t], ROOT
    while node:
        rule = tree[node]
        if rule.kind != LEAF:
            here, left = shares.by_node[node, :n], shares.by_node[2 * node, :n]
            right, j = shares.by_node[2 * node + 1, :n], rule.column
            if rule.width > 0:
                _open_gate(rule, shares.values[j, start:], shares.origins[j], right)
            else:
                split(forest, t, node, columns, start, -1, 1, right)
            for i in range(n if node != ROOT else 0):
                right[i] *= here[i]
            for i in range(n if tree[2 * node].kind != LEAF else 0):
                left[i] = here[i] - right[i]
        node = next_node(tree, node, ROOT)


@kernel
def share_by_leaf(forest: Forest, columns: np.ndarray, shares: Shares, out: np.ndarray) -> None:
    """Write each row's share in every leaf, tree after tree, to ``out`` (leaves, rows)."""
    for start in range(0, out.shape[1], SOFT_BLOCK):
        n, place = min(SOFT_BLOCK, out.shape[1] - start), 0
        for t in range(n_trees(forest)):
            spread(forest, t, columns, shares, start, n)
            leaf = first_leaf(forest.nodes[t], ROOT)
            while leaf:
                own, right = out[place, start:], shares.by_node[leaf | 1]
                above = shares.by_node[leaf // 2]
                for i in range(n):
                    own[i] = right[i] if leaf & 1 else above[i] - right[i]
                place, leaf = place + 1, next_leaf(forest.nodes[t], leaf, ROOT)


@kernel
def step(tree: np.ndarray, node: int) -> float:
    """The factor of the share that reaches the root, or a right child."""
    value = tree[first_leaf(tree, node)].value
    return value if node == ROOT else value - tree[first_leaf(tree, node - 1)].value


@kernel
def _add_term(
    x: np.ndarray, level: float, factor: float, share: np.ndarray, scale: np.ndarray | None
) -> None:
    a, b = x.dtype.type(level), x.dtype.type(factor)
    for i in range(len(x)):
        x[i] += a + b * share[i] if scale is None else (a + b * share[i]) * scale[i]


@kernel
def add_spread(
    x: np.ndarray, tree: np.ndarray, sign: float, shares: Shares, scale: np.ndarray | None
) -> None:
    """``x += sign * tree * scale``, at the rows that were last `spread`."""
    level, node = sign * step(tree, ROOT), ROOT
    if tree[ROOT].kind == LEAF:
        _add_term(x, level, 0.0, shares.by_node[ROOT], scale)
    while node:
        if tree[node].kind != LEAF:
            right = 2 * node + 1
            _add_term(x, level, sign * step(tree, right), shares.by_node[right], scale)
            level = 0.0
        node = next_node(tree, node, ROOT)
