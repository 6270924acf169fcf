"""Projection on additive functions, against least squares."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.analysis.explain.additive import Additive
from pymc_cloglog.data import Column
from tests.analyst import fit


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

    def refit(names):
        design = np.column_stack([np.ones(len(df)), *(np.asarray(blocks[n], float) for n in names)])
        residual = target - design @ np.linalg.lstsq(design, target)[0]
        return (1 - residual.var(axis=0) / target.var(axis=0)).reshape(r.shape[1:])

    found = pc.project(idata, list(blocks), knots=2, model=model)
    r_squared = refit(blocks)
    assert_allclose(found.r_squared, r_squared)
    for name in blocks:
        without = refit([other for other in blocks if other != name])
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

    def refit(places):
        additive = Additive([Column(f"x{j}", "number") for j in places], X[:, places], 3)
        products = target @ additive.design
        return additive, additive.solve(products), products

    additive, coefficients, products = refit([0, 1, 2])
    for j in range(3):
        _, rest, rest_products = refit([k for k in range(3) if k != j])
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
        idata = fit(60, tune=100, random_seed=0)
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
