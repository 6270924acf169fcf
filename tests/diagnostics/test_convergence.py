"""``pm.sample`` itself says when the chains disagree about a forest."""

import logging

import numpy as np
import pymc as pm
import pytest

import pymc_cloglog as pc
from pymc_cloglog.diagnostics.convergence import convergence_warning
from tests.analyst import interpreted

X = np.random.default_rng(0).random((300, 3))


def warnings_of_sample(caplog, noise, draws=100, **options):
    """Little noise holds each tree so tightly that the chains stay where they first land."""
    y = np.sin(6 * X[:, 0] * X[:, 1]) + np.random.default_rng(1).normal(0, noise, len(X))
    with pm.Model(), caplog.at_level(logging.WARNING, "pymc"):
        pm.Normal("y", pc.NormalBART("f", X, m=10, sigma=0.5, store=False), noise, observed=y)
        options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False} | options
        interpreted(pm.sample, draws, tune=30, **options)
    return [record.getMessage() for record in caplog.records if "forest" in record.getMessage()]


@pytest.mark.slow
def test_chains_that_disagree_give_one_warning_that_leads_to_diagnose(caplog):
    (message,) = warnings_of_sample(caplog, 0.01)
    assert "has not converged" in message and "pc.diagnose" in message


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"quiet": True}, {"compute_convergence_checks": False}])
def test_pymcs_own_switches_silence_it(caplog, options):
    assert not warnings_of_sample(caplog, 0.01, **options)


@pytest.mark.slow
def test_a_converged_fit_is_silent(caplog):
    assert not warnings_of_sample(caplog, 3.0, draws=200)


@pytest.mark.slow
def test_a_trace_without_trees_is_still_returned():
    with pm.Model():
        b = pm.Normal("b")
        pm.Normal("y", pc.NormalBART("f", X[:9], m=2, sigma=0.5) + b, observed=np.zeros(9))
        options = {"tune": 0, "chains": 2, "cores": 1, "quiet": True, "var_names": ["b"]}
        idata = interpreted(pm.sample, 100, step=interpreted(pm.Metropolis, [b]), **options)
    assert list(idata.posterior.data_vars) == ["b"]


def test_one_stray_chain_is_noticed(ordinal_fit):
    model, idata = ordinal_fit
    idata = idata.copy(deep=True)
    idata.posterior["y_gamma"][0] -= 1
    assert "for 'y' (probability)" in convergence_warning(idata, model)
