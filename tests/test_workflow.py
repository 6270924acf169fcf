"""PyMC's and ArviZ's ordinary workflow, on models with a forest."""

import re

import arviz as az
import cloudpickle
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from tests.analyst import fit, interpreted, log_likelihood, predictive
from tests.survey_models import (
    EVENT,
    NEW,
    OUTCOMES,
    X,
    Y,
    ordinal_model,
)


@pytest.mark.parametrize("family", OUTCOMES)
def test_from_the_prior_to_predictions_for_new_rows(family):
    with pm.Model(coords={"person": X.index}):
        OUTCOMES[family](pc.LogGammaBART("r", X, m=10, dims="person"), dims="person")
        prior = interpreted(pm.sample_prior_predictive, 4, random_seed=1)
        assert prior.prior_predictive["y"].shape == (1, 4, len(X))
        assert_allclose(pc.predict(prior, "r"), prior.prior["r"])
        idata = fit()
        pointwise = log_likelihood(idata)["y"]
        assert pointwise.dims == ("chain", "draw", "person") and np.isfinite(pointwise).all()
        pc.set_data(NEW)
        drawn = predictive(idata, var_names=["y", "r"], predictions=True).predictions
        assert list(drawn["y"]["person"].values) == list(NEW.index)
        assert_allclose(drawn["r"], pc.predict(idata, "r", NEW))


@pytest.mark.slow
def test_the_workflow_under_the_default_compiler():
    with ordinal_model():
        prior = pm.sample_prior_predictive(20, random_seed=1).prior["r"]
        idata = pm.sample(
            5, tune=5, chains=1, quiet=True, random_seed=1, compute_convergence_checks=False
        )
        pm.compute_log_likelihood(idata, progressbar=False)
        own = pc.predict_proba(idata).values[:, :, np.arange(len(Y)), Y]
        assert_allclose(idata.log_likelihood["y"], np.log(own), atol=1e-12)
        pc.set_data(NEW)
        drawn = pm.sample_posterior_predictive(idata, progressbar=False).posterior_predictive
    assert drawn["y"].shape == (1, 5, len(NEW))
    assert prior.std(prior.dims[-1]).mean() > 0.1


def test_predictive_draws_follow_the_predicted_probabilities(ordinal_fit):
    model, idata = ordinal_fit
    drawn = predictive(idata, model=model).posterior_predictive["y"].values
    p = pc.predict_proba(idata, model=model).values
    excess = ((drawn[..., None] == np.arange(3)) - p).sum(axis=(0, 1))
    assert np.abs(excess / np.sqrt((p * (1 - p)).sum(axis=(0, 1)))).max() < 4.5


def test_cutpoints_give_the_cumulative_link_model(ordinal_fit):
    model, idata = ordinal_fit
    cutpoints, r = idata.posterior["y_cutpoints"].values, idata.posterior["r"].values
    below = 1 - np.exp(-np.exp(cutpoints[:, :, None] + r[..., None]))
    assert_allclose(pc.predict_proba(idata, model=model).cumsum("category")[..., :2], below)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_loo_and_summary(ordinal_fit):
    model, idata = ordinal_fit
    idata = idata.copy()
    with model:
        idata["log_likelihood"] = log_likelihood(idata)
    assert az.loo(idata).elpd > len(Y) * np.log(1 / 3)
    summary = az.summary(idata, var_names="~r_trees")
    assert {"y_gamma[0]", "y_cutpoints[1]", "r[0]"} <= set(summary.index)


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_graph_and_the_printed_model_are_readable(family):
    with pm.Model() as model:
        OUTCOMES[family](pc.LogGammaBART("r", X, m=10))
    source = interpreted(pm.model_to_graphviz, model).source
    kinds = dict(re.findall(r'label="(\w+)\n~\n([^"]+)"', source))
    names = "Ordinal Binary DiscreteSurvival PiecewiseExponential StickBreakingMixture LogGamma"
    expected = dict(zip(OUTCOMES, names.split(), strict=True))[family]
    assert (kinds["r_trees"], kinds["y"]) == ("Trees", expected)
    assert "r_trees -> r" in source and "r -> y" in source
    assert f"y ~ {expected}(" in model.str_repr()


def test_nested_named_models():
    with pm.Model("study") as study:
        for name in ("a", "b"):
            with pm.Model(name) as part:
                OUTCOMES["ordinal"](pc.LogGammaBART("r", X, m=10))
        idata = fit()
    assert_allclose(pc.predict(idata, "r", model=part), idata.posterior["study::b::r"])
    inner = pc.predict_proba(idata, {"r": NEW}, model=part)
    assert inner.equals(pc.predict_proba(idata, NEW, var_name="b::y", model=study))


def test_do_and_observe():
    with pm.Model() as model:
        r = pc.LogGammaBART("r", X, m=10)
        pc.Ordinal("y", r + pm.Data("dose", 0.0), levels=range(3))
    observed = pm.observe(model, {"y": Y})
    idata = fit(model=observed)
    assert_allclose(idata.posterior["r"], fit(model=ordinal_model()).posterior["r"])
    treated = pm.do(observed, {"dose": 30.0})
    pc.set_data(NEW, model=treated)
    assert_allclose(pc.predict_proba(idata, model=treated, mean=True)[:, 0], np.ones(len(NEW)))
    assert not predictive(idata, model=treated).posterior_predictive["y"].any()
    assert len(model["r_X"].get_value()) == len(X)
    fixed = fit(model=pm.do(observed, {"y_gamma": np.zeros(2)}))
    assert "y_gamma" not in fixed.posterior


@pytest.mark.parametrize("family", ["times", "periods"])
def test_arviz_finds_the_events(family):
    with pm.Model():
        OUTCOMES[family](pc.LogGammaBART("r", X, m=10))
        idata = predictive(fit(), extend_inferencedata=True)
    assert_array_equal(idata.constant_data["y"], EVENT)
    plot = az.plot_ppc_censored(idata, num_samples=5, backend="matplotlib")
    figure = plot.viz["figure"].item()
    assert len(figure.axes[0].lines) == 6
    plt.close(figure)


def test_a_pickled_model_samples_alike_and_has_its_own_data():
    model = ordinal_model()
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    idata = fit(model=model)
    assert idata.posterior.equals(fit(model=copy).posterior)
    pc.set_data(NEW, model=copy)
    assert pc.predict(idata, "r", model=copy).equals(pc.predict(idata, "r", NEW, model=model))
    assert pc.predict(idata, "r", model=model).sizes["row"] == len(X)
