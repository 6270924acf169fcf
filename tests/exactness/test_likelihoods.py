"""Compares a tuned chain under PyMC's own likelihoods with importance sampling from the prior."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_cloglog as pc
from tests.analyst import fixed
from tests.exactness.monte_carlo import INTERPRETED, assert_means, evaluator, gibbs, start

pytestmark = pytest.mark.slow

X = np.arange(4.0)[:, None]
COUNTS, CLASSES, Y = np.array([0, 3, 1, 5]), np.array([0, 2, 1, 2]), np.array([0.2, 0.9, 0.5, 0.7])
Z, CUTS = np.array([0, 1, 1, 0]), np.array([-0.5, 0.7])
EDGES = np.array([-np.inf, *CUTS, np.inf])


def forests():
    """A learned ``sigma`` would give prior draws so large that their likelihoods underflow."""
    return [pc.NormalBART(name, X, m=2, mu=0.0, sigma=fixed(0.6)) for name in "fg"]


def ordered(cdf, f):
    return np.log(cdf(EDGES[CLASSES + 1] - f) - cdf(EDGES[CLASSES] - f))


def censored(law):
    return np.where(Y < 0.9, law.logpdf(Y), law.logsf(Y))


def survival(eta):
    gamma = np.array([0.2, -0.3])
    pc.PiecewiseExponential("y", eta, gamma, bins=[0, 0.6], event=Y < 0.9, observed=Y)


# Each model, and the log likelihood of each row, as functions of two forests.
MODELS = {
    "negative binomial": (
        lambda f, g: pm.NegativeBinomial("y", mu=pt.exp(f), alpha=2, observed=COUNTS),
        lambda f, g: stats.nbinom.logpmf(COUNTS, 2, 2 / (2 + np.exp(f))),
    ),
    "zero-inflated Poisson": (
        lambda f, g: pm.ZeroInflatedPoisson("y", pt.sigmoid(g), pt.exp(f), observed=COUNTS),
        lambda f, g: np.log(
            special.expit(g) * stats.poisson.pmf(COUNTS, np.exp(f))
            + special.expit(-g) * (COUNTS == 0)
        ),
    ),
    "categorical": (
        lambda f, g: pm.Categorical("y", logit_p=pt.stack([f, g, 0 * f], 1), observed=CLASSES),
        lambda f, g: np.choose(CLASSES, special.log_softmax([f, g, 0 * f], axis=0)),
    ),
    "Bernoulli": (
        lambda f, g: pm.Bernoulli("y", logit_p=2 * f, observed=Z),
        lambda f, g: stats.bernoulli.logpmf(Z, special.expit(2 * f)),
    ),
    "ordered logistic": (
        lambda f, g: pm.OrderedLogistic("y", f, CUTS, observed=CLASSES),
        lambda f, g: ordered(special.expit, f),
    ),
    "ordered probit": (
        lambda f, g: pm.OrderedProbit("y", f, CUTS, observed=CLASSES),
        lambda f, g: ordered(special.ndtr, f),
    ),
    "normal with a scale": (
        lambda f, g: pm.Normal("y", f, pt.exp(g), observed=Y),
        lambda f, g: stats.norm.logpdf(Y, f, np.exp(g)),
    ),
    "gamma with a scale": (
        lambda f, g: pm.Gamma("y", mu=pt.exp(f), sigma=pt.exp(g), observed=Y),
        lambda f, g: stats.gamma.logpdf(Y, np.exp(2 * (f - g)), scale=np.exp(2 * g - f)),
    ),
    "beta": (
        lambda f, g: pm.Beta("y", mu=pt.sigmoid(f), nu=3 * pt.exp(g), observed=Y),
        lambda f, g: stats.beta.logpdf(Y, *(3 * np.exp(g) * special.expit([f, -f]))),
    ),
    "censored Weibull": (
        lambda f, g: pm.Censored("y", pm.Weibull.dist(1.5, pt.exp(f)), None, 0.9, observed=Y),
        lambda f, g: censored(stats.weibull_min(1.5, scale=np.exp(f))),
    ),
    "censored log-normal": (
        lambda f, g: pm.Censored("y", pm.LogNormal.dist(f, 0.8), None, 0.9, observed=Y),
        lambda f, g: censored(stats.lognorm(0.8, scale=np.exp(f))),
    ),
    "causal, normal": (
        lambda f, g: pm.Normal("y", f + Z * g, 0.7, observed=Y),
        lambda f, g: stats.norm.logpdf(Y, f + Z * g, 0.7),
    ),
    "causal, survival": (
        lambda f, g: survival(f + Z * g),
        lambda f, g: (
            (Y < 0.9) * (f + Z * g)
            - np.exp(f + Z * g) * (Y.clip(max=0.6) * np.e**0.2 + (Y - 0.6).clip(0) * np.e**-0.3)
        ),
    ),
    "a potential with a wall": (
        lambda f, g: pm.Potential("p", pt.switch(f.sum() > 0, -abs(f - g).sum(), -np.inf)),
        lambda f, g: np.where(f.sum(axis=1, keepdims=True) > 0, -abs(f - g), -np.inf),
    ),
}


@pytest.fixture(scope="module")
def prior():
    """Return prior draws of two forests, made by pairing the draws of one in five ways."""
    with pm.Model():
        f, _ = forests()
        draws = pm.draw(f, 4000, random_seed=0, **INTERPRETED)
    return np.tile(draws, (5, 1)), np.concatenate([np.roll(draws, k, 0) for k in range(1, 6)])


def summaries(f, g):
    return np.column_stack([f, f**2, g.mean(axis=1), (f * g).mean(axis=1)])


@pytest.mark.parametrize("case", MODELS)
def test_the_posterior(case, prior):
    build, log_likelihood = MODELS[case]
    with pm.Model() as model:
        build(*forests())
    step, point, evaluate = (
        gibbs(model, 3),
        start(model),
        evaluator(model, {0: model["f"], 1: model["g"]}),
    )
    step.setup_chain(np.random.default_rng(0), 20, 0)
    draws = []
    for i in range(170):
        step.tune, point = i < 20, step.step(point)[0]
        draws.append(list(evaluate(point).values()))

    weights, values = special.softmax(log_likelihood(*prior).sum(axis=1)), summaries(*prior)
    mean = weights @ values
    # Each draw of a forest serves five times, so at worst the errors add up five at a time.
    error = np.sqrt(5 * weights**2 @ (values - mean) ** 2)
    found = summaries(*np.moveaxis(draws[20:], 1, 0))
    assert_means({"f": found}, {"f": mean}, {"f": error})


def test_trees_that_cannot_move_are_reported():
    with pm.Model() as model:
        f, _ = forests()
        pm.Potential("p", pt.switch(abs(f).max() < 1e-9, 0.0, -np.inf))
    step, point = gibbs(model, 1), start(model)
    step.setup_chain(np.random.default_rng(0), 0, 20)
    with pytest.warns(UserWarning, match="'f' hardly move.*write it smoothly"):
        for _ in range(20):
            point = step.step(point)[0]
