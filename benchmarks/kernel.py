"""Compare the time of a sweep with a lower bound: one fused pass over its arrays for each tree."""

import time
from collections.abc import Callable

import numba
import numpy as np
import pymc as pm

import pymc_cloglog as pc
from benchmarks import problems, report
from benchmarks.command import Options, main
from pymc_cloglog.trees.sampler import ForestSampler
from pymc_cloglog.trees.sampler.cells import pad

TREES = 100
SWEEPS = 20


@numba.njit(fastmath=True)
def _fused_passes(bins: np.ndarray, count: np.ndarray, weight: np.ndarray, passes: int) -> float:
    """For each tree, only read one column and the counts, and multiply the weights."""
    total = np.float32(0)
    for done in range(passes):
        column = bins[done % len(bins)]
        for i in range(len(weight)):
            weight[i] *= np.float32(1.0001) if column[i] > 127 else np.float32(0.9999)
            total += count[i]
    return total


def _fastest(run: Callable[[], object]) -> float:
    """Return the least CPU time of five runs."""
    times = []
    for _ in range(5):
        start = time.process_time()
        run()
        times.append(time.process_time() - start)
    return min(times)


def _nanoseconds(rows: int) -> tuple[float, float]:
    """Return the time of a sweep and of the fused passes, for each row and tree."""
    problem, rng = problems.normal(rows), np.random.default_rng(0)
    y = problems.log_risk(problem.X)
    count = rng.poisson(np.exp(y)).astype(float)
    with pm.Model():
        spec = pc.LogGammaBART("r", problem.X, m=TREES, store=False).owner.op.spec
    sampler = ForestSampler(spec.header, spec.grid(problem.X), problem.X)
    sampler.load(spec.start(1.0), 1.0)

    def sweeps() -> None:
        sampler.sweep(rng, count, np.exp(sampler.values), SWEEPS)

    sweeps()
    arrays = pad((255 * problem.X.T).astype(np.uint8)), pad(count, "f4"), pad(np.ones(rows, "f4"))
    limit = _fastest(lambda: _fused_passes(*arrays, TREES * SWEEPS))
    scale = 1e9 / (rows * TREES * SWEEPS)
    return scale * _fastest(sweeps), scale * limit


def limit(options: Options) -> None:
    """The kernel and the machine's limit."""
    report.note(f"Poisson counts, {TREES} trees. CPU nanoseconds for each row, tree and sweep.")
    report.header("rows", "kernel", "one fused pass", "ratio")
    for rows in (2000, 20_000, 200_000)[: options.size(3, 1)]:
        kernel, fused = _nanoseconds(rows)
        report.row(rows, kernel, fused, kernel / fused)


if __name__ == "__main__":
    main(__doc__, [limit])
