"""The data as a forest sees them: a count and a weight for each cell."""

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
# An exposure or a precision this far below the prior's says nothing.
_NEGLIGIBLE = {np.float32: 1e-16, np.float64: 1e-100}


class Cells(NamedTuple):
    """Rows, or pairs of a row and a stage."""

    bins: np.ndarray  # (columns, cells); for pairs, with one more column, the stage
    count: np.ndarray  # type: ignore[assignment]  # (cells,) see `leaves`
    weight: np.ndarray  # (cells,) see `leaves`; kept up to date as the trees change
    at: np.ndarray  # (2 or more, cells) scratch: each cell's leaf in the tree and in the draft
    table: np.ndarray  # (MAX_LEAVES,) scratch: a value for each leaf
    scores: np.ndarray  # (MAX_LEAVES,) scratch: the whitened leaves of the tree that is taken out
    board: np.ndarray  # see `make_partial_sums`
    start: int  # The cells from here up to `stop` are this thread's.
    stop: int


def pad(values: np.ndarray, dtype: np.dtype | type | None = None) -> np.ndarray:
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
    """Join padded bins to their data, none of which is left quite empty: see `LeafKind.rise`."""
    n = len(count)
    information = kind.information(leaves, (count, weight), lowest_leaf) if n else 0.0
    double = double or not _single_precision_will_do(information, n)
    dtype = np.dtype(np.float64 if double else np.float32)
    counts, weights, scratch = aligned((3, bins.shape[1]), dtype)
    at = scratch.view(np.uint8).reshape(dtype.itemsize, -1)
    counts[:n], counts[n:], weights[:n], weights[n:] = count, 0, weight, 0
    evidence = kind.curvature((counts, weights))[:n]
    np.maximum(evidence, _NEGLIGIBLE[dtype.type] * leaves.rate, out=evidence)
    by_leaf = np.zeros(MAX_LEAVES, dtype), np.empty(MAX_LEAVES)
    return Cells(
        bins, counts, weights, at, *by_leaf, make_partial_sums(len(counts)), 0, len(counts)
    )


@kernel
def add_tree(
    leaves: LeafPrior, tree: np.ndarray, sign: float, cells: Cells, start: int, at: np.ndarray
) -> None:
    """Put a tree into the weights from ``start`` on, or with ``sign=-1`` take it out."""
    weight, count, table = cells.weight[start:], cells.count[start:], cells.table
    if leaves.normal:
        add(weight, table, tabulate(tree, -sign, False, table), at, count)
    else:
        multiply(weight, table, tabulate(tree, sign * leaves.sign, True, table), at)


@kernel
def select_pairs(
    count: np.ndarray, weight: np.ndarray, factor: np.ndarray, places: np.ndarray, data: np.ndarray
) -> int:
    """List the pairs of a stage and a row that hold any data, and return their number.

    Parameters
    ----------
    count, weight : (stages, rows) ndarray
    factor : (rows,) ndarray
        Multiplies each row's weights, for what the trees have changed since those were computed.
    places : (2, stages * rows) ndarray
        Receives each pair's stage and row.
    data : (2, stages * rows) ndarray
        Receives each pair's count and weight.
    """
    n = 0
    for stage in range(len(count)):
        for row in range(len(factor)):
            scaled = weight[stage, row] * factor[row]
            if scaled > 0 or count[stage, row]:
                places[0, n], places[1, n] = stage, row
                data[0, n], data[1, n] = count[stage, row], scaled
                n += 1
    return n


@kernel
def bin_pairs(bins: np.ndarray, stages: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """Write each pair's bins to ``out`` (columns + 1, pairs): its row's, and then its stage."""
    for column in range(len(bins)):
        source, target = bins[column], out[column]
        for k in range(len(rows)):
            target[k] = source[np.uint32(rows[k])]  # An unsigned index needs no test of its sign.
    for k in range(len(stages)):
        out[len(bins), k] = stages[k] + 1


def _single_precision_will_do(information: float, n: int) -> bool:
    """Whether float32, which is twice as fast, keeps log acceptance ratios right to 0.01.

    A block's sum is off by about 1e-7 of itself, blocks err independently, and the ratio's error
    is the relative error of a sum times the leaf's information.
    """
    return bool(information * math.sqrt(n * min(n, BLOCK)) < 1e5)


# Rows that no tree can tell apart share one cell, so a table costs by its distinct rows.

# With a larger share of distinct rows, adding up the others costs about what it saves.
_MOST_DISTINCT = 0.9
_LARGEST_KEY = 2**62


class DistinctRows:
    """The distinct columns of ``bins`` (columns, rows), and the way there and back."""

    def __init__(self, bins: np.ndarray) -> None:
        self._places = _places(bins)
        self._examples = np.arange(bins.shape[1])
        if self._places is not None:
            self._examples = np.empty(self._places.max() + 1, int)
            self._examples[self._places] = np.arange(len(self._places))

    def __len__(self) -> int:
        return len(self._examples)

    def take(self, columns: np.ndarray) -> np.ndarray:
        """Of (columns, rows) values, those of the distinct rows."""
        return columns if self._places is None else columns.take(self._examples, axis=1)

    def merge(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows' values, which may also have an axis of stages."""
        if self._places is None:
            return values
        if values.ndim == 2:
            return np.array([self.merge(stage) for stage in values.T]).T
        return np.bincount(self._places, values, len(self))

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Give each row the value of its distinct row."""
        return values if self._places is None else values.T.take(self._places, axis=-1).T


def _places(bins: np.ndarray) -> np.ndarray | None:
    """Each row's place among the distinct rows, or None if too few are repeats."""
    keys, size = np.zeros(bins.shape[1], np.int64), 1
    for j, column in enumerate(bins):
        base = int(column.max(initial=0)) + 1
        keys, size = keys * base + column, size * base
        if j == len(bins) - 1 or size * (np.iinfo(bins.dtype).max + 1) > _LARGEST_KEY:
            distinct, keys = np.unique_inverse(keys)
            if (size := len(distinct)) >= _MOST_DISTINCT * len(keys):
                return None
    return keys
