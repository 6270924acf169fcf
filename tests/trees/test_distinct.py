"""Equal rows share a cell."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pymc_cloglog.trees.sampler.cells import DistinctRows


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(1, 30),
    st.integers(0, 60),
    st.sampled_from([np.uint8, np.uint16]),
    st.integers(0, 9),
)
def test_rows_are_merged_only_with_their_equals(columns, rows, dtype, seed):
    rng = np.random.default_rng(seed)
    # Rows that differ only in their first columns would be merged by a key that overflowed.
    kinds = np.full((columns, 8), np.iinfo(dtype).max, dtype)
    kinds[:2] = rng.integers(0, 3, kinds[:2].shape)
    bins, values = kinds[:, rng.integers(0, 8, rows)], rng.random((rows, 2))
    distinct = DistinctRows(bins)
    np.testing.assert_array_equal(distinct.expand(distinct.take(bins).T), bins.T)
    if rows > 9:
        assert len(distinct) == np.unique(bins, axis=1).shape[1]
        equal = (bins[:, :, None] == bins[:, None]).all(axis=0)
        np.testing.assert_allclose(distinct.expand(distinct.merge(values).T), equal @ values)
