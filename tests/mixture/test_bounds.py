"""Mixtures of bounded outcomes, against SciPy and against a fit to the transformed outcome."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymc_cloglog as pc
from pymc_cloglog.mixture.predictive import BoundedMixture, Bounds, Mixture, read_bounds
from tests.analyst import fit, interpreted, value_of

GAMMA, MU, SIGMA = np.log([np.log(4 / 3)]), np.array([-0.5, 1.0]), np.array([0.4, 0.9])
WEIGHTS = np.array([0.25, 0.75])
# For each pair of bounds: a component's distribution, and whether the outcome is its negative.
REFERENCES = {
    (2, None): (lambda m, s: stats.lognorm(s, 2, np.exp(m)), False),
    (None, 9): (lambda m, s: stats.lognorm(s, -9, np.exp(-m)), True),
    (2, 9): (lambda m, s: stats.johnsonsb(-m / s, 1 / s, 2, 7), False),
}


def predictive(bounds, mu=MU, sigma=SIGMA, gamma=GAMMA):
    mixture = Mixture(np.zeros((1, 1)), gamma[None], np.zeros(1), mu[None], sigma[None])
    return BoundedMixture(mixture, read_bounds(bounds))


@pytest.mark.parametrize("bounds", REFERENCES, ids=str)
def test_the_distribution_is_that_of_scipy(bounds):
    law, negated = REFERENCES[bounds]
    law, sign, y = law(MU, SIGMA), 1 - 2 * negated, np.array([-1, 2, 2.3, 4, 8.5, 9, 12.0])
    density = law.pdf(sign * y[:, None]) @ WEIGHTS
    cdf = (law.sf if negated else law.cdf)(sign * y[:, None]) @ WEIGHTS
    dist = pc.StickBreakingMixture.dist(0.0, GAMMA, mu=MU, sigma=SIGMA, bounds=bounds)
    assert_allclose(np.exp(value_of(pm.logp(dist, y))), density)
    assert_allclose(np.exp(value_of(pm.logcdf(dist, y))), cdf)
    ours, q = predictive(bounds), np.array([0.1, 0.6])
    assert_allclose(ours.density(y)[0, 0], density)
    assert_allclose(ours.cdf(y)[0, 0], cdf)
    assert_allclose(ours.cdf(ours.quantiles(q))[0, 0], q)
    assert_allclose(ours.mean(), sign * law.mean() @ WEIGHTS, rtol=1e-6)
    draws = interpreted(pm.draw, pm.distributions.shape_utils.change_dist_size(dist, 2000), 1, 0)
    assert stats.kstest(draws, lambda x: ours.cdf(x)[0, 0]).pvalue > 0.01


@given(st.floats(-8, 8), st.floats(0.01, 30))
def test_the_mean_between_bounds_is_right_at_any_width(mu, sigma):
    def integrand(z):
        return special.expit(mu + sigma * z) * stats.norm.pdf(z)

    z = np.linspace(-9, 9, 5001)
    found = predictive((0, 1), np.full(2, mu), np.full(2, sigma)).mean()
    assert_allclose(found, integrate.trapezoid(integrand(z), z), atol=1e-6)


@given(st.sampled_from([(None, None), *REFERENCES]), st.floats(-15, 15))
def test_the_map_to_the_line_is_undone(bounds, z):
    bounds = read_bounds(bounds)
    assert bounds.to_line(bounds.from_line(z)) == pytest.approx(z, abs=1e-7)


def test_a_mean_that_rests_on_an_empty_component_warns():
    mixture = Mixture(
        np.zeros((3, 1)),
        np.full((3, 1), 2.0),
        np.zeros(3),
        np.zeros((3, 2)),
        np.array([[1, 1], [1, 1], [1, 6.0]]),
    )
    with pytest.warns(UserWarning, match="median over the draws"):
        BoundedMixture(mixture, Bounds(0)).mean()


@pytest.mark.slow
def test_a_fit_with_a_bound_is_that_of_the_logarithm():
    rng = np.random.default_rng(0)
    x, y, new = rng.random(60), rng.lognormal(size=60), np.array([0.2, 0.7])

    def build(observed, bounds=None):
        with pm.Model() as model:
            r = pc.LogGammaBART("r", x, m=10)
            pc.StickBreakingMixture("y", r, bounds=bounds, observed=observed)
        return model

    def answers(observed, bounds=None):
        with build(observed, bounds):
            idata = fit(8, tune=30)
            log_score = pc.score(idata, observed, x).table.loc["log_score", "value"]
            return idata, pc.predict_quantiles(idata, [0.1, 0.9], new), log_score

    (idata, quantiles, log_score), (_, plain, plain_score) = (
        answers(y, (0, None)),
        answers(np.log(y)),
    )
    assert_allclose(np.log(quantiles), plain, atol=1e-6)
    assert log_score == pytest.approx(plain_score - np.log(y).mean())
    with pytest.raises(ValueError, match="differ in the bounds"):
        pc.predict_mean(idata, model=build(y))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ((0, None), r"between the bounds 0 and inf in row 1 .* Binary"),
        ((5, -1), "lower one first"),
        (0, "two fixed numbers"),
    ],
)
def test_bad_bounds_are_refused_and_leave_nothing_behind(bounds, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        pc.StickBreakingMixture("y", 0.0, bounds=bounds, observed=[1, 0, 2.0])
    assert not model.named_vars
