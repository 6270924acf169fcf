"""Plots show the right numbers under the user's own names."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.prior_forests import awkward_table, deep_forest

NOT_MATHS = "$\\frac/_$"


@pytest.fixture(scope="module")
def forest():
    return deep_forest(awkward_table().rename(columns={"flag": NOT_MATHS}), 3)


def draws(name, **coords):
    coords = {"chain": [0, 1], "draw": np.arange(50), **coords}
    values = np.random.default_rng(0).random([len(labels) for labels in coords.values()])
    return xr.DataArray(values, coords, list(coords), name=name)


def rendered(collection):
    figure = collection.get_viz("figure")
    figure.draw_without_rendering()  # Raises if a label is read as mathematics.
    return figure


def texts(artists):
    return [artist.get_text().replace("\\$", "$") for artist in artists]


@pytest.mark.slow
def test_importing_the_package_loads_no_plotting_library():
    code = "import sys, pymc_cloglog; assert not {'matplotlib', 'arviz_plots'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_probabilities_carry_their_levels_and_intervals():
    values = draws("probability", row=["$5 to $10"], category=["low", NOT_MATHS, "high"])
    (axes,) = rendered(pc.plot_proba(values, ci_prob=0.5)).axes
    assert texts(axes.get_xticklabels()) == ["low", NOT_MATHS, "high"]
    assert_allclose(axes.collections[0].get_offsets()[:, 1], values.mean(("chain", "draw"))[0])
    assert_allclose(axes.lines[0].get_ydata(), values[..., 0].quantile([0.25, 0.75]))


def test_probabilities_along_a_covariate():
    values = draws("probability", row=range(3), category=["no", NOT_MATHS])
    figure = rendered(pc.plot_proba(values, along=pd.Series([30, 10, 20], name="age")))
    assert figure.axes[0].get_xlabel() == "age"
    assert texts(figure.legends[0].get_texts()) == ["no", NOT_MATHS]
    expected = values.mean(("chain", "draw")).values[[1, 2, 0], 1]
    assert_allclose(figure.axes[0].lines[1].get_data(), [[10, 20, 30], expected])


@pytest.mark.parametrize(("plot", "dim"), [(pc.plot_survival, "time"), (pc.plot_density, "value")])
def test_curves_and_bands(plot, dim):
    values = draws("cumulative_incidence", row=["a", "a"], **{dim: [0.0, 1.0, 2.0]})
    figure = rendered(plot(values))
    (axes,), second = figure.axes, values.isel(row=1)
    assert axes.get_ylabel() == "cumulative incidence"
    assert texts(figure.legends[0].get_texts()) == ["a (1)", "a (2)"]
    assert_allclose(axes.lines[1].get_ydata(), second.mean(("chain", "draw")))
    band = np.unique(axes.collections[1].get_paths()[0].vertices[:, 1])
    assert_allclose(band, np.unique(second.quantile([0.025, 0.975], ("chain", "draw"))))


def test_a_hazard_holds_back_to_the_time_before():
    values = draws("hazard", time=[1.0, 2.0, 4.0])
    a, b, c = values.mean(("chain", "draw")).values
    line = rendered(pc.plot_hazard(values)).axes[0].lines[0]
    assert_allclose(line.get_data(), [[1, 1, 2, 2, 4], [a, b, b, c, c]])


def test_a_second_plot_joins_the_first_in_another_colour():
    values = draws("survival", time=[0.0, 1.0, 2.0])
    first = pc.plot_survival(values)
    assert pc.plot_survival(values / 2, plot_collection=first) is first
    curves = [line for line in rendered(first).axes[0].lines if len(line.get_xdata()) == 3]
    assert len({line.get_color() for line in curves}) == 2


def test_partial_effects_of_every_kind_of_column(forest):
    model, idata = forest
    effects = pc.partial_dependence(idata, model=model)
    axes = dict(zip(effects, rendered(pc.plot_partial_effects(effects)).axes, strict=True))
    assert texts(panel.xaxis.label for panel in axes.values()) == list(effects)
    assert texts(axes["size"].get_xticklabels()) == ["S", "M", "L"]
    assert texts(axes["holes"].get_xticklabels())[-1] == "missing"
    assert texts(axes["day"].get_xticklabels()) == ["2021", "2022"]
    assert len({panel.get_ylim() for panel in axes.values()}) == 1
    centred = axes["size"].collections[0].get_offsets()[:, 1]
    assert_allclose(np.dot(centred, effects["size"]["share"]), 0, atol=1e-12)


def test_individual_curves_get_a_line_each(forest):
    model, idata = forest
    effects = pc.partial_dependence(idata, "copy", grid=4, individual=True, model=model)
    effect = effects["copy"].isel(stage=0, row=slice(5))
    (axes,) = rendered(pc.plot_partial_effects(effect, center=False)).axes
    means = effect.mean(("chain", "draw")).values.T
    assert_allclose(np.array(axes.collections[0].get_segments())[..., 1], means)
    assert_allclose(axes.lines[0].get_ydata(), means.mean(axis=0))


def test_individual_curves_are_of_the_stages_shown():
    values = draws("r", at=[0.0, 1.0, 2.0], row=range(3), stage=range(13))
    (axes,) = rendered(pc.plot_partial_effects(values)).axes
    means = values.mean(("chain", "draw")).sel(stage=12).values.T
    assert_allclose(np.array(axes.collections[4].get_segments())[..., 1], means)


def test_the_axis_of_an_effect_says_which_way_it_points(forest):
    model, idata = forest
    with model:
        projected = pc.project(idata, "size").effects
        dependence = pc.partial_dependence(idata, "size")
        outcome = pc.partial_dependence(idata, "size", predict=pc.predict_proba)
    for effects, center, label in (
        (projected, None, "effect on r\n(larger r: lower y)"),
        (dependence, None, "effect on r\n(larger r: lower y)"),
        (dependence, False, "r\n(larger r: lower y)"),
        (outcome, None, "probability"),
    ):
        (axes,) = rendered(pc.plot_partial_effects(effects, center=center)).axes
        assert axes.get_ylabel() == label


def test_importance_is_ranked_and_many_stages_are_thinned():
    values = draws("importance", column=["b", NOT_MATHS, "c"], stage=range(21))
    figure = rendered(pc.plot_importance(values + np.array([[1], [2], [0]]), top=2))
    assert texts(figure.axes[0].get_yticklabels()) == [NOT_MATHS, "b"]
    assert texts(figure.legends[0].get_texts()) == ["0", "5", "10", "15", "20"]


def test_another_backend(forest):
    model, idata = forest
    found = pc.project(idata, model=model)
    assert pc.plot_partial_effects(found.effects, backend="none").backend == "none"
    assert pc.plot_importance(found.importance, backend="none").backend == "none"


def test_bad_arguments_are_named():
    values = draws("probability", row=range(11), category=[0, 1])
    with pytest.raises(ValueError, match=r"11 series.*isel\(row="):
        pc.plot_proba(values)
    with pytest.raises(ValueError, match="ci_prob"):
        pc.plot_proba(values.mean("row"), ci_prob=95)
    with pytest.raises(ValueError, match="one value for each row"):
        pc.plot_proba(values, along=[1, 2])
    with pytest.raises(TypeError, match="predict_survival"):
        pc.plot_survival(values)
    with pytest.raises(TypeError, match=r"project\(...\).effects"):
        pc.plot_partial_effects((values,))


def test_panels_share_their_vertical_axis_unless_asked_not_to():
    effects = {"large": 100 * draws("f", at=[0.0, 1.0]), "small": draws("f", at=[0.0, 1.0])}
    large, small = rendered(pc.plot_partial_effects(effects)).axes
    assert large.get_ylim() == small.get_ylim()

    plot = pc.plot_partial_effects(effects, sharey=False)
    large, small = rendered(plot).axes
    assert np.ptp(small.get_ylim()) < 1.3 < 90 < np.ptp(large.get_ylim())
    # A second plot on the same panels widens each range, and keeps the first in view.
    higher = {name: effect + 2 for name, effect in effects.items()}
    pc.plot_partial_effects(higher, sharey=False, plot_collection=plot)
    assert_allclose(small.get_ylim(), [-0.2, 3.1], atol=0.1)
    with pytest.raises(TypeError, match="sharey must be True or False"):
        pc.plot_partial_effects(effects, sharey="row")
