"""The default size, depth, Dirichlet weights and capacity of a forest."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.estimators import BARTClassifier, BARTRegressor
from pymc_cloglog.forests.ops import is_forest
from tests.prior_forests import awkward_table
from tests.trees.test_packing import prior_forest

NORMAL = partial(pc.NormalBART, sigma=1.0)
SMOOTH = partial(NORMAL, smooth=True)
FORESTS = {"log-gamma": pc.LogGammaBART, "normal": NORMAL, "smooth": SMOOTH}


def numbers(rows, columns=2):
    return np.random.default_rng(0).random((rows, columns))


def specs_in(model):
    return [rv.owner.op.spec for rv in model.free_RVs if is_forest(rv)]


def spec_of(forest, X, **options):
    """Return the spec of the forest's last output."""
    with pm.Model() as model:
        forest("r", X, store=False, **options)
    return specs_in(model)[-1]


def prior_of(spec):
    return spec.header.m, spec.beta, spec.weights.tolist(), spec.max_nodes


def expected_splits(m, alpha, beta, depth=0):
    """Count by recursion the splits that the prior expects at ``depth`` and below."""
    below = expected_splits(1, alpha, beta, depth + 1) if depth < 6 else 0
    return m * alpha * (1 + depth) ** -beta * (1 + 2 * below)


@pytest.mark.parametrize(
    ("kind", "rows", "outputs", "m", "beta"),
    [
        ("log-gamma", 1, None, 100, 1),
        ("log-gamma", 800, None, 100, 1),
        ("log-gamma", 3500, None, 210, 1),
        ("log-gamma", 10_000, None, 350, 1),
        ("log-gamma", 20_000, None, 450, 1),
        ("normal", 1, None, 100, 1),
        ("normal", 600, None, 400, 1),
        ("normal", 3500, None, 800, 1),
        ("normal", 600, 2, 200, 1),
        ("normal", 3500, 2, 400, 1),
        ("normal", 3500, 10, 100, 1),
        ("smooth", 10, None, 200, 2),
        ("smooth", 3500, 2, 200, 2),
    ],
)
def test_the_number_of_trees_follows_the_rows(kind, rows, outputs, m, beta):
    spec = spec_of(FORESTS[kind], numbers(rows), **{"outputs": outputs} if outputs else {})
    assert (spec.header.m, spec.alpha, spec.beta) == (m, 0.95, beta)


@pytest.mark.parametrize(
    ("columns", "least", "rate"), [(3, 1.0, 2.0), (10, 1.0, 1.0), (40, 0.25, 0.125)]
)
@pytest.mark.parametrize(
    "options", [{}, {"m": 450}, {"m": 200, "beta": 2.0}, {"m": 300, "alpha": 0.5}, {"m": 5}]
)
def test_the_weights_grow_with_the_expected_splits(columns, least, rate, options):
    spec = spec_of(pc.LogGammaBART, numbers(30, columns), stages=3, **options)
    each = max(least, rate * expected_splits(spec.header.m, spec.alpha, spec.beta) / 150)
    assert_allclose(spec.weights, np.append(np.full(columns, each), 0.3 * each / least))


def test_given_options_are_kept_and_an_unnamed_column_gets_the_default_weight():
    X = pd.DataFrame(numbers(2000), columns=["a", "b"])
    default = spec_of(pc.LogGammaBART, X, m=300, beta=1.5).weights[1]
    given = {"m": 300, "beta": 1.5, "split_prior": {"a": 0.5}, "stage_weight": 0, "max_nodes": 999}
    found = prior_of(spec_of(pc.LogGammaBART, X, stages=3, **given))
    assert default > 1 and found == (300, 1.5, [0.5, default, 0], 999)


@pytest.mark.parametrize("kind", ["log-gamma", "normal"])
def test_repeated_rows_and_other_units_give_the_same_prior(kind):
    X = awkward_table(1100)
    usual = prior_of(spec_of(FORESTS[kind], X))
    assert usual[0] == {"log-gamma": 120, "normal": 730}[kind]  # Neither limit decides it.
    repeated = X.iloc[np.arange(len(X)).repeat(np.resize([1, 5, 2], len(X)))]
    assert prior_of(spec_of(FORESTS[kind], repeated)) == usual
    for unit, origin in [(1e-12, 0.0), (86_400.0, 1.7e9)]:
        moved = X.assign(**{name: X[name] * unit + origin for name in ("$/h$", "holes", "copy")})
        assert prior_of(spec_of(FORESTS[kind], moved)) == usual


def test_many_repeats_leave_the_capacity_as_it_is():
    X = numbers(600)
    repeated = spec_of(pc.LogGammaBART, X.repeat(100, axis=0))
    assert prior_of(repeated) == prior_of(spec_of(pc.LogGammaBART, X))


@pytest.mark.parametrize("estimator", [BARTRegressor, BARTClassifier])
def test_an_estimator_gives_weights_the_prior_of_repeated_rows(estimator):
    X, y, weights = numbers(1500), np.arange(1500) % 2, np.resize([1, 3, 0, 2, 1], 1500)
    build = estimator(smooth=False, weights_are_counts=True).build_model
    rows = np.arange(1500).repeat(weights)
    weighted, repeated = specs_in(build(X, y, weights)), specs_in(build(X[rows], y[rows]))
    assert list(map(prior_of, weighted)) == list(map(prior_of, repeated))
    assert weighted[0].header.m > 100


@pytest.mark.parametrize("rows", [50, 17_000])
@pytest.mark.parametrize("kind", FORESTS)
def test_prior_draws_fit_their_table(kind, rows):
    """The prior is truncated to forests that fit, so that must rule out almost none."""
    X = pd.DataFrame(numbers(rows)).assign(shop=pd.Categorical(np.arange(rows) % 40))
    spec, rng = spec_of(FORESTS[kind], X), np.random.default_rng(0)
    grid = spec.grid(spec.schema.encode(X))
    shares = np.array([prior_forest(spec, grid, rng)[1] for _ in range(100)])
    assert shares.mean() + 5 * shares.std() < 1
    assert spec.draw(rng, 1.0).shape == (spec.table_size,)


@pytest.mark.parametrize("columns", [2, 20, 100])
@pytest.mark.parametrize(("kind", "m", "before"), [("log-gamma", 450, 2416), ("normal", 800, 3622)])
def test_the_largest_table_is_at_most_twice_that_of_release_0_6(kind, m, before, columns):
    X = np.tile(numbers(17_000, 1), columns)
    spec = spec_of(FORESTS[kind], X)
    assert spec.header.m == m and spec.table_size <= 2 * before
