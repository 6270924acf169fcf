"""The ``monotone`` argument, as a user meets it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_cloglog as pc
from pymc_cloglog.forests.values import table_values
from tests.analyst import fit, value_of
from tests.prior_forests import awkward_table, prior_draws

TABLE = awkward_table(40)
DIRECTIONS = st.sampled_from(["increasing", "decreasing"])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.dictionaries(st.sampled_from(["$/h$", "holes", "day", "size", "flag"]), DIRECTIONS),
    st.sampled_from([None, 1, 3]),
    st.booleans(),
)
def test_prior_draws_are_monotone_whatever_the_other_columns(monotone, stages, alone):
    X = TABLE[list(monotone)] if alone and monotone else TABLE
    with pm.Model() as model:
        pc.LogGammaBART("r", X, m=20, beta=1.0, stages=stages, monotone=monotone)
    spec = model["r_trees"].owner.op.spec
    table, rows = spec.draw(np.random.default_rng(0), 1.0), spec.schema.encode(X)
    for name, direction in monotone.items():
        j, values = spec.schema.names.index(name), []
        for x in np.unique(rows[~np.isnan(rows[:, j]), j]):
            values.append(
                table_values(table, spec.header.layout, np.where(X.columns == name, x, rows))
            )
        assert np.all(np.diff(values, axis=0) * (1 if direction == "increasing" else -1) > -1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["normal", "logistic"])
def test_a_flat_stretch_stays_flat_when_every_column_is_monotone(likelihood):
    rng, dose = np.random.default_rng(0), np.linspace(0, 1, 300)
    truth = 2.0 * (dose > 0.7)
    with pm.Model():
        f = pc.NormalBART(
            "f", pd.DataFrame({"dose": dose}), sigma=1, monotone={"dose": "increasing"}
        )
        if likelihood == "normal":
            pm.Normal("y", f, 0.3, observed=rng.normal(truth, 0.3))
        else:
            pm.Logistic("y", mu=f, s=0.17, observed=rng.normal(truth, 0.3))
        idata = fit(50, tune=150)
        predicted = pc.predict(idata, "f", pd.DataFrame({"dose": dose}))
    np.testing.assert_allclose(predicted, idata.posterior["f"], atol=1e-9)
    assert predicted.diff("row").min() > -1e-9
    assert np.sqrt(np.mean((predicted.mean(["chain", "draw"]) - truth) ** 2)) < 0.12


@pytest.mark.parametrize(
    ("monotone", "error", "message"),
    [
        ({"dose": "increasing"}, ValueError, "'dose', which is not a column"),
        ({"draw": "increasing"}, ValueError, "'draw', whose levels have no order"),
        ({"day": "up"}, ValueError, "must be 'increasing' or 'decreasing'"),
        ({"day": 1}, ValueError, "must be 'increasing' or 'decreasing'"),
        (["day"], TypeError, "must map columns' names"),
    ],
)
def test_bad_constraints_are_refused(monotone, error, message):
    with pm.Model() as model, pytest.raises(error, match=message):
        pc.NormalBART("f", TABLE, sigma=1.0, monotone=monotone)
    assert not model.named_vars


def test_trees_out_of_order_are_impossible():
    rng, X = np.random.default_rng(0), TABLE[["holes", "size"]]
    with pm.Model() as free:
        pc.NormalBART("f", X, sigma=1.0)
    with pm.Model() as model:
        pc.NormalBART("f", X, sigma=1.0, monotone=dict.fromkeys(X, "increasing"))
        wrong, right = (each["f_trees"].owner.op.spec.draw(rng, 1.0) for each in (free, model))
        assert value_of(pm.logp(model["f_trees"], right)) == 0
        assert value_of(pm.logp(model["f_trees"], wrong)) == -np.inf
        with pytest.raises(ValueError, match="leaves out of order"):
            fit(initvals={"f_trees": wrong})


def test_idle_splits_are_no_use_of_a_column():
    monotone = {"size": "increasing", "day": "increasing"}
    with pm.Model() as model:
        pc.NormalBART("f", TABLE[list(monotone)], sigma=1.0, split_prior=[0, 1], monotone=monotone)
        assert not pc.variable_inclusion(prior_draws(model)).sel(column="size").any()
