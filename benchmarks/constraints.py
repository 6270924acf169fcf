"""Additive forests beside free ones and beside a spline GAM, and the cost of the constraints."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import datasets, measures, problems, real_fits, real_sets, report
from benchmarks.command import Options, main
from benchmarks.real_sets import Table
from benchmarks.samplers import Settings, timed

MOST_FITTED = 1500
TREES, SWEEPS = 200, 50  # in each timed run
# These are the tables of `real_sets.TWENTY` whose outcome is a number or has two classes.
TABLES = (
    *("concrete", "diamond price", "life expectancy", "house prices", "computer prices"),
    *("Ames prices", "hotel rates", "credit", "churn", "diabetes", "spam"),
)


def _curves(x: np.ndarray) -> np.ndarray:
    return 5 * np.sin(2 * np.pi * x[0]) + 20 * (x[1] - 0.5) ** 2 + 10 * x[2] + np.exp(2 * x[3])


def _steps(x: np.ndarray) -> np.ndarray:
    return (
        6 * (x[0] > 0.3) + 4 * (abs(x[1] - 0.5) > 0.25) + 2 * np.floor(4 * x[2]) - 3 * (x[3] > 0.7)
    )


def _waves(x: np.ndarray) -> np.ndarray:
    return 2 * sum(np.sin((2 + j) * x[j] + j) for j in range(len(x)))


# Each takes the ten columns, as (columns, rows). The first two ignore six of them.
TRUTHS = {"curves": _curves, "steps": _steps, "ten waves": _waves}


def _fit(
    fitted: Table, new: pd.DataFrame, settings: Settings, **options: Any
) -> tuple[np.ndarray, float]:
    """Return the draws of the forest at the ``new`` rows, and the seconds of sampling."""
    import pymc as pm

    import pymc_cloglog as pc
    from benchmarks.samplers.ours import sample_model

    X, y = fitted.X, fitted.y
    with pm.Model() as model:
        if fitted.outcome == "binary":
            f = pc.NormalBART("f", X, sigma=1.5, store=False, **options)
            pc.Binary("y", f, link="logit", observed=y)
        else:
            f = pc.NormalBART("f", X, mu=y.mean(), sigma=y.std(), store=False, **options)
            pm.Normal("y", f, tau=pm.Gamma("precision", 1.5, 0.015 * y.var()), observed=y)
        run = sample_model(model, settings)
        predict = pc.predict_proba if fitted.outcome == "binary" else pc.predict_mean
        return predict(run.idata, datasets.known_levels(new, X)).values, run.seconds


def truths(options: Options) -> None:
    """Additive truths."""
    settings, rows, ratios = options.settings(chains=2, draws=150), options.size(500, 100), []
    report.note(
        f"{rows} rows of ten columns, noise of deviation 1, {settings}. Each cell has the RMSE of "
        "the mean at 1,000 new rows, the coverage of its 90% intervals, and its worst R-hat."
    )
    report.header("truth", "forest", "free", "additive", "ratio of the errors")
    for seed, name in enumerate(options.sets or list(TRUTHS)[: options.size(3, 1)]):
        rng = np.random.default_rng(seed)
        X, new = (pd.DataFrame(problems.covariates(n, rng)).add_prefix("x") for n in (rows, 1000))
        fitted = Table("number", X, rng.normal(TRUTHS[name](X.to_numpy().T)))
        truth = TRUTHS[name](new.to_numpy().T)
        for kind, smooth in {"hard": False, "smooth": True}.items():
            errors, cells = [], []
            for groups in (None, "additive"):
                draws, _ = _fit(
                    fitted, new, settings, smooth=smooth, interaction_constraints=groups
                )
                errors.append(measures.rmse(truth, draws.mean(axis=(0, 1))))
                covered, rhat = measures.coverage(draws, truth, 0.9), measures.worst_rhat(draws)
                cells.append(f"{errors[-1]:.3f}; {covered:.0%}; {rhat:.2f}")
            ratios.append(errors[1] / errors[0])
            report.row(name, kind, *cells, ratios[-1])
    report.targets(report.at_most("geometric mean of the ratios", stats.gmean(ratios), 0.8))


def _spline_designs(fitted: Table, new: pd.DataFrame) -> Iterator[list[np.ndarray]]:
    """Yield the designs of the fitted and the new rows, for each number and spacing of knots.

    A column with few values gets an indicator for each. A missing number gets the median, and an
    indicator.
    """
    from sklearn.preprocessing import QuantileTransformer, SplineTransformer

    both, n = pd.concat([fitted.X, new]), len(fitted.y)
    curved = [c for c in fitted.X.select_dtypes("number") if fitted.X[c].nunique() > 3]
    levels = both.drop(columns=curved).astype(object)
    indicators = [pd.get_dummies(levels[c]) for c in levels] + [both[curved].isna()]
    numbers = both[curved].fillna(fitted.X[curved].median()).to_numpy(float)
    ranks = QuantileTransformer(n_quantiles=min(n, 200)).fit(numbers[:n]).transform(numbers)
    for x in (numbers, ranks):
        for knots in (3, 6, 12):
            splines = SplineTransformer(knots).fit(x[:n]).transform(x)
            yield np.split(np.hstack([splines, *indicators]).astype(float), [n])


def _gam(fitted: Table, scored: Table) -> float:
    """Return the loss of cubic splines, whose knots and ridge penalty are cross-validated."""
    from sklearn.linear_model import LogisticRegressionCV, RidgeCV

    found = []
    for X, new in _spline_designs(fitted, scored.X):
        if fitted.outcome == "binary":
            tuning = {"cv": 5, "scoring": "neg_log_loss", "solver": "newton-cholesky"}
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                model = LogisticRegressionCV(Cs=np.logspace(-1.5, 2, 8), **tuning).fit(X, fitted.y)
            found.append((model.scores_[1].mean(axis=0).max(), model.predict_proba(new)))
        else:
            model = RidgeCV(np.logspace(-4, 2, 19)).fit(X, fitted.y)
            found.append((model.best_score_, model.predict(new)))
    return real_fits.loss(fitted, scored, max(found, key=lambda pair: pair[0])[1])


def real_tables(options: Options) -> None:
    """An additive smooth forest and a spline GAM."""
    settings, ratios = options.settings(chains=2, draws=150), []
    report.note(
        f"At most {MOST_FITTED:,} rows are fitted, with {settings}. The loss is the held-out RMSE "
        "or log loss, and R-hat is that of the held-out predictions."
    )
    report.header("set", "GAM", "forest", "ratio", "median R-hat", "worst R-hat", "seconds")
    for name in options.sets or TABLES[: options.size(len(TABLES), 1)]:
        fitted, scored = real_sets.SETS[name]().split()
        fitted = fitted.rows(slice(options.size(MOST_FITTED, 200)))
        run = _fit(fitted, scored.X, settings, smooth=True, interaction_constraints="additive")
        ours, gam = real_fits.result(fitted, scored, *run), _gam(fitted, scored)
        ratios.append(ours.loss / gam)
        report.row(
            name, gam, ours.loss, ratios[-1], ours.median_rhat, ours.worst_rhat, ours.seconds
        )
    report.targets(report.at_most("geometric mean of the ratios", stats.gmean(ratios), 1))


@cache
def _sweeper(rows: int, columns: int, constraints: str | None) -> Callable[[], None]:
    """Return a function that makes `SWEEPS` sweeps of `TREES` trees, on an additive truth."""
    import pymc as pm

    import pymc_cloglog as pc
    from pymc_cloglog.trees.sampler import ForestSampler

    rng = np.random.default_rng(0)
    X = rng.random((rows, columns))
    y = rng.normal(_curves(X.T))
    options = {"interaction_constraints": constraints} if constraints else {}
    with pm.Model():
        f = pc.NormalBART("f", X, m=TREES, beta=1, sigma=y.std(), store=False, **options)
    spec = f.owner.op.spec
    sampler = ForestSampler(spec.header, spec.grid(X), X)
    sampler.load(spec.start(y.std()), y.std())
    return lambda: sampler.sweep(rng, np.ones(rows), y - y.mean() - sampler.values, SWEEPS)


def _microseconds(rows: int, columns: int, constraints: str | None) -> float:
    return 1e6 * timed(_sweeper(rows, columns, constraints))[1] / (SWEEPS * TREES)


def _use_checkout(checkout: Path | None) -> None:
    """Prepare a new process. All take the same core, so that they meet the same load."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if checkout:
        sys.path.insert(0, str(checkout))


def cost(options: Options) -> None:
    """The time of a sweep."""
    report.note(
        "The median CPU microseconds for each visit to a hard tree. The forests take turns."
    )
    here, other = (
        ProcessPoolExecutor(1, get_context("spawn"), _use_checkout, (checkout,))
        for checkout in (None, options.against)
    )
    runs = {"additive": (here, "additive"), "pairs": (here, "pairs"), "free": (here, None)}
    if options.against:
        runs["free, in the other checkout"] = (other, None)
    report.header("rows", "columns", *runs)
    ratios = []
    with here, other:
        for size in ((100, 10), (2000, 10), (2000, 100)):
            rounds = [
                [pool.submit(_microseconds, *size, kind).result() for pool, kind in runs.values()]
                for _ in range(options.size(45, 6))
            ]
            times = np.array(rounds[5:])  # The first rounds grow the trees.
            report.row(*size, *np.median(times, axis=0))
            ratios.append(np.median(times[:, 2] / times[:, -1]))
    if options.against:
        report.targets(report.at_most("the free forests' ratio of times", stats.gmean(ratios), 1))
    else:
        report.note("To compare with a checkout that has no constraints, give it as --against.")


if __name__ == "__main__":
    main(__doc__, [truths, real_tables, cost])
