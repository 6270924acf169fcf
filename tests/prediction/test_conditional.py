"""`given`, `per_row`, paths and predictive quantiles, on posteriors written by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import pymc_cloglog as pc
from pymc_cloglog.data import memory
from tests.analyst import trace_of
from tests.prior_forests import prior_trace

X, TRACE = np.array([-0.5, 0.0, 0.8]), trace_of(b=[0.3, 1.0])
BINS, GAMMA, Y = [0.0, 1.0, 3.0], np.log([0.2, 0.1, 0.6]), np.array([1, 2, 3])
LIKELIHOODS = {
    "bins": lambda eta: pc.PiecewiseExponential("t", eta, GAMMA, bins=BINS, observed=Y + 0.5),
    "staged": lambda eta: pc.PiecewiseExponential(
        "t", eta[:, None] * [1, -1, 0.5], GAMMA, bins=BINS, observed=Y + 0.5
    ),
    "periods": lambda eta: pc.DiscreteSurvival("t", eta, np.tile(GAMMA, 4), event=1, observed=Y),
    "censored": lambda eta: pm.Censored(
        "t", pm.Weibull.dist(1.5, 4 * pm.math.exp(eta)), None, 3, observed=Y
    ),
}


def build(likelihood):
    with pm.Model() as model:
        likelihood(pm.Normal("b") * pm.Data("x", X))
    return model


@pytest.fixture(params=LIKELIHOODS)
def kind(request):
    with build(LIKELIHOODS[request.param]):
        yield request.param


def test_curves_given_survival_to_a_time_for_each_row(kind):
    start, times = np.array([0, 2, 4]), np.array([1.0, 3.0, 6.0])
    alive = pc.predict_survival(TRACE, start, per_row=True).values[..., None]
    expected = np.minimum(pc.predict_survival(TRACE, times) / alive, 1)
    assert_allclose(pc.predict_survival(TRACE, times, given=start), expected)
    assert_allclose(pc.predict_cdf(TRACE, times, given=start), 1 - expected, atol=1e-12)
    density = pc.predict_density(TRACE, times) / alive * (times > start[:, None])
    assert_allclose(pc.predict_density(TRACE, times, given=start), density)

    grid = np.arange(6000) / 1000 + 0.0005
    area = pc.predict_survival(TRACE, grid, given=start).values.cumsum(-1) / 1000
    assert_allclose(pc.predict_rmst(TRACE, times, given=start), area[..., [999, 2999, -1]], 1e-5)

    median = pc.predict_quantiles(TRACE, 0.5, given=start)[0, 1, :, 0]
    reached, before = (
        pc.predict_cdf(TRACE, t, given=start, per_row=True)[0, 1] for t in (median, median - 1e-6)
    )
    assert (before < 0.5).all() and (reached > 0.5 - 1e-12).all()


def test_a_point_for_each_row_is_the_diagonal(kind):
    curves = pc.predict_survival, pc.predict_hazard, pc.predict_rmst, pc.predict_density
    for curve in (*curves, pc.predict_cdf, pc.predict_quantiles):
        points = [0.2, 0.7, 0.4] if curve is pc.predict_quantiles else [4, 1, 3]
        found, whole = curve(TRACE, points, per_row=True), curve(TRACE, points)
        assert found.dims == ("chain", "draw", "row")
        assert_allclose(found, whole.values.diagonal(axis1=2, axis2=3))
        assert list(found[whole.dims[3]]) == points


def test_a_path_has_the_hazard_of_the_row_that_holds(kind):
    def survival(x, start, end):
        return pc.predict_survival(TRACE, end, {"x": [x]}, given=start).values[..., 0, :]

    rows, times = {"x": [0.9, 0.1, -0.4]}, np.array([1, 3, 6])
    paths = {"start": [2, 1, 0], "subject": ["b", "a", "b"]}
    found = pc.predict_survival_path(TRACE, times, rows, **paths)
    assert list(found["row"]) == ["b", "a"]
    assert_allclose(found.sel(row="a"), survival(0.1, 1, times))
    changing = survival(-0.4, 0, np.minimum(times, 2)) * survival(0.9, 2, times)
    assert_allclose(found.sel(row="b"), changing)
    later = pc.predict_survival_path(TRACE, times, rows, given=3, **paths)
    assert_allclose(later.sel(row="b"), survival(0.9, 3, times))
    with pytest.raises(ValueError, match="start repeats"):
        pc.predict_survival_path(TRACE, times, rows, start=[0, 1, 0])


def test_incidence_given_survival_and_of_smooth_hazards():
    start, times = np.array([0, 0.5, 3.5]), np.array([2.0, 5.0])
    with build(LIKELIHOODS["staged"]) as model:
        pm.Censored("u", pm.Weibull.dist(0.7, 5), None, 3, observed=Y)
        found = pc.predict_cumulative_incidence(TRACE, times, given=start, var_names=["t", "u"])
        alive = pc.predict_survival(TRACE, times, given=start) * pc.predict_survival(
            TRACE, times, given=start, var_name="u"
        )
        assert_allclose(found.sum("cause"), 1 - alive, atol=1e-12)
        grid = np.linspace(0.5, 5, 2001)
        density = pc.predict_survival(TRACE, grid, given=0.5)[0, :, 1].values
        other = stats.weibull_min(0.7, 0, 5)
        area = integrate.trapezoid(density * other.pdf(grid) / other.sf(0.5), grid)
        assert_allclose(found[0, :, 1, 1, 1], area, rtol=1e-3)
    own = pc.predict_cumulative_incidence(
        TRACE, [2, 2, 5], given=start, per_row=True, var_names=["t", "u"], model=model
    )
    assert_allclose(own, found.values[:, :, [0, 1, 2], [0, 0, 1]])


def test_given_far_in_the_tail_and_for_a_mixture():
    with build(lambda eta: pm.Exponential("t", 1 + eta, observed=Y)):
        rate = 1 + np.outer([0.3, 1.0], X)
        assert_allclose(
            pc.predict_quantiles(TRACE, 0.5, given=200)[0, ..., 0], 200 + np.log(2) / rate
        )
        assert_allclose(pc.predict_mean(TRACE, given=2)[0], 2 + 1 / rate, rtol=1e-6)
    normals = {"mu": np.arange(4.0), "sigma": np.ones(4)}
    with build(lambda eta: pc.StickBreakingMixture("y", eta, GAMMA, observed=Y, **normals)):
        median = pc.predict_quantiles(TRACE, 0.5, given=1)[0, 0, :, 0]
        low, half = (pc.predict_cdf(TRACE, v, per_row=True)[0, 0] for v in (1, median))
        assert_allclose(half, (1 + low) / 2)
        own = pc.predict_quantiles(TRACE, half, per_row=True)
        assert_allclose(own[0, 0], median)


def test_arguments_by_row_must_fit_the_rows():
    with build(LIKELIHOODS["periods"]):
        with pytest.raises(ValueError, match="given has 2 values, but there are 3 rows"):
            pc.predict_survival(TRACE, 3, given=[1, 2])
        with pytest.raises(ValueError, match="times has 1 values"):
            pc.predict_survival(TRACE, [3], per_row=True)
        with pytest.raises(ValueError, match="given is negative"):
            pc.predict_survival(TRACE, 3, given=-1)
        with pytest.raises(ValueError, match="given must be below"):
            pc.predict_survival(TRACE, 12, given=12)
        with pytest.raises(ValueError, match="index of given"):
            pc.predict_survival(TRACE, 3, {"x": pd.Series(X)}, given=pd.Series(Y)[::-1])


@pytest.mark.parametrize("periods", [False, True])
def test_a_prediction_through_times_with_nobody_at_risk_warns(periods):
    entry, time = np.array([60, 62, 80]), np.array([70, 66, 90])
    with pm.Model():
        if periods:
            pc.DiscreteSurvival("t", 0.0, np.full(90, -3.0), event=1, entry=entry, observed=time)
        else:
            pc.PiecewiseExponential("t", 0.0, [-3.0], bins=[0], entry=entry, observed=time)
        for curve in (pc.predict_survival, pc.predict_rmst, pc.predict_cumulative_incidence):
            with pytest.warns(UserWarning, match="between the times 0 and 60.*given=60"):
                curve(TRACE, 65)
            curve(TRACE, 65, given=60)
        with pytest.warns(UserWarning, match="between the times 70 and 80"):
            pc.predict_quantiles(TRACE, 0.5, given=60)
        pc.predict_quantiles(TRACE, 0.5, given=80)
        pc.predict_hazard(TRACE, [65, 85])
        of_other_rows = TRACE.copy()
        of_other_rows["observed_data"] = xr.Dataset({"t": ("row", [5, 9])})
        pc.predict_survival(of_other_rows, 65)


def test_predictive_quantiles_invert_the_mean_distribution_function(kind, monkeypatch):
    q = np.array([0.05, 0.5, 0.8])
    found = pc.predict_quantiles(TRACE, q, given=1, predictive=True)
    assert found.dims == ("row", "quantile")
    for level, x in zip(q, found.T, strict=True):
        reached, before = (
            pc.predict_cdf(TRACE, t, given=1, per_row=True, mean=True) for t in (x, x - 1e-7)
        )
        assert (before < level).all() and (reached > level - 1e-10).all()
    monkeypatch.setattr(memory, "BLOCK_NUMBERS", 1)
    assert_allclose(pc.predict_interval(TRACE, given=1).sel(bound="lower"), found[:, 0])
    if kind == "periods":
        assert np.isinf(pc.predict_quantiles(TRACE, 1 - 1e-9, predictive=True)).all()


@pytest.mark.parametrize("block", [memory.BLOCK_NUMBERS, 8])
def test_predictive_quantiles_of_a_number_land_on_its_heaps(block, monkeypatch):
    rng = np.random.default_rng(0)
    x, y = np.linspace(-2, 2, 60), np.append(rng.gamma(2, 5, 30), [0.0, 7.5] * 15)
    with pm.Model() as model:
        pc.Numeric("y", pm.Normal("b") * pm.Data("x", x), observed=y)
    fit, q = pc.Fit(prior_trace(model), model=model), np.array([0.05, 0.3, 0.5, 0.95])
    monkeypatch.setattr(memory, "BLOCK_NUMBERS", block)
    found = pc.predict_quantiles(fit, q, predictive=True).values
    assert (found == 0).any() and (found == 7.5).any()
    for level, value in zip(q, found.T, strict=True):
        reached, before = (
            pc.predict_cdf(fit, v, per_row=True, mean=True) for v in (value, value - 1e-6)
        )
        assert (before < level).all() and (reached > level - 1e-9).all()


@settings(max_examples=5)
@given(st.integers(-9, 9))
def test_a_predictive_interval_holds_the_uncertainty_of_the_mean(power):
    unit = 10.0**power
    trace = trace_of(b=stats.norm.ppf((np.arange(200) + 0.5) / 200, 5 * unit, unit))
    with pm.Model():
        pm.Normal("y", pm.Normal("b"), unit, observed=Y)
        expected = stats.norm.interval(0.9, 5 * unit, 2**0.5 * unit)
        assert_allclose(pc.predict_interval(trace)[0], expected, rtol=2e-3)


def test_quantiles_over_the_draws_of_quantiles(kind):
    medians = pc.predict_quantiles(TRACE, [0.3, 0.5])
    found = medians.rename(quantile="q").quantile(0.9, dim=["chain", "draw"])
    assert_array_equal(found, np.quantile(medians, 0.9, axis=(0, 1)))
