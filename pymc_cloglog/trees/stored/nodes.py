"""Trees as one flat array of nodes, which is the form between a table and a `Forest`.

Each tree's nodes are in preorder, so a split's left child is the next node. For example, a tree
with one split is the three nodes split, left leaf, right leaf, and the split's ``skip`` is 2.
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import MAX_DEPTH, ROOT, SUBSET, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel

KINDS = 4  # the number of kinds of node

STORED_NODE = np.dtype(
    [
        ("value", np.float64),  # a leaf's value, a threshold, or an index into the subsets
        ("code", np.int32),  # KINDS * column + kind, and so 0 for a leaf
        ("skip", np.int16),  # the distance from a split to its right child
        ("softness", np.int16),  # Only the sampler needs it, so the file of a fit leaves it out.
    ]
)


class Trees(NamedTuple):
    """The trees of one draw."""

    nodes: np.ndarray  # (nodes,) of STORED_NODE
    subsets: np.ndarray  # (splits on subsets, words)
    gates: np.ndarray  # (nodes, 2) each split's width and skew; empty for a hard forest
    roots: np.ndarray  # (trees,) the index of each tree's first node


def link(trees: Trees, n_columns: int, stages: int) -> bool:
    """Fill in the roots and the skips, and return whether the nodes form that many valid trees.

    The nodes may come from a damaged table or file, and no later pass checks its bounds. So this
    checks everything that compiled code will use as an index.
    """
    # The stage comes after the last column, and it never splits on a subset.
    last_code = KINDS * n_columns + (SUBSET if stages else 0) - 1
    stack = np.zeros((len(trees.roots) + MAX_DEPTH + 2, 2), np.int64)
    return (
        0 < n_columns < 2**29
        and _link(trees.nodes, trees.roots, last_code, stack)
        and number_subsets(trees.nodes) == len(trees.subsets)
        and bool(trees.subsets.size or not len(trees.subsets))
    )


@kernel
def number_subsets(nodes: np.ndarray) -> int:
    """Give each split on a subset its index among such splits, and return how many there are."""
    n = 0
    for at in range(len(nodes)):
        on_subset = nodes[at].code & (KINDS - 1) == SUBSET
        nodes[at].value = n if on_subset else nodes[at].value
        n += on_subset
    return n


@kernel
def _link(nodes: np.ndarray, roots: np.ndarray, last_code: int, stack: np.ndarray) -> bool:
    """Do the walk of `link`, from the last node to the first.

    ``stack`` (over trees + MAX_DEPTH, 2) holds the top node and the height of each branch that
    lacks a parent so far, from index 2 on. A leaf pushes a branch, and a split joins the last two.
    Both do the same arithmetic, since a test for leaves would often be mispredicted.
    """
    top, is_valid = 1, True
    for at in range(len(nodes) - 1, -1, -1):
        node, left, right = nodes[np.uint64(at)], stack[np.uint64(top)], stack[np.uint64(top - 1)]
        is_split = min(node.code & (KINDS - 1), 1)
        node.skip = (right[0] - at) * is_split
        height = (max(left[1], right[1]) + 1) * is_split
        is_valid &= (height <= MAX_DEPTH) & (node.code >= 0) & (node.code <= is_split * last_code)
        top += 1 - 2 * is_split
        if not 2 <= top < len(stack):
            return False
        stack[np.uint64(top), 0], stack[np.uint64(top), 1] = at, height
    for t in range(min(len(roots), top)):
        roots[t] = stack[top - t, 0]
    return is_valid and top - 1 == len(roots)


@kernel
def unpack(trees: Trees, forest: Forest) -> None:
    """Fill ``forest`` with these linked trees. It must have at least as many words as they."""
    nodes, subsets, at = trees.nodes, trees.subsets, trees.roots[0]
    for t in range(n_trees(forest)):
        tree, node = forest.nodes[t], ROOT
        while node:
            rule = tree[node]
            rule.column, rule.kind = divmod(nodes[at].code, KINDS)
            rule.value = rule.threshold = nodes[at].value
            rule.softness, rule.width, rule.skew = nodes[at].softness, 0.0, 0.0
            if forest.smooth:
                rule.width, rule.skew = trees.gates[at, 0], trees.gates[at, 1]
            if rule.kind == SUBSET:
                for word in range(forest.subsets.shape[2]):
                    is_kept = word < subsets.shape[1]
                    forest.subsets[t, node, word] = subsets[int(rule.value), word] if is_kept else 0
            at, node = at + 1, next_node(tree, node, ROOT)
