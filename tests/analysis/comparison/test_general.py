"""Cross-validation on the general path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.analyst import fit, interpreted, log_likelihood
from tests.general_models import build, simulate

DATA = simulate()
HELD = np.arange(0, len(DATA), 3)
# One for each way in which the rows pass through a likelihood's graph.
KINDS = ["zero-inflated", "categorical", "ordered logistic", "gamma", "weibull", "causal ordinal"]
SHORT = {"bart_gibbs": {"sweeps": 1}}
SHORT_NUTS = {"nuts": {"max_treedepth": 2, "early_max_treedepth": 2}}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The trees of .* hardly move")  # in three draws
@pytest.mark.parametrize("name", KINDS)
def test_a_refit_equals_the_model_built_without_the_rows(name):
    model = build(name, DATA)
    has_nuts = any("_trees" not in rv.name and rv.name != "y_gamma" for rv in model.free_RVs)
    options = SHORT | (SHORT_NUTS if has_nuts else {})
    by_hand = fit(3, model=build(name, DATA.drop(HELD)), **options)
    with build(name, DATA.loc[HELD]):
        expected = log_likelihood(by_hand)["y"]
    del by_hand["constant_data"], by_hand["observed_data"]  # It only tells the length of a chain.
    wrapper = pc.sampling_wrapper(by_hand, model=model, cores=1, random_seed=1, **options)
    refit = interpreted(wrapper.sample, HELD)
    assert_allclose(interpreted(wrapper.log_likelihood__i, HELD, refit), expected, rtol=1e-6)
