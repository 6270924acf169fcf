"""Plot what a forest found: partial effects and importance.

The functions at the end draw named values one below another. `plot_explanation` uses them too.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cloglog.data.arguments import choose_columns, require_count
from pymc_cloglog.plots.bands import Bands, draw_series, require_dim, summarise, summarise_rows
from pymc_cloglog.plots.canvas import GUIDE_COLOR, MOST_SERIES, ONE_PANEL, Canvas
from pymc_cloglog.plots.effects import fixed_at

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

_MOST_PANELS = 24
_CURVES_OF_A_PAIR = 5
# A longer name than this gets a line of its own in the label of a panel's axis.
_MOST_LETTERS = 15
_AXIS_LABELS = {
    "importance": "fall in R² when left out",
    "inclusion": "share of splits",
    "by_column": "interaction with the stage (log hazard)",
}


def plot_partial_effects(
    effects: Mapping[Any, xr.DataArray],
    columns: Any = None,
    *,
    center: bool | None = None,
    sharey: bool = True,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Plot a panel for each column, with a colour for each stage or category.

    Of more than ten stages, five are shown, evenly spaced from the first to the last. On a forest's
    own scale, the axis says which way larger values move the outcome. Dots along the bottom show
    where the rows are, by their area.

    A pair is drawn alone, as a curve over its first column for each value of the second. If the
    second has more than ten levels, or more than five numbers, five are shown. Of two classes, only
    the second is shown.

    Parameters
    ----------
    effects : dict of xarray.DataArray
        What `partial_dependence` returns, or the ``effects`` of `project`. Individual curves are
        drawn as thin lines of their posterior means, behind their average.
    columns : str, or sequence of str and of pairs, optional
        The panels, in order. By default all.
    center : bool, optional
        Subtract each draw's mean over the column's distribution. By default this is done for the
        partial dependence of a forest's values, since the data do not separate their level from the
        baseline.
    sharey : bool
        Give all panels one vertical range, so that the sizes of the effects can be compared. With
        False each panel has its own, which shows the shape and the interval of a small effect.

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
    ...     plot = pc.plot_partial_effects(pc.partial_dependence(idata))
    """
    if not isinstance(sharey, bool | np.bool_):
        raise TypeError(f"sharey must be True or False, but is {sharey!r}.")
    panels = _read_panels(effects, columns, center)
    bands = [summarise_rows(effect, "at", ci_prob) for effect in panels.values()]
    title, labels = bands[0].title, bands[0].labels
    inches = ONE_PANEL if len(panels) == 1 else (3.0, 2.6)
    canvas = Canvas(len(panels), inches, len(labels) > 1, backend, plot_collection)
    colors = canvas.next_colors(len(labels))
    reached = [_heights(b) for b in bands]
    if sharey:
        reached = [np.concatenate(reached)] * len(bands)
    for i, (name, effect) in enumerate(panels.items()):
        target, strips = canvas.targets[i], _strips(reached[i], effect)
        places = draw_series(canvas, target, bands[i], colors)
        _draw_shares(canvas, target, effect, places.mean(axis=0), strips, colors)
        canvas.name_axes(target, name, "" if i % canvas.columns else str(effect.name or ""))
        if effect.attrs.get("scale") == "effect":
            canvas.draw_level(target, 0.0)
        canvas.cover(i, np.append(reached[i], strips))
    if len(labels) > 1:
        canvas.add_legend(title, labels, colors)
    return canvas.collection


def _heights(bands: Bands) -> np.ndarray:
    """Return the heights that a panel's bands and individual curves reach, as one vector."""
    parts = bands.low, bands.high, bands.individual
    return np.concatenate([y for y in parts if y is not None], axis=None)


def _strips(limits: np.ndarray, effect: xr.DataArray) -> np.ndarray:
    """Return the height of each strip of dots, below the values ``limits`` that the curves reach.

    A single column has one strip, and a pair has one for each value of its second column.
    """
    limits = limits[np.isfinite(limits)]
    n = effect.sizes.get("at_second", 1)
    low, span = (limits.min(), np.ptp(limits)) if len(limits) else (0.0, 0.0)
    return low - 0.05 * (span or 1) * np.arange(1, n + 1)


