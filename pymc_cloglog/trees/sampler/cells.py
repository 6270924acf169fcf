"""The data as a forest sees them: a count and a weight for each cell.

A cell is a row, or a pair of a row and a stage. Rows that no tree can tell apart share one cell, so
the cost of a sweep depends on the number of distinct rows.

Every update of a forest gets its cells from `fill_rows` and `fill_pairs`. They write to `Buffers`
that are made once, because some callers are compiled, and cannot allocate.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import MAX_LEAVES
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import BLOCK, add, aligned, multiply, tabulate
from pymc_cloglog.trees.prior.kinds import LeafKind
from pymc_cloglog.trees.prior.leaves import LeafPrior
from pymc_cloglog.trees.sampler.partial_sums import make_partial_sums

# Empty cells pad the arrays to whole vectors, so that no pass ends in a scalar loop.
_PADDING = 256
# An exposure or a precision is negligible if it is this small a fraction of the prior's.
_NEGLIGIBLE_SINGLE, _NEGLIGIBLE_DOUBLE = 1e-16, 1e-100
# If a larger share of the rows is distinct, merging the others costs about as much as it saves.
_MOST_DISTINCT = 0.9
_LARGEST_KEY = 2**62


class Cells(NamedTuple):
    """The cells' data, and scratch for the passes over them. The arrays are padded.

    Those of pairs are as long as their capacity, and hold data only up to `stop`.
    """

    bins: np.ndarray  # (columns, cells); pairs have one more column, the stage, counted from 1
    # (cells,) `prior.leaves` defines the counts and the weights.
    count: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray  # (cells,) kept up to date as the trees change
    ranks: np.ndarray  # (2 or more, cells) scratch: each cell's leaf in the tree and the draft
    table: np.ndarray  # (MAX_LEAVES,) scratch: a value for each leaf
    scores: np.ndarray  # (MAX_LEAVES,) scratch: the leaves' scores, which `branches` defines
    partial_sums: np.ndarray  # where the chunks' sums are added up: see `make_partial_sums`
    start: int  # This thread works on the cells from `start` up to `stop`.
    stop: int


class Buffers(NamedTuple):
    """The memory of a forest's cells, in one precision."""

    rows: Cells  # the distinct rows, with their stages added up
    pairs: Cells  # has capacity for every pair of a stage and a distinct row
    before: np.ndarray  # (padded rows,) the weights that `fill_rows` gave to `rows`
    pair_rows: np.ndarray  # (capacity,) scratch: the row of each pair
    binned_rows: np.ndarray  # (capacity,) the row whose bins each pair holds at present, or -1


def pad(values: np.ndarray, dtype: np.dtype | type | None = None) -> np.ndarray:
    """Return an aligned copy, with zeros that fill the last axis to a multiple of `_PADDING`."""
    n = values.shape[-1]
    padded = aligned((*values.shape[:-1], n + -n % _PADDING), np.dtype(dtype or values.dtype))
    padded[..., :n], padded[..., n:] = values, 0
    return padded


def make_buffers(bins: np.ndarray, stages: int, dtype: np.dtype) -> Buffers:
    """Allocate for the ``bins`` of the distinct rows, of shape (columns, padded rows)."""

    def empty_cells(bins: np.ndarray) -> Cells:
        n = bins.shape[1]
        count, weight, scratch = aligned((3, n), dtype)
        ranks = scratch.view(np.uint8).reshape(dtype.itemsize, n)
        table, scores = np.zeros(MAX_LEAVES, dtype), np.empty(MAX_LEAVES)
        return Cells(bins, count, weight, ranks, table, scores, make_partial_sums(0), 0, n)

    n_columns, n_rows = bins.shape
    pairs = empty_cells(aligned((n_columns + 1, stages * n_rows), bins.dtype))
    pair_rows = np.full((2, pairs.stop), -1, np.int32)
    return Buffers(empty_cells(bins), pairs, np.empty(n_rows, dtype), *pair_rows)


@kernel
def fill_rows(buffers: Buffers, leaves: LeafPrior, count: np.ndarray, weight: np.ndarray) -> None:
    """Fill ``buffers.rows`` with the sums of ``count`` and ``weight`` (stages or 1, rows).

    Each row gets at least a negligible exposure or precision, because `fill_pairs` and
    `LeafKind.rise` divide by it.
    """
    counts, weights, n = buffers.rows.count, buffers.rows.weight, count.shape[1]
    counts[:], weights[:] = 0.0, 0.0
    for stage in range(len(count)):
        stage_count, stage_weight = count[stage], weight[stage]
        for row in range(n):
            counts[row] += stage_count[row]
            weights[row] += stage_weight[row]
    evidence, least = counts if leaves.normal else weights, _negligible(leaves, counts)
    for row in range(n):
        evidence[row] = least if evidence[row] < least else evidence[row]
    for row in range(n):
        buffers.before[row] = weights[row]


