"""Groups that the fit never saw."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.prediction.groups import random_scores
from tests.analyst import trace_of

SEEN, TAU = np.array([[0.5, -0.2, 0.1], [1.0, 0.0, -1.0]]), np.array([0.5, 1.0])
TRACE = trace_of(u=SEEN, z=SEEN / TAU[:, None], tau=TAU)
GROUP, Y = np.array([0, 1, 2, 2]), np.array([1, 2, 3, 4])
EFFECTS = {
    "centred": lambda tau: pm.Normal("u", 0, tau, shape=3),
    "not centred": lambda tau: pm.Deterministic("u", tau * pm.Normal("z", shape=3)),
    "sum to zero": lambda tau: pm.ZeroSumNormal("u", tau, shape=3),
}


def term(effect=EFFECTS["centred"]):
    return effect(pm.HalfNormal("tau"))[pm.Data("clinic", GROUP)]


@pytest.mark.parametrize("index", [3, -1])
def test_an_unseen_index_is_refused_with_the_cure(index):
    with pm.Model():
        pm.Normal("y", term(), observed=Y)
        with pytest.raises(ValueError, match=rf"'clinic' gives the index {index} in row 1.*new_gr"):
            pc.predict_mean(TRACE, {"clinic": [0, index]})


@pytest.mark.parametrize("effect", EFFECTS)
def test_a_new_group_is_drawn_from_its_prior_or_averaged_over(effect):
    with pm.Model():
        pm.Normal("y", term(EFFECTS[effect]), 2.0, observed=Y)
        groups = np.append([1, 7, 7], np.arange(10, 410))
        drawn = pc.predict_mean(TRACE, {"clinic": groups}, new_groups="draw").values[0]
        assert_allclose(drawn[:, 0], SEEN[:, 1])
        assert_array_equal(drawn[:, 1], drawn[:, 2])
        assert stats.kstest((drawn[:, 2:] / TAU[:, None]).ravel(), "norm").pvalue > 0.01
        alone = pc.predict_mean(TRACE, {"clinic": [11]}, new_groups="draw")
        assert_array_equal(alone[0, :, 0], drawn[:, 4])

        found = pc.predict_quantiles(TRACE, 0.9, {"clinic": [1, 3]}, new_groups="average")
        assert_allclose(found[0, :, 0, 0], stats.norm.ppf(0.9, SEEN[:, 1], 2))
        assert_allclose(found[0, :, 1, 0], stats.norm.ppf(0.9, 0, np.hypot(2, TAU)))


def test_the_arms_of_an_effect_share_a_new_group():
    with pm.Model():
        pm.Normal("y", term() + 2 * pm.Data("treated", np.arange(4) % 2), observed=Y)
        new = {"clinic": [5, 6], "treated": [0, 0]}
        drawn = partial(pc.predict_mean, new_groups="draw")
        assert_allclose(
            pc.effect(TRACE, {"treated": 1}, {"treated": 0}, predict=drawn, data=new), 2
        )


def test_survivors_of_a_new_group_are_the_less_frail():
    trace, new = trace_of(w=[[1.0, 2.0, 0.5]]), {"clinic": [3]}
    times, options = np.array([1.0, 3.0]), {"new_groups": "average", "mean": True}
    with pm.Model():
        eta = pt.log(pm.Gamma("w", 2, 2, shape=3))[pm.Data("clinic", GROUP)]
        pc.PiecewiseExponential("t", eta, [0.0], bins=[0], observed=Y)
        marginal = stats.lomax(2, 0, 2)
        assert_allclose(pc.predict_hazard(trace, times, new, **options)[0], 2 / (2 + times), 1e-4)
        later = marginal.sf(times) / marginal.sf(0.5)
        found = pc.predict_survival(trace, times, new, given=0.5, **options)
        assert_allclose(found[0], later, 1e-4)
        found = pc.predict_cumulative_incidence(trace, times, new, given=0.5, **options)
        assert_allclose(found[0, :, 0], 1 - later, 1e-4)
        path = {"start": [0, 2], "given": 0.5}
        found = pc.predict_survival_path(trace, times, {"clinic": [3, 3]}, **path, **options)
        assert_allclose(found[0], later, 1e-4)


def test_correlated_slopes_and_crossed_groups():
    cov = np.array([[0.5, 0.3], [0.3, 0.4]])
    trace = trace_of(b=[SEEN.T], v=[[0.3, -0.3]])
    with pm.Model():
        b, clinic = pm.MvNormal("b", [0, 1], cov, shape=(3, 2)), pm.Data("clinic", GROUP)
        eta = b[clinic, 0] + b[clinic, 1] * pm.Data("x", np.ones(4))
        eta += pm.Normal("v", 0, 0.5, shape=2)[pm.Data("year", GROUP % 2)]
        pm.Poisson("y", pt.exp(eta), observed=Y)
        new = {"clinic": [3, 3, 0], "year": [0, 2, 2], "x": [0.5, 0.5, 0.5]}
        found = pc.predict_mean(trace, new, new_groups="average", mean=True)
    own = 0.5 + (0.5 + 0.3 + 0.1) / 2
    assert_allclose(np.log(found), [own + 0.3, own + 0.125, 1.0 + 0.125], rtol=1e-4)


@pytest.mark.parametrize(
    "effect",
    [
        lambda tau: (tau * pm.Normal("z", shape=3)).cumsum(),
        lambda tau: pm.Normal("u", shape=3) + np.array([1.0, 2.0, 5.0]),
        lambda tau: pm.Normal("u", [1.0, 2.0, 5.0], tau),
        lambda tau: pm.MvNormal("u", np.zeros(3), np.eye(3) + 1),
        lambda tau: pm.Flat("u", shape=3),
    ],
)
def test_groups_that_are_not_exchangeable_are_refused(effect):
    with pm.Model():
        pm.Normal("y", term(effect), observed=Y)
        with pytest.raises(ValueError, match="among the rows' covariates"):
            pc.predict_mean(TRACE, {"clinic": [3]}, new_groups="draw")


def test_scores_are_independent_between_draws_groups_and_entries():
    z = random_scores([str(draw).encode() for draw in range(2000)], np.arange(-1, 3), 2)
    assert_allclose(np.cov(z.reshape(2000, -1).T), np.eye(8), atol=4 * (2 / 2000) ** 0.5)
