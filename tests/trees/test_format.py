"""Saved traces: the files that releases wrote, and the table of trees of docs/format.md."""

import contextlib

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from pymc_cloglog.forests.values import table_values
from pymc_cloglog.trees.forest import SUBSET, stumps
from pymc_cloglog.trees.passes import route
from pymc_cloglog.trees.stored.draws import from_tables
from pymc_cloglog.trees.stored.routing import RowsToRoute
from pymc_cloglog.trees.stored.table import Layout
from tests import saved_traces
from tests.analyst import log_likelihood, predictive, trace_of

nan = np.nan
FINGERPRINT = 91754902442658
# fmt: off
FROZEN = [
    1, FINGERPRINT, 2, 3, 0,  # version; the columns' fingerprint and number; stages; leaves
    4, 2, 0.5, 0.8,  # trees; words in the largest subset; offset; sigma
    0, 1000,  # a lone leaf
    1, 0.5,  # x <= 0.5, with missing values to the right
        0, 1,
        2, 0.75,  # x <= 0.75, with missing values to the left
            0, 2,
            0, 3,
    7, 2, 0b101, 0b10,  # a subset of shop: the missing value, and levels 1 and 32
        0, 10,
        0, 20,
    9, 2,  # the first two stages
        0, 100,
        0, 200,
    117100252458599,  # the checksum
]
# fmt: on
SHOPS = [f"shop {k:02}" for k in range(40)]
NEW = pd.DataFrame({"x": [0.5, 0.6, 0.8, nan], "shop": ["shop 00", "shop 01", "shop 32", None]})
EXPECTED = 1000.5 + np.add.outer([21, 12, 13, 12], [100, 100, 200])
LAYOUT = Layout(FINGERPRINT, 2, 3, 0)


def sealed(numbers):
    """Append the checksum, computed as the documentation says."""
    total = 0
    for place, bits in enumerate(np.array(numbers, "<f8").view("<u8").tolist(), 1):
        z = (bits + place * 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 32) * 0xD6E8FEB86659FD93 % 2**64
        total += z ^ z >> 32
    return np.array([*numbers, total % 2**48], float)


def predicted(table):
    with pm.Model():
        pc.LogGammaBART("r", pd.DataFrame({"x": 0.0, "shop": SHOPS * 2}), stages=3)
        return pc.predict(trace_of(r_trees=[table]), "r", NEW).values[0, 0]


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release, names in saved_traces.RELEASES.items() for name in names],
)
def test_a_released_trace_predicts_as_it_did(release, name, monkeypatch):
    idata = xr.load_datatree(saved_traces.FOLDER / release / f"{name}.nc")
    expected = idata["predicted"].to_dataset()
    if "y_bins" in idata.constant_data:
        follow_the_cure_for_other_bins(idata, saved_traces.MODELS[name], monkeypatch)
    with pm.Model():
        found = saved_traces.predictions(idata, saved_traces.MODELS[name]())
        xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)
        # PyMC would warn here if the default priors were no longer those of the trace.
        assert predictive(idata).posterior_predictive["y"].shape == (1, 2, len(saved_traces.X))


def follow_the_cure_for_other_bins(idata, build, monkeypatch):
    """Check our predictions under today's default bins, and then do what PyMC's refusal says."""
    with pm.Model():
        for found in build()(idata):
            xr.testing.assert_allclose(found, idata["predicted"][found.name], rtol=1e-9, atol=1e-11)
        with pytest.raises(ValueError, match="differ in the bins"):
            log_likelihood(idata)
        with pytest.raises(ValueError, match="differ in the bins of 'y'") as error:
            predictive(idata)
    arguments = str(error.value).partition("sampled with: ")[2]
    cure, likelihood = eval(f"dict({arguments})", {"idata": idata}), pc.PiecewiseExponential

    def cured(name, *args, **kwargs):
        return likelihood(name, *args, **kwargs | (cure if name == "y" else {}))

    monkeypatch.setattr(pc, "PiecewiseExponential", cured)


def test_the_frozen_table_predicts_as_it_always_has():
    assert_array_equal(sealed(FROZEN[:-1]), FROZEN)
    assert_array_equal(predicted(np.array(FROZEN, float)), EXPECTED)
    assert_array_equal(predicted(np.insert(np.array(FROZEN, float), [0, 3, 3, 20], nan)), EXPECTED)


AROUND_THE_CUTS = [np.nextafter(cut, to) for cut in (0.5, 0.75) for to in (0, cut, 1)]
ROWS = st.tuples(
    st.sampled_from([nan, *AROUND_THE_CUTS]) | st.floats(allow_infinity=False),
    st.sampled_from([nan, *range(len(SHOPS))]),
)


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(ROWS, min_size=1), st.sampled_from([0, 254]))
def test_stored_draws_reach_the_leaves_of_their_table(rows, others):
    X = np.vstack([rows, np.column_stack([np.linspace(0, 1, others), np.zeros(others)])])
    table, first_draw = np.array(FROZEN, float), np.zeros(1, int)
    expected, stored = table_values(table, LAYOUT, X), from_tables(table[None], LAYOUT)
    assert_array_equal(stored.values(first_draw, RowsToRoute(X))[0], expected)
    assert_array_equal(stored.values(first_draw, RowsToRoute(X[:11]))[0], expected[:11])


