"""How much a forest's effects differ between stages."""

import numpy as np
import pandas as pd
import pymc as pm
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.analyst import fit
from tests.prior_forests import awkward_table, deep_forest, prior_draws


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
        found = pc.nonproportionality(fit(60, tune=100, random_seed=0)).mean(("chain", "draw"))
    # The posterior standard deviation of the interaction is about 0.05.
    assert_allclose(found["size"], 0.8, atol=0.2)
    assert_allclose(found["by_column"], [0.0, 0.8], atol=0.2)
