"""The plot of an effect: over time, by group, and row by row."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.plots.test_plots import NOT_MATHS, draws, rendered, texts

SAMPLE = ("chain", "draw")


def effect(scale="difference", **coords):
    return draws("difference_in_survival", **coords).assign_attrs(scale=scale, by="$sex$")


def test_over_time_with_a_colour_for_each_group():
    values = effect("ratio", group=["f", NOT_MATHS], time=[0.0, 1.0, 2.0])
    figure = rendered(pc.plot_effect(values))
    (axes,), (legend,) = figure.axes, figure.legends
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("time", "difference in survival")
    assert texts([legend.get_title(), *legend.get_texts()]) == ["$sex$", "f", NOT_MATHS]
    assert_allclose(axes.lines[1].get_ydata(), values.mean(SAMPLE)[1])
    band = np.unique(axes.collections[1].get_paths()[0].vertices[:, 1])
    assert_allclose(band, np.unique(values[:, :, 1].quantile([0.025, 0.975], SAMPLE)))
    assert_allclose(axes.lines[-1].get_ydata(), 1)


def test_groups_side_by_side_even_if_they_are_numbers():
    values = effect(group=[1, 2, 10], time=[5.0])
    (axes,) = rendered(pc.plot_effect(values, ci_prob=0.5)).axes
    assert texts([axes.xaxis.label, *axes.get_xticklabels()]) == ["$sex$", "1", "2", "10"]
    assert axes.get_ylabel().endswith("(time 5)")
    assert_allclose(axes.collections[0].get_offsets()[:, 1], values.mean(SAMPLE)[:, 0])
    assert_allclose(axes.lines[2].get_ydata(), values[:, :, 2, 0].quantile([0.25, 0.75]))


def test_one_number_and_the_second_of_two_classes():
    values = effect(category=["no", "yes"])
    for shown in (values, values.sel(category="yes")):
        (axes,) = rendered(pc.plot_effect(shown)).axes
        assert axes.get_ylabel().endswith("(category yes)")
        assert_allclose(axes.collections[0].get_offsets()[:, 1], values[..., 1].mean())


def test_rows_are_ranked_within_each_group_by_their_weight():
    values = effect(row=list("abcdef")).assign_coords(
        group=("row", list("vuvuvu")), weight=("row", [1, 1, 0, 1, 3, 2])
    )
    figure = rendered(pc.plot_effect(values))
    assert texts(figure.legends[0].get_texts()) == ["u", "v"]
    for line, rows in zip(
        figure.axes[0].lines, (values[..., 1::2], values[..., ::2]), strict=False
    ):
        expected = np.sort(rows.mean(SAMPLE).values.repeat(25 * rows["weight"].values))
        assert_allclose(line.get_ydata(), expected)


def test_rows_in_intervals_and_in_none():
    groups = np.array([pd.Interval(5, 10), "(missing)", pd.Interval(0, 5)], object)
    figure = rendered(pc.plot_effect(effect(row=range(3)).assign_coords(group=("row", groups))))
    assert texts(figure.legends[0].get_texts()) == ["(0, 5]", "(5, 10]", "(missing)"]


def test_each_category_ranks_the_rows_for_itself():
    values = effect(row=range(100), category=["a", "b", "c"])
    (axes,) = rendered(pc.plot_effect(values)).axes
    assert_allclose(axes.lines[2].get_ydata(), np.sort(values.mean(SAMPLE)[:, 2]))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="along must be one of"):
        pc.plot_effect(effect(time=[1.0]), along="age")
    with pytest.raises(TypeError, match=r"pc\.effect"):
        pc.plot_effect({"age": effect()})
