"""Lay out a grid of panels, and hide the differences between the backends of arviz-plots."""

import html
import math
import re
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from arviz_plots import PlotCollection

# These are Petroff's ten colours, which stay distinct under the common kinds of colour blindness.
_COLORS = (
    "#3f90da",
    "#e76300",
    "#832db6",
    "#94a4a2",
    "#bd1f01",
    "#ffa90e",
    "#a96b59",
    "#92dadd",
    "#b9ac70",
    "#717581",
)
MOST_SERIES = len(_COLORS)
GUIDE_COLOR = "#bbbbbb"
ONE_PANEL = (4.8, 3.4)  # the width and height, in inches
_LEGEND_INCHES = 1.2
_LEGEND_STYLES: dict[str, Any] = {"matplotlib": {"frameon": False}, "bokeh": {"margin": 0}}
_DOTS_PER_INCH = 120
_INCHES_PER_LETTER = 0.045  # the height that each letter of a slanted label needs


class Canvas:
    """The panels of one figure, with the drawing steps that all our plots share.

    Parameters
    ----------
    inches : tuple of float
        The width and height of each panel.
    legend : bool
        Whether to leave space for a legend.
    plot_collection : PlotCollection, optional
        An existing collection to draw on. Its ``viz.attrs`` record the colours and the range that
        earlier plots have used.

    Attributes
    ----------
    collection : PlotCollection
        The figure, which the public plotting functions return.
    draw : module
        The backend's drawing functions.
    targets : list
        The backend's object for each panel.
    columns : int
        The number of panels side by side.
    """

    def __init__(
        self,
        n_panels: int,
        inches: tuple[float, float],
        legend: bool,
        backend: str | None,
        plot_collection: "PlotCollection | None",
    ) -> None:
        self.columns = 2 if n_panels == 4 else min(n_panels, 3)
        if plot_collection is None:
            width = inches[0] * self.columns + _LEGEND_INCHES * legend
            size = width, inches[1] * math.ceil(n_panels / self.columns)
            plot_collection = _new_collection(n_panels, self.columns, size, backend)
        self.collection, self.targets = plot_collection, _targets(plot_collection, n_panels)
        self.draw = import_module(f"arviz_plots.backend.{plot_collection.backend}")

    def text(self, label: object) -> str:
        """Escape a label, so that the backend does not read it as mathematics or markup."""
        if self.collection.backend == "matplotlib":
            return str(label).replace("$", r"\$")
        if self.collection.backend == "plotly":
            return html.escape(str(label), quote=False).replace("$", "&#36;").replace("\n", "<br>")
        if self.collection.backend == "bokeh":
            # Bokeh has no escape, so put an invisible character inside each delimiter of maths.
            return re.sub(r"\$(?=\$)|\\(?=[(\[])", "\\g<0>\N{WORD JOINER}", str(label))
        return str(label)

    def next_colors(self, n: int) -> list[str]:
        """Return ``n`` colours after those that this figure has used. They repeat after ten."""
        attrs = self.collection.viz.attrs
        first = attrs.get("colors_used", 0)
        attrs["colors_used"] = first + n
        return [_COLORS[i % MOST_SERIES] for i in range(first, first + n)]

    def name_axes(self, target: Any, x: str, y: str) -> None:
        self.draw.xlabel(self.text(x), target)
        self.draw.ylabel(self.text(y), target)
        if self.collection.backend == "matplotlib":
            target.spines[["top", "right"]].set_visible(False)

    def slant_ticks(self, target: Any, places: np.ndarray, labels: Sequence[str]) -> None:
        """Slant labels that are too long to stand side by side.

        Under matplotlib the figure grows to hold them, once for each row of panels.
        """
        texts = list(map(self.text, labels))
        if self.collection.backend != "matplotlib":
            self.draw.xticks(places, texts, target, rotation=45)
            return
        self.draw.xticks(places, texts, target, rotation=45, ha="right", rotation_mode="anchor")
        attrs, row = self.collection.viz.attrs, self.targets.index(target) // self.columns
        had = attrs.get(f"label_inches_{row}", 0.0)
        needed = max(had, _INCHES_PER_LETTER * max(map(len, labels)))
        attrs[f"label_inches_{row}"] = needed
        figure = self.collection.get_viz("figure")
        figure.set_figheight(figure.get_figheight() + needed - had)

    def draw_level(self, target: Any, y: float) -> None:
        """Draw a thin grey horizontal line at ``y``."""
        self.draw.hline(y, target, color=GUIDE_COLOR, width=0.6)

    def draw_dots(
        self, target: Any, x: np.ndarray, y: np.ndarray, color: str, alpha: float, area: Any = 9
    ) -> None:
        """Draw translucent dots. ``area`` is one number, or one for each dot."""
        style = {"color": color, "alpha": alpha, "width": 0}
        if self.collection.backend != "bokeh":
            self.draw.scatter(x, y, target, size=area, **style)
            return
        for size in np.unique(area):  # Bokeh takes one diameter in each call, and no area.
            of_size = np.broadcast_to(area == size, x.shape)
            self.draw.scatter(x[of_size], y[of_size], target, size=float(size) ** 0.5, **style)

    def cover(self, panel: int, values: np.ndarray) -> None:
        """Set a panel's vertical range, so that it covers ``values`` and any earlier plots."""
        attrs, key = self.collection.viz.attrs, f"y_range_{panel}"
        values = np.append(values[np.isfinite(values)], attrs.get(key, []))
        if len(values) and (margin := 0.05 * np.ptp(values)):
            low, high = attrs[key] = values.min(), values.max()
            self.draw.ylim((low - margin, high + margin), self.targets[panel])

    def add_legend(self, title: str, labels: Sequence[str], colors: Sequence[str]) -> None:
        series = {"series": [self.text(label) for label in labels]}
        mapping = xr.DataArray(np.array(colors, object), coords=series)
        self.collection.update_aes_from_dataset("color", xr.Dataset({"mapping": mapping}))
        if self.collection.backend == "plotly":  # Plotly would look for the groups in the data.
            groups = mapping.copy(data=series["series"])
            self.collection.update_aes_from_dataset("legendgroup", xr.Dataset({"mapping": groups}))
        style = _LEGEND_STYLES.get(self.collection.backend, {})
        with warnings.catch_warnings():  # Under bokeh, a later legend stands beside the first.
            warnings.filterwarnings("ignore", "This target plot already contains a legend")
            self.collection.add_legend("series", aes="color", title=self.text(title), **style)


