"""The recommended mixture in one line."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.sampling.chain import Chain
from tests.analyst import fit, survey
from tests.exactness.monte_carlo import evaluator, gibbs, start

X = survey(40)[0]
Y = np.random.default_rng(0).lognormal(X["age"] / 40)


def test_it_is_the_written_out_model():
    with pm.Model():
        pc.DensityRegression("y", X, bounds=(0, None), observed=Y)
        found = pc.predict_quantiles(fit(4), [0.1, 0.9], X[:3])
    with pm.Model():
        f = pc.NormalBART("f", X, m=50, sigma=0.15 * np.log(Y).std(), smooth=True)
        r = pc.LogGammaBART("r", X, m=50, stages=19, stage_split="geometric")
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


def test_tuning_watches_the_density_and_not_the_forests():
    with pm.Model() as model:
        y = pc.DensityRegression("y", X, observed=Y)
    chain = Chain(gibbs(model, None)._plan, start(model))
    point = chain.draw(np.random.default_rng(0), start(model), 9, {}, True)
    expected = evaluator(model, {"logp": pm.logp(y, Y)})(point)["logp"]
    [watched] = chain.watched()
    assert_allclose(watched - np.log(2 * np.pi) / 2, expected, atol=1e-5)


def test_a_missing_offset_is_refused_before_compiled_code_sees_it():
    with pm.Model(), pytest.raises(FloatingPointError, match="'y' is not finite"):
        offset = pm.Data("offset", np.zeros(40))
        pc.DensityRegression("y", X, loc=pt.log(offset + 1), observed=Y)
        pm.set_data({"offset": np.full(40, -2.0)})
        pc.BARTGibbs()
