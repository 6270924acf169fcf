"""Constraints on which columns may interact.

A leaf's part of the forest depends only on the columns of the splits above it. So the constraint is
that the columns on each path from a root lie within one group. Under the groups ``[a, b]`` and
``[a, c]``, a split on ``a`` may have ``b`` on one side and ``c`` on the other, but no split on
``c`` may lie below one on ``b``. The module `columns` has the prior that obeys this.
"""

from typing import Literal, NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import LEAF, next_node
from pymc_cloglog.trees.jit import kernel

# The groups as positions of columns, where the stage is the column after the last. A column in no
# group interacts with no other, so an additive forest has no groups. None constrains nothing.
type Groups = tuple[frozenset[int], ...] | Literal["pairs"] | None

# This stands in for the cluster of a column that may interact with all others, or is never split.
EXEMPT = -1


class Interactions(NamedTuple):
    """The constraints of one forest, in the form that compiled code reads.

    A *cluster* is a set of columns that belong to exactly the same groups, so that a split may use
    either all of them or none. A column in no group is a cluster by itself.
    """

    clusters: np.ndarray  # (columns + 1,) each column's cluster; empty if nothing is constrained
    groups: np.ndarray  # (columns + 1, words) a bit for each group, set if it holds the column
    any_pair: bool  # whether any two columns may interact, in which case there are no groups


def make_interactions(groups: Groups, can_split: np.ndarray) -> Interactions:
    """Compile the groups, for the columns marked in ``can_split`` (columns + 1,).

    The stage is exempt unless a group names it. Lists of groups that allow the same trees give the
    same prior. For example, one group of all the columns gives the prior without constraints.
    """
    n, any_pair = len(can_split), groups == "pairs"
    listed = groups if isinstance(groups, tuple) else ()
    limited = set(np.flatnonzero(can_split).tolist())
    if not any(n - 1 in group for group in listed):
        limited.discard(n - 1)
    distinct = {group & limited for group in listed}
    distinct |= {frozenset([j]) for j in limited.difference(*listed)}
    several = [group for group in distinct if len(group) > 1]
    largest = sorted(sorted(g) for g in distinct if g and not any(g < other for other in several))
    limited -= limited.intersection(*largest)
    if groups is None or len(limited) <= (2 if any_pair else 1):
        return Interactions(np.empty(0, np.int64), np.empty((0, 0), np.uint64), False)

    shared = [group for group in largest if len(limited.intersection(group)) > 1]
    bits = np.zeros((n, -(-len(shared) // 64)), np.uint64)
    for i, group in enumerate(shared):
        bits[group, i // 64] |= np.uint64(1 << i % 64)
    clusters, first = np.full(n, EXEMPT), dict[bytes, int]()
    for j in sorted(limited):
        clusters[j] = first.setdefault(bits[j].tobytes(), j) if bits[j].any() else j
    return Interactions(clusters, bits, any_pair)


@kernel
def is_limited(interactions: Interactions, column: int) -> bool:
    """Return whether there is some column with which this one may not interact."""
    return len(interactions.clusters) > 0 and interactions.clusters[column] != EXEMPT


@kernel
def allows(interactions: Interactions, tree: np.ndarray, node: int, column: int) -> bool:
    """Return whether the splits above ``node`` allow it to split on ``column``."""
    if not is_limited(interactions, column):
        return True
    clusters, groups, any_pair = interactions
    other, above = column, node // 2
    while above:
        used = tree[above].column
        if used != column and clusters[used] != EXEMPT:
            if any_pair and other != column and other != used:
                return False
            other = used
        above //= 2
    if any_pair or other == column:
        return True
    word = 0
    while word < groups.shape[1]:
        common, above = groups[column, word], node // 2
        while above and common:
            if clusters[tree[above].column] != EXEMPT:
                common &= groups[tree[above].column, word]
            above //= 2
        if common:
            return True
        word += 1
    return False


@kernel
def allows_all(interactions: Interactions, tree: np.ndarray, node: int) -> bool:
    """Return whether ``node`` may split on any column, as a root may."""
    for column in range(len(interactions.clusters)):
        if not allows(interactions, tree, node, column):
            return False
    return True


@kernel
def obeys(interactions: Interactions, tree: np.ndarray, top: int) -> bool:
    """Return whether the constraints allow every split of the branch at ``top``."""
    node = top
    while node:
        if tree[node].kind != LEAF and not allows(interactions, tree, node, tree[node].column):
            return False
        node = next_node(tree, node, top)
    return True
