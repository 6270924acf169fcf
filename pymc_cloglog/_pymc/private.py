"""Everything that we use of PyMC beyond its interface for extensions, and what each use buys.

``tests/compat/test_private.py`` has a test for each use, which fails when PyMC changes it. No
other module reads PyMC's stack frames or imports a private name of PyMC.

Watched calls
-------------
PyMC tells a step method little about the call of ``pm.sample``, and it never shows a model the
trace that the model is used with. So we watch the calls of a few of its functions. Python's
``sys.monitoring`` tells us when one starts or returns, and nothing in PyMC is replaced. At the
start we read the arguments, by the names in the function's signature, so the function's body may
change freely. `WATCHED` lists the functions, the parameters that we read, and what each buys. We
change two results: `find_constants` gains the event indicators, and in the dictionary of steps from
`assign_step_methods`, our subclass takes the place of NUTS.

If a function has moved, importing this module raises. If a parameter has been renamed, each call
warns of what is lost.

Python reports no events at a debugger's prompt, or if other tools hold every slot. The check of a
trace against its model must run even then, so it has a second route, `notice_unreported_call`. That
relies on two more facts. Both functions ask the model's data for their names before they compute
anything, and both then hold the whole trace in a local variable named ``idata``.

Private names
-------------
- ``_logprob`` and ``_support_point`` give the trees a log density and a starting value. The public
  route is a subclass of ``Distribution``, whose methods are not given the Op, and we need the Op.
- ``_truncated`` lets us refuse ``pm.Truncated`` of a likelihood with events, entry times or
  weights, whose density would be wrong.
- The text of one error lets an estimator or a refit recognise Ctrl-C during tuning.

Subclasses elsewhere set three attributes that PyMC and PyTensor expect of them: ``_state_class``
of a step, and ``_print_name`` and ``_supp_shape_from_params`` of a random variable.
"""

import inspect
import sys
from collections import defaultdict
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pymc.backends.arviz import find_constants
from pymc.distributions.distribution import _support_point
from pymc.distributions.truncated import _truncated
from pymc.logprob.abstract import _logprob
from pymc.sampling.forward import sample_posterior_predictive
from pymc.sampling.mcmc import assign_step_methods, sample
from pymc.smc.sampling import sample_smc
from pymc.stats.log_density import compute_log_likelihood
from pymc.tuning.starting import find_MAP
from pytensor.graph import Variable

from pymc_cloglog.data.messages import warn

Arguments = dict[str, Any]  # by the name of the parameter


class Watch(NamedTuple):
    """One function of PyMC whose calls we watch."""

    function: Callable[..., Any]
    parameters: str  # The names of those that we read, separated by spaces.
    buys: str  # It completes the sentence "pymc_cloglog cannot ...".


_TRACE_CHECK = "refuse a trace that was sampled with other levels, link or bins than the model has"
_TRACE_READERS = "sample_posterior_predictive", "compute_log_likelihood"

# Each function comes from its own module, since a program may have put a wrapper in `pm`.
WATCHED = {
    "sample": Watch(
        sample,
        "model draws tune chains cores blas_cores trace var_names nuts_sampler quiet "
        "compute_convergence_checks",
        "warn when chains disagree about a forest, refuse a trace too large for memory, give idle "
        "cores to a chain, obey quiet=True, or leave a model without a forest to nuts_sampler=",
    ),
    "assign_step_methods": Watch(
        assign_step_methods,
        "model",
        "fit the mass matrix of NUTS to its turn beside a forest, or choose the best steps for a "
        "model that is sampled outside its `with` block",
    ),
    "sample_posterior_predictive": Watch(
        sample_posterior_predictive, "model trace var_names sample_vars", _TRACE_CHECK
    ),
    "compute_log_likelihood": Watch(compute_log_likelihood, "model idata var_names", _TRACE_CHECK),
    "find_constants": Watch(
        find_constants, "model", "add to a trace the event indicator that az.kaplan_meier reads"
    ),
    "sample_smc": Watch(sample_smc, "model", "refuse a forest, whose trees SMC cannot move"),
    "find_MAP": Watch(find_MAP, "model", "explain why optimising a forest fails"),
}

_NAMES = {inspect.unwrap(watch.function).__code__: name for name, watch in WATCHED.items()}
_BEFORE: defaultdict[str, list[Callable[[Arguments], None]]] = defaultdict(list)
_AFTER: defaultdict[str, list[Callable[[Arguments, Any], None]]] = defaultdict(list)
# A call's arguments are kept in its own frame under this key, as pdb keeps `__return__`. They then
# last exactly as long as the call, whichever thread makes it and however it ends.
_KEY = "__pymc_cloglog_arguments__"
_TOOL = "pymc_cloglog"


