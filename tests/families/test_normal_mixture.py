import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from pymc_cloglog.families.likelihoods.normal_mixture import loggamma_mixture

SHAPES = [0.01, 0.037, 0.3, 0.999, 1, 2.5, 41.0, 1000]
LEVELS = special.expit(np.linspace(-16, 16, 1601))


def mixture_logpdf(x, weights, means, sds):
    return special.logsumexp(stats.norm.logpdf(x[:, None], means, sds), b=weights, axis=1)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(alpha=st.floats(-1.99, 2.99).map(lambda power: 10**power), beta=st.floats(1e-6, 1e6))
@example(alpha=0.01, beta=1.0)
@example(alpha=np.nextafter(1, 0), beta=1.0)
@example(alpha=1.0, beta=1.0)
@example(alpha=1000.0, beta=1.0)
def test_cdf_is_within_the_promised_error(alpha, beta):
    weights, means, sds = loggamma_mixture(alpha, beta)
    x = stats.loggamma.ppf(LEVELS, alpha, loc=-np.log(beta))
    assert_allclose(stats.norm.cdf(x[:, None], means, sds) @ weights, LEVELS, rtol=0, atol=1e-3)


@pytest.mark.parametrize("alpha", SHAPES)
def test_is_a_small_proper_mixture(alpha):
    weights, means, sds = loggamma_mixture(alpha)
    assert weights.shape == means.shape == sds.shape == (10 if alpha >= 1 else 28,)
    assert weights.sum() == pytest.approx(1, abs=1e-12)
    assert weights.min() > 0
    assert sds.min() > 0
    assert np.diff(means).min() > 0


@pytest.mark.parametrize("alpha", SHAPES)
def test_mean_and_variance_are_exact(alpha):
    weights, means, sds = loggamma_mixture(alpha, beta=3.0)
    mean = weights @ means
    assert_allclose(mean, special.digamma(alpha) - np.log(3.0))
    assert_allclose(weights @ (sds**2 + (means - mean) ** 2), special.polygamma(1, alpha))


@pytest.mark.parametrize("alpha", SHAPES)
def test_exponential_of_the_mixture_has_the_gamma_mean(alpha):
    # Nothing fits this moment, and at small shapes it rests on the sharp right edge alone.
    weights, means, sds = loggamma_mixture(alpha, beta=3.0)
    x = np.linspace(-40, np.log(stats.gamma.isf(1e-7, alpha, scale=1 / 3.0)), 20_001)
    mean = np.trapezoid(np.exp(x + mixture_logpdf(x, weights, means, sds)), x)
    assert_allclose(mean, alpha / 3.0, rtol=0.02)


@pytest.mark.parametrize("alpha", SHAPES)
def test_log_density_holds_in_both_tails(alpha):
    x = stats.loggamma.ppf(LEVELS[(LEVELS > 1e-4) & (LEVELS < 1 - 1e-4)], alpha)
    actual = mixture_logpdf(x, *loggamma_mixture(alpha))
    assert_allclose(actual, stats.loggamma.logpdf(x, alpha), rtol=0, atol=0.2)


@pytest.mark.parametrize("alpha", [0.3, 2.5])
def test_changing_a_result_leaves_the_next_alone(alpha):
    first = loggamma_mixture(alpha)
    expected = np.array(first)
    for array in first:
        array[:] = np.nan
    assert_array_equal(loggamma_mixture(alpha), expected)


@pytest.mark.parametrize("alpha", [2, np.int64(2), np.float32(2), np.array(2.0)])
def test_takes_any_real_scalar(alpha):
    assert_array_equal(loggamma_mixture(alpha), loggamma_mixture(2.0))


def test_takes_the_smallest_shape_in_single_precision():
    assert_allclose(loggamma_mixture(np.float32(0.01)), loggamma_mixture(0.01), rtol=1e-5)


@pytest.mark.parametrize("alpha", [0.0099, 1000.1, 0, -1, np.nan, np.inf])
def test_refuses_a_shape_out_of_range(alpha):
    with pytest.raises(ValueError, match=r"alpha must be from 0\.01 to 1000"):
        loggamma_mixture(alpha)


@pytest.mark.parametrize("beta", [0, -1, np.nan, np.inf])
def test_refuses_a_bad_rate(beta):
    with pytest.raises(ValueError, match="beta must be positive and finite"):
        loggamma_mixture(1.0, beta)


@pytest.mark.parametrize("name", ["alpha", "beta"])
@pytest.mark.parametrize(
    ("value", "error"),
    [([1.0, 2.0], ValueError), ("2", TypeError), (None, TypeError), (1j, TypeError)],
)
def test_refuses_what_is_not_one_number(name, value, error):
    with pytest.raises(error, match=f"{name} must be a"):
        loggamma_mixture(**{"alpha": 1.0, name: value})
