"""Smooth forests as their users meet them, and the cuts of hard ones between their values."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.forests.handle import forest_handles
from pymc_cloglog.trees.sampler import ForestSampler
from tests.analyst import fit, interpreted, predictive
from tests.saved_traces import EVENT, NEW, SCORE, TIME, X

RNG = np.random.default_rng(0)
DOSE = np.repeat([0, 0.94, 1.88, 3.75, 7.5, 15, 30], 6)


def response(dose):
    return 0.5 + 7.3 / (1 + (dose / 3) ** 3)


def curve(forest, y, doses):
    noise = np.random.default_rng(0).normal(0, 0.3, len(y))  # the same in any order of the tests
    with pm.Model():
        pm.Normal("y", forest({"dose": DOSE}), 0.3, observed=y + noise)
        return pc.predict_mean(fit(300, tune=100), {"dose": doses}).values[0]


def normal(**options):
    return lambda X: pc.NormalBART("f", X, mu=4.0, sigma=3.0, m=50, **options)


@pytest.mark.parametrize(
    "forest",
    [normal(), lambda X: pc.LogGammaBART("f", X, sigma=3.0, m=50)],
    ids=["normal", "log-gamma"],
)
def test_a_hard_forest_is_unsure_between_its_values(forest):
    draws = curve(forest, response(DOSE), [1.88, 2.80, 2.83, 3.75])
    mean, spread = draws.mean(axis=0), draws.std(axis=0)
    assert_allclose(mean[1:3], mean[[0, 3]].mean(), atol=0.3)
    assert spread[1] > 4 * spread[0]
    assert np.any(draws[:, 1] != draws[:, 2])


def test_a_wide_gap_among_many_values_gets_a_cut():
    x = np.append(RNG.random(1502), 9 + RNG.random(1500))
    with pm.Model():
        pm.Normal("y", pc.NormalBART("f", x, sigma=1.0, m=20), 0.3, observed=1.0 * (x > 5))
        found = pc.predict_mean(fit(100, tune=50), np.array([3.0, 7.0]), mean=True)
    assert_allclose(found, [0.25, 0.75], atol=0.15)


def test_a_smooth_forest_bends_between_them():
    doses = np.linspace(0, 30, 601)
    draws = curve(normal(smooth=True), response(DOSE), doses)
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    assert np.mean((low < response(doses)) & (response(doses) < high)) > 0.9
    assert abs(draws.mean(axis=0) - response(doses)).max() < 0.6


@pytest.fixture(scope="module")
def mixed():
    """On numbers, missing values, text, an order and dates, with two outputs."""
    with pm.Model() as model:
        f = pc.NormalBART("f", X, mu=[4, 0], sigma=[2, 0.3], outputs=2, m=6, beta=0.5, smooth=True)
        pm.Normal("y", f[:, 0], pm.math.exp(f[:, 1]), observed=SCORE, shape=f.shape[:1])
        return model, fit(10, chains=2)


def test_every_reader_finds_the_sampled_values(mixed, tmp_path):
    model, idata = mixed
    pc.Fit(idata, model=model).save(tmp_path / "a.fit")
    loaded, sampled = pc.load(tmp_path / "a.fit"), idata.posterior["f"].values
    assert_allclose(pc.predict(loaded, "f", X), sampled, atol=1e-12)
    assert_allclose(pc.predict(loaded, "f", X[:11]), sampled[:, :, :11], atol=1e-12)
    assert_allclose(pc.predict(loaded, "f", pd.concat([X] * 200))[:, :, -24:], sampled, atol=1e-12)
    with model.copy():
        pc.set_data(NEW)
        found = predictive(idata, var_names=["f", "y"], predictions=True).predictions["f"]
    assert_allclose(found, pc.predict(loaded, "f", NEW), atol=1e-12)


@pytest.mark.parametrize("column", list(X))
def test_partial_dependence_is_the_mean_of_the_predictions(mixed, column):
    fitted = pc.Fit(mixed[1], model=mixed[0])
    from_trees = pc.partial_dependence(fitted, column, grid=5)[column]
    by_row = pc.partial_dependence(fitted, column, grid=5, individual=True)[column]
    assert_allclose(from_trees, by_row.mean("row"), atol=1e-10)
    at = {column: from_trees["at"].values[1]}
    assert_allclose(from_trees.isel(at=1, output=0), pc.average(fitted, at), atol=1e-10)


def test_an_unseen_level_leaves_the_other_splits_soft(mixed):
    fitted = pc.Fit(mixed[1], model=mixed[0])
    rows = pd.concat([X, X[:1].assign(region="moon", size="XL")])
    found = pc.predict(fitted, "f", rows, new_groups="draw")
    assert_allclose(found[:, :, :-1], mixed[1].posterior["f"], atol=1e-12)


LIKELIHOODS = {
    "Ordinal": lambda f: pc.Ordinal("y", f, observed=np.digitize(SCORE, [3, 6])),
    "Binary": lambda f: pc.Binary("y", f, observed=SCORE > 4),
    "PiecewiseExponential": lambda f: pc.PiecewiseExponential("y", f, event=EVENT, observed=TIME),
    "DiscreteSurvival": lambda f: pc.DiscreteSurvival("y", f, event=EVENT, observed=np.ceil(TIME)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_it_serves_our_likelihoods(name):
    with pm.Model():
        LIKELIHOODS[name](pc.NormalBART("f", X, sigma=1.0, m=10, smooth=True))
        idata = fit(20, chains=2)
        assert list(interpreted(pc.diagnose, idata).table.index) == ["y", "f"]
    by_row = idata.posterior["f"].mean(["chain", "draw"])
    assert np.corrcoef(by_row, SCORE)[0, 1] * (1 if name == "Binary" else -1) > 0.5


@pytest.mark.slow
def test_it_is_the_location_of_a_density():
    with pm.Model() as model:
        y = response(DOSE) + RNG.normal(0, 0.2, len(DOSE))
        pc.DensityRegression("y", {"dose": DOSE}, smooth=True, observed=y)
        found = pc.predict_quantiles(fit(15, tune=30), 0.5, {"dose": [0, 30]}, mean=True)
    assert forest_handles(model)["y_location"].prior.header.smooth
    assert_allclose(found[:, 0], [7.8, 0.5], atol=1)


@pytest.mark.slow
def test_it_is_cross_validated():
    options = {"draws": 30, "tune": 30, "chains": 1, "random_seed": 1, "progressbar": False}
    with pm.Model():
        pm.Normal("y", normal(smooth=True)({"dose": DOSE}), 0.3, observed=response(DOSE))
        score = interpreted(pc.kfold, fit(5), 3, **options)
    assert 0 < score.elpd < -len(DOSE) * np.log(0.3 * np.sqrt(2 * np.pi))


def test_monotone_is_refused_with_the_reason():
    with pm.Model(), pytest.raises(ValueError, match=r"monotone cannot go with smooth.*together"):
        pc.NormalBART("f", X, sigma=1.0, smooth=True, monotone={"dose": "increasing"})


def prior_values(x, sigma=1.0):
    with pm.Model():
        f = pc.NormalBART("f", x, sigma=sigma, m=20, smooth=True)
    return interpreted(pm.draw, f, 3, random_seed=1)


@settings(max_examples=10)
@given(st.integers(-30, 30), st.sampled_from([0, 1e3, -1e6]))
def test_no_unit_or_origin_matters(power, origin):
    x, unit = np.random.default_rng(0).lognormal(size=30), 10.0**power
    assert_allclose(prior_values(unit * (x + origin), unit) / unit, prior_values(x), atol=1e-5)


COLUMNS = st.sampled_from(
    [np.nan, 0, 1, np.nextafter(1, 2), 1.7e9, 1.7e9 + 1, 1e-300, -1e308, 1e308]
)


@settings(max_examples=40)
@given(st.lists(COLUMNS | st.floats(-9, 9), min_size=4, max_size=12))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_sampler_and_its_table_agree_on_any_column(values):
    rows, rng = np.column_stack([values, np.arange(len(values))]), np.random.default_rng(0)
    with pm.Model() as model:
        pc.NormalBART("f", rows, sigma=1.0, m=10, smooth=True)
    spec, y = forest_handles(model)["f"].prior, rng.normal(size=len(rows))
    sampler = ForestSampler(spec.header, spec.grid(rows), rows)
    sampler.load(spec.start(1.0), 1.0)
    sampler.sweep(rng, np.ones(len(y)), y - sampler.values, 10)
    table, sampled = sampler.table(rng), sampler.values
    trace = xr.Dataset({"f_trees": (("chain", "draw", "entry"), table[None, None])})
    assert_allclose(pc.predict(trace, "f", model=model)[0, 0], sampled, atol=1e-3)
    sampler.load(table, 1.0)
    assert_allclose(sampler.values, sampled, atol=1e-3)
