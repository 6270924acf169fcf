"""Awkward covariates and outcomes, from the table to the prediction."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from tests.analyst import fit, survey


def chance(X, y, new=None, draws=100, **forest):
    """The posterior mean probability of success."""
    with pm.Model():
        pc.Binary("y", pc.LogGammaBART("r", X, m=20, store=False, **forest), observed=y)
        return pc.predict_proba(fit(draws), new, mean=True).values[:, 1]


@pytest.mark.slow
def test_every_container_gives_the_same_draws():
    X, y = survey()
    X = X.assign(member=y > 1, joined=pd.date_range("2020-01-01", periods=len(X)))
    expected = chance(X, y > 0, draws=5)
    arrow = X.convert_dtypes(dtype_backend="pyarrow")
    for table in (X.convert_dtypes(), arrow, X.reset_index(drop=True), pl.from_pandas(X)):
        assert_array_equal(chance(table, y > 0, draws=5), expected)
    expected = chance(X[["age"]], y > 0, draws=5)
    for column in (X["age"], X["age"].to_numpy(), X[["age"]].to_numpy(), list(X["age"])):
        assert_array_equal(chance(column, y > 0, draws=5), expected)


@pytest.mark.parametrize(
    "values",
    [
        1e9 + np.array([0.1, 0.2, 0.3]),
        1e-12 * np.array([1, 2, 3]),
        np.array([-1.7e308, 0, 1.7e308]),
        np.array([1, np.nan, 3]),
        np.array(["2024-01-01T00:00:01", "2024-01-01T00:00:02", "2025"], "datetime64[s]"),
        np.array(["a", "b", "c"]),
        np.array(["a", None, "c"]),
        pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
    ],
    ids=["offset", "tiny", "huge", "missing", "dates", "text", "missing text", "ordered"],
)
def test_the_middle_value_is_completely_separated_from_the_others(values):
    rows = np.arange(150) % 3
    X = pd.DataFrame({"x": values[rows], "constant": 1.0, "empty": np.nan, "twin": values[rows]})
    p = chance(X, rows == 1, X[:3], draws=50)
    assert 0.85 < p[1] < 1 and p[[0, 2]].min() > 0 and p[[0, 2]].max() < 0.15


@pytest.mark.slow
def test_hundreds_of_levels():
    level, good = np.arange(6000) % 300, np.random.default_rng(0).random(300) < 0.5
    X = pd.DataFrame({"shop": [f"shop {k}" for k in level]})
    p = chance(X, good[level], X[:300])
    assert np.mean((p > 0.5) == good) > 0.97


def test_missing_values_that_training_never_had():
    x = np.linspace(0, 1, 200)
    low, missing, high = chance(x, x > 0.5, np.array([0, np.nan, 1]))
    assert low + 0.1 < missing < high - 0.1


def test_more_columns_than_rows():
    X = np.random.default_rng(0).integers(0, 2, (200, 300))
    p = chance(X[:100], X[:100, 7], X[100:], draws=200)
    assert np.mean((p > 0.5) == X[100:, 7]) > 0.95


def test_only_constant_columns():
    assert_allclose(
        chance(np.ones(200), np.arange(200) < 50, np.array([1.0, 5.0])), 0.25, atol=0.03
    )


@pytest.mark.slow
def test_three_successes_in_100_000_rows():
    x = np.random.default_rng(0).random(100_000)
    p = chance(x, np.arange(len(x)) < 3, x[:200], draws=25)
    assert 1e-5 < p.mean() < 1e-4


def test_a_single_class_and_an_empty_category():
    x = np.linspace(0, 1, 100)
    assert chance(x, np.zeros(100)).max() < 0.1
    with pm.Model():
        y = np.resize([1, 2, 3, 5], 100)
        pc.Ordinal("y", pc.LogGammaBART("r", x, m=20), levels=[1, 2, 3, 4, 5], observed=y)
        shares = pc.predict_proba(fit(100), mean=True).mean("row")
    assert_allclose(shares.sel(category=[1, 2, 3, 4, 5]), [0.25, 0.25, 0.25, 0, 0.25], atol=0.04)


@pytest.mark.parametrize(
    ("text", "message"),
    [('x\n"1,5"\n"2,5"\n', "numbers read as text"), ("x\nMale\nmale \n", "differ only in case")],
)
def test_a_misread_file_warns_at_the_users_line(text, message):
    with pm.Model(), pytest.warns(UserWarning, match=message) as caught:
        pc.LogGammaBART("r", pd.read_csv(io.StringIO(text)))
    assert caught[0].filename == __file__


def test_rows_set_without_encoding_are_checked():
    X, y = survey()
    with pm.Model():
        pc.Ordinal("y", pc.LogGammaBART("r", X, m=10), observed=y)
        idata = fit(2)
        for rows, message in [
            ([[np.inf, 0, 0]], "'age' is infinite"),
            ([[0, 0, 9]], "not codes of its levels"),
            ([[0, 0]], "built on 3 columns"),
        ]:
            pm.set_data({"r_X": np.array(rows, float)})
            with pytest.raises(ValueError, match=message):
                pc.predict_proba(idata)
