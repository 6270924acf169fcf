"""Sweeps of a forest, given its counts and weights.

An update is `fill_rows` and `run_sweeps`, and then, for a forest with stages, `fill_pairs` and
`run_sweeps` again. Compiled code makes those calls through `sweep_once`. `ForestSampler.sweep`
makes them from Python, which alone can share out the backfitting of many cells among `Threads`.
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.evaluate import sum_trees
from pymc_cloglog.trees.forest import Forest, n_trees
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.kinds import SigmaPrior, update_sigma
from pymc_cloglog.trees.prior.leaves import LeafPrior, leaf_prior
from pymc_cloglog.trees.prior.rules import draw_width_chances
from pymc_cloglog.trees.sampler.backfit import backfit
from pymc_cloglog.trees.sampler.cells import Buffers, Cells, fill_pairs, fill_rows
from pymc_cloglog.trees.sampler.partial_sums import CAN_WAIT, CHUNK
from pymc_cloglog.trees.sampler.shifts import trade_levels
from pymc_cloglog.trees.sampler.soft_leaves import SoftCells
from pymc_cloglog.trees.sampler.subsets import redraw_subsets

# Each thread must get at least this many chunks of cells.
_FEWEST_CHUNKS = 3
# One pass in this many tries the slower number of threads again, in case the load has changed.
_RETRY = 64
# The entries of `SweepState.results`.
SIGMA, ACCEPTED, PROPOSED = range(3)


class SweepState(NamedTuple):
    """All that a sweep reads and changes, apart from the cells."""

    grid: Grid
    leaves: LeafPrior  # the leaves' prior, under the `sigma` that the sweeps start from
    forest: Forest
    uses: np.ndarray  # the counts of splits, which `prior.columns` lays out
    counted: np.ndarray  # (m,) whether each tree's leaves hold the sums of the present counts
    gain: np.ndarray  # (BLOCK + most levels + 1,) scratch for `redraw_subsets`
    sigma_prior: SigmaPrior
    results: np.ndarray  # (3,) `sigma`, and the numbers of proposals accepted and made


class Workspace(NamedTuple):
    """A forest that is lent to compiled code, such as the mixture's, by `ForestSampler.workspace`.

    With few cells, a sweep that is called from Python spends most of its time in Python. So such a
    caller adds its data to `count` and `weight`, calls `sweep_once`, and reads `values`.
    """

    places: np.ndarray  # (rows,) each row's index among the distinct rows
    # (stages or 1, distinct rows) `prior.leaves` defines the counts and the weights.
    count: np.ndarray  # type: ignore[assignment]
    weight: np.ndarray
    values: np.ndarray  # (stages or 1, padded distinct rows) the trees' sum, without the offset
    buffers: Buffers  # in double precision
    state: SweepState
    soft: SoftCells | None  # None for a hard forest


@kernel
def sweep_once(rng: np.random.Generator, work: Workspace) -> None:
    """Sweep the forest, bring ``work.values`` up to date, and empty the counts and weights."""
    # numba resolves `soft is None` while compiling only if `soft` is an argument.
    _sweep_once(rng, work, work.soft)


@kernel
def _sweep_once(rng: np.random.Generator, work: Workspace, soft: SoftCells | None) -> None:
    count, weight, buffers, state = work.count, work.weight, work.buffers, work.state
    rows, pairs = buffers.rows, buffers.pairs
    state.counted[:] = False
    fill_rows(buffers, state.leaves, count, weight)
    with_total = None if soft is None else SoftCells(soft.shares, soft.terms, rows.count.sum())
    run_sweeps(rng, state, rows, with_total, 1, True)
    if pairs.stop:
        stop = fill_pairs(buffers, state.leaves, count, weight)
        bins, counts, weights, ranks, table, scores, partial_sums, start, _ = pairs
        filled = Cells(bins, counts, weights, ranks, table, scores, partial_sums, start, stop)
        run_sweeps(rng, state, filled, with_total, 1, True)
    shares = None if soft is None else soft.shares
    sum_trees(state.forest, rows.bins, work.values, rows.ranks[0], rows.table, shares)
    count[:], weight[:] = 0.0, 0.0


@kernel
def run_sweeps(
    rng: np.random.Generator,
    state: SweepState,
    cells: Cells,
    soft: SoftCells | None,
    times: int,
    backfits: bool,
) -> None:
    """Sweep the forest ``times`` times, and record the outcome in ``state.results``.

    A sweep draws a smooth forest's chances of the widths, visits each tree, redraws rules on
    subsets, and updates a learned ``sigma``. ``soft`` is None for a hard forest. ``backfits`` is
    False if the caller has already visited the trees, with `Threads`.
    """
    grid, leaves, forest, uses, counted, gain, sigma_prior, results = state
    for _ in range(times):
        leaves = leaf_prior(leaves.normal, results[SIGMA], n_trees(forest), leaves.sign)
        if soft is not None:
            draw_width_chances(rng, grid, forest)
        if backfits:
            accepted, proposed = backfit(rng, grid, leaves, forest, uses, counted, cells, soft)
            results[ACCEPTED] += accepted
            results[PROPOSED] += proposed
        if forest.subsets.size:
            redraw_subsets(rng, grid, leaves, forest, counted, cells, soft, gain)
        if sigma_prior.median:
            results[SIGMA] = learn_sigma(rng, forest, leaves, results[SIGMA], sigma_prior)


@kernel
def learn_sigma(
    rng: np.random.Generator, forest: Forest, leaves: LeafPrior, sigma: float, prior: SigmaPrior
) -> float:
    """Trade level between the trees, and then return a new ``sigma`` given the leaves."""
    sums = trade_levels(rng, forest, leaves)
    return update_sigma(rng, sigma, prior, leaves.normal, sums, n_trees(forest))


class Threads:
    """Backfits on up to ``most`` threads, for as long as that is faster than one thread.

    The draws do not depend on the number of threads. On a busy machine, threads mostly wait for
    each other, so both ways are timed. A smooth forest always takes one thread.
    """

    def __init__(self, most: int = 1) -> None:
        self.most = most if CAN_WAIT else 1
        # The latest time for each tree and cell, with several threads (True) and with one.
        self._seconds = {True: 0.0, False: 0.0}
        self._passes = 0

    def count(self, cells: Cells) -> int:
        """Return the number of threads that these cells can keep busy."""
        return max(min(self.most, cells.partial_sums.shape[1] // _FEWEST_CHUNKS), 1)

    def backfit(
        self, rng: np.random.Generator, state: SweepState, cells: Cells, soft: SoftCells | None
    ) -> tuple[int, int]:
        """Visit each tree once. Return the numbers of proposals accepted and made."""
        if soft or self.count(cells) == 1:
            return _backfit(rng, state, cells, soft)
        self._passes += 1
        shared = self._seconds[True] <= self._seconds[False]
        if self._passes % _RETRY == 0:
            shared = not shared
        start = time.perf_counter()
        if shared:
            tally = shared_backfit(self.count(cells), rng, state, cells)
        else:
            tally = _backfit(rng, state, cells, None)
        work = len(state.counted) * cells.stop  # Passes differ in both their trees and their cells.
        self._seconds[shared] = (time.perf_counter() - start) / work
        return tally


def _backfit(
    rng: np.random.Generator, state: SweepState, cells: Cells, soft: SoftCells | None
) -> tuple[int, int]:
    grid, leaves, forest, uses, counted, *_ = state
    return backfit(rng, grid, leaves, forest, uses, counted, cells, soft)


def shared_backfit(
    n_threads: int, rng: np.random.Generator, state: SweepState, cells: Cells
) -> tuple[int, int]:
    """Visit each tree once, with the cells divided among ``n_threads`` threads.

    The first thread changes ``rng`` and ``state``, and the others have copies, so all make the same
    proposals. They get the same totals from `partial_sums`, so they also make the same decisions.
    The calling thread only waits, so that an interrupt cannot leave a thread waiting for a partner.
    """
    # The threads share the grid, which is large and is only read.
    copies = [deepcopy((rng, state), {id(state.grid): state.grid}) for _ in range(1, n_threads)]
    ends = CHUNK * (np.arange(n_threads + 1) * cells.partial_sums.shape[1] // n_threads)
    all_started = threading.Barrier(n_threads)

    def run(rng: np.random.Generator, state: SweepState, start: int, stop: int) -> tuple[int, int]:
        scratch = {"table": cells.table.copy(), "scores": cells.scores.copy()}
        share = cells._replace(start=start, stop=min(stop, cells.stop), **scratch)
        all_started.wait()
        return _backfit(rng, state, share, None)

    with ThreadPoolExecutor(n_threads) as pool:
        try:
            runs = [
                pool.submit(run, *copy, *span)
                for copy, span in zip([(rng, state), *copies], pairwise(ends.tolist()), strict=True)
            ]
        except BaseException:
            all_started.abort()
            raise
    return runs[0].result()
