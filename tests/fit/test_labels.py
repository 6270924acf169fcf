"""A label that the fit knows is always recognised, whatever its type."""

import datetime
import hashlib
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.data.labels import hide_label, match_labels
from tests.analyst import fit
from tests.prior_forests import prior_trace


def three(values):
    return st.lists(values, min_size=3, max_size=3, unique=True)


def any_container(series):
    return [series, series.astype("category"), series.astype(object), series.tolist()]


def whole_numbers(labels):
    series = pd.Series(labels)
    floats = [series.astype(float), series.astype("Float32")] if series.abs().max() < 2**24 else []
    others = [series.astype("Int64"), series.astype("int64[pyarrow]"), pl.Series(labels)]
    return series, [*floats, *others, series.astype(str), list(map(Decimal, labels))]


def tenths(labels):
    series = pd.Series(labels) / 10
    return series, [series.astype("float32"), pl.Series(series.to_numpy(), dtype=pl.Float32)]


def booleans(_):
    series = pd.Series([True, False, True])
    return series, [
        series.astype(int),
        series.astype(float),
        series.astype("boolean"),
        pl.Series(series.to_numpy()),
    ]


def dates(days):
    series = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    units = [series.astype(f"datetime64[{unit}]") for unit in ("s", "ns")]
    text = [series.dt.strftime(form) for form in ("%Y-%m-%d", "%Y-%m-%d %H:%M:%S")]
    return series, [
        *units,
        *text,
        series.dt.date,
        series.to_numpy(),
        pl.Series(series.dt.date.tolist()),
    ]


def zoned(hours):
    series = pd.Series(pd.Timestamp("2020-03-20", tz="CET") + pd.to_timedelta(hours, "h"))
    moved = series.dt.tz_convert("Asia/Tokyo")
    return series, [
        moved,
        series.dt.tz_convert("UTC"),
        pl.from_pandas(moved),
        series.map(pd.Timestamp.isoformat),
    ]


def periods(steps):
    frequency = ["D", "W", "M", "Q", "Q-MAR", "Y"][steps[0] % 6]
    series = pd.Series([pd.Period("2000-01-01", frequency) + step % 200 for step in steps])
    return series, [series.astype(str), series.array]


def durations(hours):
    series = pd.Series(pd.to_timedelta(hours, "h"))
    return series, [series.astype("timedelta64[ns]"), [datetime.timedelta(hours=h) for h in hours]]


def intervals(edges):
    edges = [-1, *sorted(edges)]
    middles = np.array(edges[1:]) - 0.5
    series = pd.Series(pd.cut(middles, edges))
    return series, [pd.cut(middles, np.array(edges, float)), series.astype(str)]


def texts(labels):
    series = pd.Series(labels)
    return series, [
        series.astype("string[pyarrow]"),
        pl.Series(labels, dtype=pl.Categorical),
        np.array(labels),
    ]


SMALL = st.integers(0, 2000)
KINDS = {
    whole_numbers: three(
        st.integers(-9, 9) | st.integers(2**53 - 2, 2**53 + 5) | st.integers(2**62, 2**62 + 3)
    ),
    tenths: three(SMALL),
    booleans: st.none(),
    dates: three(SMALL),
    zoned: three(SMALL),
    periods: three(SMALL),
    durations: three(SMALL),
    intervals: three(SMALL),
    texts: three(st.sampled_from(["north", "süd", "007", "7", "1.10", "1.1", "$x$", "True"])),
}


def fitted_on(labels):
    """The labels are both a forest's levels and the groups of an effect."""
    codes, groups = pd.factorize(labels)
    with pm.Model(coords={"group": groups}) as model:
        f = pc.NormalBART("f", {"level": labels.astype("category")}, sigma=1.0, m=9)
        effect = pm.Normal("u", dims="group")[pm.Data("index", codes)]
        pm.Normal("y", f + effect, observed=np.zeros(len(codes)))
        return pc.Fit(prior_trace(model))


@pytest.mark.filterwarnings("ignore:Column 'level' (is taken as|has levels that differ)")
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(data=st.data())
def test_a_known_label_is_recognised_in_any_type(kind, data, tmp_path_factory):
    labels, others = kind(data.draw(KINDS[kind]))
    fitted, path = fitted_on(labels), tmp_path_factory.mktemp("fits") / "a.fit"
    fitted.save(path)
    expected, loaded = pc.predict_mean(fitted), pc.load(path)
    for form in (*any_container(labels), *others):
        for source in (fitted, loaded):
            assert_allclose(pc.predict_mean(source, {"level": form, "group": form}), expected)
    alone = {"level": labels.iloc[1], "group": labels.iloc[1]}
    assert_allclose(pc.predict_mean(loaded, [alone], new_groups="average"), expected[..., 1:2])
    assert_allclose(pc.average(loaded, alone, data=[alone]), expected[..., 1])


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.date_range("2020-01-01", periods=3, tz="America/Chicago"),
        pd.Index(2**53 + np.arange(3)),
    ],
    ids=["periods", "zoned dates", "large integers"],
)
def test_the_groups_of_a_sampled_trace_keep_their_labels(labels):
    with pm.Model(coords={"group": labels}):
        effect = pm.Normal("u", 0, 20, dims="group")[pm.Data("index", [0, 1, 2])]
        pm.Normal("y", effect, observed=[-10, 0, 10])
        idata = fit(2, nuts={"max_treedepth": 2})
        found = pc.predict_mean(idata, {"group": labels[::-1]}, new_groups="average")
    assert_allclose(found, idata.posterior["u"].values[..., ::-1])


