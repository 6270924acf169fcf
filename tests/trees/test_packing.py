"""Writing tables of trees, and the ways of routing rows through the draws that they hold."""

import arviz_stats
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from pymc_cloglog.forests.values import TableReader, table_values
from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import LEAF, ROOT, SUBSET, n_words, next_node, stumps
from pymc_cloglog.trees.prior.encoding import encode_forest, thresholds_to_bins
from pymc_cloglog.trees.prior.grid import bin_columns
from pymc_cloglog.trees.prior.rules import draw_forest, draw_width_chances, share_of_capacity
from pymc_cloglog.trees.stored.draws import from_tables
from pymc_cloglog.trees.stored.routing import RowsToRoute
from pymc_cloglog.trees.stored.table import decode_forest
from tests.analyst import trace_of
from tests.prior_forests import awkward_table

ROW = np.arange(40)
COLUMNS = {
    "last bit": 1 + ROW * 2.0**-52,
    "huge": 2.0**53 + 2 * ROW,
    "seconds": pd.Timestamp("2025-01-01") + pd.to_timedelta(ROW, "s"),
    "tiny": (ROW - 20) * 5e-324,
    "all scales": np.append(-1.7e308, 10.0 ** np.linspace(-300, 308, 39)),
    "holes": np.where(ROW % 3, ROW, np.nan),
    **{f"{n} levels": pd.Categorical(ROW % n) for n in (2, 3, 31, 32)},
}


def forest_of(table, smooth=False, **options):
    """Return the spec of a forest, and its encoded rows."""
    with pm.Model():
        if smooth:
            values = pc.NormalBART("r", table, sigma=1.0, smooth=True, store=False, **options)
        else:
            values = pc.LogGammaBART("r", table, store=False, **options)
    spec = values.owner.op.spec
    return spec, spec.schema.encode(table)


def prior_forest(spec, grid, rng):
    """Return a forest whose thresholds are bins, and the share of its table that it fills."""
    header, uses = spec.header, np.zeros(len(grid.weights) + 1, np.int64)
    forest = stumps(header.m, header.words, header.smooth)
    if header.smooth:
        draw_width_chances(rng, grid, forest)
    draw_forest(rng, grid, spec.kind.prior(1.0, header.m), forest, uses)
    return forest, share_of_capacity(grid, header.m, uses)


def listed(forest, grid):
    """Return everything that defines each tree, with the trees sorted."""
    trees = []
    for tree, subsets in zip(forest.nodes[:-1], forest.subsets[:-1], strict=True):
        node, nodes = ROOT, []
        while node:
            rule = tree[node]
            if rule["kind"] == LEAF:
                nodes.append((LEAF, rule["value"]))
            elif rule["kind"] == SUBSET:
                words = subsets[node, : n_words(grid.n_levels[rule["column"]])]
                nodes.append((SUBSET, rule["column"], *words))
            else:
                nodes.append(rule[["kind", "column", "threshold", "softness", "width"]].item())
            node = next_node(tree, node, ROOT)
        trees.append(nodes)
    return sorted(trees)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    st.lists(st.sampled_from(list(COLUMNS)), min_size=1, unique=True),
    st.sampled_from([{}, {"stages": 4}, {"smooth": True}]),
    st.integers(0, 99),
)
def test_a_table_gives_back_its_forest_and_keeps_each_row_on_its_side(names, options, seed):
    table = pd.DataFrame(COLUMNS)[names]
    spec, X = forest_of(table, m=12, beta=0.7, max_nodes=1000, **options)
    rng, grid, header = np.random.default_rng(seed), spec.grid(X), spec.header
    forest, _ = prior_forest(spec, grid, rng)
    written = encode_forest(header, forest, grid, rng)
    assert written.shape == (spec.table_size,) and not np.isinf(written).any()
    found, read = decode_forest(written, header.layout)
    assert found == header and thresholds_to_bins(read, grid)
    assert listed(read, grid) == listed(forest, grid)
    if not header.smooth:
        expected = evaluate(forest, bin_columns(grid, X), spec.stages)
        stored = from_tables(written[None], header.layout)
        assert_allclose(table_values(written, header.layout, X), expected, atol=1e-12)
        for n in (11, len(X)):
            values = stored.values(np.arange(1), RowsToRoute(X[:n]))
            assert_allclose(values[0], expected[:n], atol=1e-12)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("levels", [0, 31, 32, 100, 1100])
def test_a_forest_that_fills_its_capacity_fits_its_table(levels, smooth):
    table = pd.DataFrame({"x": np.arange(2200.0)})
    table["shop"] = pd.Categorical(table["x"] % levels) if levels else 0.0
    rng = np.random.default_rng(0)
    for weights in ([1e6, 1e-6], [1e-6, 1e6], [1e6, 1e6]):
        spec, X = forest_of(table, smooth, m=2, beta=1.0, max_nodes=14, split_prior=weights)
        grid, full = spec.grid(X), 0
        while full < 10:
            forest, share = prior_forest(spec, grid, rng)
            if share == 1:
                written, full = encode_forest(spec.header, forest, grid, rng), full + 1
                read = decode_forest(written, spec.header.layout)[1]
                assert thresholds_to_bins(read, grid) and listed(read, grid) == listed(forest, grid)


