"""Plot the results of the ``predict_*`` functions."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_cloglog.plots.bands import draw_series, require_dim, summarise
from pymc_cloglog.plots.canvas import ONE_PANEL, Canvas

if TYPE_CHECKING:
    from arviz_plots import PlotCollection


def plot_proba(
    probabilities: xr.DataArray,
    *,
    along: Any = None,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Plot class probabilities with credible intervals.

    Parameters
    ----------
    probabilities : xarray.DataArray
        From `predict_proba`, or a mean or difference of such arrays. Each of up to ten rows gets a
        colour, and its label in the legend: give the new rows a telling index.
    along : series or array_like, optional
        A covariate's value at each row, in order. Each category is then a curve over it. The rows
        should differ in nothing else; otherwise see `partial_dependence`.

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
    ...     plot = pc.plot_proba(pc.predict_proba(idata, {"age": [50, 70], "treated": 1}))
    """
    require_dim(probabilities, "category", "predict_proba")
    dim = xlabel = "category"
    if along is not None:
        if np.shape(along) != (probabilities.sizes.get("row"),):
            raise ValueError("along must hold one value for each row, such as new_rows['age'].")
        probabilities = probabilities.assign_coords(row=np.asarray(along))
        dim, xlabel = "row", str(getattr(along, "name", None) or "")
    return _plot(probabilities, dim, (xlabel, "probability"), ci_prob, backend, plot_collection)


def plot_survival(
    survival: xr.DataArray,
    *,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Plot the curves from `predict_survival`, with credible bands.

    It also draws `predict_rmst` and `predict_cumulative_incidence`, under their own names.

    Parameters
    ----------
    survival : xarray.DataArray
        From `predict_survival`. Each of up to ten rows gets a colour and a label.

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
    ...     t = pc.PiecewiseExponential("t", r, observed=rng.exponential(5, 60))
    ...     idata = pm.sample()
    ...     curves = pc.predict_survival(idata, range(10), {"age": 50, "treated": 1})
    >>> plot = pc.plot_survival(curves)
    """
    require_dim(survival, "time", "predict_survival")
    labels = "time", _quantity(survival, "survival")
    return _plot(survival, "time", labels, ci_prob, backend, plot_collection)


def plot_hazard(
    hazard: xr.DataArray,
    *,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Plot the hazards from `predict_hazard` as steps, with credible bands.

    Each time's hazard is drawn back to the time before it, as bins are closed on the right. A
    cumulative hazard is drawn as a line.

    Parameters
    ----------
    hazard : xarray.DataArray
        From `predict_hazard`. Each of up to ten rows gets a colour and a label.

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
    ...     t = pc.PiecewiseExponential("t", r, observed=rng.exponential(5, 60))
    ...     idata = pm.sample()
    ...     curves = pc.predict_hazard(idata, range(10), {"age": 50, "treated": 1})
    >>> plot = pc.plot_hazard(curves)
    """
    require_dim(hazard, "time", "predict_hazard")
    if hazard.sizes["time"] > 2 and hazard.name not in ("cumulative_hazard", "expected_events"):
        hazard = hazard.sortby("time")
        # Repeat each point to make steps. The times [1, 2, 3] become [1, 1, 2, 2, 3], and the
        # hazards [a, b, c] become [a, b, b, c, c].
        twice = np.arange(hazard.sizes["time"]).repeat(2)
        hazard = hazard.isel(time=twice[1:]).assign_coords(time=hazard["time"].values[twice[:-1]])
    labels = "time", _quantity(hazard, "hazard")
    return _plot(hazard, "time", labels, ci_prob, backend, plot_collection)


def plot_density(
    density: xr.DataArray,
    *,
    ci_prob: float = 0.95,
    backend: str | None = None,
    plot_collection: "PlotCollection | None" = None,
) -> "PlotCollection":
    """Plot the curves from `predict_density` or `predict_cdf`, with credible bands.

    Parameters
    ----------
    density : xarray.DataArray
        From `predict_density`. Each of up to ten rows gets a colour and a label.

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
    ...     density = pc.predict_density(idata, np.linspace(-3, 3), {"age": [50, 70], "treated": 1})
    >>> plot = pc.plot_density(density)
    """
    require_dim(density, "value", "predict_density")
    labels = "outcome", _quantity(density, "density")
    return _plot(density, "value", labels, ci_prob, backend, plot_collection)


def _quantity(values: xr.DataArray, default: str) -> str:
    """Return the array's name as the label of an axis."""
    return str(values.name or default).replace("_", " ")


def _plot(
    values: xr.DataArray,
    dim: str,
    axes: tuple[str, str],
    ci_prob: float,
    backend: str | None,
    plot_collection: "PlotCollection | None",
) -> "PlotCollection":
    """Draw one panel of bands along ``dim``. ``axes`` holds the horizontal and vertical labels."""
    bands = summarise(values, dim, ci_prob)
    several = len(bands.labels) > 1
    canvas = Canvas(1, ONE_PANEL, several, backend, plot_collection)
    colors, target = canvas.next_colors(len(bands.labels)), canvas.targets[0]
    draw_series(canvas, target, bands, colors, discrete=dim == "category")
    canvas.name_axes(target, *axes)
    # A line at zero keeps it in view. It is the floor of a probability, a hazard or a density, and
    # the point of reference for a difference of them.
    canvas.draw_level(target, 0.0)
    if several:
        canvas.add_legend(bands.title, bands.labels, colors)
    return canvas.collection
