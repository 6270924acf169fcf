"""Fitted survival models, against classical estimates and against themselves."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.analyst import fit, value_of

BINS = np.array([0.0, 0.3, 0.8])


def cohort(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, n).astype(float)
    time, censored = rng.weibull(1.5, n) * np.exp(-0.5 * x), rng.uniform(0.2, 3, n)
    return x, np.minimum(time, censored), time <= censored


def curves(x, times, draws=20, stages=None, sigma=None, **outcome):
    with pm.Model():
        r = pc.LogGammaBART("r", x, m=10, stages=stages, sigma=sigma)
        pc.PiecewiseExponential("t", r, **outcome)
        return pc.predict_survival(fit(draws), times, np.array([0.0, 1.0])).values[0]


@pytest.mark.slow
def test_a_linear_predictor_agrees_with_a_poisson_glm():
    x, time, event = cohort(600)
    entry = np.where(np.arange(600) % 3 == 0, time / 2, 0)
    right = np.append(BINS[1:], np.inf)
    exposure = np.minimum(time[:, None], right) - np.maximum(entry[:, None], BINS)
    row, k = np.nonzero(exposure > 0)
    glm = sm.GLM(
        (event[row] & (time[row] <= right[k])).astype(float),
        np.column_stack([np.eye(3)[k], x[row]]),
        sm.families.Poisson(),
        exposure=exposure[row, k],
    ).fit()
    with pm.Model():
        b = pm.Flat("b")
        pc.PiecewiseExponential("t", b * x, bins=BINS, event=event, entry=entry, observed=time)
        posterior = fit(1200, tune=50, step=pm.Slice([b])).posterior
    draws = np.column_stack([posterior["t_gamma"][0], posterior["b"][0]])
    # About 300 effective draws leave an error of 0.06 standard errors, and the prior a little.
    assert np.abs((draws.mean(axis=0) - glm.params) / glm.bse).max() < 0.3
    assert_allclose(draws.std(axis=0), glm.bse, rtol=0.15)


@pytest.mark.parametrize("discrete", [False, True])
def test_no_predictor_agrees_with_kaplan_meier(discrete):
    _, time, event = cohort(1500)
    time, at = (np.ceil(4 * time), [1, 2, 4]) if discrete else (time, [0.25, 0.5, 1.0])
    with pm.Model():
        family = pc.DiscreteSurvival if discrete else pc.PiecewiseExponential
        family("t", 0.0, event=event, observed=time)
        found = pc.predict_survival(fit(400, tune=10), at).values[0, :, 0]
    classic = sm.SurvfuncRight(time, event)
    k = np.searchsorted(classic.surv_times, at, "right") - 1
    assert (np.abs(found.mean(axis=0) - classic.surv_prob[k]) < 0.6 * classic.surv_prob_se[k]).all()
    assert_allclose(found.std(axis=0), classic.surv_prob_se[k], rtol=0.2)


@pytest.mark.parametrize("stages", [None, 3])
def test_splitting_a_row_changes_nothing(stages):
    x, time, event = cohort(80)
    whole = curves(x, [0.5, 1], stages=stages, event=event, observed=time)
    halves = {
        "event": np.append(np.zeros(80), event),
        "entry": np.append(np.zeros(80), time / 3),
        "observed": np.append(time / 3, time),
    }
    assert_allclose(curves(np.tile(x, 2), [0.5, 1], stages=stages, **halves), whole, rtol=1e-4)


def test_a_weight_is_a_repeated_row():
    """A learned sigma is rescaled about the rows' mean, so only a fixed one gives equal draws."""
    x, time, event = cohort(80)
    weights = np.arange(80) % 3
    rows = np.repeat(np.arange(80), weights)
    weighted = curves(x, [0.5, 1], sigma=0.8, event=event, weights=weights, observed=time)
    assert_allclose(
        curves(x[rows], [0.5, 1], sigma=0.8, event=event[rows], observed=time[rows]), weighted, 1e-4
    )


def test_years_days_and_durations_give_the_same_curves():
    x, years, event = cohort(80)
    at = np.array([0.5, 1.0])
    expected = curves(x, at, event=event, observed=years)
    for days in (365 * years, pd.to_timedelta(365 * years, "D")):
        assert_allclose(curves(x, 365 * at, event=event, observed=days), expected, rtol=1e-4)


def test_crossing_hazards_are_recovered():
    rng, x = np.random.default_rng(0), np.arange(1000) % 2.0
    time = rng.weibull(np.where(x, 2.0, 0.6))
    bins, at = pc.time_bins(time, None, 10), np.array([0.3, 1.0, 1.7])
    found = curves(x, at, 150, stages=len(bins), bins=bins, observed=time)
    # Three standard errors of a share of 500 are at most 0.067.
    assert_allclose(found.mean(axis=0), np.exp(-(at ** np.array([[0.6], [2.0]]))), atol=0.067)


def test_inspections_alone_recover_the_curve():
    rng, x = np.random.default_rng(0), np.arange(1000) % 2.0
    time, seen = rng.exponential(1 / (1 + x)), rng.uniform(0.05, 2, 1000)
    outcome = {
        "observed": np.where(time < seen, 0, seen),
        "upper": np.where(time < seen, seen, None),
    }
    found = curves(x, [0.5, 1.0], 200, bins=BINS, **outcome)
    error = found.mean(axis=0) - np.exp(-np.outer([1, 2], [0.5, 1.0]))
    assert (np.abs(error) < 3.5 * found.std(axis=0)).all() and found.std(axis=0).max() < 0.06


@pytest.mark.parametrize(
    ("time", "event", "low", "high"),
    [
        (np.linspace(1, 3, 40), False, 0.9, 1.0),
        (np.ones(40), True, 0.0, 0.1),
        (np.arange(40) % 4, True, 0.35, 0.7),
    ],
    ids=["no events", "all tied", "zeros and edges"],
)
def test_degenerate_times_give_sensible_curves(time, event, low, high):
    survival = curves(np.arange(40) // 20, [1.0], 100, event=event, observed=time).mean(axis=0)
    assert ((low < survival) & (survival < high)).all()


def test_splitting_a_spell_of_periods_keeps_the_likelihood():
    gamma = np.log([0.5, 0.25, 2.0])
    whole = pm.logp(pc.DiscreteSurvival.dist(0.3, gamma), 3)
    parts = pm.logp(
        pc.DiscreteSurvival.dist(0.3, gamma, event=[0, 1], entry=[0, 2], size=2), [2, 3]
    )
    assert value_of(parts.sum()) == pytest.approx(value_of(whole))
