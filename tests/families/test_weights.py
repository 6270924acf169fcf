"""Weights of any size, against posteriors integrated on a grid."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.data.bins import FollowUp, equal_event_bins
from pymc_cloglog.families.likelihoods import spells
from pymc_cloglog.families.protocol import family_of
from tests.analyst import fit
from tests.exactness.monte_carlo import Biased, assert_means, run_chain, stack, with_squares

LOWER, UPPER = np.array([[0, 0.3, 1.0, 0.5, 1.5], [1, 1.8, 1.4, 0.9, np.inf]])
ENTRY = np.array([0, 0.1, 0.4, 0, 0])
BY_STAGE = np.array([[0.5, -0.5], [0, 0.3], [-0.4, 0.2], [0.1, 0.1], [-0.3, -0.8]])
SMALL, LARGE = np.array([0.3, 2.5, 0.6, 3, 1.7]), np.array([90, 150.5, 40, 0.2, 60.3])


def integrated(log_likelihood):
    """The moments of two log hazards and a shift of both, each LogGamma(2, 2) a priori."""
    grid = np.linspace(-5.5, 2.5, 2 * 55)
    *gamma, shift = np.meshgrid(grid, grid, grid, indexing="ij", sparse=True)
    logp = sum(2 * x - 2 * np.exp(x) for x in (*gamma, shift))
    mass = special.softmax(logp + log_likelihood(*(np.exp(x + shift) for x in gamma)))
    sums = with_squares({"first": gamma[0] + shift, "second": gamma[1] + shift, "shift": shift})
    return {name: np.sum(mass * values) for name, values in sums.items()}


def check(add_likelihood, log_likelihood):
    with pm.Model() as model:
        add_likelihood(pc.LogGamma("shift", 2.0, 2.0), pc.LogGamma("gamma", 2.0, 2.0, shape=2))
    draws = stack(run_chain(model, 1000))
    first, second = draws["gamma"].T + draws["shift"]
    sums = {"first": first, "second": second, "shift": draws["shift"]}
    assert_means(with_squares(sums), integrated(log_likelihood))


def check_intervals(weights, eta):
    def add(shift, gamma):
        data = {"entry": ENTRY, "upper": UPPER, "weights": weights, "observed": LOWER}
        pc.PiecewiseExponential("y", shift + eta, gamma, bins=[0, 1], **data)

    def log_likelihood(first, second):
        def alive(i, t):
            risk = np.exp(np.broadcast_to(eta[i], 2))
            return np.exp(-first * risk[0] * min(t, 1) - second * risk[1] * max(t - 1, 0))

        rows = (
            (alive(i, LOWER[i]) - alive(i, UPPER[i])) / alive(i, ENTRY[i]).clip(min=1e-300)
            for i in range(5)
        )
        return sum(special.xlogy(w, chance) for w, chance in zip(weights, rows, strict=True))

    check(add, log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize(("weights", "eta"), [(SMALL, BY_STAGE), (LARGE, BY_STAGE[:, 0])])
def test_weighted_intervals(weights, eta):
    check_intervals(weights, eta)


@pytest.mark.slow
def test_weights_that_are_rounded_up_are_noticed(monkeypatch):
    monkeypatch.setattr(spells, "_survivors", lambda rng, surplus, hazard: 0 * hazard)
    with pytest.raises(Biased):
        check_intervals(SMALL, BY_STAGE[:, 0])


@pytest.mark.slow
def test_weighted_categories():
    weights = np.array([45.5, 0.4, 20])

    def log_likelihood(first, second):
        rows = np.log(-np.expm1(-first)), np.log(-np.expm1(-second)) - first, -first - second
        return sum(w * logp for w, logp in zip(weights, rows, strict=True))

    check(lambda *p: pc.Ordinal("y", *p, weights=weights, observed=[0, 1, 2]), log_likelihood)


@pytest.mark.parametrize("n", [5, 33, 10**12])
@pytest.mark.parametrize("rate", [1e-3, 1.5, 30.0, 500.0])
def test_sums_of_truncated_exponentials(n, rate):
    rng, one = np.random.default_rng(0), stats.truncexpon(rate, scale=1 / rate)
    sums = spells.truncated_exponential_sums(rng, np.full(4000, n), np.full(4000, rate))
    if n > 100:
        mean = 1 / rate - 1 / np.expm1(rate)
        test = stats.kstest(sums, stats.norm(n * mean, np.sqrt(n * one.var())).cdf)
    else:
        test = stats.ks_2samp(sums, one.rvs((4000, n), rng).sum(axis=1))
    assert test.pvalue > 1e-4


def test_huge_weights_give_their_frequencies():
    weights = np.array([2e11, 0.5e11 + 0.5, 7.5e11])
    with pm.Model():
        pc.Ordinal("y", 0.0, weights=weights, observed=[0, 1, 2])
        assert_allclose(pc.predict_proba(fit(20), mean=True)[0], [0.2, 0.05, 0.75], atol=1e-5)


@given(st.lists(st.tuples(st.integers(0, 12), st.booleans(), st.integers(0, 9)), min_size=1))
def test_whole_weights_give_the_bins_of_repeated_rows(rows):
    time, event, weights = map(np.array, zip(*rows, strict=True))
    found = equal_event_bins(FollowUp(0 * time, time, time, event, weights), None)
    assert_array_equal(found, pc.time_bins(time.repeat(weights), event.repeat(weights)))


@pytest.mark.parametrize("weights", [[0.5, 1, 1], [1, 10**9, 1]])
def test_what_cannot_be_repeated_leaves_the_conjugate_path(weights):
    data = {"weights": weights, "observed": [0.1, 0.5, 2.0]}
    with pm.Model() as model:
        mixture, errors = pc.StickBreakingMixture("y", 0.0, **data), pc.LogGamma("z", 1.0, **data)
    assert family_of(model, mixture).term() is None
    assert family_of(model, errors).term().slots["rate"].accepts == ("log-gamma",)


def test_weights_that_add_up_to_one_are_warned():
    with pm.Model(), pytest.warns(UserWarning, match="add up to 1.*by their mean"):
        pc.Binary("y", 0.0, weights=np.full(20, 0.05), observed=np.arange(20) % 2)
