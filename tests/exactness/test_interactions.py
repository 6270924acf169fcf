"""Forests under ``interaction_constraints``, against a list of all forests that obey them."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_cloglog as pc
from pymc_cloglog.trees.forest import ABOVE_ALL, LEAF, stumps
from pymc_cloglog.trees.prior import columns
from pymc_cloglog.trees.prior.grid import make_grid
from pymc_cloglog.trees.prior.interactions import EXEMPT, make_interactions
from pymc_cloglog.trees.prior.kinds import NORMAL
from pymc_cloglog.trees.prior.rules import draw_forest
from tests.exactness import test_joint as joint
from tests.exactness import test_monotone as monotone
from tests.exactness.monte_carlo import Biased
from tests.exactness.oracle import Problem
from tests.exactness.test_enumerated import PAIRS, assert_chain_is_exact, assert_tables_follow
from tests.exactness.test_smooth import MIXED, SmoothProblem, coarse  # noqa: F401 (a fixture)


def log_urn(weights, counts):
    """Return the log mean of the product of Dirichlet shares, each to the power of its count."""

    def log_beta(values):
        return sum(map(math.lgamma, values)) - math.lgamma(sum(values))

    after = [weight + counts[key] for key, weight in weights.items()]
    return log_beta(after) - log_beta(list(weights.values())) if weights else 0.0


def columns_logp(paths, weights, groups):
    """Return the log prior of the splits' columns in closed form: see docs/constraints.md.

    Each of the ``paths`` lists the columns from a root down to one split. ``groups`` are sets of
    columns, and every column is in at least one.
    """
    if not all(any(set(path) <= group for group in groups) for path in paths):
        return -math.inf
    groups = [group for group in groups if not any(group < other for other in groups)]
    exempt = set.intersection(*groups)
    holders = {j: [j in g for g in groups] for j in range(len(weights)) if j not in exempt}
    cluster_of = {j: tuple(k for k in holders if holders[k] == holders[j]) for j in holders}
    totals = {cluster: sum(weights[j] for j in cluster) for cluster in cluster_of.values()}
    first = {j: weights[j] for j in exempt} | ({None: sum(totals.values())} if totals else {})
    logp = log_urn(first, Counter(path[-1] if path[-1] in exempt else None for path in paths))
    for cluster in totals:
        logp += log_urn({j: weights[j] for j in cluster}, Counter(path[-1] for path in paths))
    open_splits = Counter()
    for *above, column in (path for path in paths if path[-1] not in exempt):
        allowed = [c for c in totals if any({*above, *c} <= group for group in groups)]
        if len(allowed) == len(totals):
            open_splits[cluster_of[column]] += 1
        else:
            logp += math.log(totals[cluster_of[column]] / sum(totals[c] for c in allowed))
    return logp + log_urn(totals, open_splits)


def paths_of(trees):
    """Return the path to each split, given trees as dicts from nodes to columns."""
    return [
        [tree[node >> up] for up in reversed(range(node.bit_length()))]
        for tree in trees
        for node in tree
    ]


class Constrained:
    """Mixed into a `Problem`. The test writes out ``groups``, which ``constraints`` should mean."""

    def under(self, constraints, *groups):
        self.constraints, self.groups = constraints, list(groups)
        return self

    def add_forest(self, **given):
        return Problem.add_forest(self, interaction_constraints=self.constraints, **given)

    def paths(self, forest):
        stage = self.X.shape[1]  # Idle splits take the stage's place.
        return paths_of(
            {node: stage if rule.cut == ABOVE_ALL else rule.column for node, rule in tree}
            for tree in forest
        )

    @cached_property
    def forests(self):
        return [f for f in Problem.forests.func(self) if self.log_prior(f) > -math.inf]

    def log_prior(self, forest):
        """Replace the free prior's urn by the constrained one."""
        paths = self.paths(forest)
        free = log_urn(dict(enumerate(self.weights)), Counter(path[-1] for path in paths))
        return super().log_prior(forest) - free + columns_logp(paths, self.weights, self.groups)


class Hard(Constrained, Problem):
    pass


class Smooth(Constrained, SmoothProblem):
    def add_forest(self):
        return super().add_forest(smooth=True)


@dataclass
class Ordered(Constrained, monotone.Monotone):
    constraints: object = None  # These are fields, so that a copy keeps them.
    groups: list = None


