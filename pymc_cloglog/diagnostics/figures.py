"""R-hat and effective sample sizes of many values at once."""

from typing import Any

import numpy as np
import xarray as xr

MOST_R_HAT, LEAST_ESS = 1.01, 400
FAR_APART = 1.05
FORMATS = {
    "r_hat_max": "{:.3f}",
    "ess_bulk_min": "{:.0f}",
    "ess_bulk_median": "{:.0f}",
    "ess_tail_min": "{:.0f}",
}


def figures(values: xr.DataArray) -> dict[str, Any]:
    """One line of a diagnosis, from values by chain and draw."""
    if not len(draws := _moving(values)):
        return {"values": 0, **dict.fromkeys(FORMATS, np.nan), "ok": False}
    r_hat = worst_r_hat(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        bulk = _statistics().ess(draws)
        tail = _statistics().ess(draws, method="tail", prob=(0.05, 0.95)).min()
    found = dict(zip(FORMATS, (r_hat, bulk.min(), np.median(bulk), tail), strict=True))
    ok = r_hat <= MOST_R_HAT and bulk.min() >= LEAST_ESS and tail >= LEAST_ESS
    return {"values": len(draws), **found, "ok": bool(ok)}


def worst_r_hat(values: xr.DataArray) -> float:
    draws = _moving(values)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(_statistics().rhat(draws).max()) if len(draws) else np.nan


def _moving(values: xr.DataArray) -> np.ndarray:
    """By value, chain and draw. A single chain is cut in two."""
    draws = values.values.reshape(*values.shape[:2], -1).astype(float).transpose(2, 0, 1)
    # A probability may round to 0 or 1 throughout. If nothing at all moves, that is a fault.
    draws = draws[np.ptp(draws, axis=(1, 2)) != 0]
    if draws.shape[1] > 1:
        return draws
    half = draws.shape[2] // 2
    return draws[..., : 2 * half].reshape(len(draws), 2, half)


def _statistics() -> Any:
    from arviz_stats.base import array_stats  # Slow to import.

    return array_stats
