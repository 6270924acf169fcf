"""A forest's draws, decoded once and read-only: what predictions are made from."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import (
    LEAF,
    MAX_DEPTH,
    MISSING_LEFT,
    ROOT,
    SUBSET,
    WORD_BITS,
    Forest,
    n_trees,
    next_node,
    stumps,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.soft import gate
from pymc_cloglog.trees.stored.new_levels import NewLevels
from pymc_cloglog.trees.stored.ranks import RankedRows, ranking_pays
from pymc_cloglog.trees.stored.table import KINDS, Layout, decode_forest, table_seed

# From so many rows on, a pass over all of them for each split beats a walk for each row.
_FEW_ROWS = 12

STORED_NODE = np.dtype(
    [
        ("value", np.float64),  # a leaf's value, a threshold, or the place of a subset
        ("code", np.int32),  # KINDS * column + kind, and so 0 for a leaf
        ("skip", np.int32),  # from a split to its right child; the left child comes next
    ]
)


class StoredForest(NamedTuple):
    """The trees of all the draws, one after another, with each tree's nodes in preorder."""

    nodes: np.ndarray  # of STORED_NODE
    subsets: np.ndarray  # (splits on subsets, words)
    roots: np.ndarray  # (trees,) the place of each tree's first node
    first_tree: np.ndarray  # (draws + 1,)
    offsets: np.ndarray  # (draws,) added to the sum of the trees
    seeds: np.ndarray  # (draws,) for the sides that a new level takes
    n_columns: int
    stages: int  # 0 for a proportional forest
    gates: np.ndarray  # (nodes, 2) each one's width and skew; empty unless the forest is smooth

    @property
    def smooth(self) -> bool:
        return bool(len(self.gates))

    def values(
        self, draws: np.ndarray, rows: "RowsToRoute", levels: NewLevels | None = None
    ) -> np.ndarray:
        """By draw and row, and by stage if there are stages."""
        n_rows, width = rows.X.shape
        if width != self.n_columns:
            raise ValueError(f"The forest needs {self.n_columns} columns, not {width}.")
        if n_rows < _FEW_ROWS and levels is None:
            steps = np.zeros((len(draws), n_rows, max(self.stages, 1)))
            X = np.array(rows.X, np.float64, order="C")
            if self.smooth:
                _fold(
                    self, draws, X, np.zeros(np.diff(self.first_tree).max() + MAX_DEPTH + 3), steps
                )
            else:
                _walk(self, draws, X, steps)
            sums = steps.cumsum(axis=-1) if self.stages else steps[..., 0]
        else:
            sums = np.empty((len(draws), n_rows, *[self.stages][: self.stages]))
            for k, (forest, _) in enumerate(self.trees(draws, levels)):
                sums[k] = rows.sum_trees(forest, self.stages)
        sums += self.offsets[draws].reshape(-1, *(1,) * (sums.ndim - 1))
        return sums

    def trees(
        self, draws: Iterable[int], levels: NewLevels | None = None
    ) -> Iterator[tuple[Forest, float]]:
        """Each draw's trees and offset. The next draw overwrites them."""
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


class RowsToRoute:
    """Encoded rows, in the form that is quickest for so many hard ``trees`` in all."""

    def __init__(self, X: np.ndarray, n_levels: np.ndarray, trees: int) -> None:
        self.X = X
        self._ranked = RankedRows(X, n_levels) if ranking_pays(X, trees) else None
        self._columns = None if self._ranked else np.require(X.T, np.float64, ["C", "W"])

    def sum_trees(self, forest: Forest, stages: int) -> np.ndarray:
        if self._columns is not None:
            return evaluate(forest, self._columns, stages)
        assert self._ranked
        return self._ranked.sum_trees(forest, stages)


