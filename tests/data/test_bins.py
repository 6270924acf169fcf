import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_cloglog.data import time_bins
from pymc_cloglog.data.bins import FollowUp, equal_event_bins, split_uneven_bins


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


def follow_up(time, event, entry=0.0):
    return FollowUp(entry + 0 * time, time, time, event, np.ones(len(time)))


def split(rows):
    edges = equal_event_bins(rows, None)
    return np.setdiff1d(split_uneven_bins(edges, rows, len(edges)), edges)


def test_only_a_sharp_change_of_hazard_splits_a_bin():
    time = stats.expon.ppf(np.linspace(0.001, 0.99, 300))
    assert not len(split(follow_up(time, time > 0)))
    assert_array_equal(
        split(follow_up(np.append(time, [80] * 50), np.arange(350) < 300)), time[-1:]
    )
    [onset] = split(follow_up(10 + time, time > 0))
    assert onset == pytest.approx(10, abs=0.01)


@given(st.integers(0, 1000))
def test_splits_depend_neither_on_the_unit_nor_on_how_rows_are_cut(seed):
    rng = np.random.default_rng(seed)
    time, event = rng.exponential(size=200) + 50 * (rng.random(200) < 0.4), rng.random(200) < 0.8
    expected = split(follow_up(time, event))
    assert len(expected)
    assert_allclose(split(follow_up(time * 365.25, event)), expected * 365.25)
    halves = (
        np.append(time / 3, time),
        np.append(event & False, event),
        np.append(0 * time, time / 3),
    )
    assert_allclose(split(follow_up(*halves)), expected)
