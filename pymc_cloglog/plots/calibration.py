"""Plot the calibration that `score` measured."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_cloglog.analysis.scores.result import Scores
from pymc_cloglog.plots.canvas import GUIDE_COLOR, ONE_PANEL, Canvas

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

_MOST_PANELS = 12


def plot_calibration(
    scores: Scores, *, backend: str | None = None, plot_collection: "PlotCollection | None" = None
) -> "PlotCollection":
    """Plot held-out outcomes against what was predicted for them.

    For each class, or each of up to three times, rows are binned by their predicted probability.
    The observed shares, with 95% intervals, should lie along the diagonal.

    For other numbers it is the histogram of the probability integral transform (PIT), the
    predicted probability below each outcome. It should stay flat, within the grey 95% band. A U
    means that the predictions are too narrow, a hump too wide, and a slope biased.

    Parameters
    ----------
    scores : Scores
        From `score`. Of more than twelve classes, the most frequent are shown.
    plot_collection : arviz_plots.PlotCollection, optional
        Draw on this, such as the plot of another model, in a new colour.

    Returns
    -------
    arviz_plots.PlotCollection
        Its ``show`` and ``savefig`` display and save the figure.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, mu=0.0, sigma=1.0)
    ...     y = pm.Normal("y", f, 1.0, observed=rng.normal(size=60))
    ...     idata = pm.sample()
    ...     plot = pc.plot_calibration(pc.score(idata, rng.normal(size=60), X))
    """
    if not isinstance(scores, Scores):
        raise TypeError(f"This plots what pc.score returns, not a {type(scores).__name__}.")
    if (bins := scores.calibration) is None:
        raise ValueError(
            "These scores have no calibration. pc.score gives none if a row's outcome is several "
            "numbers, has no distribution function, or is known only to lie in an interval."
        )
    if "pit" in bins.dims:
        canvas = Canvas(1, ONE_PANEL, False, backend, plot_collection)
        _draw_histogram(canvas, bins)
        return canvas.collection
    dim = str(bins["observed"].dims[0])
    shown = np.sort(np.argsort(-bins["observed"].fillna(0).sum("bin").values)[:_MOST_PANELS])
    canvas = Canvas(len(shown), (3.4, 3.3), False, backend, plot_collection)
    [color] = canvas.next_colors(1)
    for k, target in zip(shown, canvas.targets, strict=True):
        panel = bins.isel({dim: k}).dropna("bin")
        label = panel[dim].item()
        title = f"event by time {label:.4g}" if dim == "time" else label
        canvas.draw.title(canvas.text(title), target)
        _draw_bins(canvas, target, panel, color)
    return canvas.collection


def _draw_bins(canvas: Canvas, target: Any, bins: xr.Dataset, color: str) -> None:
    """Draw each bin's observed share and its interval against the predicted probability."""
    x, y, lower, upper = (bins[name].values for name in ("expected", "observed", "lower", "upper"))
    if len(x):
        ends = np.array([min(x.min(), lower.min()), max(x.max(), upper.max())])
        canvas.draw.line(ends, ends, target, color=GUIDE_COLOR)
    for place, bottom, top in zip(x, lower, upper, strict=True):
        canvas.draw.line(np.array([place, place]), np.array([bottom, top]), target, color=color)
    canvas.draw.scatter(x, y, target, color=color)
    canvas.name_axes(target, "predicted probability", "observed share")


def _draw_histogram(canvas: Canvas, bins: xr.Dataset) -> None:
    """Draw the PIT histogram as steps, over the band in which a calibrated model would lie."""
    [target], [color] = canvas.targets, canvas.next_colors(1)
    x = np.linspace(0, 1, bins.sizes["pit"] + 1).repeat(2)[1:-1]
    y, lower, upper = (bins[name].values.repeat(2) for name in ("observed", "lower", "upper"))
    canvas.draw.fill_between_y(x, lower, upper, target, color=GUIDE_COLOR, alpha=0.35)
    canvas.draw.line(x, y, target, color=color)
    canvas.draw_level(target, 0.0)
    canvas.name_axes(target, "predicted probability below the outcome (PIT)", "share of rows")