@kernel
def fill_pairs(buffers: Buffers, leaves: LeafPrior, count: np.ndarray, weight: np.ndarray) -> int:
    """Fill ``buffers.pairs`` with the pairs that hold any data, and return their padded number.

    `fill_rows` must have been called with the same arguments. If the trees have since multiplied a
    row's weight by some factor, the weights of its pairs are multiplied by that too.
    """
    pairs, after, before = buffers.pairs, buffers.rows.weight, buffers.before
    stages, rows, counts, weights = pairs.bins[-1], buffers.pair_rows, pairs.count, pairs.weight
    least = _negligible(leaves, counts)
    n = np.uint64(0)  # An unsigned index needs no test of its sign.
    for stage in range(len(count)):
        stage_count, stage_weight = count[stage], weight[stage]
        for row in range(len(stage_count)):
            c, w = stage_count[row], stage_weight[row] * (after[row] / before[row])
            # The next pair overwrites an empty one. A branch here would often be mispredicted.
            stages[n], rows[n], counts[n], weights[n] = stage + 1, row, c, max(w, least)
            n += np.uint64((w > 0) | (c != 0))
    end = int(np.int64(n))
    stop = end + -end % _PADDING
    stages[end:stop], rows[end:stop], counts[end:stop], weights[end:stop] = 0, 0, 0.0, 0.0
    _bin_pairs(buffers, stop)
    return stop


@kernel
def _bin_pairs(buffers: Buffers, n: int) -> None:
    """Give the first ``n`` pairs their rows' bins, unless the last sweep had the same rows."""
    rows, binned, changed = buffers.pair_rows, buffers.binned_rows, False
    for k in range(n):
        changed |= binned[k] != rows[k]
        binned[k] = rows[k]
    if changed:
        for column in range(len(buffers.rows.bins)):
            source, target = buffers.rows.bins[column], buffers.pairs.bins[column]
            for k in range(n):
                target[k] = source[np.uint32(rows[k])]


@kernel
def _negligible(leaves: LeafPrior, like: np.ndarray) -> float:
    """Return an exposure or a precision that is negligible, and that ``like`` can hold."""
    return leaves.rate * (_NEGLIGIBLE_SINGLE if like.itemsize == 4 else _NEGLIGIBLE_DOUBLE)


@kernel
def add_tree(
    leaves: LeafPrior, tree: np.ndarray, sign: float, cells: Cells, start: int, ranks: np.ndarray
) -> None:
    """Put a tree into the weights from ``start`` on, or with ``sign=-1`` take it out.

    ``ranks`` holds the leaf of each of those cells, as `route` wrote it.
    """
    weight, count, table = cells.weight[start:], cells.count[start:], cells.table
    if leaves.normal:
        add(weight, table, tabulate(tree, -sign, False, table), ranks, count)
    else:
        multiply(weight, table, tabulate(tree, sign * leaves.sign, True, table), ranks)


def single_precision_will_do(
    kind: LeafKind, leaves: LeafPrior, count: np.ndarray, weight: np.ndarray, lowest_leaf: float
) -> bool:
    """Return whether float32, which is twice as fast, keeps log acceptance ratios right to 0.01.

    A sum of `BLOCK` cells is off by about 1e-7 of itself, independently of the others. The error of
    the ratio is the relative error of a total, times the leaf's information, so the limit is 0.01 /
    1e-7. ``count`` and ``weight`` have shape (stages or 1, rows). The rows decide, because their
    pairs hold the same information in more cells, whose errors cancel better.
    """
    stages, n = count.shape
    information = stages * kind.information(leaves, (count, weight), lowest_leaf) if n else 0.0
    return bool(information * math.sqrt(n * min(n, BLOCK)) < 1e5)


class DistinctRows:
    """Maps between all the rows and the distinct ones, given their ``bins`` (columns, rows).

    If the rows are a, b, a, then `merge` turns their counts 1, 2, 4 into 5, 2, and `expand` turns
    the values 7, 8 into 7, 8, 7. If few rows are repeats, all are treated as distinct.
    """

    def __init__(self, bins: np.ndarray) -> None:
        self._places = _places(bins)
        self._examples = np.arange(bins.shape[1])
        if self._places is not None:
            self._examples = np.empty(self._places.max() + 1, int)
            self._examples[self._places] = np.arange(len(self._places))

    def __len__(self) -> int:
        return len(self._examples)

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Return the part of ``columns`` (columns, rows) that belongs to the distinct rows."""
        return columns if self._places is None else columns.take(self._examples, axis=1)

    def merge(self, values: np.ndarray) -> np.ndarray:
        """Add up ``values``, of shape (rows,) or (rows, stages), over each set of equal rows.

        The result has shape (stages or 1, distinct rows), as `fill_rows` takes it.
        """
        by_stage = np.atleast_2d(values.T)
        if self._places is None:
            return np.require(by_stage, np.float64, ["C", "W"])
        return np.array([np.bincount(self._places, stage, len(self)) for stage in by_stage])

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Give each row the value of its distinct row."""
        return values if self._places is None else values.T.take(self._places, axis=-1).T


def _places(bins: np.ndarray) -> np.ndarray | None:
    """Return each row's index among the distinct rows, or None if too few rows are repeats.

    A row's bins are read as the digits of one integer key, which is quicker to sort than the row.
    """
    keys, size = np.zeros(bins.shape[1], np.int64), 1
    for j, column in enumerate(bins):
        base = int(column.max(initial=0)) + 1
        keys, size = keys * base + column, size * base
        # Renumber the keys at the end, and whenever one more column could overflow them.
        if j == len(bins) - 1 or size * (np.iinfo(bins.dtype).max + 1) > _LARGEST_KEY:
            distinct, keys = np.unique_inverse(keys)
            size = len(distinct)
            if size >= _MOST_DISTINCT * len(keys):
                return None
    return keys
