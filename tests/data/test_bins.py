import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pymc_cloglog.data import time_bins


def test_edges_are_quantiles_of_event_times_alone():
    time = [2, 3, 5, 7, 11, 13, 0.5, 0.6, 20]
    assert_array_equal(time_bins(time, [1] * 6 + [0] * 3, n=3), [0, 3, 7])


@pytest.mark.parametrize(("n_events", "n_bins"), [(1043, 20), (30, 6), (3, 1), (0, 1)])
def test_default_number_of_bins(n_events, n_bins):
    assert len(time_bins(np.arange(1, 1044), np.arange(1043) < n_events)) == n_bins


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.lists(st.tuples(st.integers(0, 12), st.booleans()), min_size=1), st.integers(1, 30))
def test_bins_hold_events_whatever_the_unit(rows, n):
    time, event = map(np.array, zip(*rows, strict=True))
    edges = time_bins(time, event, n)
    assert edges[0] == 0
    assert len(edges) <= n
    assert (np.diff(edges) > 0).all()
    if event.any():
        assert set(np.searchsorted(edges[1:], time[event])) == set(range(len(edges)))
    assert_array_equal(time_bins(time / 365.25, event, n), edges / 365.25)
    assert_array_equal(time_bins(time[event], None, n), edges)


@pytest.mark.parametrize(
    ("event", "n", "message"),
    [
        (None, 0, "n must"),
        (None, 2.5, "n must"),
        ([1], None, "event has 1 rows"),
        (pd.Series([1, 0], [1, 0]), None, "index of event"),
    ],
)
def test_bad_arguments(event, n, message):
    with pytest.raises(ValueError, match=message):
        time_bins(pd.Series([1, 2]), event, n)
