"""Log densities, gradients and random draws, against calculation by hand."""

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_cloglog as pc
from tests.analyst import interpreted, value_of

ETA = np.array([-40, -37.5, -36.5, -20, -5, -0.3, 0, 2, 6, 7, 20, 40.0])
GAMMA = np.array([-0.7, 0.2, -1.1])
BINS = np.array([0.0, 1.0, 3.0])
RATES = np.array([0.5, 0.25, 2.0])
DRAWS = 20_000


def logp(dist, value):
    return value_of(pm.logp(dist, value))


def draws(dist):
    return interpreted(pm.draw, dist, random_seed=1)


def class_probabilities(eta, gamma):
    beyond = np.exp(-np.cumsum(np.exp(eta + gamma)))
    return -np.diff([1, *beyond, 0])


def stop(hazard):
    return mpmath.log(-mpmath.expm1(-hazard))


# Each family at one outcome, and its log density given u = exp(eta).
H = np.exp(GAMMA)
EXTREMES = {
    "first": (lambda e: pc.Ordinal.dist(e, GAMMA), 0, lambda u: stop(u * H[0])),
    "middle": (lambda e: pc.Ordinal.dist(e, GAMMA), 1, lambda u: stop(u * H[1]) - u * H[0]),
    "last": (lambda e: pc.Ordinal.dist(e, GAMMA), 3, lambda u: -u * H.sum()),
    "success": (lambda e: pc.Binary.dist(e), 1, stop),
    "period": (
        lambda e: pc.DiscreteSurvival.dist(e, GAMMA, entry=1),
        3,
        lambda u: stop(u * H[2]) - u * H[1],
    ),
    "time": (
        lambda e: pc.PiecewiseExponential.dist(e, GAMMA, bins=BINS),
        2.0,
        lambda u: mpmath.log(u * H[1]) - u * (H[0] + H[1]),
    ),
    "interval": (
        lambda e: pc.PiecewiseExponential.dist(e, GAMMA, bins=BINS, upper=4.0),
        2.0,
        lambda u: stop(u * (H[1] + H[2])) - u * (H[0] + H[1]),
    ),
    "log-gamma": (lambda e: pc.LogGamma.dist(2.0, loc=-e), 0.0, lambda u: 2 * mpmath.log(u) - u),
    "mixture": (
        lambda e: pc.StickBreakingMixture.dist(e, [0.0], mu=[0.0, 2.0], sigma=1.0),
        0.0,
        lambda u: mpmath.log(-mpmath.expm1(-u) * mpmath.npdf(0) + mpmath.exp(-u) * mpmath.npdf(2)),
    ),
}


@pytest.mark.parametrize(
    ("case", "mode"), [*((case, "FAST_COMPILE") for case in EXTREMES), ("middle", None)]
)
def test_log_density_and_gradient_are_accurate_from_minus_40_to_40(case, mode):
    dist, value, by_hand = EXTREMES[case]
    eta = pt.dvector()
    density = pm.logp(dist(eta), np.full(len(ETA), value))
    found = pytensor.function([eta], [density, pt.grad(density.sum(), eta)], mode=mode)(ETA)
    with mpmath.workdps(60):
        expected = [
            [float(mpmath.diff(lambda e: by_hand(mpmath.exp(e)), x, order)) for x in ETA]
            for order in (0, 1)
        ]
    assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("categories", [2, 3, 4, 10])
@pytest.mark.parametrize("staged", [False, True])
def test_ordinal_probabilities_follow_the_formula(categories, staged):
    rng, codes = np.random.default_rng(categories), np.arange(categories)
    gamma = rng.normal(-1, 1, categories - 1)
    eta = rng.normal(size=(1, categories - 1)) if staged else 0.4
    found = np.exp(logp(pc.Ordinal.dist(eta, gamma, size=categories), codes))
    assert_allclose(found, class_probabilities(np.ravel(eta), gamma), atol=1e-14)
    assert found.sum() == pytest.approx(1, abs=1e-13)
    reversed_link = pc.Ordinal.dist(eta, gamma, link="loglog", size=categories)
    assert_allclose(np.exp(logp(reversed_link, codes)), found[::-1])


