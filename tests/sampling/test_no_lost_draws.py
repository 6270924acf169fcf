"""What can be refused is refused before sampling. Once draws exist, nothing loses them."""

import logging

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.analyst import fit, interpreted


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.lists(st.integers(-1, 4), min_size=2, max_size=4, unique=True),
    st.lists(st.integers(0, 3), min_size=4, max_size=4),
    st.sampled_from(["cloglog", "loglog", "logit", "probit"]),
    st.sampled_from(["array", "data", "observe"]),
    st.booleans(),
)
def test_a_model_is_refused_before_its_first_draw_or_gives_a_fit(levels, picks, link, how, binary):
    likelihood, levels = (pc.Binary, levels[:2]) if binary else (pc.Ordinal, levels)
    codes, draws = [k % len(levels) for k in picks], []
    y = np.array(levels)[codes]
    with pm.Model() as model:
        observed = {"array": y, "data": pm.Data("seen", y), "observe": None}[how]
        r = pc.LogGammaBART("r", np.arange(4.0), m=2)
        likelihood("y", r, levels=levels, link=link, observed=observed)
    model = pm.observe(model, {"y": y}) if how == "observe" else model
    try:
        options = {"nuts": {"max_treedepth": 1}} if link in ("logit", "probit") else {}
        idata = fit(2, model=model, callback=lambda **_: draws.append(1), **options)
    except ValueError as error:
        assert how == "observe" and not draws and "could be labels" in str(error)
        return
    assert pc.predict_proba(pc.Fit(idata, model=model))["category"].values.tolist() == levels
    assert how == "observe" or idata.observed_data["y"].values.tolist() == codes


def test_a_fault_while_the_trace_is_built_loses_no_draw(monkeypatch, caplog):
    with pm.Model():
        pc.PiecewiseExponential("t", 0.0, observed=[1.0, 2.0])
        monkeypatch.setattr("pymc_cloglog.families.likelihoods.event_status.family_of", None)
        with caplog.at_level(logging.WARNING, "pymc"):
            idata = fit(2, quiet=False, progressbar=False)
    assert idata.posterior.sizes["draw"] == 2
    assert "lacks the event indicator of 't'" in caplog.text


def test_a_fit_keeps_its_draws_though_an_outcome_cannot_be_predicted():
    with pm.Model():
        f = pc.NormalBART("f", np.arange(4.0), sigma=1.0, m=2)
        pm.Categorical("y", logit_p=f, observed=[0, 3, 3, 1])
        fitted = pc.Fit(idata := fit(2))
    assert_allclose(pc.predict(fitted, "f"), idata.posterior["f"])
    with pytest.raises(ValueError, match="classes of 'y' are the rows"):
        pc.predict_proba(fitted)


def test_a_softmax_may_have_as_many_rows_as_classes():
    with pm.Model():
        f = pc.NormalBART("f", np.arange(3.0), outputs=3, sigma=1.0, m=2)
        pm.Categorical(
            "y", p := pm.Deterministic("p", pt.special.softmax(f, axis=-1)), observed=[0, 1, 2]
        )
        assert_allclose(pc.predict_proba(idata := fit(2)), idata.posterior[p.name])


def test_ctrl_c_in_a_refit_is_not_taken_for_its_end():
    def interrupt(trace, draw):
        if draw.draw_idx == 2:
            raise KeyboardInterrupt

    with pm.Model():
        pc.Ordinal("y", pc.LogGammaBART("r", np.arange(6.0), m=2), observed=[0, 1, 2] * 2)
        idata = fit(4, tune=1)
        with pytest.raises(KeyboardInterrupt):
            interpreted(pc.kfold, idata, 2, callback=interrupt, progressbar=False)
