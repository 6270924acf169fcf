"""A grid of panels in any backend of arviz-plots."""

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

# Told apart under the common kinds of colour blindness (Petroff's ten colours).
_COLORS = (
    *("#3f90da", "#e76300", "#832db6", "#94a4a2", "#bd1f01"),
    *("#ffa90e", "#a96b59", "#92dadd", "#b9ac70", "#717581"),
)
MOST_SERIES = len(_COLORS)
GUIDE_COLOR = "#bbbbbb"
ONE_PANEL = (4.8, 3.4)  # inches
_LEGEND_INCHES = 1.2
_LEGEND_STYLES: dict[str, Any] = {"matplotlib": {"frameon": False}, "bokeh": {"margin": 0}}
_DOTS_PER_INCH = 120
_INCHES_PER_LETTER = 0.045  # of height, in a slanted label


class Canvas:
    """The panels of one plot, and what all plots draw on them alike.

    Parameters
    ----------
    n_panels : int
    inches : tuple of float
        The width and height of each panel.
    legend : bool
        Whether to leave room for one.
    plot_collection : PlotCollection, optional
        One to draw on, panel by panel, in place of a new one.

    Attributes
    ----------
    collection : PlotCollection
    draw : module
        The backend's drawing functions.
    targets : list
        The backend's object for each panel.
    columns : int
        Panels side by side.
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
        """A label that the backend will not read as mathematics or markup."""
        if self.collection.backend == "matplotlib":
            return str(label).replace("$", r"\$")
        if self.collection.backend == "plotly":
            return html.escape(str(label), quote=False).replace("$", "&#36;").replace("\n", "<br>")
        if self.collection.backend == "bokeh":  # It has no escape, so part its delimiters unseen.
            return re.sub(r"\$(?=\$)|\\(?=[(\[])", "\\g<0>\N{WORD JOINER}", str(label))
        return str(label)

    def next_colors(self, n: int) -> list[str]:
        """Colours that earlier plots on this collection have not used."""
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
        """For labels too long to stand side by side. The figure grows to hold them."""
        texts = list(map(self.text, labels))
        if self.collection.backend != "matplotlib":
            self.draw.xticks(places, texts, target, rotation=45)
            return
        self.draw.xticks(places, texts, target, rotation=45, ha="right", rotation_mode="anchor")
        attrs, row = self.collection.viz.attrs, self.targets.index(target) // self.columns
        had = attrs.get(f"label_inches_{row}", 0.0)
        needed = attrs[f"label_inches_{row}"] = max(had, _INCHES_PER_LETTER * max(map(len, labels)))
        figure = self.collection.get_viz("figure")
        figure.set_figheight(figure.get_figheight() + needed - had)

    def draw_level(self, target: Any, y: float) -> None:
        self.draw.hline(y, target, color=GUIDE_COLOR, width=0.6)

    def draw_dots(
        self, target: Any, x: np.ndarray, y: np.ndarray, color: str, alpha: float, area: Any = 9
    ) -> None:
        style = {"color": color, "alpha": alpha, "width": 0}
        if self.collection.backend != "bokeh":
            self.draw.scatter(x, y, target, size=area, **style)
            return
        for size in np.unique(area):  # It takes one diameter for each call.
            own = np.broadcast_to(area == size, x.shape)
            self.draw.scatter(x[own], y[own], target, size=float(size) ** 0.5, **style)

    def share_y_range(self, values: np.ndarray) -> None:
        """Give every panel room for ``values``, and for those of earlier plots."""
        attrs = self.collection.viz.attrs
        values = np.append(values[np.isfinite(values)], attrs.get("y_range", []))
        if len(values) and (margin := 0.05 * np.ptp(values)):
            low, high = attrs["y_range"] = values.min(), values.max()
            for target in self.targets:
                self.draw.ylim((low - margin, high + margin), target)

    def add_legend(self, title: str, labels: Sequence[str], colors: Sequence[str]) -> None:
        series = {"series": [self.text(label) for label in labels]}
        mapping = xr.DataArray(np.array(colors, object), coords=series)
        self.collection.update_aes_from_dataset("color", xr.Dataset({"mapping": mapping}))
        if self.collection.backend == "plotly":  # It would look for the series in the data.
            groups = mapping.copy(data=series["series"])
            self.collection.update_aes_from_dataset("legendgroup", xr.Dataset({"mapping": groups}))
        style = _LEGEND_STYLES.get(self.collection.backend, {})
        with warnings.catch_warnings():  # Under bokeh, a later legend stands beside the first.
            warnings.filterwarnings("ignore", "This target plot already contains a legend")
            self.collection.add_legend("series", aes="color", title=self.text(title), **style)


def _new_collection(
    n: int, columns: int, size: tuple[float, float], backend: str | None
) -> "PlotCollection":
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
    plots = collection.viz["plot"]
    arrays = plots.data_vars.values() if isinstance(plots, xr.DataTree) else [plots]
    targets = [target for array in arrays for target in array.values.ravel()]
    if len(targets) < n:
        raise ValueError(f"This plot needs {n} panels, but plot_collection has {len(targets)}.")
    return targets[:n]