def test_binary_links_swap_success_and_failure():
    success = 1 - np.exp(-np.exp(0.3 - 1))
    assert_allclose(np.exp(logp(pc.Binary.dist(0.3, -1.0), [1, 0])), [success, 1 - success])
    swapped = pc.Binary.dist(0.3, -1.0, link="loglog")
    assert_allclose(np.exp(logp(swapped, [0, 1])), [success, 1 - success])


@pytest.mark.parametrize(
    ("dist", "values"),
    [
        (lambda: pc.Ordinal.dist(0.0, GAMMA), [-1, 4]),
        (lambda: pc.Binary.dist(0.0), [-1, 2]),
        (lambda: pc.DiscreteSurvival.dist(0.0, GAMMA, entry=1), [0, 1, 5]),
        (lambda: pc.PiecewiseExponential.dist(0.0, GAMMA, bins=BINS, entry=1), [-1, 0.5, np.inf]),
    ],
)
def test_impossible_values_have_no_density(dist, values):
    assert (logp(dist(), values) == -np.inf).all()


def test_every_kind_of_censoring_in_continuous_time():
    inf, log = np.inf, np.log
    # time, event, entry, upper, log likelihood
    rows = [
        (2.0, 1, 0.0, inf, log(0.25) - 0.75),
        (2.0, 0, 0.0, inf, -0.75),
        (1.0, 1, 0.0, inf, log(0.5) - 0.5),  # An edge belongs to the bin before it.
        (0.0, 1, 0.0, inf, log(0.5)),
        (0.0, 0, 0.0, inf, 0.0),
        (10.0, 1, 0.0, inf, log(2) - 15),
        (4.0, 1, 2.0, inf, log(2) - 2.25),
        (2.0, 0, 2.0, inf, 0.0),
        (0.0, 0, 0.0, 2.0, log(1 - np.exp(-0.75))),
        (0.5, 1, 0.0, 3.5, log(np.exp(-0.25) - np.exp(-2))),
        (1.0, 0, 0.5, 3.0, log(np.exp(-0.25) - np.exp(-0.75))),
        (2.0, 1, 0.0, 2.0, log(0.25) - 0.75),
        (2.0, 0, 0.0, np.nan, -0.75),
    ]
    time, event, entry, upper, expected = np.transpose(rows)
    censoring = {"event": event, "entry": entry, "upper": upper, "observed": time}
    with pm.Model() as model:
        pc.PiecewiseExponential("flat", 0.0, log(RATES), bins=BINS, **censoring)
        by_stage = np.tile(log(RATES), (len(rows), 1))
        pc.PiecewiseExponential("staged", by_stage, 0.0, bins=BINS, **censoring)
        pc.PiecewiseExponential("strata", 0.0, by_stage, bins=BINS, **censoring)
    for found in model.logp(sum=False):
        assert_allclose(value_of(found), expected, atol=1e-12)


def test_upper_alone_tells_which_rows_are_events():
    with pm.Model() as model:
        upper = [2.0, np.inf, None]
        pc.PiecewiseExponential("t", 0.0, np.log(RATES), bins=BINS, upper=upper, observed=[2] * 3)
    assert_allclose(value_of(model.logp(sum=False)[0]), [np.log(0.25) - 0.75, -0.75, -0.75])


def test_every_kind_of_censoring_in_periods():
    dist = pc.DiscreteSurvival.dist(
        np.zeros(5), np.log(RATES), event=[1, 0, 1, 0, 0], entry=[0, 0, 1, 1, 0]
    )
    hit = np.log(1 - np.exp(-RATES))
    assert_allclose(logp(dist, [1, 1, 3, 3, 3]), [hit[0], -0.5, hit[2] - 0.25, -2.25, -2.75])


