"""All the draws of a forest in a few flat arrays, which predictions are made from.

`from_tables` builds a `StoredForest` from a trace. `to_nodes` and `from_nodes` convert it to and
from the arrays in the file of a fit. `routing` evaluates it.
"""

import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import LEAF, SUBSET, Forest, n_trees, stumps
from pymc_cloglog.trees.lines import add_lines, are_possible, as_array
from pymc_cloglog.trees.stored.new_levels import NewLevels
from pymc_cloglog.trees.stored.nodes import KINDS, STORED_NODE, Trees, link, number_subsets, unpack
from pymc_cloglog.trees.stored.routing import RowsToRoute, forest_values
from pymc_cloglog.trees.stored.table import Layout, decode_trees, table_seed


class StoredForest(NamedTuple):
    """The trees of all the draws, one after another, as `nodes` has them. They are only read."""

    nodes: np.ndarray  # (nodes,) of STORED_NODE
    subsets: np.ndarray  # (splits on subsets, words)
    roots: np.ndarray  # (trees,) the index of each tree's first node
    first_tree: np.ndarray  # (draws + 1,) the index in `roots` of each draw's first tree
    first_node: np.ndarray  # (draws + 1,) the index of each draw's first node
    offsets: np.ndarray  # (draws,) added to the sum of the trees
    seeds: np.ndarray  # (draws,) decide the sides that a new level takes: see `new_levels`
    n_columns: int
    stages: int  # 0 if the forest does not vary over stages
    gates: np.ndarray  # (nodes, 2) each split's width and skew; empty for a hard forest
    lines: np.ndarray  # (draws, lines, 3) added to the sum of the trees: see `trees.lines`

    @property
    def smooth(self) -> bool:
        return bool(len(self.gates))

    def most_nodes(self, draws: np.ndarray) -> int:
        """Return the number of nodes in the largest of these draws."""
        return int(np.diff(self.first_node)[draws].max(initial=0))

    def values(
        self, draws: np.ndarray, rows: RowsToRoute, levels: NewLevels | None = None
    ) -> np.ndarray:
        """Return the forest's values. `routing.forest_values` describes the arguments."""
        return add_lines(forest_values(self, draws, rows, levels), self.lines[draws], rows.X)

    def trees(
        self, draws: Iterable[int], levels: NewLevels | None = None
    ) -> Iterator[tuple[Forest, float]]:
        """Yield each draw as a `Forest`, with its offset. The next draw overwrites that forest."""
        words = max(self.subsets.shape[1], levels.words if levels else 0)
        forest = stumps(0, words)
        for draw in draws:
            roots = self.roots[self.first_tree[draw] : self.first_tree[draw + 1]]
            if n_trees(forest) != len(roots):
                forest = stumps(len(roots), words, self.smooth)
            unpack(Trees(self.nodes, self.subsets, self.gates, roots), forest)
            if levels:
                levels.place(forest, self.seeds[draw])
            yield forest, self.offsets[draw]


def from_tables(tables: np.ndarray, layout: Layout) -> StoredForest:
    """Decode the tables of trees that a trace holds. ``tables`` has shape (draws, numbers)."""
    nodes, gates, first_node, draws = np.zeros(0, STORED_NODE), np.zeros((0, 2)), [0], []
    lines = []
    for k, table in enumerate(tables):
        header, trees = decode_trees(table, layout)
        start, end = first_node[-1], first_node[-1] + len(trees.nodes)
        # Keeping each draw's nodes and then joining them would take twice the memory and the time.
        expected = end * len(tables) // (k + 1)
        nodes = _enlarged(nodes, end, expected)
        # NumPy copies bytes many times faster than records.
        nodes[start:end].view(np.uint8)[:] = trees.nodes.view(np.uint8)
        if header.smooth or len(gates):  # Hard draws may have been joined to smooth ones.
            gates = _enlarged(gates, end, expected)
            gates[start : start + len(trees.gates)] = trees.gates
        first_node.append(end)
        lines.append(as_array(header.lines))
        draws.append((trees.subsets, start + trees.roots, header.offset, table_seed(table)))
    subsets, roots, offsets, seeds = zip(*draws, strict=True)
    nodes, gates = nodes[: first_node[-1]], gates[: first_node[-1]]
    number_subsets(nodes)
    return StoredForest(
        nodes=nodes,
        subsets=_stacked(subsets),
        roots=np.concatenate(roots),
        first_tree=np.cumsum([0, *map(len, roots)]),
        first_node=np.array(first_node),
        offsets=np.array(offsets),
        seeds=np.array(seeds, np.uint64),
        n_columns=layout.n_columns,
        stages=layout.stages,
        gates=gates,
        lines=_joined_lines(lines, layout.n_columns),
    )


