"""Quantiles from a distribution function, for many distributions at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import elementwise

Cdf = Callable[[np.ndarray], np.ndarray]
# A step of the distribution function that meets q, but for rounding, has reached it.
_ROUNDING = 1e-13
_GROWTH = 4
_LARGEST_COUNT, _LARGEST_NUMBER = 2.0**52, 1e300


def invert_cdf(
    cdf: Cdf, q: np.ndarray, *, discrete: bool, near: tuple[Any, Any] = (0.0, 1.0)
) -> np.ndarray:
    """The least ``x`` with ``cdf(x) >= q``, cell by cell. It is infinite if there is none.

    ``cdf`` takes an array of the cells. The search starts from the range ``near``, which need not
    hold the answer.
    """
    q = q * (1 - _ROUNDING) if discrete else q
    low, high = _bracket(cdf, q, *near, _LARGEST_COUNT if discrete else _LARGEST_NUMBER)
    found = np.isfinite(low + high)
    inside = (_bisect if discrete else _find_root)(cdf, q, *np.where(found, [low, high], 0.0))
    return np.where(found, inside, low + high)


def _bracket(
    cdf: Cdf, q: np.ndarray, low: Any, high: Any, largest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Widen the range until ``cdf(low) < q <= cdf(high)``."""
    below, above = cdf(np.atleast_1d(low)), cdf(np.atleast_1d(high))
    low, high, below, above, q = np.broadcast_arrays(low, high, below, above, q)
    low, high = (np.where(np.isnan(below + above), np.nan, end) for end in (low, high))
    step = np.where(high > low, high - low, np.where(low == 0, 1.0, np.abs(low)))
    down, up = below >= q, above < q
    while (down | up).any():
        x = np.where(down, low - step, high + step)
        lost = ~(np.abs(x) < largest)
        reached = cdf(np.where(lost | ~(down | up), 0.0, x)) >= q  # Zero is the quickest to ask.
        x = np.where(lost, np.where(down, -np.inf, np.inf), x)
        low, high = np.select([down, up], [x, high], low), np.select([down, up], [low, x], high)
        down, up, step = down & reached & ~lost, up & ~reached & ~lost, step * _GROWTH
    return low, high


def _bisect(cdf: Cdf, q: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    low, high = np.floor(low), np.floor(high)
    while (left := high - low > 1).any():
        middle = np.floor((low + high) / 2)
        reached = cdf(np.where(left, middle, 0.0)) >= q
        low, high = np.where(left & ~reached, middle, low), np.where(left & reached, middle, high)
    return high


def _find_root(cdf: Cdf, q: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    # A relative tolerance would never be met at a jump at zero, such as a hurdle has.
    if (spans := (low < 0) & (high >= 0)).any():
        tiny = np.full(low.shape, np.finfo(float).tiny)
        low = np.where(spans & (cdf(-tiny) < q), 0.0, low)
        high = np.where(spans & (cdf(0 * tiny) >= q), 0.0, high)
    result, cells = high.copy(), np.flatnonzero(high > low)

    def excess(x: np.ndarray, cell: np.ndarray) -> np.ndarray:
        result.flat[cell.astype(int)] = x
        return (cdf(result) - q).flat[cell.astype(int)]

    if len(cells):
        ends, tolerances = (low.flat[cells], high.flat[cells]), {"xrtol": 1e-11}
        result.flat[cells] = elementwise.find_root(
            excess, ends, args=(cells,), tolerances=tolerances
        ).x
    return result
