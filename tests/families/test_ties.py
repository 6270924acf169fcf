"""Tied event times, which `PiecewiseExponential` reads as intervals."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

import pymc_cloglog as pc
from benchmarks.defaults import plain
from pymc_cloglog.estimators import BARTSurvival
from pymc_cloglog.families.protocol import family_of
from tests.analyst import fit, interpreted, log_likelihood, predictive, trace_of, value_of

RNG, N = np.random.default_rng(0), 2000
TRUE, END = 2 * RNG.weibull(0.8, N), RNG.uniform(0, 8, N)
TIME, EVENT = np.minimum(TRUE, END), TRUE <= END
YEARS, VISITS = np.ceil(TIME), np.array([0.3, 1, 1.2, 3.5, 4, 9])
RECORDED = {
    "rounded up": YEARS,
    "rounded down": np.floor(TIME),
    "blurred by floats": (YEARS + END) - END,
    "uneven visits": VISITS[np.searchsorted(VISITS, TIME)],
    "exact censoring": np.where(EVENT, YEARS, TIME),
    "a heap": np.where((TIME > 0.5) & (TIME < 2), 1, TIME),
    "a heap at 0": np.where(TIME < 0.5, 0, TIME),
    "late onset": YEARS + 50,
}


def mean_risk(idata, times):
    return pc.predict_cdf(idata, times, mean=True).values[0]


@pytest.mark.parametrize("name", RECORDED)
def test_curves_match_kaplan_meier(name):
    time = RECORDED[name]
    points = np.unique(np.quantile(time[EVENT], np.linspace(0, 0.97, 40), method="lower"))
    expected = plain.aalen_johansen(time.round(9), EVENT, points + 1e-7)
    with pm.Model():
        pc.PiecewiseExponential("t", 0.0, event=EVENT, observed=time)
        assert expected.gap(mean_risk(fit(40, tune=10), expected.points)) < 1.5


def test_own_bins_gain_one_for_time_0_and_score_as_whole_periods_do():
    time, event = np.floor(TIME).clip(max=2), EVENT & (TIME < 3)
    expected = plain.aalen_johansen(time, event, np.array([1e-7, 1, 2]))
    with pm.Model():
        pc.PiecewiseExponential("t", 0.0, bins=[0, 1], event=event, observed=time)
        pc.DiscreteSurvival("periods", 0.0, event=event, observed=time + 1)
        idata = fit(40, tune=10)
        risk = pc.predict_cdf(idata, expected.points, var_name="t", mean=True).values[0]
        logs = log_likelihood(idata).mean(["chain", "draw"]).sum()
    assert expected.gap(risk) < 0.5
    assert logs["t"].item() == pytest.approx(logs["periods"].item(), abs=2)


def test_the_posterior_is_that_of_quadrature():
    # Each row is an entry, a time, an event and a weight. The ties are at 1 and 3.
    rows = [(0, 1, 1, 6), (0, 3, 1, 5.5), (2, 3, 1, 2), (0, 2.5, 0, 4), (0, 3, 0, 3), (0, 4, 1, 1)]
    entry, time, event, weights = np.transpose(rows)
    with pm.Model():
        gamma = pc.LogGamma("gamma", 2.0, 3.0, shape=2)
        data = {"entry": entry, "event": event, "weights": weights, "observed": time}
        pc.PiecewiseExponential("t", 0.0, gamma, bins=[0, 2], **data)
        idata = fit(1500, tune=10)
        logp = log_likelihood(idata.isel(draw=[0]))["t"].values.ravel()

    def by_row(a, b):
        second = np.log(-np.expm1(-a - b) / 2)  # the mean density over the step (1, 3]
        first = np.log(-np.expm1(-a))
        logs = [first, second - a, second, -a, -2 * a - b, np.log(b) - 2 * a - 2 * b]
        return np.stack(logs, axis=-1) * weights

    draws = idata.posterior["gamma"].values[0]
    assert_allclose(logp, by_row(*np.exp(draws[0])))
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 2, 200)] * 2), axis=-1).reshape(-1, 2)
    density = np.exp(by_row(*np.exp(grid).T).sum(1) + (2 * grid - 3 * np.exp(grid)).sum(1))
    mean = np.average(grid, 0, density)
    assert_allclose(draws.mean(0), mean, atol=0.04)
    assert_allclose(draws.var(0), np.average((grid - mean) ** 2, 0, density), rtol=0.15)


def test_a_hazard_ratio_is_not_shrunk():
    arm = np.arange(N) % 2
    years = np.ceil(np.random.default_rng(1).exponential(2 * np.exp(-1.2 * arm)))
    with pm.Model():
        effects = pc.LogGamma("effects", 1.0, 1.0, shape=2)
        pc.PiecewiseExponential("t", effects[arm], observed=years)
        draws = fit(100, tune=30).posterior["effects"].values[0]
    assert np.diff(draws).mean() == pytest.approx(1.2, abs=0.12)


def evaluated(**data):
    """Return the ties, and the log likelihood in all, under a fixed baseline."""
    with pm.Model() as model:
        pc.PiecewiseExponential("t", 0.0, [-1.0, -0.5], bins=[0, 2], **data)
    return model["t_ties"].get_value(), value_of(model.observedlogp)


def test_weights_spells_and_intervals_are_other_spellings():
    ties, logp = evaluated(event=EVENT, observed=YEARS)
    (time, event), weights = np.unique([YEARS, EVENT], axis=1, return_counts=True)
    cut = YEARS * END / 8
    entry, ended = np.r_[0 * cut, cut], np.r_[np.zeros(N, bool), EVENT]
    told = EVENT & (YEARS < 3) & (np.arange(N) % 2 == 0)
    for data in (
        {"event": event, "weights": weights, "observed": time},
        {"entry": entry, "event": ended, "observed": np.r_[cut, YEARS]},
        {"event": EVENT, "upper": np.where(told, YEARS, np.inf), "observed": YEARS - told},
    ):
        found = evaluated(**data)
        assert_array_equal(found[0], ties)
        assert found[1] == pytest.approx(logp)


def test_ties_follow_the_unit_and_chance_ties_are_left_alone():
    with pm.Model() as model:
        for name, time in {"years": np.floor(TIME), "days": 365 * np.floor(TIME)}.items():
            pc.PiecewiseExponential(name, 0.0, event=EVENT, observed=time)
        pc.PiecewiseExponential("chance", 0.0, observed=np.ceil(RNG.uniform(0, 900, N)).clip(9))
    for key in ("ties", "bins"):
        assert_allclose(model[f"days_{key}"].get_value(), 365 * model[f"years_{key}"].get_value())
    # Only the heap at 9 counts, and the last days, on which few rows are at risk.
    times = model["chance_ties"].get_value()[:, 1]
    assert np.all((times == 9) | (times > 500))


@pytest.mark.parametrize("name", ["rounded down", "uneven visits"])
def test_competing_risks_match_aalen_johansen(name):
    time, cause = RECORDED[name], EVENT * (1 + (np.arange(N) % 5 < 2))
    expected = plain.aalen_johansen(time, cause, np.unique(time)[:4] + 1e-7)
    with pm.Model():
        for k in (1, 2):
            pc.PiecewiseExponential(f"t{k}", 0.0, event=cause == k, observed=time)
        idata = fit(40, tune=10)
        risk = pc.predict_cumulative_incidence(idata, expected.points, mean=True)
        alive = pc.predict_survival(idata, expected.points, var_name=["t1", "t2"], mean=True)
    assert expected.gap(risk.values[0, :, 0]) < 1
    assert_allclose(risk.sum("cause"), 1 - alive)


def test_recurrent_events_are_counted_as_recorded():
    entry = np.tile(np.arange(4.0), 250)
    event = np.arange(1000) // 4 % 5 < 2  # Each year, 40% of the subjects have an event.
    with pm.Model():
        pc.PiecewiseExponential("t", 0.0, entry=entry, event=event, observed=entry + 1)
        counts = pc.predict_hazard(fit(60), [1, 4], cumulative=True, recurrent=True, mean=True)
    assert_allclose(counts.values[0], [0.4, 1.6], rtol=0.04)


def test_scores_draws_and_a_saved_fit_agree_with_the_likelihood(tmp_path):
    time, event = np.floor(TIME[:600]).clip(max=3), EVENT[:600]
    with pm.Model():
        pc.PiecewiseExponential("t", 0.0, event=event, observed=time)
        idata = fit(20)
        logs = logsumexp(log_likelihood(idata)["t"].values[0], axis=0, b=1 / 20)
        draws = predictive(idata).posterior_predictive["t"].values
        pc.Fit(idata).save(tmp_path / "a.fit")
    scores = pc.score(pc.load(tmp_path / "a.fit"), time, event=event)
    assert_allclose(scores.by_row["log_score"][event], logs[event], rtol=1e-6)
    expected = plain.aalen_johansen(time, event, np.array([1e-7, 1, 2]))
    assert expected.gap((draws[..., None] <= expected.points).mean(axis=(0, 1, 2))) < 1


def test_a_refit_finds_its_ties_in_its_own_rows():
    time = np.repeat([1.0, 2.0, 3.0], [20, 20, 6])
    with pm.Model() as model:
        pc.PiecewiseExponential("t", 0.0, observed=time)
        found = interpreted(pc.kfold, fit(), folds=2, random_seed=1)
    assert np.isfinite(found.elpd)
    family = family_of(model, model["t"])
    data = {key: value_of(value) for key, value in family.data.items()}
    held_out = data | {"weights": (time < 3) * 1.0}
    assert_array_equal(family.defaults(held_out)["ties"], [[0, 1, 1], [1, 2, 2]])


def test_a_saved_fit_holds_no_time_of_a_weighted_row():
    time = np.sort(TRUE[:30])
    with pm.Model() as model:
        pc.PiecewiseExponential("t", 0.0, weights=20, observed=time)
    steps = family_of(model, model["t"]).distribution.settings["steps"]
    assert_array_equal(model["t_ties"].get_value()[:, 1], time)
    assert not np.isclose(steps[..., None], time, rtol=1e-6, atol=0).any()


def test_a_trace_without_ties_predicts_as_it_did():
    idata = trace_of(t_gamma=[np.log([0.5, 0.2])])
    record = np.frombuffer(b'{"default_bins": false}', np.uint8)
    idata["constant_data"] = xr.Dataset({"t_record": ("byte", record)})
    with pm.Model():
        pc.PiecewiseExponential("t", 0.0, bins=[0, 2], event=EVENT, observed=YEARS)
        assert pc.predict_density(idata, 1.0).item() == pytest.approx(0.5 * np.exp(-0.5))
        counts = pc.predict_hazard(idata, 2.0, cumulative=True, recurrent=True)
    assert counts.item() == pytest.approx(1.0)


def test_the_estimator_matches_kaplan_meier_from_time_0():
    time, X = np.floor(TIME[:600]), np.arange(600)[:, None] % 2
    options = {"draws": 40, "tune": 30, "chains": 1, "forest_options": {"m": 10}, "random_state": 1}
    survival = BARTSurvival(**options)
    interpreted(survival.fit, X, np.rec.fromarrays([EVENT[:600], time]))
    curve = survival.predict_survival_function(X[:2], return_array=True).mean(axis=0)
    assert plain.aalen_johansen(time, EVENT[:600], np.arange(4)).gap(1 - curve[:4]) < 1
