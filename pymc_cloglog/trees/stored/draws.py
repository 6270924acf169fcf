"""All the draws of a forest in a few flat arrays, which predictions are made from.

`from_tables` builds a `StoredForest` from a trace. `to_nodes` and `from_nodes` convert it to and
from the arrays in the file of a fit. `routing` evaluates it.
"""

import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_DEPTH,
    ROOT,
    SUBSET,
    Forest,
    n_trees,
    next_node,
    stumps,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.stored.new_levels import NewLevels
from pymc_cloglog.trees.stored.routing import RowsToRoute, forest_values
from pymc_cloglog.trees.stored.table import KINDS, Layout, decode_forest, table_seed

STORED_NODE = np.dtype(
    [
        ("value", np.float64),  # a leaf's value, a threshold, or an index into `subsets`
        ("code", np.int32),  # KINDS * column + kind, and so 0 for a leaf
        ("skip", np.int32),  # the distance from a split to its right child
    ]
)


class StoredForest(NamedTuple):
    """The trees of all the draws, one after another. They are only ever read.

    Each tree's nodes are in preorder, so a split's left child is the next node. For example, a tree
    with one split is the three nodes split, left leaf, right leaf, and the split's ``skip`` is 2.
    """

    nodes: np.ndarray  # (nodes,) of STORED_NODE
    subsets: np.ndarray  # (splits on subsets, words)
    roots: np.ndarray  # (trees,) the index of each tree's first node
    first_tree: np.ndarray  # (draws + 1,) the index in `roots` of each draw's first tree
    offsets: np.ndarray  # (draws,) added to the sum of the trees
    seeds: np.ndarray  # (draws,) decide the sides that a new level takes: see `new_levels`
    n_columns: int
    stages: int  # 0 if the forest does not vary over stages
    gates: np.ndarray  # (nodes, 2) each split's width and skew; empty for a hard forest

    @property
    def smooth(self) -> bool:
        return bool(len(self.gates))

    def values(
        self, draws: np.ndarray, rows: RowsToRoute, levels: NewLevels | None = None
    ) -> np.ndarray:
        """Return the forest's values. `routing.forest_values` describes the arguments."""
        return forest_values(self, draws, rows, levels)

    def trees(
        self, draws: Iterable[int], levels: NewLevels | None = None
    ) -> Iterator[tuple[Forest, float]]:
        """Yield each draw as a `Forest`, with its offset. The next draw overwrites that forest."""
        words = max(self.subsets.shape[1], levels.words if levels else 0)
        forest = stumps(0, words)
        for draw in draws:
            first, stop = self.first_tree[draw : draw + 2].tolist()
            if n_trees(forest) != stop - first:
                forest = stumps(stop - first, words, self.smooth)
            _unpack(self, self.roots[first], forest)
            if levels:
                levels.place(forest, self.seeds[draw])
            yield forest, self.offsets[draw]


