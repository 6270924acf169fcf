"""Every forest of a tiny problem, with its prior and posterior, worked out the slow way.

A tree is a sorted tuple of ``(node, rule)`` for its splits; node ``k`` has the children ``2k`` and
``2k + 1``. A forest is a tuple of trees.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import pymc_cloglog as pc
from pymc_cloglog.forests.handle import forest_handles
from pymc_cloglog.trees.forest import LEAF, MISSING_LEFT, SUBSET
from pymc_cloglog.trees.stored.table import decode_forest
from tests.analyst import fixed

LOWEST = np.finfo(float).min


class Rule(NamedTuple):
    """The rule of one split."""

    column: int
    cut: float  # for a category, the bits of the subset that goes left: missing, then each level
    missing_left: bool = False
    softness: int = 0


@cache
def leaf_distribution(normal, sd):
    """Return SciPy's normal or log-gamma distribution with mean 0 and this deviation."""
    if normal:
        return stats.norm(0, sd)
    shape = optimize.brentq(lambda a: special.polygamma(1, a) - sd**2, 1e-3, 1e6, xtol=1e-14)
    return stats.loggamma(shape, loc=-special.digamma(shape))


def decode(model, table, name="r"):
    """Return the header and the forest in a table of trees.

    A hard forest's thresholds are moved to the middles of the gaps between the column's values, so
    that rules which split the rows alike compare equal.
    """
    header, forest = decode_forest(table, model[f"{name}_trees"].owner.op.spec.header.layout)
    nodes = forest.nodes[: header.m]
    for j, middles in enumerate(() if header.smooth else _middles(model, name)):
        cuts = (nodes["column"] == j) & (nodes["kind"] != LEAF)
        found = nodes["threshold"][cuts]
        nodes["threshold"][cuts] = np.where(abs(found) < -LOWEST, middles(found), found)
    return header, forest


@cache
def _middles(model, name):
    """Return, for each column, a function from thresholds to the middles of their gaps."""

    def middle(values, x):
        below = (np.searchsorted(values, x, "right") - 1).clip(0, len(values) - 2)
        return (values[below] + values[below + 1]) / 2

    columns = forest_handles(model)[name].X.eval(mode="FAST_COMPILE").T
    return [partial(middle, np.unique(x[~np.isnan(x)])) for x in columns]


def read_table(model, table):
    """Return the forest in a table, and its leaves' values in the order of `Problem.design`."""
    header, stored = decode(model, table)
    trees, values = [], []
    for t in range(header.m):
        splits, nodes = [], [1]
        for node in nodes:
            entry = stored.nodes[t, node]
            kind, column = int(entry["kind"]), int(entry["column"])
            if kind == LEAF:
                values.append(float(entry["value"]))
                continue
            cut = stored.subsets[t, node, 0] if kind == SUBSET else entry["threshold"]
            cut = round(cut.item(), 9) if header.smooth and cut > LOWEST else cut.item()
            splits.append((node, Rule(column, cut, kind == MISSING_LEFT, int(entry["softness"]))))
            nodes += [2 * node, 2 * node + 1]
        trees.append(tuple(splits))
    return tuple(trees), np.array(values)


def leaves_of(tree):
    splits = {node for node, _ in tree}
    return sorted({1, *(2 * node + side for node in splits for side in (0, 1))} - splits)


def _category_rules(column, x):
    """Yield each rule on a categorical column, its probability, and the rows that go left."""
    bits = x.cat.codes.to_numpy() + 1
    subsets = 2 ** (len(x.cat.categories) + 1)
    for subset in range(subsets):
        yield Rule(column, subset), 1 / subsets, (subset >> bits) % 2 == 1


def _number_rules(column, x):
    """Yield each rule on a numeric column, its probability, and the rows that go left."""
    values, missing = np.unique(x.dropna()), x.isna().to_numpy()
    n_cuts = len(values) - 1 + missing.any()
    if missing.any():
        yield Rule(column, LOWEST, True), 1 / n_cuts, missing
    for cut in (values[:-1] + values[1:]) / 2:
        below = (x <= cut).to_numpy()
        left = 0.5 if missing.any() else below.mean()
        yield Rule(column, cut, True), left / n_cuts, below | missing
        yield Rule(column, cut, False), (1 - left) / n_cuts, below


