"""Summaries of a forest name the argument that is wrong."""

from functools import partial

import pytest

import pymc_cloglog as pc
from tests.prior_forests import awkward_table, deep_forest


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (pc.partial_dependence, {"columns": "age"}, "columns names 'age'"),
        (pc.partial_dependence, {"columns": []}, "columns is empty"),
        (pc.partial_dependence, {"grid": [1, 2]}, "dict of values by column"),
        (pc.partial_dependence, {"grid": {"age": [1]}}, "grid names"),
        (pc.partial_dependence, {"grid": {"size": ["XL"]}}, "unseen level 'XL'"),
        (pc.partial_dependence, {"predict": "proba"}, "must be a function"),
        (pc.partial_dependence, {"predict": partial(pc.predict_proba, mean=True)}, "Drop mean"),
        (pc.project, {"knots": 1}, "knots must be"),
        (pc.project, {"data": awkward_table()[:0]}, "no rows"),
        (pc.nonproportionality, {}, "has no stages"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    model, idata = deep_forest(awkward_table(), None)
    with pytest.raises((ValueError, TypeError), match=message):
        function(idata, model=model, **arguments)
