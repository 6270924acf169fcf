"""Monotone forests against the list of all forests, with the order imposed by rejection."""

import itertools
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pymc as pm
import pytest
from scipy import integrate, stats

import pymc_cloglog as pc
from pymc_cloglog.trees.forest import ABOVE_ALL
from pymc_cloglog.trees.sampler import ForestSampler
from tests.exactness import test_joint as joint
from tests.exactness.monte_carlo import Biased, assert_means
from tests.exactness.oracle import LOWEST, Problem, Rule, leaves_of, read_table
from tests.exactness.test_enumerated import LEVELS, NUMBERS, PAIRS, assert_tables_follow

SIMULATIONS = 20_000


def under(leaves, top):
    """Return the positions of those ``leaves`` that lie at or below the node ``top``."""
    return [i for i, leaf in enumerate(leaves) if bin(leaf).startswith(bin(top))]


@dataclass
class Monotone(Problem):
    """A problem of one monotone tree.

    With ``idle``, a split may send every row left, and the last of the weights is for such splits.
    """

    monotone: dict = field(default_factory=dict)
    idle: bool = False

    @cached_property
    def rules(self):
        idle = {Rule(0, ABOVE_ALL, True): (1.0, np.ones(len(self.X), bool))} if self.idle else {}
        return Problem.rules.func(self) | idle

    def urn_of(self, rule):
        return -1 if rule.cut == ABOVE_ALL else rule.column

    def in_order(self, tree, values):
        """Return whether each draw of (draws, leaves) values obeys the tree's order."""
        allowed, leaves = np.ones(len(values), bool), leaves_of(tree)
        for node, rule in tree:
            direction = self.monotone.get([*self.X, "stage"][rule.column])
            if direction and rule.cut not in (LOWEST, ABOVE_ALL):
                sides = [values[:, under(leaves, 2 * node + side)] for side in (0, 1)]
                low, high = sides if direction == "increasing" else sides[::-1]
                allowed &= low.max(axis=1) < high.min(axis=1)
        return allowed

    def given(self, rng, forest, count, weight):
        """Return the log evidence, and each cell's mean and variance, by rejection sampling."""
        design, [tree] = self.design(forest), forest
        count, weight, size = design @ count, design @ weight, (SIMULATIONS, len(design))
        if self.normal:
            precision = self.sigma**-2 + count
            evidence = (weight**2 / precision - np.log(precision * self.sigma**2)).sum() / 2
            values = rng.normal(weight / precision, precision**-0.5, size)
        else:
            evidence = self.given_counts(forest, *self.cells)[0]
            rate = np.exp(-self.leaf.kwds["loc"]) + weight
            values = np.log(rng.gamma(self.leaf.args[0] + count, 1 / rate, size))
        orders = np.array(list(itertools.permutations(range(len(design)))))
        kept = values[self.in_order(tree, values)]
        evidence += np.log(len(kept) / SIMULATIONS / self.in_order(tree, orders).mean())
        return evidence, kept.mean(axis=0) @ design, kept.var(axis=0) @ design

    @cached_property
    def cells(self):
        """Counts and exposures, or precisions and weighted responses."""
        rng, n = np.random.default_rng(1), np.prod(self.shape)
        size, signal = rng.uniform(0.5, 1.5, n), rng.normal(0, 0.6, n)
        return (size, size * signal) if self.normal else (rng.poisson(size) * 1.0, size)

    def bind(self):
        with pm.Model() as model:
            self.add_forest(monotone=self.monotone)
        spec = model["r_trees"].owner.op.spec
        X = spec.schema.encode(self.X)
        sampler = ForestSampler(spec.header, spec.grid(X), X)
        sampler.load(spec.start(self.sigma), self.sigma)
        return model, sampler

    def statistics(self, values, power=1.0):
        count, weight = (power * part.reshape(self.shape) for part in self.cells)
        return count, weight - count * values if self.normal else weight * np.exp(values)

    def log_likelihood(self, values):
        (count, weight), f = self.cells, values.ravel()
        return weight @ f - count @ f**2 / 2 if self.normal else count @ f - weight @ np.exp(f)


UP, DOWN = "increasing", "decreasing"
PROBLEMS = {
    "missing values": Monotone(NUMBERS, (0.6, 1.0), most_splits=2, monotone={"b": DOWN}),
    "deep": Monotone(PAIRS, (1.0, 0.7), normal=True, monotone={"a": UP}),
    "subsets": Monotone(LEVELS, (0.5, 1.0), most_splits=2, normal=True, monotone={"b": UP}),
    "stages": Monotone(PAIRS[["a"]], (1.0, 0.8), stages=3, monotone={"a": UP}),
    "idle": Monotone(
        PAIRS, (1.0, 0.5, 1.0), most_splits=2, monotone={"a": UP, "b": DOWN}, idle=True
    ),
}


