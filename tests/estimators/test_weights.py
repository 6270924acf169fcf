"""Weights are relative, unless they are said to be numbers of repeats."""

import numpy as np
import pytest

import pymc_cloglog as pc
from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog.estimators import BARTRegressor
from pymc_cloglog.estimators.inputs import as_effective_counts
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
    estimator, y = case(name, weights_are_counts=True)
    rows = np.arange(len(X)).repeat(WEIGHTS)
    weighted = estimator.build_model(X, y, WEIGHTS)
    repeated = estimator.build_model(X.iloc[rows], y[rows])
    point = some_point(weighted)
    assert weighted.compile_logp()(point) == pytest.approx(repeated.compile_logp()(point), 1e-9)


@pytest.mark.slow
def test_a_forest_without_splits_has_the_weighted_normal_posterior():
    weights = np.where(AMOUNT > 6, 12.5, 0.5)
    flat = {"m": 1, "alpha": 0.0}
    regressor = small(BARTRegressor, 80, tune=25, smooth=False, forest_options=flat)
    regressor.set_params(weights_are_counts=True).fit(X, AMOUNT, weights)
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


@pytest.mark.parametrize("name", ["number", "binary", "unordered", "survival"])
def test_relative_weights_count_as_their_effective_number_of_rows(name):
    estimator, y = case(name)
    relative = estimator.build_model(X, y, WEIGHTS / WEIGHTS.sum())
    effective = WEIGHTS * WEIGHTS.sum() / (WEIGHTS**2).sum()
    counted = estimator.set_params(weights_are_counts=True).build_model(X, y, effective)
    point = some_point(relative)
    assert relative.compile_logp()(point) == pytest.approx(counted.compile_logp()(point), 1e-6)


@pytest.mark.parametrize("unit", [1e-300, 1 / 7, 1000, 1e300])
def test_the_unit_of_relative_weights_changes_no_digit(unit):
    weights = np.append(np.random.default_rng(0).lognormal(size=500), 0)
    assert np.array_equal(as_effective_counts(unit * weights), as_effective_counts(weights))
    assert as_effective_counts(unit * np.array([3.0, 0, 3])).tolist() == [1, 0, 1]
