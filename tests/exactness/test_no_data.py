"""Without data the chain returns the prior.

Every tree is then a replicate of every other, so these are the sharpest tests of Hastings ratios.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.trees import sampler
from pymc_cloglog.trees.forest import LEAF, MISSING_LEFT, SUBSET
from pymc_cloglog.trees.prior.kinds import LOG_SD, MEDIAN, MOST_OVER_MEDIAN
from tests.exactness.monte_carlo import INTERPRETED, Biased, assert_means, run_chain, with_squares
from tests.exactness.oracle import Problem, decode, read_table

X = pd.DataFrame(
    {
        "a": np.arange(12.0),
        "b": np.tile([0.0, 1.0, np.nan], 4),
        "c": pd.Categorical(list("uvw") * 4),
    }
)
# Weights this large keep the columns' probabilities nearly fixed. Otherwise their slow swings
# would hide a small bias.
PLAIN = {"X": X, "weights": (2e3, 1e3, 1e3), "m": 100, "most_splits": 800, "beta": 1.0}
STAGED = PLAIN | {"weights": (2e3, 1e3, 1e3, 3e3), "stages": 10}


def summarise(problem, model, table):
    """Return some summaries of the trees, each minus its expectation under the prior."""
    _, forest = decode(model, table)
    nodes = forest.nodes[: problem.m, :32]
    reached, splits = np.zeros((2, *nodes.shape), bool)
    reached[:, 1], chance = True, {0: 1.0}
    for node in range(1, 32):
        reached[:, node] |= splits[:, node // 2]
        splits[:, node] = reached[:, node] & (nodes["kind"][:, node] != LEAF)
        chance[node] = chance[node // 2] * problem.split_probability(node)
    rules, leaves = nodes[splits], nodes["value"][reached & ~splits]
    cuts = np.where(
        rules["kind"] == SUBSET, forest.subsets[: problem.m, :32][splits][:, 0], rules["threshold"]
    )
    found = {
        "splits at each node": splits.mean(axis=0)[1:16] - [chance[k] for k in range(1, 16)],
        "splits": splits.sum() / problem.m - (sum(chance.values()) - 1),
        "leaves": leaves.sum(),
        "leaves squared": np.sum(leaves**2 - problem.sigma**2 / problem.m),
    }
    shares = np.divide(problem.weights, sum(problem.weights))
    for rule, (p, _) in problem.rules.items():
        same = (rules["column"] == rule.column) & (cuts == rule.cut)
        same &= (rules["kind"] == MISSING_LEFT) == rule.missing_left
        found[rule] = same.sum() - p * shares[rule.column] * len(rules)
    return found


def assert_returns_prior(problem, model, draws=400):
    points = run_chain(model, draws, sweeps=30, burn=40)
    found = [summarise(problem, model, point["r_trees"]) for point in points]
    assert_means({key: [f[key] for f in found] for key in found[0]}, dict.fromkeys(found[0], 0))


def test_without_a_likelihood():
    problem = Problem(**STAGED)
    with pm.Model() as model:
        problem.add_forest()
    assert_returns_prior(problem, model)


@pytest.mark.parametrize(
    "problem",
    [Problem(**PLAIN), Problem(**STAGED, stage_split="geometric")],
    ids=["proportional", "stages"],
)
def test_with_weights_of_zero(problem):
    with pm.Model() as model:
        y, weights = np.arange(12) % 11, np.zeros(12, int)
        pc.Ordinal("y", problem.add_forest(), weights=weights, observed=y)
    assert_returns_prior(problem, model)


def test_with_no_rows_in_the_likelihood():
    problem = Problem(**PLAIN, normal=True)
    with pm.Model() as model:
        pm.Normal("y", problem.add_forest()[:0], observed=np.empty(0))
    assert_returns_prior(problem, model)


@pytest.mark.parametrize("source", ["chain", "prior draws"])
def test_a_learned_sigma_has_its_prior(source):
    with pm.Model() as model:
        pc.LogGammaBART("r", X, m=4)
    if source == "chain":
        tables = [point["r_trees"] for point in run_chain(model, 2500, sweeps=6)]
    else:
        tables = pm.draw(model["r_trees"], 2500, random_seed=1, **INTERPRETED)
    sigma = np.array([decode(model, table)[0].sigma for table in tables])
    leaf = np.array([read_table(model, table)[1][0] for table in tables])
    draws = with_squares({"sigma": np.log(sigma / MEDIAN) / LOG_SD, "leaf": 2 * leaf / sigma})
    cut = stats.truncnorm(-np.inf, np.log(MOST_OVER_MEDIAN) / LOG_SD)
    of_sigma = {"sigma": cut.mean(), "sigma squared": cut.moment(2)}
    assert_means(draws, of_sigma | {"leaf": 0, "leaf squared": 1})


def test_odds_of_growing_that_are_off_by_a_few_percent_are_noticed(monkeypatch):
    bind = sampler.ForestSampler.__init__

    def bind_wrongly(self, header, grid, *rest):
        bind(self, header, grid._replace(split_probability=0.97 * grid.split_probability), *rest)

    monkeypatch.setattr(sampler.ForestSampler, "__init__", bind_wrongly)
    problem = Problem(**PLAIN)
    with pm.Model() as model:
        problem.add_forest()
    with pytest.raises(Biased):
        assert_returns_prior(problem, model)
