"""Under a PyMC that we have not tested, the user is told once of each hook that stays silent."""

import logging

import pymc as pm
import pymc.backends.arviz
import pymc.sampling.forward
import pymc.stats.convergence
import pytest

import pymc_cloglog as pc
from pymc_cloglog._pymc import rehearsal


@pytest.fixture
def newer_pymc(monkeypatch):
    monkeypatch.setattr(pm, "__version__", "6.51.0")
    rehearsal.warn_of_silent_hooks.cache_clear()
    yield monkeypatch
    rehearsal.warn_of_silent_hooks.cache_clear()


def build():
    with pm.Model() as model:
        pc.Binary("y", pc.LogGammaBART("r", [0.0, 1.0], m=2), observed=[0, 1])
    return model


def test_nothing_is_said_while_every_hook_answers(newer_pymc, caplog, capsys):
    with caplog.at_level(logging.INFO, "pymc"):
        assert "x" not in build().named_vars
    assert not caplog.text and capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("module", "loss"),
    [
        (pymc.backends.arviz, "az.kaplan_meier"),
        (pymc.sampling.forward, "pm.sample_posterior_predictive accepts"),
        (pymc.model.fgraph, "pm.compute_log_likelihood accepts"),
        (pymc.stats.convergence, "chains disagree"),
    ],
    ids=["constant data", "predictive", "likelihood", "convergence"],
)
def test_a_module_that_has_moved_costs_one_warning_of_that_loss(newer_pymc, module, loss):
    newer_pymc.setattr(module, "__name__", "pymc.elsewhere")
    with pytest.warns(UserWarning, match=f"under 6.51.0.*{loss}") as said:
        build()
        build()
    assert len(said) == 1 and said[0].filename == __file__
    assert sum(each in str(said[0].message) for each in rehearsal._LOSSES.values()) == 1


@pytest.mark.parametrize(
    ("local", "lost"), [("chains", ["request"]), ("model", ["request", "model"])]
)
def test_a_renamed_argument_is_noticed(monkeypatch, local, lost):
    found = rehearsal.locals_of
    monkeypatch.setattr(
        rehearsal, "locals_of", lambda f: {k: v for k, v in found(f).items() if k != local}
    )
    assert rehearsal.silent_hooks() == lost


def test_a_tested_pymc_is_not_rehearsed(newer_pymc):
    newer_pymc.setattr(pm, "__version__", f"{rehearsal.TESTED[-1]}.9")
    newer_pymc.setattr(rehearsal, "silent_hooks", lambda: pytest.fail("It was rehearsed."))
    build()
