"""Each method's fit to a real table, and its draws for the held-out rows.

Draws have the shape chain, draw, row, and then class or time if there is one. They are of class
probabilities, of survival at `survival_times`, or of means.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from benchmarks import datasets, measures
from benchmarks.real_sets import Table
from benchmarks.samplers import SEED, Settings, timed

BOOSTING_GRID = {"learning_rate": [0.03, 0.1], "max_depth": [2, 4, 7]}


class Result(NamedTuple):
    """Of the held-out predictions. A method without chains has no R-hat and no ESS."""

    seconds: float
    loss: float
    worst_rhat: float = np.nan
    median_ess: float = np.nan
    median_rhat: float = np.nan
    tree_megabytes: float = np.nan  # in the trace
    seconds_to_predict: float = np.nan


def survival_times(fitted: Table) -> np.ndarray:
    """Four quantiles of the event times."""
    return np.quantile(fitted.y[fitted.event], [0.2, 0.4, 0.6, 0.8])


def _periods(table: Table, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many of the times each row outlived, and whether it died before the next."""
    passed = np.searchsorted(times, table.y)
    return passed, table.event & (passed < len(times))


def loss(fitted: Table, scored: Table, mean: np.ndarray) -> float:
    """Log loss of the class, or of the period of death; for counts and numbers, the RMSE."""
    rows = np.arange(len(mean))
    if scored.outcome in ("count", "number"):
        return measures.rmse(scored.y, mean)
    if scored.outcome != "survival":
        return float(-np.log(mean[rows, scored.y]).mean())
    passed, died = _periods(scored, survival_times(fitted))
    alive = np.pad(mean, [(0, 0), (1, 1)], constant_values=(1, 0))
    return float(-np.log(alive[rows, passed] - died * alive[rows, passed + 1]).mean())


def result(fitted: Table, scored: Table, draws: np.ndarray, seconds: float) -> Result:
    """The loss of the draws' mean, and their convergence."""
    score = loss(fitted, scored, draws.mean(axis=(0, 1)))
    if len(draws) == 1:
        return Result(seconds, score)
    if scored.outcome == "binary":  # One says as much as both, and the smaller is not rounded to 1.
        draws = np.where(draws[..., 0].mean(axis=(0, 1)) < 0.5, draws[..., 0], draws[..., 1])
    draws = draws[:, :, np.ptp(draws, axis=(0, 1)) > 0]
    rhats = array_stats.rhat(draws, chain_axis=0, draw_axis=1)
    return Result(seconds, score, rhats.max(), measures.median_ess(draws), np.median(rhats))


def ours(
    fitted: Table, scored: Table, settings: Settings, staged: bool, checkout: Path | None
) -> Result:
    """Plain ``pm.sample()``. Only a fresh process can take the package from another checkout."""
    if checkout:
        sys.path.insert(0, str(checkout))
    return of_model(our_model(fitted, settings, staged), fitted, scored, settings)


def our_model(fitted: Table, settings: Settings, staged: bool = False) -> Any:
    """One forest, "r", under the outcome's usual likelihood."""
    import pymc as pm

    import pymc_cloglog as pc
    from benchmarks.samplers.ours import log_rate, normal_model

    X, y, outcome = fitted.X, fitted.y, fitted.outcome
    with normal_model(X, y, settings) if outcome == "number" else pm.Model() as model:
        if outcome == "survival":
            bins = pc.time_bins(y, fitted.event)
            r = log_rate(X, settings, len(bins) if staged else None)
            pc.PiecewiseExponential("y", r, bins=bins, event=fitted.event, observed=y)
        elif outcome == "count":
            pm.Poisson("y", y.mean() * pm.math.exp(log_rate(X, settings)), observed=y)
        elif outcome != "number":
            r = log_rate(X, settings, int(y.max()) if staged else None)
            (pc.Binary if outcome == "binary" else pc.Ordinal)(
                "y", r, link=settings.link, observed=y
            )
    return model


def of_model(model: Any, fitted: Table, scored: Table, settings: Settings) -> Result:
    """Sample one of our models, and predict."""
    import pymc_cloglog as pc
    from benchmarks.samplers.ours import sample_model

    def predict(idata: Any) -> np.ndarray:
        if fitted.outcome == "survival":
            return pc.predict_survival(idata, survival_times(fitted), new).values
        if fitted.outcome in ("ordinal", "binary"):
            return pc.predict_proba(idata, new).values
        draws = pc.predict(idata, "r", new).values
        return fitted.y.mean() * np.exp(draws) if fitted.outcome == "count" else draws

    with model:
        run, new = sample_model(model, settings), datasets.known_levels(scored.X, fitted.X)
        predict(run.idata.isel(draw=slice(10), missing_dims="ignore"))  # This may compile.
        draws, seconds = timed(predict, run.idata)
    megabytes = run.idata.posterior["r_trees"].nbytes / 1e6
    found = result(fitted, scored, draws, run.seconds)
    return found._replace(tree_megabytes=megabytes, seconds_to_predict=seconds)


