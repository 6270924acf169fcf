"""Each conjugate route against quadrature, in models of two numbers ``a`` and ``b``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_cloglog as pc
from tests.exactness.monte_carlo import assert_means, evaluator, run_chain, stack, with_squares
from tests.exactness.oracle import leaf_distribution

SIZE = np.array([0.5, 1.0, 2.5, 0.8, 1.5])
COUNTS = np.array([0, 3, 4, 1, 2])
TIMES = np.array([0.3, 1.9, 0.2, 0.9, 0.6])
VALUES = np.array([0.7, -1.2, 0.1, 1.6, 0.9])
WEIGHTS = np.array([2, 1, 0, 3, 1])
SUBJECT = np.array([1, 1, 0, 3, 1])


# Each prior adds a variable to the model, and returns it with its distribution.
def log_gamma_stump(name):
    forest = pc.LogGammaBART(name, SIZE[:, None], m=1, alpha=0, sigma=0.9)
    return forest, leaf_distribution(False, 0.9)


def normal_stumps(name):
    return pc.NormalBART(name, SIZE[:, None], m=3, alpha=0, sigma=0.7, mu=0.4), stats.norm(0.4, 0.7)


def log_gamma(name):
    return pc.LogGamma(name, 2.0, 1.5, loc=0.3), stats.loggamma(2.0, loc=0.3 - np.log(1.5))


def log_of_gamma(name):
    return pt.log(pm.Gamma(name, 3.0, 2.0)), stats.loggamma(3.0, loc=-np.log(2.0))


def log_stop(log_hazard):
    return np.log(-np.expm1(-np.exp(log_hazard)))


def two_likelihoods(a, b):
    pm.Poisson("counts", pt.exp(a[SUBJECT]), observed=COUNTS)
    pc.Binary("y", a, b, link="loglog", observed=VALUES > 0)


# The priors, the observed variable, and its log density at each row.
ROUTES = {
    "Poisson": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pm.Poisson("y", SIZE * pt.exp(a[SUBJECT] + b), observed=COUNTS),
        lambda a, b: stats.poisson.logpmf(COUNTS, SIZE * np.exp(a + b)),
    ),
    "exponential": (
        (log_gamma_stump, log_gamma_stump),
        lambda a, b: pm.Exponential("y", scale=pt.exp(-a) / SIZE / pt.exp(b), observed=TIMES),
        lambda a, b: stats.expon.logpdf(TIMES, scale=np.exp(-a - b) / SIZE),
    ),
    "gamma": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pm.Gamma("y", 1 + SIZE, 2 * pt.exp(a + b), observed=TIMES),
        lambda a, b: stats.gamma.logpdf(TIMES, 1 + SIZE, scale=np.exp(-a - b) / 2),
    ),
    "Gumbel regression": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pc.LogGamma("y", 1.5, pt.exp(b), -a, weights=WEIGHTS, observed=VALUES),
        lambda a, b: WEIGHTS * stats.loggamma.logpdf(VALUES, 1.5, loc=-a - b),
    ),
    "log-gamma errors": (
        (normal_stumps, log_gamma),
        lambda a, b: pc.LogGamma("y", 0.5, pt.exp(b), a, weights=WEIGHTS, observed=VALUES),
        lambda a, b: WEIGHTS * stats.loggamma.logpdf(VALUES, 0.5, loc=a - b),
    ),
    "gamma precision": (
        (normal_stumps, log_of_gamma),
        lambda a, b: pm.Normal("y", SIZE - a, tau=SIZE * pt.exp(b), observed=VALUES),
        lambda a, b: stats.norm.logpdf(VALUES, SIZE - a, (SIZE * np.exp(b)) ** -0.5),
    ),
    "a forest for the precision": (
        (normal_stumps, log_gamma_stump),
        lambda a, b: pm.Normal("y", a, pt.exp(-b / 2), observed=VALUES),
        lambda a, b: stats.norm.logpdf(VALUES, a, np.exp(-b / 2)),
    ),
    "a difference of forests": (
        (normal_stumps, normal_stumps),
        lambda a, b: pm.Normal("y", a - b[SUBJECT], SIZE, observed=VALUES),
        lambda a, b: stats.norm.logpdf(VALUES, a - b, SIZE),
    ),
    "one forest in two likelihoods": (
        (log_gamma_stump, log_gamma),
        two_likelihoods,
        lambda a, b: (
            stats.poisson.logpmf(COUNTS, np.exp(a))
            + np.where(VALUES > 0, -np.exp(a + b), log_stop(a + b))
        ),
    ),
    "no forest": (
        (log_gamma, log_gamma),
        lambda a, b: pc.Binary("y", a + SIZE, b, weights=8 * WEIGHTS, observed=VALUES > 0),
        lambda a, b: (
            8 * WEIGHTS * np.where(VALUES > 0, log_stop(a + b + SIZE), -np.exp(a + b + SIZE))
        ),
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_route_matches_quadrature(route):
    priors, observe, log_density = ROUTES[route]
    with pm.Model() as model:
        (a, prior_a), (b, prior_b) = priors[0]("a"), priors[1]("b")
        observe(a, b)
    evaluate = evaluator(model, {"a": a.mean(), "b": b.mean()})
    draws = stack([evaluate(point) for point in run_chain(model, 2500)])

    a, b = (axis.ravel() for axis in np.mgrid[-9:5:0.05, -9:5:0.05])
    log_likelihood = log_density(a[:, None], b[:, None]).sum(axis=1)
    posterior = special.softmax(prior_a.logpdf(a) + prior_b.logpdf(b) + log_likelihood)
    exact = {name: posterior @ values for name, values in moments(a, b).items()}
    assert_means(moments(**draws), exact)


def moments(a, b):
    return with_squares({"a": a, "b": b, "sum": a + b, "difference": a - b})
