"""Partial dependence, against brute force."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.prior_forests import awkward_table, prior_draws


def set_column(df, name, value):
    if isinstance(value, str) and value == "((missing))":
        value = np.nan
    return df.assign(**{name: value})


def brute_force(predict, df, name, values):
    return np.stack([predict(set_column(df, name, value)).values for value in values], axis=2)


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
    monkeypatch.setattr("pymc_cloglog.data.memory.BLOCK_NUMBERS", 1)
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
            return density(
                idata, data={"r": new, "f": new, "z": np.linspace(-1, 1, 30)} | (data or {})
            )

        assert_allclose(found, brute_force(predict, df, "holes", found["at"].values).mean(axis=3))
