"""stochtree: its own cloglog model for ordinal outcomes, and its defaults for the rest."""

from dataclasses import replace

import numpy as np
from stochtree import BARTModel, OutcomeModel

from benchmarks.problems import Regression
from benchmarks.samplers import SEED, Fit, Settings, timed

TREES = {"ordinal": 50, "binary": 200, "normal": 200}
OUTCOMES = {
    "ordinal": ("ordinal", "cloglog"),
    "binary": ("binary", "probit"),
    "normal": ("continuous", "identity"),
}


def fit(problem: Regression, settings: Settings) -> Fit:
    """Run independent chains, one after another."""
    chains, seconds = timed(_chains, problem, settings)

    def sampling_seconds() -> float:
        _, shortest = timed(_chains, problem, replace(settings, draws=1, sweeps=1))
        sweeps = settings.draws * (settings.sweeps or 1)
        return (seconds - shortest) * sweeps / (sweeps - 1)

    def predict(X: np.ndarray, scale: str = "linear") -> np.ndarray:
        values = [chain.predict(X, terms="y_hat", scale=scale) for chain in chains]
        return np.moveaxis(np.array(values), -1, 1)

    scale = "probability" if problem.outcome == "ordinal" else "linear"
    return Fit(sampling_seconds, lambda rows: predict(problem.X[:rows], scale), predict)


def _chains(problem: Regression, settings: Settings) -> list[BARTModel]:
    return [_chain(problem, settings, SEED + chain) for chain in range(settings.chains)]


def _chain(problem: Regression, settings: Settings, seed: int) -> BARTModel:
    normal, sweeps = problem.outcome == "normal", settings.sweeps or 1
    model = BARTModel()
    model.sample(
        problem.X,
        problem.y,
        # Its default greedy start is no sweep, so it is left out when sweeps are timed.
        num_gfr=0 if settings.sweeps else 5,
        num_burnin=settings.draws * sweeps,
        num_mcmc=settings.draws,
        general_params={
            "outcome_model": OutcomeModel(*OUTCOMES[problem.outcome]),
            "sample_sigma2_global": normal,
            "keep_every": sweeps,
            "random_seed": seed,
            "num_threads": 1,
        },
        mean_forest_params={
            "num_trees": settings.trees or TREES[problem.outcome],
            "sample_sigma2_leaf": normal,
        },
    )
    return model
