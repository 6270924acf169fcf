"""Passes over the rows. All the time that grows with the data is spent here.

Each loop is a masked pass over contiguous arrays, which the compiler vectorises. Leaves are taken
two at a time, because most trees have two or three. No row's leaf is cached: routing a shallow
tree again costs less than fetching a cache from memory.
"""

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MISSING_LEFT,
    ROOT,
    SUBSET,
    WORD_BITS,
    Forest,
    first_leaf,
    next_leaf,
    next_node,
)
from pymc_cloglog.trees.jit import kernel

# Sums move to double precision after this many rows.
BLOCK = 4096


@kernel
def _is_missing(x: float) -> bool:
    """Columns hold either values, with NaN for missing, or bins, with 0."""
    if isinstance(x, float):
        return x != x
    return x == 0


@kernel
def _level_bit(x: float) -> np.uint32:
    if isinstance(x, float):
        return np.uint32(x + 1 if 0 <= x < 2**30 else 0)
    return np.uint32(x)


@kernel
def _send(at: np.ndarray, i: int, node: int, right: bool) -> None:
    child = np.uint8(2 * node + 1) if right else np.uint8(2 * node)
    at[i] = child if at[i] == np.uint8(node) else at[i]


@kernel
def _split_at(
    x: np.ndarray, threshold: float, missing_left: bool, node: int, at: np.ndarray
) -> None:
    cut = x.dtype.type(threshold)
    if missing_left:
        for i in range(len(at)):
            _send(at, i, node, x[i] > cut)
    else:
        for i in range(len(at)):
            _send(at, i, node, (x[i] > cut) | _is_missing(x[i]))


@kernel
def _split_levels(x: np.ndarray, words: np.ndarray, node: int, at: np.ndarray) -> None:
    if len(words) == 1:  # No look-up, so it vectorises.
        word = words[0]
        for i in range(len(at)):
            shift = np.uint32(_level_bit(x[i]) & np.uint32(WORD_BITS - 1))
            _send(at, i, node, np.uint32(word >> shift) & np.uint32(1) == 0)
    else:
        for i in range(len(at)):
            bit = np.int64(_level_bit(x[i]))
            word = words[min(bit // WORD_BITS, len(words) - 1)]
            _send(at, i, node, (word >> (bit % WORD_BITS)) & 1 == 0)


@kernel
def route(
    forest: Forest, t: int, columns: np.ndarray, start: int, stage: int, at: np.ndarray
) -> None:
    """Write to ``at`` the leaf of tree ``t`` that each row from ``start`` on reaches.

    If ``columns`` (columns, rows) has no column for the stage, every row is at ``stage``.
    """
    tree = forest.nodes[t]
    for i in range(len(at)):
        at[i] = ROOT
    node = ROOT
    while node:
        rule = tree[node]
        if rule.kind != LEAF and rule.column >= len(columns):
            for i in range(len(at)):
                _send(at, i, node, stage > rule.threshold)
        elif rule.kind == SUBSET:
            _split_levels(columns[rule.column, start:], forest.subsets[t, node], node, at)
        elif rule.kind != LEAF:
            x = columns[rule.column, start:]
            _split_at(x, rule.threshold, rule.kind == MISSING_LEFT, node, at)
        node = next_node(tree, node, ROOT)


@kernel
def sum_pair(x: np.ndarray, at: np.ndarray, leaf: int, other: int) -> tuple[float, float]:
    """Sum ``x`` over the rows at ``leaf``, and over those at ``other``."""
    zero = x.dtype.type(0)
    total = other_total = 0.0
    for start in range(0, len(at), BLOCK):
        block, block_at = x[start : start + BLOCK], at[start : start + BLOCK]
        part = other_part = zero
        for i in range(len(block_at)):
            value = block[i]
            part += value if block_at[i] == np.uint8(leaf) else zero
            other_part += value if block_at[i] == np.uint8(other) else zero
        total += part
        other_total += other_part
    return total, other_total


@kernel
def _pick(
    x: np.ndarray, here: int, leaf: int, a: float, other: int, b: float, rest: float
) -> float:
    cast = x.dtype.type
    return cast(a) if here == np.uint8(leaf) else cast(b) if here == np.uint8(other) else cast(rest)


@kernel
def multiply_by_leaves(tree: np.ndarray, at: np.ndarray, sign: float, x: np.ndarray) -> None:
    """``x *= exp(sign * value)``, with the value of each row's leaf."""
    leaf = first_leaf(tree, ROOT)
    while leaf:
        other = next_leaf(tree, leaf, ROOT)
        a, b = np.exp(sign * tree[leaf].value), np.exp(sign * tree[other or leaf].value)
        for i in range(len(at)):
            x[i] *= _pick(x, at[i], leaf, a, other, b, 1.0)
        leaf = next_leaf(tree, other, ROOT)


@kernel
def add_leaves(
    tree: np.ndarray, at: np.ndarray, sign: float, scale: np.ndarray | None, x: np.ndarray
) -> None:
    """``x += sign * scale * value``, with the value of each row's leaf."""
    leaf = first_leaf(tree, ROOT)
    while leaf:
        other = next_leaf(tree, leaf, ROOT)
        a, b = sign * tree[leaf].value, sign * tree[other or leaf].value
        for i in range(len(at)):
            value = _pick(x, at[i], leaf, a, other, b, 0.0)
            x[i] += value if scale is None else value * scale[i]
        leaf = next_leaf(tree, other, ROOT)
