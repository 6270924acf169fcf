"""Plots of what a forest found: partial effects and importance."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_cloglog.data.options import choose_columns, require_count
from pymc_cloglog.plots.bands import Bands, draw_series, require_dim, summarise, summarise_rows
from pymc_cloglog.plots.canvas import GUIDE_COLOR, ONE_PANEL, Canvas

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

_MOST_PANELS = 24
_AXIS_LABELS = {
    "importance": "fall in R² when left out",
    "inclusion": "share of splits",
    "by_column": "interaction with the stage (log hazard)",
}


def plot_partial_effects(
    effects: Mapping[str, xr.DataArray],
    columns: Any = None,
    *,
    center: bool | None = None,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """One panel for each column, on a common scale, with a colour for each stage or category.

    Of more than ten stages, five are shown, evenly spaced from the first to the last. On a forest's
    own scale, the axis says which way larger values move the outcome.

    Parameters
    ----------
    effects : dict of xarray.DataArray
        What `partial_dependence` returns, or the ``effects`` of `project`. Individual curves are
        drawn as thin lines of their posterior means, behind their average.
    columns : str or sequence of str, optional
        The panels, in order. By default all.
    center : bool, optional
        Subtract each draw's mean over the column's distribution. By default this is done for the
        partial dependence of a forest's values, whose level trades with the baseline.
    ci_prob : float
        The probability within the equal-tailed, pointwise bands around the posterior mean.
    backend : {"matplotlib", "plotly", "bokeh"}, optional
        By default ArviZ's.
    plot_collection : arviz_plots.PlotCollection, optional
        Draw on this, such as the result of an earlier plot, in new colours.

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
    panels = _read_panels(effects, columns, center)
    bands = [summarise_rows(effect, "at", ci_prob) for effect in panels.values()]
    title, labels = bands[0].title, bands[0].labels
    inches = ONE_PANEL if len(panels) == 1 else (3.0, 2.6)
    canvas = Canvas(len(panels), inches, len(labels) > 1, backend, plot_collection)
    colors = canvas.next_colors(len(labels))
    for i, (name, effect) in enumerate(panels.items()):
        target = canvas.targets[i]
        draw_series(canvas, target, bands[i], colors)
        canvas.name_axes(target, name, "" if i % canvas.columns else str(effect.name or ""))
        if effect.attrs.get("scale") == "effect":
            canvas.draw_level(target, 0.0)
    limits = [y for b in bands for y in (b.low, b.high, b.individual) if y is not None]
    canvas.share_y_range(np.concatenate(limits, axis=None))
    if len(labels) > 1:
        canvas.add_legend(title, labels, colors)
    return canvas.collection


def _read_panels(effects: Any, columns: Any, center: bool | None) -> dict[str, xr.DataArray]:
    if isinstance(effects, xr.DataArray):
        effects = {effects.attrs.get("column", ""): effects}
    if not isinstance(effects, Mapping):
        raise TypeError("effects must be partial_dependence(...), or project(...).effects.")
    panels = {name: effects[name] for name in choose_columns(columns, list(effects))}
    if len(panels) > _MOST_PANELS:
        raise ValueError(f"{len(panels)} panels are too many. Name up to {_MOST_PANELS} columns.")
    return {name: _as_shown(effect, center) for name, effect in panels.items()}


def _as_shown(effect: xr.DataArray, center: bool | None) -> xr.DataArray:
    """Centred if it should be, and named by the label of its axis."""
    require_dim(effect, "at", "partial_dependence")
    name, scale, meaning = effect.name, effect.attrs.get("scale"), effect.attrs.get("larger_means")
    if center or (center is None and scale == "predictor"):
        shares = effect.coords.get("share", xr.ones_like(effect["at"], float))
        average = effect.mean("row") if "row" in effect.dims else effect
        effect, scale = effect - average.weighted(shares).mean("at"), "effect"
    label = f"effect on {name}" if scale == "effect" else name
    if meaning:
        label = f"{label}\n(larger {name}: {meaning})"
    return effect.rename(label).assign_attrs(scale=scale)


def plot_importance(
    importance: xr.DataArray,
    *,
    top: int = 20,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Columns in order of their posterior mean importance, with credible intervals.

    Parameters
    ----------
    importance : xarray.DataArray
        The ``importance`` of `project`, what `variable_inclusion` returns, or the ``by_column`` of
        `nonproportionality`.
    top : int
        The most columns to show.
    ci_prob : float
        The probability within the equal-tailed, pointwise bands around the posterior mean.
    backend : {"matplotlib", "plotly", "bokeh"}, optional
        By default ArviZ's.
    plot_collection : arviz_plots.PlotCollection, optional
        Draw on this, such as the result of an earlier plot, in new colours.
        The earlier plot's columns and order are kept.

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
    ...     plot = pc.plot_importance(pc.project(idata).importance)
    """
    require_dim(importance, "column", "project(...).importance")
    require_count("top", top, 1)
    bands = summarise(importance, "column", ci_prob)
    n, several = min(top, len(bands.x)), len(bands.labels) > 1
    height = 0.9 + n * max(0.28, 0.12 * len(bands.labels))
    canvas = Canvas(1, (5.2, height), several, backend, plot_collection)
    ranked = [str(name) for name in bands.x[np.argsort(-bands.mean.mean(axis=0))[:n]]]
    names = canvas.collection.viz.attrs.setdefault("columns_shown", ranked)
    known = list(map(str, bands.x))
    shown = [known.index(name) for name in choose_columns(names, known)]
    colors = canvas.next_colors(len(bands.labels))
    _draw_ranked(canvas, bands, shown, colors)
    quantity = str(importance.name or "")
    canvas.name_axes(canvas.targets[0], _AXIS_LABELS.get(quantity, quantity), "")
    if several:
        canvas.add_legend(bands.title, bands.labels, colors)
    return canvas.collection


def _draw_ranked(canvas: Canvas, bands: Bands, shown: list[int], colors: list[str]) -> None:
    """The intervals of the points ``shown``, from the top down."""
    target, names = canvas.targets[0], bands.x[shown]
    places = -np.arange(len(shown))
    for k, color in enumerate(colors):
        y = places - (k - (len(colors) - 1) / 2) * min(0.2, 0.7 / len(colors))
        for j, place in zip(shown, y, strict=True):
            ends = np.array([bands.low[k, j], bands.high[k, j]])
            canvas.draw.line(ends, np.full(2, place), target, color=color)
        canvas.draw.scatter(bands.mean[k, shown], y, target, color=color)
    canvas.draw.vline(0.0, target, color=GUIDE_COLOR, width=0.6)
    canvas.draw.yticks(places, list(map(canvas.text, names)), target)
    canvas.draw.ylim((0.4 - len(shown), 0.6), target)
