"""The recommended mixture in one line."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.sampling.chain import Chain
from pymc_cloglog.sampling.schedule import Schedule
from tests.analyst import fit, survey
from tests.exactness.monte_carlo import gibbs, start

X = survey(40)[0]
Y = np.random.default_rng(0).lognormal(X["age"] / 40)


def test_it_is_the_written_out_model():
    with pm.Model():
        pc.DensityRegression("y", X, bounds=(0, None), observed=Y)
        found = pc.predict_quantiles(fit(4), [0.1, 0.9], X[:3])
    with pm.Model():
        f = pc.NormalBART("f", X, sigma=np.log(Y).std())
        r = pc.LogGammaBART("r", X, stages=19, stage_split="geometric")
        pc.StickBreakingMixture("y", r, loc=f, observed=np.log(Y))
        assert_allclose(np.log(found), pc.predict_quantiles(fit(4), [0.1, 0.9], X[:3]), atol=1e-6)


def test_a_term_in_loc_shifts_every_quantile():
    with pm.Model():
        treated = pm.Data("treated", np.arange(40) // 4 % 2.0)
        pc.DensityRegression("y", X, loc=pm.Normal("gain") * treated, observed=Y)
        idata = fit(4)
        effect = pc.effect(idata, {"treated": 1}, {"treated": 0})
    assert_allclose(effect, idata.posterior["gain"], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": np.ones(40)}, "constant"),
        ({"observed": np.append(np.nan, Y[1:])}, "observed.*row 0"),
        ({"observed": ["a", "b"] * 20}, "observed"),
        ({"observed": Y[1:]}, "rows"),
        ({"observed": Y[:, None] * [1, 2]}, "observed"),
        ({"observed": None}, "observed"),
        ({"observed": -Y, "bounds": (0, None)}, "observed.*row"),
        ({"observed": Y, "weights": -Y}, "weights"),
    ],
)
def test_a_bad_call_is_refused_and_leaves_no_forest_behind(options, message):
    with pm.Model() as model, pytest.raises((TypeError, ValueError), match=message):
        pc.DensityRegression("y", X, **options)
    assert not model.named_vars


@pytest.mark.parametrize(("rows", "sweeps"), [(100, 18), (4500, 12), (30_000, 9)])
def test_a_large_table_gets_fewer_sweeps(rows, sweeps):
    x, y = np.random.default_rng(0).normal(size=(2, rows))
    with pm.Model() as model:
        pc.StickBreakingMixture("y", pc.LogGammaBART("r", x, m=2), components=3, observed=y)
    chain = Chain(gibbs(model, None)._plan, start(model))
    assert Schedule().sweeps(chain, tune=False) == sweeps
