"""With useless covariates, the default model agrees with the plain estimate."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from benchmarks.defaults import cases, plain
from benchmarks.defaults.cases import Case
from benchmarks.defaults.fitting import distance
from pymc_cloglog.families.likelihoods import baselines
from pymc_cloglog.families.protocol import family_of
from tests.analyst import fit, log_likelihood, predictive, trace_of, value_of

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
SCORES = Case("scores", "ordinal", RNG.normal(65, 8, 200).round().astype(int), levels=101)
HALF_CURED = cases.in_periods(cases.times(RNG, "constant hazard", 300, 0.5, 20), 120)
PLATEAU = cases.times(RNG, "constant hazard", 400, 0.13, 100)
# This bounds the largest of some forty distances, each of which is measured in standard errors.
LIMIT = 3.0


def measure(case):
    return distance(case, partial(fit, 60, tune=30), m=10)


@pytest.mark.parametrize("case", [SCORES, HALF_CURED, PLATEAU], ids=["scores", "cured", "plateau"])
def test_sparse_stages_and_plateaus_follow_the_plain_estimate(case):
    assert measure(case) < 1.5


def test_a_prior_of_one_event_in_every_stage_is_noticed(monkeypatch):
    monkeypatch.setattr(baselines, "EVENTS_IN_CLASSES", np.inf)
    assert measure(SCORES) > LIMIT


@settings(phases=[Phase.generate], max_examples=12)
@given(
    shape=st.sampled_from(list(cases.TIMES)),
    rows=st.sampled_from([100, 400, 1500]),
    cured=st.sampled_from([0, 0.15, 0.6]),
    follow_up=st.sampled_from([3, 200]),
    unit=st.sampled_from([1, 1e-4, 1e4]),
    periods=st.sampled_from([None, 4, 30, 200]),
    family=st.sampled_from(["times", "periods"]),
    two_causes=st.booleans(),
)
def test_survival_curves(shape, rows, cured, follow_up, unit, periods, family, two_causes):
    rng = np.random.default_rng(rows)
    case = cases.times(rng, shape, rows, cured, follow_up, unit)
    case = cases.in_periods(case, periods)._replace(family=family) if periods else case
    assert measure(cases.with_two_causes(rng, case) if two_causes else case) < LIMIT


@settings(phases=[Phase.generate], max_examples=8)
@given(
    shape=st.sampled_from(list(cases.SCORES)),
    rows=st.sampled_from([30, 200, 1500]),
    levels=st.sampled_from([2, 4, 20, 300]),
    link=st.sampled_from(["cloglog", "loglog"]),
)
def test_class_frequencies(shape, rows, levels, link):
    assert measure(cases.classes(np.random.default_rng(rows), shape, rows, levels, link)) < LIMIT


@settings(phases=[Phase.generate], max_examples=2)
@given(shape=st.sampled_from(list(cases.NUMBERS)), unit=st.sampled_from([1e-4, 1e4]))
def test_distribution_functions(shape, unit):
    assert measure(cases.numbers(np.random.default_rng(0), shape, 120, unit)) < LIMIT


def staged_plateau(bins=None):
    time, event = PLATEAU.y, PLATEAU.cause == 1
    bins = pc.time_bins(time, event) if bins is None else bins
    eta = pm.Normal("eta", shape=(1, len(bins)))
    pc.PiecewiseExponential("t", eta, bins=bins, event=event, observed=time)
    return bins


def test_the_parts_of_a_split_bin_share_its_stage():
    with pm.Model() as model:
        stage_bins, bins = staged_plateau(), model["t_bins"].get_value()
        eta, gamma = np.linspace(-1, 1, len(stage_bins)), np.linspace(0, -4, len(bins))
        found = pc.predict_hazard(trace_of(eta=[[eta]], t_gamma=[gamma]), bins + 1e-9)
    assert set(stage_bins) < set(bins)
    assert_array_equal(model["t_stage_bins"].get_value(), stage_bins)
    stage = np.searchsorted(stage_bins, bins, "right") - 1
    assert_allclose(found.values.ravel(), np.exp(eta[stage] + gamma))


def test_a_forest_with_stages_follows_a_plateau():
    time, event, X = PLATEAU.y, PLATEAU.cause == 1, np.arange(400) % 2
    expected = plain.aalen_johansen(time, PLATEAU.cause, plain.followed_times(time, event))
    with pm.Model():
        bins = pc.time_bins(time, event)
        r = pc.LogGammaBART("r", X, m=10, stages=len(bins))
        pc.PiecewiseExponential("t", r, bins=bins, event=event, observed=time)
        idata = fit(60, tune=30)
        risk = pc.predict_cdf(idata, expected.points, mean=True).mean("row")
        draws = predictive(idata).posterior_predictive["t"].values
        assert np.isfinite(log_likelihood(idata)["t"]).all()
    assert expected.gap(risk.values) < 1.5
    assert expected.gap((draws[..., None] <= expected.points).mean(axis=(0, 1, 2))) < 2


def test_other_bins_are_kept_and_another_prior_is_warned():
    time, event = PLATEAU.y, PLATEAU.cause == 1
    with pm.Model() as model:
        staged_plateau([0, 1, 2])
        bins = pc.time_bins(time, event)
        with pytest.warns(UserWarning, match="changes sharply.*union1d"):
            gamma = pm.Normal("walk", shape=len(bins))
            pc.PiecewiseExponential("u", 0.0, gamma, event=event, observed=time)
    assert_array_equal(model["t_bins"].get_value(), [0, 1, 2])
    assert_array_equal(model["u_bins"].get_value(), bins)


@pytest.mark.parametrize("gamma", [None, np.array([0.0, -1.0, -2.0])], ids=["default", "own"])
def test_both_sets_of_bins_may_be_given_and_a_refit_keeps_them(gamma):
    time, eta = PLATEAU.y, np.array([[0.5, 2.0]])
    build = partial(pc.PiecewiseExponential, "t", eta, gamma, observed=time)
    with pm.Model() as model:
        with pytest.raises(ValueError, match="stage_bins needs bins"):
            build(stage_bins=[0, 2])
        with pytest.raises(ValueError, match=r"among the bins, which lack \[3"):
            build(bins=[0, 1, 2], stage_bins=[0, 3])
        with pytest.raises(ValueError, match=r"3 stage_bins, but .* 2 stages"):
            build(bins=[0, 1, 2], stage_bins=[0, 1, 2])
        family = family_of(model, build(bins=[0, 1, 2], stage_bins=[0, 2]))
        found = pc.predict_hazard(trace_of(t_gamma=[[0.0, -1.0, -2.0]]), [0.5, 1.5, 2.5])
    assert_allclose(found.values.ravel(), np.exp([0.5, -0.5, 0]))
    data = {key: value_of(x) for key, x in family.data.items()}
    assert list(family.defaults(data)) == ["exposure_per_event", "ties"]
