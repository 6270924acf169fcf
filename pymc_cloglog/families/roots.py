"""The one search for quantiles, which inverts a whole array of distribution functions at once.

The log odds of a distribution function are nearly a straight line, in its middle and in most tails.
So the search takes secant steps on them, and usually needs four or five values of the function. It
also keeps the narrowest range that is known to hold the answer, and halves that where a secant
step would leave it or makes little progress.

A whole number is found exactly. A real one is found once the odds of falling below it are right to
`_ODDS_TOLERANCE`, after which one more secant step usually adds three digits. Where the function
jumps past the probability, the place is found to `_TOLERANCE`, or exactly if it is a known atom.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pymc_cloglog.families.numerics import Curve
from pymc_cloglog.trees.jit import kernel

# The values that may have a probability of their own, unless a distribution knows of more. A
# hurdle model has such an atom at zero.
USUAL_ATOMS = np.zeros(1)

_ODDS_TOLERANCE, _TOLERANCE = 1e-7, 1e-11  # Both are relative.
_TINY = float(np.finfo(float).tiny)
# A discrete distribution function counts as reaching a probability that it misses only by rounding.
_ROUNDING = 1e-13
# Beyond these values the search gives up, and calls the quantile infinite. Two counts below 2 ** 52
# have an exact sum in a float64.
_LARGEST_COUNT, _LARGEST_NUMBER = 2.0**52, 1e300
# Until the answer is enclosed, a step is at most this many times the longest one before it.
_GROWTH = 4.0
# From these rounds on, a search that is still open grows cautious. It first takes the longest steps
# to enclose the answer, then halves its range on a log scale, and last takes no secant steps.
_LONGEST_STEPS, _LOG_SCALE, _NO_SECANTS = 8, 20, 60
# `first_guess` measures a slope over this rise in the log odds.
_RISE = 0.25

_SEARCH = np.dtype(
    [
        ("low", float),  # the greatest value that is known to fall short of the probability
        ("high", float),  # the least that is known to reach it
        ("x", float),  # the value that was tried last
        ("gap", float),  # the log odds there, less those that are wanted
        ("scale", float),  # the distance over which the log odds rise by 1
        ("step", float),  # the length of the last step
        ("step_before", float),
        ("longest", float),  # of all the steps
    ]
)


def first_guess(quantiles: Curve, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a ``near`` for `invert_cdf`, from the ``quantiles`` of a similar distribution."""
    higher = np.minimum(special.expit(special.logit(q) + _RISE), np.nextafter(1, 0))
    start = quantiles(q)
    with np.errstate(invalid="ignore"):  # Both quantiles may be infinite.
        return start, (quantiles(higher) - start) / _RISE


def invert_cdf(
    cdf: Callable[..., np.ndarray],
    q: np.ndarray,
    *,
    discrete: bool,
    near: tuple[Any, Any] = (0.0, 1.0),
    atoms: np.ndarray = USUAL_ATOMS,
    last: float = np.inf,
    takes_mask: bool = False,
) -> np.ndarray:
    """Return the least ``x`` with ``cdf(x) >= q`` for each entry.

    The result is infinite if the search gives up, and NaN where ``cdf`` gives NaN.

    Parameters
    ----------
    cdf : callable
        Takes an array with one value for each entry of the result. ``q`` broadcasts against it.
    near : pair of array_like
        A guess of the answer, and of the distance over which the log odds there rise by 1. A bad
        guess costs only time.
    atoms : ndarray
        Increasing values at which ``cdf`` may jump. A jump that is not listed costs only time.
    last : float
        The largest value that ``cdf`` accepts.
    takes_mask : bool
        Whether ``cdf`` takes a second argument, which marks the entries that are still needed. It
        may give any number for the others. The guess must then have the shape of the result.
    """
    last = min(last, _LARGEST_COUNT if discrete else _LARGEST_NUMBER)
    start, scale = np.atleast_1d(*near)
    start = np.minimum(np.where(np.isfinite(start), start, 0.0), last)
    start = np.floor(start) if discrete else start
    scale = np.where(np.isfinite(scale) & (scale > 0), scale, np.where(start, abs(start) / 20, 1))
    below = cdf(start, np.ones(start.shape, bool)) if takes_mask else cdf(start)
    shape = np.broadcast_shapes(start.shape, below.shape, q.shape)

    def flat(values: np.ndarray) -> np.ndarray:
        return np.array(np.broadcast_to(values, shape), float, order="C").reshape(-1)

    x, scale, q = flat(start), flat(scale), flat(q * (1 - _ROUNDING) if discrete else q)
    searches, is_open, result = np.empty(len(x), _SEARCH), np.ones(len(x), bool), np.empty(len(x))
    rules, n = (bool(discrete), np.array(atoms, float), float(last)), 0
    while _advance(searches, n, x, flat(below), q, scale, rules, is_open, result):
        below = cdf(x.reshape(shape), *([is_open.reshape(shape)] if takes_mask else []))
        n += 1
    return result.reshape(shape)