FAMILIES = {
    "ordinal": (lambda **k: pc.Ordinal.dist(0.3, GAMMA, **k), [0, 1, 2, 3]),
    "loglog": (lambda **k: pc.Ordinal.dist(0.3, GAMMA, link="loglog", **k), [0, 1, 2, 3]),
    "binary": (lambda **k: pc.Binary.dist(0.3, -1.0, **k), [0, 1]),
    "periods": (lambda **k: pc.DiscreteSurvival.dist(0.3, GAMMA, **k), [1, 2, 3, 4]),
    "times": (
        lambda **k: pc.PiecewiseExponential.dist(-0.3, np.log(RATES), bins=BINS, **k),
        np.arange(0.0005, 20, 0.001),
    ),
    "log-gamma": (lambda **k: pc.LogGamma.dist(0.4, 3.0, 1.0, **k), np.arange(-40, 5, 0.002)),
    "mixture": (
        lambda **k: pc.StickBreakingMixture.dist(
            0.3, GAMMA, loc=1.0, mu=[-3, 0, 1, 4], sigma=[1, 0.3, 1, 2], **k
        ),
        np.arange(-10, 20, 0.002),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_random_draws_follow_the_log_density(family):
    dist, grid = FAMILIES[family]
    cdf = np.cumsum(np.exp(logp(dist(), grid))) * (grid[1] - grid[0])
    assert cdf[-1] == pytest.approx(1, abs=1e-5)
    empirical = np.searchsorted(np.sort(draws(dist(size=DRAWS))), grid, "right") / DRAWS
    assert np.abs(empirical - cdf).max() < stats.kstwo.isf(1e-4, DRAWS)


@pytest.mark.parametrize("family", FAMILIES)
def test_weights_multiply_the_log_density(family):
    dist, grid = FAMILIES[family]
    values, weights = np.resize(grid[len(grid) // 2 :], 3), np.array([0, 1, 3])
    assert_allclose(logp(dist(weights=weights, size=3), values), weights * logp(dist(), values))


@pytest.mark.parametrize("family", FAMILIES)
def test_a_free_variable_starts_inside_its_support(family):
    with pm.Model() as model:
        model.register_rv(FAMILIES[family][0](shape=(2, 3)), "x")
    start = interpreted(model.initial_point)["x"]
    assert start.shape == (2, 3)
    assert np.isfinite(logp(FAMILIES[family][0](), start)).all()


@pytest.mark.parametrize("alpha", [0.01, 1.0, 7.5, 1000.0])
def test_loggamma_agrees_with_scipy(alpha):
    ours, exact = pc.LogGamma.dist(alpha, 2.0, 0.5), stats.loggamma(alpha, 0.5 - np.log(2))
    q = np.array([1e-12, 1e-3, 0.3, 0.9, 1 - 1e-6])
    x = exact.ppf(q)
    assert_allclose(value_of(pm.icdf(ours, q)), x, rtol=1e-8)
    assert_allclose(value_of(pm.logcdf(ours, x)), np.log(q), rtol=1e-7)
    assert_allclose(logp(ours, x), exact.logpdf(x), rtol=1e-8)
    sample = draws(pc.LogGamma.dist(alpha, 2.0, 0.5, size=5000))
    assert stats.kstest(sample, exact.cdf).pvalue > 1e-4


def test_stick_breaking_weights_serve_pm_mixture():
    eta, y, mu = np.array([-1.0, 0.0, 2.0]), np.array([0.3, -2.0, 4.0]), np.array([-3, 0, 1, 4.0])
    weights = pc.stick_breaking_weights(eta, GAMMA)
    assert_allclose(value_of(weights), [class_probabilities(e, GAMMA) for e in eta], atol=1e-14)
    stock = pm.Mixture.dist(weights, pm.Normal.dist(mu, 1.5))
    ours = pc.StickBreakingMixture.dist(eta, GAMMA, mu=mu, sigma=1.5)
    assert_allclose(logp(stock, y), logp(ours, y))


def test_prior_sticks_are_those_of_a_dirichlet_process():
    r = 0.7
    gamma = draws(pc.LogGamma.dist(1.0, size=(5000, 2)))
    weights = value_of(pc.stick_breaking_weights(r, gamma))
    for stick in (weights[:, 0], weights[:, 1] / weights[:, 1:].sum(axis=1)):
        assert stats.kstest(stick, stats.beta(1, np.exp(-r)).cdf).pvalue > 1e-4
