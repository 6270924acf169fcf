"""Time bins for a piecewise-constant hazard."""

from typing import Any

import numpy as np

from pymc_cloglog.data.categories import read_event
from pymc_cloglog.data.options import require_count
from pymc_cloglog.data.quantities import read_times
from pymc_cloglog.data.rows import require_same_index, row_labels

_EVENTS_PER_DEFAULT_BIN = 5


def time_bins(time: Any, event: Any, n: int | None = None) -> np.ndarray:
    """Choose time bins that hold about equal numbers of events.

    Parameters
    ----------
    time : array-like
        Each row's time of event or censoring. Durations (``timedelta``) are read as days.
    event : array-like of bool or 0/1, or None
        True where the event was seen. None means that every row is an event.
    n : int, optional
        The number of bins to aim for; tied event times can leave fewer. The default is
        ``2 * rows ** (1 / 3)``, rounded, but no more than one bin for every five events.

    Returns
    -------
    numpy.ndarray
        The left edges, increasing from 0, one per bin. Bin ``k`` is ``(edges[k], edges[k + 1]]``
        and the last has no end. Without events there is a single bin.

    Notes
    -----
    The edges after 0 are observed event times, so each row falls in the same bin whatever the
    unit of time. Every bin holds an event.

    Examples
    --------
    >>> time_bins([2, 3, 5, 7, 11, 13, 20], [1, 1, 1, 1, 1, 1, 0], n=3)
    array([0., 3., 7.])
    """
    times = read_times(time, "time")
    events = np.ones(len(times), dtype=bool) if event is None else read_event(event)
    if len(events) != len(times):
        raise ValueError(f"event has {len(events):,} rows, but time has {len(times):,}.")
    require_same_index(row_labels(time), "event", event)
    ordered = np.sort(times[events])
    n_bins = min(_bins_wanted(n, len(times), len(ordered)), len(ordered))
    if n_bins < 2:
        return np.zeros(1)
    # Integer ranks, since a float quantile can round to the neighbouring event.
    edges = ordered[(np.arange(1, n_bins) * len(ordered) - 1) // n_bins]
    return np.union1d([0.0], edges[(edges > 0) & (edges < ordered[-1])])


def _bins_wanted(n: int | None, n_rows: int, n_events: int) -> int:
    if n is None:
        return min(round(2 * n_rows ** (1 / 3)), n_events // _EVENTS_PER_DEFAULT_BIN)
    require_count("n", n, 1)
    return int(n)
