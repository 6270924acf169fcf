"""Choose and label the values of a column at which its effect is reported."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.analysis.effects.population import missing_label
from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column, read_column
from pymc_cloglog.data.tables import split_table
from pymc_cloglog.fit.columns import grid_points


class ColumnGrid(NamedTuple):
    """The points of a curve over one column, and the rows that show where the data are."""

    column: Column
    points: np.ndarray  # (points,) encoded, with NaN for a missing value
    x: np.ndarray  # (rows,) the column's encoded values in the data
    weights: np.ndarray | None = None  # (rows,)

    def nearest(self) -> np.ndarray:
        """Return the position of the point nearest to each row, or -1 if the row has none.

        A row whose value is missing belongs to the point NaN, and to no other.
        """
        order = np.argsort(self.points)[: np.isfinite(self.points).sum()]
        middles = self.points[order[:-1]] / 2 + self.points[order[1:]] / 2
        nearest = order[np.searchsorted(middles, self.x)] if len(order) else -1
        missing = np.isnan(self.points).argmax() if len(order) < len(self.points) else -1
        return np.where(np.isnan(self.x), missing, nearest)

    def values(self) -> list[Any]:
        """Return the points as a user would give them, such as dates or the names of levels."""
        return list(pd.Series(decode_column(self.column, self.points)))

    def labels(self) -> np.ndarray:
        """Return the points as a coordinate, in which a missing level has a name."""
        if not self.column.has_levels:
            return np.asarray(decode_column(self.column, self.points))
        names = np.array([*self.column.all_levels, missing_label(self.column.all_levels)])
        return names[np.nan_to_num(self.points, nan=-1).astype(int)]

    def describe(self, effect: xr.DataArray, scale: str, larger_means: str) -> xr.DataArray:
        """Label the dimension ``at`` of an effect, and add the attributes that a plot needs.

        ``scale`` is "predictor" for a forest's own values, "outcome" for another prediction, or
        "effect" for a curve that is centred. ``larger_means`` comes from `direction.larger_means`.
        """
        effect = effect.assign_coords(at=self.labels(), share=("at", shares([self])))
        return effect.assign_attrs(column=self.column.name, scale=scale, larger_means=larger_means)


def default_grid(column: Column, x: np.ndarray, most: int) -> ColumnGrid:
    """Return a grid of the values in ``x``, as `fit.columns.grid_points` thins them."""
    return ColumnGrid(column, grid_points(column, x, most), x)


def given_grid(column: Column, x: np.ndarray, values: Any) -> ColumnGrid:
    """Return a grid of the ``values`` that the user gave."""
    column, points = read_column(column, split_table({column.name: values}, "grid").columns[0])
    if not len(points):
        raise ValueError(f"grid has no values for {column.name!r}.")
    return ColumnGrid(column, points, x)


def shares(grids: Sequence[ColumnGrid]) -> np.ndarray:
    """Return the share of the rows that are nearest to each point, with an axis for each grid."""
    if len({len(grid.x) for grid in grids}) > 1:
        # The two grids come from different rows, so their columns are taken as independent.
        return np.multiply.outer(*(shares([grid]) for grid in grids))
    # Each axis has one more entry, which collects the rows that have no point and is dropped.
    weights, counts = grids[0].weights, np.zeros([len(grid.points) + 1 for grid in grids])
    np.add.at(counts, tuple(grid.nearest() for grid in grids), 1 if weights is None else weights)
    counts = counts[(slice(-1),) * len(grids)]
    return counts / counts.sum() if counts.any() else np.full(counts.shape, 1 / counts.size)
