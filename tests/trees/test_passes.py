"""The vector passes over the rows, and the gains of a subset's levels, against plain NumPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_cloglog as pc
from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import ROOT, SUBSET
from pymc_cloglog.trees.passes import BLOCK, split_levels
from pymc_cloglog.trees.sampler import ForestSampler
from pymc_cloglog.trees.sampler.subsets import _gains


@pytest.mark.parametrize(("dtype", "most_bits"), [(np.uint8, 256), (np.uint16, 5000)])
def test_a_subset_moves_the_rows_whose_bit_is_clear(dtype, most_bits):
    rng = np.random.default_rng(0)
    for _ in range(300):
        n_bits, n_rows = int((most_bits + 1) ** rng.random()), rng.integers(200)
        words = rng.integers(2**32, size=-(-n_bits // 32), dtype=np.uint32)
        x, before = rng.integers(n_bits, size=n_rows), rng.integers(3, size=n_rows)
        right, here = (words[x // 32] >> (x % 32)) % 2 == 0, rng.integers(-1, 3)
        ranks = before.astype(np.uint8)
        split_levels(x.astype(dtype), words, here, 5, ranks)
        expected = 5 * right if here < 0 else np.where(right & (before == here), 5, before)
        assert_array_equal(ranks, expected)


@pytest.mark.parametrize("forest", [pc.LogGammaBART, pc.NormalBART])
def test_the_gain_of_each_level_in_a_hard_tree(forest):
    """The split is below the root, and the rows that miss it have huge weights."""
    rng, n = np.random.default_rng(0), BLOCK + 900
    X = pd.DataFrame({"shop": pd.Categorical(rng.integers(40, size=n)), "x": rng.random(n)})
    with pm.Model():
        node = forest("f", X.assign(z=rng.random(n)), m=1, sigma=1.0, store=False).owner
    spec, rows = node.op.spec, node.inputs[1].eval()
    sampler = ForestSampler(spec.header, spec.grid(rows), rows)
    sampler.load(spec.start(1.0), 1.0)
    tree, bins = sampler.forest.nodes[0], sampler._bins
    tree[:8] = 0
    tree[["kind", "column", "threshold"]][[ROOT, 3]] = [(1, 1, 100), (SUBSET, 0, 0)]
    tree["value"][[2, 6, 7]] = 0.3, -0.5, 0.8
    reaches = bins[1, :n] > 100
    count, weight = rng.uniform(0.5, 2, (2, n)) * np.where(reaches, 1, 1e18)
    logp = []
    for words in (2**32 - 1, 0):
        sampler.forest.subsets[0, 3] = words
        by_row = spec.kind.gain((count, weight), evaluate(sampler.forest, bins, 0)[:n])
        logp.append(np.bincount(bins[0, :n], by_row * reaches))
    cells, gain = sampler._fill_rows(count[None], weight[None]).rows, np.empty(41)
    _gains(sampler.leaves(), sampler.forest, 0, 3, cells, np.empty(BLOCK), gain)
    assert_allclose(gain, logp[0] - logp[1], atol=1e-9)
