"""Fits that must agree with pure NUTS, with each other, or with what is known of the model."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_cloglog as pc
from tests.exactness.monte_carlo import (
    FALSE_ALARM,
    INTERPRETED,
    assert_same_means,
    evaluator,
    run_chain,
    stack,
    with_squares,
)
from tests.exactness.oracle import leaf_distribution

SUBJECTS, ROWS, DRAWS = 8, 240, 1200
# The variables of three models that share nothing, and are fitted as one to compile once.
PARTS = {
    "random-walk baseline and an uncentred slope": ["walk", "slope", "first"],
    "normal baseline, and r[subject] in two likelihoods": ["baseline", "intercept", "second"],
    "own intercept, and a baseline with hyperparameters": ["gamma", "shape", "own", "third"],
}


def stumps(name):
    return pc.LogGammaBART(name, np.arange(SUBJECTS)[:, None], m=1, alpha=0, sigma=0.9)


def equivalent_of_stumps(name):
    leaf = leaf_distribution(False, 0.9)
    value = pc.LogGamma(f"{name}_leaf", *leaf.args, loc=leaf.kwds["loc"])
    return pm.Deterministic(name, pt.full(SUBJECTS, value))


def composed(forest):
    rng = np.random.default_rng(0)
    subject, x = rng.integers(SUBJECTS, size=ROWS), rng.normal(2, 0.5, ROWS)
    y, counts = rng.integers(3, size=ROWS), rng.poisson(2, ROWS)
    with pm.Model() as model:
        walk = pm.Normal("walk", 0, [1.0, 0.5]).cumsum()
        pc.Ordinal("y", forest("first")[subject] + pm.Normal("slope") * x, walk, observed=y)

        second = forest("second")[subject]
        pc.Binary("success", second, pm.Normal("baseline"), observed=y > 0)
        pm.Poisson("counts", pt.exp(second + pm.Normal("intercept")), observed=counts)

        gamma = pc.LogGamma("gamma", pm.Gamma("shape", 8, 4), 2.0, shape=2)
        pc.Ordinal("z", forest("third")[subject] + pm.Normal("own"), gamma, observed=y)
    return model


def fit(model, **options):
    return pm.sample(
        DRAWS,
        tune=600,
        chains=1,
        cores=1,
        random_seed=1,
        quiet=True,
        compute_convergence_checks=False,
        model=model,
        **options,
    ).posterior


@pytest.fixture(scope="module")
def compound():
    return fit(composed(stumps))


@pytest.fixture(scope="module")
def pure_nuts():
    model = composed(equivalent_of_stumps)
    # Only the gradient is worth compiling.
    return fit(model, step=pm.NUTS(model=model), compile_kwargs=INTERPRETED)


@pytest.mark.parametrize("part", PARTS)
def test_trees_that_cannot_split_match_pure_nuts(part, compound, pure_nuts):
    ours, theirs = (
        with_squares({name: posterior[name].values[0] for name in PARTS[part]})
        for posterior in (compound, pure_nuts)
    )
    assert_same_means(ours, theirs)


@pytest.mark.parametrize("part", PARTS)
def test_ridges_do_not_crawl(part, compound):
    for name in PARTS[part]:
        assert az.ess(compound[name].to_dataset())[name].min() > DRAWS / 12, name


def test_two_forests_recover_their_own_functions():
    rng = np.random.default_rng(0)
    u, v = rng.random((2, 1500))
    truth = {"f": np.sin(6 * u), "g": np.where(v > 0.5, 0.6, -0.6)}
    with pm.Model() as model:
        f, g = pc.LogGammaBART("f", u[:, None], m=20), pc.LogGammaBART("g", v[:, None], m=20)
        y = (rng.exponential(np.exp(-truth["f"] - truth["g"]))[:, None] > [0.3, 0.8, 1.6]).sum(1)
        pc.Ordinal("y", f + g, observed=y)
    draws = stack(list(map(evaluator(model, {"f": f, "g": g}), run_chain(model, 200, 3, 100))))
    for name, function in truth.items():
        assert np.std(draws[name].mean(axis=0) - function) < 0.25 * function.std()


def survival_model(r, y, weights):
    upper = np.where(y > 1, y + 0.7, y)
    pc.PiecewiseExponential("y", r, bins=[0, 1], upper=upper, weights=weights, observed=y)
    return {}


def mixture_model(r, y, weights):
    loc = pc.NormalBART("f", np.zeros((len(y), 1)) + y[:, None].round(), m=2, sigma=0.5)
    pc.StickBreakingMixture("y", r, loc=loc, components=3, weights=weights, observed=y)
    model = pm.modelcontext(None)
    return {"mu": model["y_mu"], "sigma": pt.log(model["y_sigma"]), "loc": loc[0]}


@pytest.mark.parametrize("likelihood", [survival_model, mixture_model])
def test_a_weight_is_a_repeated_row(likelihood):
    y, weights = np.array([0.2, 0.6, 1.3, 2.2, 0.9]), np.array([2, 1, 2, 4, 1])

    def draws(rows, weights, seed):
        with pm.Model() as model:
            r = pc.LogGammaBART("r", np.arange(5)[:, None] % 3, m=2, sigma=1.0)
            watched = likelihood(r[rows], y[rows], weights) | {"r": r, "gamma": model["y_gamma"]}
        points = run_chain(model, 1500, seed=seed)
        return with_squares(stack(list(map(evaluator(model, watched), points))))

    assert_same_means(draws(np.arange(5), weights, 0), draws(np.arange(5).repeat(weights), None, 1))


def test_prior_sticks_are_those_of_a_dirichlet_process():
    """Theorem 1 of Alam and Linero: given ``r``, the sticks are ``Beta(1, exp(-r))``."""
    with pm.Model() as model:
        r = pc.LogGammaBART("r", np.arange(3)[:, None], m=3, sigma=0.5)
        pc.StickBreakingMixture("y", r, components=4)
    weights = pc.stick_breaking_weights(r, model["y_gamma"])
    r, weights = pm.draw([r[0], weights[0]], 3000, random_seed=1, **INTERPRETED)
    remaining = weights[:, ::-1].cumsum(axis=1)[:, ::-1]
    for k in range(3):
        uniform = stats.beta.cdf(weights[:, k] / remaining[:, k], 1, np.exp(-r))
        assert stats.kstest(uniform, "uniform").pvalue > FALSE_ALARM
