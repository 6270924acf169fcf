"""Held-out scores, against scikit-learn, scikit-survival and closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn import metrics
from sklearn.calibration import calibration_curve
from sksurv.metrics import brier_score, concordance_index_censored, integrated_brier_score
from sksurv.util import Surv

import pymc_cloglog as pc
from pymc_cloglog.analysis.scores.survival import Times, censoring_weights, concordance
from tests.analyst import log_likelihood, trace_of

RNG, N = np.random.default_rng(0), 150
X, WEIGHTS = RNG.normal(size=N), RNG.integers(0, 4, N)
TRACE, NEW = trace_of(b=[0.6, 1.0, 1.3]), {"x": X}
ETA = np.outer([0.6, 1.0, 1.3], X)
LIFE, CENSORING = RNG.exponential(np.exp(-X)), RNG.exponential(2, N)
TIME, EVENT = np.minimum(LIFE, CENSORING), LIFE < CENSORING


def predictor(x=(0.0, 1.0)):
    return pm.Normal("b") * pm.Data("x", np.array(x))


@pytest.mark.parametrize("levels", [["no", "yes"], ["a/$", "b", "c$"]])
def test_classes(levels):
    codes = np.digitize(np.log(LIFE), [-1, 0.5][: len(levels) - 1])
    y = np.array(levels)[codes]
    with pm.Model():
        pc.Ordinal("y", predictor(), np.zeros(len(levels) - 1), levels=levels, observed=levels[:2])
        p, found = pc.predict_proba(TRACE, NEW, mean=True).values, pc.score(TRACE, y, NEW)
        weighted = pc.score(TRACE, y, NEW, weights=WEIGHTS)
        with pytest.raises(ValueError, match="outside the levels in row 0"):
            pc.score(TRACE, ["other", *y[1:]], NEW)
    for scores, w in ((found, None), (weighted, WEIGHTS)):
        assert_allclose(scores["log_score"], -metrics.log_loss(codes, p, sample_weight=w))
        assert_allclose(scores["brier"], metrics.brier_score_loss(codes, p, sample_weight=w))
    cuts = [metrics.brier_score_loss(codes <= k, x) for k, x in enumerate(p.cumsum(1).T[:-1])]
    assert_allclose(found["ranked_probability"], np.mean(cuts))
    assert_allclose(found.table.loc["brier", "se"], stats.sem(found.by_row["brier"]))
    shares = calibration_curve(y == levels[-1], p[:, -1], n_bins=5, strategy="quantile")
    last = found.calibration.sel(category=levels[-1])
    assert_allclose([last["observed"], last["expected"]], shares)


@pytest.mark.parametrize("own", [True, False])
def test_survival(own):
    records, times = Surv.from_arrays(EVENT, TIME), np.linspace(0.1, 1.5, 8)
    with pm.Model():
        if own:
            pc.PiecewiseExponential("t", predictor(), [0.0], bins=[0], observed=[1.0, 2.5])
        else:
            time = pm.Exponential.dist(pm.math.exp(predictor()))
            pm.Censored("t", time, None, [np.inf, 2], observed=[1, 2])
        found = pc.score(TRACE, TIME, NEW, event=EVENT, times=times)
        weighted = pc.score(TRACE, TIME, NEW, event=EVENT, times=times, weights=WEIGHTS)
        time, x, event = (np.repeat(values, WEIGHTS) for values in (TIME, X, EVENT))
        repeated = pc.score(TRACE, time, {"x": x}, event=event, times=times)
    survival = np.exp(-np.exp(ETA)[..., None] * times).mean(axis=0)
    assert_allclose(found.by_time, brier_score(records, records, survival, times)[1])
    integrated = integrated_brier_score(records, records, survival, times)
    assert_allclose(found["integrated_brier"], integrated)
    assert_allclose(found["concordance"], concordance_index_censored(EVENT, TIME, X)[0])
    likelihood = np.exp(EVENT * ETA - np.exp(ETA) * TIME).mean(axis=0)
    assert_allclose(found.by_row["log_score"], np.log(likelihood), atol=1e-12)
    assert_allclose(weighted.table["value"], repeated.table["value"])


@pytest.mark.parametrize("kind", ["intervals", "periods", "mixture"])
def test_the_log_score_is_that_of_the_likelihood(kind):
    time, rows = TIME, {}
    with pm.Model():
        eta, gamma = predictor(X), np.log([1.0, 0.5, 2.0])
        if kind == "intervals":
            rows = {"event": EVENT, "entry": TIME / 3, "upper": np.where(X > 1, 2 * TIME, np.nan)}
            pc.PiecewiseExponential("y", eta, gamma, bins=[0, 0.5, 1], observed=time, **rows)
        elif kind == "periods":
            time = np.ceil(TIME).clip(max=3)
            rows = {"event": EVENT, "entry": (time - 1) * (X > 0)}
            pc.DiscreteSurvival("y", eta, gamma, observed=time, **rows)
        else:
            normals = {"mu": np.arange(4.0), "sigma": np.ones(4)}
            pc.StickBreakingMixture("y", eta, gamma, observed=time, **normals)
        expected = special.logsumexp(log_likelihood(TRACE)["y"][0], axis=0, b=1 / 3)
        assert_allclose(pc.score(TRACE, time, **rows).by_row["log_score"], expected)


@given(st.lists(st.tuples(st.integers(1, 4), st.booleans(), st.integers(0, 2)), max_size=12))
@settings(max_examples=30)
def test_concordance_with_ties(rows):
    time, event, risk = map(np.array, zip((0, True, 1), (5, False, 1), *rows, strict=True))
    found = concordance(Times(np.full(len(time), -1), time, event, np.ones(len(time))), risk)
    assert_allclose(found, concordance_index_censored(event, time, risk)[0])


@given(st.integers(0, 2**32))
@settings(max_examples=30)
def test_concordance_counts_the_pairs_with_entry_weights_and_rivals(seed):
    rng = np.random.default_rng(seed)
    entry, length, ending, risk = rng.integers(3, size=(4, 25))
    time, weights = entry + length, rng.random(25)
    agreeing = total = 0
    for i in np.flatnonzero(ending == 1):
        outlives = (time > time[i]) | (time == time[i]) & (ending == 0) | (ending == 2)
        pairs = weights[i] * weights * outlives * ((entry < time[i]) | (entry == entry.min()))
        agreeing, total = agreeing + pairs @ (1 + np.sign(risk[i] - risk)) / 2, total + pairs.sum()
    rows = Times(entry, time, ending > 0, weights, ending == 2)
    assert_allclose(concordance(rows, risk), agreeing / total if total else np.nan, atol=1e-12)


def test_censoring_weights_undo_censoring_with_ties_and_delayed_entry():
    rng, n, times = np.random.default_rng(1), 40_000, np.array([2.0, 4.0])
    entry = rng.integers(0, 3, n)
    life, censoring = entry + rng.geometric(0.3, n), entry + rng.geometric(0.25, n)
    rows = Times(entry, np.minimum(life, censoring), life <= censoring, np.ones(n))
    weights, entered = censoring_weights(rows, times), entry[:, None] < times
    for seen, truth in ((rows.failed(times), life[:, None] <= times), (True, True)):
        differences = weights * seen - entered * truth
        assert np.all(np.abs(differences.mean(axis=0)) < 4 * stats.sem(differences))


def normal_distance(mean, sd):
    """The mean absolute value of a normal variable."""
    return 2 * sd * stats.norm.pdf(mean / sd) + mean * special.erf(mean / sd / 2**0.5)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_numbers(unit):
    y = np.append(40, np.log(LIFE[1:]))
    with pm.Model():
        pm.Normal("y", unit * predictor(), unit * 1.5, observed=[0, 1])
        found = pc.score(TRACE, unit * y, NEW, prob=0.5)
        lower, upper = pc.predict_interval(TRACE, NEW, prob=0.5).values.T / unit
    between = normal_distance(ETA - ETA[:, None], 1.5 * 2**0.5).mean(axis=(0, 1))
    crps = normal_distance(ETA - y, 1.5).mean(axis=0) - between / 2
    assert_allclose(found.by_row["crps"], unit * crps, rtol=1e-4)
    assert_allclose(found.by_row["coverage"], (lower <= y) & (y <= upper))
    density = stats.norm.pdf(y, ETA, 1.5).mean(axis=0) / unit
    assert_allclose(found["log_score"], np.log(density).mean())
    pit = np.histogram(stats.norm.cdf(y, ETA, 1.5).mean(axis=0), 10, (0, 1))[0]
    assert_allclose(found.calibration["observed"], pit / N)


@pytest.mark.parametrize(("level", "tolerance"), [(0.5, 1e-4), (50, 5e-3)])
def test_counts(level, tolerance):
    law, k = stats.nbinom(3, 3 / (3 + level * np.exp(X[:40] / 2))), np.arange(3000)[:, None]
    y = law.rvs(random_state=0)
    with pm.Model():
        pm.NegativeBinomial("y", mu=level * pm.math.exp(predictor()), alpha=3, observed=[0, 1])
        found = pc.score(trace_of(b=[0.5]), y, {"x": X[:40]})
    assert_allclose(found["crps"], ((law.cdf(k) - (k >= y)) ** 2).sum(axis=0).mean(), tolerance)
    assert_allclose(found.by_row["coverage"], (law.ppf(0.05) <= y) & (y <= law.ppf(0.95)))


def test_a_right_model_for_small_counts_has_a_flat_pit_and_many_draws_are_thinned():
    with pm.Model():
        pm.Poisson("y", pm.HalfNormal("b"), observed=[0, 1])
        y = stats.poisson.ppf((np.arange(200) + 0.5) / 200, 0.7)
        found = pc.score(trace_of(b=np.full(160, 0.7)), y)
    assert_allclose(found.calibration["observed"], 0.1, atol=0.005)


def test_several_numbers_a_row_get_a_log_score():
    y = np.column_stack([X, -X])
    with pm.Model():
        mu = predictor()[:, None] * [1, 0]
        pm.Normal("apart", mu, observed=np.zeros((2, 2)))
        pm.MvNormal("joint", mu, np.eye(2), observed=np.zeros((2, 2)))
        expected = np.log(stats.norm.pdf(X, ETA).mean(axis=0) * stats.norm.pdf(X))
        for name in ("apart", "joint"):
            assert_allclose(pc.score(TRACE, y, NEW, var_name=name).by_row["log_score"], expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"event": None}, "needs event="),
        ({"observed": TIME[1:]}, "observed has 149 values, but there are 150 rows"),
        ({"observed": -TIME}, "observed is negative"),
        ({"observed": TIME * np.nan}, "observed is missing"),
        ({"observed": pd.Series(TIME)[::-1], "data": {"x": pd.Series(X)}}, "index of observed"),
        ({"entry": 2 * TIME}, "entry is after"),
        ({"times": [1, 99]}, "must lie before"),
        ({"weights": 0}, "all 0"),
        ({"var_name": "y"}, "event is for survival times"),
        ({"var_name": None}, r"Name one of \['t', 'y'\]"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pm.Model():
        eta = predictor()
        pc.PiecewiseExponential("t", eta, [0.0], bins=[0], observed=[1.0, 2.5])
        pm.Normal("y", eta, observed=[0, 1])
        usual = {"observed": TIME, "data": NEW, "event": EVENT, "var_name": "t"}
        with pytest.raises(ValueError, match=message):
            pc.score(TRACE, **usual | arguments)


def test_the_plots_show_the_calibration():
    with pm.Model():
        eta = predictor()
        pc.PiecewiseExponential("t", eta, [0.0], bins=[0], observed=[1.0, 2.5])
        pm.Normal("y", eta, observed=[0, 1])
        curves = pc.score(TRACE, TIME, NEW, event=EVENT, times=[0.5, 1], var_name="t")
        numbers = pc.score(TRACE, np.log(LIFE), NEW, var_name="y")
    panels = pc.plot_calibration(curves).get_viz("figure").axes
    assert [panel.get_title() for panel in panels] == ["event by time 0.5", "event by time 1"]
    expected = curves.calibration[["expected", "observed"]].sel(time=1).to_dataarray().T
    assert_allclose(panels[1].collections[0].get_offsets(), expected)
    [panel] = pc.plot_calibration(numbers).get_viz("figure").axes
    assert_allclose(panel.lines[0].get_ydata()[::2], numbers.calibration["observed"])
    plt.close("all")
