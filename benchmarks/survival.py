"""Survival forests: held-out fit, the price of allowing non-proportional hazards, and R-hat."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymc_cloglog as pc
from benchmarks import datasets, measures, problems, report
from benchmarks.command import Options, main
from benchmarks.problems import Survival
from benchmarks.samplers import OURS, SEED, Settings, timed
from benchmarks.samplers.ours import sample_model, survival_model
from benchmarks.samplers.sampling import sample_arguments

BINS = 20
FORESTS = ("proportional", "non-proportional")

type Curves = Callable[[Survival, pd.DataFrame, np.ndarray], np.ndarray]
"""From training data, new rows and times to survival probabilities: row, time."""


def deviance(options: Options) -> None:
    """Held-out deviance on the leukaemia data."""
    data, settings = datasets.leukaemia(), options.settings(chains=2, draws=500)
    folds = options.size(5, 2)
    labels = datasets.fold_labels(len(data.time), folds)
    report.note(f"Times in days, {BINS} bins shared by {folds} folds, {settings} per fold.")
    report.header("model", "held-out deviance")
    deviances = []
    for kind in ("linear", *FORESTS):
        model = survival_model(kind, data, BINS, settings)
        idata = sample_model(model, settings).idata
        result = pc.kfold(
            idata, labels, model=model, random_seed=SEED, **sample_arguments(settings)
        )
        deviances.append(-2 * float(result.elpd))
        report.row(kind, deviances[-1])
    linear, proportional, staged = deviances
    report.targets(
        report.at_most("proportional above linear", proportional - linear, 5),
        report.at_least("non-proportional below proportional", proportional - staged, 40),
    )


def rhat(options: Options) -> None:
    """R-hat of survival probabilities on the leukaemia data."""
    data, settings = datasets.leukaemia(), options.settings()
    X = data.X.sample(200, random_state=0)
    times = np.quantile(data.time[data.event], [0.1, 0.3, 0.5, 0.7, 0.9])
    report.note(f"{len(X)} patients at {len(times)} quantiles of the event times, {settings}.")
    results = []
    report.header("model", "median ESS", "CPU seconds of the draws")
    for kind in FORESTS:
        model = survival_model(kind, data, BINS, settings)
        run = sample_model(model, settings)
        draws = pc.predict_survival(run.idata, times, X, model=model).values
        report.row(kind, measures.median_ess(draws), run.seconds)
        results.append(report.at_most(f"worst R-hat, {kind}", measures.worst_rhat(draws), 1.01))
    report.targets(*results)


def fallback(options: Options) -> None:
    """The stage forest's error when the hazards are proportional."""
    rows, settings = options.size(1000, 200), options.settings(chains=2, draws=500)
    new_X, times = problems.proportional_hazards(500, seed=100).X, np.linspace(0.1, 1.5, 15)
    truth = problems.true_survival(new_X, times)
    report.note(f"RMSE of survival probabilities at new rows. {rows:,} rows, {settings}.")
    report.header("seed", *FORESTS)
    errors = []
    for seed in range(options.size(3, 1)):
        data = problems.proportional_hazards(rows, seed)
        curves = [_forest_curves(kind, settings, data, new_X, times) for kind in FORESTS]
        errors.append([measures.rmse(truth, estimate) for estimate in curves])
        report.row(seed, *errors[-1])
    proportional, staged = np.mean(errors, axis=0)
    report.targets(report.at_most("error over the proportional one", staged / proportional, 1.15))


def sweep(options: Options) -> None:
    """The cost of a non-proportional sweep."""
    settings = options.settings(chains=1, draws=50, sweeps=10, store=False)
    simulated = problems.proportional_hazards(options.size(20_000, 500))
    report.note(
        f"{BINS} bins, default trees, `store=False`, {settings} of 10 sweeps. CPU time of tuning "
        "and kept draws, without compilation."
    )
    report.header("data", "rows", *(f"{kind}, ms per sweep" for kind in FORESTS))
    results = []
    for name, data in {"leukaemia": datasets.leukaemia(), "simulated": simulated}.items():
        runs = [sample_model(survival_model(k, data, BINS, settings), settings) for k in FORESTS]
        proportional, staged = (1e3 * run.seconds / settings.total_draws / 10 for run in runs)
        report.row(name, len(data.time), proportional, staged)
        results.append(report.at_most(f"ratio, {name}", staged / proportional, 5))
    report.targets(*results)


def brier(options: Options) -> None:
    """Integrated Brier score, beside scikit-survival."""
    settings, folds = options.settings(chains=2, draws=400), options.size(5, 2)
    ours = {k: partial(_forest_curves, k, settings) for k in FORESTS if options.chosen(OURS)}
    peers = _peer_models() if options.chosen("scikit-survival") else {}
    report.note(
        f"Held-out curves of {folds} folds, from the 10th to the 80th percentile of the times. "
        f"Ours has {settings}; the random survival forest has 300 trees with at least 15 rows a "
        "leaf. CPU time is of building, compiling, fitting and predicting."
    )
    report.header("data", "model", "integrated Brier score", "CPU seconds per fold")
    results = []
    for study, data in datasets.clinical_studies().items():
        scores = {}
        for name, curves in (ours | peers).items():
            scores[name], seconds = timed(_held_out_brier, curves, data, folds)
            report.row(study, name, scores[name], seconds / folds)
        if peers:
            best = min(peers, key=scores.__getitem__)
            results += [
                report.at_most(f"{study}: {kind} over {best}", scores[kind] / scores[best], 1)
                for kind in ours
            ]
    report.targets(*results)


def _held_out_brier(curves: Curves, data: Survival, folds: int) -> float:
    from sksurv.metrics import integrated_brier_score

    first, last = np.quantile(data.time, [0.1, 0.8])
    times = np.linspace(first, last, 50)
    labels = datasets.fold_labels(len(data.time), folds)
    survival = np.empty((len(labels), len(times)))
    for fold in range(folds):
        held_out = labels == fold
        survival[held_out] = curves(data.rows(~held_out), data.rows(held_out).X, times)
    return integrated_brier_score(_records(data), _records(data), survival, times)


def _forest_curves(
    kind: str, settings: Settings, data: Survival, new_X: pd.DataFrame, times: np.ndarray
) -> np.ndarray:
    model = survival_model(kind, data, None, settings)
    idata = sample_model(model, settings).idata
    return pc.predict_survival(idata, times, new_X, model=model, mean=True).values


def _peer_models() -> dict[str, Curves]:
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    # The slight ridge keeps the Cox fit finite when a rare level has no events in a fold.
    cox = CoxPHSurvivalAnalysis(alpha=0.01)
    forest = RandomSurvivalForest(300, min_samples_leaf=15, random_state=SEED)
    return {
        "Cox": partial(_peer_curves, cox),
        "random survival forest": partial(_peer_curves, forest),
    }


def _peer_curves(
    estimator: Any, data: Survival, new_X: pd.DataFrame, times: np.ndarray
) -> np.ndarray:
    encode = partial(pd.get_dummies, drop_first=True, dtype=float)
    estimator.fit(encode(data.X), _records(data))
    return np.array([curve(times) for curve in estimator.predict_survival_function(encode(new_X))])


def _records(data: Survival) -> np.ndarray:
    return np.rec.fromarrays([data.event, data.time], names="event,time")


if __name__ == "__main__":
    main(__doc__, [deviance, rhat, fallback, sweep, brier])
