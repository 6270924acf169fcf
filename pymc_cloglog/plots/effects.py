"""Plot the results of `effect` and `average`."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.data import require_same_index
from pymc_cloglog.plots.bands import (
    SAMPLE_DIMS,
    as_numbers,
    as_series,
    draw_series,
    posterior_mean,
    short,
    summarise,
)
from pymc_cloglog.plots.canvas import ONE_PANEL, Canvas

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

# Unless an array has rows, the first of these dimensions that varies is the horizontal axis.
_CURVES = ("time", "value", "quantile")
_SIDE_BY_SIDE = ("group", "category")
_PERCENTS = np.arange(100) + 0.5  # the middle of each percent of the rows
# A covariate with more distinct values than this is binned. Rows differ in their other covariates
# too, so a curve through every value would show mostly noise.
_MOST_POINTS = 30
# A summary takes the effects, the rows' weights, and a mask of the rows to summarise.
_Summary = Callable[[xr.DataArray, np.ndarray, np.ndarray], xr.DataArray]


def plot_effect(
    effect: xr.DataArray,
    *,
    along: Any = None,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Plot an effect over time, in groups side by side, or row by row, with credible intervals.

    Rows are put in the order of their posterior mean effect, and those at each percent are drawn
    with their own intervals. Any other dimensions get colours, but of two classes only the second
    is shown. For a result of `effect`, a line marks no effect.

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
    covariate = None if along is None or isinstance(along, str) else _Covariate(effect, along)
    along = "row" if covariate else along
    if effect.sizes.get("category") == 2 and along != "category":
        effect = effect.isel(category=[1])  # The first class has what the second leaves.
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
    """Return the dimension of the horizontal axis: the user's, once checked, or the default."""
    dims = [str(dim) for dim in effect.dims if dim not in SAMPLE_DIMS]
    if along is not None and along not in dims:
        raise ValueError(
            f"along must be one of the dimensions {dims}, or a covariate's value at each row, "
            f"such as df['age'], but is {along!r}."
        )
    varied = [dim for dim in dims if effect.sizes[dim] > 1]
    preferred = [dim for dim in ("row", *_CURVES, *_SIDE_BY_SIDE) if dim in varied]
    return along or next(iter(preferred + varied), "group")


def fixed_at(effect: xr.DataArray, along: str, *others: str) -> str:
    """Return a note for an axis label, such as "(time 5)", on the dimensions with a single value.

    ``others`` names dimensions to look at besides times, values, quantiles and categories.
    """
    dims = [dim for dim in (*_CURVES, "category", *others) if dim in effect.coords and dim != along]
    fixed = [f"{dim} {short(effect[dim].item())}" for dim in dims if effect[dim].size == 1]
    return f"\n({', '.join(fixed)})" if fixed else ""


def _in_groups(effect: xr.DataArray, summary: _Summary) -> xr.DataArray:
    """Summarise the rows of each group apart, or all the rows together if they have no groups."""
    weights = effect["weight"].values if "weight" in effect.coords else np.ones(effect.sizes["row"])
    plain = effect.drop_vars([name for name, x in effect.coords.items() if "row" in x.dims])
    if "group" not in effect.coords or effect["group"].dims != ("row",):
        return summary(plain, weights, np.ones(len(weights), bool))
    membership, groups = pd.factorize(effect["group"].values, use_na_sentinel=False)
    # If the labels mix text with other types, the text is the label for missing, and goes last.
    order = sorted(range(len(groups)), key=lambda k: (isinstance(groups[k], str), groups[k]))
    parts = [summary(plain, weights, membership == k) for k in order]
    return xr.concat(parts, "group").assign_coords(group=groups[order])


def _ranked(effect: xr.DataArray, weights: np.ndarray, rows: np.ndarray) -> xr.DataArray:
    """Order ``rows`` by their mean effect, and return the draws of the row at each percentile.

    Percentiles are by weight, and each time or category has its own order. In the result, the
    dimension "row" runs over the 100 percentiles.
    """
    effect, weights = effect.isel(row=rows), weights[rows]
    means = posterior_mean(effect)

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


class _Covariate:
    """A covariate against which the rows' effects are plotted.

    Each row belongs to one point on the horizontal axis, where the mean of its rows is drawn.

    Attributes
    ----------
    points : ndarray
        The distinct values, or the means of bins of them. Any missing value comes last.
    codes : ndarray
        The index of each row's point, of shape (rows,).
    offsets : ndarray
        Each row's value minus that of its point, of shape (rows,). It is 0 without bins.
    """

    def __init__(self, effect: xr.DataArray, along: Any) -> None:
        if np.shape(along) != (effect.sizes.get("row"),):
            raise ValueError(
                "along must name a dimension, or hold one value for each row of an effect with "
                f"individual=True. It has shape {np.shape(along)}, and the effect "
                f"{effect.sizes.get('row', 'no')} rows."
            )
        require_same_index(effect.indexes.get("row"), "along", along)
        self.name = str(getattr(along, "name", None) or "")
        values = as_series(along)
        self.discrete = values.dtype.kind not in "fiuMm"
        codes, levels = pd.factorize(values, sort=True)
        self.points = np.asarray(levels)
        self.offsets = np.zeros(len(values))
        if not self.discrete and len(levels) > _MOST_POINTS:
            codes = self._bin(values)
        self.codes = np.where(codes < 0, len(self.points), codes)
        if (codes < 0).any():  # Append a missing value, in a type that can hold one.
            self.points = pd.Series(self.points).reindex(range(len(self.points) + 1)).to_numpy()

    def _bin(self, values: pd.Series) -> np.ndarray:
        """Set the points to the means of bins, and return each row's bin, or -1 if missing.

        The bins have about equal numbers of rows, and equal values share a bin.
        """
        rank = values.rank(method="min") - 1
        codes = pd.factorize(rank * _MOST_POINTS // values.count(), sort=True)[0]
        self.points = values[codes >= 0].groupby(codes[codes >= 0]).mean().to_numpy()
        self.offsets = np.nan_to_num(as_numbers(values.to_numpy()) - as_numbers(self.points)[codes])
        return codes

    def averages(self, effect: xr.DataArray, weights: np.ndarray, rows: np.ndarray) -> xr.DataArray:
        """Return each draw's weighted mean over ``rows`` at each point, or NaN if it has none."""
        parts = []
        for code in range(len(self.points)):
            at_point = np.flatnonzero(rows & (self.codes == code) & (weights > 0))
            shares = xr.DataArray(weights[at_point] / weights[at_point].sum(), dims="row")
            parts.append((effect.isel(row=at_point) * shares).sum("row", min_count=1))
        return xr.concat(parts, "row").assign_coords(row=self.points)

    def means(self, effect: xr.DataArray, weights: np.ndarray, rows: np.ndarray) -> xr.DataArray:
        """Return the posterior mean of each of ``rows`` that has weight, and NaN for the others."""
        means = posterior_mean(effect)
        return means.where(xr.DataArray(rows & (weights > 0), dims="row"))

    def draw_rows(
        self, canvas: Canvas, means: xr.DataArray, places: np.ndarray, colors: Sequence[str]
    ) -> None:
        """Draw each row's posterior mean as a dot. ``places`` comes from `draw_series`."""
        by_series = means.transpose(..., "row").values.reshape(len(colors), -1)
        alpha = float(np.clip(6 / len(self.codes) ** 0.5, 0.05, 0.5))
        for y, x, color in zip(
            by_series, places[:, self.codes] + self.offsets, colors, strict=True
        ):
            canvas.draw_dots(canvas.targets[0], x[~np.isnan(y)], y[~np.isnan(y)], color, alpha)
