"""A forest in memory, and walks over its trees.

A tree is an array of nodes, laid out as a binary heap: the root is node 1, and the children of node
``k`` are ``2k`` (left) and ``2k + 1`` (right). So ``k // 2`` is the parent, ``k ^ 1`` is the
sibling, and ``k & 1`` marks a right child. The entries below a leaf are undefined and are never
read.

A *branch* is a node, called its ``top``, with all the nodes below it. No node has the number 0, so
the walks return 0 when they are done::

    leaf = first_leaf(tree, top)
    while leaf:
        leaf = next_leaf(tree, leaf, top)
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.jit import kernel

MAX_DEPTH = 7
MAX_LEAVES = 2**MAX_DEPTH
ROOT = 1
WORD_BITS = 32

# The kinds of node. Under MISSING_RIGHT and MISSING_LEFT, a value goes left unless it exceeds the
# threshold, and the name says where a missing value goes. Under SUBSET, each level has its own
# side.
LEAF, MISSING_RIGHT, MISSING_LEFT, SUBSET = range(4)

# No value exceeds this threshold. A split that has it sends every row left, and is called idle.
# `prior.grid.make_grid` explains why a monotone forest needs such splits.
ABOVE_ALL = float(np.finfo(np.float64).max)

# The fields of a node:
#
# kind           One of the kinds above.
# softness       The index of a split's width in `prior.grid.WIDTHS`, or 0 for a hard split.
# column         The column that a split reads. The stage is the column after the last.
# threshold      A bin of `prior.grid` while sampling, and otherwise a value. A subset ignores it.
# value          A leaf's value. For a soft split, it is the threshold as a value.
# count, weight  A leaf's sums over its cells, which `prior.leaves` defines.
# width, skew    The shape of a soft split, which `soft.gate` uses. A hard split has width 0.
NODE = np.dtype(
    [
        ("kind", np.int16),
        ("softness", np.int16),
        ("column", np.int32),
        ("threshold", np.float64),
        ("value", np.float64),
        ("count", np.float64),
        ("weight", np.float64),
        ("width", np.float64),
        ("skew", np.float64),
    ]
)


class Forest(NamedTuple):
    """``m`` trees, and then a spare one, the *draft*, in which the sampler builds proposals."""

    nodes: np.ndarray  # (m + 1, 256) of NODE, by tree and node
    # (m + 1, 256, words) the bits of each SUBSET split. If bit 0 is set, missing values go left. If
    # bit l + 1 is set, level l goes left.
    subsets: np.ndarray
    smooth: bool  # whether a split may be soft


def stumps(m: int, words: int, smooth: bool = False) -> Forest:
    """Return ``m`` trees that are each one leaf of value 0. A subset may take ``words`` words."""
    shape = (m + 1, 2 * MAX_LEAVES)
    forest = Forest(np.empty(shape, NODE), np.empty((*shape, words), np.uint32), smooth)
    forest.nodes[:, ROOT] = 0
    return forest


@kernel
def n_trees(forest: Forest) -> int:
    return len(forest.nodes) - 1


@kernel
def n_words(n_levels: int) -> int:
    """Return the number of 32-bit words for ``n_levels`` levels and the missing value."""
    return n_levels // WORD_BITS + 1


@kernel
def depth(node: int) -> int:
    steps = 0
    while node > ROOT:
        node >>= 1
        steps += 1
    return steps


@kernel
def next_node(tree: np.ndarray, node: int, top: int) -> int:
    """Return the node after ``node`` in a preorder walk of the branch at ``top``, or 0.

    If the root and its right child are the only splits, the walk is 1, 2, 3, 6, 7, and then 0.
    """
    if tree[node].kind != LEAF:
        return 2 * node
    while node > top and node & 1:
        node >>= 1
    return node + 1 if node > top else 0


@kernel
def first_leaf(tree: np.ndarray, node: int) -> int:
    """Return the leftmost leaf of the branch at ``node``, or 0 if ``node`` is 0."""
    while node and tree[node].kind != LEAF:
        node *= 2
    return node


@kernel
def next_leaf(tree: np.ndarray, leaf: int, top: int) -> int:
    """Return the next leaf to the right in the branch at ``top``, or 0 after the last."""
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
    """Return whether a split is idle. Its threshold must be a value, not a bin."""
    return rule.kind == MISSING_LEFT and rule.threshold == ABOVE_ALL


@kernel
def tally_splits(tree: np.ndarray, uses: np.ndarray, step: int) -> None:
    """Add ``step`` to ``uses[column]`` for each split, and to ``uses[-1]``, their total.

    The thresholds must be values. Idle splits are skipped.
    """
    node = ROOT
    while node:
        if tree[node].kind != LEAF and not is_idle(tree[node]):
            uses[tree[node].column] += step
            uses[-1] += step
        node = next_node(tree, node, ROOT)


@kernel
def copy_node(forest: Forest, source: int, node: int, target: int, place: int) -> None:
    """Copy ``node`` of the tree ``source`` to the node ``place`` of the tree ``target``."""
    forest.nodes[target, place] = forest.nodes[source, node]
    if forest.nodes[source, node].kind == SUBSET:
        _copy_words(forest.subsets[source, node], forest.subsets[target, place])


@kernel
def _copy_words(source: np.ndarray, target: np.ndarray) -> None:
    for word in range(len(source)):
        target[word] = source[word]


@kernel
def copy_branch(forest: Forest, source: int, target: int, top: int) -> None:
    """Copy the branch at ``top`` from the tree ``source`` to the tree ``target``."""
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
            _copy_words(source.subsets[t, node], target.subsets[u, node])
            node = next_node(source.nodes[t], node, ROOT)
