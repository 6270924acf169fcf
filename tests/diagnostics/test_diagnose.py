"""`diagnose` checks what is identified, and nothing else."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.analyst import fit
from tests.general_models import MODELS, build, simulate

RNG = np.random.default_rng(0)
X, Y, Z = RNG.random((40, 2)), RNG.integers(0, 3, 40), RNG.normal(size=40)


def independent_draws(model, chains=4, draws=40, **shapes):
    """Return a trace that has mixed perfectly: trees from the prior, and parameters around 1."""
    rng, size = np.random.default_rng(1), (chains, draws)
    arrays = {name: rng.normal(1, 0.1, size + shape) for name, shape in shapes.items()}
    for rv in model.free_RVs:
        if "_trees" in rv.name:
            tables = [rv.owner.op.spec.draw(rng, 0.5) for _ in range(chains * draws)]
            arrays[rv.name] = np.reshape(tables, (*size, -1))
    return xr.Dataset(
        {name: (("chain", "draw", f"{name}_")[: x.ndim], x) for name, x in arrays.items()},
        coords={"chain": np.arange(chains), "draw": np.arange(draws)},
    )


def forest():
    return pc.LogGammaBART("r", X, m=5, sigma=0.5, store=False)


def quantities(diagnosis):
    return diagnosis.table["quantity"].to_dict()


def test_figures_equal_those_of_arviz_on_a_fit_without_stored_values():
    with pm.Model():
        pc.Ordinal("y", forest(), observed=Y)
        idata = fit(40, tune=20, chains=2, random_seed=0)
        found, probabilities = pc.diagnose(idata), pc.predict_proba(idata)
    assert quantities(found) == {"y": "probability", "r": "centred forest"}
    line = found.table.loc["y"]
    assert line["values"] == 40 * 3
    assert_allclose(line["r_hat_max"], az.rhat(probabilities).max())
    assert_allclose(line["ess_bulk_min"], az.ess(probabilities).min())
    assert not found.ok
    assert "at least 10 times as many" in found.advice[0]
    assert "pc.extend(idata, 360, model=model)" in found.advice[0]
    assert "BARTGibbs(sweeps=" in repr(found)


def test_independent_draws_pass_and_a_stray_chain_fails():
    with pm.Model() as model:
        pc.Ordinal("y", forest(), observed=Y)
        idata = independent_draws(model, draws=400, y_gamma=(2,))
        found = pc.diagnose(idata, rows=3)
        assert found.ok
        assert list(found.table["values"]) == [9, 3]
        idata["y_gamma"][0] -= 2
        found = pc.diagnose(idata, rows=3)
    assert list(found.table["ok"]) == [False, True]
    assert "larger m" in " ".join(found.advice)


def test_composed_model_reports_its_other_parameters():
    with pm.Model() as model:
        eta = forest() + pm.Normal("effect") * Z + pm.Normal("frailty", shape=3)[Y]
        pc.PiecewiseExponential("t", eta, bins=[0, 0.5], observed=np.exp(Z))
        idata = independent_draws(model, t_gamma=(2,), effect=(), frailty=(3,))
        idata["effect"][0] += 1
        found = pc.diagnose(idata, rows=5)
    parameters = {"effect": "parameter", "frailty": "parameter"}
    assert quantities(found) == {"t": "survival", "r": "centred forest", **parameters}
    assert found.table.loc["t", "values"] == 5 * 3
    assert found.table.loc["effect", "r_hat_max"] > 1.3


def test_a_mixture_is_judged_by_its_density_alone():
    with pm.Model() as model:
        f = pc.NormalBART("f", X, m=5, sigma=1.0)
        pc.StickBreakingMixture("y", forest(), loc=f, components=3, observed=Z)
        names = [rv.name for rv in model.free_RVs if not rv.name.endswith("_trees")]
        shapes = {name: model[name].type.shape for name in names}
        found = pc.diagnose(independent_draws(model, **shapes), rows=5)
    assert quantities(found) == {"y": "density"}


def test_stock_likelihood_one_chain_and_a_stuck_parameter():
    with pm.Model() as model:
        pm.Normal("y", pc.NormalBART("f", X, m=5, sigma=1.0), pm.HalfNormal("sd"), observed=Z)
        idata = independent_draws(model, chains=1, sd=())
        idata["sd"][:] = 1.0
        found = pc.diagnose(idata, rows=5)
    assert quantities(found) == {"y": "mean", "f": "forest", "sd": "parameter"}
    assert np.isfinite(found.table.loc["f", "r_hat_max"])
    assert "chains=4" in found.advice[0]
    assert "'sd' never change" in found.advice[1]


def test_without_a_forest_the_baseline_counts_and_so_do_divergences():
    with pm.Model() as model:
        pc.DiscreteSurvival("t", pm.Normal("b") * Z, event=np.ones(40, bool), observed=Y + 1)
        posterior = independent_draws(model, b=(), t_gamma=(3,))
        stats = xr.Dataset({"diverging": posterior["b"] == posterior["b"].max()})
        idata = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": stats})
        found = pc.diagnose(idata, rows=5)
    assert quantities(found) == {"t": "survival", "b": "parameter", "t_gamma": "parameter"}
    assert "target_accept" in found.advice[0]


def test_bad_arguments_are_named():
    with pm.Model() as model:
        forest()
        idata = independent_draws(model, draws=8)
        with pytest.raises(ValueError, match="rows must be"):
            pc.diagnose(idata, rows=0)
        with pytest.raises(ValueError, match="at least 8 draws"):
            pc.diagnose(idata.isel(draw=[0, 1]))
        with pytest.raises(ValueError, match="from the prior"):
            pc.diagnose(xr.DataTree.from_dict({"prior": idata}))


def test_a_softmax_is_judged_by_its_contrasts_and_shows_its_path():
    with build("categorical", simulate()) as model:
        found = pc.diagnose(independent_draws(model, draws=8), rows=5)
    assert quantities(found)["f"] == "contrasts of outputs"
    assert found.paths == dict.fromkeys(["f[0]", "f[1]", "f[2]"], "conjugate")
    assert "The conjugate path samples 'f[0]', 'f[1]'" in repr(found)


def test_the_level_of_a_varying_effect_is_checked():
    with pm.Model() as model:
        effect = pc.LogGammaBART("effect", X, m=5, sigma=0.5)
        pc.Ordinal("y", forest() + (Z > 0) * effect, observed=Y)
        found = pc.diagnose(independent_draws(model, draws=8, y_gamma=(2,)), rows=5)
    assert quantities(found) == {"y": "probability", "effect": "forest", "r": "centred forest"}
    assert found.paths["r"] == "conjugate"


@pytest.mark.parametrize("rows", [slice(None), Y])
def test_the_level_of_a_slope_is_checked_with_no_forest_beside_it(rows):
    with pm.Model() as model:
        pc.Ordinal("y", forest()[rows] * Z, observed=Y)
        found = pc.diagnose(independent_draws(model, draws=8, y_gamma=(2,)), rows=5)
    assert quantities(found)["r"] == "forest"


def assert_figures_are_arvizs(line, draws):
    """Compare a line of the table with ArviZ's figures for (chain, draw, ...) draws."""
    draws = xr.DataArray(np.reshape(draws, (*draws.shape[:2], -1)), dims=("chain", "draw", "value"))
    bulk, tail = az.ess(draws), az.ess(draws, method="tail", prob=(0.05, 0.95))
    assert line["values"] == draws.sizes["value"]
    assert_allclose(line["r_hat_max"], az.rhat(draws).max())
    assert_allclose(line["ess_bulk_min"], bulk.min())
    assert_allclose(line["ess_bulk_median"], bulk.median())
    assert_allclose(line["ess_tail_min"], tail.min())


