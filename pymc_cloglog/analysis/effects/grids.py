"""The values of a column at which its effect is reported."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column, read_column
from pymc_cloglog.data.tables import split_table
from pymc_cloglog.fit.columns import grid_points


class ColumnGrid(NamedTuple):
    column: Column
    points: np.ndarray  # encoded, with NaN for a missing value
    x: np.ndarray  # the rows' own values
    weights: np.ndarray | None = None  # of those rows

    def nearest(self) -> np.ndarray:
        """The place of each row's point, or -1 if it has none."""
        order = np.argsort(self.points)[: np.isfinite(self.points).sum()]
        middles = self.points[order[:-1]] / 2 + self.points[order[1:]] / 2
        found = order[np.searchsorted(middles, self.x)] if len(order) else -1
        missing = np.isnan(self.points).argmax() if len(order) < len(self.points) else -1
        return np.where(np.isnan(self.x), missing, found)

    def labels(self) -> np.ndarray:
        if not self.column.has_levels:
            return np.asarray(decode_column(self.column, self.points))
        names = np.array([*self.column.all_levels, missing_label(self.column.all_levels)])
        return names[np.nan_to_num(self.points, nan=-1).astype(int)]

    def describe(self, effect: xr.DataArray, scale: str, larger_means: str) -> xr.DataArray:
        """Add what a plot needs to an array over ``at``."""
        effect = effect.assign_coords(at=self.labels(), share=("at", shares([self])))
        return effect.assign_attrs(column=self.column.name, scale=scale, larger_means=larger_means)


def missing_label(levels: Sequence[Any]) -> str:
    label = "(missing)"
    while label in levels:
        label = f"({label})"
    return label


def default_grid(column: Column, x: np.ndarray, most: int) -> ColumnGrid:
    return ColumnGrid(column, grid_points(column, x, most), x)


def given_grid(column: Column, x: np.ndarray, values: Any) -> ColumnGrid:
    column, points = read_column(column, split_table({column.name: values}, "grid").columns[0])
    if not len(points):
        raise ValueError(f"grid has no values for {column.name!r}.")
    return ColumnGrid(column, points, x)


def shares(grids: Sequence[ColumnGrid]) -> np.ndarray:
    """Of the rows that are nearest to each point, with an axis for each grid."""
    if len({len(grid.x) for grid in grids}) > 1:  # They are not of the same rows.
        return np.multiply.outer(*(shares([grid]) for grid in grids))
    weights, counts = grids[0].weights, np.zeros([len(grid.points) + 1 for grid in grids])
    np.add.at(counts, tuple(grid.nearest() for grid in grids), 1 if weights is None else weights)
    counts = counts[(slice(-1),) * len(grids)]
    return counts / counts.sum() if counts.any() else np.full(counts.shape, 1 / counts.size)