def test_many_rows_and_draws_are_predicted_as_few_are():
    with pm.Model():
        pc.LogGammaBART("r", pd.DataFrame({"x": 0.0, "shop": SHOPS * 2}), stages=3)
        idata = trace_of(r_trees=[np.array(FROZEN, float)] * 500)
        found = pc.predict(idata, "r", pd.concat([NEW] * 250, ignore_index=True))
    assert_array_equal(found.values[0, -1], np.tile(EXPECTED, (250, 1)))


# fmt: off
SMOOTH = [
    2, FINGERPRINT, 2, 0, 1,  # version; the columns' fingerprint and number; stages; leaves
    2, 2, 0.5, 0.8,  # trees; words in the largest subset; offset; sigma
    13, 1.0, 2.0, 0.5,  # x about 1, with softness 3, width 2 and skew 0.5; missing to the right
        0, 0,
        2, 2.5,  # x <= 2.5, hard, with missing values to the left
            0, 32,
            0, 64,
    35, 2, 0b101, 0b10,  # a subset of shop
        0, 1000,
        0, 2000,
]
# fmt: on


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.filterwarnings("ignore:Column 'shop' is missing in every row")
def test_the_frozen_table_of_version_2_predicts_as_it_always_has(repeats):
    # At 3, d = 2 / (2 + 0.5 * 2), and the share is 1/2 + d (3/4 - d ** 2 / 4) = 25 / 27.
    x, expected = [-99, 0.2, 1, 3, 9, nan], [0, 5, 16, 64 * 25 / 27, 64, 32]
    with pm.Model():
        pc.NormalBART("r", pd.DataFrame({"x": 0.0, "shop": SHOPS * 2}), sigma=1.0, smooth=True)
        found = pc.predict(
            trace_of(r_trees=[sealed(SMOOTH)]), "r", {"x": x * repeats, "shop": None}
        )
    assert_allclose(found[0, 0], np.tile(expected, repeats) + 1000.5)


def test_a_newer_table_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        predicted(sealed([3, *FROZEN[1:-1]]))


def test_a_change_to_any_one_number_is_noticed():
    for place in range(len(FROZEN)):
        table = np.array(FROZEN, float)
        table[place] = np.nextafter(table[place], np.inf)
        with pytest.raises(ValueError, match="damaged"):
            table_values(table, LAYOUT, np.zeros((1, 2)))


@pytest.mark.parametrize(
    "tree",
    [
        [13, 0.5, 0, 1, 0, 2],
        [4, 1],
        [1, 0.5, 0, 1],
        [0, 1, 0, 2],
        [7, 3, 1, 1, 1, 0, 1, 0, 2],
        [7, 1, 2**32, 0, 1, 0, 2],
        [11, 1, 1, 0, 1, 0, 2],
        [1, 0.5] * 8 + [0, 1] * 9,
    ],
    ids=["column", "leaf", "short", "long", "words", "word", "stage subset", "depth"],
)
def test_impossible_trees_are_refused_despite_their_checksum(tree):
    with pytest.raises(ValueError, match="do not form trees"):
        table_values(sealed([*FROZEN[:5], 1, *FROZEN[6:9], *tree]), LAYOUT, np.zeros((1, 2)))


NUMBERS = st.integers(-2, 13) | st.sampled_from([2**31, 2**32, 2**63, 1024]) | st.floats()
EDITS = st.tuples(st.integers(0, len(FROZEN)), st.integers(0, 2), st.lists(NUMBERS, max_size=2))


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=1000, database=None)
@given(st.lists(EDITS, min_size=1, max_size=3), st.booleans())
def test_an_edited_table_is_refused_or_gives_sums_of_its_own_numbers(edits, smooth):
    numbers, layout = (SMOOTH[:], Layout(FINGERPRINT, 2, 0, 1)) if smooth else (FROZEN[:-1], LAYOUT)
    for place, removed, inserted in edits:
        numbers[place : place + removed] = inserted
    numbers = [x for x in numbers if x == x]
    rows = np.array([[0.5, 0], [0.6, 39], [nan, nan], [-1e308, 1e9], [1e308, -5]])
    with contextlib.suppress(ValueError), np.errstate(over="ignore", invalid="ignore"):
        values = table_values(sealed(numbers), layout, rows)
        bound = np.abs(np.array(numbers[7:], float)).sum()
        assert values.shape == ((5,) if smooth else (5, 3))
        assert bound > 1e300 or np.abs(values).max() <= bound


@given(st.sampled_from([3, 31, 32, 100, 255, 256, 700]), st.integers(0, 99), st.booleans())
def test_a_subset_of_any_size_sends_each_level_by_its_bit(levels, seed, as_bins):
    rng, forest = np.random.default_rng(seed), stumps(1, levels // 32 + 1)
    forest.nodes[0, 2:8], forest.nodes["kind"][0, [1, 3]] = 0, SUBSET
    forest.subsets[:] = rng.integers(2**32, size=forest.subsets.shape)
    bits, at = rng.integers(levels + 1, size=(1, 300)), np.full(300, 9, np.uint8)
    columns = bits.astype(np.min_scalar_type(levels)) if as_bins else np.where(bits, bits - 1, nan)
    route(forest, 0, columns, 0, 0, at)
    first, second = (1 - (forest.subsets[0, k, bits[0] // 32] >> bits[0] % 32) % 2 for k in (1, 3))
    assert_array_equal(at, first + first * second)
