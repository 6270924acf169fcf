"""Summarise draws as means with credible bands, and draw them as curves or as intervals."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.plots.canvas import MOST_SERIES, Canvas

SAMPLE_DIMS = ("chain", "draw", "sample")
_MOST_TICKS = 30
_STAGES_SHOWN = 5
_READ_BY_PANDAS = (list, tuple, pd.Series, pd.Index, pd.api.extensions.ExtensionArray)


class Bands(NamedTuple):
    """Posterior means and credible bands at some points, for one or more series.

    A series is what gets one colour, such as one row's survival curve.
    """

    x: np.ndarray  # (points,): numbers, dates or labels
    mean: np.ndarray  # (series, points), as are the band's ends
    low: np.ndarray
    high: np.ndarray
    title: str  # the title of the legend
    labels: list[str]  # one for each series
    individual: np.ndarray | None = None  # (series, rows, points), drawn as thin lines


def require_dim(values: object, dim: str, source: str) -> None:
    """Refuse anything but an array with the dimension ``dim``, as ``source`` returns."""
    if not isinstance(values, xr.DataArray) or dim not in values.dims:
        raise TypeError(f"This plots an array with a {dim!r} dimension, as {source} returns.")


def summarise(values: xr.DataArray, along: str, ci_prob: float) -> Bands:
    """Return the means and equal-tailed bands of draws, at each point of the dimension ``along``.

    Each combination of the other dimensions is a series. So an array over (chain, draw, row, time),
    summarised along "time", gives one series for each row. Of too many stages, only those that
    `_thin_stages` keeps are used.
    """
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie strictly between 0 and 1, but is {ci_prob!r}.")
    values = _thin_stages(values)
    samples = _sample_dims(values)
    others = [str(dim) for dim in values.dims if dim not in (*samples, along)]
    n_series = int(np.prod([values.sizes[dim] for dim in others]))
    if not 0 < n_series <= MOST_SERIES:
        raise ValueError(
            f"The dimensions {others} give {n_series:,} series, and a plot can tell {MOST_SERIES} "
            f"apart. Pick some, as in .isel({others[0]}=[0, 1]), or average: .mean({others[0]!r})."
        )
    draws = values.transpose(*samples, *others, along).values
    draws = draws.reshape(-1, n_series, values.sizes[along])
    low, high = np.quantile(draws, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0)
    varied = [dim for dim in others if values.sizes[dim] > 1]
    labels = _series_labels([values[dim].values for dim in varied])
    titles = {"at": values.attrs.get("column", ""), "row": "row" if labels[0].isdigit() else ""}
    titles["at_second"] = values.attrs.get("second", "")
    titles["group"] = values.attrs.get("by") or "group"
    title = ", ".join(filter(None, (titles.get(dim, dim) for dim in varied)))
    return Bands(values[along].values, draws.mean(axis=0), low, high, title, labels)


def summarise_rows(values: xr.DataArray, along: str, ci_prob: float) -> Bands:
    """Summarise the mean over any rows, and keep each row's posterior mean too."""
    if "row" not in values.dims:
        return summarise(values, along, ci_prob)
    bands = summarise(values.mean("row"), along, ci_prob)
    means = posterior_mean(_thin_stages(values)).transpose(..., "row", along).values
    return bands._replace(individual=means.reshape(len(bands.mean), -1, len(bands.x)))


def posterior_mean(values: xr.DataArray) -> xr.DataArray:
    return values.mean(_sample_dims(values))


def _sample_dims(values: xr.DataArray) -> list[str]:
    return [dim for dim in SAMPLE_DIMS if dim in values.dims]


def _thin_stages(values: xr.DataArray) -> xr.DataArray:
    """Keep a few evenly spaced stages, if there are more stages than colours."""
    if (stages := values.sizes.get("stage", 0)) <= MOST_SERIES:
        return values
    return values.isel(stage=np.linspace(0, stages - 1, _STAGES_SHOWN).round().astype(int))


def _series_labels(coords: Sequence[np.ndarray]) -> list[str]:
    """Return a label for each combination of the coordinates. Equal labels are numbered."""
    entries = pd.MultiIndex.from_product(coords) if coords else [()]
    labels = [", ".join(map(short, entry)) for entry in entries]
    return [f"{x} ({i + 1})" if labels.count(x) > 1 else x for i, x in enumerate(labels)]


def short(label: object) -> str:
    """Format a label briefly: a float to six figures, and a date without a time of midnight."""
    return f"{label:g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")


def draw_series(
    canvas: Canvas, target: Any, bands: Bands, colors: Sequence[str], discrete: bool = False
) -> np.ndarray:
    """Draw curves over three or more numbers or dates, and otherwise intervals side by side.

    ``discrete`` asks for intervals in any case. The result has shape (series, points), and gives
    the position of each point on the horizontal axis.
    """
    if not discrete and bands.x.dtype.kind in "fiuMm" and pd.notna(bands.x).sum() > 2:
        return _draw_curves(canvas, target, bands, colors)
    labels = ["missing" if pd.isna(x) else short(x) for x in pd.Index(bands.x)]
    places = _draw_points(canvas, target, bands, np.arange(len(labels)), colors, 1.0)
    _draw_individual(canvas, target, bands, np.arange(len(labels)), colors)
    _label_levels(canvas, target, labels)
    return places


