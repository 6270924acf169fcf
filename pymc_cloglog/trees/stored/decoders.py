"""Read the nodes of a table of trees, in each version of the format that docs/format.md defines.

Once a version is released, its decoder must never change how it reads a table. A decoder checks
that it stays within its arrays, and `nodes.link` then checks that the nodes form trees.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import LEAF, SUBSET, WORD_BITS
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.stored.nodes import KINDS, STORED_NODE, Trees

# In a table, a node's code is KINDS * column + kind. In a smooth forest, SOFTNESSES * column +
# softness takes the place of the column. The softness is an index into `prior.grid.WIDTHS`.
SOFTNESSES = 8
# Version 3 packs this many bits into a number, since a float64 holds every such integer exactly.
PACKED_BITS = 53


class Fields(NamedTuple):
    """What the decoders and the encoder need to know of a table's header."""

    m: int
    words: int
    smooth: bool
    code_bits: int  # the bits of a split's code in version 3
    count_bits: int  # the bits of a subset's number of words in version 3


class Parts(NamedTuple):
    """The four parts of a table of version 3 that describe its trees, in their order."""

    leaves: np.ndarray  # the values of the leaves
    thresholds: np.ndarray  # the thresholds, each followed by its gate if it is soft
    shapes: np.ndarray  # packed bits: one for each node, which is set for a split
    codes: np.ndarray  # packed bits: the code of each split, followed by its subset if it has one


