"""Fit a table with either library.

Both get the held-out rows in ``X``, without their outcomes, since pymc-bart's predictions at new
rows are not paired with its chains.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from scipy.special import logsumexp

import pymc_cloglog as pc
from benchmarks import measures
from benchmarks.likelihoods.data import Table
from benchmarks.likelihoods.models import MODELS
from benchmarks.samplers import OURS, Settings
from benchmarks.samplers.sampling import Sampled, sample
from pymc_cloglog._pymc.graphs import keeping_rvs


class Result(NamedTuple):
    """Of the predictions at the held-out rows."""

    seconds: float
    rhat: float
    ess_per_second: float
    loss: float


def _our_forest(
    X: np.ndarray, name: str, guess: np.ndarray, mu: Any = None, sigma: Any = 1.0, outputs: int = 0
) -> Variable:
    if sigma is None:
        return pc.LogGammaBART(name, X, store=False)
    return pc.NormalBART(name, X, mu=mu, sigma=sigma, outputs=outputs or None, store=False)


def _their_forest(
    X: np.ndarray, name: str, guess: np.ndarray, mu: Any = None, sigma: Any = 1.0, outputs: int = 0
) -> Variable:
    import pymc_bart as pmb

    if outputs:
        return pmb.BART(name, X, guess, shape=(outputs, len(X))).T
    return pmb.BART(name, X, guess)


def build(sampler: str, table: Table) -> pm.Model:
    fitted, held_out = slice(table.n_fitted), slice(table.n_fitted, None)
    forest = partial(_our_forest if sampler == OURS else _their_forest, table.X)
    with pm.Model() as model:
        likelihood, predictions = MODELS[table.model](forest, table.outcome)
        likelihood(fitted)
        with pm.Model(model=None):
            unseen = likelihood(held_out)
        pm.Deterministic("predictions", predictions[held_out])
        y = table.outcome.y[held_out]
        # For `pm.Censored`, `pm.logp` clones the graph.
        [logp] = keeping_rvs(model.free_RVs, [unseen], lambda v: [pm.logp(v[0], y)])
        pm.Deterministic("logp", logp)
    return model


def fit(sampler: str, table: Table, settings: Settings) -> Result:
    with build(sampler, table):
        return judge(sample(settings))


def judge(run: Sampled) -> Result:
    predictions, logp = (run.idata.posterior[name].values for name in ("predictions", "logp"))
    loss = np.log(logp[..., 0].size) - logsumexp(logp, axis=(0, 1)).mean()
    ess = measures.median_ess(predictions)
    return Result(run.seconds, measures.worst_rhat(predictions), ess / run.seconds, float(loss))