def _draw_shares(
    canvas: Canvas, target: Any, effect: xr.DataArray, x: np.ndarray, y: np.ndarray, colors: Any
) -> None:
    """Draw strips of dots at the heights ``y``. Their areas show the rows' share at each ``x``."""
    if "share" not in effect.coords:
        return
    shares = effect["share"].transpose(..., "at").values.reshape(len(y), -1)
    # A pair's dots take the colours of its curves, unless those also stand for something else.
    colors = colors if len(colors) == len(y) > 1 else ["#717581"] * len(y)
    for strip, height, color in zip(shares / shares.sum(), y, colors, strict=True):
        areas = np.minimum(300 * len(y) ** 0.5 * strip[strip > 0], 200)
        canvas.draw_dots(target, x[strip > 0], np.full(len(areas), height), color, 0.5, areas)


def _read_panels(effects: Any, columns: Any, center: bool | None) -> dict[str, xr.DataArray]:
    """Return the effect to draw in each panel, by the name of the column on its horizontal axis."""
    if isinstance(effects, xr.DataArray):
        effects = {effects.attrs.get("column", ""): effects}
    if not isinstance(effects, Mapping):
        raise TypeError("effects must be partial_dependence(...), or project(...).effects.")
    by_text = {str(key): effect for key, effect in effects.items()}
    panels = {name: by_text[name] for name in choose_columns(columns, list(by_text))}
    if len(panels) > _MOST_PANELS:
        raise ValueError(f"{len(panels)} panels are too many. Name up to {_MOST_PANELS} columns.")
    panels = {name: _as_shown(effect, center) for name, effect in panels.items()}
    pairs = [name for name, effect in panels.items() if "at_second" in effect.dims]
    if not pairs:
        return panels
    if len(panels) > 1:
        raise ValueError(f"A pair is drawn alone. Choose it, as in columns=[{pairs[0]}].")
    [pair] = panels.values()
    return {pair.attrs["column"]: _few_curves(pair)}


