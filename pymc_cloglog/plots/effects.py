"""The plot of what `effect` and `average` return."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.data import require_same_index
from pymc_cloglog.plots.bands import as_numbers, draw_series, short, summarise
from pymc_cloglog.plots.canvas import ONE_PANEL, Canvas

# The rows' effects against a covariate.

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


# The plot of what `effect` and `average` return.

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

# The first of these that an array has runs along the horizontal axis.
_CURVES = ("time", "value", "quantile")
_SIDE_BY_SIDE = ("group", "category")
_PERCENTS = np.arange(100) + 0.5
_Summary = Callable[[xr.DataArray, np.ndarray, np.ndarray], xr.DataArray]


def plot_effect(
    effect: xr.DataArray,
    *,
    along: Any = None,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """An effect over time, in groups side by side, or row by row, with credible intervals.

    Rows are put in the order of their posterior mean effect, and those at each percent are drawn
    with their own intervals. Any other dimensions get colours, but of two classes only the second
    is shown. A line marks no effect.

    Parameters
    ----------
    effect : xarray.DataArray
        From `effect` or `average`.
    along : str, series or array_like, optional
        The dimension of the horizontal axis. By default the rows, or else the times, values or
        quantiles if there are several, or else the groups, or else the categories. Or a
        covariate's value at each row, in order: each row's posterior mean is then a dot, behind
        the mean effect of the rows at each value. Over 30 distinct numbers are put in 30 bins.
    ci_prob : float
        The probability within the equal-tailed, pointwise intervals around the posterior mean.

    Returns
    -------
    arviz_plots.PlotCollection
        Its ``show`` and ``savefig`` display and save the figure.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     plot = pc.plot_effect(pc.effect(idata, {"treated": 1}, {"treated": 0}))
    """
    if not isinstance(effect, xr.DataArray):
        raise TypeError("This plots the array that pc.effect or pc.average returns.")
    quantity, scale = str(effect.name or "").replace("_", " "), effect.attrs.get("scale")
    covariate = None if along is None or isinstance(along, str) else Covariate(effect, along)
    along = "row" if covariate else along
    if effect.sizes.get("category") == 2 and along != "category":  # The first class is the rest.
        effect = effect.isel(category=[1])
    along = _horizontal(effect, along)
    shown = effect
    if along == "row":
        shown = _in_groups(effect, covariate.averages if covariate else _ranked)
    if along not in shown.dims:
        shown = shown.expand_dims(along if along in shown.coords else {along: ["all rows"]})
    bands = summarise(shown.assign_attrs(effect.attrs), along, ci_prob)
    several = len(bands.labels) > 1
    canvas = Canvas(1, ONE_PANEL, several, backend, plot_collection)
    colors, target = canvas.next_colors(len(bands.labels)), canvas.targets[0]
    discrete = covariate.discrete if covariate else along not in (*_CURVES, "row")
    places = draw_series(canvas, target, bands, colors, discrete)
    labels = {"row": "percent of rows, in order of effect", "group": effect.attrs.get("by", "")}
    if covariate:
        covariate.draw_rows(canvas, _in_groups(effect, covariate.means), places, colors)
        labels["row"] = covariate.name
    canvas.name_axes(target, labels.get(along, along), quantity + fixed_at(shown, along))
    if scale:
        canvas.draw_level(target, float(scale != "difference"))
    if several:
        canvas.add_legend(bands.title, bands.labels, colors)
    return canvas.collection


def _horizontal(effect: xr.DataArray, along: str | None) -> str:
    own = [str(dim) for dim in effect.dims if dim not in ("chain", "draw", "sample")]
    if along is not None and along not in own:
        raise ValueError(
            f"along must be one of the dimensions {own}, or a covariate's value at each row, "
            f"such as df['age'], but is {along!r}."
        )
    varied = [dim for dim in own if effect.sizes[dim] > 1]
    preferred = [dim for dim in ("row", *_CURVES, *_SIDE_BY_SIDE) if dim in varied]
    return along or next(iter(preferred + varied), "group")


def fixed_at(effect: xr.DataArray, along: str, *others: str) -> str:
    """The one time or category that a plot is about, for its axis."""
    dims = [dim for dim in (*_CURVES, "category", *others) if dim in effect.coords and dim != along]
    places = [f"{dim} {short(effect[dim].item())}" for dim in dims if effect[dim].size == 1]
    return f"\n({', '.join(places)})" if places else ""


def _in_groups(effect: xr.DataArray, summary: _Summary) -> xr.DataArray:
    """A summary of the rows of each group, which is told their weights and which rows they are."""
    weights = effect["weight"].values if "weight" in effect.coords else np.ones(effect.sizes["row"])
    plain = effect.drop_vars([name for name, x in effect.coords.items() if "row" in x.dims])
    if "group" not in effect.coords or effect["group"].dims != ("row",):
        return summary(plain, weights, np.ones(len(weights), bool))
    membership, groups = pd.factorize(effect["group"].values, use_na_sentinel=False)
    # Among other labels, text stands for the missing value, and comes last.
    order = sorted(range(len(groups)), key=lambda k: (isinstance(groups[k], str), groups[k]))
    parts = [summary(plain, weights, membership == k) for k in order]
    return xr.concat(parts, "group").assign_coords(group=groups[order])


def _ranked(effect: xr.DataArray, weights: np.ndarray, rows: np.ndarray) -> xr.DataArray:
    """The row at each percent of the weight, for each time or category."""
    effect, weights = effect.isel(row=rows), weights[rows]
    means = effect.mean([dim for dim in ("chain", "draw", "sample") if dim in effect.dims])

    def rows_at_percents(mean: np.ndarray) -> np.ndarray:
        order = np.argsort(mean)
        reached = weights[order].cumsum()
        return order[np.searchsorted(reached, reached[-1] * _PERCENTS / 100)]

    chosen = xr.apply_ufunc(
        rows_at_percents,
        means,
        input_core_dims=[["row"]],
        output_core_dims=[["percent"]],
        vectorize=True,
    )
    return effect.isel(row=chosen).rename(percent="row").assign_coords(row=_PERCENTS)
