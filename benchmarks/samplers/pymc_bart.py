"""pymc-bart at its defaults, with NUTS for the other parameters, in stock PyMC models."""

import numpy as np
import pymc as pm
import pymc_bart as pmb
import pytensor.tensor as pt
from bartrs import PGBART

from benchmarks.problems import Regression
from benchmarks.samplers import SEED, Fit, Settings
from benchmarks.samplers.sampling import sample


def fit(problem: Regression, settings: Settings) -> Fit:
    """Sample. It cannot thin, so a request for sweeps gets one whole sweep per draw."""
    with pm.Model() as model:
        build = _ordinal if problem.outcome == "ordinal" else _normal
        build(pm.Data("X", problem.X), problem.y, settings.trees or 50)
        run = sample(settings, PGBART([model["r"]], batch=(1.0, 1.0)) if settings.sweeps else None)

    def fitted(rows: int) -> np.ndarray:
        r = run.idata.posterior["r"].values[..., :rows]
        if problem.outcome == "normal":
            return r
        cumulative = run.idata.posterior["baseline"].values.cumsum(axis=-1)[:, :, None]
        return -np.diff(np.exp(-np.exp(r)[..., None] * cumulative), prepend=1.0, append=0.0)

    def predict(X: np.ndarray) -> np.ndarray:
        with model:
            pm.set_data({"X": X})
            drawn = pm.sample_posterior_predictive(
                run.idata, sample_vars=["r"], random_seed=SEED, progressbar=False
            )
        return drawn.posterior_predictive["r"].values

    return Fit(lambda: run.seconds, fitted, predict, run.warnings)


def _ordinal(X: pt.TensorVariable, y: np.ndarray, trees: int) -> None:
    # The forest takes its start and its scale from this stand-in for the predictor.
    r = pmb.BART("r", X, (y.mean() - y) / y.std(), m=trees)
    baseline = pm.Exponential("baseline", 1.0, shape=int(y.max()))
    stages = np.arange(y.max())
    passed = pt.exp(r) * pt.dot((stages < y[:, None]).astype(float), baseline)
    stopped = pt.log1mexp(-pt.exp(r) * baseline[np.minimum(y, stages[-1])])
    pm.Potential("y", pt.sum((y < y.max()) * stopped - passed))


def _normal(X: pt.TensorVariable, y: np.ndarray, trees: int) -> None:
    r = pmb.BART("r", X, y, m=trees)
    pm.Normal("y", r, pm.HalfNormal("sigma", y.std()), observed=y)
