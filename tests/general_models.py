"""Forests under PyMC's own likelihoods and in products, each built from the rows of a frame."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_cloglog as pc


def simulate(n=30, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "a": rng.random(n),
        "b": rng.random(n),
        "treated": rng.integers(0, 2, n).astype(float),
        "level": rng.integers(0, 3, n),
        "share": rng.uniform(0.1, 0.9, n),
        "real": rng.normal(size=n),
        "time": rng.exponential(size=n),
        "event": rng.random(n) < 0.7,
    }
    return pd.DataFrame(columns)


def f(d, name="f", **options):
    return pc.NormalBART(name, d[["a", "b"]], m=3, sigma=0.5, **options)


def varying(d):
    return f(d) + d["treated"].to_numpy() * f(d, "effect")


def cutpoints():
    return pm.Normal("cuts", [-1, 1], transform=pm.distributions.transforms.ordered)


def mean_and_scale(d):
    both = f(d, outputs=2)
    return both[:, 0], pt.exp(both[:, 1])


def censored(d, dist):
    time = d["time"].to_numpy()
    pm.Censored("y", dist, upper=np.where(d["event"], np.inf, time), observed=time)


def gamma(d):
    log_mean, scale = mean_and_scale(d)
    pm.Gamma("y", mu=pt.exp(log_mean), sigma=scale, observed=d["time"])


def beta(d):
    logit, precision = mean_and_scale(d)
    pm.Beta("y", mu=pt.sigmoid(logit), nu=precision, observed=d["share"])


MODELS = {
    "negative binomial": lambda d: pm.NegativeBinomial(
        "y", mu=pt.exp(f(d)), alpha=pm.Exponential("alpha", 1), observed=d["level"]
    ),
    "zero-inflated": lambda d: pm.ZeroInflatedPoisson(
        "y", psi=pt.sigmoid(f(d, "g")), mu=pt.exp(f(d)), observed=d["level"]
    ),
    "binomial": lambda d: pm.Binomial("y", 2 + d["treated"], logit_p=f(d), observed=d["level"]),
    "categorical": lambda d: pm.Categorical("y", logit_p=f(d, outputs=3), observed=d["level"]),
    "bernoulli": lambda d: pm.Bernoulli("y", logit_p=f(d), observed=d["event"]),
    "ordered logistic": lambda d: pm.OrderedLogistic("y", f(d), cutpoints(), observed=d["level"]),
    "ordered probit": lambda d: pm.OrderedProbit("y", f(d), cutpoints(), observed=d["level"]),
    "student": lambda d: pm.StudentT("y", 3, mu=f(d), sigma=1, observed=d["real"]),
    "quantile": lambda d: pm.AsymmetricLaplace("y", mu=f(d), b=1, q=0.8, observed=d["real"]),
    "mean and scale": lambda d: pm.Normal("y", *mean_and_scale(d), observed=d["real"]),
    "gamma": gamma,
    "beta": beta,
    "weibull": lambda d: censored(d, pm.Weibull.dist(1.5, pt.exp(f(d)))),
    "log-normal": lambda d: censored(d, pm.LogNormal.dist(f(d), 1.0)),
    "causal normal": lambda d: pm.Normal("y", varying(d), observed=d["real"]),
    "causal ordinal": lambda d: pc.Ordinal("y", varying(d), levels=range(3), observed=d["level"]),
    "causal survival": lambda d: pc.PiecewiseExponential(
        "y", varying(d), np.zeros(2), bins=[0, 1], event=d["event"], observed=d["time"]
    ),
    "logit link": lambda d: pc.Binary("y", f(d), link="logit", observed=d["event"]),
}


def build(name, rows):
    with pm.Model() as model:
        MODELS[name](rows)
    return model
