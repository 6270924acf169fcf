"""``linear=``: its argument, its units, and its part in every answer about a forest."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.analysis.explain.curves import Curve
from pymc_cloglog.estimators import BARTClassifier, BARTRegressor
from pymc_cloglog.fit.fit import as_fitted
from pymc_cloglog.forests.handle import forest_handles
from pymc_cloglog.forests.linear import SlopePrior
from pymc_cloglog.forests.values import table_values
from pymc_cloglog.trees.stored.draws import from_nodes, to_nodes
from pymc_cloglog.trees.stored.table import checksum, decode_forest
from tests.analyst import fit, interpreted
from tests.prior_forests import prior_draws, prior_trace

RNG = np.random.default_rng(0)
DAYS = np.arange(80) * 10
X = pd.DataFrame(
    {
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D"),
        "holes": np.where(RNG.random(80) < 0.2, np.nan, RNG.normal(500, 10, 80)),
        "shop": np.resize(["a", "b", "c"], 80),
    }
)
SALES = 3 + 0.01 * DAYS + (X["shop"] == "b").to_numpy() + RNG.normal(0, 0.1, 80)
LATER = X[:6].assign(day=X["day"].max() + pd.to_timedelta(np.arange(6) * 50, "D"))
LINEAR = ["holes", "day"]


def build(rows=X, linear=LINEAR, **options):
    with pm.Model() as model:
        f = pc.NormalBART("f", rows, m=20, sigma=2.0, linear=linear, **options)
        pm.Normal("y", f, 0.1, observed=SALES[: len(rows)])
    return model


@pytest.fixture(scope="module")
def sales():
    model = build()
    return model, fit(60, model=model, step=None)


def of_kind(kind, rows=X):
    with pm.Model() as model:
        if kind == "stages":
            f = pc.LogGammaBART("f", rows, m=8, stages=2, stage_weight=3.0, linear=LINEAR)
        else:
            f = pc.NormalBART("f", rows, m=8, sigma=1.0, linear=LINEAR, **{kind: KINDS[kind]})
        pm.Normal("y", f if f.ndim == 1 else f[:, 1], observed=np.zeros(len(rows)))
    return model, prior_trace(model)


KINDS = {"smooth": True, "outputs": 2, "stages": 2}


@pytest.mark.parametrize(
    ("linear", "error", "message"),
    [
        (["week"], ValueError, "'week', which is not a column"),
        (["shop"], ValueError, "'shop', which holds text"),
        (["day", "day"], ValueError, "'day' twice"),
        (True, TypeError, "must list columns"),
        ({"day": 1}, TypeError, "must list columns"),
    ],
)
def test_a_bad_argument_is_refused(linear, error, message):
    with pytest.raises(error, match=message):
        build(linear=linear)


@given(st.floats(-100, 100), st.floats(-1e6, 1e6))
def test_the_prior_does_not_depend_on_a_columns_units(power, origin):
    x = X[["holes"]].to_numpy()
    rises = []
    for column in (x, (x + origin) * 10**power):
        prior = SlopePrior.at_rows(column, (0,), 2.0, None)
        rises.append((column - prior.centres) * prior.units)
    assert_allclose(*rises, atol=1e-8)
    assert np.nanstd(rises[1]) == pytest.approx(2.0)


@pytest.mark.slow
def test_a_trend_continues_with_a_slope_for_one_day(sales):
    model, idata = sales
    slopes = idata.posterior["f_slope"]
    assert list(slopes["f_column"]) == LINEAR
    assert slopes.sel(f_column="day").mean() == pytest.approx(0.01, rel=0.15)
    truth = 3 + 0.01 * (790 + 50 * np.arange(6)) + (LATER["shop"] == "b")
    assert_allclose(pc.predict_mean(idata, LATER, mean=True, model=model), truth, atol=0.5)
    assert_allclose(pc.predict(idata, "f_slope", model=model), slopes)
    assert "f_slope" in str(pc.diagnose(idata, model=model).table)


@pytest.mark.slow
def test_a_file_and_a_model_on_one_row_predict_the_same(sales, tmp_path):
    model, idata = sales
    expected = pc.predict_mean(idata, LATER, model=model)
    pc.Fit(idata, model=model).save(tmp_path / "sales.fit")
    loaded = pc.load(tmp_path / "sales.fit")
    assert (tmp_path / "sales.fit").read_bytes()[8] == 3
    assert_allclose(pc.predict_mean(loaded, LATER), expected)
    assert_allclose(pc.predict(loaded, "f_slope"), idata.posterior["f_slope"])
    assert_allclose(pc.predict_mean(idata, LATER, model=build(X[:1])), expected)


@pytest.mark.slow
def test_chains_continue_and_folds_are_refitted(sales):
    model, idata = sales
    longer = interpreted(pc.extend, idata, 5, model=model, random_seed=1)
    assert_allclose(longer.posterior["f_slope"][0, -5:, 1], 0.01, rtol=0.4)
    refits = interpreted(pc.sampling_wrapper, idata, model=model, random_seed=1, draws=10, tune=30)
    last = np.arange(60, 80)
    refit = interpreted(refits.sample, last)
    assert interpreted(refits.log_likelihood__i, last, refit).max("draw").mean() > 0
    # The refit centres the column on its own rows.
    header, _ = decode_forest(refit.posterior["f_trees"].values[0, 0], layout_of(model))
    assert header.lines[1].centre == X["day"][:60].mean().timestamp()


@pytest.mark.slow
def test_a_model_with_other_slopes_than_the_trace_is_refused(sales):
    _, idata = sales
    for ask in (partial(pc.predict_mean, idata), partial(pc.extend, idata, 1)):
        with pytest.raises(ValueError, match=r"linear=\['holes', 'day'\] in the trace|'f_slope'"):
            ask(model=build(linear=None))


def layout_of(model):
    return forest_handles(model)["f"].prior.header.layout


@pytest.mark.parametrize("kind", KINDS)
def test_beyond_the_trees_the_forest_rises_by_its_slope(kind):
    model, idata = of_kind(kind)
    rows = X[:2].assign(day=pd.to_datetime(["2023-06-01", "2023-06-11"]), holes=np.nan, shop="a")
    rise = pc.predict(idata, "f", rows[:1], model=model).values[:, :, 0]
    rise = pc.predict(idata, "f", rows[1:], model=model).values[:, :, 0] - rise
    slopes = pc.predict(idata, "f_slope", model=model).values[:, :, 1]
    assert slopes.all()
    assert_allclose(rise.reshape(4, -1) / slopes.reshape(4, -1), 10)


@pytest.mark.parametrize("kind", ["smooth", "stages"])
def test_one_table_gives_the_values_of_the_stored_draws(kind):
    model, idata = of_kind(kind)
    table, rows = idata.posterior["f_trees"].values[0, 0], model["f_X"].get_value()
    expected = pc.predict(idata, "f", model=model)[0, 0]
    assert_allclose(table_values(table, layout_of(model), rows), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_dependence_and_explanations_count_the_lines(kind):
    model, idata = of_kind(kind, X[:14])
    fitted = pc.Fit(idata, model=model)
    by_trees = pc.partial_dependence(fitted, var_name="f")
    by_rows = pc.partial_dependence(fitted, var_name="f", individual=True)
    for column in X:
        assert_allclose(by_trees[column], by_rows[column].mean("row"), atol=1e-9)
    why, values = pc.explain(fitted), pc.predict(fitted, "f")
    assert_allclose(why.sum("column"), values - values.mean("row"), atol=1e-9)
    if kind == "smooth":
        assert_allclose(why, pc.explain(fitted, predict=pc.predict_mean), atol=1e-9)


def test_an_interpolated_dependence_counts_the_lines(monkeypatch):
    rows = pd.concat([X] * 20, ignore_index=True)
    with pm.Model() as model:
        f = pc.NormalBART("f", rows, m=8, sigma=1.0, linear=LINEAR)
        pm.Bernoulli("y", logit_p=f, observed=np.arange(len(rows)) % 2)
    fitted = pc.Fit(prior_draws(model), model=model)
    ask = partial(pc.partial_dependence, fitted, ["day", "shop"], predict=pc.predict_mean)
    expected = ask(individual=True)
    monkeypatch.delattr(Curve, "by_prediction")
    for column, curve in ask().items():
        assert_allclose(curve, expected[column].mean("row"), atol=1e-4)


@pytest.mark.slow
def test_a_column_that_only_has_a_slope_is_important():
    model = build(linear="day", split_prior={"day": 0})
    table = pc.importance(fit(25, model=model), model=model)
    assert table.index[0] == "day"
    assert table.loc["day", "size"] == pytest.approx(0.01 * DAYS.std(), rel=0.05)


def test_a_monotone_column_has_a_slope_of_its_sign():
    model = build(monotone={"day": "decreasing"})
    assert (pc.predict(prior_trace(model), "f_slope", model=model)[..., 1] < 0).all()


def test_a_random_sigma_scales_the_prior_by_its_centre():
    with pm.Model() as model:
        pc.NormalBART("f", X, sigma=3 * pm.HalfNormal("s", 2.0), linear=LINEAR)
    assert forest_handles(model)["f"].prior.slope_scale == pytest.approx(6)


@pytest.mark.parametrize(("place", "value"), [(10, 0), (10, 1e9), (11, 3), (11, 0.5), (14, 1)])
def test_impossible_lines_are_refused_in_a_table(place, value):
    model = build()
    table = prior_draws(model)["f_trees"].values[0, 0]
    table = table[~np.isnan(table)]
    table[place] = value
    table[-1] = checksum(table[:-1])
    with pytest.raises(ValueError, match="slopes are impossible"):
        decode_forest(table, layout_of(model))


def test_impossible_lines_are_refused_in_a_file():
    model = build()
    arrays = to_nodes(as_fitted(prior_trace(model), model).draws.values["trees of f"])
    for lines in (arrays["lines"][:2], arrays["lines"] + 2, arrays["lines"][..., :2]):
        with pytest.raises(ValueError, match="do not fit"):
            from_nodes(**arrays | {"lines": lines})


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [True, False])
def test_the_regressor_forecasts(smooth):
    options = {"linear": ["day"], "m": 20}
    regressor = BARTRegressor(smooth=smooth, forest_options=options, chains=1, draws=40, tune=60)
    interpreted(regressor.set_params(random_state=1).fit, X[:68], SALES[:68])
    assert np.sqrt(np.mean((regressor.predict(X[68:]) - SALES[68:]) ** 2)) < 0.4  # Flat: over 0.7.


def test_the_other_models_take_it():
    options = {"forest_options": {"linear": ["day"]}}
    with pm.Model() as density:
        pc.DensityRegression("y", X, linear=["day"], observed=SALES)
    assert "y_location_slope" in density
    for classes in (2, 3):
        assert "f_slope" in BARTClassifier(**options).build_model(X, np.arange(80) % classes)
