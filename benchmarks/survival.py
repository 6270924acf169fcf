"""Survival forests: held-out fit, the price of allowing non-proportional hazards, and R-hat."""

import numpy as np
import pandas as pd

import pymc_cloglog as pc
from benchmarks import datasets, measures, problems, report
from benchmarks.command import Options, main
from benchmarks.problems import Survival
from benchmarks.samplers import SEED, Settings
from benchmarks.samplers.ours import sample_model, survival_model
from benchmarks.samplers.sampling import sample_arguments

BINS = 20
FORESTS = ("proportional", "non-proportional")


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


def _forest_curves(
    kind: str, settings: Settings, data: Survival, new_X: pd.DataFrame, times: np.ndarray
) -> np.ndarray:
    model = survival_model(kind, data, None, settings)
    idata = sample_model(model, settings).idata
    return pc.predict_survival(idata, times, new_X, model=model, mean=True).values


if __name__ == "__main__":
    main(__doc__, [deviance, rhat, fallback, sweep])