@pytest.mark.parametrize("last", ["holes", "31 levels"])
def test_a_node_takes_little_more_than_one_number(last):
    table = pd.DataFrame(np.arange(800).reshape(40, 20)).add_prefix("x").assign(z=COLUMNS[last])
    assert forest_of(table, m=350, max_nodes=3300)[0].table_size < 1.09 * 3300


def test_a_table_may_be_padded_to_the_length_of_an_older_one():
    spec, X = forest_of(pd.DataFrame(COLUMNS), m=12)
    rng, grid = np.random.default_rng(0), spec.grid(X)
    forest, _ = prior_forest(spec, grid, rng)
    table = encode_forest(spec.header, forest, grid, rng, 2 * spec.table_size)
    read = decode_forest(table, spec.header.layout)[1]
    assert len(table) == 2 * spec.table_size
    assert thresholds_to_bins(read, grid) and listed(read, grid) == listed(forest, grid)


@pytest.mark.parametrize("order", [1, -1])
def test_draws_of_unlike_forests_may_be_joined(order):
    frame, rng = awkward_table(), np.random.default_rng(0)
    with pm.Model():
        specs = [
            pc.NormalBART(f"f{m}", frame, sigma=1.0, m=m, smooth=m == 9, store=False).owner.op.spec
            for m in (1, 9, 60)[::order]
        ]
    drawn = [spec.draw(rng, 1.0) for spec in specs]
    tables = np.array([np.pad(x, (0, 9000 - len(x)), constant_values=np.nan) for x in drawn])
    X, layout = specs[0].schema.encode(frame), specs[0].header.layout
    for rows in (X[:3], X):
        found = from_tables(tables, layout).values(np.arange(3), RowsToRoute(rows))
        assert_allclose(found, [table_values(x, layout, rows) for x in drawn], atol=1e-12)


def test_a_table_does_not_depend_on_the_units_of_a_column():
    x, predictions = np.random.default_rng(0).normal(size=(300, 2)), []
    for unit, origin in ((1.0, 0.0), (86_400.0, 1.7e9)):
        spec, _ = forest_of(x[:30] * unit + origin, m=50)
        table = spec.draw(np.random.default_rng(1), 1.0)
        predictions.append(table_values(table, spec.header.layout, x * unit + origin))
    assert_array_equal(*predictions)


def test_only_the_checksum_has_an_r_hat_even_if_the_chains_are_stuck_apart():
    spec, X = forest_of(pd.DataFrame(COLUMNS), m=20, beta=1.0, max_nodes=200)
    rng, grid = np.random.default_rng(0), spec.grid(X)
    forests = [prior_forest(spec, grid, rng)[0] for _ in range(2)]
    chains = [[encode_forest(spec.header, x, grid, rng) for _ in range(100)] for x in forests]
    r_hat = arviz_stats.rhat(np.array(chains))
    assert np.isnan(r_hat[:-1]).all() and r_hat[-1] < 1.03


@pytest.mark.parametrize("store", ["netcdf", "zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_tables_survive_a_file(store, tmp_path):
    spec, _ = forest_of(pd.DataFrame(COLUMNS), m=20)
    tables = [spec.draw(np.random.default_rng(seed), 1.0) for seed in range(3)]
    getattr(trace_of(r_trees=tables), f"to_{store}")(tmp_path / "trace")
    loaded = xr.load_datatree(tmp_path / "trace", engine="zarr" if store == "zarr" else None)
    assert_array_equal(loaded["posterior"]["r_trees"].values[0], tables)


@pytest.mark.parametrize("stages", [None, 1, 6])
@pytest.mark.parametrize("n_rows", [0, 1, 11, 12, 64, 65, 4096, 4200])
def test_every_number_of_rows_gives_the_values_of_the_tables(n_rows, stages):
    spec, X = forest_of(awkward_table(), m=15, beta=0.5, stages=stages, stage_weight=5.0)
    rng, layout = np.random.default_rng(n_rows), spec.header.layout
    tables, draws = np.array([spec.draw(rng, 1.0) for _ in range(3)]), np.array([2, 0])
    rows = X[rng.integers(len(X), size=n_rows)]
    rows[:, 0] += rng.normal(size=n_rows)
    found = from_tables(tables, layout).values(draws, RowsToRoute(rows))
    assert_allclose(found, [table_values(tables[k], layout, rows) for k in draws], atol=1e-12)


def test_a_reader_notices_rows_that_were_changed_in_place():
    spec, X = forest_of(awkward_table(), m=15)
    reader, rng = TableReader("r", spec.schema, spec.header, None), np.random.default_rng(0)
    few, first = X[:5].copy(), X[:5].copy()
    reader.values(spec.draw(rng, 1.0), few)
    few[:] = X[5:10]
    for rows in (first, few):
        table = spec.draw(rng, 1.0)
        expected = table_values(table, spec.header.layout, rows)
        assert_allclose(reader.values(table, rows), expected, atol=1e-12)
