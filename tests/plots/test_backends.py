"""Every plot under plotly and bokeh shows what it does under matplotlib, whatever the labels."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_cloglog as pc
from pymc_cloglog.analysis.scores.result import Scores
from tests.plots.test_plots import draws, rendered, texts

ODD = ["$5 to $10", "km/h", "a<b>c&d", "$$x$$"]
POINTS = [0.0, 1.0, 2.0, 4.0]


def calibration(dims, coords):
    shares = np.linspace(0.1, 0.9, 16).reshape([4, 4] if len(dims) == 2 else 16)
    parts = {"expected": shares, "observed": shares**2, "lower": shares**3, "upper": shares}
    bins = xr.Dataset({name: (dims, values) for name, values in parts.items()}, coords)
    return Scores(pd.DataFrame(), pd.DataFrame(), calibration=bins)


def partial_effects():
    days = pd.to_datetime(["2020-01-01", "2021-06-01", "2023-01-01", None]).values
    grids = dict(zip(ODD, [POINTS, [*POINTS, np.nan], days, ["u", "v"]], strict=True))
    return {name: draws("r", at=at, row=range(3), stage=[0, 1]) for name, at in grids.items()}


def by_row():
    values = draws("effect", row=range(8)).assign_attrs(scale="ratio", by="$g$")
    return values.assign_coords(group=("row", 2 * ODD))


PLOTS = {
    "classes": lambda **k: pc.plot_proba(draws("p", row=["x", "y"], category=ODD), **k),
    "many long classes": lambda **k: pc.plot_proba(
        draws("p", category=[*ODD, *(20 * letter for letter in "uvw")]), **k
    ),
    "classes along": lambda **k: pc.plot_proba(
        draws("p", row=range(4), category=ODD), along=POINTS, **k
    ),
    "survival": lambda **k: pc.plot_survival(draws("s", row=ODD, time=POINTS), **k),
    "hazard": lambda **k: pc.plot_hazard(draws("h", row=ODD, time=POINTS), **k),
    "density": lambda **k: pc.plot_density(draws("d", row=ODD, value=POINTS), **k),
    "partial effects": lambda **k: pc.plot_partial_effects(partial_effects(), **k),
    "importance": lambda **k: pc.plot_importance(draws("i", column=ODD, stage=[0, 1]), **k),
    "groups": lambda **k: pc.plot_effect(draws("e", group=ODD, time=[1.0]), **k),
    "rows": lambda **k: pc.plot_effect(by_row(), **k),
    "rows along": lambda **k: pc.plot_effect(by_row(), along=np.arange(8) % 3, **k),
    "reliability": lambda **k: pc.plot_calibration(
        calibration(("category", "bin"), {"category": ODD}), **k
    ),
    "histogram": lambda **k: pc.plot_calibration(calibration(("pit",), {}), **k),
}


def shown_by_matplotlib(collection):
    from matplotlib.text import Text

    figure = rendered(collection)
    lines = [line for axes in figure.axes for line in axes.lines if len(line.get_ydata()) > 2]
    dots = [c for axes in figure.axes for c in axes.collections if "PathColl" in str(c)]
    heights = [line.get_ydata() for line in lines] + [c.get_offsets()[:, 1] for c in dots]
    return texts(figure.findobj(Text)), heights


def shown_by_plotly(collection):
    figure = collection.get_viz("figure")
    labels = [trace.name for trace in figure.data if trace.showlegend]
    labels += [note.text for note in figure.layout.annotations]
    for axis in (*figure.select_xaxes(), *figure.select_yaxes()):
        labels += [axis.title.text, *(axis.ticktext or ())]
    labels = [label.replace("<br>", " ") for label in labels if label]
    assert not any(re.search(r"[$<\n]", label) for label in labels), "read as markup"
    return map(html.unescape, labels), [trace.y for trace in figure.data]


def shown_by_bokeh(collection):
    from bokeh import models

    figure = collection.get_viz("figure")

    def every(kind):
        return figure.select({"type": kind})

    labels = [item.label.value for item in every(models.LegendItem)]
    labels += [title.text for title in every(models.Title)]
    for axis in every(models.Axis):
        labels += [axis.axis_label, *axis.major_label_overrides.values()]
    plain = [label for label in labels if isinstance(label, str)]
    assert not any(re.search(r"\$\$.*\$\$|\\\[.*\\\]|\\\(.*\\\)", label) for label in plain)
    labels = [label.replace("\u2060", "") for label in plain]
    return labels, [source.data.get("y", ()) for source in every(models.ColumnDataSource)]


@pytest.fixture(params=["plotly", "bokeh"])
def backend(request):
    pytest.importorskip(request.param)
    return request.param


@pytest.mark.parametrize("case", PLOTS)
def test_the_labels_and_the_numbers_are_those_of_matplotlib(case, backend, tmp_path):
    collection = PLOTS[case](backend=backend)
    labels, heights = {"plotly": shown_by_plotly, "bokeh": shown_by_bokeh}[backend](collection)
    wanted_labels, wanted = shown_by_matplotlib(PLOTS[case](backend="matplotlib"))
    labels, wanted_labels = ({" ".join(x.split()) for x in xs} for xs in (labels, wanted_labels))
    assert labels & set(ODD) == wanted_labels & set(ODD) == set(ODD if case != "histogram" else ())
    wanted, heights = (np.concatenate(ys, axis=None).astype(float) for ys in (wanted, heights))
    assert len(wanted) and np.isin(wanted[~np.isnan(wanted)], heights).all()
    collection.savefig(tmp_path / "plot.html")
    assert (tmp_path / "plot.html").stat().st_size


def test_a_second_plot_joins_the_first(backend):
    first = PLOTS["survival"](backend=backend)
    assert PLOTS["hazard"](plot_collection=first) is first
