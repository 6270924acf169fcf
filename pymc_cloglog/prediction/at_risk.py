"""Warn of a prediction that rests on times at which the fit saw nobody."""

import numpy as np

from pymc_cloglog.data.messages import warn
from pymc_cloglog.fit.contents import Likelihood

# Entry is seldom at exactly 0, and bins span short gaps. So this share of a curve may be unseen.
_TOLERATED = 0.05


def warn_if_nobody_at_risk(
    likelihood: Likelihood, start: np.ndarray | None, end: np.ndarray | float
) -> None:
    """``start`` and ``end`` are one time, or one for each row.

    Times after `Likelihood.last_time` do not count, since few rows were followed for so long.
    """
    if likelihood.gaps is None:
        return
    (left, right), last = likelihood.gaps.T, likelihood.last_time
    start, end = np.broadcast_arrays(0.0 if start is None else start, np.minimum(end, last))
    corners = np.column_stack([left, right]).ravel()
    lengths = np.cumsum(np.column_stack([0 * left, right - left]).ravel())
    unseen = np.atleast_1d(np.interp(end, corners, lengths) - np.interp(start, corners, lengths))
    if (rows := np.flatnonzero((end > start) & (unseen > _TOLERATED * (end - start)))).size:
        k = np.argmax(np.minimum(right, end.flat[rows[0]]) - np.maximum(left, start.flat[rows[0]]))
        warn(
            f"Nobody in the data of {likelihood.name!r} was at risk between the times {left[k]:g} "
            f"and {right[k]:g}, so a prediction that runs through them rests on the model alone. "
            f"Pass given={right[k]:g} or later, or one time for each row, to predict for those who "
            "have survived until then."
        )