def _take_points(bands: Bands, index: np.ndarray) -> Bands:
    """Return the bands at the points that ``index`` selects."""
    x, mean, low, high = (a[..., index] for a in (bands.x, bands.mean, bands.low, bands.high))
    individual = None if bands.individual is None else bands.individual[..., index]
    return bands._replace(x=x, mean=mean, low=low, high=high, individual=individual)


def _draw_individual(
    canvas: Canvas, target: Any, bands: Bands, x: np.ndarray, colors: Sequence[str]
) -> None:
    """Draw each row's posterior mean as a thin line, if the bands have those."""
    if bands.individual is None or not bands.individual.size:
        return
    alpha = float(np.clip(2 / bands.individual.shape[1] ** 0.5, 0.03, 0.5))
    for curves, color in zip(bands.individual, colors, strict=True):
        canvas.draw.multiple_lines(x, curves.T, target, color=color, alpha=alpha, width=0.5)


def _draw_points(
    canvas: Canvas, target: Any, bands: Bands, x: np.ndarray, colors: Sequence[str], width: float
) -> np.ndarray:
    """Draw a dot and a vertical interval at each ``x``, and return their positions.

    The series are shifted sideways so that they do not overlap, within ``width`` around each ``x``.
    """
    n = len(colors)
    shifts = (np.arange(n) - (n - 1) / 2) * width * min(0.15, 0.7 / n)
    for mean, low, high, shift, color in zip(
        bands.mean, bands.low, bands.high, shifts, colors, strict=True
    ):
        for place, bottom, top in zip(x + shift, low, high, strict=True):
            canvas.draw.line(np.array([place, place]), np.array([bottom, top]), target, color=color)
        canvas.draw.scatter(x + shift, mean, target, color=color)
    return x + shifts[:, None]


def _label_levels(canvas: Canvas, target: Any, labels: list[str]) -> None:
    """Put labels at 0, 1, 2 and so on. Long ones are wrapped or slanted, and many are thinned."""
    places = np.arange(len(labels))[:: math.ceil(len(labels) / _MOST_TICKS)]
    letters = (30 if len(canvas.targets) > 1 else 50) // len(places)  # the room for each label
    wrapped = [textwrap.wrap(labels[i], max(letters, 1), break_long_words=False) for i in places]
    fits = all(len(lines) <= 3 and max(map(len, lines), default=0) <= letters for lines in wrapped)
    if fits:
        canvas.draw.xticks(places, [canvas.text("\n".join(lines)) for lines in wrapped], target)
    else:
        canvas.slant_ticks(target, places, [labels[i] for i in places])
    canvas.draw.xlim((-0.5, len(labels) - 0.5), target)


def _draw_curves(canvas: Canvas, target: Any, bands: Bands, colors: Sequence[str]) -> np.ndarray:
    """Draw each series as a line in its band, and return the points' positions.

    A point whose ``x`` is missing is drawn as an interval, to the right of the curves.
    """
    missing = pd.isna(bands.x)
    places = np.tile(as_numbers(bands.x), (len(colors), 1))
    curves = _take_points(bands, np.argsort(bands.x, kind="stable")[: (~missing).sum()])
    x = as_numbers(curves.x)
    _draw_individual(canvas, target, curves, x, colors)
    for mean, low, high, color in zip(curves.mean, curves.low, curves.high, colors, strict=True):
        known = ~np.isnan(mean)
        canvas.draw.fill_between_y(
            x[known], low[known], high[known], target, color=color, alpha=0.22
        )
        canvas.draw.line(x[known], mean[known], target, color=color)
    if not missing.any() and bands.x.dtype.kind != "M":
        return places
    ticks, labels = _ticks(curves.x)
    if missing.any():
        gap = 0.35 * (x[-1] - x[0])
        beyond = x[-1] + gap
        at_missing = _take_points(bands, missing)
        places[:, missing] = _draw_points(
            canvas, target, at_missing, np.array([beyond]), colors, gap
        )
        ticks, labels = [*ticks, beyond], [*labels, "missing"]
    canvas.draw.xticks(ticks, list(map(canvas.text, labels)), target)
    return places


def as_numbers(x: np.ndarray) -> np.ndarray:
    """Return floats. Durations become days, and dates become days since 1970."""
    if x.dtype.kind == "M":
        x = x - np.datetime64("1970-01-01")
    return x / np.timedelta64(1, "D") if x.dtype.kind == "m" else x.astype(float)


def _ticks(x: np.ndarray) -> tuple[list[float], list[str]]:
    """Return the positions and labels of a few round ticks within the sorted numbers or dates."""
    from matplotlib import ticker

    low, high = as_numbers(x[[0, -1]])
    if x.dtype.kind != "M":
        ticks = [t for t in ticker.MaxNLocator(4).tick_values(low, high) if low <= t <= high]
        return ticks, [f"{tick:g}" for tick in ticks]
    # Find the coarsest unit that puts at least two round dates within the range.
    for unit in ("Y", "M", "D", "m", "s", "us"):
        first, last = x[[0, -1]].astype(f"M8[{unit}]")
        if (n := int((last - first).astype(int))) >= 2:
            break
    shown = first + np.arange(1, n + 1, max(math.ceil(n / 3), 1)).astype(f"m8[{unit}]")
    return list(as_numbers(shown.astype(x.dtype))), [str(t).replace("T", "\n") for t in shown]


def as_series(values: Any) -> pd.Series:
    """Return a column as a series, with numbers as floats and dates without their time zone."""
    series = pd.Series(values if isinstance(values, _READ_BY_PANDAS) else np.asarray(values))
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_localize(None)
    return series.astype(float) if series.dtype.kind in "fiu" else series
