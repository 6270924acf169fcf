import datetime
import io
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pymc_cloglog.data import Column, Schema, read_table, require_same_index, row_labels

NAN = np.nan
COLUMNS = {
    "count": [3, None, 1],
    "size": [0.5, 1.5, None],
    "flag": [True, False, None],
    "town": ["b", None, "a"],
    "day": [datetime.datetime(1970, 1, 2), None, datetime.datetime(2020, 1, 1, 0, 0, 0, 123000)],
    "wait": [datetime.timedelta(hours=12), datetime.timedelta(days=3), None],
}
MATRIX = [
    [3, 0.5, 1, 1, 86400, 0.5],
    [NAN, 1.5, 0, NAN, NAN, 3],
    [1, NAN, NAN, 0, 1577836800.123, NAN],
]
FRAME = pd.DataFrame(COLUMNS)
CONTAINERS = {
    "dict": COLUMNS,
    "pandas": FRAME,
    "indexed": FRAME.set_axis(["z", "z", "a"]),
    "object": FRAME.astype(object),
    "nullable": FRAME.convert_dtypes(),
    "arrow-backed": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "unused level": FRAME.astype({"town": pd.CategoricalDtype(["c", "b", "a"])}),
    "nanoseconds": FRAME.astype({"day": "M8[ns]", "wait": "m8[ns]"}),
    "milliseconds": FRAME.astype({"day": "M8[ms]", "wait": "m8[s]"}),
    "zoned": FRAME.assign(day=FRAME["day"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "polars": pl.DataFrame(COLUMNS),
    "polars categorical": pl.DataFrame(COLUMNS).cast({"town": pl.Categorical, "size": pl.Float32}),
    "polars zoned": pl.DataFrame(COLUMNS).with_columns(
        pl.col("day").dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo")
    ),
    "pyarrow": pa.table(COLUMNS),
    "numpy": FRAME.to_numpy(),
    "rows": list(zip(*COLUMNS.values(), strict=True)),
}
SCHEMA, _ = read_table(FRAME)
GRADES = ["low", "mid", "high"]
ORDERED = pd.Categorical(["high", None, "low"], GRADES, ordered=True)


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_same_matrix(container):
    table = CONTAINERS[container]
    schema, matrix = read_table(table, names=list(COLUMNS))
    assert schema == SCHEMA
    assert hash(schema) == hash(SCHEMA)
    assert_array_equal(matrix, MATRIX)
    assert_array_equal(SCHEMA.encode(table), MATRIX)
    assert matrix.flags.f_contiguous
    assert_array_equal(schema.n_levels, [0, 0, 0, 2, 0, 0])


@pytest.mark.parametrize(
    "column",
    [
        ORDERED,
        pl.Series(["high", None, "low"], dtype=pl.Enum(GRADES)),
        pa.chunked_array([pa.array(ORDERED)]),
        pd.Series(pd.arrays.ArrowExtensionArray(pa.array(ORDERED))),
    ],
)
def test_ordered_categories_keep_their_order_and_empty_levels(column):
    schema, matrix = read_table({"grade": column})
    assert schema.columns == (Column("grade", "ordered", tuple(GRADES)),)
    assert_array_equal(matrix[:, 0], [2, NAN, 0])
    assert schema.n_levels[0] == 0
    assert schema.encode({"grade": "mid"}) == 1


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (np.array(["b", "a"]), [1, 0]),
        (np.array([b"b", b"a"]), [1, 0]),
        (np.ma.array([1, 2], mask=[0, 1]), [1, NAN]),
        (np.ma.array(["a", "b"], mask=[1, 0]), [NAN, 0]),
        (np.array([(1.5,), (2,)], dtype=[("a", "f8")]), [1.5, 2]),
        ([Decimal("1.5"), pd.NA], [1.5, NAN]),
        (pl.Series([Decimal("1.5"), None]), [1.5, NAN]),
        ([datetime.date(1969, 12, 31)], [-86400]),
        (pl.Series([datetime.date(1969, 12, 31), None]), [-86400, NAN]),
        (pd.Series(pd.period_range("1970-02", periods=1, freq="M")), [31 * 86400]),
        (pd.Series([0, 2], dtype="Sparse[int]"), [0, 2]),
        (1e9 + np.array([0.1, 0.2]), [1e9 + 0.1, 1e9 + 0.2]),
        (np.array([1e-12, 2e-12]), [1e-12, 2e-12]),
        ([None, None], [NAN, NAN]),
    ],
)
def test_single_columns(column, expected):
    assert_array_equal(read_table(column)[1], np.array(expected)[:, None])


