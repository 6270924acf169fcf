"""A forest with all that a sweep needs, for a caller that is itself compiled.

On a small table, a sweep that is led from Python spends most of its time there. These cells are
always in double precision, and are taken whole, by one thread.
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.evaluate import add_steps
from pymc_cloglog.trees.forest import MAX_LEAVES, Forest
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.passes import aligned
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior
from pymc_cloglog.trees.sampler.cells import Cells
from pymc_cloglog.trees.sampler.partial_sums import make_partial_sums
from pymc_cloglog.trees.sampler.soft_leaves import SoftCells
from pymc_cloglog.trees.sampler.sweeps import run_sweeps

_PADDING, _NEGLIGIBLE = 64, 1e-100


class Room(NamedTuple):
    """The arrays of a `Workspace` that depend only on the rows."""

    places: np.ndarray  # (rows,) each row's cell, which it shares with rows that are like it
    count: np.ndarray  # type: ignore[assignment]  # (stages or 1, cells) for the caller to add to
    weight: np.ndarray  # the same
    values: np.ndarray  # (stages or 1, cells) the sum of the trees, without the offset
    before: np.ndarray  # (cells,) scratch
    rows: Cells
    pairs: Cells  # with room for every pair of a cell and a stage


class Workspace(NamedTuple):
    room: Room
    grid: Grid
    forest: Forest
    uses: np.ndarray
    counted: np.ndarray
    soft: SoftCells | None
    gain: np.ndarray
    leaves: LeafPrior
    median: float  # of a learned sigma, or 0
    results: np.ndarray  # sigma, and the numbers of proposals accepted and made


def make_room(bins: np.ndarray, places: np.ndarray, stages: int) -> Room:
    """``bins`` is padded."""
    shape, double = (max(stages, 1), bins.shape[1]), np.dtype(float)
    count, weight, values = aligned((3, *shape), double)
    count[:] = weight[:] = 0
    pair_bins = np.zeros((len(bins) + 1, stages * bins.shape[1]), bins.dtype)
    return Room(places, count, weight, values, np.empty(shape[1]), _empty(bins), _empty(pair_bins))


def _empty(bins: np.ndarray) -> Cells:
    count, weight, scratch = aligned((3, bins.shape[1]), np.dtype(float))
    at = scratch.view(np.uint8).reshape(8, bins.shape[1])
    table, scores = np.zeros((2, MAX_LEAVES))
    return Cells(bins, count, weight, at, table, scores, make_partial_sums(0), 0, len(count))


@kernel
def sweep_once(rng: np.random.Generator, work: Workspace) -> None:
    """As `ForestSampler.sweep`. It uses up the room's counts and weights, and renews its values."""
    room, rows = work.room, work.room.rows
    work.counted[:] = False
    total = _add_up_stages(room, work.leaves.normal)
    _run(rng, work, rows, work.soft, total)
    if room.pairs.stop:
        _run(rng, work, _pairs(room), work.soft, total)
    room.count[:], room.weight[:] = 0.0, 0.0
    renew_values(work.forest, room, work.soft)


@kernel
def renew_values(forest: Forest, room: Room, soft: SoftCells | None) -> None:
    values, rows = room.values, room.rows
    values[:] = 0.0
    if soft is None:
        add_steps(forest, rows.bins, values, rows.at[0], rows.table, None)
    else:
        add_steps(forest, rows.bins, values, rows.at[0], rows.table, soft.shares)
    for stage in range(1, len(values)):
        for i in range(values.shape[1]):
            values[stage, i] += values[stage - 1, i]


@kernel
def _run(
    rng: np.random.Generator, work: Workspace, cells: Cells, soft: SoftCells | None, total: float
) -> None:
    _, grid, forest, uses, counted, _, gain, leaves, median, results = work
    own = None if soft is None else SoftCells(soft.shares, soft.terms, total)
    found = run_sweeps(
        rng, grid, forest, uses, counted, cells, own, gain, leaves, results[0], median, 1, True
    )
    results[0], results[1], results[2] = found[0], results[1] + found[1], results[2] + found[2]


@kernel
def _add_up_stages(room: Room, normal: bool) -> float:
    """Fill the rows' cells, and return their total count."""
    count, weight, total = room.rows.count, room.rows.weight, 0.0
    count[:], weight[:] = 0.0, 0.0 if normal else _NEGLIGIBLE
    for stage in range(len(room.count)):
        for i in range(len(count)):
            count[i] += room.count[stage, i]
            weight[i] += room.weight[stage, i]
    for i in range(len(count)):
        total, room.before[i] = total + count[i], weight[i]
    return total


@kernel
def _pairs(room: Room) -> Cells:
    """The pairs that hold any data, with the weights that the pass over the rows has left them."""
    rows, pairs, n = room.rows, room.pairs, 0
    for stage in range(len(room.count)):
        for i in range(len(rows.count)):
            if room.weight[stage, i] > 0 or room.count[stage, i]:
                pairs.count[n] = room.count[stage, i]
                pairs.weight[n] = room.weight[stage, i] * (rows.weight[i] / room.before[i])
                for column in range(len(rows.bins)):
                    pairs.bins[column, n] = rows.bins[column, i]
                pairs.bins[len(rows.bins), n], n = stage + 1, n + 1
    stop = n + -n % _PADDING
    pairs.count[n:stop], pairs.weight[n:stop] = 0.0, 0.0
    count, weight = pairs.count[:stop], pairs.weight[:stop]
    return Cells(
        pairs.bins, count, weight, pairs.at, pairs.table, pairs.scores, pairs.board, 0, stop
    )
