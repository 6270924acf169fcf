"""Shapley values, against sums over every subset of the columns."""

from functools import partial
from itertools import combinations, permutations
from math import factorial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.prior_forests import awkward_table, prior_draws, prior_trace

DF = awkward_table(600)[["$/h$", "draw", "holes", "size"]]
DEEP = {"m": 8, "sigma": 1.0, "beta": 0.6}
FORESTS = {
    "hard": partial(pc.NormalBART, **DEEP),
    "smooth": partial(pc.NormalBART, smooth=True, **DEEP),
    "stages": partial(pc.LogGammaBART, stages=3, stage_weight=2.0, **DEEP),
    "outputs": partial(pc.NormalBART, outputs=2, **DEEP),
}


def worths(predict, rows, background):
    """By set of columns, the mean prediction with those from the row and the rest from others."""
    pairs = pd.concat([background] * len(rows), ignore_index=True)
    own = rows.iloc[np.arange(len(rows)).repeat(len(background))].reset_index(drop=True)
    found = {}
    for chosen in (x for k in range(rows.shape[1] + 1) for x in combinations(rows, k)):
        values = predict(pairs.assign(**{name: own[name] for name in chosen})).values
        by_pair = values.reshape(*values.shape[:2], len(rows), -1, *values.shape[3:])
        found[frozenset(chosen)] = by_pair.mean(axis=3)
    return found


def brute_force(predict, rows, background):
    worth, total = worths(predict, rows, background), dict.fromkeys(rows, 0)
    for order in permutations(rows):
        for k, name in enumerate(order):
            total[name] += worth[frozenset(order[: k + 1])] - worth[frozenset(order[:k])]
    return np.stack(list(total.values()), axis=3) / factorial(rows.shape[1])


def prior_fit(kind, df=DF):
    with pm.Model() as model:
        FORESTS[kind]("f", df)
    return pc.Fit(prior_draws(model), model=model)


@pytest.fixture(scope="module", params=FORESTS)
def forest(request):
    return prior_fit(request.param)


def test_a_forest_matches_brute_force(forest):
    found, predict = pc.explain(forest, DF[:4]), partial(pc.predict, forest, "f")
    assert found.dims[:4] == ("chain", "draw", "row", "column")
    assert [*found["row"].values, *found["column"].values] == [*DF.index[:4], *DF]
    assert_allclose(found, brute_force(predict, DF[:4], DF), atol=1e-10)
    assert_allclose(
        pc.explain(forest, DF[:4], mean=True), found.mean(("chain", "draw")), atol=1e-12
    )
    every, values = pc.explain(forest), predict()
    assert_allclose(every[:, :, :4], found, atol=1e-12)
    assert_allclose(every.sum("column"), values - values.mean("row"), atol=1e-10)


