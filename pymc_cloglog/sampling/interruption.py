"""Run ``pm.sample`` for one of our own functions, in such a way that Ctrl-C raises."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import xarray as xr

from pymc_cloglog._pymc.private import means_no_draws
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling.request import default_cores


def sample_to_the_end(
    model: pm.Model, callback: Callable[..., None] | None = None, **settings: Any
) -> xr.DataTree:
    """Call ``pm.sample``, and raise ``KeyboardInterrupt`` if a chain was cut short.

    PyMC answers Ctrl-C by going on to the next chain, and then returns the draws that it has. That
    suits a user who gets the trace. An estimator or a refit would hide that draws are missing.
    """
    started: set[int] = set()
    unfinished: set[int] = set()
    cores = settings.get("cores") or default_cores()

    def watch(trace: Any, draw: Any) -> None:
        # If a chain starts while every core has an unfinished one, that one was interrupted.
        if draw.chain not in started and len(unfinished) >= cores:
            raise KeyboardInterrupt
        started.add(draw.chain)
        if len(trace) < trace.draws:
            unfinished.add(draw.chain)
        else:
            unfinished.discard(draw.chain)
        if callback is not None:
            callback(trace=trace, draw=draw)

    # A model without forests may go to an external sampler, which takes no callback. Unless one
    # was given anyway, an interruption of such a model raises only if it leaves no draws at all.
    is_watched = callback is not None or any(map(is_forest, model.free_RVs))
    try:
        idata = pm.sample(model=model, callback=watch if is_watched else None, **settings)
    except ValueError as error:
        if means_no_draws(error):
            raise KeyboardInterrupt from None
        raise
    # A gap in the numbers is a chain that was interrupted before its first draw.
    if unfinished or started != set(range(len(started))):
        raise KeyboardInterrupt
    return idata