def before_call(name: str, listener: Callable[[Arguments], None]) -> None:
    """Call ``listener(arguments)`` whenever the watched function starts. It may raise to refuse."""
    _BEFORE[name].append(listener)


def after_call(name: str, listener: Callable[[Arguments, Any], None]) -> None:
    """Call ``listener(arguments, result)`` whenever the watched function returns."""
    _AFTER[name].append(listener)


def arguments_of(name: str) -> Arguments:
    """Return the arguments of the running call of a watched function, or ``{}`` if there is none.

    They are as the caller gave them, except that ``model=None`` is replaced by the open model, and
    an array of variables' names by a list.
    """
    frame = _running(name)
    return {} if frame is None else frame.f_locals.get(_KEY, {})


def notice_unreported_call() -> None:
    """Tell the listeners of a running call that reads a trace, if Python did not report its start.

    A record calls this whenever it is asked for its name: see `records.RecordConstant`.
    """
    frame = _running(*_TRACE_READERS)
    if frame is not None and _KEY not in frame.f_locals:
        # By now, `trace` may be only the posterior.
        _start(_NAMES[frame.f_code], frame.f_locals, trace="idata")


def _running(*names: str) -> FrameType | None:
    """Return the frame of the innermost running call of any of these watched functions."""
    frame: FrameType | None = sys._getframe()
    # The name is compared first, because it is slow to hash code.
    while frame is not None and not (frame.f_code.co_name in names and frame.f_code in _NAMES):
        frame = frame.f_back
    return frame


def _on_start(code: CodeType, offset: int) -> None:
    _start(_NAMES[code], sys._getframe(1).f_locals)


def _start(name: str, given: dict[str, Any], **moved: str) -> None:
    """Keep a call's arguments among its local variables ``given``, and show them to its listeners.

    ``moved`` names the variable that holds a parameter's value, if the parameter no longer does.
    """
    given[_KEY] = {}
    places = {key: moved.get(key, key) for key in WATCHED[name].parameters.split()}
    if missing := [place for place in places.values() if place not in given]:
        warn(
            f"In PyMC {pm.__version__}, {name} has no parameter {missing[0]!r}, so pymc_cloglog "
            f"cannot {WATCHED[name].buys}. Upgrade pymc-cloglog, or install pymc==6.5.*."
        )
        return
    arguments = {key: given[place] for key, place in places.items()}
    for key in arguments.keys() & {"var_names", "sample_vars"}:
        if isinstance(names := arguments[key], np.ndarray | pd.Index | pd.Series):
            arguments[key] = list(names)  # These have no truth value, and a list has.
    if arguments["model"] is None:
        arguments["model"] = pm.Model.get_context(error_if_none=False)
    if arguments["model"] is None:
        return  # PyMC reports that there is no model.
    given[_KEY] = arguments
    for listener in _BEFORE[name]:
        listener(arguments)


def _on_return(code: CodeType, offset: int, result: Any) -> None:
    if arguments := sys._getframe(1).f_locals.get(_KEY):
        for listener in _AFTER[_NAMES[code]]:
            listener(arguments, result)


def _start_watching() -> None:
    """Ask Python for the events of the watched functions. No other code is slowed."""
    monitoring, events = sys.monitoring, sys.monitoring.events
    # Python has six slots for tools, and means 0 to 2 for debuggers, coverage and profilers.
    free = [tool for tool in (4, 3, 5) if monitoring.get_tool(tool) in (None, _TOOL)]
    if not free:
        losses = "; ".join(WATCHED[name].buys for name in WATCHED if name not in _TRACE_READERS)
        warn(
            f"Other tools hold every slot of sys.monitoring, so pymc_cloglog cannot: {losses}. "
            "Import pymc_cloglog before those tools."
        )
        return
    tool = free[0]
    if monitoring.get_tool(tool) is None:  # It is ours already if this module is reloaded.
        monitoring.use_tool_id(tool, _TOOL)
    monitoring.register_callback(tool, events.PY_START, _on_start)
    monitoring.register_callback(tool, events.PY_RETURN, _on_return)
    for code in _NAMES:
        monitoring.set_local_events(tool, code, events.PY_START | events.PY_RETURN)


_start_watching()

register_logp = _logprob.register
register_support_point = _support_point.register


def before_truncating(op_type: type, check: Callable[[Any, list[Variable]], None]) -> None:
    """Call ``check(op, inputs)`` whenever ``pm.Truncated`` is given an Op of this type."""

    @_truncated.register(op_type)
    def truncated(op: Any, lower: Any, upper: Any, size: Any, *inputs: Variable) -> Variable:
        check(op, list(inputs))
        raise NotImplementedError  # This tells PyMC to use its general method of truncation.


def means_no_draws(error: ValueError) -> bool:
    """Return whether ``pm.sample`` raised this because it was stopped before any kept draw."""
    return "Not enough samples" in str(error)
