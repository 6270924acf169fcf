"""A row's prediction does not depend on the rows that come with it."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests import saved_traces
from tests.analyst import fit, interpreted
from tests.prior_forests import prior_trace

N = 20


def table(seed=0, n=N):
    rng = np.random.default_rng(seed)
    columns = {"a": rng.normal(5, 2, n), "b": rng.normal(size=n), "dose": rng.uniform(1, 4, n)}
    return pd.DataFrame({**columns, "treated": np.arange(n) % 2, "site": np.arange(n) % 3})


def group_means(x, site):
    return (pt.zeros(3)[site].inc(x) / pt.zeros(3)[site].inc(1))[site]


def fresh(name):
    return f"{name}{len(pm.modelcontext(None).named_vars)}"


def slopes(n):
    return pm.Normal(fresh("slopes"), shape=n)


# Each takes a vector over the rows, and the model's data.
FIXABLE = {
    "as it is": lambda x, _: x,
    "centred": lambda x, _: x - x.mean(),
    "standardised": lambda x, _: (x - x.mean()) / (x.std() + 0.1),
    "range": lambda x, _: (x - x.min()) / (1 + x.max() - x.min()),
    "first entry": lambda x, _: x - x[0],
    "last entries": lambda x, _: x - x[-3:].mean(),
    "length": lambda x, _: x / x.shape[0],
    "median": lambda x, _: x - pt.median(x),
    "norm": lambda x, _: x / pt.sqrt(1 + x @ x),
    "softmax": lambda x, _: pt.special.softmax(x, axis=0),
    "controls' mean": lambda x, data: x - x[pt.eq(data["treated"], 0)].mean(),
    "weighted mean": lambda x, data: x - (x * data["dose"]).sum() / data["dose"].sum(),
    "group means": lambda x, data: x - group_means(x, data["site"]),
    "tiled": lambda x, _: pt.tile(x[:, None], (1, 3)) @ slopes(3),
    "tiled slopes": lambda x, _: x * pt.tile(slopes(2), (x.shape[0], 1)).sum(axis=1),
    "written": lambda x, _: pt.zeros((x.shape[0], 2))[:, 1].set(x) @ slopes(2),
    "masked": lambda x, data: x[data["treated"] > 0].inc(2.0),
    "chosen": lambda x, d: pt.stack([x, -x], axis=1)[pt.arange(x.shape[0]), d["treated"]],
    "flattened": lambda x, _: pt.stack([x, 2 * x], axis=1).flatten().reshape((-1, 2)).sum(axis=1),
}
UNFIXABLE = {
    "running sum": lambda x, _: pt.cumsum(x),
    "lag": lambda x, _: pt.concatenate([x[:1], x[:-1]]),
    "rank": lambda x, _: pt.argsort(pt.argsort(x)),
    "position": lambda x, _: x + pt.arange(x.shape[0]),
    "late change": lambda x, _: x + (pt.arange(x.shape[0]) > 15),
    "reversed": lambda x, _: x[::-1],
    "place among all": lambda x, _: pt.searchsorted(x, x),
    "similarity": lambda x, _: pt.exp(-((x[:, None] - x) ** 2)).sum(axis=1),
}
STEPS = FIXABLE | UNFIXABLE


def build(df, on_column="as it is", on_forest="as it is", on_dose=("as it is",)):
    with pm.Model() as model:
        data = {name: pm.Data(name, df[name]) for name in df}
        column = STEPS[on_column](data["a"], data)
        f = pc.NormalBART("f", pt.stack([column, data["b"]], axis=1), sigma=1.0, m=5, beta=1.0)
        dose = data["dose"]
        for name in on_dose:
            dose = STEPS[name](dose, data)
        mu = pm.Deterministic("mu", STEPS[on_forest](f, data) + pm.Normal("slope") * dose)
        pm.Normal("y", mu, pm.HalfNormal("noise") * data["dose"].std(), observed=np.ones(len(df)))
    return model


def pymcs(model, idata, name):
    """The variable under each draw, as PyMC computes it from the training rows."""
    found = interpreted(
        pm.compute_deterministics, idata.posterior, var_names=[name], model=model, progressbar=False
    )
    return found[name].values


def reloaded(fitted, folder):
    fitted.save(folder / "a.fit")
    return pc.load(folder / "a.fit")


def check(model, df, rows, folder):
    idata = prior_trace(model)
    expected, fitted = pymcs(model, idata, "mu"), pc.Fit(idata, model=model)
    spread = pc.predict_quantiles(fitted, 0.9).values
    for source in (idata, fitted, reloaded(fitted, folder)):
        for chosen in (rows, rows[:1]):
            new, options = df.iloc[chosen], {"model": model}
            assert_allclose(
                pc.predict(source, "mu", new, **options), expected[..., chosen], 1e-9, 1e-9
            )
            assert_allclose(pc.predict_quantiles(source, 0.9, new, **options), spread[:, :, chosen])
    pm.set_data({name: df[name].to_numpy()[rows] for name in df}, model=model)
    assert_allclose(pc.predict_mean(idata, model=model), expected[..., rows], 1e-9, 1e-9)


@pytest.mark.parametrize("name", FIXABLE)
def test_a_training_row_gets_its_training_prediction(name, tmp_path):
    check(build(table(), on_forest=name, on_dose=[name]), table(), [7, 2, 2, 19], tmp_path)


OF_DATA = [name for name in FIXABLE if name not in ("tiled", "tiled slopes", "written")]


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.integers(0, 99),
    st.sampled_from(OF_DATA),
    st.sampled_from(list(FIXABLE)),
    st.lists(st.sampled_from(list(FIXABLE)), min_size=1, max_size=3),
    st.lists(st.integers(0, N - 1), min_size=1, max_size=N),
)
def test_so_it_does_in_any_model(tmp_path_factory, seed, on_column, on_forest, on_dose, rows):
    model = build(table(seed), on_column, on_forest, on_dose)
    check(model, table(seed), rows, tmp_path_factory.mktemp("fits"))


@pytest.mark.parametrize("place", ["on_column", "on_forest", "on_dose"])
@pytest.mark.parametrize("name", UNFIXABLE)
def test_what_cannot_be_fixed_is_refused(name, place, tmp_path):
    model = build(table(), **{place: [name] if place == "on_dose" else name})
    fitted = pc.Fit(idata := prior_trace(model), model=model)
    assert_allclose(pc.predict_mean(fitted, table()), pymcs(model, idata, "mu"))
    with pytest.raises(ValueError, match="combines its rows"):
        pc.predict_mean(fitted, table()[:1])
    with pytest.raises(ValueError, match="combines its rows"):
        fitted.save(tmp_path / "a.fit")
    pm.set_data(dict(table(1).items()), model=model)
    with pytest.raises(ValueError, match="combines its rows"):
        pc.predict_mean(idata, model=model)


@pytest.mark.parametrize("name", ["centred", "standardised", "group means", "first entry"])
def test_a_centred_input_has_its_effect(name):
    model = build(df := table(), on_dose=[name])
    fitted, slope = pc.Fit(idata := prior_trace(model), model=model), idata.posterior["slope"]
    slope = slope / (df["dose"].std(ddof=0) + 0.1) if name == "standardised" else slope
    assert_allclose(pc.effect(fitted, {"dose": df["dose"] + 1}, None), slope)
    curve = pc.partial_dependence(fitted, "dose", grid={"dose": [2, 3]}, predict=pc.predict_mean)
    assert_allclose(curve["dose"].diff("at").squeeze(), slope)


def test_a_centred_forest_has_its_effect():
    plain, centred = (build(table(), on_forest=name) for name in ("as it is", "centred"))
    idata, arms = prior_trace(plain), ({"a": 6.0}, {"a": 4.0})
    expected = pc.effect(idata, *arms, model=plain)
    assert expected.any()
    assert_allclose(pc.effect(idata, *arms, model=centred), expected, atol=1e-12)


def test_a_centred_covariate_of_the_groups_has_its_effect():
    with pm.Model() as model:
        treated = pm.Data("treated", [0.0, 1.0, 1.0])
        by_site = pm.Normal("b") * (treated - treated.mean()) + pm.Normal("u", shape=3)
        pm.Normal("y", by_site[pm.Data("site", table()["site"])], observed=np.ones(N))
        found = pc.effect(idata := prior_trace(model), {"treated": 1}, {"treated": 0})
    assert_allclose(found, idata.posterior["b"])


@pytest.mark.parametrize("named", [False, True])
def test_a_forest_on_a_standardised_matrix(named, tmp_path):
    df = table()[["a", "b"]]
    with pm.Model(coords={"column": df.columns}) as model:
        X = pm.Data("X", df, dims=("row", "column") if named else None)
        f = pc.NormalBART("f", (X - X.mean(0)) / X.std(0), sigma=1.0, m=9)
        pm.Normal("y", f + X @ pm.Normal("b", 0, 1 / X.std(0)), observed=np.ones(N))
        fitted = pc.Fit(prior_trace(model))
    expected, rows = pc.predict_mean(fitted)[..., :5], df[:5].to_numpy()
    for source in (fitted, reloaded(fitted, tmp_path)):
        for new in (rows, {"X": rows}, *([df[["b", "a"]][:5], {"X": df[:5]}] if named else [])):
            assert_allclose(pc.predict_mean(source, new), expected)


def test_a_summary_takes_the_given_rows_unless_the_model_centres_by_it(tmp_path):
    df = table()
    with pm.Model() as model:
        dose, b = pm.Data("dose", df["dose"]), pm.Normal("b")
        mu = b * (dose - dose.mean()) / dose.std()
        pm.Deterministic("mean prediction", mu.mean())
        pm.Deterministic("raw slope", b / dose.std())
        pm.Normal("y", mu, observed=np.ones(N))
        fitted = pc.Fit(idata := prior_trace(model))
    loaded, slope = reloaded(fitted, tmp_path), idata.posterior["b"] / df["dose"].std(ddof=0)
    assert_allclose(pc.predict(loaded, "raw slope"), slope)
    assert_allclose(
        pc.predict(loaded, "mean prediction", {"dose": [3, 4]}), slope * (3.5 - df["dose"].mean())
    )


def test_rows_that_are_the_alternatives_still_sum_to_one():
    with pm.Model() as model:
        shares = pm.math.softmax(pm.Normal("b") * pm.Data("price", [1.0, 2.0, 3.0]))
        pm.Multinomial("y", 6, shares, observed=[1, 2, 3])
        assert_allclose(pc.predict_mean(prior_trace(model), {"price": [2.0, 2.0, 2.0]}), 2)


def test_the_outcomes_own_mean_outlasts_a_dummy_outcome():
    with pm.Model() as model:
        y = pm.Data("seen", [3.0, 5.0, 10.0])
        pm.Normal("y", y.mean() + pm.Normal("b") * pm.Data("x", [0.0, 1.0, 2.0]), observed=y)
        idata = prior_trace(model)
        pm.set_data({"x": [0.0], "seen": [0.0]})
        assert_allclose(pc.predict_mean(idata), 6)


def test_an_older_file_without_the_training_mean_predicts_only_its_own_rows():
    loaded = pc.load(saved_traces.FOLDER / "0.6.0" / "derived_terms.fit")
    rows = saved_traces.X.assign(x=saved_traces.ROW % 5 / 4)
    with pm.Model():
        saved_traces.derived_terms()
        expected = pc.predict_mean(xr.load_datatree(saved_traces.FOLDER / "0.6.0/derived_terms.nc"))
    assert_allclose(pc.predict_mean(loaded, rows), expected)
    with pytest.raises(ValueError, match="Save the fit again"):
        pc.predict_mean(loaded, rows[:5])


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True], ids=["space", "season"])
def test_a_forest_beside_a_gaussian_process(periodic, tmp_path):
    """PyMC's own predictions at the new rows are the reference."""
    df, new = table(), table(1, 7)
    columns = ["dose"] if periodic else ["b", "dose"]
    with pm.Model(coords={"axis": columns}) as model:
        place, length = pm.Data("place", df[columns], dims=("row", "axis")), pm.HalfNormal("length")
        if periodic:
            gp = pm.gp.HSGPPeriodic(3, cov_func=pm.gp.cov.Periodic(1, period=2.0, ls=length + 0.5))
        else:
            gp = pm.gp.HSGP([3, 2], c=2.0, cov_func=pm.gp.cov.Matern52(2, ls=length))
        eta = pc.LogGammaBART("r", df[["a"]], m=5, sigma=1.0) + gp.prior("g", X=place)
        pc.PiecewiseExponential("t", pm.Deterministic("eta", eta), bins=[0, 2], observed=df["dose"])
        idata = fit(3, nuts={"max_treedepth": 2})
        loaded = reloaded(pc.Fit(idata), tmp_path)
        curves = pc.predict_survival(idata, 1.5)
        pc.set_data(new)
    assert_allclose(pc.predict(loaded, "eta", new), pymcs(model, idata, "eta"))
    assert_allclose(pc.predict_survival(loaded, 1.5, df[3:4]), curves[:, :, 3:4])
    why = pc.explain(loaded, df[:1], background=df, predict=pc.predict_mean)
    assert list(why["column"]) == ["a", *columns]