def from_tables(tables: np.ndarray, layout: Layout) -> StoredForest:
    """Decode the tables of trees that a trace holds. ``tables`` has shape (draws, numbers)."""
    codes, numbers = np.empty(tables.shape[1], np.int32), np.empty((tables.shape[1], 3))
    draws = []
    for table in tables:
        header, forest = decode_forest(table, layout)
        # A split on a subset and one leaf take at least five numbers of the table.
        words = np.empty((len(codes) // 5, header.words), np.uint32)
        n_nodes, n_subsets = _pack(forest, codes, numbers, words)
        kept = 3 if header.smooth else 1  # Only a smooth forest needs the width and the skew.
        packed = codes[:n_nodes].copy(), numbers[:n_nodes, :kept].copy(), words[:n_subsets].copy()
        draws.append((*packed, header.m, header.offset, table_seed(table)))
    all_codes, all_numbers, subsets, sizes, offsets, seeds = zip(*draws, strict=True)
    return _linked(
        np.concatenate(all_codes),
        _stacked(all_numbers),
        _stacked(subsets),
        np.array(sizes),
        np.array(offsets),
        np.array(seeds),
        n_columns=layout.n_columns,
        stages=layout.stages,
    )


def _stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Concatenate matrices, after padding the narrower ones with columns of zeros."""
    width = max(part.shape[1] for part in parts)
    return np.concatenate(
        [x if x.shape[1] == width else np.pad(x, [(0, 0), (0, width - x.shape[1])]) for x in parts]
    )


def to_nodes(stored: StoredForest) -> dict[str, Any]:
    """Return the arrays that the file of a fit holds, which docs/format.md describes.

    Many splits have the same threshold, so each stores only an index into the distinct ones.
    """
    codes, values = stored.nodes["code"], stored.nodes["value"]
    splits = _has_threshold(codes)
    rules = values[splits]
    if stored.smooth:
        thresholds, places = _distinct_rows(np.column_stack([rules, stored.gates[splits]]))
    else:
        thresholds, places = np.unique_inverse(rules)
    kept = ("subsets", "offsets", "seeds", "n_columns", "stages")
    return {
        "codes": codes.astype(np.min_scalar_type(codes.max())),
        "leaves": values[codes == LEAF],
        "thresholds": thresholds,
        "places": places.astype(np.min_scalar_type(len(thresholds))),
        "sizes": np.diff(stored.first_tree),
        **{key: getattr(stored, key) for key in kept},
    }


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``np.unique(rows, axis=0, return_inverse=True)``, in a fraction of its time."""
    order, places = np.lexsort(rows.T[::-1]), np.empty(len(rows), np.int64)
    is_first = np.diff(rows[order], axis=0, prepend=np.nan).any(axis=1)
    places[order] = is_first.cumsum() - 1
    return rows[order[is_first]], places


def from_nodes(
    codes: np.ndarray, leaves: np.ndarray, thresholds: np.ndarray, places: np.ndarray, **rest: Any
) -> StoredForest:
    """Rebuild the `StoredForest` whose arrays `to_nodes` returned."""
    rules = thresholds[:, None] if thresholds.ndim == 1 else thresholds
    numbers = np.zeros((len(codes), 1 if thresholds.ndim == 1 else 3))
    numbers[codes == LEAF, 0] = leaves
    numbers[_has_threshold(codes)] = rules[places]
    return _linked(codes, numbers, **rest)


def _has_threshold(codes: np.ndarray) -> np.ndarray:
    return (codes != LEAF) & (codes % KINDS != SUBSET)


def _linked(
    codes: np.ndarray,
    numbers: np.ndarray,
    subsets: np.ndarray,
    sizes: np.ndarray,
    offsets: np.ndarray,
    seeds: np.ndarray,
    *,
    n_columns: int,
    stages: int,
) -> StoredForest:
    """Build a `StoredForest`. Raise ValueError unless the nodes form ``sizes`` trees in each draw.

    ``codes`` (nodes,) holds each node's code. ``numbers`` (nodes, 1 or 3) holds its value, and in a
    smooth forest its width and skew. ``sizes``, ``offsets`` and ``seeds`` have an entry for each
    draw. The arrays may come from a damaged file, so everything that compiled code will use as an
    index is checked here.
    """
    gates = np.ascontiguousarray(numbers[:, 1:]).reshape(-1, 2)
    n_columns, stages = operator.index(n_columns), operator.index(stages)
    if not (
        sizes.shape == offsets.shape == seeds.shape == (len(sizes),)
        and subsets.ndim == 2
        and {codes.dtype.kind, sizes.dtype.kind} <= set("iu")
        and np.isfinite(gates).all()
        and np.all(gates[:, 0] >= 0)
        and not (stages and len(gates))  # A smooth forest has no stages.
        and stages >= 0
        and np.all((sizes > 0) & (sizes <= len(codes)))
    ):
        raise ValueError("the forest's arrays do not fit each other")
    nodes = np.empty(len(codes), STORED_NODE)
    first_tree = np.append(0, sizes.cumsum(dtype=np.int64))
    nodes["code"], nodes["value"] = codes, numbers[:, 0]
    on_subsets = nodes["code"] % KINDS == SUBSET
    nodes["value"][on_subsets] = np.arange(on_subsets.sum())
    # The stage comes after the last column, and it never splits on a subset.
    n_codes = KINDS * n_columns + (SUBSET if stages else 0)
    roots = np.empty(min(first_tree[-1], len(codes) + 1), np.int64)
    if not (
        np.all((nodes["code"] >= 0) & (nodes["code"] < n_codes))
        and np.isfinite(nodes["value"]).all()
        and len(subsets) == on_subsets.sum()
        and (subsets.size or not len(subsets))
        and _link(nodes, roots, np.empty(MAX_DEPTH, np.int64))
    ):
        raise ValueError("the forest's nodes do not form trees")
    subsets = np.array(subsets, np.uint32, order="C")
    offsets, seeds = np.array(offsets, np.float64), np.array(seeds, np.uint64)
    return StoredForest(nodes, subsets, roots, first_tree, offsets, seeds, n_columns, stages, gates)


@kernel
def _pack(
    forest: Forest, codes: np.ndarray, numbers: np.ndarray, subsets: np.ndarray
) -> tuple[int, int]:
    """Write a forest's nodes in preorder, and return the numbers of nodes and of subsets.

    ``codes`` and ``numbers`` are as in `_linked`, and ``subsets`` is (splits on subsets, words).
    """
    n = n_subsets = 0
    for t in range(n_trees(forest)):
        tree, node = forest.nodes[t], ROOT
        while node:
            rule = tree[node]
            codes[n] = KINDS * rule.column + rule.kind
            numbers[n, 0], numbers[n, 1], numbers[n, 2] = rule.value, rule.width, rule.skew
            if rule.kind == SUBSET:
                for word in range(subsets.shape[1]):
                    subsets[n_subsets, word] = forest.subsets[t, node, word]
                n_subsets += 1
            n, node = n + 1, next_node(tree, node, ROOT)
    return n, n_subsets


@kernel
def _link(nodes: np.ndarray, roots: np.ndarray, path: np.ndarray) -> bool:
    """Fill ``roots`` and each split's ``skip``. Return whether the nodes form that many trees.

    ``path`` (MAX_DEPTH,) is scratch for the splits above the present node.
    """
    at = 0
    for t in range(len(roots)):
        roots[t], depth = at, 0
        while True:
            if at == len(nodes):
                return False
            code, nodes[at].skip = nodes[at].code, 0
            at += 1
            if code:
                if depth == MAX_DEPTH or code % KINDS == LEAF:
                    return False
                path[depth], depth = at - 1, depth + 1
                continue
            # After a leaf, climb to the nearest split that still lacks its right child.
            while depth and nodes[path[depth - 1]].skip:
                depth -= 1
            if not depth:
                break
            nodes[path[depth - 1]].skip = at - path[depth - 1]
    return at == len(nodes)


@kernel
def _unpack(stored: StoredForest, at: int, forest: Forest) -> None:
    """Fill ``forest`` with the stored trees that begin at ``at``. ``softness`` is left unset."""
    nodes, subsets = stored.nodes, stored.subsets
    for t in range(n_trees(forest)):
        tree, node = forest.nodes[t], ROOT
        while node:
            rule = tree[node]
            rule.column, rule.kind = divmod(nodes[at].code, KINDS)
            rule.value = rule.threshold = nodes[at].value
            if forest.smooth:
                rule.width, rule.skew = stored.gates[at, 0], stored.gates[at, 1]
            if rule.kind == SUBSET:
                for word in range(forest.subsets.shape[2]):
                    is_kept = word < subsets.shape[1]
                    forest.subsets[t, node, word] = subsets[int(rule.value), word] if is_kept else 0
            at, node = at + 1, next_node(tree, node, ROOT)
