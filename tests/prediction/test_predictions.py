"""Every prediction function, on posteriors written by hand."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_cloglog as pc
from tests.analyst import trace_of

BINS, RATES = [0.0, 1.0, 3.0], np.array([0.5, 0.25, 2.0])
X = np.log([1.0, 2.0])
# In the first draw both rows have the baseline hazard; in the second, the second row has twice it.
TRACE, RISK = trace_of(b=[0.0, 1.0]), np.array([[1.0, 1.0], [1.0, 2.0]])[..., None]


@pytest.fixture(params=["proportional", "staged"])
def eta(request):
    with pm.Model():
        eta = pm.Normal("b") * pm.Data("x", X)
        yield eta if request.param == "proportional" else eta[:, None] + np.zeros(3)


def test_class_probabilities_and_their_labels(eta):
    pc.Ordinal("y", eta, np.log(RATES), levels=[1, 2, 5, 9], observed=[1, 9])
    pc.Ordinal("z", eta, np.log(RATES), levels=list("dcba"), link="loglog", observed=["a", "d"])
    expected = -np.diff(np.exp(-RISK * [0, 0.5, 0.75, 2.75, np.inf]))
    found = pc.predict_proba(TRACE, var_name="y")
    assert found.dims == ("chain", "draw", "row", "category")
    assert_allclose(found[0], expected)
    assert_allclose(pc.predict_proba(TRACE, var_name="y", mean=True), expected.mean(axis=0))
    assert_allclose(pc.predict_proba(TRACE, var_name="z").sel(category=list("abcd"))[0], expected)
    assert_allclose(pc.predict_mean(TRACE, var_name="y")[0], expected @ [1, 2, 5, 9])
    with pytest.raises(ValueError, match="text, and have no mean"):
        pc.predict_mean(TRACE, var_name="z")
    with pytest.raises(ValueError, match=r"Name one of \['y', 'z'\]"):
        pc.predict_proba(TRACE)


def test_binary_probabilities_at_new_data_leave_the_model_alone():
    with pm.Model() as model:
        pc.Binary("y", pm.Normal("b") * pm.Data("x", X), 0.0, observed=[True, False])
        found = pc.predict_proba(TRACE, {"x": np.log([3.0])})
    assert_allclose(found.sel(category=True)[0, :, 0], 1 - np.exp([-1, -3]))
    assert_allclose(model["x"].get_value(), X)


def test_curves_in_continuous_time(eta):
    pc.PiecewiseExponential("t", eta, np.log(RATES), bins=BINS, observed=[1.0, 2.0])
    times = [4.0, 0.0, 1.0, 2.0]
    survival, hazard = np.exp(-RISK * [3, 0, 0.5, 0.75]), RISK * [2, 0.5, 0.5, 0.25]
    assert_allclose(pc.predict_survival(TRACE, times)[0], survival)
    assert_allclose(pc.predict_hazard(TRACE, times)[0], hazard)
    assert_allclose(pc.predict_cdf(TRACE, times)[0], 1 - survival)
    assert_allclose(pc.predict_density(TRACE, times)[0], hazard * survival)
    assert not pc.predict_density(TRACE, -1).any() and not pc.predict_cdf(TRACE, -1).any()
    in_hours = pc.predict_survival(TRACE, pd.Timedelta(hours=48))
    assert_allclose(in_hours[0, ..., 0], survival[..., 3])

    grid = np.linspace(0, 15, 15_001)
    area = integrate.cumulative_trapezoid(pc.predict_survival(TRACE, grid)[0], grid, initial=0)
    assert_allclose(pc.predict_rmst(TRACE, times)[0], area[..., [4000, 0, 1000, 2000]], atol=1e-6)
    assert_allclose(pc.predict_mean(TRACE)[0], area[..., -1], atol=1e-6)
    quantiles = pc.predict_quantiles(TRACE, 1 - survival[1, 1, [2, 3, 0]])
    assert_allclose(quantiles[0, 1, 1], [1, 2, 4])


def test_curves_in_periods(eta):
    pc.DiscreteSurvival("t", eta, np.log(RATES), event=[1, 0], observed=[1, 3])
    survival = np.exp(-RISK * [0, 0.5, 0.75, 2.75])
    assert_allclose(pc.predict_survival(TRACE, [0, 1, 2.5, 3])[0], survival)
    assert_allclose(pc.predict_hazard(TRACE, [1, 2, 3])[0], 1 - np.exp(-RISK * RATES))
    assert_allclose(pc.predict_density(TRACE, [1, 2, 3])[0], -np.diff(survival))
    assert_allclose(pc.predict_rmst(TRACE, [1, 2, 3])[0], survival[..., :3].cumsum(-1))
    assert_allclose(pc.predict_quantiles(TRACE, [0.3, 0.5, 0.9, 0.99])[0, 0, 0], [1, 2, 3, np.inf])
    with pytest.raises(ValueError, match="ends with period 3"):
        pc.predict_survival(TRACE, 4)
    with pytest.raises(ValueError, match="whole periods"):
        pc.predict_hazard(TRACE, 1.5)


def test_mixture_density_cdf_quantiles_and_mean(eta):
    mu, sigma = np.array([-30.0, 0, 1, 4]), np.array([1, 0.01, 1, 2])
    pc.StickBreakingMixture("y", eta, np.log(RATES), loc=5, mu=mu, sigma=sigma, observed=[0, 1])
    weights = -np.diff(np.exp(-RISK * [0, 0.5, 0.75, 2.75, np.inf]))
    normals, values = stats.norm(5 + mu[:, None], sigma[:, None]), [-25.0, 5.0, 7.0]
    assert_allclose(pc.predict_density(TRACE, values)[0], weights @ normals.pdf(values))
    assert_allclose(pc.predict_cdf(TRACE, values)[0], weights @ normals.cdf(values))
    assert_allclose(pc.predict_mean(TRACE)[0], weights @ (5 + mu))
    q = [1e-6, 0.2, 0.5, 0.7, 0.999]
    quantiles = pc.predict_quantiles(TRACE, q).values[0, 1, 1]
    assert_allclose(weights[1, 1] @ normals.cdf(quantiles), q, rtol=1e-6)


def test_cumulative_incidence_with_each_cause_on_its_own_bins(eta):
    pc.PiecewiseExponential("a", eta, np.log(RATES), bins=BINS, observed=[1.0, 2.0])
    pc.PiecewiseExponential("b2", 0.0, np.log([0.1, 1.0]), bins=[0, 2], observed=[1.0, 2.0])
    middles = np.arange(0.0005, 4, 0.001)
    alive = pc.predict_survival(TRACE, middles, var_name="a").values
    alive = alive * pc.predict_survival(TRACE, middles, var_name="b2").values
    found = pc.predict_cumulative_incidence(TRACE, [4, 0, 2.5, 100])
    for cause in ("a", "b2"):
        area = (alive * pc.predict_hazard(TRACE, middles, var_name=cause).values).cumsum(-1) / 1000
        assert_allclose(found.sel(cause=cause, time=[4, 2.5]), area[..., [3999, 2499]], atol=1e-6)
    assert_allclose(found.sum("cause").sel(time=[0, 100]), np.broadcast_to([0, 1], (1, 2, 2, 2)))


def test_cumulative_incidence_in_periods():
    with pm.Model():
        for name, risks in {"a": [0.1, 0.2], "b": [0.3, 0.1]}.items():
            gamma = np.log(-np.log1p(-np.array(risks)))
            pc.DiscreteSurvival(name, 0.0, gamma, event=[1], observed=[1])
        found = pc.predict_cumulative_incidence(trace_of(other=[0.0]), [0, 1, 2], mean=True)
    assert_allclose(found[0], [[0, 0], [0.1, 0.3], [0.1 + 0.6 * 0.2, 0.3 + 0.6 * 0.1]])


def test_hazards_that_vanish_or_overflow_give_limits_not_nan():
    with pm.Model():
        pc.PiecewiseExponential("t", pm.Normal("b"), np.log(RATES), bins=BINS, observed=[1.0])
        trace = trace_of(b=[-800.0, 800.0])
        assert_allclose(pc.predict_survival(trace, [0, 2])[0, :, 0], [[1, 1], [1, 0]])
        assert_allclose(pc.predict_rmst(trace, [0, 2])[0, :, 0], [[0, 2], [0, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pc.predict_survival(TRACE, -1), "times is negative"),
        (lambda: pc.predict_survival(TRACE, []), "times is empty"),
        (lambda: pc.predict_quantiles(TRACE, [5, 95]), "between 0 and 1"),
        (lambda: pc.predict_proba(TRACE), "no likelihood with classes"),
        (lambda: pc.predict(TRACE, "r"), "no forest"),
        (lambda: pc.predict_mean(TRACE, {"z": [1.0]}), "names 'z'"),
        (lambda: pc.predict_mean(TRACE, {"x": [np.nan]}), "missing values"),
        (lambda: pc.predict_mean(TRACE, {"x": ["a"]}), "must hold numbers"),
        (lambda: pc.predict_mean(TRACE, {"x": pd.to_timedelta([1], "D")}), "must hold numbers"),
        (lambda: pc.predict_mean(TRACE, {"unused": [1.0]}), "none of the data given"),
        (lambda: pc.predict_mean(TRACE, np.zeros((2, 1))), "No forest here"),
        (lambda: pc.predict_mean(trace_of(c=[0.0])), "no draws of 'b'"),
        (lambda: pc.predict_mean(trace_of(b=[[0.0, 1.0]])), "shape"),
        (lambda: pc.predict_mean(trace_of(b=[np.nan])), "NaN"),
    ],
)
def test_requests_that_make_no_sense_are_refused(call, message):
    with pm.Model():
        pm.Data("unused", [0.0])
        eta = pm.Normal("b") * pm.Data("x", X)
        pc.PiecewiseExponential("t", eta, np.log(RATES), bins=BINS, observed=[1.0, 2.0])
        with pytest.raises(ValueError, match=message):
            call()


def test_a_variable_sampled_for_each_row_is_not_passed_off_as_new_rows():
    with pm.Model():
        x = pm.Data("x", X)
        pc.Binary("y", pm.Normal("latent", x) + x, 0.0, observed=[0, 1])
        trace = trace_of(latent=[[0.0, 1.0]])
        assert pc.predict_proba(trace).sizes["row"] == 2
        with pytest.raises(ValueError, match="'latent' was sampled at the old rows of 'x'"):
            pc.predict_proba(trace, {"x": X + 1})
