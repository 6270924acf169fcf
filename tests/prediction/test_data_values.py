"""Frames, series and masked arrays for a ``pm.Data`` outside the forests."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.analyst import trace_of
from tests.prior_forests import prior_draws

Z = pd.DataFrame({"dose": [0.5, 1.5, 4.0], "age": [30.0, 70.0, 50.0]}, index=list("abc"))
TRACE, EXPECTED = trace_of(b=[[1.0, 0.1]]), [3.5, 8.5, 9.0]


def build(**dims):
    with pm.Model(coords={"column": Z.columns}) as model:
        mu = pm.Data("Z", Z, **dims) @ pm.Normal("b", shape=2) + pm.Data("offset", np.zeros(3))
        pm.Normal("y", mu, observed=np.zeros(3))
    return model


def mean(data=None):
    rest = {"Z": Z.to_numpy(), "offset": 0.0}
    return pc.predict_mean(TRACE, data and rest | data, mean=True)


def test_columns_with_coordinates_are_read_by_name():
    other = Z[["age", "dose"]].assign(note="ignored")
    with build(dims=("row", "column")):
        assert_allclose(mean({"Z": other}), EXPECTED)
        assert_allclose(mean({"Z": pl.from_pandas(other)}), EXPECTED)
        pc.set_data({"Z": other[::-1]})
        assert_allclose(mean(), EXPECTED[::-1])
        with pytest.raises(ValueError, match="lacks or repeats 'age'"):
            mean({"Z": Z.rename(columns={"age": "years"})})


def test_columns_without_names_are_never_guessed():
    with build():
        assert_allclose(mean({"Z": Z.to_numpy()}), EXPECTED)
        assert_allclose(mean({"Z": Z.set_axis([0, 1], axis=1)[[1, 0]]}), EXPECTED)
        for named in (Z, Z[["age", "dose"]]):
            with pytest.raises(ValueError, match="'Z' have no names"):
                mean({"Z": named})


@pytest.mark.parametrize("held", [np.asarray, partial(pm.Data, "X")], ids=["array", "data"])
def test_a_forests_numbered_columns_are_matched_by_their_numbers(held):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 3)))
    with pm.Model() as model:
        pc.NormalBART("f", held(frame), sigma=1.0)
        fit = pc.Fit(prior_draws(model))
    assert_allclose(pc.predict(fit, "f", frame[[2, 1, 0]]), pc.predict(fit, "f"))
    if held is not np.asarray:
        with pytest.raises(ValueError, match="'X' have no names"):
            pc.predict(fit, "f", frame.set_axis(list("abc"), axis=1))


def test_indexes_that_disagree_and_masked_values_are_refused():
    with build(dims=("row", "column")):
        with pytest.raises(ValueError, match="index of 'offset'"):
            mean({"Z": Z, "offset": Z["dose"][::-1]})
        with pytest.raises(ValueError, match="'offset' has missing values"):
            mean({"offset": np.ma.array([0, 1, 2], mask=[0, 1, 0])})
        assert_allclose(mean({"offset": np.ma.zeros(3)}), EXPECTED)
