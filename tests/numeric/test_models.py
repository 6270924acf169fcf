"""`pc.Numeric` and `pc.NumericRegression` as users meet them, from the data to the answers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.analyst import fit, interpreted, log_likelihood, predictive

N = 400
RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.random(N), "flag": np.arange(N) % 80 == 0})
NOISE = RNG.normal(size=N)
COSTS = np.maximum(np.exp(3 * X["x"].to_numpy() + 0.7 * NOISE) - 2, 0)


def fitted(y, draws=40, **options):
    with pm.Model() as model:
        pc.NumericRegression("y", X, observed=y, **{"m": 20} | options)
        return model, fit(draws)


@pytest.fixture(scope="module")
def costs():
    return fitted(COSTS)


def test_costs_keep_their_zeros_their_mean_and_their_sign(costs):
    model, idata = costs
    with model:
        zeros, mean = float(pc.predict_cdf(idata, 0.0).mean()), pc.predict_mean(idata).mean()
        low, high = pc.predict_interval(idata, prob=0.9).values.T
        simulated = predictive(idata).posterior_predictive["y"].values
    assert zeros == pytest.approx(np.mean(COSTS == 0), abs=0.04)
    assert mean == pytest.approx(COSTS.mean(), abs=2 * COSTS.std() / np.sqrt(N))
    assert low.min() == simulated.min() == 0
    assert np.mean(simulated == 0) == pytest.approx(zeros, abs=0.02)
    for part in np.array_split(np.argsort(X["x"]), 3):
        assert np.mean(((low <= COSTS) & (high >= COSTS))[part]) > 0.83


def test_the_score_is_pymcs_log_likelihood(costs):
    model, idata = costs
    with model:
        expected = np.log(np.exp(log_likelihood(idata)["y"]).mean(["chain", "draw"])).mean()
        scores = pc.score(idata, COSTS, X)
    assert scores["log_score"] == pytest.approx(expected)
    assert "at least 0.9" in str(scores)  # An interval that starts at 0 holds all the zeros.


def test_a_saved_fit_predicts_the_same_and_holds_no_outcome(costs, tmp_path):
    model, idata = costs
    (live := pc.Fit(idata, model=model)).save(tmp_path / "costs.fit")
    loaded = pc.load(tmp_path / "costs.fit")
    assert_allclose(pc.predict_mean(loaded, X[:5]), pc.predict_mean(live, X[:5]))
    assert_allclose(*(pc.predict_quantiles(f, [0.2, 0.9], X[:5]) for f in (loaded, live)))
    held = np.concatenate([idata.constant_data[k].values.ravel() for k in ("y_bins", "y_limits")])
    assert not np.isin(COSTS[COSTS > 0], held).any()


@pytest.mark.slow
def test_a_trace_is_extended_and_cross_validated(costs):
    model, idata = costs
    longer = interpreted(pc.extend, idata, 5, model=model, random_seed=1)
    assert longer.posterior.sizes["draw"] == 45
    short = {"draws": 20, "tune": 20, "chains": 1, "cores": 1, "quiet": True}
    with model:
        folds = interpreted(pc.kfold, idata, folds=2, random_seed=1, progressbar=False, **short)
        assert -0.25 < folds.elpd / N - pc.score(idata, COSTS, X)["log_score"] < 0


def test_counts_are_whole_numbers():
    y = np.random.default_rng(1).poisson(COSTS)
    model, idata = fitted(y, 10)
    with model:
        assert not (pc.predict_interval(idata, X[:20]) % 1).any()
        chances = pc.predict_density(idata, np.arange(2000), X[:3], mean=True)
        assert not (predictive(idata).posterior_predictive["y"] % 1).any()
    assert_allclose(chances.values.sum(axis=-1), 1, atol=1e-3)


def test_a_rare_flag_with_a_large_effect_is_no_gross_error():
    y = 100 + 20 * X["x"] + 150 * X["flag"] + 5 * NOISE
    model, idata = fitted(y, 100)
    found = pc.predict_mean(idata, X[X["flag"]], model=model).mean()
    assert found == pytest.approx(y[X["flag"]].mean(), abs=12)


def test_the_spread_may_depend_on_a_column():
    model, idata = fitted(NOISE * np.where(X["x"] > 0.5, 3, 1), 60)
    limits = pc.predict_interval(idata, {"x": [0.2, 0.8], "flag": False}, prob=0.8, model=model)
    assert_allclose(np.ptp(limits.values, axis=1), 2 * 1.28 * np.array([1, 3]), rtol=0.25)


@pytest.mark.parametrize(
    "y", [np.full(N, -2.5), np.zeros(N), np.arange(N) % 2, np.append(7.5, np.zeros(N - 1))]
)
def test_an_outcome_with_one_or_two_values_keeps_its_mean(y):
    model, idata = fitted(y, 15)
    found = pc.predict_mean(idata, model=model).mean()
    assert found == pytest.approx(y.mean(), abs=3 * y.std() / np.sqrt(N) + 1e-6)


def test_a_monotone_column_leaves_the_spread_alone():
    model, idata = fitted(COSTS, 5, monotone={"x": "increasing"})
    along = {"x": np.linspace(0.05, 0.95, 9), "flag": False}
    quantiles = pc.predict_quantiles(idata, [0.1, 0.9], along, model=model)
    assert np.diff(quantiles, axis=2).min() > -1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": np.append(np.nan, COSTS[1:])}, "observed.*row 0"),
        ({"observed": np.append(np.inf, COSTS[1:])}, "observed.*row 0"),
        ({"observed": ["a", "b"] * (N // 2)}, "observed"),
        ({"observed": COSTS[1:]}, "rows"),
        ({"observed": None}, "observed"),
        ({"observed": COSTS, "weights": -COSTS}, "weights"),
        ({"observed": COSTS, "weights": 0 * COSTS}, "positive weight"),
        ({"observed": COSTS, "loc": np.zeros((2, N))}, "loc must be"),
    ],
)
def test_a_bad_call_is_refused_and_leaves_no_forest_behind(options, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        pc.NumericRegression("y", X, **options)
    assert not model.named_vars
