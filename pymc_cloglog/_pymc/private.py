"""What a calling function of PyMC was asked for, where PyMC does not pass that on."""

import inspect
import logging
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.distribution import _support_point
from pymc.distributions.truncated import _truncated
from pymc.logprob.abstract import _logprob
from pymc.sampling.forward import sample_posterior_predictive
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.stats.log_density import compute_log_density
from pytensor.graph import Variable
from pytensor.tensor.variable import TensorConstant, TensorVariable


def locals_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The local variables of the innermost running call of ``function``; empty if there is none.

    Take ``function`` from its own module: a program may have put a wrapper in ``pm``.
    """
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)


# Take part in functions of PyMC that have no hook, without replacing those functions.
#
# PyMC shows a model's variables nothing but draws. It does, however, ask them for their names. The
# variables here notice which part of PyMC asks, and call the listener of that occasion. If PyMC
# changes, a listener falls silent, and a test in ``tests/compat`` fails.
#
# PyMC 6.5 has no public route to any of these occasions. A model refuses data under the name of an
# observed variable, nothing of a model is shown the trace that is reused, and a step's own warnings
# come from one chain.

_log = logging.getLogger("pymc")
_Locals = Mapping[str, Any]
# By the kind of variable, and the module of PyMC that reads its name.
_HOOKS: dict[tuple[type, str], Callable[[Variable, _Locals], None]] = {}
_NOTHING_TO_SAY = "The forests were checked."


class _Watched:
    own_name: str | None

    @property
    def name(self) -> str | None:
        caller = sys._getframe(1)
        if hook := _HOOKS.get((type(self), caller.f_globals.get("__name__", ""))):
            hook(self, caller.f_locals)
        return self.own_name

    @name.setter
    def name(self, name: str | None) -> None:
        self.own_name = name


class WatchedVariable(_Watched, TensorVariable):
    """A free random variable."""


class WatchedConstant(_Watched, TensorConstant):
    """Data of a model. Being constant, it stays itself when the model is copied or frozen."""


def _for(variable: Variable, listener: Callable[..., Any]) -> Callable[..., Any]:
    """The variables of a rehearsal bring their own listener."""
    return getattr(variable.tag, "listener", listener)


def on_constant_data(listener: Callable[[pm.Model, str], Mapping[str, np.ndarray]]) -> None:
    """Add ``listener(model, name)`` to ``constant_data``, for each `WatchedConstant`."""

    def hook(constant: Variable, found: _Locals) -> None:
        if not {"model", "constant_data"} <= found.keys():
            return
        try:
            added = _for(constant, listener)(found["model"], constant.own_name)
        except Exception as error:  # PyMC is building the trace, so an error would lose the draws.
            _log.warning(f"The trace lacks the extra data of {constant.own_name!r}: {error!r}")
        else:
            found["constant_data"].update(added)

    _HOOKS[WatchedConstant, "pymc.backends.arviz"] = hook


def on_trace_reused(
    listener: Callable[[xr.DataTree, pm.Model, str, Sequence[str] | None], None],
) -> None:
    """Call ``listener(idata, model, name, var_names)`` for each `WatchedConstant`.

    That is at the start of ``pm.sample_posterior_predictive`` and ``pm.compute_log_likelihood``.
    """

    def hook(function: Callable[..., Any], constant: Variable, _: _Locals) -> None:
        call = locals_of(function)
        if isinstance(call.get("idata"), xr.DataTree) and call.get("kind") != "prior":
            wanted = call.get("var_names") or call.get("sample_vars")
            _for(constant, listener)(call["idata"], call["model"], constant.own_name, wanted)

    _HOOKS[WatchedConstant, "pymc.sampling.forward"] = partial(hook, sample_posterior_predictive)
    _HOOKS[WatchedConstant, "pymc.model.fgraph"] = partial(hook, compute_log_density)


def on_convergence_check(listener: Callable[[xr.DataTree, pm.Model], str | None]) -> None:
    """Add the warning that ``listener(idata, model)`` returns to those of PyMC's own check.

    It is called once, if the model has a `WatchedVariable` and PyMC has the draws to compare.
    """

    def hook(variable: Variable, found: _Locals) -> None:
        if not {"idata", "model", "warnings"} <= found.keys():
            return
        if all(warning.extra is not listener for warning in found["warnings"]):
            message = _for(variable, listener)(found["idata"], found["model"])
            said = (message, "warn") if message else (_NOTHING_TO_SAY, "debug")
            found["warnings"].append(SamplerWarning(WarningType.CONVERGENCE, *said, extra=listener))

    _HOOKS[WatchedVariable, "pymc.stats.convergence"] = hook


# Give an Op a log density and a starting value.
#
# PyMC does this publicly only for a subclass of `Distribution`, whose methods are not told the Op.

register_logp = _logprob.register
register_support_point = _support_point.register


# ``pm.Truncated`` asks a private function whether a distribution has a form of its own.


def before_truncating(op_type: type, check: Callable[[Any, list[Variable]], None]) -> None:
    """Call ``check`` with the Op and its inputs whenever ``pm.Truncated`` is given such an Op."""

    @_truncated.register(op_type)
    def truncated(op: Any, lower: Any, upper: Any, size: Any, *inputs: Variable) -> Variable:
        check(op, list(inputs))
        raise NotImplementedError  # PyMC then takes its general way.
