"""The leaves' prior, whose special functions are compiled, against SciPy."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from pymc_cloglog.trees.prior.kinds import LOG_GAMMA
from pymc_cloglog.trees.prior.leaves import LeafPrior, leaf_prior, log_marginal, polygammas
from pymc_cloglog.trees.sampler.cells import single_precision_will_do


def powers_of_ten(least, most):
    return st.floats(least, most).map(lambda power: 10**power)


@settings(derandomize=True, deadline=None)
@given(powers_of_ten(-6, 12))
def test_polygammas(x):
    assert polygammas(x) == pytest.approx(special.polygamma([0, 1, 2], x), rel=1e-12, abs=1e-14)


@settings(derandomize=True, deadline=None)
@given(powers_of_ten(-4, 2), st.integers(1, 1000))
def test_log_gamma_leaves_sum_to_mean_zero_and_deviation_sigma(sigma, m):
    prior = leaf_prior(False, sigma, m)
    assert special.digamma(prior.shape) == pytest.approx(np.log(prior.rate), abs=1e-12)
    assert m * special.polygamma(1, prior.shape) == pytest.approx(sigma**2, rel=1e-11)


@given(powers_of_ten(-2, 7), powers_of_ten(-2, 7))
def test_the_marginal_of_a_log_gamma_leaf(shape, rate):
    found = log_marginal(LeafPrior(False, shape, rate, 0.0), 0.0, 0.0)
    with mpmath.workdps(40):
        exact = mpmath.loggamma(shape) - shape * mpmath.log(rate)
    assert found == pytest.approx(float(exact), abs=2e-12 + 2e-14 * shape)


@pytest.mark.parametrize(("lowest", "will_do"), [(-2.0, True), (-20.0, False)])
def test_a_very_low_leaf_needs_double_precision(lowest, will_do):
    leaves, ones = LOG_GAMMA.prior(5.0, 100), np.ones((1, 9))
    assert single_precision_will_do(LOG_GAMMA, leaves, ones, ones, lowest) == will_do
