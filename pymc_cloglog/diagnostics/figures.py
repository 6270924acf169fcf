"""R-hat and effective sample sizes (ESS) of many values at once, and their limits.

Every function here takes ``values`` with the dimensions (chain, draw, ...).
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

# `diagnose` passes a quantity that meets both of these limits.
MOST_R_HAT, LEAST_ESS = 1.01, 400
# Above this R-hat, the chains are said to disagree, and the user is warned without having asked.
FAR_APART = 1.05
# With fewer draws in each chain, R-hat is often that high by chance. PyMC has this limit too.
FEWEST_DRAWS = 100
# The figures in the table of a diagnosis, and how each is printed.
FORMATS = {
    "r_hat_max": "{:.3f}",
    "ess_bulk_min": "{:.0f}",
    "ess_bulk_median": "{:.0f}",
    "ess_tail_min": "{:.0f}",
}


def r_hats(values: xr.DataArray) -> np.ndarray:
    """Return each value's R-hat, as ``values.shape[2:]``. It is NaN for constant or NaN draws."""
    draws = _by_value(values)
    varies = np.ptp(draws, axis=(1, 2)) != 0
    r_hat = np.full(len(draws), np.nan)
    if varies.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat[varies] = array_stats.rhat(draws[varies])
    return r_hat.reshape(values.shape[2:])


def worst_r_hat(values: xr.DataArray) -> float:
    """Return the largest R-hat that is not NaN, or NaN if there is none."""
    return float(np.fmax.reduce(r_hats(values), axis=None, initial=np.nan))


def rerun_distance(values: xr.DataArray) -> np.ndarray:
    """Return how far each posterior mean would move in another run, as a root mean square.

    A run's mean has the variance of the chains' means, divided by the number of chains. The
    difference between two runs has twice that. The result has the shape ``values.shape[2:]``.
    """
    means = _by_value(values).mean(axis=2)
    return np.sqrt(2 * means.var(axis=1, ddof=1) / means.shape[1]).reshape(values.shape[2:])


def figures(values: xr.DataArray) -> dict[str, Any]:
    """Return the columns of one line in the table of a diagnosis."""
    draws = _by_value(values)
    # A constant value is left out, since a probability may round to 0 or 1 in every draw. But if
    # no value varies at all, something is wrong.
    draws = draws[np.ptp(draws, axis=(1, 2)) != 0]
    if not len(draws):
        return {"values": 0, **dict.fromkeys(FORMATS, np.nan), "ok": False}
    r_hat = worst_r_hat(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        bulk = array_stats.ess(draws)
        tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return {
        "values": len(draws),
        "r_hat_max": r_hat,
        "ess_bulk_min": bulk.min(),
        "ess_bulk_median": np.median(bulk),
        "ess_tail_min": tail.min(),
        "ok": bool(r_hat <= MOST_R_HAT and bulk.min() >= LEAST_ESS and tail.min() >= LEAST_ESS),
    }


def _by_value(values: xr.DataArray) -> np.ndarray:
    """Return the draws with the shape (values, chains, draws). A lone chain is cut into two."""
    draws = values.values.reshape(*values.shape[:2], -1).astype(float).transpose(2, 0, 1)
    if draws.shape[1] > 1:
        return draws
    half = draws.shape[2] // 2
    return draws[..., : 2 * half].reshape(len(draws), 2, half)


def can_compare_chains(sizes: Mapping[Hashable, int]) -> bool:
    """Return whether draws of these ``sizes`` have enough chains, and long enough, for R-hat."""
    return sizes.get("chain", 0) >= 2 and sizes["draw"] >= FEWEST_DRAWS
