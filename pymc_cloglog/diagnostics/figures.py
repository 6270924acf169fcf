"""R-hat and effective sample sizes of many values at once."""

from typing import Any

import numpy as np
import xarray as xr

# Whether the chains agree on some draws.

FAR_APART = 1.05
# With fewer in each chain, R-hat is often that high by chance. PyMC's own check has this limit too.
FEWEST_DRAWS = 100


def r_hats(values: xr.DataArray) -> np.ndarray:
    """Of each value, in the shape that follows chain and draw. NaN for one that never moves."""
    draws = by_value(values)
    moves, found = np.ptp(draws, axis=(1, 2)) != 0, np.full(len(draws), np.nan)
    if moves.any():
        with np.errstate(divide="ignore", invalid="ignore"):
            found[moves] = statistics().rhat(draws[moves])
    return found.reshape(values.shape[2:])


def by_value(values: xr.DataArray) -> np.ndarray:
    """By value, chain and draw. A single chain is cut in two."""
    draws = values.values.reshape(*values.shape[:2], -1).astype(float).transpose(2, 0, 1)
    if draws.shape[1] > 1:
        return draws
    half = draws.shape[2] // 2
    return draws[..., : 2 * half].reshape(len(draws), 2, half)


def rerun_distance(values: xr.DataArray) -> np.ndarray:
    """The root mean square of the change in each posterior mean, were the fit run again."""
    means = by_value(values).mean(axis=2)
    return np.sqrt(2 * means.var(axis=1, ddof=1) / means.shape[1]).reshape(values.shape[2:])


def statistics() -> Any:
    from arviz_stats.base import array_stats  # Slow to import.

    return array_stats


# R-hat and effective sample sizes of many values at once.

MOST_R_HAT, LEAST_ESS = 1.01, 400
FORMATS = {
    "r_hat_max": "{:.3f}",
    "ess_bulk_min": "{:.0f}",
    "ess_bulk_median": "{:.0f}",
    "ess_tail_min": "{:.0f}",
}


def figures(values: xr.DataArray) -> dict[str, Any]:
    """One line of a diagnosis, from values by chain and draw."""
    draws = by_value(values)
    # A probability may round to 0 or 1 throughout. If nothing at all moves, that is a fault.
    if not len(draws := draws[np.ptp(draws, axis=(1, 2)) != 0]):
        return {"values": 0, **dict.fromkeys(FORMATS, np.nan), "ok": False}
    r_hat = worst_r_hat(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        bulk = statistics().ess(draws)
        tail = statistics().ess(draws, method="tail", prob=(0.05, 0.95)).min()
    found = dict(zip(FORMATS, (r_hat, bulk.min(), np.median(bulk), tail), strict=True))
    ok = r_hat <= MOST_R_HAT and bulk.min() >= LEAST_ESS and tail >= LEAST_ESS
    return {"values": len(draws), **found, "ok": bool(ok)}


def worst_r_hat(values: xr.DataArray) -> float:
    return float(np.fmax.reduce(r_hats(values), axis=None, initial=np.nan))
