"""pymc_cloglog, through plain `pm.sample()`."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.stats import chi2

import pymc_cloglog as pc
from benchmarks.problems import Regression, Survival
from benchmarks.samplers import Fit, Settings
from benchmarks.samplers.sampling import Sampled, sample


def fit(problem: Regression, settings: Settings) -> Fit:
    """Sample the ordinal or the normal model."""
    build = ordinal_model if problem.outcome == "ordinal" else normal_model
    model = build(problem.X, problem.y, settings)
    run = sample_model(model, settings)

    def predict(X: np.ndarray) -> np.ndarray:
        return pc.predict(run.idata, "r", X, model=model).values

    def fitted(rows: int) -> np.ndarray:
        if problem.outcome == "normal":
            return predict(problem.X[:rows])
        return pc.predict_proba(run.idata, problem.X[:rows], model=model).values

    trees = run.idata.posterior["r_trees"]
    return Fit(lambda: run.seconds, fitted, predict, run.warnings, trees.nbytes)


def sample_model(model: pm.Model, settings: Settings) -> Sampled:
    """Sample with the steps that PyMC assigns, unless the sweeps per draw are fixed."""
    with model:
        step = pc.BARTGibbs(sweeps=settings.sweeps) if settings.sweeps else None
        return sample(settings, step, settings.seed)


def log_rate(X: np.ndarray | pd.DataFrame, settings: Settings, stages: int | None = None) -> Any:
    """The forest under a cloglog or a log link."""
    if settings.smooth:
        return pc.NormalBART("r", X, sigma=1.0, smooth=True, **forest_arguments(settings))
    if settings.normal_leaves:
        return pc.NormalBART("r", X, sigma=3.0, **forest_arguments(settings))
    return pc.LogGammaBART("r", X, stages=stages, **forest_arguments(settings))


def ordinal_model(X: np.ndarray, y: np.ndarray, settings: Settings) -> pm.Model:
    """A proportional forest for an ordinal outcome."""
    with pm.Model() as model:
        pc.Ordinal("y", log_rate(X, settings), observed=y)
    return model


def normal_model(X: np.ndarray | pd.DataFrame, y: np.ndarray, settings: Settings) -> pm.Model:
    """Normal errors, with BART's usual prior: 90% sure that they vary less than `y` does."""
    with pm.Model() as model:
        options = forest_arguments(settings) | ({"smooth": True} if settings.smooth else {})
        r = pc.NormalBART("r", X, mu=y.mean(), sigma=y.std(), **options)
        precision = pm.Gamma("precision", 3 / 2, y.var() * chi2.ppf(0.1, 3) / 2)
        pm.Normal("y", r, tau=precision, observed=y)
    return model


def survival_model(kind: str, data: Survival, bins: int | None, settings: Settings) -> pm.Model:
    """A piecewise exponential model: "linear", "proportional" or "non-proportional"."""
    edges = pc.time_bins(data.time, data.event, bins)
    with pm.Model() as model:
        if kind == "linear":
            scaled = pm.Data("X", ((data.X - data.X.mean()) / data.X.std()).to_numpy())
            eta = scaled @ pm.Normal("slopes", shape=data.X.shape[1])
        else:
            stages = None if kind == "proportional" else len(edges)
            eta = pc.LogGammaBART("r", data.X, stages=stages, **forest_arguments(settings))
        pc.PiecewiseExponential("t", eta, bins=edges, event=data.event, observed=data.time)
    return model


def density_model(X: np.ndarray | pd.DataFrame, y: np.ndarray) -> pm.Model:
    """The non-proportional stick-breaking mixture around a forest for the mean."""
    with pm.Model() as model:
        pc.DensityRegression("y", X, observed=y)
    return model


def forest_arguments(settings: Settings) -> dict[str, Any]:
    """Those that differ from the defaults."""
    return {"store": settings.store} | ({"m": settings.trees} if settings.trees else {})
