"""Predictions taken a few draws at a time."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pymc_cloglog._graph.records import Trace, constants_of
from pymc_cloglog.prediction.traces import posterior_of

# A block of predictions holds about this many numbers.
_BLOCK = 2**23


def some_draws(idata: Trace, start: int, stop: int, step: int = 1) -> xr.DataTree:
    """The trace with these draws of each chain, and its record of the model."""
    posterior = posterior_of(idata)
    # Draws without labels would count from 0 in every block, and labels seed a new group's effect.
    draws = posterior.assign_coords(draw=posterior["draw"]).isel(draw=slice(start, stop, step))
    return xr.DataTree.from_dict({"posterior": draws, "constant_data": constants_of(idata)})


def reduce_in_blocks(
    idata: Trace,
    predict: Callable[[Trace], xr.DataArray],
    reduce: Callable[[xr.DataArray], xr.DataArray],
    size: int,
) -> xr.DataArray:
    """``reduce(predict(idata))`` in bounded memory. One draw of every chain predicts ``size``."""
    step = max(1, _BLOCK // size)
    starts = range(0, posterior_of(idata).sizes["draw"], step)
    blocks = [reduce(predict(some_draws(idata, start, start + step))) for start in starts]
    return xr.concat(blocks, "draw")


def predicts_alike(predict: Callable[[], xr.DataArray], expected: np.ndarray) -> bool:
    """Whether a short cut gives the expected values. Other per-row terms may rule it out."""
    try:
        found = predict().values
    except ValueError:
        return False
    return found.shape == expected.shape and np.allclose(found, expected, rtol=1e-9, atol=0)
