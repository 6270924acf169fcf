"""Log-gamma leaves whose cells are of minus their value, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pymc_cloglog.trees.prior import mirrored
from pymc_cloglog.trees.prior.leaves import leaf_prior, log_marginal


@given(st.floats(-60, 60), st.floats(0.05, 200), st.floats(0.01, 1e4))
def test_the_integral_is_a_bessel_function(order, up, down):
    x = 2 * np.sqrt(up * down)
    expected = np.log(2 * special.kve(order, x)) - x + order / 2 * np.log(down / up)
    assert mirrored.log_integral(order, up, down) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("sigma", [0.05, 0.3, 1.0, 6.0])
def test_an_empty_leaf_has_a_marginal_of_one(sigma):
    assert log_marginal(leaf_prior(False, sigma, 1, -1.0), 0.0, 0.0) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("order", "up", "down"), [(150, 150, 3), (-400, 20, 90), (0, 0.3, 0.02), (0.1, 0.01, 0)]
)
def test_draws_have_their_law(order, up, down):
    rng = np.random.default_rng(0)
    draws = np.array([mirrored.draw(rng, 1.0 * order, 1.0 * up, 1.0 * down) for _ in range(5000)])
    grid = np.linspace(draws.min() - draws.std(), draws.max() + draws.std(), 20_000)
    cdf = special.softmax(order * grid - up * np.exp(grid) - down * np.exp(-grid)).cumsum()
    assert stats.kstest(np.interp(draws, grid, cdf), "uniform").pvalue > 1e-3