CUBE = pd.DataFrame(itertools.product([0.0, 1.0], repeat=3), columns=[*"abc"])
TWO_TREES = {"m": 2, "normal": True}
PROBLEMS = {
    "additive": Hard(PAIRS, (0.2, 0.4), **TWO_TREES).under("additive", {0}, {1}),
    "pairs": Hard(CUBE, (0.3, 0.2, 0.6), beta=0.2).under("pairs", {0, 1}, {0, 2}, {1, 2}),
    "a column in no group": Hard(CUBE, (0.2, 0.5, 0.3), **TWO_TREES).under(
        [["a", "b"]], {0, 1}, {2}
    ),
    "a stage in no group": Hard(PAIRS, (0.3, 0.6, 0.4), stages=2).under("additive", {0, 2}, {1, 2}),
    "overlapping groups with the stage": Hard(CUBE, (0.3, 0.6, 0.2, 0.5), stages=2).under(
        [["a", "b"], ["b", "c"], ["c", "(stage)"]], {0, 1}, {1, 2}, {2, 3}
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_chain_matches_the_exact_posterior(name):
    assert_chain_is_exact(PROBLEMS[name], draws=1500)


def test_a_smooth_chain_matches_the_exact_posterior(coarse):  # noqa: F811
    problem = Smooth(MIXED, (0.4, 0.3), normal=True, most_splits=2).under("additive", {0}, {1})
    assert_chain_is_exact(problem, draws=1500)


def test_a_monotone_chain_with_idle_splits_matches_the_exact_posterior():
    directions = {"a": "increasing", "b": "decreasing"}
    problem = Ordered(PAIRS, (1.0, 0.5, 1.0), most_splits=2, monotone=directions, idle=True)
    model, sampler = problem.under("additive", {0, 2}, {1, 2}).bind()
    monotone.assert_follow(problem, model, list(monotone.swept(problem, sampler, 1500)))


@pytest.mark.parametrize("name", ["a column in no group", "overlapping groups with the stage"])
def test_prior_draws_match_the_list(name):
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    with pm.Model() as model:
        problem.add_forest()
    tables = [model["r_trees"].owner.op.spec.draw(rng, problem.sigma) for _ in range(1500)]
    nothing = np.zeros((len(problem.forests), np.prod(problem.shape)))
    assert_tables_follow(problem, model, tables, nothing[:, 0], nothing, nothing + problem.sigma**2)


def test_shares_that_are_not_learned_within_a_group_are_noticed(monkeypatch):
    def without_clusters(*arguments):
        return make_interactions(*arguments)._replace(clusters=np.array([0, 1, 2, EXEMPT]))

    monkeypatch.setattr("pymc_cloglog.trees.prior.grid.make_interactions", without_clusters)
    with pytest.raises(Biased):
        assert_chain_is_exact(PROBLEMS["a column in no group"], draws=1500)


def test_the_joint_distribution_with_stages_and_a_learned_sigma():
    with pm.Model() as model:
        r = joint.forest(2, None, interaction_constraints=[["a", "(stage)"]])
        subject, y, weights = joint.table(3)
        gamma = pc.LogGamma("y_gamma", 1.0, shape=2)
        pc.Ordinal("y", r[subject], gamma, weights=weights, observed=y)
    joint.check(model, r, joint.tabulated(joint.stopping), n=300)


WEIGHTS = np.array([0.3, 1.0, 0.2, 2.0, 0.5, 0.7])  # five columns and the stage
STAGE = 5


def splits_of(tree):
    found, nodes = {}, [1]
    for node in nodes:
        if tree[node]["kind"] != LEAF:
            found[node] = int(tree[node]["column"])
            nodes += [2 * node, 2 * node + 1]
    return found


def written_out(groups):
    """Add a group for each column that has none, and the stage to all groups if none has it."""
    if groups == "pairs":
        groups = itertools.combinations(range(STAGE), 2)
    groups = [*map(set, groups), *({j} for j in range(STAGE))]
    return groups if any(STAGE in g for g in groups) else [g | {STAGE} for g in groups]


@settings(max_examples=60)
@given(
    st.just("pairs") | st.lists(st.frozensets(st.integers(0, STAGE)), max_size=5).map(tuple),
    st.integers(0, 1000),
)
def test_the_odds_of_every_change_and_swap_are_those_of_the_closed_form(groups, seed):
    rng, options = np.random.default_rng(seed), {"stages": 3, "stage_decay": 1.0, "max_nodes": 999}
    X, levels = np.eye(STAGE), np.zeros(STAGE, np.int64)
    grid = make_grid(X, levels, WEIGHTS, alpha=0.95, beta=0.6, groups=groups, **options)
    forest, uses = stumps(3, 0), columns.no_uses(grid)
    draw_forest(rng, grid, NORMAL.prior(1.0, 3), forest, uses)
    tree, drawn = forest.nodes[0], uses.copy()
    own, *others = map(splits_of, forest.nodes[:3])

    def logp(splits):
        return columns_logp(paths_of([splits, *others]), WEIGHTS, written_out(groups))

    assert logp(own) > -math.inf
    for node in own:
        column, odds = columns.propose_column(rng, grid, tree, node, uses)
        ratio = logp(own | {node: column}) - logp(own)
        if len(grid.interactions.clusters):  # The column is drawn without the splits below it.
            rest = {k: j for k, j in own.items() if not bin(k).startswith(bin(node))}
        else:
            rest = own
        ratio -= logp(rest | {node: column}) - logp(rest | {node: own[node]})
        assert odds == pytest.approx(ratio, abs=1e-9)
        if node > 1:
            ratio = logp(own | {node: own[node // 2], node // 2: own[node]}) - logp(own)
            assert columns.swap_odds(grid, tree, node, uses) == pytest.approx(ratio, abs=1e-9)
    assert (splits_of(tree), uses.tolist()) == (own, drawn.tolist())
