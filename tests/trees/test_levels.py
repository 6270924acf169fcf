"""Every loop that routes rows by a subset of levels reads the same bits."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_cloglog.trees.forest import LEAF, SUBSET, stumps
from pymc_cloglog.trees.passes import route


@settings(max_examples=150)
@given(st.integers(1, 80), st.integers(0, 70), st.sampled_from("BHd"), st.integers(0, 99))
def test_rows_follow_the_bits_of_their_levels(words, rows, dtype, seed):
    rng, forest = np.random.default_rng(seed), stumps(1, words)
    forest.subsets[:] = rng.integers(2**32, size=forest.subsets.shape)
    forest.nodes["kind"][0, 1:8] = [SUBSET] * 3 + [LEAF] * 4
    forest.nodes["column"][0, 1:4] = [0, 1, 1]
    bits = rng.integers(min(32 * words, 256 if dtype == "B" else 10**9), size=(2, rows))
    columns = np.where(bits, bits - 1.0, np.nan) if dtype == "d" else bits.astype(dtype)

    def goes_right(node, bit):
        return 1 - (forest.subsets[0, node, bit // 32] >> bit % 32) % 2

    first, at = goes_right(1, bits[0]), np.full(rows, 255, np.uint8)
    route(forest, 0, columns, 0, 0, at)
    np.testing.assert_array_equal(at, 2 * first + goes_right(2 + first, bits[1]))
