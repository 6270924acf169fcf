"""Plots of explanations, of ranked columns, of pairs, and of where the rows are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.plots.test_plots import draws

NAMES = ["$a$", "km/h", "kind", "small"]
ROWS = pd.DataFrame(
    {"$a$": [1.5, 2, 3], "km/h": [np.nan, 2, 1], "kind": [*"uvw"], "small": 0}, [7, 8, 9]
)
WHY = draws("r", row=ROWS.index, column=NAMES)
WHY = WHY.copy(data=0.01 * WHY.values + [[3, -4, 2, 0.5], [1, 5, 1, 0.5], [2, 6, -1, 0.5]])
TABLE = pd.DataFrame({"share": [0.6, 0.3, 0.1], "selected": [True, False, True]}, NAMES[:3])


def axes(plot):
    plot.get_viz("figure").canvas.draw()
    return plot.get_viz("figure").axes[0]


def labels(ax):
    return [label.get_text().replace("\\", "") for label in ax.get_yticklabels()]


def pair():
    values = draws("r", at=[0.0, 1.0, 2.0], at_second=np.arange(10.0))
    shares = np.arange(30).reshape(3, 10) / 435
    values = values.assign_coords(share=(("at", "at_second"), shares))
    return {("$a$", "km/h"): values.assign_attrs(column="$a$", second="km/h", scale="predictor")}


def test_one_row():
    ax = axes(pc.plot_explanation(WHY.sel(row=7), ROWS[::-1], top=2, ci_prob=0.5))
    assert labels(ax) == ["km/h = missing", "$a$ = 1.5", "(2 others)"]
    assert_allclose(ax.collections[0].get_offsets()[:, 0], [-4, 3, 2.5], atol=0.05)
    assert_allclose(
        ax.lines[0].get_xdata(), np.quantile(WHY.sel(row=7, column="km/h"), [0.25, 0.75])
    )
    with pytest.raises(ValueError, match="data must hold the rows"):
        pc.plot_explanation(WHY.sel(row=7), ROWS[1:])


def test_all_rows():
    ax = axes(pc.plot_explanation(WHY, ROWS))
    assert labels(ax) == ["km/h", "$a$", "kind", "small"]
    low, _, high, unordered = (dots.get_offsets()[:, 0] for dots in ax.collections)
    assert_allclose([*low, *high, *unordered], [6, 3, 5, 2, -4, 2, 1, -1], atol=0.05)
    with pytest.raises(ValueError, match=r"isel\(stage=0\)"):
        pc.plot_explanation(WHY.expand_dims(stage=[0, 1]))


def test_tables_of_importance():
    ax = axes(pc.plot_importance(TABLE))
    assert labels(ax) == NAMES[:3]
    assert_allclose(ax.collections[0].get_offsets(), [[0.6, 0], [0.1, -2]])
    assert (
        labels(axes(pc.plot_importance(TABLE.assign(first="a", second=NAMES[:3]))))[1]
        == "a and km/h"
    )


def test_a_pair_and_where_its_rows_are():
    [values], ax = pair().values(), axes(pc.plot_partial_effects(pair()))
    centred = (values - (values * values["share"]).sum(("at", "at_second"))).mean(("chain", "draw"))
    assert_allclose([line.get_ydata() for line in ax.lines[:5]], centred.T[1::2])
    areas = np.array([dots.get_sizes() for dots in ax.collections[5:]])
    assert_allclose(areas.T / areas.sum(), values["share"].values.reshape(3, 5, 2).sum(axis=2))
    with pytest.raises(ValueError, match="A pair is drawn alone"):
        pc.plot_partial_effects(pair() | {"b": values.isel(at_second=0)})


def test_a_cumulative_hazard_has_no_steps():
    line = axes(pc.plot_hazard(draws("cumulative_hazard", time=[0.0, 1.0, 2.0]))).lines[0]
    assert_allclose(line.get_xdata(), [0, 1, 2])


@pytest.mark.parametrize("backend", ["plotly", "bokeh"])
def test_other_backends(backend):
    pytest.importorskip(backend)
    for plot in (
        pc.plot_explanation(WHY, ROWS, backend=backend),
        pc.plot_explanation(WHY[:, :, 0], ROWS, backend=backend),
        pc.plot_importance(TABLE, backend=backend),
        pc.plot_partial_effects(pair(), backend=backend),
    ):
        assert plot.backend == backend
