from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from pymc_cloglog.data import (
    read_binary,
    read_continuous,
    read_event,
    read_open_times,
    read_ordinal,
    read_periods,
    read_times,
    read_weights,
)

GRADES = ("low", "mid", "high")
times = partial(read_times, argument="time")
open_times = partial(read_open_times, argument="upper")
periods = partial(read_periods, argument="period", first=1)
READERS = {
    "ordinal": lambda y: read_ordinal(y)[0],
    "binary": lambda y: read_binary(y)[0],
    "event": read_event,
    "times": times,
    "periods": partial(periods, first=0),
    "weights": read_weights,
    "continuous": read_continuous,
}
CONTAINERS = [
    list,
    pd.Series,
    pd.Categorical,
    pd.DataFrame,
    pl.Series,
    lambda y: pd.Series(y, dtype="Int64"),
    lambda y: pd.Series(y, dtype="int8[pyarrow]"),
    lambda y: pl.DataFrame({"y": y}),
    lambda y: np.array(y, dtype=float)[:, None],
    lambda y: np.ma.array([v or 0 for v in y], mask=[v is None for v in y]),
]


@pytest.mark.parametrize("reader", READERS)
def test_every_reader_takes_every_container(reader):
    read = READERS[reader]
    dtype = {"event": bool, "times": float, "continuous": float, "weights": float}.get(
        reader, np.int64
    )
    for container in CONTAINERS:
        assert_array_equal(read(container([1, 0, 1])), np.array([1, 0, 1], dtype), strict=True)
        with pytest.raises(ValueError, match="missing in row 1 "):
            read(container([1, None, 0]))
    with pytest.raises(ValueError, match="one column"):
        read(np.ones((3, 2)))


@pytest.mark.parametrize(
    ("y", "options", "codes", "levels"),
    [
        ([1, 2, 3, 5], {"levels": np.arange(1, 6)}, [0, 1, 2, 4], (1, 2, 3, 4, 5)),
        ([10.0, -1.0, 2.0], {}, [2, 0, 1], (-1, 2, 10)),
        ([True, False], {}, [1, 0], (False, True)),
        ([1.5, 1], {"levels": [1, 1.5]}, [1, 0], (1, 1.5)),
        (["high", "low"], {"levels": GRADES}, [2, 0], GRADES),
        (pd.Categorical(["high"], GRADES, ordered=True), {}, [2], GRADES),
        (pl.Series(["high", "low"], dtype=pl.Enum(GRADES)), {}, [2, 0], GRADES),
        (pd.cut([3, 1], [0, 2, 4]), {}, [1, 0], ("(0, 2]", "(2, 4]")),
        ([0, 2], {"n_categories": 4}, [0, 2], (0, 1, 2, 3)),
        ([2, 4], {"n_categories": 4}, [1, 3], (1, 2, 3, 4)),
    ],
)
def test_ordinal(y, options, codes, levels):
    for result in (read_ordinal(y, **options), read_ordinal(y, levels)):
        assert_array_equal(result[0], codes)
        assert repr(result[1]) == repr(levels)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (["a", "b"], {}, "order is unknown"),
        (pd.Categorical(["a", "b"]), {}, "order is unknown"),
        ([2, 2], {}, "single class"),
        ([1, 2.5], {}, "row 1 .*continuous"),
        (np.arange(101), {}, "continuous"),
        ([1, 2], {"levels": [1, 2, 2.0]}, "duplicates"),
        ([1, 2], {"levels": {1, 2}}, "in order"),
        ([1, 2], {"levels": 2}, "in order"),
        ([1, 2], {"levels": [1, 2, None]}, "none missing"),
        (["low", "Mid"], {"levels": GRADES}, "'Mid', outside the levels.*row 1 "),
        ([1, 2, 3], {"n_categories": 4}, "unclear which"),
        ([1, 2, 3], {"n_categories": 2}, "3 levels.*imply 2"),
        (["low"], {"levels": GRADES, "n_categories": 4}, "3 levels.*imply 4"),
    ],
)
def test_bad_ordinal(y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_ordinal(y, **options)


@pytest.mark.parametrize(
    ("y", "given", "codes", "levels"),
    [
        ([1.0, 1.0], None, [1, 1], (0, 1)),
        ([False], None, [0], (False, True)),
        ([True, False], [0, 1], [1, 0], (0, 1)),
        (["b", "a"], ["b", "a"], [0, 1], ("b", "a")),
        (pd.Categorical(["a"], ["b", "a"], ordered=True), None, [1], ("b", "a")),
    ],
)
def test_binary(y, given, codes, levels):
    result = read_binary(y, given)
    assert_array_equal(result[0], codes)
    assert repr(result[1]) == repr(levels)


@pytest.mark.parametrize(
    ("read", "values", "message"),
    [
        (read_binary, [1, 2], "observed == 2"),
        (read_binary, [-1, 1], "observed == 1"),
        (read_binary, ["no", "yes"], "levels="),
        (read_binary, pd.Categorical(GRADES, ordered=True), "there are 3"),
        (read_event, [1, 2], "row 1 .*as in R.*event == 2"),
        (read_event, [0, 1, 2], "competing risks"),
        (read_event, np.arange(200), "right column"),
        (read_event, ["alive", "dead"], "event == 'dead'"),
        (times, [1, -1, -2], "negative in rows 1, 2 "),
        (times, [1, np.inf], "infinite in row 1 "),
        (times, pd.to_datetime(["2020-01-01"]), "dates. Subtract"),
        (times, [True], "event indicator"),
        (times, ["1,5"], "text.*'1,5'"),
        (open_times, [-np.inf], "negative"),
        (periods, [0, 1], "count from 1; add 1"),
        (periods, [1.5], "not a whole number"),
        (periods, [1e30], "too large"),
        (periods, pd.to_timedelta([1], "D"), "durations"),
        (read_weights, [-1], "negative.*power"),
        (read_weights, [np.inf], "infinite"),
        (read_continuous, [-np.inf], "infinite"),
        (read_continuous, ["a"], "text"),
    ],
)
def test_errors_name_the_cure(read, values, message):
    with pytest.raises(ValueError, match=message):
        read(values)


def test_durations_become_days_and_open_ends_infinity():
    assert_array_equal(times(pd.to_timedelta([0, 36], "h")), [0, 1.5])
    assert_array_equal(open_times([2, None, np.inf]), [2, np.inf, np.inf])
