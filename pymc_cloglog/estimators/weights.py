"""Weights for PyMC's own likelihoods, which take none."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_cloglog.data.messages import warn


def weigh(outcome: Variable, weights: np.ndarray) -> None:
    """Raise each row's likelihood to the power of its weight.

    The observed variable counts each row once, and predicts. The potential adds the rest. It reads
    that variable and no copy of its values, so that `kfold` sees it and leaks no held-out row.
    """
    if np.all(weights == 1):
        return
    if len(weights) >= 10 and np.isclose(weights.sum(), 1):
        warn(
            "sample_weight adds up to 1, so all the data count as a single row. "
            "Divide it by its mean, not by its sum."
        )
    distribution = outcome.owner.clone().outputs[outcome.index]
    logp = pm.logp(distribution, outcome, warn_rvs=False)
    pm.Potential("sample_weight", (weights - 1) * logp)
