"""The values of a hard forest's stored draws at many rows.

A pass over the rows is about four times as fast on two-byte bins as on floats. So each column is
sorted once, and a row's bin is its place in that order. Each threshold then becomes the number of
values that do not exceed it. For example, the values 7, NaN, 2 and 5 have the bins 3, 0, 1 and 2,
and the threshold 6 becomes 2. Every row takes the same side as its value would.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import SUBSET
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import LANES, add, aligned, split_alike, split_at, split_levels
from pymc_cloglog.trees.stored.nodes import KINDS

if TYPE_CHECKING:
    from pymc_cloglog.trees.stored.draws import StoredForest

# This many rows go through all the trees together, so that they stay in the fastest cache.
_CHUNK = 4096
# A chunk is padded with missing values to a multiple of this many rows, which fills its vectors.
_PADDED = 64

_SPLIT = np.dtype(
    [
        ("value", np.float64),  # as in `nodes.STORED_NODE`
        ("threshold", np.int64),  # the last bin that goes left
        ("column", np.int64),
        ("kind", np.int64),
        ("left", np.int64),  # the index, among the draw's leaves, of the left branch's first
        ("right", np.int64),  # the same for the right branch
    ]
)


class BinnedRows(NamedTuple):
    """One chunk of rows. The arrays have shape (columns, padded rows)."""

    n_rows: int
    values: np.ndarray  # each column in increasing order, with NaN last
    bins: np.ndarray  # each row's place in `values`, counted from 1, or 0 if it is missing
    levels: np.ndarray  # each row's bit in a subset, should the column be a category


def bin_rows(X: np.ndarray) -> list[BinnedRows]:
    """Return the chunks of the encoded rows ``X`` (rows, columns)."""
    return [_bin_chunk(X[start : start + _CHUNK]) for start in range(0, len(X), _CHUNK)]


def _bin_chunk(X: np.ndarray) -> BinnedRows:
    columns = np.full((X.shape[1], len(X) + -len(X) % _PADDED), np.nan)
    columns[:, : len(X)] = X.T
    # NumPy sorts much faster without NaN, and no threshold is infinite.
    order = np.argsort(np.fmin(columns, np.inf))
    bins, levels = (aligned(columns.shape, np.dtype(np.uint16)) for _ in range(2))
    np.put_along_axis(bins, order, np.arange(1, columns.shape[1] + 1), axis=1)
    bins[np.isnan(columns)] = 0
    levels[:] = np.where((columns >= 0) & (columns < 2**16 - 1), columns + 1, 0)
    return BinnedRows(len(X), np.take_along_axis(columns, order, axis=1), bins, levels)


def sum_binned(stored: "StoredForest", draws: np.ndarray, chunks: list[BinnedRows]) -> np.ndarray:
    """Return the sums of the trees of these draws, as (draws, rows, stages or 1)."""
    stages = max(stored.stages, 1)
    sums = np.empty((len(draws), sum(chunk.n_rows for chunk in chunks), stages))
    most_nodes = stored.most_nodes(draws)
    splits, leaves = np.empty(most_nodes, _SPLIT), np.zeros((2, most_nodes + LANES))
    for k, chunk in enumerate(chunks):
        ranks = aligned(chunk.bins.shape[1:], np.dtype(np.uint8))
        steps = aligned((stages, len(ranks)), np.dtype(np.float64))
        _sum_chunk(stored, draws, chunk, splits, leaves, ranks, steps, sums, k * _CHUNK)
    return sums


@kernel
def _sum_chunk(
    stored: "StoredForest",
    draws: np.ndarray,
    rows: BinnedRows,
    splits: np.ndarray,
    leaves: np.ndarray,
    ranks: np.ndarray,
    steps: np.ndarray,
    sums: np.ndarray,
    first_row: int,
) -> None:
    """Write one chunk's part of ``sums`` (draws, rows, stages or 1), from ``first_row`` on.

    The four arrays before it are scratch. `_list_nodes` describes ``splits`` and ``leaves``, and
    `_add_tree` the other two.
    """
    for k, draw in enumerate(draws):
        last_end = stored.first_node[draw + 1]
        n_splits = _list_nodes(stored.nodes[stored.first_node[draw] : last_end], splits, leaves)
        _bin_thresholds(splits[:n_splits], rows.values)
        steps[:] = 0.0
        first, stop = stored.first_tree[draw], stored.first_tree[draw + 1]
        split = leaf = 0
        for t in range(first, stop):
            end = stored.roots[t + 1] if t + 1 < stop else last_end
            n = (end - stored.roots[t]) // 2  # The tree has n splits and n + 1 leaves.
            _add_tree(splits[split : split + n], leaves, leaf, stored.subsets, rows, ranks, steps)
            split, leaf = split + n, leaf + n + 1
        for i in range(rows.n_rows):
            total = 0.0
            for stage in range(len(steps)):
                total += steps[stage, i]
                sums[k, first_row + i, stage] = total


@kernel
def _list_nodes(nodes: np.ndarray, splits: np.ndarray, leaves: np.ndarray) -> int:
    """List a draw's splits and its leaves apart, in order, and return the number of splits.

    ``leaves`` (2, most leaves) receives their values, and then minus those. Every node is written
    to both lists, and only one list moves on, since a test for leaves would often be mispredicted.
    """
    n = 0
    for at in range(len(nodes)):
        node, split, leaf = nodes[at], splits[np.uint64(n)], np.uint64(at - n)
        leaves[0, leaf], leaves[1, leaf] = node.value, -node.value
        split.value, split.threshold = node.value, 0
        split.column, split.kind = node.code >> 2, node.code & (KINDS - 1)  # KINDS is 4.
        split.left, split.right = at - n, at - n + (node.skip >> 1)
        n += node.code != 0
    return n


@kernel
def _bin_thresholds(splits: np.ndarray, values: np.ndarray) -> None:
    """Count the ``values`` (columns, rows) that each split sends left, into its ``threshold``.

    This is a bisection, which finds one bit of every count at a time, so that no look-up waits for
    the one before it. The counts of splits on subsets and on the stage mean nothing.
    """
    n_columns, n_rows = values.shape
    bit = int(np.log2(n_rows + 0.5))
    while bit >= 0:
        for k in range(len(splits)):
            split = splits[k]
            column = np.uint64(min(split.column, n_columns - 1))
            place = np.uint64(min(split.threshold + (1 << bit), n_rows) - 1)
            split.threshold += np.int64(values[column, place] <= split.value) << bit
        bit -= 1


@kernel
def _add_tree(
    splits: np.ndarray,
    leaves: np.ndarray,
    leaf: int,
    subsets: np.ndarray,
    rows: BinnedRows,
    ranks: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Add the tree with these splits, whose values are in ``leaves`` from ``leaf`` on.

    ``ranks`` (padded rows,) is as in `passes.route`, and ``steps`` (stages or 1, padded rows) is as
    in `evaluate.add_steps`. The rows are routed once for each run of stages that the tree treats
    alike.
    """
    if not len(splits):
        ranks[:] = 0
    stage = 0
    while stage < len(steps):
        change = len(steps)  # the next stage, counted from 0, at which the tree may change
        for k in range(len(splits)):
            split = splits[k]
            here, there = split.left - leaf if k else -1, split.right - leaf
            if split.column == len(rows.bins):
                split_alike(stage + 1 > split.value, here, there, ranks)
                if stage + 1 <= split.value < change:
                    change = int(split.value)
            elif split.kind == SUBSET:
                words = subsets[int(split.value)]
                split_levels(rows.levels[split.column], words, here, there, ranks)
            else:
                split_at(rows.bins[split.column], split, here, there, ranks)
        add(steps[stage], leaves[0, leaf:], len(splits) + 1, ranks, None)
        if change < len(steps):
            add(steps[change], leaves[1, leaf:], len(splits) + 1, ranks, None)
        stage = change
