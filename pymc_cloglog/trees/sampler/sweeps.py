"""Every update of a forest that needs only its cells, in one call from Python."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import ROOT, Forest, n_trees, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.kinds import update_sigma
from pymc_cloglog.trees.prior.leaves import LeafPrior, leaf_prior
from pymc_cloglog.trees.prior.rules import draw_width_chances, forest_sums
from pymc_cloglog.trees.sampler.backfit import backfit
from pymc_cloglog.trees.sampler.cells import Cells
from pymc_cloglog.trees.sampler.partial_sums import CAN_WAIT, CHUNK
from pymc_cloglog.trees.sampler.shifts import trade_levels
from pymc_cloglog.trees.sampler.soft_leaves import SoftCells
from pymc_cloglog.trees.sampler.subsets import redraw_subsets

# One pass of backfitting on several threads.
#
# Each thread makes the same proposals, from its own copy of the forest and of the generator, and
# looks at its own share of the cells. All get the same sums from the `board`, so they decide alike.

# The arguments of `backfit` that come before the cells.
Pass = tuple[np.random.Generator, Grid, LeafPrior, Forest, np.ndarray, np.ndarray]
_FEWEST_CHUNKS = 3  # for each thread
_RETRY = 64  # passes between trials of the slower choice


class Threads:
    """Uses up to ``most`` threads, while that is faster than one. The draws are the same."""

    def __init__(self, most: int = 1) -> None:
        self.most = most if CAN_WAIT else 1
        self._seconds, self._passes = {True: 0.0, False: 0.0}, 0

    def count(self, cells: Cells) -> int:
        return max(min(self.most, cells.board.shape[1] // _FEWEST_CHUNKS), 1)

    def backfit(self, state: Pass, cells: Cells) -> tuple[int, int]:
        """On a busy machine, threads mostly wait for each other. So both ways are timed."""
        self._passes += 1
        shared = (self._seconds[True] <= self._seconds[False]) != (self._passes % _RETRY == 0)
        start = time.perf_counter()
        n = self.count(cells) if shared else 1
        tally = shared_backfit(n, state, cells) if n > 1 else backfit(*state, cells, None)
        work = len(state[-1]) * cells.stop  # Trees times cells: passes differ in both.
        self._seconds[shared] = (time.perf_counter() - start) / work
        return tally


def shared_backfit(n_threads: int, state: Pass, cells: Cells) -> tuple[int, int]:
    """The calling thread only waits, so that an interrupt leaves no thread without its partners."""
    grid = state[1]  # It is large, and a pass only reads it.
    states = [state, *(deepcopy(state, {id(grid): grid}) for _ in range(1, n_threads))]
    ends = CHUNK * (np.arange(n_threads + 1) * cells.board.shape[1] // n_threads)
    all_started = threading.Barrier(n_threads)

    def run(own: Pass, start: int, stop: int) -> tuple[int, int]:
        scratch = {"table": cells.table.copy(), "scores": cells.scores.copy()}
        share = cells._replace(start=start, stop=min(stop, cells.stop), **scratch)
        all_started.wait()
        return backfit(*own, share, None)

    with ThreadPoolExecutor(n_threads) as pool:
        try:
            runs = [
                pool.submit(run, own, *share)
                for own, share in zip(states, pairwise(ends.tolist()), strict=True)
            ]
        except BaseException:
            all_started.abort()
            raise
    return runs[0].result()


# New values for a random block of trees, as a proposal that the caller may refuse.
#
# Each pass over the block is reversible for the posterior given the cells. The trees and the passes
# come in a random order, so the whole proposal is reversible too. The caller can then correct it to
# any likelihood with a single Metropolis-Hastings test: see docs/maths.md.


class Proposal(NamedTuple):
    places: np.ndarray  # of the block's trees in the forest
    block: Forest  # their replacements
    uses: np.ndarray  # the whole forest's splits on each column, were the proposal accepted
    values: np.ndarray  # and its values
    accepted: int  # changes of structure in the block


@kernel
def copy_trees(source: Forest, places: np.ndarray, target: Forest, targets: np.ndarray) -> None:
    """Copy the trees at ``places`` of one forest to ``targets`` of another."""
    for i in range(len(places)):
        t, u, node = places[i], targets[i], ROOT
        while node:
            target.nodes[u, node] = source.nodes[t, node]
            for word in range(source.subsets.shape[2]):
                target.subsets[u, node, word] = source.subsets[t, node, word]
            node = next_node(source.nodes[t], node, ROOT)


# Every update of a forest that needs only its cells, in one call from Python.


@kernel
def run_sweeps(
    rng: np.random.Generator,
    grid: Grid,
    forest: Forest,
    uses: np.ndarray,
    counted: np.ndarray,
    cells: Cells,
    soft: SoftCells | None,
    gain: np.ndarray,
    leaves: LeafPrior,
    sigma: float,
    median: float,
    times: int,
    backfits: bool,
) -> tuple[float, int, int]:
    """Return the new ``sigma``, and the numbers of proposals accepted and made.

    ``leaves`` gives only their kind, since ``sigma`` moves.
    ``median`` is that of the prior on ``sigma``, or 0 if the forest does not learn it.
    ``backfits`` is False if the caller has visited the trees by itself.
    """
    normal, accepted, proposed = leaves.normal, 0, 0
    for _ in range(times):
        leaves = leaf_prior(normal, sigma, n_trees(forest), leaves.sign)
        if soft is not None:
            draw_width_chances(rng, grid, forest)
        if backfits:
            tally = backfit(rng, grid, leaves, forest, uses, counted, cells, soft)
            accepted, proposed = accepted + tally[0], proposed + tally[1]
        if forest.subsets.size:
            redraw_subsets(rng, grid, leaves, forest, counted, cells, soft, gain)
        if median:
            trade_levels(rng, forest, leaves)
            sums = forest_sums(forest, normal)
            sigma = update_sigma(rng, sigma, median, normal, sums, n_trees(forest))
    return sigma, accepted, proposed