def test_a_summary_of_the_given_rows_is_wholly_theirs():
    with pm.Model() as model:
        gain = pc.NormalBART("gain", table()[["a"]], sigma=1.0)
        pm.Deterministic("departure", gain - gain.mean())
        summaries = {"mean": gain.mean(), "std": gain.std(), "above": (gain > gain.mean()).mean()}
        for name, summary in summaries.items():
            pm.Deterministic(name, summary)
        pm.Normal("y", gain, observed=np.ones(N))
        fitted, new = pc.Fit(prior_trace(model)), table().sort_values("a")[:8]
    gains = pc.predict(fitted, "gain", new)
    assert_allclose(pc.predict(fitted, "mean", new), gains.mean("row"))
    assert_allclose(pc.predict(fitted, "std", new), gains.std("row"))
    assert_allclose(pc.predict(fitted, "above", new), (gains > gains.mean("row")).mean("row"))


@pytest.mark.parametrize("name", ["lag", "running sum"])
def test_a_rare_event_does_not_hide_that_rows_are_combined(name):
    with pm.Model() as model:
        event = pm.Data("event", 1.0 * (np.arange(500) == 470))
        pm.Normal("y", pm.Normal("b") * UNFIXABLE[name](event, None), observed=np.ones(500))
        with pytest.raises(ValueError, match="combines its rows"):
            pc.predict_mean(prior_trace(model), {"event": [0.0]})


