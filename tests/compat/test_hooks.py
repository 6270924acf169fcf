"""Each use of PyMC's inner workings. A failure here means that PyMC has changed."""

import logging
import threading
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from pymc.backends.zarr import ZarrTrace
from pymc.model.transform.optimization import freeze_dims_and_data, freeze_model
from pymc.stats.convergence import run_convergence_checks

import pymc_cloglog as pc
from tests.analyst import fit, interpreted, log_likelihood, predictive, survey
from tests.subprocesses import run_script

X, Y = survey(20)
TIME, EVENT = X["age"].to_numpy(), Y > 0


@pytest.mark.slow
def test_importing_replaces_nothing_in_other_packages():
    printed = run_script("""
import inspect, sys, numba, pymc as pm, pymc.backends.zarr, pytensor.link.numba.dispatch
def contents():
    names = [name for name in sys.modules if name.split(".")[0] in ("pymc", "pytensor", "numba")]
    owners = [sys.modules[name] for name in names]
    owners += [v for owner in owners for v in vars(owner).values() if type(v) is type]
    return {(id(o), k): v for o in owners for k, v in list(vars(o).items()) if callable(v)}
before = contents()
import pymc_cloglog as pc
after = contents()
print(len(before) > 10_000, [key[1] for key in before if after[key] is not before[key]])
""")
    assert printed.strip() == "True []"


def survival_model():
    with pm.Model() as model:
        event = pm.Data("event", EVENT.astype(int))
        pc.PiecewiseExponential("t", pc.LogGammaBART("r", X, m=3), event=event, observed=TIME)
    return model


@pytest.mark.parametrize("change", [pm.Model.copy, freeze_dims_and_data, freeze_model])
def test_the_event_indicator_survives_a_copy(change):
    idata = fit(2, model=change(survival_model()))
    assert_array_equal(idata.constant_data["t"], EVENT)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
def test_the_event_indicator_follows_the_data_into_a_zarr_trace():
    with survival_model():
        pm.set_data({"event": 1 - EVENT})
        idata = fit(2, trace=ZarrTrace())
    assert_array_equal(idata.constant_data["t"], ~EVENT)
    az.kaplan_meier(idata, "t")  # It warns if it finds no indicator.


def ordinal(levels=(0, 1, 2), **options):
    pc.Ordinal("y", pm.Normal("b") * TIME / 50, levels=levels, observed=Y, **options)


def times(bins=(0, 40, 60)):
    pc.PiecewiseExponential("y", pm.Normal("b"), bins=bins, observed=TIME)


@pytest.mark.parametrize("use", [predictive, log_likelihood])
@pytest.mark.parametrize(
    ("build", "other"),
    [
        (ordinal, {"levels": (2, 1, 0)}),
        (ordinal, {"link": "loglog"}),
        (times, {"bins": (0, 30, 60)}),
    ],
    ids=["levels", "link", "bins"],
)
def test_pymc_refuses_a_model_rebuilt_otherwise(use, build, other):
    with pm.Model():
        build()
        idata = interpreted(pm.sample_prior_predictive, 2, random_seed=1)
        idata["posterior"] = idata["prior"]
    with pm.Model():
        build()
        use(idata)
    with pm.Model():
        build(**other)
        with pytest.raises(ValueError, match=f"differ in the {next(iter(other))} of 'y'"):
            use(idata)
        if build is ordinal:  # What does not depend on the outcome may still be drawn.
            predictive(idata, var_names=["b"])


def test_pymcs_convergence_check_includes_ours_once():
    with pm.Model() as model:
        pc.NormalBART("f", X, m=1, sigma=1.0, outputs=2, max_nodes=20)
    prior = interpreted(pm.sample_prior_predictive, 4, model=model, random_seed=1).prior
    # Each chain stays with two tables of its own.
    draws = xr.DataArray([[0, 1] * 50, [2, 3] * 50], dims=("new_chain", "new_draw"))
    posterior = prior.to_dataset().isel(chain=0, draw=draws, drop=True).drop_vars("draw")
    posterior = posterior.rename(new_chain="chain", new_draw="draw")
    with np.errstate(all="ignore"):
        found = run_convergence_checks(xr.DataTree.from_dict({"posterior": posterior}), model)
    assert [warning.level for warning in found if "pc.diagnose" in warning.message] == ["warn"]


def test_the_step_is_assigned_to_a_model_that_is_not_open(caplog):
    with caplog.at_level(logging.INFO, "pymc"):
        fit(1, model=survival_model(), quiet=False, progressbar=False)
    assert "BARTGibbs: [r_trees, t_gamma]" in caplog.text


def test_a_quiet_fit_does_not_log_its_path(caplog):
    with pm.Model(), caplog.at_level(logging.INFO, "pymc"):
        pm.Bernoulli("y", logit_p=2 * pc.NormalBART("f", X, m=2, sigma=1.0), observed=EVENT)
        interpreted(pc.BARTGibbs)
        assert caplog.text.count("general path") == 1
        fit(1)
    assert caplog.text.count("general path") == 1


def test_sequential_monte_carlo_is_refused():
    with pytest.raises(ValueError, match=r"pm.sample_smc cannot fit a forest.*pm.sample\(\)"):
        interpreted(pm.sample_smc, 5, chains=1, cores=1, model=survival_model())


@pytest.mark.slow
def test_models_are_built_in_several_threads_at_once():
    flags, built = (pytensor.config.optdb__max_use_ratio, pytensor.config.cxx), []

    def build():
        for _ in range(3):
            with pm.Model() as model:
                r = pc.LogGammaBART("r", 2 * pm.Data("x", TIME), m=3)
                pc.DiscreteSurvival("t", r[::-1], event=EVENT, observed=Y + 1)
            built.append(list(model.named_vars))

    threads = [threading.Thread(target=build) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert built == [built[0]] * 9
    assert (pytensor.config.optdb__max_use_ratio, pytensor.config.cxx) == flags


def test_an_external_nuts_gets_all_of_a_model_without_a_forest(monkeypatch):
    monkeypatch.setattr("pymc.sampling.mcmc._sample_external_nuts", lambda sampler, **_: sampler)
    with pm.Model():
        ordinal()
        assert fit(nuts_sampler="nutpie") == "nutpie"


def test_a_wrapper_in_the_place_of_pm_sample(monkeypatch):
    monkeypatch.setattr(pm, "sample", partial(pm.sample, progressbar=False))
    with pm.Model():
        pc.Binary("y", pc.LogGammaBART("r", X, m=2), observed=EVENT)
        assert fit(2).posterior.sizes["draw"] == 2
