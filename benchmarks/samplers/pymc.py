"""An ordered logistic regression under PyMC's own NUTS: the yardstick for start-up."""

import numpy as np
import pymc as pm
from scipy.special import expit

from benchmarks.problems import Regression
from benchmarks.samplers import Fit, Settings
from benchmarks.samplers.sampling import sample


def fit(problem: Regression, settings: Settings) -> Fit:
    """Sample the linear model of an ordinal outcome."""
    with pm.Model():
        slopes = pm.Normal("slopes", shape=problem.X.shape[1])
        start = np.linspace(-1, 1, problem.y.max())
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", start, 2, transform=ordered, initval=start)
        pm.OrderedLogistic("y", problem.X @ slopes, cuts, compute_p=False, observed=problem.y)
        run = sample(settings)

    def predict(X: np.ndarray) -> np.ndarray:
        return run.idata.posterior["slopes"].values @ X.T

    def fitted(rows: int) -> np.ndarray:
        cutpoints = run.idata.posterior["cuts"].values[:, :, None]
        below = expit(cutpoints - predict(problem.X[:rows])[..., None])
        return np.diff(below, prepend=0.0, append=1.0)

    return Fit(lambda: run.seconds, fitted, predict, run.warnings)
