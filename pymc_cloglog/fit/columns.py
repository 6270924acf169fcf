"""What the training rows say of each input, in a few numbers."""

import numpy as np

from pymc_cloglog.data import Column
from pymc_cloglog.fit.contents import Coding, Span

DEFAULT_POINTS = 30
_GRID_RANGE = (0.01, 0.99)
# A tail's length is judged by this share of the distinct values, or by at least so many.
_TAIL_SHARE, _TAIL_VALUES = 0.05, 5


def span_of(column: Column, x: np.ndarray, is_linear: bool) -> Span:
    values, grid = np.unique(x[~np.isnan(x)]), grid_points(column, x, DEFAULT_POINTS)
    if not len(values):
        return span_of_nothing()._replace(grid=grid)
    k = min(max(_TAIL_VALUES, int(_TAIL_SHARE * len(values))), len(values) - 1)
    low, high, inner_low, inner_high = values[[0, -1, k, -1 - k]].tolist()
    far = low - 2 * (inner_low - low), high + 2 * (high - inner_high)
    return Span(low, high, len(values), far, grid, is_linear)


def span_of_nothing() -> Span:
    return Span(np.nan, np.nan, 0, (np.nan, np.nan), np.empty(0))


def are_outcomes(values: np.ndarray, outcomes: np.ndarray) -> bool:
    """Whether so many of the values are among the outcomes that chance cannot explain it.

    Round numbers, such as 0 and 2.5, prove nothing. With three digits nearly all of the values must
    be outcomes, and with six a quarter of them is enough.
    """
    values = np.asarray(values, float).ravel()
    values = values[np.isfinite(values) & (values != 0)]
    found = values[np.isin(_to_digits(values, 11), _to_digits(outcomes, 11))]
    return any(
        len(found) >= share * len(values)
        and np.any(_to_digits(found, 11) != _to_digits(found, few))
        for share, few in ((0.9, 2), (0.25, 5))
    )


def _to_digits(values: np.ndarray, digits: int) -> np.ndarray:
    """Return a key that is equal for values that agree in so many significant digits, up to 11."""
    with np.errstate(all="ignore"):
        power = np.floor(np.log10(abs(values)) + 1e-12)
        leading = np.round(values / 10**power, digits - 1)
        return np.round(leading * 1e10) + power * 1e12


def grid_points(column: Column, x: np.ndarray, most: int) -> np.ndarray:
    """The levels or values in ``x``, or quantiles if those are too many; then missing, if any."""
    seen = x[~np.isnan(x)]
    points = np.unique(seen)
    if len(points) > most and not column.has_levels:
        points = spread_over(seen, np.linspace(*_GRID_RANGE, most))
    return np.append(points, np.nan) if len(seen) < len(x) else points


def spread_over(x: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Distinct quantiles: of the distinct values, if a few heavy ones would use most of them up."""
    points = np.unique(np.quantile(x, q, method="nearest"))
    if 3 * len(points) >= 2 * len(q):
        return points
    return np.union1d(points, np.quantile(np.unique(x), q, method="nearest"))


def coding_of(column: Column, x: np.ndarray, held: np.ndarray) -> Coding:
    """From the rows: ``x`` in the column, and ``held`` in the ``pm.Data`` of its name.

    That may have its own codes for the levels, or be centred and scaled.
    """
    seen, held, nothing = ~np.isnan(x), held.astype(float), np.empty(0)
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
        centre, level = x[seen].mean(), held[seen].mean()
        slope = (x[seen] - centre) @ (held[seen] - level) / np.sum((x[seen] - centre) ** 2)
        return Coding(column, "line", np.array([centre, level, slope]))
    return Coding(column, "unrelated", nothing)


def on_a_line(x: np.ndarray, y: np.ndarray) -> bool:
    seen = np.isfinite(x) & np.isfinite(y)
    x, y = x[seen], y[seen].astype(float)
    if len(x) < 2 or not (np.ptp(x) and np.ptp(y)):
        return False
    return bool(abs(np.corrcoef(x, y)[0, 1]) > 1 - 1e-10)


def follows(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether ``y`` rises or falls with ``x`` throughout, as its logarithm or its square may."""
    seen = np.isfinite(x) & np.isfinite(y)
    steps = np.diff(y[seen][np.argsort(x[seen])].astype(float))
    moves = np.diff(np.sort(x[seen])) > 0
    return bool(
        moves.sum() > 2 and np.all(np.sign(steps) == moves * np.sign(steps.sum())) and steps.any()
    )
