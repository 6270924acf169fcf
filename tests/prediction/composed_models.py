"""Composed models, put together from the usual parts in each usual spelling."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from hypothesis import strategies as st

import pymc_cloglog as pc

SITES = ["oslo", "bern", "riga"]


def rows(n, seed):
    rng = np.random.default_rng(seed)
    frame = {"x": np.linspace(0, 1, n), "kind": np.resize(["a", "b"], n)}
    frame |= {"z": rng.normal(size=n), "w": rng.normal(size=n), "years": rng.uniform(0.5, 2, n)}
    frame |= {"trials": rng.integers(3, 9, n), "limit": rng.uniform(1, 3, n)}
    return pd.DataFrame(frame | {"site": np.resize(np.roll(SITES, seed), n)})


def data(df, name):
    return pm.Data(name, df[name])


def site(df):
    return pm.Data("site_index", pd.Index(SITES).get_indexer(df["site"]))


def design(df):
    return pm.Data("Z", df[["z", "w"]], dims=("row", "term"))


def slopes():
    return pm.Normal("b", 0, 0.3, dims="term")


def spread():
    return pm.HalfNormal("tau", 0.4)


def correlated(df):
    u = pm.MvNormal("u", np.zeros(2), [[0.1, 0.05], [0.05, 0.1]], dims=("site", "term"))
    index = site(df)
    return u[index, 0] + u[index, 1] * data(df, "w")


FORESTS = {
    "normal": lambda X: pc.NormalBART("f", X, mu=0.0, sigma=0.4, m=4),
    "log-gamma": lambda X: pc.LogGammaBART("f", X, sigma=0.4, m=4),
    "outputs": lambda X: pc.NormalBART("f", X, mu=0.0, sigma=0.3, m=4, outputs=2).sum(axis=1),
    "two": lambda X: FORESTS["normal"](X) - pc.NormalBART("g", X[["x"]], mu=0.0, sigma=0.2, m=2),
}
# The spellings within one part give the same model.
PARTS = {
    "intercept": [lambda df: pm.Normal("a", 0, 0.3), lambda df: pm.Normal("a", 0, 0.3)[None]],
    "offset": [
        lambda df: pt.log(data(df, "years")),
        lambda df: pm.Deterministic("offset", -pt.log(1 / data(df, "years"))),
    ],
    "linear": [
        lambda df: design(df) @ slopes(),
        lambda df: (design(df) * slopes()).sum(axis=-1),
        lambda df: pm.math.dot(slopes(), design(df).T),
        lambda df: (b := slopes())[0] * (Z := design(df))[:, 0] + b[1] * Z[:, 1],
    ],
}
GROUPS = {
    "none": lambda df: 0,
    "centred": lambda df: pm.Normal("u", 0, spread(), dims="site")[site(df)],
    "scaled first": lambda df: (spread() * pm.Normal("v", dims="site"))[site(df)],
    "scaled last": lambda df: spread() * pm.Normal("v", dims="site")[site(df)],
    "take": lambda df: pt.take(pm.Normal("u", 0, spread(), dims="site"), site(df)),
    "zero sum": lambda df: pm.ZeroSumNormal("u", spread(), dims="site")[site(df)],
    "frailty": lambda df: pt.log(pm.Gamma("u", 8, 8, dims="site"))[site(df)],
    "correlated": correlated,
}


def direct(distribution, parameters):
    return lambda eta, df, y: distribution("y", **parameters(eta, df), observed=y)


def bounded(wrapper, dist, lower, upper):
    def likelihood(eta, df, y):
        limit = data(df, upper) if isinstance(upper, str) else upper
        return wrapper("y", dist(eta), lower=lower, upper=limit, observed=y)

    return likelihood


def mixed(*components):
    return lambda eta, df, y: pm.Mixture("y", [0.3, 0.7], [c(eta) for c in components], observed=y)


def custom(dist):
    return lambda eta, df, y: pm.CustomDist("y", eta, dist=dist, observed=y)


def ours(family, **options):
    return lambda eta, df, y: family("y", eta, observed=y, **options)


exp, expit = pt.exp, pt.sigmoid
OF_PYMC = {
    pm.Normal: lambda e, _: {"mu": e, "sigma": pm.HalfNormal("noise") + 0.3},
    pm.StudentT: lambda e, _: {"nu": 5, "mu": e, "sigma": exp(e / 2)},
    pm.Laplace: lambda e, _: {"mu": e, "b": 0.7},
    pm.AsymmetricLaplace: lambda e, _: {"mu": e, "b": 2, "q": 0.7},
    pm.Logistic: lambda e, _: {"mu": e, "s": 0.7},
    pm.Gumbel: lambda e, _: {"mu": e, "beta": 0.7},
    pm.Moyal: lambda e, _: {"mu": e, "sigma": 0.7},
    pm.SkewNormal: lambda e, _: {"mu": e, "sigma": 1, "alpha": -2},
    pm.SkewStudentT: lambda e, _: {"a": 4, "b": 6, "mu": e, "sigma": 1},
    pm.ExGaussian: lambda e, _: {"mu": e, "sigma": 0.5, "nu": 1},
    pm.Cauchy: lambda e, _: {"alpha": e, "beta": 0.7},
    pm.Uniform: lambda e, _: {"lower": -exp(e), "upper": 1 + exp(e)},
    pm.Triangular: lambda e, _: {"lower": -1, "c": expit(e), "upper": 2},
    pm.VonMises: lambda e, _: {"mu": e / 3, "kappa": 60},
    pm.TruncatedNormal: lambda e, _: {"mu": e, "sigma": 1, "lower": -0.5},
    pm.LogNormal: lambda e, _: {"mu": e, "sigma": 0.5},
    pm.Gamma: lambda e, _: {"alpha": 3, "beta": exp(-e)},
    pm.InverseGamma: lambda e, _: {"alpha": 6, "beta": exp(e)},
    pm.Exponential: lambda e, _: {"lam": exp(e)},
    pm.Weibull: lambda e, _: {"alpha": 1.5, "beta": exp(e)},
    pm.Wald: lambda e, _: {"mu": exp(e), "lam": 4},
    pm.Pareto: lambda e, _: {"alpha": 5 + exp(e), "m": 0.5},
    pm.Rice: lambda e, _: {"nu": exp(e), "sigma": 1},
    pm.HalfNormal: lambda e, _: {"sigma": exp(e)},
    pm.HalfStudentT: lambda e, _: {"nu": 6, "sigma": exp(e)},
    pm.HalfCauchy: lambda e, _: {"beta": exp(e)},
    pm.Beta: lambda e, _: {"mu": expit(e), "nu": 12},
    pm.Kumaraswamy: lambda e, _: {"a": 1 + exp(e), "b": 2},
    pm.LogitNormal: lambda e, _: {"mu": e, "sigma": 0.7},
    pm.HurdleGamma: lambda e, _: {"psi": expit(e), "alpha": 2, "beta": exp(-e)},
    pm.HurdleLogNormal: lambda e, _: {"psi": 0.7, "mu": e, "sigma": 0.5},
    pm.NormalMixture: lambda e, _: {"w": [0.4, 0.6], "mu": e[:, None] + np.array([-2, 1])},
    pm.Poisson: lambda e, _: {"mu": exp(1 + e)},
    pm.NegativeBinomial: lambda e, _: {"mu": exp(1 + e), "alpha": 2},
    pm.Geometric: lambda e, _: {"p": expit(e)},
    pm.DiscreteWeibull: lambda e, _: {"q": expit(e), "beta": 1.3},
    pm.Bernoulli: lambda e, _: {"logit_p": e},
    pm.Binomial: lambda e, df: {"n": data(df, "trials"), "logit_p": e},
    pm.BetaBinomial: lambda e, df: {"n": data(df, "trials"), "alpha": exp(e), "beta": 2},
    pm.ZeroInflatedPoisson: lambda e, _: {"psi": expit(e), "mu": exp(1 + e)},
    pm.ZeroInflatedBinomial: lambda e, df: {"psi": 0.7, "n": data(df, "trials"), "p": expit(e)},
    pm.ZeroInflatedNegativeBinomial: lambda e, _: {"psi": 0.7, "mu": exp(e), "alpha": 2},
    pm.HurdlePoisson: lambda e, _: {"psi": 0.7, "mu": exp(1 + e)},
    pm.HurdleNegativeBinomial: lambda e, _: {"psi": 0.7, "mu": exp(1 + e), "alpha": 2},
    pm.Categorical: lambda e, _: {"logit_p": e[:, None] * np.array([-1, 0, 1])},
    pm.OrderedLogistic: lambda e, _: {"eta": e, "cutpoints": np.array([-0.5, 0.7])},
    pm.OrderedProbit: lambda e, _: {"eta": e, "cutpoints": np.array([-0.5, 0.7])},
    pc.LogGamma: lambda e, _: {"alpha": 2, "loc": e},
}
LIKELIHOODS = {kind.__name__: direct(kind, parameters) for kind, parameters in OF_PYMC.items()} | {
    "tobit": bounded(pm.Censored, pm.Normal.dist, 0, None),
    "censored twice": bounded(pm.Censored, lambda e: pm.Logistic.dist(e, 1), -1, "limit"),
    "censored time": bounded(pm.Censored, lambda e: pm.Weibull.dist(1.5, exp(e)), None, "limit"),
    "detection limit": bounded(pm.Censored, pm.LogNormal.dist, 0.5, None),
    "censored count": bounded(pm.Censored, lambda e: pm.Poisson.dist(exp(1 + e)), 1, 4),
    "censored and truncated": bounded(
        pm.Censored, lambda e: pm.Truncated.dist(pm.Logistic.dist(e, 1), lower=-1), None, "limit"
    ),
    "truncated": bounded(pm.Truncated, lambda e: pm.Laplace.dist(e, 1), -1, "limit"),
    "truncated count": bounded(pm.Truncated, lambda e: pm.Poisson.dist(exp(1 + e)), 1, None),
    "custom, scaled": custom(lambda e, size: e + exp(e / 2) * pm.Logistic.dist(size=size)),
    "custom, exponentiated": custom(lambda e, size: exp(pm.Logistic.dist(e, 0.15, size=size))),
    "custom, shifted count": custom(lambda e, size: 1 + pm.Poisson.dist(exp(e), size=size)),
    "mixed": mixed(lambda e: pm.Normal.dist(e, 0.3), lambda e: pm.Laplace.dist(-e, 1)),
    "mixed counts": mixed(lambda e: pm.Poisson.dist(exp(e)), lambda e: pm.Geometric.dist(expit(e))),
    "Binary": ours(pc.Binary),
    "Binary, probit": ours(pc.Binary, link="probit"),
    "Ordinal": ours(pc.Ordinal, levels=[0, 1, 2]),
    "Ordinal, loglog": ours(pc.Ordinal, levels=[0, 1, 2], link="loglog"),
    "PiecewiseExponential": ours(pc.PiecewiseExponential, gamma=[0.2, -0.3], bins=[0, 0.7]),
}


class Composed(NamedTuple):
    likelihood: str
    forest: str
    parts: dict[str, int]  # with the spelling of each
    groups: str

    def build(self, df, y=None):
        with pm.Model(coords={"site": SITES, "term": ["z", "w"]}) as model:
            eta = FORESTS[self.forest](df[["x", "kind"]]) + GROUPS[self.groups](df)
            for name, spelling in self.parts.items():
                eta += PARTS[name][spelling % len(PARTS[name])](df)
            LIKELIHOODS[self.likelihood](eta, df, np.arange(len(df)) % 2 if y is None else y)
        return model


def composed(likelihoods=tuple(LIKELIHOODS)):
    return st.builds(
        Composed,
        st.sampled_from(likelihoods),
        st.sampled_from(list(FORESTS)),
        st.dictionaries(st.sampled_from(list(PARTS)), st.integers(0, 3)),
        st.sampled_from(list(GROUPS)),
    )
