"""Projection, partial dependence, inclusion and non-proportionality, against brute force."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.data import Column
from pymc_cloglog.effects.additive import Additive


def awkward_table(n=150):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {
            "$/h$": rng.normal(size=n),
            "draw": pd.Series(rng.choice(["u", "v", "w", "(missing)"], n)).mask(
                rng.random(n) < 0.1
            ),
            "holes": np.where(rng.random(n) < 0.2, np.nan, rng.random(n)),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
            "size": pd.Categorical.from_codes(rng.integers(0, 3, n), ["S", "M", "L"], ordered=True),
            "flag": rng.random(n) < 0.3,
            "constant": 1.0,
            "empty": np.nan,
        }
    )
    return df.assign(copy=df["$/h$"]).set_axis(np.arange(n) + 1000)


def prior_draws(model, **parameters):
    """Two chains of two draws, with no graph to compile."""
    rng = np.random.default_rng(1)
    for rv in model.free_RVs:
        if rv.name.endswith("_trees"):
            parameters[rv.name] = [rv.owner.op.spec.draw(rng, 1.0) for _ in range(4)]
    arrays = {name: np.reshape(x, (2, 2, *np.shape(x)[1:])) for name, x in parameters.items()}
    return xr.Dataset(
        {name: (("chain", "draw", f"{name}_")[: x.ndim], x) for name, x in arrays.items()},
        coords={"chain": [0, 1], "draw": [5, 6]},
    )


def deep_forest(df, stages):
    with pm.Model() as model:
        options = {"m": 20, "sigma": 1.0, "beta": 1.0, "stage_weight": 3.0}
        r = pc.LogGammaBART("r", df, stages=stages, **options)
        pc.Ordinal("y", r, np.array([-1.0, -0.5, 0.0]), observed=np.arange(len(df)) % 4)
    return model, prior_draws(model)


def set_column(df, name, value):
    if isinstance(value, str) and value == "((missing))":
        value = np.nan
    return df.assign(**{name: value})


def brute_force(predict, df, name, values):
    return np.stack([predict(set_column(df, name, value)).values for value in values], axis=2)


def sample(draws=60):
    return pm.sample(draws, tune=100, chains=1, random_seed=0, quiet=True)


@pytest.fixture(scope="module", params=[None, 3])
def deep(request):
    df = awkward_table()
    return df, *deep_forest(df, request.param)


def test_partial_dependence_equals_brute_force_in_any_order(deep):
    df, model, idata = deep
    names = list(np.random.default_rng(0).permutation(df.columns))
    found = pc.partial_dependence(idata, names, grid=3, model=model)
    assert list(found) == names
    predict = partial(pc.predict, idata, "r", model=model)
    for name, effect in found.items():
        expected = brute_force(predict, df, name, effect["at"].values).mean(axis=3)
        assert_allclose(effect, expected, atol=1e-12, err_msg=name)
    assert list(found["size"]["at"]) == ["S", "M", "L"]
    assert list(found["draw"]["at"]) == ["(missing)", "u", "v", "w", "((missing))"]
    assert found["holes"]["share"][-1] == df["holes"].isna().mean()
    assert found["day"]["at"].dtype.kind == "M"


def test_partial_dependence_over_many_new_rows_with_an_offset():
    X = np.random.default_rng(0).random((20_000, 2))
    with pm.Model() as model:
        pc.NormalBART("f", X[:50], sigma=1.0, mu=7.0, m=10)
        idata = prior_draws(model)
        found = pc.partial_dependence(idata, "x1", X, grid={"x1": [0.9, 0.2]})["x1"]
        for value in (0.9, 0.2):
            expected = pc.predict(idata, "f", np.c_[X[:, 0], np.full(len(X), value)]).mean("row")
            assert_allclose(found.sel(at=value), expected)


def test_individual_curves_and_the_outcome_scale_equal_brute_force(deep, monkeypatch):
    df, model, idata = deep
    rows, names = df.iloc[:7], ["day", "draw"]
    monkeypatch.setattr("pymc_cloglog.prediction.blockwise._BLOCK", 1)
    with model:
        means = pc.partial_dependence(idata, names, rows, grid=3, predict=pc.predict_proba)
        curves = pc.partial_dependence(idata, names, rows, grid=3, individual=True)
        for name in names:
            at = means[name]["at"].values
            expected = brute_force(partial(pc.predict_proba, idata), rows, name, at)
            assert_allclose(means[name], expected.mean(axis=3))
            expected = brute_force(partial(pc.predict, idata, "r"), rows, name, at)
            assert_allclose(curves[name], expected)
    assert means["day"].dims == ("chain", "draw", "at", "category")
    assert list(means["day"]["draw"]) == [5, 6]
    assert list(curves["day"]["row"]) == list(rows.index)


@pytest.mark.parametrize("data", [None, {"z": np.ones(30)}])
def test_outcome_scale_sets_every_forest_and_keeps_other_terms(data):
    df = awkward_table(30)[["$/h$", "holes"]]
    with pm.Model() as model:
        r, f = pc.LogGammaBART("r", df, m=5, sigma=1.0), pc.NormalBART("f", df, m=5, sigma=1.0)
        loc = f + pm.Normal("b") * pm.Data("z", np.linspace(-1, 1, 30))
        normals = {"mu": np.array([-1.0, 1.0]), "sigma": np.ones(2)}
        pc.StickBreakingMixture("y", r, np.zeros(1), loc=loc, observed=df["$/h$"], **normals)
        idata = prior_draws(model, b=[1.0, 2.0, 3.0, 4.0])
        density = partial(pc.predict_density, values=[0.0, 1.0])
        found = pc.partial_dependence(idata, "holes", data, grid=2, predict=density)["holes"]

        def predict(new):
            return density(idata, data={"r": new, "f": new, **(data or {})})

        assert_allclose(found, brute_force(predict, df, "holes", found["at"].values).mean(axis=3))


def test_projection_equals_least_squares_and_refits(deep):
    df, model, idata = deep
    blocks = {
        "size": pd.get_dummies(df["size"]),
        "copy": df[["copy"]],
        "holes": np.c_[df["holes"].fillna(0), df["holes"].isna()],
        "$/h$": df[["$/h$"]],
        "draw": pd.get_dummies(df["draw"]),
        "day": (df[["day"]] - df["day"].min()) / pd.Timedelta(days=1),
        "constant": df[["constant"]],
        "empty": df[["constant"]],
    }
    r = pc.predict(idata, "r", model=model).transpose("row", ...)
    target = r.values.reshape(len(df), -1)

    def fit(names):
        design = np.column_stack([np.ones(len(df)), *(np.asarray(blocks[n], float) for n in names)])
        residual = target - design @ np.linalg.lstsq(design, target)[0]
        return (1 - residual.var(axis=0) / target.var(axis=0)).reshape(r.shape[1:])

    found = pc.project(idata, list(blocks), knots=2, model=model)
    r_squared = fit(blocks)
    assert_allclose(found.r_squared, r_squared)
    for name in blocks:
        without = fit([other for other in blocks if other != name])
        assert_allclose(found.importance.sel(column=name), r_squared - without, atol=1e-10)
    assert_allclose(found.effects["copy"], found.effects["$/h$"], atol=1e-10)

    alone = pc.project(idata, "size", model=model).effects["size"]
    for level in "SML":
        expected = r[(df["size"] == level).values].mean("row") - r.mean("row")
        assert_allclose(alone.sel(at=level), expected)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.sampled_from([0.0, 1.0, 2.0, 5.0, 40.0, np.nan]), min_size=12, max_size=12))
def test_loss_equals_a_refit_however_the_columns_overlap(values):
    X = np.reshape(values, (6, 2))[:, [0, 1, 0]]
    X[0, 2], target = 3.0, np.random.default_rng(0).normal(size=6)

    def fit(places):
        additive = Additive([Column(f"x{j}", "number") for j in places], X[:, places], 3)
        products = target @ additive.design
        return additive, additive.solve(products), products

    additive, coefficients, products = fit([0, 1, 2])
    for j in range(3):
        _, rest, rest_products = fit([k for k in range(3) if k != j])
        expected = coefficients @ products - rest @ rest_products
        assert_allclose(additive.loss(j, coefficients), expected, atol=1e-6)


@pytest.mark.parametrize("additive", [True, False])
def test_additive_truth_projects_fully_and_an_interaction_not_at_all(additive):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.uniform(-1, 1, (800, 3)), columns=["a", "b", "noise"])
    truth = np.sin(3 * df["a"]) + df["b"] ** 2 if additive else 3 * df["a"] * df["b"]
    with pm.Model():
        f = pc.NormalBART("f", df, sigma=1.0, m=50, store=False)
        pm.Normal("y", f, 0.2, observed=rng.normal(truth, 0.2))
        idata = sample()
        found, inclusion = pc.project(idata), pc.variable_inclusion(idata)
    assert_allclose(inclusion.sum("column"), 1)
    assert inclusion.mean(("chain", "draw")).idxmin() == "noise"
    if not additive:
        assert found.r_squared.mean() < 0.1
        return
    assert found.r_squared.mean() > 0.97
    a, b, noise = found.importance.mean(("chain", "draw")).values
    assert a > b > 0.05 > noise
    effect = found.effects["a"].mean(("chain", "draw"))
    assert_allclose(effect, np.sin(3 * effect["at"]) - np.sin(3 * df["a"]).mean(), atol=0.15)


def test_all_columns_project_with_splines(deep):
    df, model, idata = deep
    found = pc.project(idata, model=model)
    assert all(np.isfinite(effect).all() for effect in found.effects.values())
    assert (found.r_squared >= pc.project(idata, knots=2, model=model).r_squared - 1e-12).all()
    assert_allclose(found.importance.sel(column=["constant", "empty", "copy"]), 0, atol=1e-10)
    with pytest.warns(UserWarning, match="high whatever the forest"):
        pc.project(idata, data=df[:20], model=model)


def test_nonproportionality_equals_its_definition():
    df = awkward_table()
    model, idata = deep_forest(df, 3)
    found = pc.nonproportionality(idata, model=model)
    r = pc.predict(idata, "r", model=model)
    between = r - r.mean("row")
    interaction = ((between - between.mean("stage")) ** 2).mean(("row", "stage"))
    assert_allclose(found["size"], np.sqrt(interaction))
    assert_allclose(found["share"], interaction / (between**2).mean(("row", "stage")))
    assert (found["by_column"].sel(column=["constant", "empty"]) == 0).all()


def test_splits_on_the_stage_alone_are_baseline():
    with pm.Model() as model:
        options = {"m": 10, "sigma": 1.0, "stages": 4, "split_prior": [0.0]}
        pc.LogGammaBART("r", np.linspace(0, 1, 50), **options)
        idata = prior_draws(model)
        assert (pc.predict(idata, "r").std("stage") > 0).all()
        assert (pc.nonproportionality(idata).to_dataarray() == 0).all()
        assert (pc.variable_inclusion(idata) == 0).all()
        assert pc.project(idata).r_squared.isnull().all()


def test_nonproportionality_names_the_column_that_carries_it():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.choice([-1.0, 1.0], (1500, 2)), columns=["steady", "crossing"])
    eta = 0.8 * df[["steady"]].values + 0.8 * df[["crossing"]].values * [1, -1] - 0.8
    passed = (rng.exponential(size=eta.shape) > np.exp(eta)).cumprod(axis=1).sum(axis=1)
    with pm.Model():
        pc.Ordinal("y", pc.LogGammaBART("r", df, m=20, stages=2, store=False), observed=passed)
        found = pc.nonproportionality(sample()).mean(("chain", "draw"))
    # The posterior standard deviation of the interaction is about 0.05.
    assert_allclose(found["size"], 0.8, atol=0.2)
    assert_allclose(found["by_column"], [0.0, 0.8], atol=0.2)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (pc.partial_dependence, {"columns": "age"}, "columns names 'age'"),
        (pc.partial_dependence, {"columns": []}, "columns is empty"),
        (pc.partial_dependence, {"grid": [1, 2]}, "dict of values by column"),
        (pc.partial_dependence, {"grid": {"age": [1]}}, "grid names"),
        (pc.partial_dependence, {"grid": {"size": ["XL"]}}, "unseen level 'XL'"),
        (pc.partial_dependence, {"predict": "proba"}, "must be a function"),
        (pc.partial_dependence, {"predict": partial(pc.predict_proba, mean=True)}, "Drop mean"),
        (pc.project, {"knots": 1}, "knots must be"),
        (pc.project, {"data": awkward_table()[:0]}, "no rows"),
        (pc.nonproportionality, {}, "has no stages"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    model, idata = deep_forest(awkward_table(), None)
    with pytest.raises((ValueError, TypeError), match=message):
        function(idata, model=model, **arguments)


Y = np.array([1, 2, 3])
DIRECTIONS = [
    (False, lambda r: pc.Ordinal("y", r, observed=Y), "lower y"),
    (False, lambda r: pc.Ordinal("y", r, link="loglog", observed=Y), "higher y"),
    (False, lambda r: pc.Binary("y", r, observed=Y > 1), "higher y"),
    (False, lambda r: pc.Binary("y", r, link="loglog", observed=Y > 1), "lower y"),
    (False, lambda r: pc.PiecewiseExponential("y", r, observed=Y), "earlier y"),
    (False, lambda r: pc.StickBreakingMixture("y", r, observed=Y), "earlier components of y"),
    (False, lambda r: pc.LogGamma("y", 1.0, loc=-r, observed=Y), "lower y"),
    (False, lambda r: pm.Poisson("y", np.exp(r), observed=Y), "higher y"),
    (False, lambda r: pm.Exponential("y", np.exp(r), observed=Y), "lower y"),
    (False, lambda r: pm.Normal("y", tau=np.exp(r), observed=Y), "less spread in y"),
    (False, lambda r: pc.Ordinal("y", -r, observed=Y), ""),
    (True, lambda f: pc.StickBreakingMixture("y", 0.0, loc=f, observed=Y), "higher y"),
    (True, lambda f: pc.LogGamma("y", 1.0, loc=f, observed=Y), "higher y"),
    (True, lambda f: pm.Normal("y", 1 - f, observed=Y), "lower y"),
]


@pytest.mark.parametrize(("normal", "outcome", "meaning"), DIRECTIONS)
def test_effects_know_which_way_they_move_the_outcome(normal, outcome, meaning):
    with pm.Model() as model:
        outcome((pc.NormalBART if normal else pc.LogGammaBART)("r", Y, m=2, sigma=1.0))
        assert pc.partial_dependence(prior_draws(model))["x0"].attrs["larger_means"] == meaning