@kernel
def _advance(
    searches: np.ndarray,
    n: int,
    x: np.ndarray,
    below: np.ndarray,
    q: np.ndarray,
    scale: np.ndarray,
    rules: tuple[bool, np.ndarray, float],
    is_open: np.ndarray,
    result: np.ndarray,
) -> int:
    """Do round ``n`` of each open search, and return how many stay open. All arrays are (entries,).

    ``below`` is the distribution function at ``x``, which then receives the values to try next. A
    search that ends fills its ``result``, and gets an ``x`` of zero, where a cdf is cheapest.
    """
    n_open = 0
    for i in range(len(x)):
        if not is_open[i]:
            continue
        search = searches[i]
        if n == 0:
            search.low, search.high, search.x, search.gap = -np.inf, np.inf, x[i], 0.0
            search.scale = search.longest = scale[i]
            search.step = search.step_before = np.inf
        result[i], is_open[i] = _next_value(search, n, x[i], below[i], q[i], rules)
        x[i] = result[i] if is_open[i] else 0.0
        n_open += is_open[i]
    return n_open


@kernel
def _next_value(
    search: np.record, n: int, x: float, p: float, q: float, rules: tuple[bool, np.ndarray, float]
) -> tuple[float, bool]:
    """Note that ``cdf(x)`` is ``p``. Return the next value and True, or the answer and False."""
    discrete, atoms, last = rules
    least = -_LARGEST_COUNT if discrete else -_LARGEST_NUMBER
    if p != p:
        return np.nan, False
    if p >= q:
        search.high = x
    else:
        search.low = x
    low, high = search.low, search.high
    resolution = 1.0 if discrete else _TOLERANCE * abs(x) + _TINY
    if high - low <= resolution or low >= last:
        return high, False
    if high <= least:
        return low, False

    gap = math.log(max(p, 0.0) / q * (1 - q) / (1 - min(p, 1.0)))
    if abs(x - search.x) > resolution / 4 + _TINY:
        search.scale = (x - search.x) / (gap - search.gap)
    search.x, search.gap = x, gap
    has_secant = (0 < search.scale < np.inf) and abs(gap) < np.inf and n < _NO_SECANTS
    step = abs(gap) * search.scale if has_secant else np.inf
    direction = -1.0 if p >= q else 1.0
    if has_secant and abs(gap) < _ODDS_TOLERANCE and not discrete:
        found = min(max(x + direction * step, low), high)
        if math.isnan(_atom_within(atoms, min(x, found), max(x, found), x)):
            return found, False

    new = x + direction * _safe_step(search, n, max(step, resolution / 2), discrete)
    new = min(max(new, least), last)
    if discrete:
        new = min(max(np.ceil(new), low + 1), high - 1)
    else:
        # No secant leads to a jump. So try any atom in the range, and then the value just below it.
        atom = _atom_within(atoms, max(low, min(new, x)), min(high, max(new, x)), new)
        if high - low < np.inf:
            atom = _atom_within(atoms, low, high, new)
        if not math.isnan(atom):
            return atom if atom < high else atom - max(abs(atom) * 2.0**-52, _TINY), True
    search.step_before, search.step = search.step, abs(new - x)
    search.longest = max(search.longest, search.step)
    return new, True


@kernel
def _safe_step(search: np.record, n: int, step: float, discrete: bool) -> float:
    """Return the length of the secant ``step`` if it can be trusted, and otherwise a safe one."""
    low, high = search.low, search.high
    if high - low == np.inf:
        most = max(_GROWTH, n) * max(search.longest, _TOLERANCE * abs(search.x))
        return min(step, most) if n < _LONGEST_STEPS else most
    if step < min(high - low, search.step_before / 2):
        return step
    if n < _LOG_SCALE or discrete or low < 0 < high:
        return (high - low) / 2
    middle = math.sqrt(max(abs(low), _TINY)) * math.sqrt(max(abs(high), _TINY))
    return abs(middle - abs(search.x))


@kernel
def _atom_within(atoms: np.ndarray, low: float, high: float, target: float) -> float:
    """Return the atom in ``(low, high]`` that is nearest to ``target``, or NaN if there is none."""
    nearest = np.nan
    for k in range(len(atoms)):
        if low < atoms[k] <= high and not abs(nearest - target) <= abs(atoms[k] - target):
            nearest = atoms[k]
    return nearest