def prediction(quantity, idata, observed):
    """Predict what a line of this name should check, by the public functions."""
    percentiles = [0.1, 0.5, 0.9]
    if quantity == "survival":
        return pc.predict_survival(idata, np.quantile(observed, percentiles, method="lower"))
    return {"probability": pc.predict_proba, "mean": pc.predict_mean}[quantity](idata)


CHECKED = dict.fromkeys(MODELS, "mean")
CHECKED |= dict.fromkeys(["weibull", "log-normal", "causal survival"], "survival")
CHECKED |= dict.fromkeys(["categorical", "bernoulli", "logit link"], "probability")
CHECKED |= dict.fromkeys(["ordered logistic", "ordered probit", "causal ordinal"], "probability")


@pytest.mark.parametrize("name", MODELS)
def test_every_general_model_is_diagnosed_through_its_outcome(name):
    rows = simulate()
    with build(name, rows) as model:
        shapes = {rv.name: rv.type.shape for rv in model.free_RVs if "_trees" not in rv.name}
        idata = independent_draws(model, chains=2, draws=20, **shapes)
        if "cuts" in idata:
            idata["cuts"] = idata["cuts"].cumsum("cuts_")
        table = pc.diagnose(idata).table
        outcome, f = prediction(CHECKED[name], idata, rows["time"]), pc.predict(idata, "f").values
    assert table.loc["y", "quantity"] == CHECKED[name]
    assert np.isfinite(table["r_hat_max"]).all()
    assert_figures_are_arvizs(table.loc["y"], outcome.values)
    if name == "categorical":
        f = f - f.mean(axis=3, keepdims=True)
    elif name in ("causal ordinal", "causal survival", "logit link"):  # These have a baseline.
        f = f - f.mean(axis=2, keepdims=True)
    assert_figures_are_arvizs(table.loc["f"], f)


def test_an_outcome_without_a_mean_is_judged_by_its_median():
    with pm.Model() as model:
        pm.StudentT("y", pm.Exponential("nu", 1), mu=forest(), sigma=1, observed=Z)
        idata = independent_draws(model, draws=20, nu=())
        found, r = pc.diagnose(idata), pc.predict(idata, "r").values
    assert quantities(found) == {"y": "quantiles", "r": "forest", "nu": "parameter"}
    assert_figures_are_arvizs(found.table.loc["y"], r)  # The forest is the median.
    assert_figures_are_arvizs(found.table.loc["r"], r)
    assert_figures_are_arvizs(found.table.loc["nu"], idata["nu"].values)


def test_a_mixture_whose_chains_differ_is_not_told_to_add_trees():
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        pc.StickBreakingMixture("y", forest(), np.zeros(1), mu=mu, sigma=1.0, observed=Z)
        idata = independent_draws(model, mu=(2,))
        idata["mu"][0] -= 2
        advice = " ".join(pc.diagnose(idata, rows=3).advice)
    assert "several ways" in advice and "larger m" not in advice