def _few_curves(pair: xr.DataArray) -> xr.DataArray:
    """Reduce a pair's effect to few enough values of its second column to tell the curves apart."""
    if pair.sizes.get("category") == 2:
        pair = pair.isel(category=[1]).rename(f"{pair.name} of {pair['category'].values[1]}")
    n, has_order = pair.sizes["at_second"], pair["at_second"].dtype.kind in "fiuMm"
    if n <= (_CURVES_OF_A_PAIR if has_order else MOST_SERIES):
        return pair
    shares = pair["share"].transpose("at", "at_second").values
    if not has_order:  # Keep the most frequent levels.
        return pair.isel(at_second=np.sort(np.argsort(-shares.sum(axis=0))[:_CURVES_OF_A_PAIR]))
    # Cut the values into runs, with any missing value apart. The middle value of each run is shown,
    # and takes the whole run's share of the rows.
    runs = np.array_split(np.flatnonzero(pd.notna(pair["at_second"].values)), _CURVES_OF_A_PAIR)
    runs += [np.flatnonzero(pd.isna(pair["at_second"].values))]
    runs = [run for run in runs if len(run)]
    shares = np.column_stack([shares[:, run].sum(axis=1) for run in runs])
    pair = pair.isel(at_second=[run[len(run) // 2] for run in runs])
    return pair.assign_coords(share=(("at", "at_second"), shares))


def _as_shown(effect: xr.DataArray, center: bool | None) -> xr.DataArray:
    """Centre an effect if it should be centred, and rename it to the label of its vertical axis.

    `ColumnGrid.describe`, in `analysis.explain.grids`, sets the attributes that are read here.
    """
    require_dim(effect, "at", "partial_dependence")
    name, scale, meaning = effect.name, effect.attrs.get("scale"), effect.attrs.get("larger_means")
    if center or (center is None and scale == "predictor"):
        shares = effect.coords.get("share", xr.ones_like(effect["at"], float))
        average = effect.mean("row") if "row" in effect.dims else effect
        middle = average.weighted(shares).mean(shares.dims)
        effect, scale = (effect - middle).assign_attrs(effect.attrs), "effect"
    gap = "\n" if len(str(name)) > _MOST_LETTERS else " "
    label = f"effect on{gap}{name}" if scale == "effect" else name
    if meaning:
        label = f"{label}\n(larger {name}: {meaning})"
    if "output" in effect.coords:
        label = f"{label}{fixed_at(effect, 'at', 'output')}"
    return effect.rename(label).assign_attrs(scale=scale)


def plot_importance(
    importance: pd.DataFrame | xr.DataArray,
    *,
    top: int = 20,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Plot columns or pairs in order of importance, with credible intervals if there are draws.

    Parameters
    ----------
    importance : pandas.DataFrame or xarray.DataArray
        What `importance`, `interactions` or `variable_inclusion` returns, the ``importance`` of
        `project`, or the ``by_column`` of `nonproportionality`.
    top : int
        The most columns to show.
    plot_collection : arviz_plots.PlotCollection, optional
        Draw on an earlier plot of importance, in new colours. Its columns and order are kept.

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
    ...     plot = pc.plot_importance(pc.importance(idata))
    """
    if isinstance(importance, pd.DataFrame):
        return _plot_table(importance, top, backend, plot_collection)
    require_dim(importance, "column", "project(...).importance")
    bands = summarise(importance, "column", ci_prob)
    canvas = _plot_largest(bands, top, backend, plot_collection)
    quantity = str(importance.name or "")
    label = _AXIS_LABELS.get(quantity, quantity) + fixed_at(importance, "column", "output")
    canvas.name_axes(canvas.targets[0], label, "")
    return canvas.collection


def _plot_table(
    table: pd.DataFrame, top: int, backend: str | None, collection: "PlotCollection | None"
) -> "PlotCollection":
    """Draw a line from zero to each share, in one colour if it is selected and another if not."""
    if not {"share", "selected"} <= set(table) or table.empty:
        raise TypeError("This plots the rows that pc.importance or pc.interactions returns.")
    is_pairs = "second" in table
    names = table["first"] + " and " + table["second"] if is_pairs else table.index
    kinds = np.array([table["selected"], ~table["selected"]])
    shares = np.where(kinds, table["share"], np.nan)
    bands = Bands(np.array(names), shares, 0 * shares, shares, "", ["selected", "not selected"])
    canvas = _plot_largest(bands, top, backend, collection)
    canvas.name_axes(canvas.targets[0], "share of the variance" if is_pairs else "share", "")
    return canvas.collection


def _plot_largest(
    bands: Bands, top: int, backend: str | None, collection: "PlotCollection | None"
) -> Canvas:
    """Draw the ``top`` columns with the largest means, or those of an earlier plot."""
    require_count("top", top, 1)
    canvas = ranked_canvas(min(top, len(bands.x)), bands.labels, backend, collection)
    order = np.argsort(-np.nansum(bands.mean, axis=0), kind="stable")[:top]
    names = canvas.collection.viz.attrs.setdefault("columns_shown", list(map(str, bands.x[order])))
    known = list(map(str, bands.x))
    draw_ranked(canvas, bands, [known.index(name) for name in choose_columns(names, known)])
    return canvas


def ranked_canvas(
    n: int, series: list[str], backend: str | None, collection: "PlotCollection | None"
) -> Canvas:
    """Return a single panel that is tall enough for ``n`` names, each with all the series."""
    height = 0.9 + n * max(0.28, 0.12 * len(series))
    return Canvas(1, (5.2, height), len(series) > 1, backend, collection)


def draw_ranked(canvas: Canvas, bands: Bands, shown: list[int]) -> None:
    """Draw a horizontal interval for each point whose index is in ``shown``, from the top down."""
    target, colors = canvas.targets[0], canvas.next_colors(len(bands.labels))
    known = ~np.isnan(bands.mean[:, shown])
    spacing = min(0.2, 0.7 / len(colors)) * (known.sum(axis=0).max() > 1)
    for k, color in enumerate(colors):
        y = -np.flatnonzero(known[k]) - (k - (len(colors) - 1) / 2) * spacing
        points = np.array(shown)[known[k]]
        for j, place in zip(points, y, strict=True):
            ends = np.array([bands.low[k, j], bands.high[k, j]])
            canvas.draw.line(ends, np.full(2, place), target, color=color)
        canvas.draw.scatter(bands.mean[k, points], y, target, color=color)
    name_ranked(canvas, bands.x[shown].tolist())
    if len(colors) > 1:
        canvas.add_legend(bands.title, bands.labels, colors)


def name_ranked(canvas: Canvas, names: list[str]) -> None:
    """Write the names down the vertical axis, at 0, -1, -2 and so on, and draw a line at zero."""
    target = canvas.targets[0]
    canvas.draw.vline(0.0, target, color=GUIDE_COLOR, width=0.6)
    canvas.draw.yticks(-np.arange(len(names)), list(map(canvas.text, names)), target)
    canvas.draw.ylim((0.4 - len(names), 0.6), target)
