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
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.forests.values import table_values
from pymc_cloglog.trees.forest import SUBSET, stumps
from pymc_cloglog.trees.passes import route
from pymc_cloglog.trees.stored.draws import from_tables
from pymc_cloglog.trees.stored.routing import RowsToRoute
from pymc_cloglog.trees.stored.table import Layout, decode_forest
from tests import saved_traces
from tests.analyst import fit, log_likelihood, predictive, trace_of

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


def packed(*fields):
    """Pack pairs of an integer and its number of bits, as the documentation says."""
    total = used = 0
    for integer, width in fields:
        total, used = total + (integer << used), used + width
    return [total >> start & 2**53 - 1 for start in range(0, used, 53)]


def shapes(preorder):
    return packed(*((int(bit), 1) for bit in preorder.replace(" ", "")))


# fmt: off
PACKED = [  # the forest of FROZEN, in version 3
    3, *FROZEN[1:9], 0,  # It is not smooth.
    4, 3,  # splits; numbers for thresholds
    1000, 1, 2, 3, 10, 20, 100, 200,
    0.5, 0.75, 2,
    *shapes("0 10100 100 100"),
    *packed((1, 4), (2, 4), (7, 4), (2, 2), (0b101, 32), (0b10, 32), (9, 4)),
]
# fmt: on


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
    if "y_bins" in idata.constant_data and release < "0.8.0":  # The default bins changed then.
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


@pytest.mark.parametrize("name", ["ordinal", "survival", "softmax", "smooth_mean"])
def test_a_released_trace_predicts_as_it_did_under_another_prior(name, monkeypatch):
    def with_other_prior(forest):
        def build(*args, **given):
            kept = {key: x for key, x in given.items() if key not in saved_traces.TREES}
            return forest(*args, **kept, m=350, beta=1.0, split_prior=8.0)

        return build

    with xr.open_datatree(saved_traces.FOLDER / "0.4.0" / f"{name}.nc") as idata:
        if "y_bins" in idata.constant_data:
            follow_the_cure_for_other_bins(idata, saved_traces.MODELS[name], monkeypatch)
        with pm.Model():
            saved_traces.MODELS[name]()
            expected = predictive(idata).posterior_predictive["y"]
        for forest in (pc.LogGammaBART, pc.NormalBART):
            monkeypatch.setattr(pc, forest.__name__, with_other_prior(forest))
        with pm.Model():
            found = saved_traces.predictions(idata, saved_traces.MODELS[name]())
            assert_allclose(predictive(idata).posterior_predictive["y"], expected)
        xr.testing.assert_allclose(found, idata["predicted"].to_dataset(), rtol=1e-9, atol=1e-11)


def test_a_released_trace_predicts_as_it_did_once_its_fixed_sigma_is_learned():
    with xr.open_datatree(saved_traces.FOLDER / "0.4.0" / "proportional_mixture.nc") as idata:
        simulated = []
        for sigma in (1.0, None):
            with pm.Model():
                r = pc.LogGammaBART("r", saved_traces.X, sigma=sigma)
                pc.StickBreakingMixture("y", r, observed=saved_traces.SCORE)
                found = saved_traces.predictions(idata, saved_traces._distribution)
                simulated.append(predictive(idata).posterior_predictive["y"])
            xr.testing.assert_allclose(found, idata["predicted"].to_dataset(), rtol=1e-9)
    assert_allclose(*simulated)