def test_the_matrix_is_a_copy():
    X = np.ones((3, 2), order="F")
    assert not np.shares_memory(X, read_table(X)[1])


@pytest.mark.parametrize("table", [FRAME[:0], pl.DataFrame(COLUMNS)[:0], np.empty((0, 6))])
def test_zero_rows(table):
    assert read_table(table)[1].shape == SCHEMA.encode(table).shape == (0, 6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.empty((3, 0)), "no columns"),
        (np.empty((3, 2, 2)), "one or two dimensions"),
        ("data.csv", "not str"),
        ({"a": [1, np.inf]}, "'a' is infinite in row 1"),
        ({"a": [1, 2], "b": [1]}, "'b' has 1 rows"),
        ({"a": np.array([1j])}, "'a' holds values of type complex"),
        ({"a": [datetime.time(1)]}, "'a' holds values of type time"),
        (pl.DataFrame({"a": [[1], [2]]}), "'a' holds values of type List"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2], [1, 0])}, "index of column 'b'"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "named 'a'"),
        (pl.LazyFrame({"a": [1]}), "collect"),
        (scipy.sparse.eye(2), "toarray"),
        ({"a": [f"k{i}" for i in range(10_001)]}, "'a' has 10,001 levels"),
    ],
)
def test_unreadable_tables(table, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_table(table)


def test_new_rows_are_matched_by_name_and_alone_as_in_a_batch():
    shuffled = FRAME[FRAME.columns[::-1]].assign(extra=[[1], np.inf, 1j])
    for row in range(3):
        assert_array_equal(SCHEMA.encode(shuffled.iloc[[row]]), [MATRIX[row]])
        assert_array_equal(SCHEMA.encode({k: v[row] for k, v in COLUMNS.items()}), [MATRIX[row]])


@pytest.mark.parametrize("dtype", [object, float, "string", "category", "M8[ns]", "boolean"])
def test_an_all_missing_column_may_have_any_type(dtype):
    table = dict.fromkeys(COLUMNS, pd.Series([None], dtype=dtype))
    assert np.isnan(SCHEMA.encode(table)).all()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME.rename(columns={"town": "Town "}), "lack the column 'town'.*Is 'Town '"),
        (FRAME.assign(town=["a", "c", "b"]), "'town' has the unseen level 'c' in row 1"),
        (FRAME.assign(town=[0, 1, 0]), "'town' has the unseen level 0, 1"),
        (FRAME.assign(size="1"), "'size' held numbers.*now holds text"),
        (FRAME.assign(size=-np.inf), "'size' is infinite"),
        (FRAME.assign(day=2020), "'day' held dates"),
        (FRAME.assign(wait=3600), "'wait' held durations"),
        (np.ones((2, 5)), "6 columns.*have 5"),
        (np.ones(6), "single row"),
    ],
)
def test_new_rows_that_do_not_match(table, message):
    with pytest.raises(ValueError, match=message):
        SCHEMA.encode(table)


def test_number_levels_match_plain_numbers():
    schema, matrix = read_table(pd.Categorical([10.0, 2.0, None]))
    assert schema.columns[0].levels == ("10", "2")
    for new in ([10, 2, None], np.array([10.0, 2.0, NAN]), pl.Series([10, 2, None])):
        assert_array_equal(schema.encode(new), matrix)


def test_an_unnamed_schema_goes_by_position():
    schema, matrix = read_table(np.array([[1, 2]]))
    assert (schema.names, schema.named) == (("x0", "x1"), False)
    assert_array_equal(schema.encode(pd.DataFrame(matrix)), matrix)
    assert_array_equal(schema.encode(schema.decode(matrix)), matrix)
    with pytest.warns(UserWarning, match="by position") as caught:
        assert_array_equal(schema.encode(pd.DataFrame({"b": [1], "a": [2]})), matrix)
    assert caught[0].filename == __file__


def test_integer_column_labels_are_names_for_frames_only():
    frame = pd.DataFrame([[5, 6]])
    schema, matrix = read_table(frame[[1, 0]])
    assert_array_equal(schema.encode(frame), matrix)
    assert_array_equal(schema.encode(matrix), matrix)


def test_decoded_rows_can_be_encoded_by_another_schema():
    rebuilt, matrix = read_table(FRAME[:2])
    assert_array_equal(SCHEMA.encode(rebuilt.decode(matrix)), MATRIX[:2])
    with pytest.raises(ValueError, match="'town' does not hold the code"):
        SCHEMA.decode(np.full((1, 6), 0.5))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    ticks=st.lists(st.integers(-4 * 10**9, 4 * 10**9), min_size=1, max_size=4),
    scale=st.sampled_from([1, 999_999_937]),
    dtype=st.sampled_from(["M8[ns]", "m8[ns]"]),
)
def test_decoding_times_is_exact(ticks, scale, dtype):
    schema, matrix = read_table((np.array(ticks) * scale).view(dtype))
    assert_array_equal(schema.encode(schema.decode(matrix)), matrix)


