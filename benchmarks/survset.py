"""Held-out integrated Brier scores on SurvSet, beside the models of scikit-survival."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_cloglog as pc
from benchmarks import datasets, measures, report
from benchmarks.command import WITH_STAGES, Options, main
from benchmarks.problems import Survival
from benchmarks.samplers import OURS, SEED, Settings, timed
from benchmarks.samplers.ours import sample_model
from pymc_cloglog.analysis.scores.survival import Times, brier_errors

MOST_ROWS, MOST_COLUMNS, LEAST_EVENTS = 1100, 20, 100

type Curves = Callable[[Survival, pd.DataFrame, np.ndarray], np.ndarray]
"""From training data, new rows and times to survival probabilities: row, time."""


def brier(options: Options) -> None:
    """Integrated Brier score on SurvSet, beside scikit-survival."""
    settings, folds = options.settings(chains=2), options.size(5, 2)
    rhats: list[float] = []
    models: dict[str, Curves] = {
        name: partial(forest_curves, name == WITH_STAGES, settings, rhats)
        for name in options.chosen(WITH_STAGES, OURS)
    }
    models |= peers() if options.chosen("scikit-survival") else {}
    report.note(
        f"Held-out curves of {folds} folds, from the 10th to the 80th percentile of the times. "
        f"Ours has the default forest and bins, and {settings}."
    )
    report.header("data", "rows", *models, "our worst R-hat")
    scores, seconds = [], []
    for study, data in list(studies().items())[: options.size(100, 1)]:
        runs = [timed(held_out_errors, curves, data, folds) for curves in models.values()]
        scores.append([errors.mean() for errors, _ in runs])
        seconds.append([spent / folds for _, spent in runs])
        report.row(study, len(data.time), *scores[-1], max(rhats, default=np.nan))
        rhats.clear()
    table = pd.DataFrame(scores, columns=list(models))
    # Our two models would take ranks from each other, so only the default is ranked.
    ranks = table.drop(columns=WITH_STAGES, errors="ignore").rank(axis=1).mean()
    report.row("mean rank", "", *ranks.reindex(list(models)), "")
    report.row("CPU seconds per fit", "", *np.mean(seconds, axis=0), "")
    if OURS in models and "Cox" in models:
        report.targets(
            report.at_most("mean rank", ranks[OURS], ranks.drop(OURS).min()),
            report.at_most("largest ratio to Cox", (table[OURS] / table["Cox"]).max(), 1.02),
        )


def studies() -> dict[str, Survival]:
    """Every data set of SurvSet that is of moderate size, and whose covariates are fixed."""
    from SurvSet.data import SurvLoader

    loader, found = SurvLoader(), {}
    rule = f"not is_td and n <= {MOST_ROWS} and n_fac + n_num <= {MOST_COLUMNS}"
    for name in sorted(loader.df_ds.query(rule)["ds"], key=str.lower):
        table = loader.load_dataset(ds_name=name)["df"]
        X = table.filter(regex="^(num|fac)_")
        X = X.astype({c: "category" if c.startswith("fac") else float for c in X})
        if table["event"].sum() >= LEAST_EVENTS:
            found[name] = Survival(X, table["time"].to_numpy(float), table["event"].to_numpy(bool))
    return found


def held_out_errors(curves: Curves, data: Survival, folds: int) -> np.ndarray:
    """Each row's part in the integrated Brier score, as `pc.score` computes it."""
    times, n = np.linspace(*np.quantile(data.time, [0.1, 0.8]), 50), len(data.time)
    times = times[times < data.time.max()]
    labels, survival = datasets.fold_labels(n, folds), np.empty((n, len(times)))
    for fold in range(folds):
        held_out = labels == fold
        survival[held_out] = curves(data.rows(~held_out), data.rows(held_out).X, times)
    rows = Times(np.full(n, -np.inf), data.time, data.event, np.ones(n))
    return np.trapezoid(brier_errors(rows, survival, times), times) / np.ptp(times)


def forest_curves(
    staged: bool,
    settings: Settings,
    rhats: list[float],
    data: Survival,
    new_X: pd.DataFrame,
    times: np.ndarray,
) -> np.ndarray:
    """The default model, or that with stages. Its worst R-hat is appended to ``rhats``."""
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        bins = pc.time_bins(data.time, data.event) if staged else None
        r = pc.LogGammaBART("r", data.X, stages=None if bins is None else len(bins))
        pc.PiecewiseExponential("t", r, bins=bins, event=data.event, observed=data.time)
    idata = sample_model(model, settings).idata
    curves = pc.predict_survival(
        idata, times, datasets.known_levels(new_X, data.X), model=model
    ).values
    rhats.append(measures.worst_rhat(curves[..., :: len(times) // 4]))
    return curves.mean(axis=(0, 1))


def peers() -> dict[str, Curves]:
    """Common settings of each, the same for every data set."""
    from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    estimators = {
        # The slight ridge keeps the fit finite when a rare level has no events in a fold.
        "Cox": CoxPHSurvivalAnalysis(alpha=0.1, ties="efron"),
        "random survival forest": RandomSurvivalForest(200, min_samples_leaf=15, random_state=SEED),
        "gradient boosting": GradientBoostingSurvivalAnalysis(subsample=0.5, random_state=SEED),
    }
    return {name: partial(_peer_curves, estimator) for name, estimator in estimators.items()}


def _peer_curves(
    estimator: Any, data: Survival, new_X: pd.DataFrame, times: np.ndarray
) -> np.ndarray:
    X, new = (pd.get_dummies(rows, drop_first=True, dtype=float) for rows in (data.X, new_X))
    X, new = ((rows.fillna(X.median()) - X.mean()) / X.std().replace(0, 1) for rows in (X, new))
    estimator.fit(X, np.rec.fromarrays([data.event, data.time], names="event,time"))
    steps = estimator.predict_survival_function(new, return_array=True)
    reached = np.searchsorted(estimator.unique_times_, times, "right")
    return np.column_stack([np.ones(len(new)), steps])[:, reached]


if __name__ == "__main__":
    main(__doc__, [brier])