@pytest.mark.parametrize(
    "outcomes",
    [
        lambda f: pt.special.softmax(f.reshape((-1, 4)), axis=1)[:, 0],
        lambda f: f[::4] - f[1::4],
        lambda f: pt.zeros(5)[pm.Data("set", np.arange(N) // 4)].inc(f),
    ],
    ids=["choices", "pairs", "totals"],
)
def test_an_outcome_may_have_a_set_of_rows(outcomes, tmp_path):
    df = table().assign(set=np.arange(N) // 4)
    with pm.Model() as model:
        pm.Normal("y", outcomes(pc.NormalBART("f", df[["a"]], sigma=1.0)), observed=np.ones(5))
        fitted = pc.Fit(prior_trace(model))
    for source in (fitted, reloaded(fitted, tmp_path)):
        assert_allclose(pc.predict_mean(source, df[:8])[..., :2], pc.predict_mean(fitted)[..., :2])


def test_an_array_is_taken_for_the_matrix_whose_columns_a_forest_picks(tmp_path):
    X = table()[["a", "b"]].to_numpy()
    with pm.Model() as model:
        pc.NormalBART("f", pm.Data("X", X)[:, [1, 0]], sigma=1.0)
        fitted = pc.Fit(prior_trace(model))
    for source in (fitted, reloaded(fitted, tmp_path)):
        assert_allclose(pc.predict(source, "f", X[:5]), pc.predict(fitted, "f")[..., :5])
