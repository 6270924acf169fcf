"""`extend`, which continues every chain of a trace from its last draw."""

import logging
import time
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.base import BaseTrace
from pymc.stats.convergence import log_warnings, run_convergence_checks

from pymc_cloglog._pymc.records import group_of
from pymc_cloglog.continuation.groups import (
    UNFINISHED,
    as_run,
    update_derived_groups,
    waiting_runs,
    with_runs,
)
from pymc_cloglog.continuation.start import require_same_model, require_trace, starting_points
from pymc_cloglog.data import require_memory
from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.diagnostics.convergence import warn_if_chains_disagree
from pymc_cloglog.fit.fit import given_model
from pymc_cloglog.fit.traces import posterior_of
from pymc_cloglog.sampling.gibbs import EARLIER_SWEEPS
from pymc_cloglog.sampling.interruption import sample_to_the_end

_log = logging.getLogger("pymc")
# `Schedule` needs this many tuning draws to choose the number of sweeps.
_ENOUGH_TUNING = 200
# These arguments of pm.sample are refused, for these reasons.
_SAME_START = "Every chain goes on from its last draw. To drop some, give idata.sel(chain=[...])."
_SAME_STORAGE = "The new draws are stored as the old ones are, and no tuning draws are kept."
_REFUSED = {
    **dict.fromkeys(["chains", "initvals", "init"], _SAME_START),
    **dict.fromkeys(["var_names", "trace", "idata_kwargs", "return_inferencedata"], _SAME_STORAGE),
    **dict.fromkeys(["keep_warning_stat", "discard_tuned_samples"], _SAME_STORAGE),
    "nuts_sampler": "Only PyMC's own samplers can continue a chain.",
}


def extend(
    idata: xr.DataTree,
    draws: int,
    *,
    model: pm.Model | None = None,
    random_seed: Any = None,
    **sample_kwargs: Any,
) -> xr.DataTree:
    """Return a new trace: the old draws, unchanged, and then ``draws`` more in every chain.

    Each chain goes on from its own last draw. A trace does not hold what the steps learned in
    tuning, so they first tune again briefly, and those draws are discarded. The new draws get at
    least as many sweeps over the trees as the old ones. Convergence is checked on the whole trace.

    ``sample_stats``, ``log_likelihood`` and ``log_prior`` grow with the posterior. Every other
    group stays as it is, so draw ``posterior_predictive`` again if you need it for all the draws.

    Ctrl-C stops every chain, and returns the trace so far. Draws that only some of the chains have
    reached wait in the group ``unfinished``, and the next call starts with them.

    Parameters
    ----------
    idata : xarray.DataTree
        What ``pm.sample`` or `extend` returned, with every free variable. It may have been saved,
        interrupted or thinned, or have lost some chains. It is left as it was.
    draws : int
        The number of draws to add to each chain.
    model : pm.Model, optional
        The model that was sampled, with the same data and priors. It may be built again. By
        default it is the one on the context stack.
    random_seed : int or numpy.random.Generator, optional
        It is mixed with the last draws, so the seed of the first run gives new random numbers.
    **sample_kwargs
        Passed to ``pm.sample``, such as ``cores`` or ``progressbar``. Repeat any ``step`` or
        ``target_accept`` of the first run. ``tune`` defaults to a quarter of the first run's, but
        at least 200, or to all of it if that is less.

    Returns
    -------
    xarray.DataTree
        The longer trace. Its new draws are numbered on from the last old one.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     longer = pc.extend(idata, 10)
    >>> longer.posterior.sizes["draw"] - idata.posterior.sizes["draw"]
    10
    """
    require_trace(idata)
    model = given_model(model)
    checks = sample_kwargs.pop("compute_convergence_checks", True)
    extended, was_interrupted = continue_chains(idata, draws, model, random_seed, **sample_kwargs)
    n_old, n = (posterior_of(trace).sizes["draw"] for trace in (idata, extended))
    if was_interrupted:
        message = f"Interrupted: every chain has {n - n_old:,} of the {draws:,} new draws."
        if UNFINISHED in extended.children:
            message += f" Some have more, which wait in the group {UNFINISHED!r} for pc.extend."
        _log.warning(message)
    if n > n_old:
        update_derived_groups(extended, n_old, model)
    if checks and not sample_kwargs.get("quiet"):
        _check_convergence(extended, model)
    return extended


class Continued(NamedTuple):
    """A longer trace, and whether Ctrl-C cut its sampling short."""

    idata: xr.DataTree
    was_interrupted: bool


