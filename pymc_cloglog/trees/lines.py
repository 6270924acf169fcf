"""The straight lines that a forest adds to its trees, one for each column in ``linear=``.

A line adds ``slope * (x - centre)`` to a row, in every stage, and nothing where ``x`` is missing.
A table of trees holds its lines in its header. Elsewhere they are an array of shape
(..., lines, 3), whose last axis has the fields of `Line`.
"""

from typing import NamedTuple

import numpy as np


class Line(NamedTuple):
    """One line, in the units of the encoded column."""

    column: int
    centre: float
    slope: float


def as_array(lines: tuple[Line, ...]) -> np.ndarray:
    """Return the lines of one draw, as (lines, 3)."""
    return np.array(lines, np.float64).reshape(-1, len(Line._fields))


def are_possible(lines: np.ndarray, n_columns: int) -> bool:
    """Return whether (draws, lines, 3) are finite, and always on the same distinct columns."""
    if lines.ndim != 3 or lines.shape[2] != len(Line._fields) or not np.isfinite(lines).all():
        return False
    distinct = set(map(tuple, lines[..., 0].tolist()))
    return len(distinct) <= 1 and all(
        len(set(columns)) == len(columns)
        and all(0 <= j < n_columns and j % 1 == 0 for j in columns)
        for columns in distinct
    )


def columns_of(lines: np.ndarray) -> list[int]:
    """Return the position of each line's column. All the draws have the same ones."""
    return [int(column) for column in lines[(0,) * (lines.ndim - 2)][:, 0]] if lines.size else []


def heights(line: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return what one line (..., 3) adds at the values ``x`` (rows,), as (..., rows)."""
    return np.where(np.isnan(x), 0.0, line[..., 2, None] * (x - line[..., 1, None]))


def add_lines(values: np.ndarray, lines: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Add ``lines`` (..., lines, 3) at the rows ``X`` (rows, columns) to ``values``, in place.

    ``values`` has shape (..., rows) or (..., rows, stages), and is returned.
    """
    for k, column in enumerate(columns_of(lines)):
        rise = heights(lines[..., k, :], X[:, column])
        values += rise if rise.ndim == values.ndim else rise[..., None]
    return values


def dependence_of_lines(lines: np.ndarray, X: np.ndarray, j: int, points: np.ndarray) -> np.ndarray:
    """Return the mean of the lines over the rows ``X``, with column ``j`` set to each point.

    ``lines`` has shape (draws, lines, 3), and the result (draws, points).
    """
    means = np.zeros((len(lines), len(points)))
    for k, column in enumerate(columns_of(lines)):
        if column == j:
            means += heights(lines[:, k], points)
        else:
            means += _mean_height(lines[:, k], X[:, column])[:, None]
    return means


def add_shapley_of_lines(
    values: np.ndarray, lines: np.ndarray, X: np.ndarray, background: np.ndarray
) -> np.ndarray:
    """Add the Shapley values of one draw's lines to ``values`` (columns, stages or 1, rows).

    A line reads one column, so that column gets its height, less its mean over the background.
    ``values`` is changed in place, and is returned.
    """
    for line, j in zip(lines, columns_of(lines), strict=True):
        values[j] += heights(line, X[:, j]) - _mean_height(line, background[:, j])
    return values


def _mean_height(line: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the mean of `heights` over the rows, without an array for each draw and row."""
    seen = x[~np.isnan(x)]
    return (
        heights(line, seen.mean(keepdims=True) if len(seen) else x[:1])[..., 0] * len(seen) / len(x)
    )
