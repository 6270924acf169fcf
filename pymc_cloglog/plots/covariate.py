"""The rows' effects against a covariate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.data import require_same_index
from pymc_cloglog.plots.bands import as_numbers
from pymc_cloglog.plots.canvas import Canvas

# Rows differ in other covariates too, so a curve through each of many would be all noise.
_MOST_POINTS = 30
_READ_BY_PANDAS = (list, tuple, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


class Covariate:
    """A value for each row, and the point of the plot to which each row belongs.

    Attributes
    ----------
    codes : ndarray
        Each row's point.
    points : ndarray
        The distinct values, or the means of bins of them, with any missing value last.
    apart : ndarray
        How far each row lies from its point.
    """

    def __init__(self, effect: xr.DataArray, along: Any) -> None:
        if np.shape(along) != (effect.sizes.get("row"),):
            raise ValueError(
                "along must name a dimension, or hold one value for each row of an effect with "
                f"individual=True. It has shape {np.shape(along)}, and the effect "
                f"{effect.sizes.get('row', 'no')} rows."
            )
        require_same_index(effect.indexes.get("row"), "along", along)
        self.name, values = str(getattr(along, "name", None) or ""), as_series(along)
        self.discrete = values.dtype.kind not in "fiuMm"
        codes, levels = pd.factorize(values, sort=True)
        self.points, self.apart = np.asarray(levels), np.zeros(len(values))
        if not self.discrete and len(levels) > _MOST_POINTS:
            codes = self._bin(values)
        self.codes = np.where(codes < 0, len(self.points), codes)
        if (codes < 0).any():
            self.points = pd.Series(self.points).reindex(range(len(self.points) + 1)).to_numpy()

    def _bin(self, values: pd.Series) -> np.ndarray:
        """Bins of about equal numbers of rows, which keep ties together."""
        rank = values.rank(method="min") - 1
        codes = pd.factorize(rank * _MOST_POINTS // values.count(), sort=True)[0]
        self.points = values[codes >= 0].groupby(codes[codes >= 0]).mean().to_numpy()
        self.apart = np.nan_to_num(as_numbers(values.to_numpy()) - as_numbers(self.points)[codes])
        return codes

    def averages(self, effect: xr.DataArray, weights: np.ndarray, rows: np.ndarray) -> xr.DataArray:
        """Each draw's mean over those of ``rows`` at each point, or NaN if there are none."""
        parts = []
        for code in range(len(self.points)):
            own = np.flatnonzero(rows & (self.codes == code) & (weights > 0))
            shares = xr.DataArray(weights[own] / weights[own].sum(), dims="row")
            parts.append((effect.isel(row=own) * shares).sum("row", min_count=1))
        return xr.concat(parts, "row").assign_coords(row=self.points)

    def means(self, effect: xr.DataArray, weights: np.ndarray, rows: np.ndarray) -> xr.DataArray:
        """The posterior mean of each of ``rows``, and NaN for the others."""
        means = effect.mean([dim for dim in ("chain", "draw", "sample") if dim in effect.dims])
        return means.where(xr.DataArray(rows & (weights > 0), dims="row"))

    def draw_rows(
        self, canvas: Canvas, means: xr.DataArray, places: np.ndarray, colors: Sequence[str]
    ) -> None:
        by_series = means.transpose(..., "row").values.reshape(len(colors), -1)
        alpha = float(np.clip(6 / len(self.codes) ** 0.5, 0.05, 0.5))
        for y, x, color in zip(by_series, places[:, self.codes] + self.apart, colors, strict=True):
            canvas.draw_dots(canvas.targets[0], x[~np.isnan(y)], y[~np.isnan(y)], color, alpha)


def as_series(along: Any) -> pd.Series:
    """Numbers as floats, and dates without a zone."""
    values = pd.Series(along if isinstance(along, _READ_BY_PANDAS) else np.asarray(along))
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        return values.dt.tz_localize(None)
    return values.astype(float) if values.dtype.kind in "fiu" else values
