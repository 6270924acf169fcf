"""Posterior means with credible bands, as curves over numbers or as points over labels."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.plots.canvas import MOST_SERIES, Canvas

_SAMPLE_DIMS = ("chain", "draw", "sample")
_MOST_TICKS = 30
_STAGES_SHOWN = 5


class Bands(NamedTuple):
    """Each of ``mean``, ``low`` and ``high`` has shape (series, points)."""

    x: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    title: str  # of the series
    labels: list[str]
    individual: np.ndarray | None = None  # (series, rows, points), drawn as thin lines


def require_dim(values: object, dim: str, source: str) -> None:
    if not isinstance(values, xr.DataArray) or dim not in values.dims:
        raise TypeError(f"This plots an array with a {dim!r} dimension, as {source} returns.")


def summarise(values: xr.DataArray, along: str, ci_prob: float) -> Bands:
    """Equal-tailed bands along one dimension, with a series for each entry of the others."""
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie strictly between 0 and 1, but is {ci_prob!r}.")
    values, samples = _thin_stages(values), _sample_dims(values)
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
    """As `summarise`, of the mean over any rows, with each row's posterior mean beside it."""
    if "row" not in values.dims:
        return summarise(values, along, ci_prob)
    bands = summarise(values.mean("row"), along, ci_prob)
    means = _thin_stages(values).mean(_sample_dims(values)).transpose(..., "row", along).values
    return bands._replace(individual=means.reshape(len(bands.mean), -1, len(bands.x)))


def _sample_dims(values: xr.DataArray) -> list[str]:
    return [dim for dim in _SAMPLE_DIMS if dim in values.dims]


def _thin_stages(values: xr.DataArray) -> xr.DataArray:
    if (stages := values.sizes.get("stage", 0)) <= MOST_SERIES:
        return values
    return values.isel(stage=np.linspace(0, stages - 1, _STAGES_SHOWN).round().astype(int))


def _series_labels(coords: Sequence[np.ndarray]) -> list[str]:
    entries = pd.MultiIndex.from_product(coords) if coords else [()]
    labels = [", ".join(map(short, entry)) for entry in entries]
    return [f"{x} ({i + 1})" if labels.count(x) > 1 else x for i, x in enumerate(labels)]


def short(label: object) -> str:
    return f"{label:g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")


def draw_series(
    canvas: Canvas, target: Any, bands: Bands, colors: Sequence[str], discrete: bool = False
) -> np.ndarray:
    """Curves if the points are numbers or dates, and otherwise intervals side by side.

    Returns where each series has each point on the horizontal axis.
    """
    if not discrete and bands.x.dtype.kind in "fiuMm" and pd.notna(bands.x).sum() > 2:
        return _draw_curves(canvas, target, bands, colors)
    labels = ["missing" if pd.isna(x) else short(x) for x in pd.Index(bands.x)]
    places = _draw_points(canvas, target, bands, np.arange(len(labels)), colors, 1.0)
    _draw_individual(canvas, target, bands, np.arange(len(labels)), colors)
    _label_levels(canvas, target, labels)
    return places


def _at(bands: Bands, index: np.ndarray) -> Bands:
    x, mean, low, high = (values[..., index] for values in bands[:4])
    individual = None if bands.individual is None else bands.individual[..., index]
    return bands._replace(x=x, mean=mean, low=low, high=high, individual=individual)


def _draw_individual(
    canvas: Canvas, target: Any, bands: Bands, x: np.ndarray, colors: Sequence[str]
) -> None:
    if bands.individual is None or not bands.individual.size:
        return
    alpha = float(np.clip(2 / bands.individual.shape[1] ** 0.5, 0.03, 0.5))
    for curves, color in zip(bands.individual, colors, strict=True):
        canvas.draw.multiple_lines(x, curves.T, target, color=color, alpha=alpha, width=0.5)


def _draw_points(
    canvas: Canvas, target: Any, bands: Bands, x: np.ndarray, colors: Sequence[str], room: float
) -> np.ndarray:
    n = len(colors)
    shifts = (np.arange(n) - (n - 1) / 2) * room * min(0.15, 0.7 / n)
    for mean, low, high, shift, color in zip(*bands[1:4], shifts, colors, strict=True):
        for place, bottom, top in zip(x + shift, low, high, strict=True):
            canvas.draw.line(np.array([place, place]), np.array([bottom, top]), target, color=color)
        canvas.draw.scatter(x + shift, mean, target, color=color)
    return x + shifts[:, None]


def _label_levels(canvas: Canvas, target: Any, labels: list[str]) -> None:
    places = np.arange(len(labels))[:: -(-len(labels) // _MOST_TICKS)]
    letters = (30 if len(canvas.targets) > 1 else 50) // len(places)
    wrapped = [textwrap.wrap(labels[i], max(letters, 1), break_long_words=False) for i in places]
    fits = all(len(lines) <= 3 and max(map(len, lines), default=0) <= letters for lines in wrapped)
    if fits:
        canvas.draw.xticks(places, [canvas.text("\n".join(lines)) for lines in wrapped], target)
    else:
        canvas.slant_ticks(target, places, [labels[i] for i in places])
    canvas.draw.xlim((-0.5, len(labels) - 0.5), target)


def _draw_curves(canvas: Canvas, target: Any, bands: Bands, colors: Sequence[str]) -> np.ndarray:
    missing, places = pd.isna(bands.x), np.tile(as_numbers(bands.x), (len(colors), 1))
    curves = _at(bands, np.argsort(bands.x, kind="stable")[: (~missing).sum()])
    x = as_numbers(curves.x)
    _draw_individual(canvas, target, curves, x, colors)
    for mean, low, high, color in zip(*curves[1:4], colors, strict=True):
        has = ~np.isnan(mean)
        canvas.draw.fill_between_y(x[has], low[has], high[has], target, color=color, alpha=0.22)
        canvas.draw.line(x[has], mean[has], target, color=color)
    if not missing.any() and bands.x.dtype.kind != "M":
        return places
    ticks, labels = _ticks(curves.x)
    if missing.any():
        room = 0.35 * (x[-1] - x[0])
        beyond = x[-1] + room
        apart = _at(bands, missing), np.array([beyond])
        places[:, missing] = _draw_points(canvas, target, *apart, colors, room)
        ticks, labels = [*ticks, beyond], [*labels, "missing"]
    canvas.draw.xticks(ticks, list(map(canvas.text, labels)), target)
    return places


def as_numbers(x: np.ndarray) -> np.ndarray:
    """Dates and durations in days."""
    if x.dtype.kind == "M":
        x = x - np.datetime64("1970-01-01")
    return x / np.timedelta64(1, "D") if x.dtype.kind == "m" else x.astype(float)


def _ticks(x: np.ndarray) -> tuple[list[float], list[str]]:
    from matplotlib import ticker

    low, high = as_numbers(x[[0, -1]])
    if x.dtype.kind != "M":
        ticks = [t for t in ticker.MaxNLocator(4).tick_values(low, high) if low <= t <= high]
        return ticks, [f"{tick:g}" for tick in ticks]
    # The coarsest unit that still gives two round dates.
    for unit in ("Y", "M", "D", "m", "s", "us"):
        first, last = x[[0, -1]].astype(f"M8[{unit}]")
        if (n := int((last - first).astype(int))) >= 2:
            break
    shown = first + np.arange(1, n + 1, max(-(-n // 3), 1)).astype(f"m8[{unit}]")
    return list(as_numbers(shown.astype(x.dtype))), [str(t).replace("T", "\n") for t in shown]
