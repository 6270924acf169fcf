"""Forecasts with `linear=`, and what it costs where there is no trend.

    python -m benchmarks.trends

Every fit is two chains of 150 + 150 draws on one core, unless --chains or --draws says otherwise.
R-hat is the worst among the predictions for up to 50 held-out rows.
"""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from arviz_stats.base import array_stats

import pymc_cloglog as pc
from benchmarks import number_sets, real_sets, report, trend_sets
from benchmarks.command import Options, main
from benchmarks.real_sets import Table

LINEAR: dict[str, Any] = {"linear": ["time"]}
MOST_ROWS = 1000
# These tables have no trend in time. The column is the one that an analyst might wrongly name.
NO_TREND = {
    "concrete": "age",
    "birth weight": "faminc",
    "earthquakes": "depth",
    "fuel economy": "horsepower",
    "wages": "experience",
}
CLASSES_WITHOUT_TREND = {
    ("modeldata", "credit_data", "Status"): "Age",
    ("MASS", "Pima.te", "type"): "bmi",
}


class Score(NamedTuple):
    """A fit's results on held-out rows."""

    loss: float  # the RMSE, or for classes the log loss
    coverage: float  # of the 90% intervals
    r_hat: float
    seconds: float  # of CPU, for sampling


def _model(table: Table, numeric: bool, forest: dict[str, Any]) -> pm.Model:
    with pm.Model() as model:
        if table.outcome == "binary":
            pc.Binary("y", pc.LogGammaBART("f", table.X, store=False, **forest), observed=table.y)
        elif numeric:
            pc.NumericRegression("y", table.X, observed=table.y, **forest)
        else:
            f = pc.NormalBART("f", table.X, sigma=table.y.std(), store=False, **forest)
            precision = pm.Gamma("precision", 1.5, 0.015 * table.y.var())
            pm.Normal("y", f, tau=precision, observed=table.y)
    return model


def _score(
    options: Options, past: Table, future: Table, numeric: bool = False, **forest: Any
) -> Score:
    settings = options.settings(chains=2, draws=150)
    lengths = {"draws": settings.draws, "tune": settings.draws, "chains": settings.chains}
    with _model(past, numeric, forest), warnings.catch_warnings(action="ignore"):
        start = time.process_time()
        idata = pm.sample(
            **lengths, cores=1, random_seed=1, quiet=True, compute_convergence_checks=False
        )
        seconds = time.process_time() - start
        fit, rows = pc.Fit(idata), {"data": future.X, "new_groups": "average"}
        if future.outcome == "binary":
            draws = pc.predict_proba(fit, **rows).values[..., 1]
            chance = draws.mean(axis=(0, 1))
            loss, coverage = -np.log(np.where(future.y, chance, 1 - chance)).mean(), np.nan
        else:
            draws = pc.predict_mean(fit, **rows).values
            low, high = pc.predict_interval(fit, **rows).values.T
            loss = _rmse(draws.mean(axis=(0, 1)), future.y)
            coverage = np.mean((low <= future.y) & (future.y <= high))
    r_hat = array_stats.rhat(draws[..., :50], chain_axis=0, draw_axis=1).max()
    return Score(float(loss), float(coverage), float(r_hat), seconds)


def _rmse(predicted: np.ndarray, y: np.ndarray) -> float:
    return float(np.sqrt(np.mean((predicted - y) ** 2)))


def _least_squares(past: Table, future: Table) -> float:
    """Return the RMSE of a line in time, with an effect for each season or unit."""
    X = pd.get_dummies(pd.concat([past.X, future.X])).assign(one=1.0).to_numpy(float)
    X[:, 0] -= X[:, 0].mean()
    slopes, *_ = np.linalg.lstsq(X[: len(past.y)], past.y)
    return _rmse(X[len(past.y) :] @ slopes, future.y)


def _trending(options: Options) -> list[str]:
    names = [name for name in trend_sets.SETS if name in (options.sets or trend_sets.SETS)]
    return names[: options.size(len(names), 1)]


def _forecasts(options: Options, numeric: bool) -> None:
    columns = ["linear model", "plain forest", "R-hat", "linear=", "R-hat", "coverage"]
    report.header("data", "rows", *columns, "over the better")
    ratios = []
    for name in _trending(options):
        past, future = trend_sets.split(name)
        line, plain = _least_squares(past, future), _score(options, past, future, numeric)
        ours = _score(options, past, future, numeric, **LINEAR)
        ratios.append(ours.loss / min(line, plain.loss))
        scores = line, plain.loss, plain.r_hat, ours.loss, ours.r_hat, ours.coverage
        report.row(name, len(past.y), *scores, ratios[-1])
    report.targets(
        report.at_least("sets within 10% of the better", sum(x <= 1.1 for x in ratios), 8),
        report.at_most("worst RMSE over the better", max(ratios), 1.1),
    )


def forecasts(options: Options) -> None:
    """The RMSE on the last tenth of the times, under a normal likelihood."""
    _forecasts(options, numeric=False)


def regressor(options: Options) -> None:
    """The same under `NumericRegression`, which is the model of `BARTRegressor`."""
    _forecasts(options, numeric=True)


def no_splits(options: Options) -> None:
    """The same forecasts as in the first part, if the trees may not split on the time."""
    report.header("data", "RMSE", "R-hat", "coverage")
    for name in _trending(options):
        ours = _score(options, *trend_sets.split(name), split_prior={"time": 0}, **LINEAR)
        report.row(name, ours.loss, ours.r_hat, ours.coverage)


def _without_trend(options: Options) -> list[tuple[str, str, Table]]:
    tables = [(name, column, number_sets.SETS[name]()) for name, column in NO_TREND.items()]
    for (package, name, outcome), column in CLASSES_WITHOUT_TREND.items():
        frame = real_sets.read(package, name)
        frame[outcome] = frame[outcome] == frame[outcome].value_counts().idxmin()
        tables.append((name, column, real_sets.numbers(frame, outcome, "binary")))
    tables = [x for x in tables if not options.sets or x[0] in options.sets]
    return tables[: options.size(len(tables), 1)]


def no_trend(options: Options) -> None:
    """The cost of naming a column in a table that has no trend, on a random split."""
    columns = ["loss", "R-hat", "with linear=", "R-hat", "loss ratio", "time ratio"]
    report.header("data", "column", *columns, "loss ratio without splits")
    losses, times = [], []
    for name, column, table in _without_trend(options):
        past, future = table.split()
        past = past.rows(slice(MOST_ROWS))
        # This fit comes first, so that nothing is left to compile in the two that are timed.
        line = _score(options, past, future, linear=[column], split_prior={column: 0})
        plain, ours = _score(options, past, future), _score(options, past, future, linear=[column])
        losses.append(ours.loss / plain.loss)
        times.append(ours.seconds / plain.seconds)
        scores = plain.loss, plain.r_hat, ours.loss, ours.r_hat, losses[-1], times[-1]
        report.row(name, column, *scores, line.loss / plain.loss)
    report.targets(
        report.at_most("worst loss ratio", max(losses), 1.02),
        report.at_most("worst time ratio", max(times), 1.2),
    )


if __name__ == "__main__":
    main(__doc__, [forecasts, no_splits, regressor, no_trend])
