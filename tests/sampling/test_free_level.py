"""A forest with no intercept finds its level, in any unit, and one with an intercept keeps 0."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import pymc_cloglog as pc
from tests.exactness.monte_carlo import assert_means, evaluator, gibbs, run_chain
from tests.exactness.oracle import decode

RNG = np.random.default_rng(0)
X, NOISE = RNG.random((100, 2)), RNG.standard_gamma(3, 100) / 3


def forest(name="r", **options):
    return pc.LogGammaBART(name, X, m=20, **options)


def draws_of(model, expression, draws=40, sweeps=3):
    points, evaluate = run_chain(model, draws, sweeps, burn=10), evaluator(model, {0: expression})
    return np.array([evaluate(point)[0] for point in points]), points


@settings(max_examples=4)
@given(power=st.integers(-40, 40))
def test_a_gamma_rate_is_fitted_alike_in_any_unit(power):
    with pm.Model() as model:
        r = forest()
        pm.Gamma("y", 3.0, pt.exp(r), observed=NOISE * 10.0**power)
    values, points = draws_of(model, r)
    error = values.mean(axis=0) + power * np.log(10) - np.log(3 / NOISE.mean())
    assert abs(error.mean()) < 0.1 and error.std() < 0.15
    assert np.mean([decode(model, point["r_trees"])[0].sigma for point in points]) < 0.8


@pytest.mark.parametrize("sigma", [None, 1.0])
@pytest.mark.parametrize("mean", [3e3, 1e9])
def test_large_counts(mean, sigma):
    y = np.random.default_rng(1).poisson(mean, len(X))
    with pm.Model() as model:
        r = forest(sigma=sigma)
        pm.Poisson("y", pt.exp(r), observed=y)
    assert_allclose(np.exp(draws_of(model, r)[0]).mean(axis=0), y.mean(), atol=4 * mean**0.5)


@pytest.mark.parametrize("family", [pm.Normal, pm.Cauchy])
def test_a_normal_forest_far_from_its_default_mean(family):
    with pm.Model() as model:
        f = pc.NormalBART("f", X, m=20, sigma=1.0)
        family("y", f, 1.0, observed=1e4 + NOISE)
    assert abs(draws_of(model, f)[0].mean() - 1e4 - 1) < 0.4


def test_the_level_has_its_stated_prior():
    """With no split the forest is one number, and its prior is all but flat."""
    y = np.array([2, 0, 1])
    with pm.Model() as model:
        r = pc.LogGammaBART("r", X[:3], m=2, alpha=0.0)
        pm.Poisson("y", pt.exp(r), observed=y)
    grid = np.linspace(-8, 4, 2000)
    weights = special.softmax(y.sum() * grid - 3 * np.exp(grid) - np.log1p((grid / 8) ** 2))
    level = draws_of(model, r[0], draws=2000)[0]
    assert_means({"r": level, "r2": level**2}, {"r": weights @ grid, "r2": weights @ grid**2})


COUNTS = np.full(len(X), 50)
LEVELS = {
    "alone": (lambda: pt.exp(forest()), {"r_trees"}),
    "an exposure": (lambda: NOISE * pt.exp(forest()), {"r_trees"}),
    "a slope": (lambda: pt.exp(forest() + pm.Normal("b") * NOISE), {"r_trees"}),
    "two forests": (lambda: pt.exp(forest() + forest("q")), {"r_trees"}),
    "an intercept": (lambda: pt.exp(forest() + pm.Normal("b") * NOISE + pm.Normal("a")), set()),
    "a factor": (lambda: pm.Gamma("a", 1, 1) * pt.exp(forest()), set()),
    "groups": (lambda: pt.exp(forest() + pm.Normal("a", shape=2)[np.arange(100) % 2]), set()),
    "a sigma that allows it": (lambda: pt.exp(forest(sigma=2.0)), set()),
    "a given mean": (lambda: pt.exp(pc.NormalBART("f", X, m=3, mu=0.0, sigma=0.1)), set()),
}


@pytest.mark.parametrize("case", LEVELS)
def test_which_forests_get_a_level(case):
    mean, expected = LEVELS[case]
    with pm.Model() as model:
        pm.Poisson("y", mean(), observed=COUNTS)
    [point] = run_chain(model, draws=1, burn=0)
    assert {name for name in point if "trees" in name and _offset(point[name])} == expected


def _offset(table):
    return table[~np.isnan(table)][7]


def test_initial_values_do_not_change_the_levels_prior():
    priors = []
    for start in (None, 0.5):
        with pm.Model() as model:
            f, year = pc.NormalBART("f", X, m=3, sigma=1.0), 2000 + NOISE
            pm.Normal("y", f + pm.Normal("b", initval=start) * year, observed=20 + NOISE)
        priors.append(gibbs(model, 1)._plan.levels["f_trees"])
    assert priors[0] == priors[1]


def test_counts_that_are_all_zero_leave_the_prior_as_it_is():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(forest()), observed=0 * COUNTS)
    assert not gibbs(model, 1)._plan.levels
