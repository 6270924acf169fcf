"""Density regression, beside a kernel estimate, normal errors and NGBoost."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

import pymc_cloglog as pc
from benchmarks import datasets, measures, problems, report
from benchmarks.command import Options, main
from benchmarks.samplers import OURS, SEED, Settings, timed
from benchmarks.samplers.ours import density_model, normal_model, sample_model

POINTS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
VALUES = np.linspace(-0.8, 1.6, 121)
MIXTURE = "stick-breaking mixture"

type Sample = tuple[pd.DataFrame, np.ndarray]
type Density = Callable[[Sample, Sample], Scored]
"""Of training and test data."""


class Scored(NamedTuple):
    """The density of each test outcome, over chain, draw and row, and the fit's CPU time."""

    densities: np.ndarray
    seconds: float


def dunson(options: Options) -> None:
    """The simulation of Dunson, Pillai and Park (2007)."""
    rows, settings = options.size(500, 100), options.settings()
    truth = problems.dunson_density(POINTS, VALUES)
    report.note(
        f"{rows} rows, {settings}. Densities at x = {', '.join(map(str, POINTS))}; coverage and "
        "R-hat where the true density is above 0.05."
    )
    report.header("seed", "L1, kernel estimate", "L1, ours", "95% coverage", "worst R-hat")
    results = np.full((options.size(10, 1), 4), np.nan)
    for seed, result in enumerate(results):
        x, y = problems.dunson(rows, seed)
        if options.chosen("statsmodels"):
            result[0] = measures.l1_error(truth, _kernel_estimate(x, y), VALUES)
        if options.chosen(OURS):
            result[1:] = _mixture_scores(x, y, truth, settings)
        report.row(seed, *result)
    kernel, ours, coverage, _ = means = results.mean(axis=0)
    report.row("mean", *means)
    targets = [
        report.at_most("L1 error over the kernel estimate's", ours / kernel, 0.8),
        report.at_least("coverage of 95% bands", coverage, 0.9),
        report.at_most("worst R-hat of any seed", results[:, 3].max(), 1.02),
    ]
    if options.chosen(OURS):
        report.targets(*(targets if options.chosen("statsmodels") else targets[1:]))


def _kernel_estimate(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

    estimate = KDEMultivariateConditional([y], [x], "c", "c", bw="cv_ml", rng=SEED)
    return np.array([estimate.pdf(VALUES, np.full_like(VALUES, point)) for point in POINTS])


def _mixture_scores(
    x: np.ndarray, y: np.ndarray, truth: np.ndarray, settings: Settings
) -> tuple[float, float, float]:
    model = density_model(x[:, None], y)
    idata = sample_model(model, settings).idata
    draws = pc.predict_density(idata, VALUES, POINTS[:, None], model=model).values
    bulk = truth > 0.05
    return (
        measures.l1_error(truth, draws.mean(axis=(0, 1)), VALUES),
        measures.coverage(draws[:, :, bulk], truth[bulk], 0.95),
        measures.worst_rhat(draws[:, :, bulk]),
    )


def bmi(options: Options) -> None:
    """Held-out log score for the body mass index of women."""
    if options.bmi is None:
        report.note("Skipped: give the file with `--bmi`.")
        return
    X, y = datasets.meps_bmi(options.bmi)
    rows, settings = options.size(len(y), 500), options.settings(store=False)
    held_out = datasets.fold_labels(rows, 5) == 0
    train, test = ((X[:rows][r].reset_index(drop=True), y[:rows][r]) for r in (~held_out, held_out))
    report.note(
        f"{len(train[1]):,} training and {len(test[1]):,} test rows; ours has {settings}, NGBoost "
        "its defaults. R-hat is of each test row's density at its outcome."
    )
    report.header("model", "mean log score", "worst R-hat", "CPU seconds")
    scores, seconds, rhats = {}, {}, {}
    for name, density in _bmi_models(options, settings).items():
        densities, seconds[name] = density(train, test)
        scores[name] = np.log(densities.mean(axis=(0, 1)))
        rhats[name] = measures.worst_rhat(densities) if len(densities) > 1 else np.nan
        report.row(name, scores[name].mean(), rhats[name], seconds[name])
    if MIXTURE in scores:
        mixture = scores.pop(MIXTURE)
        report.targets(
            report.at_most("worst R-hat", rhats[MIXTURE], 1.05),
            report.at_most("time over NormalBART's", seconds[MIXTURE] / seconds["NormalBART"], 4),
            *(_gain(name, mixture - score) for name, score in scores.items()),
        )


def _gain(rival: str, gains: np.ndarray) -> report.Target:
    name = f"gain over {rival} (standard error {measures.standard_error(gains):.2g})"
    return report.at_least(name, gains.mean(), 0)


def _bmi_models(options: Options, settings: Settings) -> dict[str, Density]:
    models: dict[str, Density] = {}
    if options.chosen(OURS):
        models[MIXTURE] = partial(_mixture_density, settings)
        models["NormalBART"] = partial(_normal_density, settings)
    if options.chosen("ngboost"):
        models["NGBoost, normal"] = partial(_boosted_density, "Normal")
        models["NGBoost, log-normal"] = partial(_boosted_density, "LogNormal")
    return models


def _mixture_density(settings: Settings, train: Sample, test: Sample) -> Scored:
    model, (X, y) = density_model(*train), test
    run = sample_model(model, settings)
    return Scored(
        pc.predict_density(run.idata, y, X, per_row=True, model=model).values, run.seconds
    )


def _normal_density(settings: Settings, train: Sample, test: Sample) -> Scored:
    model, (X, y) = normal_model(*train, settings), test
    idata, seconds, _ = sample_model(model, settings)
    sd = idata.posterior["precision"].values[..., None] ** -0.5
    return Scored(norm.pdf(y, pc.predict(idata, "r", X, model=model).values, sd), seconds)


def _boosted_density(family: str, train: Sample, test: Sample) -> Scored:
    from ngboost import NGBRegressor, distns

    X, new_X = (pd.get_dummies(table).to_numpy(float) for table, _ in (train, test))
    booster = NGBRegressor(Dist=getattr(distns, family), verbose=False, random_state=SEED)
    booster, seconds = timed(booster.fit, X, train[1])
    return Scored(booster.pred_dist(new_X).dist.pdf(test[1])[None, None], seconds)


if __name__ == "__main__":
    main(__doc__, [dunson, bmi])
