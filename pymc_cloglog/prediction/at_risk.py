"""Warn of a prediction that rests on times at which the fit saw nobody."""

import numpy as np

from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog._graph.records import Trace, group_of
from pymc_cloglog.data.messages import warn
from pymc_cloglog.families.protocol import Family

# Entry is seldom at exactly 0, and bins span short gaps. So this share of a curve may be unseen.
_TOLERATED = 0.05


def warn_if_nobody_at_risk(
    idata: Trace, family: Family, start: np.ndarray | None, end: np.ndarray | float
) -> None:
    """``start`` and ``end`` are one time, or one for each row.

    Times after the last follow-up do not count: there, a curve is plainly an extrapolation.
    """
    if (gaps := _gaps(idata, family)) is None:
        return
    left, right, last = gaps
    start, end = np.broadcast_arrays(0.0 if start is None else start, np.minimum(end, last))
    corners = np.column_stack([left, right]).ravel()
    lengths = np.cumsum(np.column_stack([0 * left, right - left]).ravel())
    unseen = np.atleast_1d(np.interp(end, corners, lengths) - np.interp(start, corners, lengths))
    if (rows := np.flatnonzero((end > start) & (unseen > _TOLERATED * (end - start)))).size:
        k = np.argmax(np.minimum(right, end.flat[rows[0]]) - np.maximum(left, start.flat[rows[0]]))
        warn(
            f"Nobody in the data of {family.name!r} was at risk between the times {left[k]:g} and "
            f"{right[k]:g}, so a prediction that runs through them rests on the model alone. Pass "
            f"given={right[k]:g} or later, or one time for each row, to predict for those who "
            "have survived until then."
        )


def _gaps(idata: Trace, family: Family) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Where the times with nobody at risk begin and end, and the last time of all."""
    if family.rv not in family.model.observed_RVs or "entry" not in (data := family.data):
        return None
    time, entry = (present_value(data[key], key) for key in ("observed", "entry"))
    fitted = group_of(idata, "observed_data").get(family.name, time)
    if not np.array_equal(fitted, time) or np.size(entry) not in (1, np.size(time)):
        return None  # The model holds other rows than it was fitted to.
    upper = present_value(data.get("upper", np.inf), "upper")
    counted = present_value(data.get("weights", 1), "weights") > 0
    entry, time, upper, counted = np.broadcast_arrays(entry, time, upper, counted)
    entry, time = entry[counted], np.where(np.isfinite(upper), upper, time)[counted]
    order = np.argsort(entry)
    reached = np.maximum.accumulate(np.append(0.0, time[order]))
    gap = entry[order] > reached[:-1]
    return (reached[:-1][gap], entry[order][gap], reached[-1]) if gap.any() else None
