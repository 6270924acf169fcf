"""Competing risks, cumulative hazards and ordered classes, against closed forms."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn import metrics
from sksurv.metrics import concordance_index_censored
from sksurv.nonparametric import CensoringDistributionEstimator
from sksurv.util import Surv

import pymc_cloglog as pc
from tests.analyst import trace_of

RNG, N, SLOPES = np.random.default_rng(0), 120, [0.6, 1.2]
X, BOTH = RNG.normal(size=N), ["a", "b"]
TRACE, NEW, ETA = trace_of(slope=SLOPES), {"x": X}, np.outer(SLOPES, X)[..., None]
RATES = np.exp(ETA), 0.5 * np.exp(-ETA)
ENDS = RNG.exponential([np.exp(-X), 2 * np.exp(X), np.full(N, 2)])
TIME, CAUSE = ENDS.min(axis=0), ENDS.argmin(axis=0)
EVENTS, TIMES = {"a": CAUSE == 0, "b": CAUSE == 1}, np.array([0.2, 0.5, 1.0])


def competing(discrete=False):
    with pm.Model():
        eta = pm.Normal("slope") * pm.Data("x", np.array([0.0, 1.0]))
        for name, own, level in (("a", eta, 0.0), ("b", -eta, np.log(0.5))):
            if discrete:
                pc.DiscreteSurvival(name, own, np.full(4, level - 3), event=True, observed=[1, 4])
            else:
                pc.PiecewiseExponential(name, own, [level], bins=[0], observed=[1.0, 2.5])
        return pc.Fit(TRACE)


def test_all_causes():
    fit, total = competing(), sum(RATES)
    survival = pc.predict_survival(fit, TIMES, NEW, var_name=BOTH)
    assert_allclose(survival[0], np.exp(-total * TIMES))
    assert_allclose(pc.predict_survival(fit, 1.2, NEW, given=0.2, var_name=BOTH)[0], np.exp(-total))
    hazard = partial(pc.predict_hazard, times=TIMES, var_name=BOTH)
    assert_allclose(hazard(fit, data=NEW, cumulative=True)[0], total * TIMES)
    marginal = (total * survival[0].values).sum(axis=1) / survival[0].sum("row")
    assert_allclose(pc.average(fit, data=NEW, predict=hazard)[0], marginal)
    with pytest.raises(ValueError, match="each cause once"):
        pc.predict_survival(fit, 1, NEW, var_name=["a", "a"])
    with pytest.raises(ValueError, match="predict_rmst takes one name"):
        pc.predict_rmst(fit, 1, NEW, var_name=BOTH)


def test_all_causes_in_periods():
    fit, risks = competing(True), [-np.expm1(-rate * np.exp(-3)) for rate in RATES]
    stay, periods = 1 - sum(risks), np.array([0, 1, 4])
    assert_allclose(pc.predict_survival(fit, periods, NEW, var_name=BOTH)[0], stay**periods)
    found = pc.predict_hazard(fit, periods, NEW, cumulative=True, var_name="a")
    assert_allclose(found[0], risks[0] * periods)
    time = 1 + np.arange(N) % 4
    chances = stay[..., 0] ** (time - 1) * np.choose(CAUSE, np.array([*risks, stay])[..., 0])
    scores = pc.score(fit, time, NEW, event=EVENTS, var_name="b")
    assert_allclose(scores.by_row["log_score"], np.log(chances.mean(axis=0)))


def test_all_causes_count_an_end_at_zero():
    with pm.Model():
        for name in BOTH:
            pm.Censored(name, pm.NegativeBinomial.dist(n=1, p=0.1), None, 9, observed=[0, 9])
        found = pc.predict_survival(TRACE, [0, 2], var_name=BOTH, mean=True)
    assert_allclose(found[0], [0.8, 0.8**3])


def test_the_incidence_is_scored():
    ask = partial(pc.score, competing(), data=NEW, event=EVENTS, var_name="b")
    found, total = ask(TIME, times=TIMES), sum(RATES)
    risks = (RATES[1] / total * -np.expm1(-total * TIMES)).mean(axis=0)
    staying = CensoringDistributionEstimator().fit(Surv.from_arrays(CAUSE < 2, TIME)).predict_proba
    for t, risk, brier in zip(TIMES, risks.T, found.by_time, strict=True):
        weights = ((CAUSE < 2) | (t < TIME)) / staying(np.minimum(TIME, t))
        assert_allclose(brier, np.mean(weights * (risk - (t >= TIME) * (CAUSE == 1)) ** 2))
    rate = np.choose(CAUSE, [RATES[0][..., 0], RATES[1][..., 0], 1])
    assert_allclose(
        found.by_row["log_score"], np.log((rate * np.exp(-total[..., 0] * TIME)).mean(0))
    )
    never = np.where(CAUSE == 0, 1e9, TIME)
    wanted = concordance_index_censored(CAUSE == 1, never, np.trapezoid(risks, TIMES))[0]
    assert_allclose(found["concordance"], wanted)
    bins = found.calibration.sel(time=1.0)
    assert ((bins["lower"] < bins["expected"]) & (bins["expected"] < bins["upper"])).all()
    # The hazards are constant, so a later start changes nothing.
    late = ask(TIME + 3, times=TIMES + 3, entry=3.0, event=pd.DataFrame(EVENTS))
    assert_allclose(late.table["value"], found.table["value"])
    for event, message in [
        ({"b": True}, "each of its rivals"),
        (dict.fromkeys(BOTH, 1), "several"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask(TIME, event=event)


def test_recurrent_events_over_a_frailty():
    with pm.Model(coords={"patient": ["p", "q"]}):
        u = pm.Normal("u", 0, 0.8, dims="patient")[pm.Data("index", np.arange(2))]
        pc.PiecewiseExponential("t", u, np.log([1, 3]), bins=[0, 1], observed=[1.0, 2.5])
        fit = pc.Fit(trace_of(u=[[0.0, 0.5]]))
    ask = partial(
        pc.predict_hazard, fit, 2, {"patient": ["q", "new"]}, new_groups="average", mean=True
    )
    means = np.exp([[0.5], [0.8**2 / 2]])
    assert_allclose(ask(cumulative=True, recurrent=True), 4 * means, 2e-3)
    assert_allclose(
        ask(cumulative=True, recurrent=True, given=[0.5, 1]), [[3.5], [3]] * means, 2e-3
    )
    assert_allclose(ask(recurrent=True), 3 * means, 2e-3)
    alive = integrate.quad(lambda u: np.exp(-4 * np.exp(u)) * stats.norm.pdf(u, 0, 0.8), -9, 9)[0]
    assert_allclose(ask(cumulative=True)[:, 0], [4 * np.exp(0.5), -np.log(alive)], 2e-3)
    with pytest.raises(ValueError, match="Pass cumulative=True"):
        ask(given=1)


@pytest.mark.parametrize("levels", [["low", "a/$", "high"], [1, 2, 5], [False, True]])
def test_ordered_classes(levels):
    codes, x = RNG.integers(len(levels), size=N), {"x": X.round(1)}
    with pm.Model():
        eta = pm.Normal("slope") * pm.Data("x", np.array([0.0, 1.0]))
        pc.Ordinal("y", eta, np.zeros(len(levels) - 1), levels=levels, observed=levels[:2])
        fit = pc.Fit(TRACE)
    p, y = pc.predict_proba(fit, x), np.array(levels)[codes]
    found = pc.predict_cdf(fit, levels[::-1], x)
    assert found["value"].values.tolist() == levels[::-1]
    assert_allclose(found[..., ::-1], p.cumsum("category"))
    assert_allclose(
        pc.predict_cdf(fit, y, x, per_row=True), p.values.cumsum(-1)[:, :, range(N), codes]
    )
    first = partial(pc.predict_cdf, values=levels[0])
    assert_allclose(pc.average(fit, data=x, predict=first), p[..., :1].mean("row"))
    if levels[0] == 1:
        assert_allclose(pc.predict_cdf(fit, [0, 4.5], x), p.cumsum("category")[..., :2] * [0, 1])
    else:
        with pytest.raises(ValueError, match="values holds 'other'"):
            pc.predict_cdf(fit, "other", x)
    weights, means = RNG.integers(0, 4, N), p.mean(("chain", "draw")).values
    wanted = metrics.roc_auc_score(
        codes, means if len(levels) > 2 else means[:, 1], sample_weight=weights, multi_class="ovr"
    )
    assert_allclose(pc.score(fit, y, x, weights=weights)["auc"], wanted)
    assert np.isnan(pc.score(fit, [levels[0]] * N, x)["auc"])
