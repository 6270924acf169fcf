"""One pass of backfitting on several threads.

Each thread makes the same proposals, from its own copy of the forest and of the generator, and
looks at its own share of the cells. All get the same sums from the `board`, so they decide alike.
"""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from itertools import pairwise

import numpy as np

from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior
from pymc_cloglog.trees.sampler.backfit import backfit
from pymc_cloglog.trees.sampler.board import CAN_WAIT, CHUNK
from pymc_cloglog.trees.sampler.cells import Cells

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
