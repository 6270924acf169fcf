"""The search for quantiles, on distributions that are hard for it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_cloglog.families.roots import invert_cdf

Q = np.array([1e-6, 0.001, 0.05, 0.3, 0.5, 0.8, 0.999, 1 - 1e-6])
GUESSES = st.tuples(st.floats(-1e9, 1e9) | st.just(np.nan), st.floats(-1, 1e9) | st.just(1e-200))


class Counted:
    def __init__(self, cdf):
        self.cdf, self.calls = cdf, 0

    def __call__(self, x):
        self.calls += 1
        return self.cdf(x)


@pytest.mark.parametrize(
    "law", [stats.cauchy(3), stats.gamma(0.03), stats.pareto(0.05), stats.beta(2, 3, 1e6, 10)]
)
@settings(max_examples=10, deadline=None)
@given(GUESSES)
def test_any_guess_gives_the_quantile(law, near):
    assert_allclose(invert_cdf(law.cdf, Q, discrete=False, near=near), law.ppf(Q), rtol=1e-7)


@settings(max_examples=25, deadline=None)
@given(st.floats(0.01, 1e5), GUESSES)
def test_any_guess_gives_a_counts_quantile(mean, near):
    law = stats.poisson(mean)
    assert_array_equal(invert_cdf(law.cdf, Q, discrete=True, near=near), law.ppf(Q))


def test_a_fair_guess_needs_few_values():
    cdf, q = Counted(stats.norm(7).cdf), Q[2:-2]
    found = invert_cdf(cdf, q, discrete=False, near=(stats.norm.ppf(q, 7.1), 0.5))
    assert_allclose(found, stats.norm.ppf(q, 7), atol=1e-9)
    assert cdf.calls <= 5


def test_a_jump_is_found_and_exactly_if_it_is_listed():
    q, near = np.array([0.3, 0.5, 0.7]), (3.0, 1.0)
    plain, listed = (Counted(lambda x: (stats.norm.cdf(x, 2.5) + (x >= 2.5)) / 2) for _ in range(2))
    assert_allclose(invert_cdf(plain, q, discrete=False, near=near), 2.5, rtol=2e-11)
    atoms = np.array([1.0, 2.5, 4.0])
    assert_array_equal(invert_cdf(listed, q, discrete=False, near=near, atoms=atoms), 2.5)
    assert listed.calls <= 8 < plain.calls


@pytest.mark.parametrize("discrete", [False, True])
def test_a_probability_that_is_never_reached_and_a_missing_one(discrete):
    top = np.array([0.4, np.nan, 1.0])
    found = invert_cdf(lambda x: top * (x >= 3), np.array([0.5]), discrete=discrete)
    assert_allclose(found, [np.inf, np.nan, 3])
