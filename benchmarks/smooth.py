"""Smooth forests beside hard ones: their error, their convergence and their cost."""

import statistics
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import pymc_cloglog as pc
from benchmarks import measures, problems, real_fits, real_sets, report
from benchmarks.command import Options, main
from benchmarks.problems import Regression
from benchmarks.samplers import Settings, timed
from benchmarks.samplers.ours import normal_model, ordinal_model, sample_model

KINDS = {"hard": False, "smooth": True}
CONVERGING = (
    *("poverty", "affairs", "spam", "diabetes", "leukaemia", "breast cancer", "cirrhosis"),
    *("doctor visits", "articles", "concrete", "house prices"),
)


def small_tables(options: Options) -> None:
    """The ten tables of Linero and Yang (2018)."""
    if options.small is None:
        report.note("Give their folder as --small. The last column of each file is the outcome.")
        return
    settings, errors = options.settings(chains=1, draws=250, store=False), []
    report.note(f"{settings}. The RMSE over five folds.")
    report.header("table", *KINDS)
    for path in sorted(options.small.glob("*.csv"))[: options.size(10, 1)]:
        table = pd.read_csv(path)
        table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
        errors.append([_folds(table, replace(settings, smooth=x)) for x in KINDS.values()])
        report.row(path.stem, *errors[-1])
    report.row("geometric mean", *(means := stats.gmean(errors)))
    report.targets(report.at_most("geometric mean", means[1], 0.7))


def _folds(table: pd.DataFrame, settings: Settings) -> float:
    X, y = table.iloc[:, :-1], table.iloc[:, -1].to_numpy(float)
    order, predicted = np.random.default_rng(0).permutation(len(y)), np.empty(len(y))
    for new in (order[k::5] for k in range(5)):
        with normal_model(X.drop(index=new), np.delete(y, new), settings) as model:
            idata = sample_model(model, settings).idata
            predicted[new] = pc.predict(idata, "r", X.iloc[new], mean=True)
    return measures.rmse(y, predicted)


def _steps(rows: int, seed: int = 0) -> Regression:
    """Friedman's five columns, in steps that vary about as much as his function does."""
    rng = np.random.default_rng(seed)
    x = (X := problems.covariates(rows, rng)).T
    truth = 6 * (x[0] > 0.3) * (x[1] > 0.4) + 4 * (abs(x[2] - 0.5) > 0.25) + 2 * np.floor(4 * x[3])
    truth += 3 * (x[4] > 0.7)
    return Regression("normal", X, rng.normal(truth), truth)


def _against_truth(
    simulate: Callable[..., Regression], rows: int, settings: Settings
) -> tuple[float, float, float, float]:
    problem, new = simulate(rows), simulate(1000, seed=1)
    is_normal = problem.outcome == "normal"
    with (normal_model if is_normal else ordinal_model)(problem.X, problem.y, settings) as model:
        run = sample_model(model, settings)
        draws = (pc.predict_mean if is_normal else pc.predict_proba)(run.idata, new.X).values
    error = measures.rmse(new.truth, draws.mean(axis=(0, 1)))
    return error, measures.coverage(draws, new.truth, 0.9), measures.worst_rhat(draws), run.seconds


def truths(options: Options) -> None:
    """Known functions."""
    settings, rows, targets = options.settings(store=False), options.size(2000, 100), []
    report.note(f"{rows:,} rows, {settings}. Means or class probabilities at 1,000 new rows.")
    report.header("truth", "forest", "RMSE", "90% coverage", "worst R-hat", "seconds")
    cases = {"normal": problems.normal, "ordinal": problems.ordinal, "steps": _steps}
    for name in options.sets or cases:
        found = [_against_truth(cases[name], rows, replace(settings, smooth=x)) for x in (0, 1)]
        for kind, figures in zip(KINDS, found, strict=True):
            report.row(name, kind, *figures)
        ratio, covered = found[1][0] / found[0][0], found[1][1]
        targets.append(report.at_most(f"error, {name}", ratio, 1.05 if name == "steps" else 0.7))
        if name != "steps":
            is_met = 0.85 <= covered <= 0.97
            targets.append(report.Target(f"coverage, {name}", covered, "0.85 to 0.97", is_met))
    report.targets(*targets)


def real_tables(options: Options) -> None:
    """The real tables on which hard forests converge."""
    settings, found = options.settings(store=False), []
    report.note(f"{settings}, as in `benchmarks.real_data`.")
    report.header("set", "forest", "seconds", "loss", "worst R-hat", "median ESS", "median R-hat")
    for name in options.sets or CONVERGING[: options.size(len(CONVERGING), 1)]:
        split = real_sets.SETS[name]().split()
        for kind, smooth in KINDS.items():
            found.append(real_fits.ours(*split, replace(settings, smooth=smooth), False, None))
            report.row(name, kind, *found[-1][:5])
    hard, smooth = found[::2], found[1::2]
    ratios = [new.loss / old.loss for old, new in zip(hard, smooth, strict=True)]
    report.targets(
        report.at_most("worst R-hat", max(result.worst_rhat for result in smooth), 1.02),
        report.at_most("mean of the loss over the hard forest's", statistics.mean(ratios), 1),
    )


def _sample(model: pm.Model, settings: Settings, fits: dict[bool, pc.Fit]) -> float:
    run = sample_model(model, settings)
    fits[settings.smooth] = pc.Fit(run.idata, model=model)
    return run.seconds


def _median_times(runs: list[Callable[[], float]], repeats: int) -> np.ndarray:
    """They take turns, so that a change of load meets them alike."""
    return np.median([[run() for run in runs] for _ in range(repeats)], axis=0)


def cost(options: Options) -> None:
    """A sweep, and predicting."""
    problem, fits = problems.normal(options.size(20_000, 500)), dict[bool, pc.Fit]()
    hard = options.settings(chains=1, draws=50, sweeps=10, store=False)
    report.note(f"{len(problem.y):,} rows, 200 trees, {hard}, of ten sweeps each.")
    report.header("ns for each row and tree", *KINDS)
    both = [replace(hard, smooth=smooth) for smooth in KINDS.values()]
    runs = [partial(_sample, normal_model(problem.X, problem.y, x), x, fits) for x in both]
    times = {"a sweep": _median_times(runs, 5) / (10 * hard.total_draws * len(problem.y))}
    for rows, repeats in ((1, 200), (100, 50), (10_000, 5)):
        X = problems.covariates(rows, np.random.default_rng(1))
        asks = [partial(pc.predict, fits[x], "r", X, mean=True) for x in KINDS.values()]
        runs = [lambda ask=ask: timed(ask)[1] for ask in asks]
        times[f"predicting {rows:,}"] = _median_times(runs, repeats) / (hard.draws * rows)
    for name, seconds in times.items():
        report.row(name, *(1e9 * seconds / 200))
    report.targets(
        *(report.at_most(x, t[1] / t[0], 2.5 if x == "a sweep" else 3) for x, t in times.items())
    )


if __name__ == "__main__":
    main(__doc__, [small_tables, truths, real_tables, cost])