@pytest.mark.parametrize(
    ("known", "given", "message"),
    [
        (["north", "south"], "North", "'North', which looks like the known level 'north'"),
        (["north", "south"], 1, "not their codes"),
        (["007", "012"], 7, "7, which looks like the known level '007'"),
        ([2**53, 2**53 + 1], float(2**53), "floats round them"),
        (pd.cut([1, 7], [0, 5, 10]), 7.0, "the values that they came from"),
        (pd.date_range("2020-01-01", periods=2), "02/01/2020", "its levels are dates"),
        (pd.date_range("2020-01-01", periods=2, tz="CET"), "2020-01-02", "looks like the known"),
        (pd.period_range("2020-01", periods=2, freq="M"), pd.Timestamp("2020-02"), "'2020-02'"),
    ],
)
@pytest.mark.parametrize("name", ["level", "group"])
def test_a_known_label_in_disguise_is_not_taken_for_a_new_one(
    known, given, message, name, tmp_path
):
    fitted, rows = fitted_on(pd.Series(known)), {"level": known[0], "group": known[0]}
    with pytest.raises(ValueError, match=f"{name!r}.*{message}"):
        pc.predict_mean(fitted, rows | {name: given}, new_groups="average")
    fitted.save(tmp_path / "a.fit")  # Each row has its own label, so the file hides them all.
    message = message.replace("'north'", "'#").replace("'007'", "'#").replace("'2020-02'", "'#")
    with pytest.raises(ValueError, match=f"{name!r}.*{message}"):
        pc.predict_mean(pc.load(tmp_path / "a.fit"), rows | {name: given}, new_groups="average")


@pytest.mark.parametrize(
    ("label", "value"),
    [
        ("süd", r'"s\u00fcd"'),
        ("17.0", '{"number": ["0x11", "0x1"]}'),
        ("2020-01-31T08:00:00+01:00", '{"date": "2020-01-31T07:00:00"}'),
        ("(0.5, inf]", '["(", {"number": ["0x1", "0x2"]}, "inf", "]"]'),
    ],
)
def test_the_digests_in_a_file_are_those_of_the_manual(label, value):
    digest = hashlib.sha256(f"5a17{value}".encode()).hexdigest()
    assert hide_label(label, "5a17").keys[0] == f"#{digest[:16]}"


def test_labels_that_differ_stay_apart():
    assert match_labels(["1", "True", "1.0"], [1, True, "1.0"]) == [0, 1, 2]
    assert match_labels([2**60, "(0, 5]"], [2**60 + 1, "[0, 5)", float(2**60)]) == [-1, -1, 0]


def test_an_average_over_groups_needs_no_column_for_them():
    fitted, level = fitted_on(pd.Series(["a", "b", "c"])), {"level": ["a", "c"]}
    expected = pc.predict_cdf(fitted, 1, level | {"group": "new"}, new_groups="average")
    assert_allclose(pc.predict_cdf(fitted, 1, level, new_groups="average"), expected)
    for rows, how in ((level, "draw"), (level | {"Group": "a"}, "average")):
        with pytest.raises(ValueError, match="lack 'group'"):
            pc.predict_cdf(fitted, 1, rows, new_groups=how)


def test_a_date_may_come_as_iso_text():
    days = pd.date_range("2020-01-01", periods=40, freq="36h")
    with pm.Model() as model:
        pc.NormalBART("f", {"day": days}, sigma=1.0)
        fitted = pc.Fit(prior_trace(model))
    records = [{"day": day} for day in ("2020-01-04", "2020-01-14T13:00:00+01:00", None)]
    expected = pc.predict(fitted, "f", {"day": [days[2], days[9], pd.NaT]})
    assert_allclose(pc.predict(fitted, "f", records), expected)
    with pytest.raises(ValueError, match=r"\('04/01/2020'\).*'2020-01-31'"):
        pc.predict(fitted, "f", {"day": ["2020-01-04", "04/01/2020"]})


def test_a_column_may_be_named_by_its_key_in_a_multiindex():
    columns = pd.MultiIndex.from_product([["dose"], [1, 2]])
    df = pd.DataFrame(np.random.default_rng(0).integers(3, size=(20, 2)), columns=columns)
    with pm.Model() as model:
        pm.Normal("y", pc.NormalBART("f", df, sigma=1.0), observed=np.zeros(20))
        fitted, (first, second) = pc.Fit(prior_trace(model)), (columns[0], columns[1])
    expected = pc.effect(fitted, {"('dose', 1)": 2}, {"('dose', 1)": 0}, by="('dose', 2)")
    assert_allclose(pc.effect(fitted, {first: 2}, {first: 0}, by=second), expected)
    curves = pc.partial_dependence(fitted, [first, (first, second)], grid={first: [0, 2]})
    assert [curve.sizes["at"] for curve in curves.values()] == [2, 2]


def test_a_column_that_arrives_wholly_missing_is_named():
    df = pd.DataFrame({"x": np.arange(9.0), "kind": list("abc") * 3, "holes": [np.nan, *range(8)]})
    with pm.Model() as model:
        pc.NormalBART("f", df, sigma=1.0)
        fitted = pc.Fit(prior_trace(model))
    with pytest.warns(UserWarning, match="'x', 'kind' is missing in every row"):
        pc.predict(fitted, "f", df.assign(x=np.nan, kind=None, holes=np.nan))
