"""A learned ``sigma`` has its exact prior and posterior, also where its limit holds it back."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.sampling.moves import free_level
from pymc_cloglog.trees.prior.kinds import SigmaPrior
from pymc_cloglog.trees.sampler import forest_sampler
from tests.analyst import fixed, interpreted
from tests.exactness.monte_carlo import FALSE_ALARM, Biased, assert_means, gibbs, run_chain
from tests.exactness.oracle import Problem, decode
from tests.exactness.test_enumerated import PAIRS, assert_tables_follow

# The documented prior: the deviation of log(sigma), and a hard forest's limit over its median.
LOG_SD, LIMIT = 0.6, 5.0
NORMAL = Problem(PAIRS, (1.0, 0.7), m=2, most_splits=2, normal=True)
LOG_GAMMA = Problem(PAIRS, (1.0, 0.7), most_splits=2)
Y, NOISE = np.array([5.0, 2.0, -3.0, -4.0]), np.array([0.6, 0.9, 0.7, 1.0])
COUNTS, EXPOSURE = np.array([3, 5, 2, 4]), np.exp(-np.array([6.0, 6.5, 5.0, 6.0]))
# Each case has its problem, and the median of the prior on sigma.
CASES = {
    "normal": (NORMAL, 2.0),
    "normal at the limit": (NORMAL, 0.25),
    "log-gamma at the limit": (LOG_GAMMA, 0.8),
}
DRAWS = {"conjugate": 2500, "general": 800}


def log_ratio_prior(limit=LIMIT):
    """Return the prior of ``log(sigma / median)``."""
    return stats.truncnorm(-np.inf, np.log(limit) / LOG_SD, scale=LOG_SD)


def sigmas_in(model, tables):
    return np.array([decode(model, table)[0].sigma for table in tables])


def exact_posterior(problem, median):
    """Integrate ``sigma`` out of each forest's posterior, by Gauss-Legendre quadrature.

    Return the last three arguments of `assert_tables_follow`, then the nodes in
    ``log(sigma / median)``, and the posterior probability of each.
    """
    nodes, weights = special.roots_sh_legendre(30)
    nodes = np.log(LIMIT) - 4 * nodes  # The data leave no mass further down.
    parts = []
    for sigma in median * np.exp(nodes):
        at = replace(problem, sigma=sigma)
        at.rules = problem.rules
        given = (at.given_normals, Y, NOISE) if at.normal else (at.given_counts, COUNTS, EXPOSURE)
        parts.append(zip(*(given[0](f, *given[1:]) for f in problem.forests), strict=True))
    # These have the shape (nodes, forests), and the last two also have an axis for the cells.
    evidence, mean, variance = map(np.array, zip(*parts, strict=True))
    evidence += (np.log(weights) + log_ratio_prior().logpdf(nodes))[:, None]
    shares = special.softmax(evidence, axis=0)[..., None]
    first, second = (np.sum(shares * x, axis=0) for x in (mean, variance + mean**2))
    joint = special.softmax(evidence + list(map(problem.log_prior, problem.forests)))
    return (special.logsumexp(evidence, axis=0), first, second - first**2), nodes, joint.sum(axis=1)


def assert_chain_is_exact(case, path, draws):
    problem, median = CASES[case]
    with pm.Model() as model:
        r = problem.add_forest(
            **{"sigma": median, "mu": 0.0} if problem.normal else {"sigma": None}
        )
        r = r if path == "conjugate" else pm.Data("one", 1.0) * r
        if problem.normal:
            pm.Normal("y", r, NOISE, observed=Y)
        else:
            pm.Poisson("y", EXPOSURE * pt.exp(r), observed=COUNTS)
    assert gibbs(model, 1).paths == {"r": path}
    tables = [point["r_trees"] for point in run_chain(model, draws, sweeps=4)]
    of_forests, nodes, posterior = exact_posterior(problem, median)
    assert (posterior @ np.exp(nodes) > 0.8 * LIMIT) == ("limit" in case)

    found = np.log(sigmas_in(model, tables) / median)
    mean = posterior @ nodes
    assert_means(
        {"log sigma": found, "its variance": (found - mean) ** 2},
        {"log sigma": mean, "its variance": posterior @ (nodes - mean) ** 2},
    )
    assert found.max() <= np.log(LIMIT)
    assert_tables_follow(problem, model, tables, *of_forests)


@pytest.fixture
def no_intercept(monkeypatch):
    """The list of forests has no intercept, which the sampler would add under a Poisson."""
    monkeypatch.setattr(free_level, "_data_factors", lambda *_: [])


@pytest.mark.usefixtures("no_intercept")
@pytest.mark.parametrize("path", ["conjugate", "general"])
@pytest.mark.parametrize("case", CASES)
def test_chain_matches_the_exact_posterior(case, path):
    assert_chain_is_exact(case, path, DRAWS[path])


@pytest.mark.usefixtures("no_intercept")
@pytest.mark.parametrize("path", ["conjugate", "general"])
@pytest.mark.parametrize("case", CASES)
def test_a_limit_that_is_ignored_or_a_wrong_median_is_noticed(case, path, monkeypatch):
    def wrong(median, smooth):
        return (
            SigmaPrior(median, np.inf) if "limit" in case else SigmaPrior(1.5 * median, 5 * median)
        )

    monkeypatch.setattr(forest_sampler, "sigma_prior", wrong)
    with pytest.raises(Biased, match="log sigma"):
        assert_chain_is_exact(case, path, draws=300 if "limit" in case else DRAWS[path])


@pytest.mark.parametrize(
    ("forest", "options", "median", "limit"),
    [
        (pc.LogGammaBART, {}, 0.8, LIMIT),
        (pc.NormalBART, {"sigma": 30.0}, 30.0, LIMIT),
        (pc.NormalBART, {"sigma": 30.0, "smooth": True}, 30.0, np.inf),
    ],
    ids=["log-gamma", "hard", "smooth"],
)
def test_prior_predictive_draws_are_cut_off_unless_the_forest_is_smooth(
    forest, options, median, limit
):
    """Without a limit, 15 of these draws would be beyond it, and none once in a million runs."""
    with pm.Model() as model:
        forest("r", PAIRS, m=1, max_nodes=9, store=False, **options)
        prior = interpreted(pm.sample_prior_predictive, 4000, random_seed=1).prior
    ratios = sigmas_in(model, prior["r_trees"].values[0]) / median
    assert stats.kstest(np.log(ratios), log_ratio_prior(limit).cdf).pvalue > FALSE_ALARM
    assert ratios.max() < limit
    # The distribution's test is blind to so thin a tail, so count the draws near it and beyond it.
    for low, high in [(0.8 * LIMIT, LIMIT), (LIMIT, np.inf)]:
        chance = -np.diff(log_ratio_prior(limit).sf(np.log([low, high]))).item()
        least, most = stats.binom(len(ratios), chance).interval(1 - FALSE_ALARM)
        assert least <= np.sum((low < ratios) & (ratios <= high)) <= most


@pytest.mark.parametrize("given", [fixed, lambda sigma: pm.Data("sigma", sigma)])
def test_a_constant_or_data_fixes_sigma(given):
    """Stumps add up to one normal variable. A learned sigma would let it come far nearer to 6."""
    with pm.Model() as model:
        r = pc.NormalBART("r", [[0.0]], m=2, alpha=0, mu=0.0, sigma=given(1.0))
        pm.Normal("y", r, 1.0, observed=[6.0])
    tables = [point["r_trees"] for point in run_chain(model, 300)]
    values = [decode(model, table)[1].nodes["value"][:2, 1].sum() for table in tables]
    assert_means({"r": values}, {"r": 3.0})
