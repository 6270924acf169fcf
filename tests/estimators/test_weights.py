"""A weight is a number of repeats."""

import numpy as np
import pytest

import pymc_cloglog as pc
from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog.estimators import BARTRegressor
from pymc_cloglog.forests.ops import is_forest
from tests.estimators.cases import AMOUNT, CASES, X, case, small

WEIGHTS = np.resize([1, 3, 0, 2, 1], len(X))


def some_point(model):
    rng = np.random.default_rng(0)
    return {
        model.rvs_to_values[rv].name: rv.owner.op.spec.draw(rng, 1.0)
        if is_forest(rv)
        else rng.normal(size=present_shape(rv))
        for rv in model.free_RVs
    }


@pytest.mark.filterwarnings("ignore:y has values far")
@pytest.mark.parametrize("name", CASES)
def test_the_density_is_that_of_repeated_rows(name):
    estimator, y = case(name)
    rows = np.arange(len(X)).repeat(WEIGHTS)
    weighted = estimator.build_model(X, y, WEIGHTS)
    repeated = estimator.build_model(X.iloc[rows], y[rows])
    point = some_point(weighted)
    assert weighted.compile_logp()(point) == pytest.approx(repeated.compile_logp()(point), 1e-9)


@pytest.mark.slow
def test_a_forest_without_splits_has_the_weighted_normal_posterior():
    weights = np.where(AMOUNT > 6, 12.5, 0.5)
    flat = {"m": 1, "alpha": 0.0}
    regressor = small(BARTRegressor, 80, tune=25, smooth=False, forest_options=flat).fit(
        X, AMOUNT, weights
    )
    mean = np.average(AMOUNT, weights=weights)
    noise = np.sqrt(np.average((AMOUNT - mean) ** 2, weights=weights))
    error, draws = noise / np.sqrt(weights.sum()), pc.predict_mean(regressor.fit_, X[:1])
    assert float(draws.mean()) == pytest.approx(mean, abs=error / 2)
    assert float(draws.std()) == pytest.approx(error, rel=0.3)
    [[low, high]] = regressor.predict_interval(X[:1], 0.6827)
    assert (high - low) / 2 == pytest.approx(noise, rel=0.03)


def test_a_row_of_no_weight_is_left_out(unsampled):
    regressor, kept = small(BARTRegressor), WEIGHTS > 0
    masked = regressor.fit(X, np.where(kept, AMOUNT, 1e30), kept).predict(X)
    assert np.array_equal(masked, regressor.fit(X[kept], AMOUNT[kept]).predict(X))


def test_kfold_refuses_weights_that_would_leak_its_held_out_rows(unsampled):
    regressor = small(BARTRegressor).fit(X, AMOUNT, WEIGHTS)
    with pytest.raises(ValueError, match="held-out outcomes would reach the fit"):
        pc.kfold(regressor.fit_)


@pytest.mark.parametrize("name", ["number", "binary"])
def test_weights_that_add_up_to_one_warn(name):
    estimator, y = case(name)
    with pytest.warns(UserWarning, match="count as a single row"):
        estimator.build_model(X, y, WEIGHTS / WEIGHTS.sum())
