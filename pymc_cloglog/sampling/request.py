"""What the running call of ``pm.sample`` was asked for, which PyMC does not tell a step method.

A step's ``competence`` is not given the model. Its ``setup_chain`` is called only after the trace
has been allocated, and is told neither the number of chains nor which variables are kept. So these
functions read the arguments of the call, through `_pymc.private`. Each has a safe answer for when
no call is running.
"""

import os
from collections.abc import Collection
from typing import NamedTuple

import pymc as pm
from pytensor.graph import Variable

from pymc_cloglog._pymc.private import Arguments, arguments_of


class TraceRequest(NamedTuple):
    """The trace that ``pm.sample`` will hold in memory."""

    chains: int
    draws: int  # for each chain
    tune: int  # for each chain
    kept: Collection[str]  # the names of the variables that it stores


def model_of(rv: Variable) -> pm.Model | None:
    """Return the model in which ``rv`` is being assigned a step, even if that model is not open.

    Return None if it is unknown, or if the user asked for an external NUTS sampler, which must have
    every variable to itself.
    """
    if arguments_of("sample").get("nuts_sampler") not in (None, "pymc"):
        return None
    model = arguments_of("assign_step_methods").get("model")
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
    return model if model is not None and rv in model.free_RVs else None


def is_quiet() -> bool:
    """Return whether ``quiet=True`` was given. PyMC silences its log only after building steps."""
    return bool(arguments_of("sample").get("quiet"))


def threads_for_each_chain() -> int | None:
    """Return each running chain's share of ``blas_cores``, which is ``cores`` by default.

    For example, ``chains=2, cores=8`` gives 4. Return None if ``blas_cores`` is None.
    """
    call = arguments_of("sample")
    if not call or call["blas_cores"] is None:
        return None
    chains, cores = _chains_and_cores(call)
    threads = cores if call["blas_cores"] == "auto" else call["blas_cores"]
    return threads // max(min(chains, cores), 1)


def requested_trace() -> TraceRequest | None:
    """Return the size of the trace, or None if it is unknown or has a backend of its own."""
    call = arguments_of("sample")
    if not call or call["trace"] is not None:
        return None
    chains, _ = _chains_and_cores(call)
    tune = 1000 if call["tune"] is None else call["tune"]  # 1000 is PyMC's default.
    return TraceRequest(chains, call["draws"], tune, call["var_names"] or call["model"].named_vars)


def default_cores() -> int:
    """Return PyMC's default for ``cores``. It takes half of the processors to be real cores."""
    return min(4, max((os.cpu_count() or 2) // 2, 1))


def _chains_and_cores(call: Arguments) -> tuple[int, int]:
    """Fill in PyMC's defaults."""
    cores = default_cores() if call["cores"] is None else call["cores"]
    chains = max(2, cores) if call["chains"] is None else call["chains"]
    return chains, cores
