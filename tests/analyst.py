"""Quick ways to fit and evaluate models, with PyTensor's compiler out of the way."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr


def interpreted(function, *args, **kwargs):
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return function(*args, **kwargs)


def value_of(expression):
    return interpreted(expression.eval)


def fixed(sigma):
    """A ``sigma`` that a normal forest keeps. It would take a plain number as a first guess."""
    return pt.constant(sigma, dtype="float64")


def fit(draws=10, **options):
    defaults = {"tune": draws, "chains": 1, "cores": 1, "random_seed": 1, "quiet": True}
    return interpreted(pm.sample, draws, compute_convergence_checks=False, **(defaults | options))


def predictive(idata, **options):
    return interpreted(
        pm.sample_posterior_predictive, idata, random_seed=1, progressbar=False, **options
    )


def log_likelihood(idata):
    found = interpreted(
        pm.compute_log_likelihood, idata, extend_inferencedata=False, progressbar=False
    )
    return found.to_dataset() if isinstance(found, xr.DataTree) else found


def trace_of(**draws):
    """A posterior of one chain, written by hand."""
    variables = {
        name: (("chain", "draw", *(f"{name}_{k}" for k in range(1, np.ndim(v)))), np.array([v]))
        for name, v in draws.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


def survey(n=60, seed=0):
    """Covariates of every kind, with a text index, and a rating that falls with age."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, n),
            "income": np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
            "region": np.resize(["north", "east", "south", "west"], n),
        },
        index=[f"p{seed}-{i}" for i in range(n)],
    )
    return X, np.digitize(rng.normal(size=n) - (X["age"].to_numpy() - 50) / 15, [-0.6, 0.6])
