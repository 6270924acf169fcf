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


def test_rows_along_a_covariate_with_ties_in_no_order():
    values = effect(row=list("abcde")).assign_coords(weight=("row", [1, 1, 1, 3, 1]))
    age = pd.Series([30, 10, 20, 10, 40], list("abcde"), name="$age$")
    (axes,) = rendered(pc.plot_effect(values, along=age, ci_prob=0.5)).axes
    means, tied = values.mean(SAMPLE).values, (values[..., 1] + 3 * values[..., 3]) / 4
    assert texts([axes.xaxis.label]) == ["$age$"]
    assert_allclose(axes.lines[0].get_data(), [[10, 20, 30, 40], [tied.mean(), *means[[2, 0, 4]]]])
    band = axes.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 10, 1]), tied.quantile([0.25, 0.75]))
    assert_allclose(axes.collections[-1].get_offsets(), np.c_[age, means])


def test_many_values_are_binned_and_each_group_has_its_own_rows():
    x = np.random.default_rng(0).permutation(120) ** 2.0
    values = effect(row=range(120)).assign_coords(group=("row", x % 2))
    (axes,) = rendered(pc.plot_effect(values, along=x)).axes
    odd = values.mean(SAMPLE).values[np.argsort(x)][1::2]
    expected = np.sort(x).reshape(30, 4).mean(axis=1), odd.reshape(30, 2).mean(axis=1)
    assert_allclose(axes.lines[1].get_data(), expected)
    assert_allclose(axes.collections[-1].get_offsets(), np.c_[x, values.mean(SAMPLE)][x % 2 == 1])


@pytest.mark.parametrize(
    ("along", "ticks"),
    [
        (["b", NOT_MATHS, None, "b"], [NOT_MATHS, "b", "missing"]),
        (pd.Categorical([1, 9, 0, 1], [9, 1, 0]), ["9", "1", "0"]),
        (pd.array([5, 2, None, 5], "Int64"), ["2", "5", "missing"]),
    ],
)
def test_rows_along_levels(along, ticks):
    values = effect(row=range(4))
    (axes,) = rendered(pc.plot_effect(values, along=along)).axes
    a, b, c, d = values.mean(SAMPLE).values
    assert texts(axes.get_xticklabels()) == ticks
    assert_allclose(axes.collections[0].get_offsets()[:, 1], [b, (a + d) / 2, c])
    assert_allclose(axes.collections[1].get_offsets(), [[1, a], [0, b], [2, c], [1, d]])


def test_a_covariate_of_other_rows_is_refused():
    values, age = effect(row=list("abc")), pd.Series([3, 1, 2], list("abc"))
    with pytest.raises(ValueError, match=r"index of along.*differs"):
        pc.plot_effect(values, along=age.sort_values())
    with pytest.raises(ValueError, match=r"shape \(2,\), and the effect 3 rows"):
        pc.plot_effect(values, along=[1, 2])
    with pytest.raises(ValueError, match="individual=True"):
        pc.plot_effect(values.mean("row"), along=age)
