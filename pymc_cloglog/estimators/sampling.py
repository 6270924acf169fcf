"""Sample a model quietly until its chains agree, and warn in scikit-learn's way if they do not.

The chains start with a short run. While they disagree, they are continued with twice the sweeps
over the trees in each draw, and the earlier draws are thinned to match. So the work doubles, but
the trace stays small. The limit is on the work and not on the clock, so a seed gives one result.
"""

import logging
import multiprocessing
import os
import threading
import warnings
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import WarningType, warn_divergences
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog._pymc.records import group_of
from pymc_cloglog.continuation.extend import continue_chains
from pymc_cloglog.diagnostics.convergence import convergence_warning
from pymc_cloglog.diagnostics.figures import FEWEST_DRAWS, can_compare_chains
from pymc_cloglog.fit.traces import posterior_of
from pymc_cloglog.forests.handle import forest_handles
from pymc_cloglog.sampling.gibbs import BARTGibbs
from pymc_cloglog.sampling.interruption import sample_to_the_end

# Dask runs fits in threads, which share PyTensor's settings and compiler. So fits take turns.
ONE_AT_A_TIME = threading.RLock()
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
# Each run adds this many draws to a chain. A lone chain cannot be checked, and takes one long run.
_RUN, _LONE_RUN = FEWEST_DRAWS, 250
# A continued run tunes again for at most this many draws, which take few sweeps.
_RETUNING = 100
# The most work for a chain's kept draws, in the units of `_most_sweeps`. Four chains take about
# a minute for it. A table of over `_LARGE` rows gets as many sweeps as one of that size.
_MOST_WORK, _LARGE = 15e9, 5000


def sample(
    model: pm.Model,
    n_jobs: int | None,
    random_state: Any,
    *,
    draws: int | None,
    tune: int,
    chains: int,
) -> xr.DataTree:
    """Sample the model, and warn of any trouble. With ``draws=None``, go on while chains differ."""
    notices: list[str] = []

    def collect(trace: Any, draw: Any) -> None:
        """Keep the warnings that our step sends from a worker process in its statistics."""
        sent = [stats["warning"] for stats in draw.stats if stats.get("warning")]
        notices.extend(x.message for x in sent if x.kind == WarningType.BAD_PARAMS)

    seed, step = _seed(random_state), _quiet_step(model)  # All the runs share one compiled step.
    options: dict[str, Any] = {"step": step, "cores": _cores(n_jobs), "quiet": True}
    options["callback"] = collect
    idata = sample_to_the_end(
        model,
        draws=draws or (_RUN if chains > 1 else _LONE_RUN),
        tune=tune,
        chains=chains,
        random_seed=seed,
        compute_convergence_checks=False,
        **options,
    )
    disagreement = _disagreement(idata, model)
    first = round(float(group_of(idata, "sample_stats")["sweeps"].mean()))
    for sweeps in _further_sweeps(first, _most_sweeps(model, step)):
        if draws or not disagreement:
            break
        step.fewest_sweeps = sweeps
        idata, was_interrupted = continue_chains(
            _thinned(idata), _RUN, model, seed, tune=min(tune, _RETUNING), **options
        )
        if was_interrupted:
            raise KeyboardInterrupt
        disagreement = _disagreement(idata, model)
    notices += [warning.message for warning in warn_divergences(idata)]
    for message in dict.fromkeys([*notices, *disagreement]):
        warnings.warn(message, ConvergenceWarning, skip_file_prefixes=(_PACKAGE,))
    return idata


def _quiet_step(model: pm.Model) -> BARTGibbs:
    """Build the step that ``pm.sample`` would choose, without its note on the forests' paths."""

    def is_shown(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    logger = logging.getLogger("pymc")
    logger.addFilter(is_shown)
    try:
        return BARTGibbs(model=model)
    finally:
        logger.removeFilter(is_shown)


def _further_sweeps(first: int, most: int) -> list[int]:
    """Return the sweeps in a draw of each run after one of ``first``, up to ``most`` in all.

    They double, and the last run takes what is left. After 6, a limit of 100 gives 12, 24 and 58.
    If less is left than the first run took, there are none.
    """
    runs, left = [first], most - first
    while left >= 4 * runs[-1]:
        runs.append(2 * runs[-1])
        left -= runs[-1]
    return [*runs[1:], left] if left >= first else []


def _most_sweeps(model: pm.Model, step: BARTGibbs) -> int:
    """Return the limit on the sweeps in a draw, added up over the runs.

    It rests on a rough cost of a sweep, in nanoseconds of a typical core. Each sum of trees has a
    cost of its own, one for each row, and one for each node. A node costs more in more rows, and
    more again if its splits are soft. The general path costs about twice as much.
    """
    work = 0.0
    for forest in forest_handles(model).values():
        rows, spec = min(present_shape(forest.X)[0], _LARGE), forest.prior
        of_node = 350 + rows * (0.25 if spec.header.smooth else 0.08)
        work += len(forest.parts) * (130_000 + 50 * rows + spec.expected_nodes * of_node)
    work *= 2 if "general" in step.paths.values() else 1
    return int(_MOST_WORK / (_RUN * work))


def _thinned(idata: xr.DataTree) -> xr.DataTree:
    """Drop each chain's first quarter, when it may still have been settling, and half of the rest.

    The last draw stays, since the chain goes on from it. A chain that is thinned like this before
    each run never has more than 160 draws.
    """
    n = posterior_of(idata).sizes["draw"]
    return idata.isel(draw=np.arange(n - 1, n // 4, -2)[::-1], missing_dims="ignore")


def _disagreement(idata: xr.DataTree, model: pm.Model) -> list[str]:
    """Return a list that holds the warning that the chains disagree, or is empty."""
    if not can_compare_chains(posterior_of(idata).sizes):
        return []
    message = convergence_warning(idata, model)
    # The advice names calls on `idata`, which an estimator's user knows as `fit_`.
    return [message.replace("(idata)", "(estimator.fit_)")] if message else []


def _cores(n_jobs: int | None) -> int:
    # PyMC can start no processes from a worker of joblib or of Dask.
    return 1 if multiprocessing.parent_process() else joblib.effective_n_jobs(n_jobs)


def _seed(random_state: Any) -> int:
    """Draw an integer seed from any ``random_state`` of scikit-learn, or from a Generator."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError:
        raise ValueError(
            "random_state must be None, a whole number from 0 to 2**32 - 1, or a generator of "
            f"NumPy, but is {random_state!r}."
        ) from None