def _by_period(X: pd.DataFrame, periods: np.ndarray) -> pd.DataFrame:
    """Each row once for each of its periods."""
    rows = np.repeat(np.arange(len(X)), periods)
    return X.iloc[rows].assign(period=np.concatenate([np.arange(n) for n in periods]))


def _for_peers(fitted: Table, scored: Table) -> tuple[Table, pd.DataFrame]:
    """The peers have no survival model, so they classify each period at risk."""
    if fitted.outcome != "survival":
        return fitted, scored.X
    times = survival_times(fitted)
    passed, died = _periods(fitted, times)
    X = _by_period(fitted.X, passed + died)
    y = X["period"].to_numpy() == np.repeat(passed, passed + died)
    new = _by_period(scored.X, np.full(len(scored.X), len(times)))
    return Table("binary", X.reset_index(drop=True), y.astype(int)), new


def _from_peers(scored: Table, draws: np.ndarray) -> np.ndarray:
    if scored.outcome != "survival":
        return draws
    return draws[..., 0].reshape(*draws.shape[:2], len(scored.X), -1).cumprod(axis=-1)


def boosting(fitted: Table, scored: Table) -> Result:
    """scikit-learn's histogram boosting: tuned by three folds, and stopped early."""
    from sklearn import ensemble
    from sklearn.model_selection import GridSearchCV

    table, new = _for_peers(fitted, scored)
    options = {"max_iter": 1000, "early_stopping": True, "random_state": SEED}
    if classes := table.outcome in ("ordinal", "binary"):
        model, score = ensemble.HistGradientBoostingClassifier(**options), "neg_log_loss"
    else:
        options["loss"] = "poisson" if table.outcome == "count" else "squared_error"
        model, score = ensemble.HistGradientBoostingRegressor(**options), "neg_mean_squared_error"
    search, seconds = timed(
        GridSearchCV(model, BOOSTING_GRID, scoring=score, cv=3).fit, table.X, table.y
    )
    mean = search.predict_proba(new) if classes else search.predict(new)
    return result(fitted, scored, _from_peers(scored, mean[None, None]), seconds)


def catboost(fitted: Table, scored: Table) -> Result:
    """CatBoost at its defaults, on one thread. A missing level is a level."""
    from catboost import CatBoostClassifier, CatBoostRegressor

    table, new = _for_peers(fitted, scored)
    text = list(table.X.select_dtypes("category"))
    X, new = (x.assign(**{c: x[c].astype(object).map(str) for c in text}) for x in (table.X, new))
    classes = table.outcome in ("ordinal", "binary")
    quiet = {"verbose": False, "allow_writing_files": False, "thread_count": 1}
    kind = CatBoostClassifier if classes else CatBoostRegressor
    model, seconds = timed(kind(cat_features=text, random_seed=SEED, **quiet).fit, X, table.y)
    mean = model.predict_proba(new) if classes else model.predict(new)
    return result(fitted, scored, _from_peers(scored, mean[None, None]), seconds)


def stochtree(fitted: Table, scored: Table, settings: Settings) -> Result:
    """Cloglog if ordinal, and probit if binary. Missing values get medians and flags."""
    from benchmarks.problems import Regression
    from benchmarks.samplers.stochtree import fit

    table, new = _for_peers(fitted, scored)
    both = pd.get_dummies(pd.concat([table.X, new]), dtype=float).astype(float)
    flags = both.isna().loc[:, both.isna().any()]
    both = np.hstack([both.fillna(both[: len(table.y)].median()), flags])
    X, new = np.split(both, [len(table.y)])
    classes = table.outcome in ("ordinal", "binary")
    problem = (
        Regression(table.outcome, X, table.y) if classes else Regression("normal", X, 1.0 * table.y)
    )
    run, seconds = timed(fit, problem, settings)
    draws = run.predict(new, "probability" if classes else "linear")
    if table.outcome == "binary":
        draws = np.stack([1 - draws, draws], axis=-1)
    return result(fitted, scored, _from_peers(scored, draws), seconds)
