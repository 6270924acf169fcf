"""Giving a model new rows, with `pm.set_data` or `pc.set_data`."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from tests.analyst import fit, interpreted, predictive
from tests.survey_models import EVENT, NEW, NEW_NUMBERS, NEW_Y, NUMBERS, OUTCOMES, TIME, X, Y


def test_a_dimension_on_the_likelihood_alone_follows_new_rows():
    with pm.Model(coords={"person": X.index}) as model:
        OUTCOMES["times"](pc.LogGammaBART("r", X, m=10, store=False), dims="person")
        idata = fit()
        pc.set_data(NEW, coords={"person": list("abcdefg")})
        drawn = predictive(idata, predictions=True).predictions
        assert list(drawn["person"].values) == list("abcdefg")
        with pytest.raises(ValueError, match="2 labels for the 60"):
            pc.set_data(X, coords={"person": ["a", "b"]})
    assert len(model["r_X"].get_value()) == len(model.coords["person"]) == len(NEW)


@pytest.mark.parametrize("set_data", [pm.set_data, pc.set_data])
def test_covariates_outcome_and_event_in_pm_data(set_data):
    bins = pc.time_bins(TIME, EVENT)

    def build(hold):
        with pm.Model(coords={"person": X.index, "column": ["age"]}) as model:
            r = pc.LogGammaBART("r", hold("X", NUMBERS, dims=("person", "column")), m=10)
            event, time = hold("event", EVENT), hold("time", TIME)
            pc.PiecewiseExponential("t", r, bins=bins, event=event, observed=time, dims="person")
            pc.Ordinal("y", r, observed=hold("rating", 2 * Y + 1), dims="person")
        return model

    plain = fit(model=build(lambda name, values, **_: values))
    with build(pm.Data):
        idata = fit()
        assert_array_equal(idata.posterior["r"], plain.posterior["r"])
        assert_array_equal(idata.observed_data["y"], plain.observed_data["y"])
        set_data({"X": NEW_NUMBERS}, coords={"person": NEW.index})
        drawn = predictive(idata, predictions=True).predictions
        assert drawn["t"].shape == drawn["y"].shape == (1, 10, len(NEW))
        assert pc.predict(idata, "r", NEW).shape == (1, 10, len(NEW))
        with pytest.raises(ValueError, match="same rows"):
            fit()


@pytest.mark.parametrize("reuse_step", [False, True])
def test_sampling_again_uses_the_new_data(reuse_step):
    def build(x, y):
        with pm.Model() as model:
            r = pc.LogGammaBART("r", pm.Data("x", x), m=10)
            pc.Ordinal("y", r, levels=range(3), observed=pm.Data("rating", y))
        return model

    with build(NUMBERS[:, 0], Y):
        step = interpreted(pc.BARTGibbs) if reuse_step else None
        fit(step=step)
        pc.set_data({"x": NEW_NUMBERS[:, 0], "rating": NEW_Y})
        again = fit(step=step)
    assert_array_equal(
        again.posterior["r"], fit(model=build(NEW_NUMBERS[:, 0], NEW_Y)).posterior["r"]
    )


def test_an_outcome_in_pm_data_sizes_a_model_without_covariates():
    with pm.Model():
        pc.Binary("y", 0.0, observed=pm.Data("seen", [0, 1, 1]))
        pm.set_data({"seen": [1] * 5})
        assert predictive(fit()).posterior_predictive["y"].shape == (1, 10, 5)


def test_fractions_are_not_cut_down_to_fit_whole_pm_data():
    with pm.Model():
        pc.Binary("y", pc.LogGammaBART("r", pm.Data("x", np.array([[1], [2]]))), observed=[0, 1])
        with pytest.raises(ValueError, match="with floats"):
            pc.set_data(np.array([[1.5]]))


def test_other_terms_must_get_new_rows_too():
    with pm.Model():
        r = pc.LogGammaBART("r", X, m=10)
        OUTCOMES["binary"](r + pm.Data("offset", np.zeros(len(X))))
        idata = fit()
        for partial in (X, NEW, {"r": NEW}, {"r": NEW[:1]}):
            with pytest.raises(ValueError, match="per-row parts"):
                pc.predict_proba(idata, partial)
        low, high = (pc.predict_proba(idata, {"r": NEW, "offset": [c] * 7}) for c in (0, 1))
    assert_allclose(np.log(high[..., 0]), np.e * np.log(low[..., 0]), atol=1e-12)
