"""The data as a forest sees them: a count and a weight for each cell.

A cell is a row, or a pair of a row and a stage. Rows that no tree can tell apart share one cell, so
the cost of a sweep depends on the number of distinct rows.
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
_NEGLIGIBLE = {np.float32: 1e-16, np.float64: 1e-100}
# If a larger share of the rows is distinct, merging the others costs about as much as it saves.
_MOST_DISTINCT = 0.9
_LARGEST_KEY = 2**62


class Cells(NamedTuple):
    """The cells' data, and scratch for the passes over them. The arrays are padded."""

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


def pad(values: np.ndarray, dtype: np.dtype | type | None = None) -> np.ndarray:
    """Return an aligned copy, with zeros that fill the last axis to a multiple of `_PADDING`."""
    n = values.shape[-1]
    padded = aligned((*values.shape[:-1], n + -n % _PADDING), np.dtype(dtype or values.dtype))
    padded[..., :n], padded[..., n:] = values, 0
    return padded


def make_cells(
    bins: np.ndarray,
    kind: LeafKind,
    leaves: LeafPrior,
    count: np.ndarray,
    weight: np.ndarray,
    lowest_leaf: float = 0.0,
    double: bool = False,
) -> Cells:
    """Return `Cells` for the padded ``bins`` and the unpadded ``count`` and ``weight``.

    They are in single precision if that is accurate enough, unless ``double`` is true.
    ``lowest_leaf`` is the forest's lowest leaf, which bears on that. Each cell gets at least a
    negligible exposure or precision, because `LeafKind.rise` divides by it.
    """
    n = len(count)
    information = kind.information(leaves, (count, weight), lowest_leaf) if n else 0.0
    double = double or not _single_precision_will_do(information, n)
    dtype = np.dtype(np.float64 if double else np.float32)
    counts, weights, scratch = aligned((3, bins.shape[1]), dtype)
    ranks = scratch.view(np.uint8).reshape(dtype.itemsize, -1)
    counts[:n], counts[n:], weights[:n], weights[n:] = count, 0, weight, 0
    evidence = kind.curvature((counts, weights))[:n]
    np.maximum(evidence, _NEGLIGIBLE[dtype.type] * leaves.rate, out=evidence)
    by_leaf = np.zeros(MAX_LEAVES, dtype), np.empty(MAX_LEAVES)
    return Cells(
        bins, counts, weights, ranks, *by_leaf, make_partial_sums(len(counts)), 0, len(counts)
    )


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


@kernel
def select_pairs(
    count: np.ndarray,
    weight: np.ndarray,
    after: np.ndarray,
    before: np.ndarray,
    places: np.ndarray,
    data: np.ndarray,
) -> int:
    """List the pairs of a stage and a row that hold any data, and return their number.

    Parameters
    ----------
    count, weight : (stages, rows) ndarray
    after, before : (rows,) ndarray
        Each row's weights are multiplied by ``after / before``, since the trees may have changed.
    places : (2, stages * rows) ndarray
        Receives each pair's stage and row.
    data : (2, stages * rows) ndarray
        Receives each pair's count and weight.
    """
    stages, rows, counts, weights = places[0], places[1], data[0], data[1]
    n = np.uint64(0)  # An unsigned index needs no test of its sign.
    for stage in range(len(count)):
        stage_count, stage_weight = count[stage], weight[stage]
        for row in range(len(after)):
            c, w = stage_count[row], stage_weight[row] * (after[row] / before[row])
            # The next pair overwrites an empty one. A branch here would often be mispredicted.
            stages[n], rows[n], counts[n], weights[n] = stage, row, c, w
            n += np.uint64((w > 0) | (c != 0))
    return int(np.int64(n))


@kernel
def bin_pairs(bins: np.ndarray, stages: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Write each pair's bins to ``out`` (columns + 1, pairs): its row's, and then its stage."""
    for column in range(len(bins)):
        source, target = bins[column], out[column]
        for k in range(len(rows)):
            target[k] = source[np.uint32(rows[k])]
    for k in range(len(stages)):
        out[len(bins), k] = stages[k] + 1


def _single_precision_will_do(information: float, n: int) -> bool:
    """Return whether float32, which is twice as fast, keeps log acceptance ratios right to 0.01.

    A sum of `BLOCK` cells is off by about 1e-7 of itself, independently of the others. The error of
    the ratio is the relative error of a total, times the leaf's information, so the limit is 0.01 /
    1e-7. ``information`` is that of an average cell, of which there are ``n``.
    """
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
        """Add up ``values``, of shape (rows,) or (rows, stages), over each set of equal rows."""
        if self._places is None:
            return values
        if values.ndim == 2:
            return np.array([self.merge(stage) for stage in values.T]).T
        return np.bincount(self._places, values, len(self))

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