def test_many_copies_of_the_rows_are_explained_alike(forest):
    copies = pd.concat([DF] * (2100 // len(DF) + 1))  # These fill more than one chunk.
    found = pc.explain(forest, copies, background=copies)
    assert_allclose(found[:, :, -len(DF) :], pc.explain(forest), atol=1e-10)


@pytest.mark.filterwarnings("ignore:With under 20 draws")
def test_pairs_match_brute_force(forest):
    rows = DF[:25]
    worth = worths(partial(pc.predict, forest, "f"), rows, rows)
    found = pc.interactions(forest, rows)
    assert len(found) == 6 and found["share"].is_monotonic_decreasing
    for a, b, size in found[["first", "second", "size"]].values:
        index = sum(
            factorial(len(x))
            * factorial(2 - len(x))
            / 6
            * (worth[x | {a, b}] - worth[x | {a}] - worth[x | {b}] + worth[x])
            for x in worth
            if x.isdisjoint([a, b])
        )
        assert_allclose(size**2, index.mean(axis=(0, 1)).var(axis=0).mean(), atol=1e-12)


@pytest.fixture(scope="module")
def smooth():
    return prior_fit("smooth")


@settings(max_examples=10)
@given(*[st.lists(st.integers(0, 599), min_size=1, max_size=4)] * 2)
def test_any_rows_against_any_background(smooth, rows, others):
    rows, others = DF.iloc[rows], DF.iloc[others]
    wanted = brute_force(partial(pc.predict, smooth, "f"), rows, others)
    assert_allclose(pc.explain(smooth, rows, background=others), wanted, atol=1e-10)


def test_a_loaded_fit_needs_its_rows(smooth, tmp_path):
    smooth.save(tmp_path / "a.fit")
    loaded = pc.load(tmp_path / "a.fit")
    assert_allclose(pc.explain(loaded, DF[:2], background=DF), pc.explain(smooth, DF[:2]), 1e-9)
    with pytest.raises(ValueError, match=r"holds no training rows.*background="):
        pc.explain(loaded, DF[:2])
    for ask in (pc.explain, pc.importance, pc.interactions):
        with pytest.raises(ValueError, match=r"holds no training rows\. Pass data"):
            ask(loaded)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"background": DF[:0]}, "background has no rows"),
        ({"background": DF.drop(columns="holes")}, "background.*holes"),
        ({"background": DF.assign(draw="new")}, "unseen level 'new'"),
        ({"samples": 1}, "samples must be"),
    ],
)
def test_refusals(smooth, options, message):
    with pytest.raises(ValueError, match=message):
        pc.explain(smooth, DF[:2], **options)


def test_levels_without_training_rows():
    df = DF.assign(draw=DF["draw"].astype(pd.CategoricalDtype(["u", "v", "w", "(missing)", *"yz"])))
    fit, rows, others = prior_fit("hard", df), df[:3].copy(), df[3:9].copy()
    rows.iloc[0, 1], others.iloc[0, 1] = "z", "y"
    wanted = brute_force(partial(pc.predict, fit, "f"), rows, others)
    assert_allclose(pc.explain(fit, rows, background=others), wanted, atol=1e-10)


RNG = np.random.default_rng(0)
VISITS = DF[["$/h$", "draw"]].assign(years=RNG.uniform(1, 2, 600), clinic=RNG.choice([*"abc"], 600))


@pytest.fixture(scope="module")
def visits():
    with pm.Model(coords={"clinic": [*"abc"]}) as model:
        f = pc.NormalBART("f", VISITS[["$/h$", "draw"]], m=8, sigma=0.5)
        u = pm.Normal("u", dims="clinic")[pm.Data("index", VISITS["clinic"].map("abc".index))]
        eta = f + u + pm.Data("slope", 0.2) * pm.Data("$h$", VISITS["years"])
        pm.Poisson("y", pm.Data("years", VISITS["years"]) * pm.math.exp(eta), observed=np.ones(600))
    return pc.Fit(prior_draws(model, u=RNG.normal(0, 0.5, (4, 3))), model=model)


def test_the_outcome_is_exact_for_few_rows(visits):
    # Each table has new levels and groups of its own.
    table, predict = (
        VISITS.assign(**{"$h$": DF["$/h$"]}),
        partial(pc.predict_mean, new_groups="draw"),
    )
    rows = table[:3].assign(draw=["p", "u", "q"], clinic=[*"abx"])
    others = table[3:7].assign(draw=["q", "r", "v", "u"], clinic=[*"ybxc"])
    found = pc.explain(visits, rows, background=others, predict=predict).sel(column=list(table))
    assert_allclose(found, brute_force(partial(predict, visits), rows, others), atol=1e-10)
    assert not found["error"].any()
    with pytest.raises(ValueError, match="'slope' is one for all the rows"):
        pc.explain(visits, rows.assign(slope=1.0), background=others, predict=predict)


