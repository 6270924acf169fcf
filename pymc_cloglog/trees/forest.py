"""A forest in memory, and walks over its trees.

A tree is a binary heap: the root is node 1 and the children of node ``k`` are ``2k`` and
``2k + 1``. Nodes below a leaf hold rubbish and are never read.
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.jit import kernel

MAX_DEPTH = 7
MAX_LEAVES = 2**MAX_DEPTH
ROOT = 1
WORD_BITS = 32

# Kinds of node. Under the two threshold rules a value goes left unless it exceeds the threshold.
LEAF, MISSING_RIGHT, MISSING_LEFT, SUBSET = range(4)

# No value exceeds this threshold. A stored split with it is idle: see `prior.grid.make_grid`.
ABOVE_ALL = float(np.finfo(np.float64).max)

NODE = np.dtype(
    [
        ("kind", np.int16),
        ("softness", np.int16),  # of a split: the place of its width among the grid's; 0 if hard
        ("column", np.int32),  # of a split; the stage is the column after the last
        ("threshold", np.float64),  # of a split: a bin while sampling, otherwise a value
        ("value", np.float64),  # of a leaf; of a split in a smooth forest, the threshold's value
        ("count", np.float64),  # of a leaf: sums over its cells, see `prior.leaves`
        ("weight", np.float64),
        ("width", np.float64),  # of a split in a smooth forest: see `soft.gate`; 0 if hard
        ("skew", np.float64),
    ]
)


class Forest(NamedTuple):
    """``m`` trees, and after them one more in which proposals are drafted."""

    nodes: np.ndarray  # (m + 1, 256) of NODE
    subsets: np.ndarray  # (m + 1, 256, words): bit 0 sends missing values left, bit l + 1 level l
    smooth: bool  # whether a split may be soft


def stumps(m: int, words: int, smooth: bool = False) -> Forest:
    """Return ``m`` trees of one leaf, with value zero."""
    shape = (m + 1, 2 * MAX_LEAVES)
    forest = Forest(np.empty(shape, NODE), np.empty((*shape, words), np.uint32), smooth)
    forest.nodes[:, ROOT] = 0
    return forest


@kernel
def n_trees(forest: Forest) -> int:
    return len(forest.nodes) - 1


@kernel
def n_words(n_levels: int) -> int:
    """Words in a subset of ``n_levels`` levels and the missing value."""
    return n_levels // WORD_BITS + 1


@kernel
def depth(node: int) -> int:
    levels = 0
    while node > ROOT:
        node >>= 1
        levels += 1
    return levels


@kernel
def next_node(tree: np.ndarray, node: int, top: int) -> int:
    """The node after ``node`` in a preorder walk of the branch at ``top``; 0 after the last."""
    if tree[node].kind != LEAF:
        return 2 * node
    while node > top and node & 1:
        node >>= 1
    return node + 1 if node > top else 0


@kernel
def first_leaf(tree: np.ndarray, node: int) -> int:
    while node and tree[node].kind != LEAF:
        node *= 2
    return node


@kernel
def next_leaf(tree: np.ndarray, leaf: int, top: int) -> int:
    return first_leaf(tree, next_node(tree, leaf, top)) if leaf else 0


@kernel
def n_leaves(tree: np.ndarray, top: int) -> int:
    n, leaf = 0, first_leaf(tree, top)
    while leaf:
        n, leaf = n + 1, next_leaf(tree, leaf, top)
    return n


@kernel
def splits_on(tree: np.ndarray, column: int) -> bool:
    node = ROOT
    while node:
        if tree[node].kind != LEAF and tree[node].column == column:
            return True
        node = next_node(tree, node, ROOT)
    return False


@kernel
def is_idle(rule: np.record) -> bool:
    """Of a rule whose threshold is a value."""
    return rule.kind == MISSING_LEFT and rule.threshold == ABOVE_ALL


@kernel
def tally_splits(tree: np.ndarray, uses: np.ndarray, step: int) -> None:
    """Add ``step`` to ``uses[column]`` for each split, and to ``uses[-1]``, their total."""
    node = ROOT
    while node:
        if tree[node].kind != LEAF and not is_idle(tree[node]):
            uses[tree[node].column] += step
            uses[-1] += step
        node = next_node(tree, node, ROOT)


@kernel
def count_splits(forest: Forest, uses: np.ndarray) -> None:
    """Fill ``uses`` with the forest's splits on each column, then their total."""
    uses[:] = 0
    for t in range(n_trees(forest)):
        tally_splits(forest.nodes[t], uses, 1)


@kernel
def copy_node(forest: Forest, source: int, node: int, target: int, place: int) -> None:
    forest.nodes[target, place] = forest.nodes[source, node]
    if forest.nodes[source, node].kind == SUBSET:
        for word in range(forest.subsets.shape[2]):
            forest.subsets[target, place, word] = forest.subsets[source, node, word]


@kernel
def copy_branch(forest: Forest, source: int, target: int, top: int) -> None:
    node = top
    while node:
        copy_node(forest, source, node, target, node)
        node = next_node(forest.nodes[source], node, top)


@kernel
def copy_trees(source: Forest, places: np.ndarray, target: Forest, targets: np.ndarray) -> None:
    """Copy the trees at ``places`` of one forest to ``targets`` of another."""
    for i in range(len(places)):
        t, u, node = places[i], targets[i], ROOT
        while node:
            target.nodes[u, node] = source.nodes[t, node]
            for word in range(source.subsets.shape[2]):
                target.subsets[u, node, word] = source.subsets[t, node, word]
            node = next_node(source.nodes[t], node, ROOT)
