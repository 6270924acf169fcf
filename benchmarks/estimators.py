"""The estimators at their defaults, beside CatBoost, NGBoost, boosting and stochtree."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import pymc_cloglog as pc
from benchmarks import measures, number_fits, number_sets, real_fits, real_sets, report
from benchmarks.command import QUICK_DRAWS, Options, main
from benchmarks.real_fits import Result
from benchmarks.real_sets import Table
from benchmarks.samplers import OURS, SEED, timed
from pymc_cloglog.estimators import BARTClassifier, BARTRegressor, BARTSurvival

FOLDS = 5

type Split = tuple[Table, Table]


def _fit(kind: Any, X: pd.DataFrame, y: np.ndarray, options: Options) -> tuple[Any, float, bool]:
    """Return the fitted estimator, its CPU seconds, and whether it warned of convergence."""
    short = {"draws": QUICK_DRAWS, "tune": QUICK_DRAWS} if options.quick else {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimator, seconds = timed(kind(random_state=SEED, **short).fit, X, y)
    return estimator, seconds, any(w.category is ConvergenceWarning for w in caught)


def _ours(fitted: Table, scored: Table, options: Options, warned: list[bool]) -> Result:
    y, predict = fitted.y, pc.predict_mean
    if fitted.outcome == "survival":
        kind, y = BARTSurvival, np.rec.fromarrays([fitted.event, y])
        predict = partial(pc.predict_survival, times=real_fits.survival_times(fitted))
    elif fitted.outcome in ("binary", "ordinal"):
        kind, predict = partial(BARTClassifier, order=range(y.max() + 1)), pc.predict_proba
    else:
        kind = BARTRegressor
    estimator, seconds, has_warned = _fit(kind, fitted.X, y, options)
    warned.append(has_warned)
    with warnings.catch_warnings(action="ignore"):  # Held-out rows may be new in some way.
        draws = predict(estimator.fit_, data=scored.X, new_groups="average").values
    return real_fits.result(fitted, scored, draws, seconds)


def _wanted(names: list[str], options: Options) -> list[str]:
    names = [name for name in names if name in (options.sets or names)]
    return names[: options.size(len(names), 1)]


def _splits(options: Options) -> Iterator[tuple[str, list[Split]]]:
    for name in _wanted(list(real_sets.TWENTY), options):
        if (table := real_sets.SETS[name]()).outcome not in ("number", "count"):
            yield name, [table.split()]
    paths = {path.stem: path for path in options.small.glob("*.csv")} if options.small else {}
    for name in _wanted(sorted(paths), options):
        frame = pd.read_csv(paths[name])
        table = real_sets.numbers(frame, frame.columns[-1])
        order = np.random.default_rng(0).permutation(len(frame))
        folds = [order[k::FOLDS] for k in range(FOLDS)][: options.splits]
        yield name, [(table.rows(np.setdiff1d(order, new)), table.rows(new)) for new in folds]


def _over_folds(method: Callable[[Table, Table], Result], splits: list[Split]) -> Result:
    """Only numbers have several folds, so the losses pool as root mean squares."""
    seconds, losses, rhats = np.array([method(*split)[:3] for split in splits]).T
    return Result(seconds.mean(), np.sqrt(np.mean(losses**2)), rhats.max())


def _peers(options: Options) -> dict[str, Callable[[Table, Table], Result]]:
    peers = {
        "catboost": real_fits.catboost,
        "boosting": real_fits.boosting,
        "stochtree": partial(real_fits.stochtree, settings=options.settings(4, 250)),
    }
    return {name: peers[name] for name in options.chosen(*peers)}


def _compare(results: list[dict[str, Result]]) -> Iterator[report.Target]:
    """Print each method's mean rank and median time, and yield the targets on them."""
    seconds, losses = (
        pd.DataFrame([{name: x[k] for name, x in row.items()} for row in results]) for k in (0, 1)
    )
    mean_rank = losses.rank(axis=1).mean().round(4)
    report.header("", *losses)
    report.row("mean rank", *mean_rank)
    report.row("median seconds", *seconds.median())
    yield report.at_most("our slowest fit, in seconds", seconds[OURS].max(), 90)
    if len(mean_rank) > 1:
        yield report.at_most("our mean rank", mean_rank[OURS], mean_rank.drop(OURS).min())
    if "catboost" in seconds:
        ratio = seconds[OURS].median() / seconds["catboost"].median()
        yield report.at_most("our median time over CatBoost's", ratio, 4)


