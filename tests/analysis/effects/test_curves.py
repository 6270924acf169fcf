"""Each short cut of partial dependence is taken where it should be, and changes nothing."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.analysis.effects.predictor import Predictor
from pymc_cloglog.analysis.explain.interpolation import apply_rules, rule_for
from tests.prior_forests import awkward_table, prior_draws

N = 400
DF = awkward_table(N)[["$/h$", "holes", "draw"]]
Z, TIME, GAMMA = np.arange(N) % 2, np.linspace(0.1, 3, N), np.array([-1.0, -0.5])
SURVIVAL = partial(pc.predict_survival, times=[0.0, 0.5, 2.0])


def forest(**options):
    return pc.LogGammaBART("r", DF, m=15, sigma=1.0, beta=1.0, **options)


def reads_its_rows(idata, data, model):
    assert "r_trees" in idata.posterior
    return SURVIVAL(idata, data={"r": data["r"].copy()}, model=model)


# The predictor, the prediction, and the route that partial dependence should take.
CASES = {
    "one forest": (forest, SURVIVAL, "interpolated"),
    "kinds of rows": (lambda: forest() + pm.Data("z", Z), SURVIVAL, "interpolated"),
    "a kink": (forest, partial(pc.predict_quantiles, q=[0.5]), "rows"),
    "stages": (lambda: forest(stages=2, stage_weight=3.0), SURVIVAL, "rows"),
    "an offset": (lambda: forest() + pm.Data("z", TIME), SURVIVAL, "rows"),
    "a constant": (lambda: forest() + TIME, SURVIVAL, "rows"),
    "an index": (
        lambda: forest()[pm.Data("z", np.arange(N)[::-1])] + pm.Data("w", TIME),
        SURVIVAL,
        "rows",
    ),
    "a centred forest": (lambda: (r := forest()) - r.mean(), SURVIVAL, "interpolated"),
    "a function of one's own": (forest, reads_its_rows, "rows"),
}


@pytest.mark.parametrize("case", CASES)
def test_the_route_that_a_model_allows_equals_brute_force(case, monkeypatch):
    monkeypatch.setattr("pymc_cloglog.data.memory.BLOCK_NUMBERS", 4 * N)
    eta, predict, route = CASES[case]
    calls, call = [], Predictor.__call__
    monkeypatch.setattr(
        Predictor, "__call__", lambda *given: calls.append(given[2]) or call(*given)
    )
    with pm.Model() as model:
        pc.PiecewiseExponential("t", eta(), GAMMA, bins=[0, 1], observed=TIME)
    constants = xr.Dataset({"r_X": (("i", "j"), model["r_X"].get_value())})
    idata = xr.DataTree.from_dict({"posterior": prior_draws(model), "constant_data": constants})
    found = pc.partial_dependence(idata, "holes", grid=6, predict=predict, model=model)["holes"]
    assert route == ("interpolated" if calls[-1].supplied else "rows")
    for k, value in enumerate(found["at"].values):
        pc.set_data(DF.assign(holes=value), model=model)
        expected = (SURVIVAL if predict is reads_its_rows else predict)(idata, model=model)
        assert_allclose(found.isel(at=k), expected.mean("row"), rtol=1e-10)


@settings(max_examples=25)
@given(st.floats(-5, 5), st.floats(0, 3), st.floats(-3, 3), st.integers(0, 3))
def test_interpolation_is_accurate_or_declines(centre, spread, place, kind):
    function = [np.exp, np.tanh, np.abs, np.sign][kind]
    numbers = np.random.default_rng(0).normal(centre, spread, (2, 200))
    rule = rule_for(numbers, np.zeros(200, np.intp), 1, 96)
    found = apply_rules(rule.weights[None], function(rule.nodes - place)[None, :, None])
    if found is None:
        assert kind > 1
    else:
        assert_allclose(found[0, :, 0], function(numbers - place).mean(axis=1), 1e-8, 1e-10)
