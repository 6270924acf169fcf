"""The default sweeps follow how fast the forests moved in tuning."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy.signal import lfilter

import pymc_cloglog as pc
from pymc_cloglog.sampling.schedule import Schedule


def sweeps_after(values, nodes=400, trees=100, accept=0.6, sure=False):
    """Return the sweeps that are chosen after tuning has seen these (draws, rows, ...) values."""
    spec = SimpleNamespace(expected_nodes=nodes, header=SimpleNamespace(m=trees))
    forest, schedule = SimpleNamespace(shape=values.shape[1:], spec=spec), Schedule()
    chain = SimpleNamespace(forests=[forest], fewest_sweeps=0, watched=lambda: [forest.values])
    chain.likelihoods = {"y": SimpleNamespace(term=SimpleNamespace(has_sure_events=sure))}
    for draw in values:
        forest.values = draw
        schedule.observe(chain, accept)
    found = schedule.sweeps(chain, tune=False)
    assert schedule.sweeps(chain, tune=False) == found
    return found


def autoregression(correlation, *shape):
    return lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=shape), axis=0)


@pytest.mark.parametrize("stages", [(), (3,)])
def test_only_slow_forests_get_more_sweeps(stages):
    fast, middling, slow = (
        sweeps_after(autoregression(r, 1000, 90, *stages)) for r in (0, 0.75, 0.99)
    )
    assert 6 == fast < middling < slow == 15


@pytest.mark.parametrize(("nodes", "sweeps"), [(10, 6), (1200, 3), (10**6, 2)])
def test_a_large_forest_takes_fewer(nodes, sweeps):
    assert sweeps_after(autoregression(0, 300, 90), nodes, trees=nodes // 4) == sweeps


@pytest.mark.parametrize(
    ("trees", "accept", "sweeps"), [(100, 0.5, 6), (60, 0.75, 6), (60, 0.5, 20), (60, 0.1, 45)]
)
def test_trees_that_accept_little_for_their_depth_take_more(trees, accept, sweeps):
    assert sweeps_after(autoregression(0, 300, 90), trees=trees, accept=accept) == sweeps


def test_sure_events_lift_the_limit_only_for_a_slow_forest():
    assert sweeps_after(autoregression(0.99, 1000, 90), sure=True) == 60
    assert sweeps_after(autoregression(0, 1000, 90), sure=True) == 6


RARE = (np.arange(40) < 3).astype(int)


@pytest.mark.parametrize(
    ("likelihood", "sure"),
    [
        (lambda r: pc.Ordinal("y", r, observed=RARE * (1 + np.arange(40) % 2)), True),
        (lambda r: pc.Ordinal("y", r, link="loglog", observed=RARE), False),
        (lambda r: pc.Ordinal("y", r, observed=RARE, weights=1 + 7 * RARE), False),
        (lambda r: pc.Binary("y", r, observed=RARE), False),
        (lambda r: pc.Binary("y", r, observed=1 - RARE), True),
        (lambda r: pc.DiscreteSurvival("y", r, event=None, observed=1 + RARE), True),
    ],
)
def test_a_dominant_first_stage_is_noticed(likelihood, sure):
    with pm.Model():
        likelihood(pc.LogGammaBART("r", np.arange(40.0), m=2))
        assert pc.BARTGibbs()._chain.likelihoods["y"].term.has_sure_events is sure


def test_a_wandering_level_costs_nothing():
    assert sweeps_after(autoregression(0, 1000, 90) + autoregression(0.99, 1000, 1)) == 6


@pytest.mark.parametrize("values", [np.ones((300, 5)), np.ones((300, 0)), autoregression(1, 50, 5)])
def test_too_little_to_judge_by(values):
    assert sweeps_after(values) == 6
