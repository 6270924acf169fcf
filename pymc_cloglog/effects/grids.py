"""The values of a column at which its effect is reported."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_cloglog.data import Column, Schema
from pymc_cloglog.data.columns import decode_column

DEFAULT_POINTS = 30
_RANGE = (0.01, 0.99)


class ColumnGrid(NamedTuple):
    column: Column
    points: np.ndarray  # encoded, with NaN for a missing value
    shares: np.ndarray  # of the rows that are nearest to each point

    def labels(self) -> np.ndarray:
        if not self.column.has_levels:
            return np.asarray(decode_column(self.column, self.points))
        names = np.array([*self.column.levels, missing_label(self.column.levels)])
        return names[np.nan_to_num(self.points, nan=-1).astype(int)]

    def describe(self, effect: xr.DataArray, scale: str, larger_means: str) -> xr.DataArray:
        """Add what a plot needs to an array over ``at``."""
        effect = effect.assign_coords(at=self.labels(), share=("at", self.shares))
        return effect.assign_attrs(column=self.column.name, scale=scale, larger_means=larger_means)


def missing_label(levels: Sequence[Any]) -> str:
    label = "(missing)"
    while label in levels:
        label = f"({label})"
    return label


def default_grid(column: Column, x: np.ndarray, most: int) -> ColumnGrid:
    """The levels or values in ``x``, or quantiles if those are too many; then missing, if any."""
    seen = x[~np.isnan(x)]
    points = distinct = np.unique(seen)
    if len(distinct) > most and not column.has_levels:
        points = spread_over(seen, np.linspace(*_RANGE, most))
    points = np.append(points, np.nan) if len(seen) < len(x) else points
    return ColumnGrid(column, points, _shares(x, points))


def spread_over(x: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Distinct quantiles: of the distinct values, if a few heavy ones would use most of them up."""
    points = np.unique(np.quantile(x, q, method="nearest"))
    if 3 * len(points) >= 2 * len(q):
        return points
    return np.union1d(points, np.quantile(np.unique(x), q, method="nearest"))


def given_grid(column: Column, x: np.ndarray, values: Any) -> ColumnGrid:
    points = Schema((column,), named=True).encode({column.name: values})[:, 0]
    if not len(points):
        raise ValueError(f"grid has no values for {column.name!r}.")
    return ColumnGrid(column, points, _shares(x, points))


def _shares(x: np.ndarray, points: np.ndarray) -> np.ndarray:
    order = np.argsort(points)[: np.isfinite(points).sum()]
    counts = np.where(np.isnan(points), np.isnan(x).sum(), 0.0)
    if len(order):
        middles = points[order[:-1]] / 2 + points[order[1:]] / 2
        nearest = np.searchsorted(middles, x[~np.isnan(x)])
        counts[order] = np.bincount(nearest, minlength=len(order))
    return counts / counts.sum() if counts.any() else np.full(len(points), 1 / len(points))