def test_a_trace_of_the_old_default_prior_predicts_as_it_did_under_the_new():
    idata = xr.load_datatree(saved_traces.FOLDER / "0.7.0" / "default_forests.nc")
    with pm.Model() as model:
        found = saved_traces.named(saved_traces.default_forests()(idata))
        bare = idata.copy()
        bare["posterior"] = idata.posterior.to_dataset().drop_vars(["f", "r"])
        logp = log_likelihood(bare)
        simulated = predictive(bare, var_names=["f", "r", "y"]).posterior_predictive
    spec = model["f_trees"].owner.op.spec
    old = decode_forest(idata.posterior["f_trees"].values[0, 0], spec.header.layout)[0]
    assert (old.m, old.sigma, spec.header.m, spec.header.sigma) == (200, 0, 100, 2)
    for name, values in found.items():
        xr.testing.assert_allclose(values, idata["predicted"][name], rtol=1e-9, atol=1e-11)

    # The stored values of the forests show what PyMC's two functions must compute from the trees.
    f, r, gamma = (idata.posterior[name].values for name in ("f", "r", "high_gamma"))
    high = stats.bernoulli(-np.expm1(-np.exp(r + gamma.reshape(1, 2, 1))))
    assert_allclose(logp["y"], stats.norm.logpdf(saved_traces.SCORE, f), atol=1e-4)
    assert_allclose(logp["high"], high.logpmf(saved_traces.SCORE > 4), atol=1e-4)
    assert_allclose(simulated["f"], f, atol=1e-5)
    assert_allclose(simulated["r"], r, atol=1e-5)
    assert stats.kstest((simulated["y"].values - f).ravel(), "norm").pvalue > 1e-4


def test_a_trace_whose_sigma_is_beyond_the_present_limit_still_predicts():
    numbers = [*FROZEN[:8], 9.0, *FROZEN[9:-1]]
    assert_array_equal(predicted(sealed(numbers)), EXPECTED)


@pytest.mark.parametrize(
    ("numbers", "checksum"), [(FROZEN[:-1], FROZEN[-1]), (PACKED, 170759934067826)], ids=["1", "3"]
)
def test_the_frozen_table_predicts_as_it_always_has(numbers, checksum):
    table = sealed(numbers)
    assert table[-1] == checksum
    assert_array_equal(predicted(table), EXPECTED)
    assert_array_equal(predicted(np.insert(table, [0, 3, 3, 20], nan)), EXPECTED)


def test_a_chain_may_start_from_a_released_table():
    with xr.open_datatree(saved_traces.FOLDER / "0.4.0" / "binary.nc") as old, pm.Model():
        predict, table = saved_traces.binary(), old.posterior["r_trees"].values[0, -1]
        idata = fit(2, tune=0, initvals={"r_trees": table})
        assert idata.posterior["r_trees"].shape == (1, 2, len(table))
        assert np.isfinite(predict(idata)[0]).all()


def test_draws_of_two_versions_may_be_joined():
    old, new = sealed(FROZEN[:-1]), sealed(PACKED)
    tables = np.array([old, np.append(new, [nan] * (len(old) - len(new)))])
    rows = RowsToRoute(np.array([[0.5, 0], [0.6, 1], [0.8, 32], [nan, nan]]))
    assert_array_equal(from_tables(tables, LAYOUT).values(np.arange(2), rows), [EXPECTED] * 2)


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
PACKED_SMOOTH = [
    3, *SMOOTH[1:9], 1,
    3, 4,
    0, 32, 64, 1000, 2000,
    1.0, 2.0, 0.5, 2.5,
    *shapes("10100 100"),
    *packed((13, 7), (2, 7), (35, 7), (2, 2), (0b101, 32), (0b10, 32)),
]
# fmt: on


@pytest.mark.parametrize("numbers", [SMOOTH, PACKED_SMOOTH], ids=["2", "3"])
@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.filterwarnings("ignore:Column 'shop' is missing in every row")
def test_the_frozen_smooth_table_predicts_as_it_always_has(numbers, repeats):
    # At 3, d = 2 / (2 + 0.5 * 2), and the share is 1/2 + d (3/4 - d ** 2 / 4) = 25 / 27.
    x, expected = [-99, 0.2, 1, 3, 9, nan], [0, 5, 16, 64 * 25 / 27, 64, 32]
    with pm.Model():
        pc.NormalBART("r", pd.DataFrame({"x": 0.0, "shop": SHOPS * 2}), sigma=1.0, smooth=True)
        found = pc.predict(
            trace_of(r_trees=[sealed(numbers)]), "r", {"x": x * repeats, "shop": None}
        )
    assert_allclose(found[0, 0], np.tile(expected, repeats) + 1000.5)


def test_a_newer_table_asks_for_an_upgrade():
    with pytest.raises(ValueError, match=r"version 5.*Upgrade"):
        predicted(sealed([5, *FROZEN[1:-1]]))


