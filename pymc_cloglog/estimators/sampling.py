"""Sample a model quietly, and turn what PyMC would have logged into scikit-learn's warnings."""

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
from pymc_cloglog.diagnostics.figures import can_compare_chains
from pymc_cloglog.sampling.interruption import sample_to_the_end

# Dask runs fits in threads, which share PyTensor's settings and compiler. So fits take turns.
ONE_AT_A_TIME = threading.RLock()
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def sample(model: pm.Model, n_jobs: int | None, random_state: Any, **lengths: int) -> xr.DataTree:
    """Sample the model, and warn of any trouble. ``lengths`` holds draws, tune and chains."""
    notices: list[str] = []

    def collect(trace: Any, draw: Any) -> None:
        """Keep the warnings that our step sends from a worker process in its statistics."""
        sent = [stats["warning"] for stats in draw.stats if stats.get("warning")]
        notices.extend(x.message for x in sent if x.kind == WarningType.BAD_PARAMS)

    idata = sample_to_the_end(
        model=model,
        cores=_cores(n_jobs),
        random_seed=_seed(random_state),
        quiet=True,
        compute_convergence_checks=False,
        callback=collect,
        **lengths,
    )
    notices += [warning.message for warning in warn_divergences(idata)]
    for message in dict.fromkeys([*notices, *_disagreement(idata, model)]):
        warnings.warn(message, ConvergenceWarning, skip_file_prefixes=(_PACKAGE,))
    return idata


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


def _disagreement(idata: xr.DataTree, model: pm.Model) -> list[str]:
    """Return a list that holds the warning that the chains disagree, or is empty."""
    sizes = idata["posterior"].sizes
    if not can_compare_chains(sizes):
        return []
    message = convergence_warning(idata, model)
    # The advice names calls on `idata`, which an estimator's user knows as `fit_`.
    return [message.replace("(idata)", "(estimator.fit_)")] if message else []
