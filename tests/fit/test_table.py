"""One table gives every input of a composed model."""

import copy
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_cloglog as pc
from tests.analyst import fit, trace_of
from tests.fit.visits import COLUMNS, NEW, TRAIN, expected_visits, visits_model

TABLES = {
    "pandas": NEW,
    "polars": pl.DataFrame(NEW.to_dict("list")),
    "columns": NEW.to_dict("list"),
    "records": NEW.to_dict("records"),
    "other order": NEW[NEW.columns[::-1]],
    "labels as text": NEW.astype({"clinic": str}),
    "labels as floats": NEW.astype({"clinic": float}),
    "categories": NEW.astype({"clinic": "category", "region": "category"}),
    "codes": NEW.drop(columns="clinic").assign(clinic_index=np.arange(40) % 4),
    "labels and codes": NEW.assign(clinic_index=np.arange(40) % 4),
    "by name": {"f": NEW[COLUMNS], **NEW[["years", "dose", "clinic"]]},
}


@pytest.mark.parametrize("table", TABLES)
def test_any_table_serves_the_trace_and_the_fit(visits, table):
    model, idata, fitted = visits
    expected = expected_visits(model, idata, NEW)
    assert_allclose(pc.predict_mean(fitted, TABLES[table]), expected)
    assert_allclose(pc.predict_mean(idata, TABLES[table], model=model), expected)


def test_single_values_repeat(visits):
    model, idata, fitted = visits
    same = {"region": "east", "years": 2.0, "dose": 0.5, "clinic": 1}
    expected = expected_visits(model, idata, NEW.assign(**same))
    assert_allclose(pc.predict_mean(fitted, {"age": NEW["age"], **same}), expected)
    assert_allclose(pc.predict_mean(fitted, {"f": NEW.assign(**same), **same}), expected)
    assert_allclose(
        pc.predict_mean(fitted, {"age": NEW["age"].iloc[7], **same}), expected[..., 7:8]
    )


def test_labels_and_codes_must_agree(visits):
    with pytest.raises(ValueError, match="labels in 'clinic' and the codes in 'clinic_index'"):
        pc.predict_mean(visits[2], NEW.assign(clinic_index=NEW["clinic"] - 1))


@pytest.mark.parametrize("name", ["years", "dose", "clinic"])
@pytest.mark.parametrize("as_dict", [False, True])
def test_as_many_rows_as_in_training_borrow_nothing_from_it(visits, name, as_dict):
    rest = NEW[["years", "dose", "clinic"]].drop(columns=name)
    data = {"f": NEW[COLUMNS], **rest} if as_dict else NEW.drop(columns=name)
    with pytest.raises(ValueError, match=f"lack '{name}'"):
        pc.score(visits[2], NEW["visits"], data)


def test_a_plain_array_is_not_carried_to_new_rows():
    with pm.Model():
        p = pm.math.sigmoid(pm.Normal("b") * pm.Data("x", [0.1, 0.2, 0.3]))
        pm.Binomial("y", np.array([5, 6, 7]), p, observed=[1, 2, 3])
        assert pc.predict_mean(trace_of(b=[0.0])).values.tolist() == [[[2.5, 3, 3.5]]]
        with pytest.raises(ValueError, match=r"plain array \(5, 6, 7\).*pm.Data"):
            pc.predict_mean(trace_of(b=[0.0]), {"x": [1.0, 2.0, 3.0]})


def test_a_single_number_in_the_model_can_be_set():
    with pm.Model():
        f = pc.NormalBART("f", {"x": [0.1, 0.5, 0.9]}, mu=2.0, sigma=1.0, m=3)
        pm.Poisson("y", pm.Data("years", 1.0) * pm.math.exp(f), observed=[5, 17, 30])
        fitted = pc.Fit(fit(3))
    usual = pc.predict_mean(fitted, {"x": [0.5]})
    assert_allclose(pc.predict_mean(fitted, {"x": [0.5], "years": 10.0}), 10 * usual)
    assert_allclose(pc.predict_mean(fitted, pd.DataFrame({"x": [0.5], "years": 10})), 10 * usual)
    with pytest.raises(ValueError, match="'years' is one number, but its column holds"):
        pc.predict_mean(fitted, {"x": [0.5, 0.6], "years": [1, 2]})


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda mu, y: pm.Normal("y", mu, 2.0, observed=y),
        lambda mu, y: pm.Poisson("y", mu, observed=y),
        lambda mu, y: pm.NormalMixture("y", [0.5, 0.5], mu[:, None] + [-1, 1], 1.0, observed=y),
    ],
    ids=["normal", "poisson", "mixture"],
)
def test_an_imputed_outcome_keeps_its_rows(likelihood):
    x, y = np.arange(1.0, 31), np.where(np.isin(np.arange(30), [3, 11]), np.nan, 4.0)
    with pm.Model(), pytest.warns((pm.exceptions.ImputationWarning, RuntimeWarning)):
        likelihood(pm.HalfNormal("b") * pm.Data("x", x), y)
        fitted = pc.Fit(trace_of(b=[2.0]))
    assert_allclose(pc.predict_mean(fitted)[0, 0], 2 * x)
    assert_allclose(pc.predict_mean(fitted, {"x": [5.0, 6.0]}, var_name="y")[0, 0], [10, 12])


def test_any_deterministic_is_predicted(visits):
    model, idata, fitted = visits
    assert_allclose(pc.predict(fitted, "rate"), idata.posterior["rate"])
    rate = pc.predict(fitted, "rate", NEW.drop(columns="years"))
    assert_allclose(rate, expected_visits(model, idata, NEW.assign(years=1)))
    assert list(rate["row"]) == list(NEW.index)