@pytest.mark.parametrize("numbers", [FROZEN[:-1], PACKED], ids=["1", "3"])
def test_a_change_to_any_one_number_is_noticed(numbers):
    for place in range(len(numbers) + 1):
        table = sealed(numbers)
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


ONE_SPLIT = [1, 2, *shapes("100")]  # its leaves and its shape, if it has no threshold
IMPOSSIBLE = {
    "column": [1, 1, 1, 2, 0.5, *shapes("100"), 13],
    "leaf": [1, 1, 1, 2, 0.5, *shapes("100"), 4],
    "order": [1, 1, 1, 2, 0.5, *shapes("010"), 1],
    "splits": [1, 1, 1, 2, 0.5, *shapes("110"), 1],
    "fraction": [1, 1, 1, 2, 0.5, *shapes("100"), 1.5],
    "no code": [1, 1, 1, 2, 0.5, *shapes("100")],
    "spare code": [1, 1, 1, 2, 0.5, *shapes("100"), 1, 0],
    "no threshold": [1, 0, *ONE_SPLIT, 1],
    "spare threshold": [1, 2, 1, 2, 0.5, 0.5, *shapes("100"), 1],
    "no words": [1, 0, *ONE_SPLIT, *packed((7, 4), (0, 2))],
    "many words": [1, 0, *ONE_SPLIT, *packed((7, 4), (3, 2), (1, 96))],
    "cut words": [1, 0, *ONE_SPLIT, *packed((7, 4), (2, 2), (1, 32))],
    "stage subset": [1, 0, *ONE_SPLIT, *packed((11, 4), (1, 2), (1, 32))],
    "depth": [8, 8, *[1] * 9, *[0.5] * 8, *shapes("1" * 8 + "0" * 9), *packed(*[(1, 4)] * 8)],
}


@pytest.mark.parametrize("tree", IMPOSSIBLE.values(), ids=IMPOSSIBLE)
def test_impossible_packed_trees_are_refused_despite_their_checksum(tree):
    header, row = [*PACKED[:5], 1, *PACKED[6:10]], np.zeros((1, 2))
    possible = sealed([*header, 1, 1, 1, 2, 0.5, *shapes("100"), 1])
    assert_array_equal(table_values(possible, LAYOUT, row), [[1.5] * 3])
    with pytest.raises(ValueError, match="do not form trees"):
        table_values(sealed([*header, *tree]), LAYOUT, row)


NUMBERS = st.integers(-2, 13) | st.sampled_from([2**31, 2**32, 2**63, 1024]) | st.floats()
EDITS = st.tuples(st.integers(0, len(FROZEN)), st.integers(0, 2), st.lists(NUMBERS, max_size=2))


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=1000, database=None)
@given(
    st.lists(EDITS, max_size=3),
    st.integers(0, 3 * 53 - 1),
    st.sampled_from([FROZEN[:-1], SMOOTH, PACKED, PACKED_SMOOTH]),
)
def test_an_edited_table_is_refused_or_gives_sums_of_its_own_numbers(edits, flipped, original):
    numbers, layout, smooth = original[:], Layout(*original[1:5]), not original[3]
    if not edits:  # Flip a bit of the last three numbers, which version 3 packs.
        numbers[-1 - flipped // 53] ^= 1 << flipped % 53
    for place, removed, inserted in edits:
        numbers[place : place + removed] = inserted
    numbers = [x for x in numbers if x == x]
    rows = np.array([[0.5, 0], [0.6, 39], [nan, nan], [-1e308, 1e9], [1e308, -5]])
    with contextlib.suppress(ValueError), np.errstate(over="ignore", invalid="ignore"):
        values = table_values(sealed(numbers), layout, rows)
        # Each addition may round, so sums in two orders can differ by this factor.
        bound = np.abs(np.array(numbers[7:], float)).sum() * (1 + len(numbers) * 2.0**-52)
        assert values.shape == ((5,) if smooth else (5, 3))
        assert bound > 1e300 or np.abs(values).max() <= bound
        stored = from_tables(sealed(numbers)[None], layout)
        for X in (rows, np.tile(rows, (3, 1))):
            assert bound > 1e300 or abs(stored.values(np.arange(1), RowsToRoute(X))).max() <= bound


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