def assert_follow(problem, model, tables, power=1):
    rng, cells = np.random.default_rng(2), problem.cells
    problem = replace(problem)
    problem.cells = [power * part for part in cells]
    parts = zip(*(problem.given(rng, f, *problem.cells) for f in problem.forests), strict=True)
    assert_tables_follow(problem, model, tables, *map(np.array, parts))


def swept(problem, sampler, draws=4000):
    rng = np.random.default_rng(0)
    for _ in range(draws):
        sampler.sweep(rng, *problem.statistics(sampler.values), 15)
        sampler.load(table := sampler.table(rng), problem.sigma)
        yield table


@pytest.mark.parametrize("name", PROBLEMS)
def test_sweeps_match_the_exact_posterior(name):
    model, sampler = PROBLEMS[name].bind()
    assert_follow(PROBLEMS[name], model, list(swept(PROBLEMS[name], sampler)))


def test_a_wrong_direction_is_noticed():
    model, sampler = PROBLEMS["deep"].bind()
    sampler.grid = sampler.grid._replace(signs=-sampler.grid.signs)
    with pytest.raises(Biased):
        assert_follow(PROBLEMS["deep"], model, list(swept(PROBLEMS["deep"], sampler, 1000)))


@pytest.mark.parametrize("passes", [1, 2])
def test_proposals_are_reversible(passes):
    """Propose under the likelihood cubed, and correct to the likelihood by a Metropolis test.

    That gives the right posterior only if the proposals are reversible.
    """
    problem, rng, tables = PROBLEMS["missing values"], np.random.default_rng(0), []
    model, sampler = problem.bind()
    for k in range(20_000):  # In a shorter chain, the batches are too short for their errors.
        proposal = sampler.propose(rng, *problem.statistics(sampler.values, 3.0), 1, passes)
        gain = problem.log_likelihood(proposal.values) - problem.log_likelihood(sampler.values)
        if rng.standard_exponential() > 2 * gain:
            sampler.accept(proposal)
        if k % 8 == 0:
            tables.append(sampler.table(rng))
    assert_follow(problem, model, tables)


@pytest.mark.parametrize("name", ["deep", "idle"])
def test_prior_draws_match_the_list(name):
    model, rng = PROBLEMS[name].bind()[0], np.random.default_rng(0)
    tables = [model["r_trees"].owner.op.spec.draw(rng, PROBLEMS[name].sigma) for _ in range(3000)]
    assert_follow(PROBLEMS[name], model, tables, power=0)


def test_data_that_go_far_against_the_order():
    """A conjugate draw would be in order once in 1e23 tries, yet such splits have their share."""
    problem = Monotone(PAIRS[:3:2], (1.0, 0.0), most_splits=1, normal=True, alpha=0.999)
    problem.monotone, problem.cells = {"a": UP}, (np.full(2, 50.0), np.array([50.0, -50.0]))
    model, sampler = problem.bind()
    drawn = [read_table(model, table) for table in swept(problem, sampler)]
    real = [bool(tree) and tree[0][1].cut != ABOVE_ALL for [tree], _ in drawn]
    steps = [np.ptp(leaves) * split for (_, leaves), split in zip(drawn, real, strict=True)]

    def weight(step):  # The mean of the two leaves is independent of it, and cancels.
        return 2 * stats.norm.pdf(step, 0, 2**0.5 * 0.9) * np.exp(-50 * step - 12.5 * step**2)

    mass, moment = (integrate.quad(lambda x, k=k: x**k * weight(x), 0, 1)[0] for k in (0, 1))
    narrower = np.sqrt((1 + 100 * 0.81) / (1 + 50 * 0.81))  # Two leaves' mean varies less.
    split = 0.999 * (1 - problem.split_probability(2)) ** 2 / 2
    total = 0.001 + split + split * narrower * mass
    expected = {"split": mass, "step": moment}
    expected = {key: split * narrower * value / total for key, value in expected.items()}
    assert_means({"split": real, "step": steps}, expected)


def test_the_joint_distribution_with_stages_and_a_learned_sigma():
    with pm.Model() as model:
        r, (subject, y, weights) = joint.forest(2, None, monotone={"a": DOWN}), joint.table(3)
        pc.Ordinal(
            "y", r[subject], pc.LogGamma("y_gamma", 1.0, shape=2), weights=weights, observed=y
        )
    joint.check(model, r, joint.tabulated(joint.stopping), n=600)
