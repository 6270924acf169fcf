"""Each use that ``_pymc/private.py`` lists. A failure here means that PyMC has changed."""

import inspect
import logging
import os
import threading
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_array_equal
from pymc.backends.zarr import ZarrTrace
from pymc.model.transform.optimization import freeze_dims_and_data, freeze_model
from pymc.step_methods import STEP_METHODS

import pymc_cloglog as pc
from pymc_cloglog._pymc import private
from pymc_cloglog.sampling import nuts, request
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


@pytest.mark.parametrize("name", private.WATCHED)
def test_each_parameter_that_we_read_is_in_the_signature(name):
    function, parameters, _ = private.WATCHED[name]
    assert set(parameters.split()) <= inspect.signature(function).parameters.keys()
    assert function is getattr(pm, name, function)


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


def prior_as_posterior():
    with pm.Model():
        ordinal()
        idata = interpreted(pm.sample_prior_predictive, 2, random_seed=1)
    idata["posterior"] = idata["prior"]
    return idata


def test_the_refusal_holds_however_the_call_is_spelled():
    idata = prior_as_posterior()
    with pm.Model() as model:
        ordinal(link="loglog")
    for call in (
        lambda: pm.sample_posterior_predictive(idata, model),
        lambda: pm.sample_posterior_predictive(trace=idata.posterior, model=model.copy()),
        lambda: pm.sample_posterior_predictive(idata, freeze_model(model), var_names="y"),
        lambda: pm.sample_posterior_predictive(idata, model, sample_vars="y"),
        lambda: pm.stats.compute_log_likelihood(idata=idata, model=model, var_names=["y"]),
    ):
        with pytest.raises(ValueError, match="differ in the link of 'y'"):
            call()


@pytest.mark.parametrize(
    ("use", "name"),
    [(predictive, "sample_posterior_predictive"), (log_likelihood, "compute_log_likelihood")],
)
def test_a_renamed_parameter_gives_a_warning_of_what_is_lost(monkeypatch, use, name):
    idata = prior_as_posterior()
    monkeypatch.setitem(private.WATCHED, name, private.WATCHED[name]._replace(parameters="old"))
    lost = f"{name} has no parameter 'old'.*cannot refuse a trace"
    with pm.Model(), pytest.warns(UserWarning, match=lost):
        ordinal()
        use(idata)


def test_having_no_slot_for_monitoring_gives_a_warning(monkeypatch):
    monkeypatch.setattr("sys.monitoring.get_tool", lambda _: "another tool")
    with pytest.warns(UserWarning, match=r"every slot of sys.monitoring.*chains disagree"):
        private._start_watching()


def verdicts():
    """Use a model with its own trace and with another. Return what became of each call."""
    with pm.Model() as model:
        ordinal(link="loglog")
        own = interpreted(pm.sample_prior_predictive, 2, random_seed=1)
    own["posterior"] = own["prior"]
    other, frozen, found = prior_as_posterior(), freeze_model(model), []

    def in_block(use, idata):
        with model:
            use(idata)

    for call in (
        partial(in_block, predictive),
        partial(in_block, log_likelihood),
        partial(predictive, model=frozen, var_names="y"),  # Its second call compiles nothing.
        partial(interpreted, pm.compute_log_likelihood, model=frozen, progressbar=False),
    ):
        for idata in (own, other):
            try:
                call(idata)
                found.append("ran")
            except ValueError as error:
                found.append("refused" if "differ in the link of 'y'" in str(error) else error)
    return found


@pytest.mark.slow
def test_the_refusal_holds_at_a_debuggers_prompt():
    printed = run_script("""
import io, pdb
from tests.compat.test_private import verdicts
def stop():
    typed = io.StringIO("p verdicts()\\ncontinue\\n")
    pdb.Pdb(stdin=typed, stdout=shown, nosigint=True, readrc=False).set_trace()
    return
shown = io.StringIO()
stop()
print(shown.getvalue())
""")
    assert f"(Pdb) {['ran', 'refused'] * 4}" in printed


def test_only_our_own_steps_join_pymcs_list():
    ours = [step for step in STEP_METHODS if step.__module__.startswith("pymc_cloglog")]
    assert ours == [pc.BARTGibbs, pc.TruncatedExponentialGibbs]


