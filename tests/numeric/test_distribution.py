"""Every formula of `pc.Numeric` agrees with simulation, and the bins suit any outcome."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.numeric import errors
from pymc_cloglog.numeric.bins import Bins, Limits, choose_bins, find_heaps
from pymc_cloglog.numeric.predictive import Transformed
from tests.analyst import interpreted, value_of
from tests.numeric.oracle import SHAPES, Oracle, tables

N = 200_000


@pytest.fixture(params=SHAPES, scope="module")
def case(request):
    """Our NumPy and PyMC distributions of one row, and many draws of it from the oracle."""
    rng, (bins, limits) = np.random.default_rng(1), tables(request.param)
    bends, loc, log_precision = 0.7 * rng.normal(size=len(bins)), -0.2, 0.8
    params = loc, log_precision, bends, bins, limits
    draws = Oracle(bins, limits, bends, loc, log_precision).draw(rng, N)
    return Transformed(*(np.array([x]) for x in params)), pc.Numeric.dist(*params), draws


def assert_shares(found, shares, n=N):
    assert np.all(abs(found - shares) <= 4.5 * np.sqrt(shares * (1 - shares) / n) + 1 / n)


def test_the_cdf_and_the_mean(case):
    ours, dist, draws = case
    at = np.append(np.quantile(draws, np.linspace(0.01, 0.99, 25), method="lower"), [-0.3, 1.7])
    cdf = ours.cdf(at[None, None]).ravel()
    assert_shares(cdf, (draws[:, None] <= at).mean(axis=0))
    assert_allclose(np.exp(value_of(pm.logcdf(dist, at))), cdf, atol=1e-12)
    with np.errstate(divide="ignore"):
        assert_allclose(np.exp(ours.log_survival(at[None, None])).ravel(), 1 - cdf, atol=1e-12)
    # The mean of whole numbers ignores their rounding.
    assert abs(ours.mean().item() - draws.mean()) < 4.5 * stats.sem(draws) + 0.02 * ours.discrete


def test_a_tied_value_has_a_probability_and_any_other_a_density(case):
    ours, dist, draws = case
    values, counts = np.unique(draws, return_counts=True)
    tied, others = values[counts > 20], values[counts == 1][:: N // 40]
    assert_shares(ours.density(tied[None, None]).ravel(), counts[counts > 20] / N)
    if not ours.discrete:
        rise = np.diff([ours.cdf(others[None, None] + h) for h in (-1e-7, 1e-7)], axis=0)[0]
        assert_allclose(ours.density(others[None, None])[..., 1:], rise[..., 1:] / 2e-7, rtol=1e-4)
    at = np.append(tied, others)
    assert_allclose(np.exp(value_of(pm.logp(dist, at))), ours.density(at[None, None]).ravel())


def test_quantiles_invert_the_cdf(case):
    ours, _, draws = case
    q = np.array([0.001, 0.05, 0.3, 0.5, 0.8, 0.999])
    found, slack = ours.quantiles(q[None, None]).ravel(), 4.5 * np.sqrt(q * (1 - q) / N)
    assert np.all(np.quantile(draws, q - slack) <= found + 1e-6)
    assert np.all(found - 1e-6 <= np.quantile(draws, q + slack))


def test_random_draws(case):
    _, dist, draws = case
    many = pc.Numeric.dist(*dist.owner.op.dist_params(dist.owner)[:5], size=20_000)
    assert stats.ks_2samp(interpreted(pm.draw, many, random_seed=1), draws).pvalue > 1e-3


@given(st.floats(-1e6, 1e6))
def test_the_errors_are_students_t(x):
    assert errors.survival(np.array(x)) == pytest.approx(stats.t.sf(x, 4), rel=1e-9, abs=0)
    assert errors.log_density(np.array(x)) == pytest.approx(stats.t.logpdf(x, 4))
    assert errors.inverse_survival(stats.t.sf(abs(x), 4)) == pytest.approx(abs(x), 1e-6, 1e-6)


def default_tables(y, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    heaps = find_heaps(y, weights)
    return choose_bins(y, weights, heaps, bool(len(heaps)) and not np.any(y % 1), True)


VALUES = st.one_of(st.integers(-3, 6), st.integers(-(10**6), 10**9).map(lambda k: k / 1000))


@settings(max_examples=150)
@given(st.lists(st.tuples(VALUES, st.sampled_from([1, 1, 1, 2, 9])), min_size=1, max_size=25))
def test_every_value_of_any_outcome_is_possible(repeats):
    y = np.repeat(*zip(*repeats, strict=True)).astype(float)
    bins, limits = default_tables(y)
    lower, upper, *_ = Bins(*bins.T)
    assert np.isfinite(bins).all() and np.all(lower <= upper) and np.all(upper[:-1] <= lower[1:])
    ours = Transformed(*(np.array([x]) for x in (0.0, 0.0, 0 * lower, bins, limits)))
    assert np.all(ours.density(y[None, None]) > 0)
    assert np.isfinite(ours.mean())
    if y.min() >= 0:
        assert ours.cdf(np.array([[[-1e-3]]])) < 1e-100


@pytest.mark.parametrize("shape", [name for name in SHAPES if name != "counts"])
@pytest.mark.parametrize("unit", [1e-7, 1e7 + 0.1])
def test_the_prior_does_not_depend_on_the_units(shape, unit):
    (bins, _), (scaled, _) = (default_tables(x * SHAPES[shape]) for x in (1, unit))
    assert_allclose(scaled / [unit, unit, 1, 1, 1, 1], bins, atol=1e-9)


def test_a_weight_is_a_number_of_rows():
    y, weights = SHAPES["counts"], np.arange(len(SHAPES["counts"])) % 4
    weighted, repeated = default_tables(y, weights.astype(float)), default_tables(y.repeat(weights))
    for ours, theirs in zip(weighted, repeated, strict=True):
        assert_allclose(ours, theirs)


def test_a_wild_value_moves_no_bin():
    y = np.sort(np.random.default_rng(0).lognormal(size=200))
    (bins, _), (with_wild, limits) = default_tables(y), default_tables(np.append(y[:-1], 1e9))
    assert_allclose(with_wild, bins)
    assert Limits(*limits).high > 1e9
    assert not np.isin(y, [*bins.ravel(), *limits]).any()