def continue_chains(
    idata: xr.DataTree, draws: int, model: pm.Model, random_seed: Any, **sample_kwargs: Any
) -> Continued:
    """Add draws to ``posterior`` and ``sample_stats``, and check no convergence."""
    require_count("draws", draws, 1)
    posterior = posterior_of(idata)
    options = _sample_options(posterior, model, sample_kwargs)
    require_same_model(idata, model)
    _require_memory(posterior, draws)

    runs = waiting_runs(idata)
    lacking = [draws - sum(run.sizes["draw"] for run in of_chain) for of_chain in runs]
    behind = [chain for chain, n in enumerate(lacking) if n > 0]
    last_draws = [
        (runs[c][0] if runs[c] else posterior.isel(chain=c)).isel(draw=-1) for c in behind
    ]
    rng = _new_generator(random_seed, last_draws, posterior.sizes["draw"])
    points = starting_points(last_draws, model, rng)

    recorder = _Recorder(options.pop("callback", None))
    started, was_interrupted = time.time(), False
    try:
        if behind:
            options |= {"draws": max(lacking), "chains": len(behind), "initvals": points}
            with _without_false_warnings(), _with_earlier_sweeps(idata):
                sample_to_the_end(model, recorder, random_seed=rng, **options)
    except KeyboardInterrupt:
        was_interrupted = True
    seconds = time.time() - started

    while True:  # A user who presses Ctrl-C again must not lose the draws, so this starts over.
        with suppress(KeyboardInterrupt):
            all_runs = [list(of_chain) for of_chain in runs]
            for index, (trace, first) in recorder.chains.items():
                chain = behind[index]
                kept = trace[first : first + lacking[chain]]
                all_runs[chain].append(as_run(kept, posterior, model))
            extended = with_runs(idata, all_runs, draws)
            for name in {"posterior", "sample_stats"} & set(extended.children):
                if "sampling_time" in (attrs := extended[name].attrs):
                    extended[name].attrs = attrs | {
                        "sampling_time": attrs["sampling_time"] + seconds
                    }
            return Continued(extended, was_interrupted)


class _Recorder:
    """A callback for ``pm.sample``, which keeps hold of PyMC's record of each chain.

    After Ctrl-C, PyMC's own result drops the shorter chains and renumbers the others. ``chains``
    has each chain that got beyond tuning, with its record and the position of its first kept draw.
    """

    def __init__(self, callback: Callable[..., None] | None) -> None:
        self.chains: dict[int, tuple[BaseTrace, int]] = {}
        self._callback = callback

    def __call__(self, trace: BaseTrace, draw: Any) -> None:
        if not draw.tuning:
            self.chains.setdefault(draw.chain, (trace, len(trace) - 1))
        if self._callback is not None:
            self._callback(trace=trace, draw=draw)


def _sample_options(
    posterior: xr.Dataset, model: pm.Model, given: dict[str, Any]
) -> dict[str, Any]:
    """Return the arguments of ``pm.sample``: the user's, and those that continuing needs."""
    for argument, reason in _REFUSED.items():
        if argument in given:
            raise ValueError(f"extend cannot take {argument}=. {reason}")
    if (tune := given.get("tune")) is None:
        before = int(posterior.attrs.get("tuning_steps", _ENOUGH_TUNING))
        tune = min(before, max(before // 4, _ENOUGH_TUNING))
    require_count("tune", tune, 0)
    names = [variable.name for variable in model.unobserved_RVs]
    stored = [name for name in names if name in posterior]
    # PyMC records transformed values, which a trace may hold too, only if var_names is None.
    has_transformed = any(v.name in posterior and v.name not in names for v in model.value_vars)
    return given | {
        "tune": tune,
        "var_names": None if has_transformed else stored,
        "init": "adapt_diag",  # If NUTS has every variable, its default would jitter the start.
        "compute_convergence_checks": False,
    }


def _require_memory(posterior: xr.Dataset, draws: int) -> None:
    """Refuse a result that cannot fit. Joining copies the old draws once, and the new ones more."""
    n_old = posterior.sizes["draw"]
    require_memory(
        posterior.nbytes / n_old * (n_old + 3 * draws),
        f"A trace of {n_old + draws:,} draws in each chain",
        "Thin the trace first, as in idata.isel(draw=slice(None, None, 2)), or add fewer draws.",
    )


def _new_generator(
    random_seed: Any, last_draws: list[xr.Dataset], n_old: int
) -> np.random.Generator:
    """Mix the seed with where the chains stand, so that no earlier run had the same numbers."""
    checksum = 0
    for draw in last_draws:
        for name in sorted(draw, key=str):
            checksum = zlib.crc32(draw[name].values.tobytes(), checksum)
    seed = int(np.random.default_rng(random_seed).integers(2**62))
    return np.random.default_rng([seed, checksum, n_old])


@contextmanager
def _without_false_warnings() -> Iterator[None]:
    """Keep PyMC and ArviZ from calling the chains too short, as they see only their new part.

    PyTensor also sums the starting trees to hash them. That overflows harmlessly, because a split
    on missing values has the lowest float as its threshold.
    """

    def is_shown(record: logging.LogRecord) -> bool:
        return "samples per chain" not in record.getMessage()

    logger = logging.getLogger("pymc.sampling.mcmc")
    logger.addFilter(is_shown)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Found chain dimension to be longer")
            warnings.filterwarnings("ignore", "overflow encountered in reduce")
            yield
    finally:
        logger.removeFilter(is_shown)


@contextmanager
def _with_earlier_sweeps(idata: xr.DataTree) -> Iterator[None]:
    """Have new steps take at least the sweeps of the last draws, on average over the chains."""
    stats, sweeps = group_of(idata, "sample_stats"), 0.0
    if "sweeps" in stats and stats["sweeps"].size:  # Older releases did not record them.
        sweeps = float(stats["sweeps"].isel(draw=-1, missing_dims="ignore").fillna(0).mean())
    token = EARLIER_SWEEPS.set(round(sweeps))
    try:
        yield
    finally:
        EARLIER_SWEEPS.reset(token)


def _check_convergence(idata: xr.DataTree, model: pm.Model) -> None:
    """Run PyMC's check and ours on the whole trace, as at the end of ``pm.sample``."""
    try:
        log_warnings(run_convergence_checks(idata, model))
        warn_if_chains_disagree(idata, model)
    except (Exception, KeyboardInterrupt) as error:  # Neither may cost the user the new draws.
        _log.warning(f"Convergence was not fully checked: {error!r}. Call pc.diagnose(idata).")
