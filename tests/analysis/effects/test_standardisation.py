"""Averages and effects, against predictions at rows that are set by hand."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_cloglog as pc
from tests.analyst import trace_of
from tests.prior_forests import prior_draws

N = 24
RNG = np.random.default_rng(0)
DF = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, N),
        "sex": RNG.choice(["m", "f", None], N),
        "treated": RNG.integers(0, 2, N),
    },
    index=[f"p{i}" for i in range(N)],
)
Y, Z, CLINIC = np.arange(N) % 3, DF["treated"].to_numpy(), np.arange(N) % 4
B, GAMMA = np.array([0.5, -1.0, 2.0, 1.0]), np.array([-1.0, -0.5])
ON, OFF = {"treated": 1}, {"treated": 0}


def forest(X=DF, name="r"):
    return pc.LogGammaBART(name, X, m=12, sigma=1.0, beta=1.0)


def ordinal(eta):
    pc.Ordinal("y", eta, GAMMA, observed=Y)
    return prior_draws(pm.modelcontext(None), b=B)


def by_hand(eta):
    """Class probabilities of the cloglog model, over chain, draw, row and category."""
    beyond = np.exp(-np.exp(np.asarray(eta))[..., None] * np.exp(GAMMA).cumsum())
    return -np.diff(beyond, prepend=1.0, append=0.0)


def slope(x):
    return B.reshape(2, 2, 1) * np.asarray(x)


@pytest.fixture(scope="module")
def both():
    """The treatment is a column and a pm.Data. Also the probabilities at any table."""
    with pm.Model() as model:
        idata = ordinal(forest() + pm.Normal("b") * pm.Data("treated", Z))

    def truth(rows=DF, **at):
        rows = rows.assign(**at)
        return by_hand(pc.predict(idata, "r", rows, model=model) + slope(rows["treated"]))

    return model, idata, truth


def test_a_name_is_set_wherever_it_occurs(both):
    model, idata, truth = both
    with model:
        found = pc.average(idata, {"treated": 1, "sex": "f"})
        assert_allclose(found, truth(treated=1, sex="f").mean(axis=2))
        assert_allclose(pc.average(idata), truth().mean(axis=2))
        on, off = truth(treated=1).mean(axis=2), truth(treated=0).mean(axis=2)
        assert_allclose(pc.effect(idata, ON, OFF), on - off)
        assert_allclose(pc.effect(idata, ON, OFF, scale="ratio"), on / off)
        older = pc.effect(idata, {"age": DF["age"] + 10}, None)
        assert_allclose(older, (truth(age=DF["age"] + 10) - truth()).mean(axis=2), atol=1e-14)
        curve = pc.partial_dependence(idata, "treated", predict=pc.predict_proba)["treated"]
        assert_allclose(curve, np.stack([off, on], axis=2))
    assert found.dims == ("chain", "draw", "category") and list(found["draw"]) == [5, 6]
    assert np.array_equal(model["treated"].get_value(), Z)


def test_a_frozen_model_gives_the_same_effect(both):
    model, idata, _ = both
    found = pc.effect(idata, ON, OFF, model=freeze_dims_and_data(model))
    assert_allclose(found, pc.effect(idata, ON, OFF, model=model))


@pytest.mark.parametrize("n", [5, N])
def test_new_rows_need_not_give_what_is_set(both, n):
    model, idata, truth = both
    new = DF.iloc[::-1][:n].assign(site=np.arange(n) % 2)
    expected = truth(new, treated=1) - truth(new, treated=0)
    for data in (new, {"r": new}, {"r": new, "treated": np.zeros(n)}):
        found = pc.effect(idata, ON, OFF, data=data, individual=True, model=model)
        assert_allclose(found, expected)
        assert list(found["row"]) == list(new.index)
    found = pc.effect(idata, ON, OFF, data=new, by="site", model=model)
    assert_allclose(found.sel(group=1), expected[:, :, 1::2].mean(axis=2))
    found = pc.average(idata, {"age": 30}, data=new, model=model)
    assert_allclose(found, truth(new, age=30).mean(axis=2))
    with pytest.raises(ValueError, match="they lack 'treated'"):
        pc.average(idata, {"age": 30}, data={"r": new}, model=model)


def test_groups_are_formed_before_anything_is_set(both):
    model, idata, truth = both
    rows = truth(treated=1) - truth(treated=0)
    effect = partial(pc.effect, idata, ON, OFF, model=model)
    on_treated = effect(by="treated").sel(group=1)
    assert_allclose(on_treated, rows[:, :, Z == 1].mean(axis=2))
    assert_allclose(on_treated, effect(weights=DF["treated"] == 1))
    by_sex = effect(by="sex")
    assert by_sex.dims == ("chain", "draw", "group", "category")
    assert list(by_sex["group"]) == ["f", "m", "(missing)"]
    assert_allclose(by_sex.sel(group="(missing)"), rows[:, :, DF["sex"].isna()].mean(axis=2))
    bands = pd.cut(DF["age"], [0, 50, 99, 200], labels=["young", "old", "nobody"])
    assert list(effect(by=bands)["group"]) == ["young", "old"]
    kept = effect(by=bands, individual=True)
    assert_allclose(kept, rows)
    assert list(kept["row"]) == list(DF.index) and list(kept["group"]) == list(bands)


@settings(max_examples=10)
@given(st.lists(st.tuples(st.floats(0.01, 1e6), st.integers(0, 2)), min_size=N, max_size=N))
def test_any_weights_in_any_groups(both, pairs):
    model, idata, truth = both
    weights, labels = map(np.array, zip(*pairs, strict=True))
    found, rows = pc.average(idata, by=list(labels), weights=weights, model=model), truth()
    for label in set(labels):
        expected = np.average(rows, axis=2, weights=weights * (labels == label))
        assert_allclose(found.sel(group=label), expected)


def test_a_pm_data_alone_and_a_scalar():
    with pm.Model():
        r, b = forest(DF[["age"]]), pm.Normal("b")
        idata = ordinal(r + b * pm.Data("treated", Z) + pm.Data("shift", 0.0))
        eta = pc.predict(idata, "r")
        found = pc.effect(idata, {"treated": True, "shift": 0.5}, OFF)
        assert_allclose(found, (by_hand(eta + slope(1) + 0.5) - by_hand(eta)).mean(axis=2))
        curves = pc.partial_dependence(
            idata, ["treated", "shift"], grid={"shift": [0, 1]}, predict=pc.predict_proba
        )
    assert_allclose(curves["treated"].sel(at=1), by_hand(eta + slope(1)).mean(axis=2))
    assert_allclose(curves["shift"].sel(at=1), by_hand(eta + slope(Z) + 1).mean(axis=2))


def test_a_model_without_a_forest_and_with_a_prefix():
    with pm.Model("trial") as model:
        pc.Ordinal("y", pm.Normal("b") * pm.Data("treated", Z), GAMMA, observed=Y)
    found = pc.effect(trace_of(**{"trial::b": B}), ON, OFF, model=model)
    assert_allclose(found[0], by_hand(B) - by_hand(0.0))


@pytest.mark.parametrize("shared", [False, True])
def test_a_column_of_a_matrix_in_a_linear_term(shared):
    numbers = DF[["age", "treated"]]
    with pm.Model(coords={"column": list(numbers)}):
        X = pm.Data("X", numbers.to_numpy(), dims=("obs", "column"))
        idata = ordinal(forest(X if shared else numbers) + pm.Normal("b") * X[:, 1])
        expected = by_hand(pc.predict(idata, "r", numbers.assign(treated=1)) + slope(1))
        assert_allclose(pc.average(idata, ON), expected.mean(axis=2))
        curve = pc.partial_dependence(idata, "treated", predict=pc.predict_proba)["treated"]
        assert_allclose(curve.sel(at=1), expected.mean(axis=2))


@pytest.mark.parametrize("name", ["x0", "dose"])
def test_a_forest_on_one_pm_data_has_it_as_its_column(name):
    with pm.Model():
        dose = pm.Data("dose", np.linspace(0, 1, N))
        idata = ordinal(forest(dose) + pm.Normal("b") * dose)
        expected = by_hand(pc.predict(idata, "r", [0.3]) + slope(0.3))[:, :, 0]
        assert_allclose(pc.average(idata, {name: 0.3}), expected)


def test_a_forest_whose_only_column_is_also_a_pm_data():
    with pm.Model():
        idata = ordinal(forest(DF[["treated"]]) + pm.Normal("b") * pm.Data("treated", Z))
        expected = by_hand(pc.predict(idata, "r", {"r": ON}) + slope(1))[:, :, 0]
        assert_allclose(pc.average(idata, ON), expected)


def test_a_forest_follows_the_data_that_it_is_computed_from():
    with pm.Model():
        treated = pm.Data("treated", Z.astype(float))
        X = pt.stack([pm.Data("age", DF["age"].to_numpy()), treated], axis=1)
        idata = ordinal(forest(X) + pm.Normal("b") * treated)
        expected = by_hand(pc.predict(idata, "r", [[30.0, 1.0]]) + slope(1))[:, :, 0]
        assert_allclose(pc.average(idata, {"treated": 1, "age": 30}), expected)
        with pytest.raises(ValueError, match="computed from"):
            pc.average(idata, ON, data=np.ones((3, 2)))


def test_a_pm_data_keeps_its_own_codes_and_units():
    rows = DF[["age"]].assign(arm=np.where(Z, "drug", "placebo"))
    with pm.Model():
        linear = pm.Data("arm", Z - 0.5) + pm.Data("age", (rows["age"].to_numpy() - 50) / 10)
        idata = ordinal(forest(rows) + pm.Normal("b") * linear)
        at = {"arm": "drug", "age": 70}
        expected = by_hand(pc.predict(idata, "r", {"r": at}) + slope(0.5 + 2))[:, :, 0]
        assert_allclose(pc.average(idata, at), expected)


def test_a_pm_data_that_only_shares_a_columns_name_gives_a_warning():
    with pm.Model(), pytest.warns(UserWarning, match="different things"):
        log_age = pm.Data("age", np.log(DF["age"].to_numpy()))
        pc.average(ordinal(forest() + pm.Normal("b") * log_age), {"age": 30})


def test_one_of_two_outcomes_with_weights_that_it_does_not_read():
    with pm.Model():
        treated, r = pm.Data("treated", Z), forest(DF[["age"]])
        pc.Binary("z", r, 0.0, weights=pm.Data("w", Y), observed=treated)
        pm.Normal("y", r + pm.Normal("b") * treated, observed=Y)
        idata = prior_draws(pm.modelcontext(None), b=B)
        found = pc.average(idata, ON, var_name="y", weights="w")
        assert_allclose(found, np.average(pc.predict(idata, "r") + slope(1), axis=2, weights=Y))
        with pytest.raises(ValueError, match="Give var_name"):
            pc.average(idata, ON)
        with pytest.raises(ValueError, match="that this prediction reads"):
            pc.average(idata, ON, var_name="z")


def test_a_new_group_is_drawn_alike_in_both_arms_and_in_every_block(monkeypatch):
    monkeypatch.setattr("pymc_cloglog.data.memory.BLOCK_NUMBERS", 1)
    with pm.Model():
        by_clinic = pm.Normal("u", shape=4)[pm.Data("clinic", CLINIC)]
        pm.Normal("y", by_clinic + pm.Normal("b") * pm.Data("treated", Z), observed=Y)
        idata, predict = trace_of(b=B, u=np.eye(4)), partial(pc.predict_mean, new_groups="draw")
        found = pc.average(idata, {"clinic": 9}, predict=predict)
        assert_allclose(found, predict(idata, {"clinic": 9, "treated": Z}).mean("row"))
        assert_allclose(pc.effect(idata, ON, OFF, predict=predict, data={"clinic": [9, 1]})[0], B)


def test_rows_that_are_indexed():
    with pm.Model():
        r = forest(DF[["age"]][:4])[pm.Data("clinic", CLINIC)]
        idata = ordinal(r + pm.Normal("b") * pm.Data("treated", Z))
        expected = by_hand(pc.predict(idata, "r") + slope(1))
        assert_allclose(pc.average(idata, ON, by="clinic"), expected)


@pytest.mark.parametrize(
    "predict",
    [
        partial(pc.predict_survival, times=[0.5, 2.0], var_name="a"),
        partial(pc.predict_rmst, times=2.0, var_name="b"),
        partial(pc.predict_quantiles, q=[0.5], var_name="a"),
        partial(pc.predict_cumulative_incidence, times=[1.0, 2.0]),
    ],
)
def test_survival_and_competing_risks(predict):
    with pm.Model():
        for k, name in enumerate("ab"):
            eta, event = forest(name=f"r{k}"), k == Y
            pc.PiecewiseExponential(name, eta, GAMMA, bins=[0, 1], event=event, observed=1.0 + Y)
        idata = prior_draws(pm.modelcontext(None))
        on, off = (predict(idata, data=DF.assign(treated=z)).mean("row") for z in (1, 0))
        found = pc.effect(idata, ON, OFF, predict=predict)
        with pytest.raises(ValueError, match="Give var_name"):
            pc.average(idata)
    assert found.dims == on.dims
    assert_allclose(found, on - off)


def test_the_bayesian_bootstrap_has_its_distribution_and_is_paired(monkeypatch):
    x = np.arange(N) < 6
    with pm.Model() as model:
        pc.Binary("y", pm.Normal("b") * pm.Data("x", 50.0 * (2 * x - 1)), 0.0, observed=x)
    idata = trace_of(b=np.ones(600))
    average = partial(pc.average, idata, population=True, model=model)
    # The rows' risks are 1 or 0, so their mean under Dirichlet weights is a beta variable.
    found = average().isel(category=1)[0]
    assert stats.kstest(found, stats.beta(6, N - 6).cdf).pvalue > 1e-3
    flipped = {"x": 50.0 * (1 - 2 * x)}
    assert_allclose(average(flipped).isel(category=0)[0], found)
    effect = pc.effect(idata, None, flipped, population=True, model=model)
    assert_allclose(effect.isel(category=1)[0], 2 * found - 1)
    assert not np.allclose(average(random_seed=1).isel(category=1)[0], found)
    monkeypatch.setattr("pymc_cloglog.data.memory.BLOCK_NUMBERS", 2 * N * 250)
    assert_allclose(average().isel(category=1)[0], found)


@pytest.mark.slow
def test_memory_is_that_of_a_block(monkeypatch):
    with pm.Model() as model:
        eta = pm.Normal("b") * pm.Data("treated", np.arange(2000) % 2)
        pc.PiecewiseExponential("t", eta, GAMMA, bins=[0, 1], observed=np.linspace(0.1, 3, 2000))
    monkeypatch.setattr("pymc_cloglog.data.memory.BLOCK_NUMBERS", 2**19)
    survival = partial(pc.predict_survival, times=np.arange(50))
    tracemalloc.start()
    pc.average(trace_of(b=np.ones(100)), ON, predict=survival, model=model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * (8 * 100 * 2000 * 50)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": {"dose": 1}}, "at names 'dose'.*It reads 'age', 'sex', 'treated'"),
        ({"versus": {"r": 1}}, "versus names 'r'"),
        ({"at": "treated"}, "at must be a dict"),
        ({"at": {"sex": "x"}}, "unseen level 'x'"),
        ({"at": {"age": [1, 2]}}, "one for each row"),
        ({"at": {"age": DF["age"][::-1]}}, "index of at"),
        ({"at": {"treated": 0.5}}, "Build the model with floats"),
        ({"scale": "odds"}, "scale must be"),
        ({"by": "height"}, "by names 'height'"),
        ({"by": [1, 2]}, "each of the 24 rows"),
        ({"by": DF["sex"][::-1]}, "index of by"),
        ({"weights": Z - 0.5}, "weights is negative"),
        ({"weights": np.where(Z, 1, np.nan)}, "weights is missing"),
        ({"weights": Z, "by": "treated"}, "all zero in the group 0"),
        ({"individual": True, "population": True}, "Drop individual"),
        ({"predict": partial(pc.predict_proba, mean=True)}, "Drop mean"),
        ({"data": DF[:0]}, "no rows"),
        ({"var_name": "z"}, "none named 'z'"),
    ],
)
def test_bad_arguments_are_named(both, arguments, message):
    model, idata, _ = both
    with pytest.raises((ValueError, TypeError), match=message):
        pc.effect(idata, **{"at": ON, "versus": OFF} | arguments, model=model)
