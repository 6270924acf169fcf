"""Which models would leak a held-out outcome, and which forests can lose the held-out rows."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_cloglog as pc
from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog.analysis.comparison.row_subset import RowSubset
from pymc_cloglog.forests.ops import forests_in

N = 6
X = np.random.default_rng(0).random((N, 2))
COUNTS = np.array([1, 0, 2, 3, 0, 1])

# Each is a function of a vector `v`, and of a covariate `x`.
ROW_BY_ROW = {
    "itself": lambda v, x: v,
    "arithmetic": lambda v, x: pt.sigmoid(v * v) + x,
    "beside a centred covariate": lambda v, x: v * (x - x.mean()),
    "its length": lambda v, x: v / v.shape[0] + pt.ones_like(v).sum(),
    "softmax": lambda v, x: pt.special.softmax(pt.stack([v, x], axis=1), axis=1)[:, 0],
    "a product of matrices": lambda v, x: pt.stack([v, x], axis=1) @ np.ones(2),
    "a check": lambda v, x: pm.distributions.dist_math.check_parameters(x, v.max() < 99),
}
ACROSS_ROWS = {
    "centred": lambda v, x: v - v.mean(),
    "reversed": lambda v, x: v[::-1],
    "lagged": lambda v, x: pt.concatenate([[0], v[:-1]]),
    "written one row on": lambda v, x: x[1:].set(v[:-1]),
    "indexed": lambda v, x: v[COUNTS],
    "also indexed": lambda v, x: v + v[COUNTS],
    "cumulative": lambda v, x: v.cumsum(),
    "sorted": lambda v, x: pt.sort(v),
    "ranked in itself": lambda v, x: pt.searchsorted(v, v),
    "smoothed": lambda v, x: pt.dot(np.ones((N, N)), v),
    "transposed": lambda v, x: (v[:, None] * x).sum(axis=0),
    "softmax over the rows": lambda v, x: pt.special.softmax(1.0 * v, axis=0),
    "counted by a mask": lambda v, x: v + v[v > 0].shape[0],
    "filled by a mask": lambda v, x: v + pt.ones_like(v[v > 0]).sum(),
}
TERMS = ROW_BY_ROW | ACROSS_ROWS
LIKELIHOODS = {
    "plain": lambda mu, y: pm.Normal("y", mu, observed=y),
    "censored": lambda mu, y: pm.Censored("y", pm.Normal.dist(mu), upper=9, observed=y),
}


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("term", TERMS)
def test_a_row_may_read_no_outcome_but_its_own(term, likelihood):
    with pm.Model() as model:
        y, x = pm.Data("outcome", 1.0 * COUNTS), pm.Data("x", X[:, 0])
        LIKELIHOODS[likelihood](pm.Normal("b") * TERMS[term](y, x), y)
    if term in ROW_BY_ROW:
        assert list(RowSubset(model, ["y"], N).logps) == ["y"]
    else:
        with pytest.raises(ValueError, match="all the rows of the outcome 'outcome'"):
            RowSubset(model, ["y"], N)


@pytest.mark.parametrize("term", TERMS)
def test_a_forest_loses_rows_only_if_no_other_row_reads_them(term):
    with pm.Model() as model:
        f = pc.NormalBART("f", X, m=2, sigma=1.0)
        pm.Normal("y", TERMS[term](f, pm.Data("x", X[:, 0])), observed=COUNTS)
    subset = RowSubset(model, ["y"], N)
    subset.train_on(np.arange(4))
    [forest] = forests_in([subset.logps["y"]])
    assert present_shape(forest) == (4 if term in ROW_BY_ROW else N,)


@pytest.mark.parametrize("outcome", [lambda y: y - y.mean(), lambda y: pt.stack([y, y], 1)[:, 0]])
def test_an_outcome_that_is_computed_from_data_is_guarded_too(outcome):
    with pm.Model() as model:
        y = pm.Data("outcome", X[:, 0])
        pm.Normal("y", pm.Normal("b") * y.std(), observed=outcome(y))
    with pytest.raises(ValueError, match="all the rows of the outcome 'outcome'"):
        RowSubset(model, ["y"], N)


def test_a_series_may_hold_both_the_outcome_and_a_covariate():
    with pm.Model() as model:
        series = pm.Data("series", X[:, 0])
        pm.Normal("y", pm.Normal("b") * series[:-1], observed=series[1:])
    assert list(RowSubset(model, ["y"], N - 1).logps) == ["y"]


def test_a_multinomial_may_take_its_totals_from_its_own_rows():
    with pm.Model() as model:
        y = pm.Data("outcome", np.column_stack([COUNTS, COUNTS + 1]))
        pm.Multinomial("y", y.sum(axis=1), pm.Dirichlet("p", np.ones(2)), observed=y)
    assert list(RowSubset(model, ["y"], N).logps) == ["y"]
