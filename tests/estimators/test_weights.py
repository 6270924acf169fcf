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


@pytest.mark.parametrize("name", CASES)
def test_the_density_is_that_of_repeated_rows(name):
    estimator, y = case(name, weights_are_counts=True)
    rows = np.arange(len(X)).repeat(WEIGHTS)
    weighted = estimator.build_model(X, y, WEIGHTS)
    repeated = estimator.build_model(X.iloc[rows], y[rows])
    point = some_point(weighted)
    assert weighted.compile_logp()(point) == pytest.approx(repeated.compile_logp()(point), 1e-9)


@pytest.mark.slow
def test_the_regressor_predicts_the_weighted_mean():
    y = np.random.default_rng(3).normal(size=len(X))
    weights = np.where(y > 0, 4.0, 1.0)
    mean, error = np.average(y, weights=weights), 1 / np.sqrt(as_effective_counts(weights).sum())
    assert mean - y.mean() > 3 * error
    found = small(BARTRegressor, 60).fit(X, y, weights).predict(X)
    assert np.average(found, weights=weights) == pytest.approx(mean, abs=error)


def test_a_row_of_no_weight_is_left_out(unsampled):
    regressor, kept = small(BARTRegressor), WEIGHTS > 0
    masked = regressor.fit(X, np.where(kept, AMOUNT, 1e30), kept).predict(X)
    assert np.array_equal(masked, regressor.fit(X[kept], AMOUNT[kept]).predict(X))


def test_kfold_refuses_weights_that_would_leak_its_held_out_rows(unsampled):
    classifier, y = case("unordered")
    with pytest.raises(ValueError, match="held-out outcomes would reach the fit"):
        pc.kfold(classifier.fit(X, y, WEIGHTS).fit_)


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
