"""Tuning tries two starts of a mixture, and keeps the better."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_cloglog as pc
from pymc_cloglog.mixture.location import waic
from tests.exactness.monte_carlo import evaluator, gibbs, start

RNG = np.random.default_rng(0)
X, NOISE = RNG.random((300, 1)), RNG.normal(size=(2, 300))
TREND = 4 * np.sin(9 * X[:, 0]) + 0.2 * NOISE[0]
# The heaps stay where they are, and only their weights follow x.
HEAPS = np.clip(np.round(7 * X[:, 0] + 0.6 * NOISE[0]), 0, 7) + 0.05 * NOISE[1]


def locations_share(y, tune, draws=None):
    """Return the location's standard deviation as a share of the outcome's, at each tuning draw."""
    with pm.Model() as model:
        f = pc.NormalBART("f", X, m=20, sigma=y.std() / 2, smooth=True)
        r = pc.LogGammaBART("r", X, m=20, stages=19, stage_split="geometric")
        pc.StickBreakingMixture("y", r, loc=f, observed=y)
    step, point, evaluate = gibbs(model, 6), start(model), evaluator(model, {"f": f})
    step.setup_chain(np.random.default_rng(1), tune, 0)
    deviations = []
    for _ in range(draws or tune):
        point = step.step(point)[0]
        deviations.append(evaluate(point)["f"].std())
    return np.array(deviations) / y.std()


def test_a_smooth_trend_goes_to_the_location():
    # The first start is draws 0 to 59. The second is 60 to 119, and is flat until draw 79.
    share = locations_share(TREND, 240, 125)
    assert share[59] > 0.9
    assert share[65:80].max() < 0.1
    assert share[120:].min() > 0.9


def test_heaps_go_to_the_weights():
    share = locations_share(HEAPS, 240, 125)
    assert share[59] > 0.5
    assert share[120:].max() < 0.1


def test_short_tuning_starts_once():
    assert locations_share(TREND, 100)[20:].min() > 0.8


def test_the_score_is_that_of_waic():
    logp = RNG.normal(RNG.normal(size=30), 0.2, size=(2000, 30))
    expected = special.logsumexp(logp, axis=0, b=1 / len(logp)) - logp.var(axis=0)
    sums = np.array([np.sum(logp**power, axis=0) for power in range(3)])
    assert waic(sums) == pytest.approx(expected, abs=0.001)