def ranks(options: Options) -> None:
    """Classes and times, and the small tables: mean rank by held-out loss."""
    warned: list[bool] = []
    methods = {OURS: partial(_ours, options=options, warned=warned), **_peers(options)}
    report.note(
        "The real tables' splits and losses are those of `benchmarks.real_data`. Those in --small "
        f"have the RMSE over {options.splits or FOLDS} of {FOLDS} folds. The seconds are the CPU "
        "time of our whole fit, and R-hat is the worst of our held-out predictions."
    )
    report.header("set", "seconds", "R-hat", *methods)
    found = []
    for name, splits in _splits(options):
        found.append({key: _over_folds(method, splits) for key, method in methods.items()})
        ours = found[-1][OURS]
        report.row(name, ours.seconds, ours.worst_rhat, *(x.loss for x in found[-1].values()))
    report.targets(*_compare(found), report.at_most("fits that warn", np.mean(warned), 0.2))


def _least_coverage(y: np.ndarray, means: np.ndarray, quantiles: np.ndarray) -> float:
    """Return the least coverage of the 90% intervals, among the fifths of the predicted means."""
    is_covered = (quantiles[:, 0] <= y) & (y <= quantiles[:, -1])
    return min(is_covered[part].mean() for part in np.array_split(np.argsort(means), 5))


def _number(fitted: Table, scored: Table, options: Options) -> tuple[Result, dict[str, float]]:
    """Fit the regressor to one table, and return its result and its figures."""
    regressor, seconds, has_warned = _fit(BARTRegressor, fitted.X, fitted.y, options)
    with warnings.catch_warnings(action="ignore"):  # Held-out rows may be new in some way.
        draws = pc.predict_mean(regressor.fit_, scored.X, new_groups="average").values
        quantiles = regressor.predict_quantiles(scored.X, number_fits.LEVELS)
    result = real_fits.result(fitted, scored, draws, seconds)
    peers = [getattr(number_fits, name) for name in options.chosen(*number_fits.PEERS)]
    best = min((number_fits.crps(scored.y, f(fitted, scored)) for f in peers), default=np.nan)
    bias = regressor.predict(fitted.X).mean() - fitted.y.mean()
    return result, {
        "CRPS": (crps := number_fits.crps(scored.y, quantiles)),
        "over the best peer's": crps / best,
        "RMSE": result.loss,
        "over a constant's": result.loss / measures.rmse(scored.y, fitted.y.mean()),
        "least coverage": _least_coverage(scored.y, draws.mean(axis=(0, 1)), quantiles),
        "error of the mean": bias / measures.standard_error(fitted.y),
        "seconds": seconds,
        "R-hat": result.worst_rhat,
        "warns": int(has_warned),
    }


def numbers(options: Options) -> None:
    """Numbers in their raw units: accuracy, coverage and convergence."""
    report.note(
        f"Each table has up to {number_sets.MOST_FITTED:,} rows to fit. The CRPS is set beside the "
        "best of CatBoost with uncertainty, NGBoost and quantile boosting. Coverage is of 90% "
        "intervals, in the worst fifth of the held-out predictions. The error of the mean "
        "prediction on the training rows is in standard errors. R-hat is the worst of the held-out "
        "means. The ranks are by RMSE."
    )
    results, rows = [], []
    for name in _wanted(list(number_sets.SETS), options):
        split = number_sets.split(name)
        ours, figures = _number(*split, options)
        results.append({OURS: ours} | {key: f(*split) for key, f in _peers(options).items()})
        if not rows:
            report.header("set", "rows scored", *figures, *_peers(options))
        rows.append(figures)
        peers = [results[-1][key].loss for key in _peers(options)]
        report.row(name, len(split[1].y), *figures.values(), *peers)
    found = pd.DataFrame(rows)
    ratios = found["over the best peer's"]
    report.targets(
        report.at_most("CRPS ratio, geometric mean", np.exp(np.log(ratios).mean()), 0.9),
        report.at_most("CRPS ratio, worst", ratios.max(), 1.05),
        report.at_most("RMSE over a constant's, worst", found["over a constant's"].max(), 1),
        report.at_least("least coverage", found["least coverage"].min(), 0.83),
        report.at_most("error of the mean, worst", found["error of the mean"].abs().max(), 2),
        report.at_most("fits that warn", found["warns"].mean(), 0.2),
        *_compare(results),
    )


if __name__ == "__main__":
    main(__doc__, [numbers, ranks])
