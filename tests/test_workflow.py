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
from tests.analyst import fit, interpreted, log_likelihood, predictive, survey

X, Y = survey()
NEW, NEW_Y = survey(7, seed=1)
NUMBERS, NEW_NUMBERS = X[["age"]].to_numpy(), NEW[["age"]].to_numpy()
TIME, EVENT = np.random.default_rng(0).exponential(1.0 + Y), np.arange(len(Y)) % 4 > 0
OUTCOMES = {
    "ordinal": lambda r, **k: pc.Ordinal("y", r, observed=Y, **k),
    "binary": lambda r, **k: pc.Binary("y", r, observed=Y > 0, **k),
    "periods": lambda r, **k: pc.DiscreteSurvival("y", r, event=EVENT, observed=Y + 1, **k),
    "times": lambda r, **k: pc.PiecewiseExponential("y", r, event=EVENT, observed=TIME, **k),
    "mixture": lambda r, **k: pc.StickBreakingMixture("y", r, observed=TIME, **k),
    "gumbel": lambda r, **k: pc.LogGamma("y", 1.0, loc=-r, observed=np.log(TIME), **k),
}


def ordinal_model(**forest):
    with pm.Model() as model:
        OUTCOMES["ordinal"](pc.LogGammaBART("r", X, m=10, **forest))
    return model


@pytest.fixture(scope="module")
def fitted():
    model = ordinal_model()
    return model, fit(150, chains=2, model=model)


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


def test_predictive_draws_follow_the_predicted_probabilities(fitted):
    model, idata = fitted
    drawn = predictive(idata, model=model).posterior_predictive["y"].values
    p = pc.predict_proba(idata, model=model).values
    excess = ((drawn[..., None] == np.arange(3)) - p).sum(axis=(0, 1))
    assert np.abs(excess / np.sqrt((p * (1 - p)).sum(axis=(0, 1)))).max() < 4.5


def test_cutpoints_give_the_cumulative_link_model(fitted):
    model, idata = fitted
    cutpoints, r = idata.posterior["y_cutpoints"].values, idata.posterior["r"].values
    below = 1 - np.exp(-np.exp(cutpoints[:, :, None] + r[..., None]))
    assert_allclose(pc.predict_proba(idata, model=model).cumsum("category")[..., :2], below)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter of Pareto")
def test_loo_and_summary(fitted):
    model, idata = fitted
    idata = idata.copy()
    with model:
        idata["log_likelihood"] = log_likelihood(idata)
    assert az.loo(idata).elpd > len(Y) * np.log(1 / 3)
    summary = az.summary(idata, var_names="~r_trees")
    assert {"y_gamma[0]", "y_cutpoints[1]", "r[0]"} <= set(summary.index)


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
    assert_allclose(np.log(high[..., 0]), np.e * np.log(low[..., 0]))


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


def test_the_progress_bar_shows_the_trees(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    idata = fit(model=ordinal_model(), quiet=False, progressbar=True)
    shown = "".join(capsys.readouterr())
    assert "Leaves" in shown and f"{idata.sample_stats['leaves_per_tree'][0, -1]:.2f}" in shown


def test_initvals_start_the_chain(fitted):
    model, idata = fitted
    start = {name: idata.posterior[name].values[0, -1] for name in ("r_trees", "y_gamma")}
    with model:
        step = interpreted(pc.BARTGibbs, sweeps=1)
        cold, warm = (fit(1, tune=0, step=step, initvals=given) for given in (None, start))

    def splits(table):
        cuts = X["age"].sort_values().rolling(2).mean().round(9)
        return set(np.round(table, 9)) & set(cuts.dropna())

    kept = [
        len(splits(i.posterior["r_trees"].values[0, 0]) & splits(start["r_trees"]))
        for i in (cold, warm)
    ]
    assert kept[1] > kept[0]


def test_sampling_state_replays_a_chain():
    with ordinal_model() as model:
        step, point = interpreted(pc.BARTGibbs, rng=1), interpreted(model.initial_point)
        other = interpreted(pc.BARTGibbs, rng=2)
    for _ in range(3):
        point, _ = step.step(point)
    other.sampling_state = step.sampling_state
    ours, theirs = step.step(point)[0], other.step(point)[0]
    for name in point:
        assert_allclose(ours[name], theirs[name])


def test_a_pickled_model_samples_alike_and_has_its_own_data():
    model = ordinal_model()
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    idata = fit(model=model)
    assert idata.posterior.equals(fit(model=copy).posterior)
    pc.set_data(NEW, model=copy)
    assert pc.predict(idata, "r", model=copy).equals(pc.predict(idata, "r", NEW, model=model))
    assert pc.predict(idata, "r", model=model).sizes["row"] == len(X)
