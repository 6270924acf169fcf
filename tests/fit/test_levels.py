"""Levels and values of a forest's column that the training rows lacked."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from tests.analyst import fit, interpreted, trace_of
from tests.trees.test_format import FROZEN, SHOPS


@pytest.fixture(scope="module")
def shops():
    """Thirty shops whose effects are standard normal, and rows whose shop is missing."""
    rng = np.random.default_rng(0)
    codes = np.arange(620) % 31
    shop = pd.Categorical.from_codes(codes - 1, [f"shop {k}" for k in range(30)] + ["planned"])
    y = np.append(2.0, rng.normal(size=30))[codes] + rng.normal(0, 0.2, 620)
    with pm.Model():
        f = pc.NormalBART("f", pd.DataFrame({"shop": shop}), mu=0.0, sigma=1.5, m=30)
        pm.Normal("y", f, 0.2, observed=y)
        return pc.Fit(fit(200, tune=100))


def test_an_unseen_level_is_refused_with_the_cure(shops):
    with pytest.raises(ValueError, match=r"'shop' has the unseen level 'new' in row 1.*new_groups"):
        pc.predict_mean(shops, {"shop": ["shop 1", "new"]})


@pytest.mark.parametrize("how", ["draw", "average"])
def test_a_new_levels_interval_covers_the_population_of_levels(shops, how):
    y = np.random.default_rng(1).normal(0, np.hypot(1, 0.2), 2000)
    [[low, high]] = pc.predict_interval(shops, {"shop": "new"}, new_groups=how).values
    assert 0.8 < np.mean((low < y) & (y < high)) < 0.97
    [[low, high]] = pc.predict_interval(shops, {"shop": [None]}).values
    assert np.mean((low < y) & (y < high)) < 0.12


def test_a_declared_level_needs_no_option(shops):
    found = pc.predict_mean(shops, {"shop": "planned"})
    assert_array_equal(found, pc.predict_mean(shops, {"shop": "planned"}, new_groups="draw"))
    assert found.std() > 0.5


def test_a_new_level_is_the_same_in_every_call_and_in_a_file(shops, tmp_path):
    shops.save(tmp_path / "a.fit")
    alone = pc.predict_mean(pc.load(tmp_path / "a.fit"), {"shop": "b"}, new_groups="draw")
    found = pc.predict_mean(shops, {"shop": ["a", "shop 3", "b"] * 9}, new_groups="draw")
    assert_allclose(found[..., 2:3], alone)
    assert_allclose(found[..., 1:2], pc.predict_mean(shops, {"shop": "shop 3"}))
    assert abs(np.corrcoef(found[0, :, 0], found[0, :, 2])[0, 1]) < 0.3


def test_a_new_level_takes_each_side_by_a_fair_coin():
    """The frozen table adds 10 or 20 by the shop, and 1101.5 besides."""
    with pm.Model():
        pc.LogGammaBART("r", pd.DataFrame({"x": 0.0, "shop": SHOPS * 2}), stages=3)
        fitted = pc.Fit(trace_of(r_trees=[np.array(FROZEN, float)]))
    new = {"x": 0.0, "shop": [f"new {k}" for k in range(1600)]}
    drawn = pc.predict(fitted, "r", new, new_groups="draw").values[0, 0, :, 0] - 1101.5
    assert set(drawn) == {10, 20}
    assert abs(drawn.mean() - 15) < 3 * 5 / 40
    assert_allclose(pc.predict(fitted, "r", new, new_groups="average")[..., 0], 1116.5)


MONTHS = np.arange(144.0)
DATES = pd.date_range("2010-01-01", periods=144, freq="MS")


def trend(times, linear=False):
    with pm.Model():
        f = pc.NormalBART("f", {"t": times}, mu=0.0, sigma=1.0, m=2)
        pm.Normal(
            "y",
            f + pm.Normal("b") * pm.Data("t", times) if linear else f,
            observed=np.zeros(len(times)),
        )
        return pc.Fit(interpreted(pm.sample_prior_predictive, 2, random_seed=1))


@pytest.mark.parametrize(("times", "start"), [(MONTHS, "0 to 119"), (DATES, "2010-01-01 to 2019")])
def test_a_forecast_warns_once_that_trees_are_flat(times, start):
    fitted = trend(times[:120])
    for ask in (
        lambda: pc.predict_interval(fitted, {"t": times[120:]}),
        lambda: pc.score(fitted, np.zeros(24), {"t": times[120:]}),
        lambda: pc.average(fitted, data={"t": times[120:]}),
        lambda: pc.predict_mean(fitted, {"t": times[140]}),
    ):
        with pytest.warns(UserWarning, match=f"'t' was fitted on {start}.*linear=..t..") as caught:
            ask()
        assert len(caught) == 1


def test_a_linear_term_is_the_cure():
    assert pc.predict_mean(trend(MONTHS[:120], linear=True), {"t": MONTHS[120:]}).size == 48


@pytest.mark.parametrize("draw", ["random", "standard_normal", "lognormal", "standard_cauchy"])
def test_a_random_split_is_silent(draw):
    rng = np.random.default_rng(0)
    for n in (20, 100, 1000):
        fitted = trend(getattr(rng, draw)(size=n))
        for new in (5, 30, 300, 3000):
            assert pc.predict_mean(fitted, {"t": getattr(rng, draw)(size=new)}).size == 2 * new


def test_a_slope_is_the_cure_until_the_rows_are_very_far_out():
    with pm.Model():
        pc.NumericRegression("y", {"t": MONTHS[:120]}, linear="t", m=5, observed=MONTHS[:120])
        fitted = pc.Fit(interpreted(pm.sample_prior_predictive, 2, random_seed=1))
    assert pc.predict_mean(fitted, {"t": MONTHS[120:]}).size == 48
    with pytest.warns(UserWarning, match="'t' was fitted on 0 to 119.*same units"):
        pc.predict_mean(fitted, {"t": [2007]})


def test_inputs_outside_the_forests_are_checked_too(tmp_path):
    time = np.linspace(-8, 8, 30)
    with pm.Model(coords={"column": ["price", "size"]}):
        Z = pm.Data("Z", np.column_stack([time + 20, time]), dims=("row", "column"))
        mean = pm.Normal("b") * pm.Data("time", time) + Z @ pm.Normal("c", shape=2)
        pm.Normal("y", mean * pm.Data("days", time + 350), observed=np.zeros(30))
        fitted = pc.Fit(interpreted(pm.sample_prior_predictive, 2, random_seed=1))
    fitted.save(tmp_path / "line.fit")
    usual = pd.DataFrame({"time": [12.0], "price": 20.0, "size": 0.0, "days": 1.0})
    for one in (fitted, pc.load(tmp_path / "line.fit")):
        assert pc.predict_mean(one, usual).size == 2
        for name, old in (("time", "-8 to 8"), ("price", "12 to 28")):
            with pytest.warns(
                UserWarning, match=f"'{name}' was fitted on {old}, and is asked for 2007"
            ):
                pc.predict_mean(one, usual.assign(**{name: 2007}))