@dataclass
class Problem:
    """A prior whose forests, of up to ``most_splits`` splits in all, are few enough to list."""

    X: pd.DataFrame
    weights: tuple  # of the columns, then of the stage if there is one
    m: int = 1
    most_splits: int = 3
    normal: bool = False
    stages: int | None = None
    stage_split: str = "uniform"
    sigma: float = 0.9
    alpha: float = 0.8
    beta: float = 0.7

    def add_forest(self, **given):
        options = {"m": self.m, "alpha": self.alpha, "beta": self.beta}
        options["max_nodes"] = self.m + 2 * self.most_splits
        options["split_prior"] = self.weights[: self.X.shape[1]]
        options |= {"sigma": fixed(self.sigma) if self.normal else self.sigma} | given
        if self.stages:
            options |= {"stages": self.stages, "stage_split": self.stage_split}
            options["stage_weight"] = self.weights[-1]
        return (pc.NormalBART if self.normal else pc.LogGammaBART)("r", self.X, **options)

    @property
    def shape(self):
        return (len(self.X), self.stages) if self.stages else (len(self.X),)

    @property
    def leaf(self):
        return leaf_distribution(self.normal, self.sigma / self.m**0.5)

    @cached_property
    def rules(self):
        """For each rule, its probability given its column, and the cells that it sends left."""
        rules, stages = {}, self.stages or 1
        for column, (_, x) in enumerate(self.X.items()):
            found = (_category_rules if x.dtype == "category" else _number_rules)(column, x)
            rules |= {rule: (p, np.repeat(left, stages)) for rule, p, left in found}
        odds = (2 / 3 if self.stage_split == "geometric" else 1.0) ** np.arange(stages - 1)
        for k, p in enumerate(odds / odds.sum()):
            rules[Rule(self.X.shape[1], k + 1)] = p, np.tile(np.arange(stages) <= k, len(self.X))
        return rules

    def split_probability(self, node):
        return self.alpha * node.bit_length() ** -self.beta

    def _trees(self, node, splits):
        """Return every subtree at ``node`` that has this number of splits."""
        if not splits:
            return [()]
        return [
            tuple(sorted([(node, rule), *left, *right]))
            for on_left in range(splits)
            for left in self._trees(2 * node, on_left)
            for right in self._trees(2 * node + 1, splits - 1 - on_left)
            for rule in self.rules
        ]

    @cached_property
    def forests(self):
        return [
            forest
            for sizes in itertools.product(range(self.most_splits + 1), repeat=self.m)
            if sum(sizes) <= self.most_splits
            for forest in itertools.product(*(self._trees(1, size) for size in sizes))
        ]

    def urn_of(self, rule):
        """Return the position in ``weights`` that a rule draws from, and then adds 1 to."""
        return rule.column

    def log_prior(self, forest):
        """Return a forest's log prior, before the prior is truncated to ``most_splits``."""
        p, urn = 1.0, list(self.weights)
        for tree in forest:
            p *= math.prod(1 - self.split_probability(leaf) for leaf in leaves_of(tree))
            for node, rule in tree:
                p *= self.split_probability(node) * self.rules[rule][0]
                p *= urn[self.urn_of(rule)] / sum(urn)
                urn[self.urn_of(rule)] += 1
        return math.log(p)

    def design(self, forest):
        """Return the share of each cell that reaches each leaf, as (leaves, cells)."""
        rows = []
        for tree in forest:
            reach = {1: np.ones(math.prod(self.shape))}
            for node, rule in tree:
                left = self.rules[rule][1]
                reach[2 * node], reach[2 * node + 1] = reach[node] * left, reach[node] * (1 - left)
            rows += [reach[leaf] for leaf in leaves_of(tree)]
        return np.array(rows, float)

    def given_counts(self, forest, counts, exposure):
        """Return the log evidence, and each cell's mean and variance, for one tree and counts."""
        design, [prior_shape] = self.design(forest), self.leaf.args
        prior_rate = math.exp(-self.leaf.kwds["loc"])
        shape, rate = prior_shape + design @ counts, prior_rate + design @ exposure
        evidence = special.gammaln(shape) - shape * np.log(rate)
        evidence -= math.lgamma(prior_shape) - prior_shape * math.log(prior_rate)
        mean, variance = special.digamma(shape) - np.log(rate), special.zeta(2, shape)
        return evidence.sum(), mean @ design, variance @ design

    def given_normals(self, forest, y, noise):
        """Return the same as `given_counts`, for any number of trees under normal data."""
        design = self.design(forest)
        prior = design.T @ design * self.sigma**2 / self.m
        total = prior + np.diag(noise**2)
        inverse = np.linalg.inv(total)
        evidence = -0.5 * (np.linalg.slogdet(total)[1] + y @ inverse @ y)
        return evidence, prior @ inverse @ y, np.diag(prior - prior @ inverse @ prior)
