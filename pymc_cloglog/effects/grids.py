"""The values of a column at which its effect is reported."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_cloglog.data import Column, Schema
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.containers import split_table
from pymc_cloglog.fit.columns import grid_points


class ColumnGrid(NamedTuple):
    column: Column
    points: np.ndarray  # encoded, with NaN for a missing value
    shares: np.ndarray  # of the rows that are nearest to each point

    def labels(self) -> np.ndarray:
        if not self.column.has_levels:
            return np.asarray(decode_column(self.column, self.points))
        names = np.array([*self.column.all_levels, missing_label(self.column.all_levels)])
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
    points = grid_points(column, x, most)
    return ColumnGrid(column, points, _shares(x, points))


def given_grid(column: Column, x: np.ndarray, values: Any) -> ColumnGrid:
    schema, X = Schema((column,), named=True).read(split_table({column.name: values}, "grid"))
    column, points = schema.columns[0], X[:, 0]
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
