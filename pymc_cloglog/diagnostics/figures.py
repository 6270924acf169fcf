"""R-hat and effective sample sizes of many values at once."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_cloglog.prediction.chains import by_value, r_hats, statistics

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
