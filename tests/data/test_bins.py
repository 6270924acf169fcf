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
    edges = time_bins(time, [1] * 6 + [0] * 3, n=3)
    assert_array_equal(edges, time_bins(time[:6], None, n=3))
    # After 3, the usual gap is (1 + 3) / (1 + 2), and the gap ahead is 2.
    assert edges[1] == pytest.approx(3 + 1 / (3 / 4 + 2 / 2))
    assert 7 < edges[2] < 9


@pytest.mark.parametrize(("tied", "on_grid"), [(5, True), (4, False)])
def test_an_edge_stays_on_a_grid_only_where_five_events_share_the_time(tied, on_grid):
    edges = time_bins(np.arange(1, 7).repeat(tied), None, n=3)
    assert_array_equal(np.floor(edges), [0, 2, 4])
    assert (edges[1:] % 1 == 0).tolist() == [on_grid] * 2


def test_ties_that_floats_blur_give_edges_in_the_same_gaps():
    time = np.arange(1.0, 7).repeat(4)
    assert_allclose(time_bins(time + np.arange(24) % 2 * 1e-15, None, 3), time_bins(time, None, 3))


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
    assert_allclose(time_bins(time / 365.25, event, n), edges / 365.25, 1e-12)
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
    [plateau] = split(follow_up(np.append(time, [80] * 50), np.arange(350) < 300))
    assert 0 < plateau - time[-1] < time[-1] - time[-2]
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


@given(st.integers(0, 1000), st.sampled_from([None, 1]))
def test_no_split_lies_inside_an_interval_whatever_the_unit(seed, decimals):
    rng = np.random.default_rng(seed)
    time, event = 5 + rng.exponential(size=200), np.arange(200) < 150
    time[~event] = 80
    time = time.round(decimals) if decimals else time
    upper = time + event * rng.integers(3, size=200) / 10
    edges, in_days = (
        split(FollowUp(0 * time, unit * time, unit * upper, event, np.ones(200)))
        for unit in (1, 365.25)
    )
    assert len(edges) >= 2
    assert not ((time[:, None] + 1e-9 < edges) & (edges < upper[:, None] - 1e-9)).any()
    assert_allclose(in_days, 365.25 * edges)
