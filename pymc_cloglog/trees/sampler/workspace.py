"""Sweeps of a forest for a caller that is itself compiled, such as the mixture.

With few cells, a sweep that is called from Python spends most of its time in Python. Compiled
code cannot allocate, so a `Workspace` holds every array in advance. Its cells are always in double
precision, and one thread takes them whole.
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.evaluate import add_steps
from pymc_cloglog.trees.forest import MAX_LEAVES
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import aligned
from pymc_cloglog.trees.sampler.cells import Cells, bin_pairs, select_pairs
from pymc_cloglog.trees.sampler.partial_sums import make_partial_sums
from pymc_cloglog.trees.sampler.soft_leaves import SoftCells
from pymc_cloglog.trees.sampler.sweeps import SweepState, run_sweeps

# Empty cells pad the pairs to a multiple of this, so that no pass ends in a scalar loop.
_PADDING = 64
# This is added to each cell's weight under log-gamma leaves, so that it is safe to divide by.
_NEGLIGIBLE = 1e-100


class Buffers(NamedTuple):
    """The arrays of a `Workspace` that depend only on the rows.

    A cell is a distinct row here. The caller adds its data to `count` and `weight`, which have
    shape (stages or 1, cells), and reads `values` after the sweep.
    """

    places: np.ndarray  # (rows,) the cell that each row belongs to
    count: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray
    values: np.ndarray  # (stages or 1, cells) the sum of the trees, without the offset
    before: np.ndarray  # (cells,) scratch: each cell's total weight before the sweep
    rows: Cells  # the cells, with their stages added up
    pairs: Cells  # has capacity for every pair of a stage and a cell
    pair_places: np.ndarray  # (2, stages * cells) scratch: each pair's stage and cell
    pair_data: np.ndarray  # (2, stages * cells) the memory of `pairs.count` and `pairs.weight`


class Workspace(NamedTuple):
    """All that `sweep_once` needs. `ForestSampler.workspace` makes it."""

    buffers: Buffers
    state: SweepState
    soft: SoftCells | None  # None for a hard forest


def make_buffers(bins: np.ndarray, places: np.ndarray, stages: int) -> Buffers:
    """Allocate for the padded ``bins`` (columns, cells). ``places`` holds each row's cell."""
    n_columns, n_cells = bins.shape
    count, weight, values = aligned((3, max(stages, 1), n_cells), np.dtype(float))
    count[:] = weight[:] = 0
    rows, _ = _empty_cells(bins)
    pairs, pair_data = _empty_cells(np.zeros((n_columns + 1, stages * n_cells), bins.dtype))
    pair_places = np.empty(pair_data.shape, np.int32)
    before = np.empty(n_cells)
    return Buffers(places, count, weight, values, before, rows, pairs, pair_places, pair_data)


def _empty_cells(bins: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Return cells for these bins, and their counts and weights as one array."""
    n = bins.shape[1]
    memory = aligned((3, n), np.dtype(float))
    count, weight, scratch = memory
    ranks = scratch.view(np.uint8).reshape(8, n)
    table, scores = np.zeros((2, MAX_LEAVES))
    return Cells(bins, count, weight, ranks, table, scores, make_partial_sums(0), 0, n), memory[:2]


@kernel
def sweep_once(rng: np.random.Generator, work: Workspace) -> None:
    """Sweep the forest over the rows, and then over the pairs if it has stages.

    Afterwards the buffers' counts and weights are zero, and their values are up to date.
    """
    buffers = work.buffers
    work.state.counted[:] = False
    total_count = _add_up_stages(buffers, work.state.leaves.normal)
    _sweep(rng, work.state, buffers.rows, work.soft, total_count)
    if buffers.pairs.stop:
        _sweep(rng, work.state, _pairs(buffers), work.soft, total_count)
    buffers.count[:], buffers.weight[:] = 0.0, 0.0
    _renew_values(work.state, buffers, work.soft)


@kernel
def _sweep(
    rng: np.random.Generator,
    state: SweepState,
    cells: Cells,
    soft: SoftCells | None,
    total_count: float,
) -> None:
    """Sweep once over these cells. A smooth forest also needs their total count."""
    # numba resolves `soft is None` while compiling only if `soft` is an argument.
    with_total = None if soft is None else SoftCells(soft.shares, soft.terms, total_count)
    run_sweeps(rng, state, cells, with_total, 1, True)


@kernel
def _renew_values(state: SweepState, buffers: Buffers, soft: SoftCells | None) -> None:
    values, rows = buffers.values, buffers.rows
    values[:] = 0.0
    shares = None if soft is None else soft.shares
    add_steps(state.forest, rows.bins, values, rows.ranks[0], rows.table, shares)
    for stage in range(1, len(values)):
        for i in range(values.shape[1]):
            values[stage, i] += values[stage - 1, i]


@kernel
def _add_up_stages(buffers: Buffers, normal: bool) -> float:
    """Fill ``buffers.rows`` with the sums over the stages, and return their total count."""
    count, weight, total = buffers.rows.count, buffers.rows.weight, 0.0
    count[:], weight[:] = 0.0, 0.0 if normal else _NEGLIGIBLE
    for stage in range(len(buffers.count)):
        for i in range(len(count)):
            count[i] += buffers.count[stage, i]
            weight[i] += buffers.weight[stage, i]
    for i in range(len(count)):
        total += count[i]
        buffers.before[i] = weight[i]
    return total


@kernel
def _pairs(buffers: Buffers) -> Cells:
    """Return the pairs that hold any data, with the weights that the sweep of the rows left."""
    rows, pairs, places, data = buffers.rows, buffers.pairs, buffers.pair_places, buffers.pair_data
    n = select_pairs(buffers.count, buffers.weight, rows.weight, buffers.before, places, data)
    bin_pairs(rows.bins, places[0, :n], places[1, :n], pairs.bins)
    stop = n + -n % _PADDING
    pairs.count[n:stop], pairs.weight[n:stop] = 0.0, 0.0
    count, weight = pairs.count[:stop], pairs.weight[:stop]
    return Cells(
        pairs.bins,
        count,
        weight,
        pairs.ranks,
        pairs.table,
        pairs.scores,
        pairs.partial_sums,
        0,
        stop,
    )
