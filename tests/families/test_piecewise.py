"""The integrals of piecewise constant hazards, against plain formulas and quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymc_cloglog.families.likelihoods.piecewise import Hazard, Integral, integrate

DRAWS, ROWS = 2, 520  # The rows fill more than one chunk.


def random_hazard(rng, stages, rows):
    edges = np.append(0, np.sort(rng.uniform(0, 4, 3)))
    rates, base = rng.gamma(2, 0.5, (stages, DRAWS, rows)), rng.gamma(2, 0.2, (4, DRAWS))
    return Hazard(edges, rates, rng.integers(stages, size=4), base)


def by_bin(hazard):
    """Return (draws, rows or 1, 1, 1, bins)."""
    values = hazard.rates[hazard.stage] * hazard.base[..., None]
    return np.moveaxis(values, 0, -1)[:, :, None, None]


def cumulative(hazard, times):
    widths = np.diff(hazard.edges, append=np.inf)
    return (by_bin(hazard) * (times[..., None] - hazard.edges).clip(0, widths)).sum(-1)


@pytest.mark.parametrize("shape", [(3,), (ROWS, 2), (DRAWS, ROWS, 1)])
@settings(max_examples=3, deadline=None)
@given(seed=st.integers(0, 2**32))
def test_each_integral_is_that_of_quadrature(shape, seed):
    rng = np.random.default_rng(seed)
    causes = [random_hazard(rng, 3, ROWS), random_hazard(rng, 1, 1)]
    start, times = rng.uniform(0, 2, (ROWS, 1)), rng.uniform(0, 6, shape)
    end = np.maximum(times, start)[..., None]
    at_start = [cumulative(cause, start[..., None]) for cause in causes]
    hazard = integrate(Integral.HAZARD, causes[:1], start, times)
    assert_allclose(hazard, (cumulative(causes[0], end) - at_start[0])[..., 0], atol=1e-13)

    # Gauss-Legendre quadrature, between each edge and the next.
    edges = np.union1d(causes[0].edges, [*causes[1].edges, 6]).clip(start[..., None], end)
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[..., None] / 2
    t = (edges[..., :-1, None] + half * (1 + nodes)).reshape(*half.shape[:-2], -1)
    alive = np.exp(sum(at_start) - sum(cumulative(cause, t) for cause in causes))
    spent = alive * (half * weights).reshape(t.shape)
    assert_allclose(integrate(Integral.SURVIVAL, causes, start, times), spent.sum(-1), atol=1e-7)
    incidence = integrate(Integral.INCIDENCE, causes, start, times)
    for k, cause in enumerate(causes):
        is_in = np.searchsorted(cause.edges, t)[..., None] - 1 == np.arange(4)
        expected = (spent * (by_bin(cause) * is_in).sum(-1)).sum(-1)
        assert_allclose(incidence[..., k], expected, atol=1e-7)


def test_the_restricted_mean_keeps_its_digits_at_any_hazard():
    rates = np.append(np.geomspace(1e-200, 1e200, 41), np.geomspace(1e-3, 60, 500))
    hazard = Hazard(np.zeros(1), rates[None, None], np.zeros(1, int), np.ones((1, 1)))
    [means] = integrate(Integral.SURVIVAL, [hazard], np.zeros(1), np.array([np.inf, 1.0]))
    assert_allclose(means.T, [1 / rates, -np.expm1(-rates) / rates], rtol=1e-14)