def test_saved_schemas_stay_readable():
    saved = (
        '{"version": 1, "named": true, "columns": '
        '[{"name": "$a/\\u00e9", "kind": "category", "levels": ["x", "y"]}]}'
    )
    schema = Schema((Column("$a/é", "category", ("x", "y")),), named=True)
    assert Schema.from_record(json.loads(saved)) == schema
    assert schema.fingerprint == 40523947379722
    assert Schema.from_record(SCHEMA.to_record()) == SCHEMA
    with pytest.raises(ValueError, match="Upgrade"):
        Schema.from_record(json.loads(saved.replace("1", "2")))
    for damaged in ("null", "[]", saved.replace("category", "c"), saved.replace('"x"', "1")):
        with pytest.raises(ValueError, match="damaged"):
            Schema.from_record(json.loads(damaged))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="size"), "only the trace has 'size'"),
        (lambda t: t.assign(more=1), "only the model has 'more'"),
        (lambda t: t[t.columns[::-1]], "order differs"),
        (lambda t: t.assign(town=1), "'town' holds text or categories in the trace"),
        (lambda t: t.assign(town="c"), "'town' has levels.*'c'"),
        (lambda t: t.assign(grade=ORDERED.reorder_categories(GRADES[::-1])), "'grade' has the or"),
    ],
)
def test_a_trace_refuses_a_different_model(change, message):
    table = FRAME.assign(grade=ORDERED)
    fitted, rebuilt = read_table(table)[0], read_table(change(table))[0]
    fitted.require_covers(read_table(table[:1])[0])
    assert fitted.fingerprint != rebuilt.fingerprint
    with pytest.raises(ValueError, match=message):
        fitted.require_covers(rebuilt)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,5", "2,5"], "numbers read as text"),
        (["1.5", "unknown", "2"], "numbers read as text.*beside 'unknown'"),
        (["12\xa0", "?", "."], "numbers read as text"),
        (["$1,200.50", "$3"], "numbers read as text"),
        (["12%", "\u22123%"], "numbers read as text"),
        (["2020-01-31", "2020-02-01"], "dates read as text"),
        (["31 Jan 2020", "1 Feb 2020"], "dates read as text"),
        (["Male", "male ", "Female"], r"\['Male', 'male '\]"),
        (["Male", "Male."], "differ only in"),
        (["caf\xe9", "cafe\u0301"], "differ only in"),
        ([f"P{i}" for i in range(30)], "identifier"),
    ],
)
def test_suspect_csv_columns_warn(cells, message):
    text = "\n".join(["a", *(f'"{cell}"' for cell in cells)])
    with pytest.warns(UserWarning, match=f"'a'.*{message}"):
        read_table(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("separator", ";\t|")
def test_a_file_read_with_the_wrong_separator_warns(separator):
    text = "age sex\n30 m\n40 f".replace(" ", separator)
    with pytest.warns(UserWarning, match="several columns in one"):
        read_table(pd.read_csv(io.StringIO(text)))


@pytest.mark.parametrize("name", ["id", "patient_id", "PatientID", "Unnamed: 0"])
def test_numeric_identifiers_warn(name):
    with pytest.warns(UserWarning, match="identifier"):
        read_table({name: np.arange(30)})


def test_sound_columns_are_silent():
    rows = np.arange(900)
    table = {
        "age band": np.resize(["<25", "25-29", "30 to 35", ">35"], 900),
        "paid": rows,
        "clinic_id": rows % 30,
        "town": [f"t{i % 300}" for i in rows],
        "postcode": pd.Categorical((rows % 300).astype(str)),
        "band": ["18-24", "25-34", "65+"] * 300,
    }
    assert_array_equal(read_table(table)[0].n_levels, [4, 0, 0, 300, 300, 3])


def test_indexes_must_agree():
    index = row_labels(FRAME)
    assert row_labels(pl.DataFrame(COLUMNS)) is None
    for values in ([1, 2, 3], FRAME["size"], pd.Series(1, pd.Index([0, 1, 2], dtype="Int64"))):
        require_same_index(index, "event", values)
    require_same_index(None, "event", FRAME["size"][::-1])
    with pytest.raises(ValueError, match=r"index of event.*to_numpy"):
        require_same_index(index, "event", FRAME["size"][::-1])
    with pytest.raises(ValueError, match="event has 2 rows"):
        require_same_index(index, "event", FRAME["size"][:2])