def from_tables(tables: np.ndarray, layout: Layout) -> StoredForest:
    """Decode the tables of trees that a trace holds, as (draws, numbers)."""
    parts, codes, numbers = [], np.empty(tables.shape[1], np.int32), np.empty((tables.shape[1], 3))
    for table in tables:
        header, forest = decode_forest(table, layout)
        words = np.empty((len(codes) // 5, header.words), np.uint32)
        n, n_subsets = _pack(forest, codes, numbers, words)
        own = (
            codes[:n].copy(),
            numbers[:n, : 1 + 2 * header.smooth].copy(),
            words[:n_subsets].copy(),
        )
        parts.append((*own, header.m, header.offset, table_seed(table)))
    all_codes, all_numbers, subsets, *rest = zip(*parts, strict=True)
    arrays = (
        np.concatenate(all_codes),
        _stacked(all_numbers),
        _stacked(subsets),
        *map(np.array, rest),
    )
    return _linked(*arrays, n_columns=layout.n_columns, stages=layout.stages)


def _stacked(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Narrower ones are filled up with zeros."""
    width = max(part.shape[1] for part in parts)
    return np.concatenate(
        [x if x.shape[1] == width else np.pad(x, [(0, 0), (0, width - x.shape[1])]) for x in parts]
    )


def to_nodes(stored: StoredForest) -> dict[str, Any]:
    """For a file. Splits share few thresholds, so each has the place of its own among them."""
    codes, values = stored.nodes["code"], stored.nodes["value"]
    rules = values[splits := _has_threshold(codes)]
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
    """As ``np.unique`` along the first axis, in a fraction of its time."""
    order, places = np.lexsort(rows.T[::-1]), np.empty(len(rows), np.int64)
    is_first = np.diff(rows[order], axis=0, prepend=np.nan).any(axis=1)
    places[order] = is_first.cumsum() - 1
    return rows[order[is_first]], places


def from_nodes(
    codes: np.ndarray, leaves: np.ndarray, thresholds: np.ndarray, places: np.ndarray, **rest: Any
) -> StoredForest:
    """The inverse of `to_nodes`."""
    rules = thresholds[:, None] if thresholds.ndim == 1 else thresholds
    numbers = np.zeros((len(codes), 1 if thresholds.ndim == 1 else 3))
    numbers[codes == LEAF, 0], numbers[_has_threshold(codes)] = leaves, rules[places]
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
    """Raise ValueError unless the nodes form ``sizes`` trees for each draw.

    ``numbers`` has each node's value, and in a smooth forest its gate. Everything that compiled
    code will use as an index is checked here.
    """
    fits = sizes.shape == offsets.shape == seeds.shape == (len(sizes),) and subsets.ndim == 2
    gates = np.ascontiguousarray(numbers[:, 1:]).reshape(-1, 2)
    n_columns, stages = operator.index(n_columns), operator.index(stages)
    is_whole = {codes.dtype.kind, sizes.dtype.kind} <= set("iu")
    has_gates = (
        np.isfinite(gates).all() and np.all(gates[:, 0] >= 0) and not (stages and len(gates))
    )
    if not (
        fits
        and is_whole
        and has_gates
        and stages >= 0
        and np.all((sizes > 0) & (sizes <= len(codes)))
    ):
        raise ValueError("the forest's arrays do not fit each other")
    nodes = np.empty(len(codes), STORED_NODE)
    first_tree = np.append(0, sizes.cumsum(dtype=np.int64))
    nodes["code"], nodes["value"] = codes, numbers[:, 0]
    on_subsets = nodes["code"] % KINDS == SUBSET
    nodes["value"][on_subsets] = np.arange(on_subsets.sum())
    in_range = (nodes["code"] >= 0) & (
        nodes["code"] < KINDS * n_columns + (SUBSET if stages else 0)
    )
    roots = np.empty(min(first_tree[-1], len(codes) + 1), np.int64)
    sound = (
        in_range.all() and np.isfinite(nodes["value"]).all() and len(subsets) == on_subsets.sum()
    )
    sound = sound and (subsets.size or not len(subsets))
    if not (sound and _link(nodes, roots, np.empty(MAX_DEPTH, np.int64))):
        raise ValueError("the forest's nodes do not form trees")
    kinds = (subsets, np.uint32), (offsets, np.float64), (seeds, np.uint64)
    subsets, offsets, seeds = (np.array(x, kind, order="C") for x, kind in kinds)
    return StoredForest(nodes, subsets, roots, first_tree, offsets, seeds, n_columns, stages, gates)


@kernel
def _pack(
    forest: Forest, codes: np.ndarray, numbers: np.ndarray, subsets: np.ndarray
) -> tuple[int, int]:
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
    """Find the roots and the right children. ``path`` holds the splits above a node."""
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
            while depth and nodes[path[depth - 1]].skip:
                depth -= 1
            if not depth:
                break
            nodes[path[depth - 1]].skip = at - path[depth - 1]
    return at == len(nodes)


@kernel
def _unpack(stored: StoredForest, at: int, forest: Forest) -> None:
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


@kernel
def _goes_right(stored: StoredForest, node: np.record, x: float) -> bool:
    kind = node.code & (KINDS - 1)
    if kind != SUBSET:
        return (x > node.value) | ((x != x) & (kind != MISSING_LEFT))
    bit = int(x) + 1 if 0 <= x < 2**30 else 0
    word = stored.subsets[int(node.value), min(bit // WORD_BITS, stored.subsets.shape[1] - 1)]
    return (word >> (bit % WORD_BITS)) & 1 == 0


@kernel
def _walk(stored: StoredForest, draws: np.ndarray, X: np.ndarray, steps: np.ndarray) -> None:
    """Add each tree's change from one stage to the next, so that its cost ignores the stages."""
    nodes, stages = stored.nodes, steps.shape[2]
    for k, draw in enumerate(draws):
        for t in range(stored.first_tree[draw], stored.first_tree[draw + 1]):
            for i in range(len(X)):
                stage, before = 0, 0.0
                while stage < stages:
                    at, until = stored.roots[t], stages
                    while nodes[at].code:
                        node, column = nodes[at], nodes[at].code >> 2
                        if column < X.shape[1]:
                            right = _goes_right(stored, node, X[i, column])
                        else:
                            right = stage + 1 > node.value
                            until = until if right else int(min(node.value, until))
                        at += node.skip if right else 1
                    steps[k, i, stage] += nodes[at].value - before
                    stage, before = until, nodes[at].value


@kernel
def _fold(
    stored: StoredForest, draws: np.ndarray, X: np.ndarray, stack: np.ndarray, sums: np.ndarray
) -> None:
    """Sum a smooth forest from its last node back: a split finds its branches on the stack."""
    nodes, gates, roots = stored.nodes, stored.gates, stored.roots
    for k, draw in enumerate(draws):
        first, stop = stored.first_tree[draw], stored.first_tree[draw + 1]
        end = roots[stop] if stop < len(roots) else len(nodes)
        for i in range(len(X)):
            top = 1
            for at in range(end - 1, roots[first] - 1, -1):
                node, x = nodes[at], X[i, nodes[at].code >> 2]
                # Leaves take the same steps as splits, since a branch could not be predicted.
                side = 2.0 * (node.code & (KINDS - 1) == MISSING_LEFT) - 1
                share = gate(side * (x - node.value), gates[at, 0], side * gates[at, 1], side)
                if (node.code != 0) & (gates[at, 0] == 0):
                    share = 1.0 * _goes_right(stored, node, x)
                mixed = stack[top] + share * (stack[top - 1] - stack[top])
                top += -1 if node.code else 1
                stack[top] = mixed if node.code else node.value
            for tree in range(2, top + 1):
                sums[k, i, 0] += stack[tree]
