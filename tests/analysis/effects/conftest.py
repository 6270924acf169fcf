"""Fixtures of the tests of effects."""

import pytest

from tests.prior_forests import awkward_table, deep_forest


@pytest.fixture(scope="package", params=[None, 3])
def deep(request):
    df = awkward_table()
    return df, *deep_forest(df, request.param)