@pytest.mark.parametrize("options", [{"target_accept": 0.93}, {"nuts": {"target_accept": 0.93}}])
def test_our_nuts_takes_the_place_and_the_options_of_pymcs(monkeypatch, options):
    targets, astep = [], nuts.NUTS.astep
    monkeypatch.setattr(
        nuts.NUTS, "astep", lambda step, q: targets.append(step.target_accept) or astep(step, q)
    )
    with pm.Model():
        pm.Normal("y", pm.Normal("a") + pc.NormalBART("f", X, m=2, sigma=1.0), observed=Y)
        fit(1, tune=0, **options)
    assert targets == [0.93]


@pytest.mark.parametrize("processors", [2, 6, 32])
@pytest.mark.parametrize(
    "options",
    [{}, {"chains": 1}, {"cores": 5}, {"chains": 2, "blas_cores": 9}, {"blas_cores": None}],
)
def test_we_fill_in_the_defaults_of_sample_as_pymc_does(monkeypatch, processors, options):
    def compare(blas_cores, chains, cores, mp_ctx):
        *_, threads = setup(blas_cores, chains, cores, mp_ctx)
        assert request.threads_for_each_chain() == threads
        assert request.requested_trace()[:3] == (chains, 1000, 1000)
        raise StopIteration

    setup = pm.sampling.mcmc.setup_cores_blas_cores
    monkeypatch.setattr(pm.sampling.mcmc, "setup_cores_blas_cores", compare)
    monkeypatch.setattr(os, "cpu_count", lambda: processors)
    with pm.Model(), pytest.raises(StopIteration):
        pm.Normal("x")
        pm.sample(**options)
    assert request.requested_trace() is None  # The arguments ended with the call.


def test_the_trees_have_a_starting_value_and_a_log_density():
    model = survival_model()
    start = interpreted(model.initial_point)["r_trees"]
    assert interpreted(pm.logp(model["r_trees"], start).eval) == 0


def test_truncating_a_likelihood_with_events_is_refused():
    with pytest.raises(ValueError, match=r"pm.Truncated cannot take .* with event="):
        pm.Truncated.dist(survival_model()["t"].owner.clone().default_output(), lower=1)


def test_ctrl_c_during_tuning_is_recognised():
    def interrupt(trace, draw):
        raise KeyboardInterrupt

    with pytest.raises(ValueError) as caught:
        fit(2, model=survival_model(), callback=interrupt)
    assert private.means_no_draws(caught.value)


def test_find_map_is_seen_to_be_running():
    with survival_model(), pytest.raises(ValueError, match="no mode to optimise"):
        options = {"use_grad": False, "progressbar": False, "return_inferencedata": True}
        interpreted(pm.find_MAP, "powell", jitter=True, random_seed=1, **options)


def test_sampling_ends_with_our_convergence_check_once(monkeypatch, caplog):
    def check(idata, model):
        return f"Checked {idata.posterior.sizes['draw']} draws of {model.free_RVs}."

    monkeypatch.setattr("pymc_cloglog.diagnostics.convergence.convergence_warning", check)
    with pm.Model() as model:
        pc.NormalBART("f", X, m=1, sigma=1.0, outputs=2, max_nodes=60)
    options = {"tune": 0, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    interpreted(pm.sample, 100, model=model, bart_gibbs={"sweeps": 1}, **options)
    ours = [(r.levelname, r.message) for r in caplog.records if "Checked" in r.message]
    [(level, message)] = ours
    assert level == "WARNING" and message.startswith("Checked 100 draws of [f_trees_0, f_trees_1].")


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


@pytest.mark.parametrize("container", [np.array, pd.Index, pd.Series])
def test_variables_may_be_named_in_an_array(container):
    with pm.Model():
        mu = pm.Normal("mu")
        pm.Normal("y", mu, observed=[0.0])
        pc.Binary("z", pc.LogGammaBART("r", [[0.0], [1.0]], m=2), observed=[0, 1])
        idata = fit(2, var_names=np.array(["mu", "r_trees", "z_gamma"]))
        drawn = predictive(idata, var_names=container(["y", "z"]))
    assert set(drawn.posterior_predictive.data_vars) == {"y", "z"}
