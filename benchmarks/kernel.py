"""The tree kernel: its time beside a lower bound, and its share of a fit."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray

import pymc_cloglog as pc
from benchmarks import problems, real_sets, report
from benchmarks.command import Options, main
from benchmarks.samplers.ours import sample_model
from pymc_cloglog.sampling.blocks import ForestBlock
from pymc_cloglog.trees.sampler import ForestSampler, forest_sampler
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


def _competing_risks() -> pm.Model:
    frame = real_sets.read("survival", "mgus2")
    X, progressed = frame[["age", "sex", "hgb", "creat", "mspike"]], frame["pstat"] == 1
    with pm.Model() as model:
        for cause, event in {
            "cancer": progressed,
            "death": frame["death"].eq(1) & ~progressed,
        }.items():
            r = pc.LogGammaBART(f"r_{cause}", X)
            pc.PiecewiseExponential(cause, r, event=event, observed=frame["ptime"])
    return model


def share(options: Options) -> None:
    """Where the time of a fit goes."""
    settings, model, seconds = options.settings(), _competing_risks(), Counter[str]()
    report.note(f"Two competing risks in `survival/mgus2`, {settings}. Shares of the draws' time.")
    parts = {
        "the tree kernel": [(forest_sampler, "run_sweeps")],
        "tables of trees": [(ForestBlock, "load"), (ForestBlock, "save"), (NDArray, "record")],
    }

    def charged(part: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            start, result = time.process_time(), function(*args, **kwargs)
            seconds[part] += time.process_time() - start
            return result

        return call

    sample_model(model, replace(settings, chains=1, draws=2))  # This compiles.
    with ExitStack() as stack:
        for part, functions in parts.items():
            for owner, name in functions:
                stack.enter_context(patch.object(owner, name, charged(part, getattr(owner, name))))
        total = sample_model(model, settings).seconds
    report.header("part", "seconds", "share")
    for part, spent in [*seconds.items(), ("the other moves, and PyMC", total - seconds.total())]:
        report.row(part, spent, spent / total)
    report.targets(
        report.at_most(
            "writing, reading and recording tables", seconds["tables of trees"] / total, 0.25
        ),
        report.at_most("all but the tree kernel", 1 - seconds["the tree kernel"] / total, 0.25),
    )


if __name__ == "__main__":
    main(__doc__, [limit, share])
