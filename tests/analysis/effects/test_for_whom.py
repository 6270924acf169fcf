"""Groups of several columns, odds, projected effects, and weights and pairs in dependence."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.prior_forests import prior_draws

RNG, N = np.random.default_rng(0), 60
DF = pd.DataFrame(
    {"age": RNG.normal(size=N), "a/$": RNG.choice([*"fm"], N), "ward": RNG.integers(3, size=N)}
)
TABLE, WEIGHTS = DF.assign(treated=np.arange(N) % 2), RNG.integers(0, 4, N)
ARMS = {"treated": 1}, {"treated": 0}


@pytest.fixture(scope="module")
def fit():
    with pm.Model() as model:
        r = pc.LogGammaBART("r", DF, m=10, sigma=1.0, beta=1.0)
        pc.Binary("y", r + 0.5 * pm.Data("treated", TABLE["treated"]), 0.0, observed=WEIGHTS > 1)
    return pc.Fit(prior_draws(model), model=model)


@pytest.mark.parametrize("by", [["a/$", "ward"], DF[["a/$", "ward"]], ("a/$", DF["ward"])])
def test_groups_of_several_columns(fit, by):
    found = pc.effect(fit, *ARMS, by=by)
    rows = pc.effect(fit, *ARMS, individual=True)[0, 0].to_pandas()
    wanted = rows.groupby([DF["a/$"], DF["ward"]]).mean()
    assert found["group"].values.tolist() == [f"{a}, {b}" for a, b in wanted.index]
    assert found.attrs["by"] == "a/$, ward"
    assert_allclose(found[0, 0], wanted)


def test_a_list_as_long_as_the_rows(fit):
    groups = [pc.average(fit, data=TABLE[:2], by=x)["group"] for x in (["x", "y"], ["a/$", "age"])]
    assert groups[0].values.tolist() == ["x", "y"] and ", " in groups[1].values[0]
    with pytest.raises(ValueError, match="by names 'sex'"):
        pc.average(fit, by=["ward", "sex"])


def test_the_odds_ratio(fit):
    p, q = (pc.average(fit, arm) for arm in ARMS)
    assert_allclose(pc.effect(fit, *ARMS, scale="odds_ratio"), (p / (1 - p)) / (q / (1 - q)))
    with pytest.raises(ValueError, match="needs probabilities"):
        values = partial(pc.predict, name="r")
        pc.effect(fit, {"ward": 1}, {"ward": 0}, scale="odds_ratio", predict=values)


def test_effects_are_projected(fit):
    effects = pc.effect(fit, *ARMS, individual=True)
    found = pc.project(fit, ["age", "a/$"], of=effects, knots=2)
    design = np.column_stack([np.ones(N), DF["age"], DF["a/$"] == "m"])
    y = effects.values[1, 0, :, 1]
    slopes, [squares], *_ = np.linalg.lstsq(design, y)
    assert_allclose(found.effects["a/$"][1, 0, :, 1].diff("at"), slopes[2])
    assert_allclose(found.r_squared[1, 0, 1], 1 - squares / (N * y.var()))
    with pytest.raises(ValueError, match="of is not at the rows of data"):
        pc.project(fit, data=TABLE[::-1], of=effects)
    with pytest.raises(TypeError, match="individual=True"):
        pc.project(fit, of=pc.effect(fit, *ARMS))


def test_a_projection_takes_the_columns_of_every_forest_of_the_rows():
    with pm.Model() as model:
        wards = pc.NormalBART("g", {"beds": [1, 2, 4]}, sigma=1.0)[pm.Data("ward", DF["ward"])]
        base, gain = (pc.NormalBART(f"f{k}", DF.iloc[:, [k]], sigma=1.0) for k in range(2))
        pm.Normal("y", wards + base + gain * pm.Data("treated", WEIGHTS), observed=DF["age"])
        idata = prior_draws(model)
        found = pc.project(idata, of=pc.effect(idata, *ARMS, individual=True))
    assert found.importance["column"].values.tolist() == ["age", "a/$"]
    assert_allclose(found.importance.sel(column="age"), 0, atol=1e-10)
    assert_allclose(found.r_squared, 1)


@pytest.mark.parametrize("predict", [None, pc.predict_proba])
def test_weights_repeat_rows(fit, predict):
    ask = partial(pc.partial_dependence, fit, ["ward", ("a/$", "ward")], predict=predict)
    found, wanted = ask(weights=WEIGHTS), ask(TABLE.loc[TABLE.index.repeat(WEIGHTS)])
    for key, curve in wanted.items():
        assert_allclose(found[key], curve)
        assert_allclose(found[key]["share"], curve["share"])
    with pytest.raises(ValueError, match="Drop individual=True"):
        ask(weights=WEIGHTS, individual=True)


def test_weighted_hazards_are_those_of_the_population():
    with pm.Model() as model:
        pc.PiecewiseExponential(
            "t", pc.LogGammaBART("r", DF, m=5), [0.0], bins=[0], observed=np.exp(DF["age"])
        )
        options = {"predict": partial(pc.predict_hazard, times=[1, 2]), "weights": WEIGHTS}
        found = pc.partial_dependence(idata := prior_draws(model), "ward", **options)["ward"]
        assert_allclose(found.sel(at=2), pc.average(idata, {"ward": 2}, **options))


@pytest.mark.parametrize(("second", "predict"), [("a/$", None), ("treated", pc.predict_proba)])
def test_a_pair_is_an_average_at_each_point(fit, second, predict):
    [found] = pc.partial_dependence(fit, [("ward", second)], predict=predict).values()
    assert found.dims[:4] == ("chain", "draw", "at", "at_second")
    assert_allclose(found["share"], pd.crosstab(TABLE["ward"], TABLE[second], normalize=True))
    for a, b in [(0, 1), (2, 0)]:
        at = {"ward": a, second: found["at_second"].values[b]}
        wanted = pc.average(fit, at, predict=predict or partial(pc.predict, name="r"))
        assert_allclose(found[:, :, a, b], wanted)
    with pytest.raises(ValueError, match="two different names"):
        pc.partial_dependence(fit, [("age", "age")])