def _joined_lines(lines: list[np.ndarray], n_columns: int) -> np.ndarray:
    if len(set(map(len, lines))) > 1 or not are_possible(np.array(lines), n_columns):
        raise ValueError("The joined traces differ in linear=. Join only traces of one model.")
    return np.array(lines)


def _enlarged(array: np.ndarray, needed: int, expected: int) -> np.ndarray:
    """Return ``array`` if it has the length ``needed``, or else a copy that is padded with zeros.

    The copy is a quarter longer than ``expected``, so that another is seldom needed.
    """
    if needed <= len(array):
        return array
    longer = np.zeros((expected + expected // 4, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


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
    of_lines = {"lines": stored.lines} if stored.lines.size else {}
    return {
        "codes": codes.astype(np.min_scalar_type(codes.max())),
        "leaves": values[codes == LEAF],
        "thresholds": thresholds,
        "places": places.astype(np.min_scalar_type(len(thresholds))),
        "sizes": np.diff(stored.first_tree),
        **{key: getattr(stored, key) for key in kept},
        **of_lines,
    }


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``np.unique(rows, axis=0, return_inverse=True)``, in a fraction of its time."""
    order, places = np.lexsort(rows.T[::-1]), np.empty(len(rows), np.int64)
    is_first = np.diff(rows[order], axis=0, prepend=np.nan).any(axis=1)
    places[order] = is_first.cumsum() - 1
    return rows[order[is_first]], places


def from_nodes(
    *,
    codes: np.ndarray,
    leaves: np.ndarray,
    thresholds: np.ndarray,
    places: np.ndarray,
    subsets: np.ndarray,
    sizes: np.ndarray,
    offsets: np.ndarray,
    seeds: np.ndarray,
    n_columns: int,
    stages: int,
    lines: np.ndarray | None = None,
) -> StoredForest:
    """Rebuild the `StoredForest` whose arrays `to_nodes` returned.

    The arrays may come from a damaged file. Raise ValueError unless they form ``sizes`` trees in
    each draw.
    """
    rules = thresholds[:, None] if thresholds.ndim == 1 else thresholds
    # This holds each node's value, and in a smooth forest its width and skew.
    numbers = np.zeros((len(codes), 1 if thresholds.ndim == 1 else 3))
    numbers[codes == LEAF, 0] = leaves
    numbers[_has_threshold(codes)] = rules[places]
    gates = np.ascontiguousarray(numbers[:, 1:]).reshape(-1, 2)
    n_columns, stages = operator.index(n_columns), operator.index(stages)
    lines = np.zeros((len(sizes), 0, 3)) if lines is None else np.array(lines, np.float64)
    if not (
        sizes.shape == offsets.shape == seeds.shape == (len(sizes),)
        and len(lines) == len(sizes)
        and are_possible(lines, n_columns)
        and subsets.ndim == 2
        and {codes.dtype.kind, sizes.dtype.kind} <= set("iu")
        and np.isfinite(numbers).all()
        and np.all(gates[:, 0] >= 0)
        and not (stages and len(gates))  # A smooth forest has no stages.
        and stages >= 0
        and np.all((sizes > 0) & (sizes <= len(codes)))
    ):
        raise ValueError("the forest's arrays do not fit each other")
    nodes, subsets = np.zeros(len(codes), STORED_NODE), np.array(subsets, np.uint32, order="C")
    nodes["code"], nodes["value"] = codes, numbers[:, 0]
    first_tree = np.append(0, sizes.cumsum(dtype=np.int64))
    roots = np.empty(min(first_tree[-1], len(codes) + 1), np.int64)
    if not link(Trees(nodes, subsets, gates, roots), n_columns, stages):
        raise ValueError("the forest's nodes do not form trees")
    return StoredForest(
        nodes=nodes,
        subsets=subsets,
        roots=roots,
        first_tree=first_tree,
        first_node=np.append(roots[first_tree[:-1]], len(nodes)),
        offsets=np.array(offsets, np.float64),
        seeds=np.array(seeds, np.uint64),
        n_columns=n_columns,
        stages=stages,
        gates=gates,
        lines=lines,
    )


def _has_threshold(codes: np.ndarray) -> np.ndarray:
    return (codes != LEAF) & (codes % KINDS != SUBSET)
