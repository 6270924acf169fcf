"""Summarise each input's training values in a few numbers, which a saved fit may keep."""

import numpy as np

from pymc_cloglog.data import Column
from pymc_cloglog.fit.contents import Coding, Span

DEFAULT_POINTS = 30
_GRID_RANGE = (0.01, 0.99)
# A tail is the outermost 5% of the distinct values, or the outermost five if that is more.
_TAIL_SHARE, _TAIL_VALUES = 0.05, 5


def span_of(column: Column, x: np.ndarray, is_linear: bool) -> Span:
    """Summarise the encoded training values ``x`` of a column, of shape (rows,).

    A new value counts as far outside if it is beyond an end by more than twice the length of the
    tail at that end.
    """
    values, grid = np.unique(x[~np.isnan(x)]), grid_points(column, x, DEFAULT_POINTS)
    if not len(values):
        return span_of_nothing()._replace(grid=grid)
    k = min(max(_TAIL_VALUES, int(_TAIL_SHARE * len(values))), len(values) - 1)
    low, high, inner_low, inner_high = values[[0, -1, k, -1 - k]].tolist()
    far = low - 2 * (inner_low - low), high + 2 * (high - inner_high)
    return Span(low, high, len(values), far, grid, is_linear)


def span_of_nothing() -> Span:
    """Return the summary of a column that has no values, or whose values must not be saved."""
    return Span(np.nan, np.nan, 0, (np.nan, np.nan), np.empty(0))


def are_outcomes(values: np.ndarray, outcomes: np.ndarray) -> bool:
    """Return whether more of the values are among the outcomes than chance can explain.

    Round numbers, such as 0 and 2.5, prove nothing. If a match has at least three significant
    digits, nine in ten of the values must be outcomes. If one has at least six, a quarter is
    enough.
    """
    values = np.asarray(values, float).ravel()
    values = values[np.isfinite(values) & (values != 0)]
    matches = values[np.isin(_to_digits(values, 11), _to_digits(outcomes, 11))]
    return any(
        len(matches) >= share * len(values)
        and np.any(_to_digits(matches, 11) != _to_digits(matches, digits))
        for share, digits in ((0.9, 2), (0.25, 5))
    )


def _to_digits(values: np.ndarray, digits: int) -> np.ndarray:
    """Return a key that is equal for values that agree in so many significant digits, up to 11."""
    with np.errstate(all="ignore"):
        power = np.floor(np.log10(abs(values)) + 1e-12)
        leading = np.round(values / 10**power, digits - 1)
        return np.round(leading * 1e10) + power * 1e12


def grid_points(column: Column, x: np.ndarray, most: int) -> np.ndarray:
    """Return the points at which to show a column: its distinct values, and NaN if any is missing.

    A column without levels that has more than ``most`` distinct values is thinned by `spread_over`.
    """
    seen = x[~np.isnan(x)]
    points = np.unique(seen)
    if len(points) > most and not column.has_levels:
        points = spread_over(seen, np.linspace(*_GRID_RANGE, most))
    return np.append(points, np.nan) if len(seen) < len(x) else points


def spread_over(x: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Return about one distinct value of ``x`` for each probability in ``q``.

    These are the quantiles of ``x``. When a few common values take up over a third of them, as the
    zeros of an income do, the quantiles of the distinct values are added.
    """
    points = np.unique(np.quantile(x, q, method="nearest"))
    if 3 * len(points) >= 2 * len(q):
        return points
    return np.union1d(points, np.quantile(np.unique(x), q, method="nearest"))


def coding_of(column: Column, x: np.ndarray, held: np.ndarray) -> Coding:
    """Learn how a ``pm.Data`` follows the forest's column of the same name.

    ``x`` is the encoded column and ``held`` is the ``pm.Data``, both at the training rows. For
    example, a forest may have the column "age", while a linear term reads ``pm.Data("age", (age -
    50) / 10)``. A new row with an age of 60 must then put 1 in that ``pm.Data``. In the same way, a
    ``pm.Data`` may have its own numbers for the levels of a category.
    """
    held, nothing = held.astype(float), np.empty(0)
    seen = ~np.isnan(x)
    if held.shape != x.shape or not seen.any() or (np.ptp(held) == 0 and not column.has_levels):
        return Coding(column, "unrelated" if column.has_levels else "same", nothing)
    if column.has_levels:
        numbers, codes = np.full(len(column.all_levels), np.nan), x[seen].astype(int)
        numbers[codes] = held[seen]
        if np.array_equal(numbers[codes], held[seen]):
            return Coding(column, "levels", numbers)
    elif np.allclose(x[seen], held[seen], rtol=1e-6, atol=0):
        return Coding(column, "same", nothing)
    elif on_a_line(x, held):
        centre, value = x[seen].mean(), held[seen].mean()
        slope = (x[seen] - centre) @ (held[seen] - value) / np.sum((x[seen] - centre) ** 2)
        return Coding(column, "line", np.array([centre, value, slope]))
    return Coding(column, "unrelated", nothing)


def on_a_line(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether ``y = a + b * x`` for some ``a`` and a nonzero ``b``, up to rounding."""
    seen = np.isfinite(x) & np.isfinite(y)
    x, y = x[seen], y[seen].astype(float)
    if len(x) < 2 or not (np.ptp(x) and np.ptp(y)):
        return False
    return bool(abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-10)


def follows(x: np.ndarray, y: np.ndarray) -> bool:
    """Return whether ``y`` is a strictly monotone function of ``x``, over four values or more."""
    seen = np.isfinite(x) & np.isfinite(y)
    steps = np.diff(y[seen][np.argsort(x[seen])].astype(float))
    x_rises = np.diff(np.sort(x[seen])) > 0
    if x_rises.sum() <= 2 or not steps.any():
        return False
    return bool(np.all(np.sign(steps) == x_rises * np.sign(steps.sum())))
