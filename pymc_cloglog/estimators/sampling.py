"""Sample a model without a log, and raise as warnings what the log would have said."""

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

from pymc_cloglog.diagnostics.convergence import convergence_warning
from pymc_cloglog.sampling.interruption import sample_to_the_end

# PyTensor's settings and compiler are shared by a process, and Dask runs fits in threads.
ONE_AT_A_TIME = threading.RLock()
_LEAST_CHECKED = 100  # draws of a chain, as in PyMC. Fewer give a high R-hat by chance.
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def sample(model: pm.Model, n_jobs: int | None, random_state: Any, **lengths: int) -> xr.DataTree:
    """``lengths`` are the draws, the tuning draws and the chains."""
    notices: list[str] = []

    def collect(trace: Any, draw: Any) -> None:
        """In a worker process, our step hands its warnings to PyMC's log."""
        found = [stats["warning"] for stats in draw.stats if stats.get("warning")]
        notices.extend(x.message for x in found if x.kind == WarningType.BAD_PARAMS)

    idata = sample_to_the_end(
        model=model,
        cores=_cores(n_jobs),
        random_seed=_seed(random_state),
        quiet=True,
        compute_convergence_checks=False,
        callback=collect,
        **lengths,
    )
    notices += [found.message for found in warn_divergences(idata)]
    for message in dict.fromkeys([*notices, *_disagreement(idata, model)]):
        warnings.warn(message, ConvergenceWarning, skip_file_prefixes=(_PACKAGE,))
    return idata


def _cores(n_jobs: int | None) -> int:
    # PyMC can start no processes from a worker of joblib or of Dask.
    return 1 if multiprocessing.parent_process() else joblib.effective_n_jobs(n_jobs)


def _seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError:
        raise ValueError(
            "random_state must be None, a whole number from 0 to 2**32 - 1, or a generator of "
            f"NumPy, but is {random_state!r}."
        ) from None


def _disagreement(idata: xr.DataTree, model: pm.Model) -> list[str]:
    sizes = idata["posterior"].sizes
    if sizes["chain"] < 2 or sizes["draw"] < _LEAST_CHECKED:
        return []
    message = convergence_warning(idata, model)
    return [message.replace("(idata)", "(estimator.fit_)")] if message else []