@pytest.mark.filterwarnings("ignore:Column .* was fitted on")
@pytest.mark.parametrize("n_others", [30, 600])
def test_sampling_reports_its_error(visits, n_others):
    table = VISITS.assign(**{"$h$": DF["$/h$"]})
    rows, others = table[:3], table[:n_others]
    exact = brute_force(partial(pc.predict_mean, visits), rows, others)
    ask = partial(pc.explain, visits, rows, background=others, predict=pc.predict_mean, samples=100)
    runs = [ask(random_seed=seed).sel(column=list(table)) for seed in range(20)]
    assert_allclose(runs[0].sum("column"), exact.sum(axis=3), atol=1e-10)
    actual = np.sqrt(np.mean([(run.values - exact) ** 2 for run in runs], axis=(0, 1, 2)))
    assert_allclose(np.mean([run["error"] for run in runs], axis=0), actual, rtol=0.5)
    assert (actual < 0.15 * np.abs(exact).max()).all()
    assert_allclose(ask(mean=True).sel(column=list(table)), runs[0].mean(("chain", "draw")))


def test_sampled_values_do_not_depend_on_the_blocks(visits, monkeypatch):
    table = VISITS.assign(**{"$h$": DF["$/h$"]})
    ask = partial(pc.explain, visits, table[:3], background=table, predict=pc.predict_mean)
    expected = ask(samples=20)
    monkeypatch.setattr("pymc_cloglog.data.memory.BLOCK_NUMBERS", 1)
    xr.testing.assert_allclose(ask(samples=20), expected, rtol=1e-12)


def test_a_name_moves_in_all_its_places():
    df = pd.DataFrame(RNG.normal(size=(30, 3)), columns=[*"abc"])
    with pm.Model(coords={"term": ["b", "c"]}) as model:
        linear = pm.Data("Z", df[["b", "c"]], dims=("n", "term")) @ np.array([0.5, -0.3])
        eta = pc.LogGammaBART("r", df[["a", "b"]], **DEEP) + linear + 0.2 * pm.Data("a", df["a"])
        pc.Ordinal("y", eta, np.zeros(2), observed=np.arange(30) % 3)
    fit = pc.Fit(prior_draws(model), model=model)
    wanted = brute_force(partial(pc.predict_proba, fit), df[:2], df)
    for predict in (pc.predict_proba, lambda *args, **kwargs: pc.predict_proba(*args, **kwargs)):
        found = pc.explain(fit, df[:2], predict=predict)
        assert found.dims[2:] == ("row", "column", "category")
        assert_allclose(found, wanted, atol=1e-10)
    with pytest.raises(ValueError, match="Drop per_row"):
        pc.explain(fit, df[:2], predict=partial(pc.predict_cdf, values=[0, 1], per_row=True))


def test_a_forest_on_computed_rows_follows_its_inputs():
    df = pd.DataFrame(RNG.uniform(1, 2, (20, 2)), columns=["mass", "height"])
    with pm.Model() as model:
        ratio = pm.Data("mass", df["mass"]) / pm.Data("height", df["height"])
        pm.Normal("y", pc.NormalBART("f", ratio, **DEEP), 1, observed=np.zeros(20))
    fit = pc.Fit(prior_draws(model), model=model)
    found = pc.explain(fit, df[:2], predict=pc.predict_mean).sel(column=list(df))
    assert_allclose(found, brute_force(partial(pc.predict_mean, fit), df[:2], df), atol=1e-10)


@pytest.mark.parametrize("predict", [None, pc.predict_mean])
def test_the_background_stays_the_training_rows_after_set_data(predict):
    df = pd.DataFrame({"x": np.linspace(0, 1, 12), "kind": list("abc") * 4, "dose": range(12)})
    with pm.Model() as model:
        f = pc.NormalBART("f", df[["x", "kind"]], sigma=1.0)
        pm.Normal("y", f + pm.Normal("b") * pm.Data("dose", df["dose"]), observed=np.zeros(12))
        expected = pc.explain(idata := prior_trace(model), df[3:4], predict=predict)
        pc.set_data(df[3:4])
        for source in (idata, pc.Fit(idata)):
            assert_allclose(pc.explain(source, predict=predict), expected)
    assert expected.any()