def packed_size(n_bits: int) -> int:
    """Return how many numbers it takes to hold this many bits."""
    return -(-n_bits // PACKED_BITS)


def read_plain(numbers: np.ndarray, fields: Fields) -> Trees | None:
    """Read what follows the header in version 1 or 2. Return None if it is damaged."""
    # A node takes at least two numbers, and a split on a subset takes three.
    trees = _allocate(len(numbers) // 2, len(numbers) // 3, fields)
    return _trimmed(trees, *_read_plain(numbers, fields, trees))


def read_packed(numbers: np.ndarray, fields: Fields) -> Trees | None:
    """Read what follows the header in version 3. Return None if it is damaged."""
    counts, rest = numbers[:2].tolist(), numbers[2:]
    if not (len(rest) and all(count.is_integer() and count >= 0 for count in counts)):
        return None
    n_splits, n_thresholds = map(int, counts)
    n_nodes = fields.m + 2 * n_splits
    a, b, c = accumulate([fields.m + n_splits, n_thresholds, packed_size(n_nodes)])
    if c > len(rest) or not _are_packed(rest[b:]):
        return None
    parts = Parts(rest[:a], rest[a:b], rest[b:c], rest[c:])
    trees, splits = _allocate(n_nodes, n_splits, fields), np.empty(n_nodes, np.int64)
    if _read_leaves(parts, trees.nodes, splits) != n_splits:
        return None
    return _trimmed(trees, *_read_splits(parts, fields, splits[:n_splits], trees))


def _allocate(n_nodes: int, n_subsets: int, fields: Fields) -> Trees:
    return Trees(
        nodes=np.empty(n_nodes, STORED_NODE),
        subsets=np.empty((n_subsets, fields.words), np.uint32),
        gates=np.zeros((n_nodes if fields.smooth else 0, 2)),
        roots=np.empty(fields.m, np.int64),
    )


def _trimmed(trees: Trees, n_nodes: int, n_subsets: int) -> Trees | None:
    """Cut the arrays to the nodes and subsets that were read. No nodes stands for damage."""
    nodes, subsets, gates, roots = trees
    if not n_nodes:
        return None
    return Trees(nodes[:n_nodes], subsets[:n_subsets].copy(), gates[:n_nodes], roots)


@kernel
def _is_index(x: float, size: int) -> bool:
    return 0 <= x < size and x == np.floor(x)


@kernel
def _set_code(node: np.record, code: int, smooth: bool) -> bool:
    """Give a node its code and softness from a table's code. Return whether they go together."""
    rest, kind = code // KINDS, code % KINDS
    column, softness = (rest // SOFTNESSES, rest % SOFTNESSES) if smooth else (rest, 0)
    node.code, node.softness = KINDS * column + kind, softness
    return softness == 0 or (kind != LEAF and kind != SUBSET)


@kernel
def _read_value(numbers: np.ndarray, at: int, trees: Trees, n: int) -> int:
    """Read the value of node ``n`` from ``numbers[at:]``, and its gate if it is soft.

    Return the position after them, or 0 if they are missing or impossible.
    """
    node = trees.nodes[n]
    end = at + (3 if node.softness else 1)
    if end > len(numbers) or (node.softness and numbers[at + 1] < 0):
        return 0
    node.value = numbers[at]
    if node.softness:
        trees.gates[n, 0], trees.gates[n, 1] = numbers[at + 1], numbers[at + 2]
    return end


@kernel
def _read_plain(numbers: np.ndarray, fields: Fields, trees: Trees) -> tuple[int, int]:
    """Fill ``trees``, and return the numbers of nodes and of subsets, or zeros after damage."""
    at = n = n_subsets = 0
    while at < len(numbers):
        if n == len(trees.nodes) or not _is_index(numbers[at], 2**31):
            return 0, 0
        node = trees.nodes[n]
        if not _set_code(node, int(numbers[at]), fields.smooth):
            return 0, 0
        at = _read_value(numbers, at + 1, trees, n)
        if not at:
            return 0, 0
        if node.code % KINDS == SUBSET:
            count = node.value
            if not _is_index(count - 1, min(fields.words, len(numbers) - at)):
                return 0, 0
            for word in range(fields.words):
                if word < count and not _is_index(numbers[at + word], 2**WORD_BITS):
                    return 0, 0
                trees.subsets[n_subsets, word] = int(numbers[at + word]) if word < count else 0
            at, n_subsets = at + int(count), n_subsets + 1
        n += 1
    return n, n_subsets


@kernel
def _are_packed(numbers: np.ndarray) -> bool:
    are_packed = True
    for i in range(len(numbers)):
        are_packed &= _is_index(numbers[i], 2**PACKED_BITS)
    return are_packed


@kernel
def _take(bits: np.ndarray, start: int, width: int) -> tuple[int, int]:
    """Return the integer in ``width`` bits from bit ``start`` on, and the position after them.

    The bits past the end of ``bits`` count as 0.
    """
    i, shift = start // PACKED_BITS, start % PACKED_BITS
    low = int(bits[i]) if i < len(bits) else 0
    high = int(bits[i + 1]) if i + 1 < len(bits) else 0
    return ((low >> shift) | (high << (PACKED_BITS - shift))) & ((1 << width) - 1), start + width


@kernel
def _read_leaves(parts: Parts, nodes: np.ndarray, splits: np.ndarray) -> int:
    """Fill in the leaves, list the places of the other nodes in ``splits``, and count those.

    Every node is written as both, since a test for leaves would often be mispredicted.
    """
    n_splits = 0
    for first in range(0, len(nodes), PACKED_BITS):
        shapes = int(parts.shapes[first // PACKED_BITS])
        for n in range(first, min(first + PACKED_BITS, len(nodes))):
            node, leaf = nodes[np.uint64(n)], min(n - n_splits, len(parts.leaves) - 1)
            node.value, node.code, node.softness = parts.leaves[np.uint64(leaf)], LEAF, 0
            splits[np.uint64(n_splits)] = n
            n_splits += (shapes >> (n - first)) & 1
    return n_splits


@kernel
def _read_splits(parts: Parts, fields: Fields, splits: np.ndarray, trees: Trees) -> tuple[int, int]:
    """Fill in the nodes at the places ``splits``, and return what `_read_plain` does."""
    at = bit = n_subsets = 0
    for n in splits:
        code, bit = _take(parts.codes, bit, fields.code_bits)
        if code == LEAF or not _set_code(trees.nodes[n], code, fields.smooth):
            return 0, 0
        if code % KINDS != SUBSET:
            at = _read_value(parts.thresholds, at, trees, n)
            if not at:
                return 0, 0
            continue
        count, bit = _take(parts.codes, bit, fields.count_bits)
        if not 0 < count <= fields.words:
            return 0, 0
        for word in range(fields.words):
            width = WORD_BITS if word < count else 0
            trees.subsets[n_subsets, word], bit = _take(parts.codes, bit, width)
        n_subsets += 1
    spare_bits = PACKED_BITS * len(parts.codes) - bit
    is_all_read = at == len(parts.thresholds) and 0 <= spare_bits < PACKED_BITS
    return (len(trees.nodes), n_subsets) if is_all_read else (0, 0)