def _new_collection(
    n: int, columns: int, size: tuple[float, float], backend: str | None
) -> "PlotCollection":
    """Return a figure of ``n`` empty panels. ``size`` is its width and height in inches."""
    from arviz_base import rcParams
    from arviz_plots import PlotCollection

    backend = backend or rcParams["plot.backend"]
    figure = (
        {"figsize": size, "figsize_units": "inches", "layout": "constrained"}
        if backend == "matplotlib"
        else {"figsize": tuple(round(_DOTS_PER_INCH * x) for x in size), "figsize_units": "dots"}
    )
    return PlotCollection.wrap(
        xr.Dataset({"panels": ("panel", np.zeros(n))}, coords={"panel": np.arange(n)}),
        cols=["panel"],
        col_wrap=columns,
        backend=backend,
        figure_kwargs=figure,
    )


def _targets(collection: "PlotCollection", n: int) -> list[Any]:
    """Return the backend's objects for the first ``n`` panels of a collection."""
    plots = collection.viz["plot"]
    arrays = plots.data_vars.values() if isinstance(plots, xr.DataTree) else [plots]
    targets = [target for array in arrays for target in array.values.ravel()]
    if len(targets) < n:
        raise ValueError(f"This plot needs {n} panels, but plot_collection has {len(targets)}.")
    return targets[:n]
