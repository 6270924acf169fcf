"""Compares the chain, the prior draws and the density with a list of every possible forest."""

from collections import Counter

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

from pymc_cloglog.sampling.blocks import ForestBlock
from tests.exactness.monte_carlo import (
    INTERPRETED,
    Biased,
    assert_means,
    evaluator,
    run_chain,
    with_squares,
)
from tests.exactness.oracle import Problem, leaf_distribution, read_table

NUMBERS = pd.DataFrame({"a": [0.0, 1, 2, 3, 1, 3], "b": [0.0, 1, np.nan, 0, np.nan, 1]})
LEVELS = pd.DataFrame({"c": pd.Categorical([*"uvwuv", None]), "b": [0.0, 0, 0, 1, 1, 1]})
PAIRS = pd.DataFrame({"a": [0.0, 0, 1, 1], "b": [0.0, 1, 0, 1]})
PROBLEMS = {
    "log-gamma": Problem(NUMBERS, (1.0, 0.6)),
    "normal": Problem(NUMBERS, (0.5, 2.0), normal=True),
    "log-gamma subsets": Problem(LEVELS, (1.0, 0.7), most_splits=2, sigma=1.5),
    "normal subsets": Problem(LEVELS, (1.0, 0.7), most_splits=2, m=2, normal=True),
    "urn": Problem(PAIRS, (0.2, 0.4), most_splits=4, m=2, normal=True),
    "uniform stages": Problem(PAIRS[["a"]], (1.0, 0.8), stages=3, most_splits=4),
    "geometric stages": Problem(PAIRS[["a"]], (0.5, 1.0), stages=6, stage_split="geometric"),
    "subsets and stages": Problem(LEVELS[["c"]], (1.0, 1.0), stages=3, most_splits=2),
}
# A rarer event is seen too seldom for its frequency to be normal.
COMMON = 0.02


def events(forest):
    """Return statements that are true of a forest, whatever the order of its trees."""
    rules = [rule for tree in forest for _, rule in tree]
    return {
        ("forest", *sorted(forest)),
        ("splits", len(rules)),
        ("columns", *sorted(rule.column for rule in rules)),
        *(("shape", *(node for node, _ in tree)) for tree in forest),
        *(("rule", rule) for rule in rules),
        *(("rule at", node, rule) for tree in forest for node, rule in tree),
        *(("column at", node, rule.column) for tree in forest for node, rule in tree),
    }


def assert_tables_follow(problem, model, tables, log_evidence, mean, variance):
    """Assert that ``tables`` are draws from the exact posterior over the problem's forests.

    ``log_evidence`` has shape (forests,). ``mean`` and ``variance`` have shape (forests, cells),
    and are each cell's posterior moments given that forest.
    """
    posterior = special.softmax(log_evidence + list(map(problem.log_prior, problem.forests)))
    exact = Counter()
    for forest, p in zip(problem.forests, posterior, strict=True):
        exact.update(dict.fromkeys(events(forest), p))
    exact = {event: p for event, p in exact.items() if COMMON < p < 1 - COMMON}

    drawn = [read_table(model, table) for table in tables]
    seen = [events(forest) for forest, _ in drawn]
    draws = {event: [event in found for found in seen] for event in exact}
    values = np.array([leaves @ problem.design(forest) for forest, leaves in drawn])
    exact |= {"r": posterior @ mean, "r squared": posterior @ (variance + mean**2)}
    assert_means(draws | with_squares({"r": values}), exact)


def assert_chain_is_exact(problem, draws, information=1):
    rng = np.random.default_rng(1)
    signal, size = rng.normal(0, 0.8, problem.shape), rng.uniform(0.5, 2, problem.shape)
    size *= information**-0.5 if problem.normal else information
    with pm.Model() as model:
        r = problem.add_forest()
        if problem.normal:
            given, y, size = problem.given_normals, rng.normal(signal, size / 2), size / 2
            pm.Normal("y", r, size, observed=y)
        else:
            size.flat[1] = 0  # This cell has no exposure.
            given, y = problem.given_counts, rng.poisson(size * np.exp(signal))
            pm.Poisson("y", size * pt.exp(r), observed=y)
    parts = zip(*(given(f, y.ravel(), size.ravel()) for f in problem.forests), strict=True)
    tables = [point["r_trees"] for point in run_chain(model, draws, sweeps=6)]
    assert_tables_follow(problem, model, tables, *map(np.array, parts))


@pytest.mark.parametrize("name", PROBLEMS)
def test_chain_matches_the_exact_posterior(name):
    assert_chain_is_exact(PROBLEMS[name], draws=5000)


def test_chain_matches_a_posterior_that_tells_deep_trees_apart():
    assert_chain_is_exact(Problem(NUMBERS[["a"]], (1.0,), normal=True), draws=5000, information=6)


def test_a_likelihood_counted_twice_is_noticed(monkeypatch):
    statistics = ForestBlock.statistics
    doubled = lambda *args: [2 * part for part in statistics(*args)]  # noqa: E731
    monkeypatch.setattr(ForestBlock, "statistics", doubled)
    with pytest.raises(Biased):
        assert_chain_is_exact(PROBLEMS["log-gamma subsets"], draws=1000)


@pytest.mark.parametrize("name", ["log-gamma", "normal subsets", "urn", "geometric stages"])
def test_prior_draws_match_the_list(name):
    problem = PROBLEMS[name]
    with pm.Model() as model:
        problem.add_forest()
    tables = pm.draw(model["r_trees"], 4000, random_seed=1, **INTERPRETED)
    nothing = np.zeros((len(problem.forests), np.prod(problem.shape)))
    assert_tables_follow(problem, model, tables, nothing[:, 0], nothing, nothing + problem.sigma**2)


@pytest.mark.parametrize("name", PROBLEMS)
def test_values_density_and_its_slope_in_sigma(name):
    problem = PROBLEMS[name]
    with pm.Model() as model:
        sigma = pm.Uniform("sigma", 0.2, 3, default_transform=None)
        r = problem.add_forest(sigma=sigma)
    logp = model.logp([model["r_trees"]])
    slope = pt.grad(logp, model.rvs_to_values[sigma])
    found = evaluator(model, {"logp": logp, "slope": slope, "r": r})

    def leaves_logp(leaves, sigma):
        return leaf_distribution(problem.normal, sigma / problem.m**0.5).logpdf(leaves).sum()

    for s, table in zip(*pm.draw(model.free_RVs, 25, random_seed=1, **INTERPRETED), strict=True):
        forest, leaves = read_table(model, table)
        ours = found({"sigma": np.array(s), "r_trees": table})
        difference = (leaves_logp(leaves, s + 1e-5) - leaves_logp(leaves, s - 1e-5)) / 2e-5
        assert ours["r"].ravel() == pytest.approx(leaves @ problem.design(forest))
        gain = ours["logp"] - found({"sigma": np.array(1.0), "r_trees": table})["logp"]
        assert gain == pytest.approx(leaves_logp(leaves, s) - leaves_logp(leaves, 1.0))
        assert ours["slope"] == pytest.approx(difference, rel=1e-5, abs=1e-6)
