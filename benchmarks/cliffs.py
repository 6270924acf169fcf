"""Ordinary choices that cost more than their neighbours do."""

import time

import numpy as np
import pandas as pd
import pymc as pm

import pymc_cloglog as pc
from benchmarks import problems, report
from benchmarks.command import Options, main
from benchmarks.samplers.ours import normal_model, ordinal_model, sample_model


def levels(options: Options) -> None:
    """A text column of many levels. ``--sets`` chooses their numbers."""
    rows, rng = options.size(10_000, 500), np.random.default_rng(0)
    settings, targets = options.settings(chains=1, draws=40, sweeps=10, store=False), []
    report.note(
        f"The ordinal problem on {rows:,} rows, and a column whose levels have effects of "
        f"deviation 0.5. {settings}, of ten sweeps. The least of three times."
    )
    report.header("levels", "ms a draw, as integers", "as text", "MB of 4,000 draws")
    for n in map(int, options.sets or (31, 32, 255, 1000, 10_000)[: options.size(5, 2)]):
        X, codes = problems.covariates(rows, rng), rng.permutation(rows) % n
        y = problems.ordinal_outcome(X, rng, rng.normal(0, 0.5, n)[codes]).y
        tables = [
            pd.DataFrame(X).add_prefix("x").assign(shop=x) for x in (codes, pd.Categorical(codes))
        ]
        models = [ordinal_model(table, y, settings) for table in tables]
        runs = [[sample_model(model, settings) for model in models] for _ in range(3)]
        times = np.min([[run.seconds for run in pair] for pair in runs], axis=0)
        size = runs[0][1].idata.posterior["r_trees"].nbytes / settings.draws * 4000 / 1e6
        report.row(n, *(1000 * times / settings.total_draws), size)
        targets.append(report.at_most(f"{n:,} levels", times[1] / times[0], 1.5 if n < 256 else 4))
    report.targets(*targets)


def classes(options: Options) -> None:
    """A softmax of many classes."""
    rows, rng = options.size(2000, 200), np.random.default_rng(0)
    settings, seconds = options.settings(chains=1, draws=15, sweeps=9, store=False), []
    report.note(
        f"{rows:,} rows, a default `NormalBART` for each class, {settings}, of nine sweeps."
    )
    report.header("classes", "ms a draw")
    for n in (3, 20):
        X = problems.covariates(rows, rng)
        y = np.argmax(X @ rng.normal(0, 1, (10, n)) + rng.gumbel(size=(rows, n)), axis=1)
        with pm.Model() as model:
            f = pc.NormalBART("f", X, sigma=1.5, outputs=n, store=False)
            pm.Categorical("y", logit_p=f, observed=y)
        seconds.append(min(sample_model(model, settings).seconds for _ in range(2)))
        report.row(n, 1000 * seconds[-1] / settings.total_draws)
    report.targets(report.at_most("20 classes over 3", seconds[1] / seconds[0], 8))


def _on_cores(model: pm.Model, draws: int, n: int) -> tuple[float, np.ndarray]:
    """The median seconds of a kept draw, on the clock, and the trees."""
    clock: list[float] = []
    idata = pm.sample(
        draws,
        tune=draws,
        chains=1,
        cores=n,
        model=model,
        random_seed=1,
        quiet=True,
        compute_convergence_checks=False,
        callback=lambda trace, draw: clock.append(time.perf_counter()),
    )
    return float(np.median(np.diff(clock[draws:]))), idata.posterior["r_trees"].values


def cores(options: Options) -> None:
    """A second core for one chain."""
    rows, settings = options.size(200_000, 60_000), options.settings(draws=20, store=False)
    report.note(f"{rows:,} rows, one chain of {settings.draws} + {settings.draws} draws.")
    report.header("outcome", "ms a draw, one core", "two", "the same draws")
    cases, targets = {problems.ordinal: ordinal_model, problems.normal: normal_model}, []
    for simulate, build in cases.items():
        problem = simulate(rows)
        model = build(problem.X, problem.y, settings)
        (one, trees), (two, same) = (_on_cores(model, settings.draws, n) for n in (1, 2))
        report.row(problem.outcome, 1e3 * one, 1e3 * two, str(np.array_equal(trees, same, True)))
        targets.append(report.at_least(f"gain, {problem.outcome}", one / two, 1.6))
    report.targets(*targets)


if __name__ == "__main__":
    main(__doc__, [levels, classes, cores])
