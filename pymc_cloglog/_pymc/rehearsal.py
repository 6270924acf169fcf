"""Under a PyMC that we have not tested, try each hook on a tiny model, and name those that fail.

A hook that PyMC no longer reaches cannot say so itself.
"""

import contextlib
import logging
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.sampling.mcmc import assign_step_methods, sample
from pymc.step_methods.compound import BlockedStep, Competence
from pytensor.compile import Mode
from pytensor.graph import Apply, Variable

from pymc_cloglog._pymc.private import WatchedConstant, WatchedVariable, locals_of
from pymc_cloglog.data.messages import warn

TESTED = ("6.5",)
_REQUEST = {"draws", "tune", "chains", "model", "trace", "var_names", "quiet", "nuts_sampler"}
_LOSSES = {
    "request": "pm.sample does not refuse a trace too large for memory, logs under quiet=True, "
    "and may refuse nuts_sampler= for a model without a forest",
    "model": "outside a `with model:` block, pm.sample leaves conjugate baselines to NUTS",
    "constant_data": "traces lack the event indicator that az.kaplan_meier reads",
    "convergence": "pm.sample does not warn when chains disagree about a forest (call pc.diagnose)",
    "predictive": "pm.sample_posterior_predictive accepts a trace of other levels, link or bins",
    "likelihood": "pm.compute_log_likelihood accepts a trace of other levels, link or bins",
}


@cache
def warn_of_silent_hooks() -> None:
    """Once in a process."""
    if ".".join(pm.__version__.split(".")[:2]) in TESTED:
        return
    if lost := [_LOSSES[hook] for hook in silent_hooks()]:
        warn(
            f"pymc_cloglog was tested with PyMC {TESTED[-1]}, and under {pm.__version__} some of "
            f"its checks do not run. The draws are as exact as before, but: {'; '.join(lost)}. "
            f"Upgrade pymc-cloglog, or install pymc=={TESTED[-1]}.*."
        )


def silent_hooks() -> list[str]:
    heard: set[str] = set()
    with warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as stack:
        stack.callback(logging.disable, logging.root.manager.disable)
        logging.disable(logging.INFO)
        with contextlib.suppress(Exception):  # No fault here may stop the user's own model.
            _rehearse(heard)
    return [hook for hook in _LOSSES if hook not in heard]


def _rehearse(heard: set[str]) -> None:
    model, constant, step = *_tiny_model(heard), _step_type(heard)
    options = {"model": model, "compile_kwargs": {"mode": Mode("py", "minimum_compile")}}
    assign_step_methods(model, methods=[step])
    constant.tag.listener = lambda *_: {"event": np.ones(1)}
    run = {"tune": 0, "chains": 2, "cores": 1, "random_seed": 0, "quiet": True}
    idata = sample(100, step=step(model=model), **run, **options)
    if "event" in idata["constant_data"]:
        heard.add("constant_data")
    idata, options["progressbar"] = idata.isel(draw=[0]), False
    constant.tag.listener = _noting(heard, "predictive")
    pm.sample_posterior_predictive(idata, var_names=["x"], **options)
    constant.tag.listener = _noting(heard, "likelihood")
    pm.compute_log_likelihood(idata, **options)


def _noting(heard: set[str], hook: str) -> Callable[..., Any]:
    """A listener for a trace, which adds nothing when it is asked for constant data."""
    return lambda first, *_: {} if isinstance(first, pm.Model) else heard.add(hook)


def _tiny_model(heard: set[str]) -> tuple[pm.Model, Variable]:
    node = pm.Normal.dist().owner
    x = WatchedVariable(node.outputs[1].type, None)
    Apply(node.op, node.inputs, [node.outputs[0].type(), x])
    x.tag.listener = _noting(heard, "convergence")
    constant = WatchedConstant(pt.TensorType("uint8", (1,)), np.zeros(1, np.uint8), "record")
    with pm.Model(model=None) as model:
        model.register_data_var(constant)
        pm.Normal("y", model.register_rv(x, "x"), observed=np.zeros(1))
    return model, constant


def _step_type(heard: set[str]) -> type:
    class Listening(BlockedStep):
        def __init__(self, model: pm.Model) -> None:
            self.vars = model.value_vars

        def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
            if locals_of(sample).keys() >= _REQUEST:
                heard.add("request")
            return {"x": np.array(self.rng.normal())}, []

        @staticmethod
        def competence(var: Variable, has_grad: bool) -> Competence:
            if isinstance(locals_of(assign_step_methods).get("model"), pm.Model):
                heard.add("model")
            return Competence.IDEAL

    return Listening
