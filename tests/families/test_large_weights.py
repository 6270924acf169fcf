"""Counts in the millions make the forest fit every row, and must not drive its scale away."""

import numpy as np
import pymc as pm
import pytest

import pymc_cloglog as pc


@pytest.mark.filterwarnings("ignore:The table of trees", "ignore:The trees of")
def test_a_smooth_forest_stays_in_range():
    rng = np.random.default_rng(0)
    X = rng.random((300, 3))
    y = rng.random(300) < X[:, 0]
    with pm.Model():
        f = pc.NormalBART("f", X, sigma=1.0, smooth=True, m=100)
        pc.Binary("y", f, 0.0, link="probit", weights=np.full(300, 1e6), observed=y)
        idata = pm.sample(5, tune=25, step=pc.BARTGibbs(sweeps=3), chains=1, random_seed=0)
    values = idata.posterior["f"].values
    assert abs(values).max() < 1e3 and np.mean((values > 0) == y) > 0.9
