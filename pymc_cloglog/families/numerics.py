"""Numerical routines that work on a whole array of distributions at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import elementwise

# A function that is applied entry by entry. Each entry may belong to a different distribution.
Curve = Callable[[np.ndarray], np.ndarray]

# A discrete distribution function counts as reaching a probability that it misses only by rounding.
_ROUNDING = 1e-13
# The search for a quantile multiplies its step by this factor each time that it falls short.
_GROWTH = 4
# Beyond these values the search gives up, and calls the quantile infinite. Two counts below 2 ** 52
# have an exact sum in a float64, which `_bisect` needs.
_LARGEST_COUNT, _LARGEST_NUMBER = 2.0**52, 1e300

# The nodes and weights of tanh-sinh quadrature on (0, 1). The rule stays accurate where the
# integrand is steep at both ends, as a quantile function is.
_STEPS = np.linspace(-3, 3, 25)
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = _NODES * (1 - _NODES) * np.cosh(_STEPS)
_WEIGHTS /= _WEIGHTS.sum()


def log_difference(larger: Any, smaller: Any) -> np.ndarray:
    """Return ``log(exp(larger) - exp(smaller))`` stably, or -inf if ``smaller >= larger``."""
    gap = np.minimum(smaller - larger, 0)
    rest = np.where(gap < -np.log(2), np.log1p(-np.exp(gap)), np.log(-np.expm1(gap)))
    return np.where(larger == -np.inf, -np.inf, larger + rest)


def integrate_quantiles(quantiles: Curve, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Integrate a quantile function from the probability ``start`` to the probability ``end``.

    From 0 to 1, the integral is the mean. If an outermost node contributes more than 1% of the
    sum of absolute values, the tail is taken to be too heavy for the integral to exist, and the
    result is NaN. It is 0 unless ``start < end``, and so also if either is NaN.
    """
    total: Any = 0.0
    total_size: Any = 0.0
    outermost: Any = 0.0
    width = end - start
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        term = weight * quantiles(np.clip(start + width * node, 1e-300, np.nextafter(1, 0)))
        total, total_size = total + term, total_size + np.abs(term)
        if node in (_NODES[0], _NODES[-1]):
            outermost = np.maximum(outermost, np.abs(term))
    return np.where(width > 0, np.where(outermost > 0.01 * total_size, np.nan, width * total), 0.0)


def invert_cdf(
    cdf: Curve, q: np.ndarray, *, discrete: bool, near: tuple[Any, Any] = (0.0, 1.0)
) -> np.ndarray:
    """Return the least ``x`` with ``cdf(x) >= q`` for each entry.

    The result is infinite if the search gives up, and NaN where ``cdf`` is NaN at ``near``.

    ``cdf`` takes an array with one value for each entry of the result, and ``q`` broadcasts against
    it. The search starts from the range ``near``, which need not contain the answer.
    """
    q = q * (1 - _ROUNDING) if discrete else q
    low, high = _bracket(cdf, q, *near, _LARGEST_COUNT if discrete else _LARGEST_NUMBER)
    is_bracketed = np.isfinite(low + high)
    search = _bisect if discrete else _find_root
    inside = search(cdf, q, *np.where(is_bracketed, [low, high], 0.0))
    return np.where(is_bracketed, inside, low + high)


def _bracket(
    cdf: Curve, q: np.ndarray, low: Any, high: Any, largest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Move each range down or up, in growing steps, until ``cdf(low) < q <= cdf(high)``.

    An end that passes ``largest`` becomes infinite. Both are NaN where ``cdf`` starts as NaN.
    """
    below, above = cdf(np.atleast_1d(low)), cdf(np.atleast_1d(high))
    low, high, below, above, q = np.broadcast_arrays(low, high, below, above, q)
    low, high = (np.where(np.isnan(below + above), np.nan, end) for end in (low, high))
    step = np.where(high > low, high - low, np.where(low == 0, 1.0, np.abs(low)))
    down, up = below >= q, above < q
    while (down | up).any():
        x = np.where(down, low - step, high + step)
        too_far = ~(np.abs(x) < largest)
        # Entries that need no answer are evaluated at zero, where a cdf is cheapest.
        reached = cdf(np.where(too_far | ~(down | up), 0.0, x)) >= q
        x = np.where(too_far, np.where(down, -np.inf, np.inf), x)
        low, high = np.select([down, up], [x, high], low), np.select([down, up], [low, x], high)
        down, up = down & reached & ~too_far, up & ~reached & ~too_far
        step = step * _GROWTH
    return low, high


def _bisect(cdf: Curve, q: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the least whole number in ``(low, high]`` at which ``cdf`` reaches ``q``."""
    low, high = np.floor(low), np.floor(high)
    while (is_open := high - low > 1).any():
        middle = np.floor((low + high) / 2)
        reached = cdf(np.where(is_open, middle, 0.0)) >= q
        low = np.where(is_open & ~reached, middle, low)
        high = np.where(is_open & reached, middle, high)
    return high


def _find_root(cdf: Curve, q: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return the real number between ``low`` and ``high`` at which ``cdf`` reaches ``q``."""
    # A hurdle model's cdf jumps at zero, and no search meets a relative tolerance there. So first
    # settle whether the answer is below zero, above it, or zero itself.
    if (spans_zero := (low < 0) & (high >= 0)).any():
        tiny = np.full(low.shape, np.finfo(float).tiny)
        low = np.where(spans_zero & (cdf(-tiny) < q), 0.0, low)
        high = np.where(spans_zero & (cdf(0 * tiny) >= q), 0.0, high)
    result, entries = high.copy(), np.flatnonzero(high > low)

    def excess(x: np.ndarray, entry: np.ndarray) -> np.ndarray:
        # SciPy passes only the entries that have not converged, but `cdf` needs the whole array.
        result.flat[entry.astype(int)] = x
        return (cdf(result) - q).flat[entry.astype(int)]

    if len(entries):
        ends = low.flat[entries], high.flat[entries]
        root = elementwise.find_root(excess, ends, args=(entries,), tolerances={"xrtol": 1e-11})
        result.flat[entries] = root.x
    return result