def test_a_deterministic_without_rows_keeps_its_own_dimensions():
    with pm.Model(coords={"arm": ["a", "b"]}):
        b = pm.Normal("b", dims="arm")
        pm.Deterministic("odds", pm.math.exp(b), dims="arm")
        y = pm.Normal("y", b[0] * pm.Data("x", [1.0, 2.0]), observed=[0, 1])
        pm.Deterministic("overall", y.owner.inputs[2].mean())
        trace = trace_of(b=[[1.0, 2.0]])
        assert_allclose(pc.predict(trace, "odds").sel(arm="b"), np.exp(2))
        assert_allclose(pc.predict(trace, "overall", {"x": [1, 2, 6]}), [[3]])


def test_classes_carry_the_models_coordinates():
    with pm.Model(coords={"mode": ["bus", "car", "foot"]}):
        logits = pm.Data("x", [0.0, 1.0])[:, None] * pm.Normal("b", dims="mode")
        pm.Categorical("y", logit_p=logits, observed=[0, 2])
        fitted = pc.Fit(trace_of(b=np.log([[1.0, 2.0, 5.0]])))
    assert_allclose(pc.predict_proba(fitted, {"x": 1}, mean=True).sel(category="car"), 0.25)
    for observed in (["foot"], [2]):
        assert_allclose(pc.score(fitted, observed, {"x": [1]})["log_score"], np.log(5 / 8))


def test_the_inputs_are_listed(visits):
    inputs = visits[2].inputs
    assert set(inputs.index) == {"age", "region", "years", "dose", "clinic"}
    assert inputs["per_row"].all()
    assert inputs.loc["age", "range"] == (TRAIN["age"].min(), TRAIN["age"].max())
    assert inputs.loc["region", "levels"] == ("east", "north", "south")
    assert inputs.loc["clinic", ["kind", "levels"]].tolist() == ["group", (3, 1, 4, 2)]
    assert inputs.loc["years", "used_by"] == ("visits",)


@pytest.mark.parametrize(("draws", "kept"), [(4, [0, 3]), (7, [0, 2, 4]), (99, range(6))])
def test_draws_are_thinned_evenly(visits, draws, kept):
    model, idata, whole = visits
    found = pc.predict_mean(pc.Fit(idata, model=model, draws=draws), NEW)
    xr.testing.assert_identical(found, pc.predict_mean(whole, NEW).isel(draw=list(kept)))


def test_later_changes_do_not_reach_a_fit(visits):
    model, idata = visits_model(), copy.deepcopy(visits[1])
    fitted = pc.Fit(idata, model=model)
    before = pc.predict_mean(fitted)
    pm.set_data({"years": np.zeros(40)}, model=model)
    idata.posterior["b"].values[:] = 9
    xr.testing.assert_identical(pc.predict_mean(fitted), before)


def test_a_fit_serves_effects_and_scores(visits):
    model, idata, fitted = visits
    for ask in (
        lambda x, **options: pc.effect(x, {"dose": 1}, {"dose": 0}, by="clinic", **options),
        lambda x, **options: pc.average(x, {"clinic": 4}, data=NEW, **options),
        lambda x, **options: pc.partial_dependence(x, "age", **options)["age"],
        lambda x, **options: pc.variable_inclusion(x, **options),
    ):
        xr.testing.assert_identical(ask(fitted), ask(idata, model=model))
    rates = expected_visits(model, idata, NEW).reshape(-1, 40)
    expected = np.log(stats.poisson.pmf(NEW["visits"], rates).mean(axis=0)).mean()
    assert_allclose(pc.score(fitted, NEW["visits"], NEW)["log_score"], expected)


def test_one_rows_curve_takes_the_grid_of_the_training_rows(visits):
    found = pc.partial_dependence(visits[2], "age", NEW[:1], individual=True)["age"]
    assert_array_equal(found["at"], pc.partial_dependence(visits[2], "age")["age"]["at"])


def test_a_fit_pickles_and_scores_a_dask_frame(visits):
    fitted = pickle.loads(pickle.dumps(visits[2]))
    xr.testing.assert_identical(pc.predict_mean(fitted), pc.predict_mean(visits[2]))
    parts = dd.from_pandas(NEW, npartitions=4, sort=False).map_partitions(
        lambda part, own: pc.predict_mean(own, part, mean=True).to_series(),
        fitted,
        meta=("mean", float),
    )
    expected = expected_visits(*visits[:2], NEW).mean(axis=(0, 1))
    assert_allclose(parts.compute()[NEW.index], expected)


def test_a_negative_exposure_gives_no_negative_mean(visits):
    with pytest.raises(ValueError, match="break its rule 'mu >= 0'"):
        pc.predict_mean(visits[2], NEW.assign(years=-1))


def test_codes_that_could_be_labels_get_a_warning():
    with pm.Model(coords={"stars": [1, 2, 3]}):
        pm.Categorical("y", pm.Dirichlet("p", np.ones(3), dims="stars"), observed=[0, 1, 2])
        idata = xr.DataTree.from_dict(
            {"posterior": xr.Dataset({"p": (("chain", "draw", "stars"), [[[0.5, 0.3, 0.2]]])})}
        )
        assert pc.score(idata, [0, 0, 0])["log_score"] == pytest.approx(np.log(0.5))
        with pytest.warns(UserWarning, match="read as codes from 0"):
            assert pc.score(idata, [1, 1, 1])["log_score"] == pytest.approx(np.log(0.3))
        with pytest.raises(ValueError, match="Give codes from 0 to 2"):
            pc.score(idata, [1, 2, 3])
