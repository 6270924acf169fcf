"""Smooth forests: against a list of all of them on a coarse grid, and in joint distribution."""

import math
from collections import Counter
from functools import cached_property

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.sampling.moves.surrogate import Surrogate
from pymc_cloglog.trees.prior import grid
from pymc_cloglog.trees.prior.kinds import LOG_SD
from pymc_cloglog.trees.sampler import ForestSampler, rescale, soft_leaves
from tests.exactness.joint import assert_joint_is_kept
from tests.exactness.monte_carlo import INTERPRETED, Biased, assert_means, run_chain, with_squares
from tests.exactness.oracle import LOWEST, Problem, Rule, _category_rules, decode
from tests.exactness.test_enumerated import assert_chain_is_exact, assert_tables_follow

CUTS, REACHES, WEIGHTS = 3, (0, 1, 3), (0.6, 0.3, 0.9)


def share_left(x, cuts, k, reach):
    """Return the share of each ``x`` that goes left at cut ``k``, with a gate of ``reach`` cuts.

    A ratio of two lines maps the gate's ends and its cut to 0, 1 and 1/2. A cubic then smooths it.
    """
    if not reach:
        return 1.0 * (x <= cuts[k])
    ends = np.array([end for end in (max(k - reach, 0), min(k + reach, CUTS - 1)) if end != k])
    away, x = cuts[ends] - cuts[k], x - cuts[k]
    scale = np.polyval(np.polyfit(away, away * reach / (ends - k), len(ends) - 1), x)
    s = np.where(scale > 0, np.clip(x / scale / 2 + 0.5, 0, 1), x > 0)
    return 1 - (3 * s**2 - 2 * s**3)


def soft_rules(column, x):
    values, missing = np.unique(x.dropna()), x.isna().to_numpy()
    ranks = x.rank().groupby(x).first().to_numpy()
    place = sum((own - own[0]) / np.ptp(own) for own in (ranks, values)) / 2
    cuts, n = np.interp((np.arange(CUTS) + 0.5) / CUTS, place, values), CUTS + missing.any()
    for softness, reach in enumerate(REACHES):
        if missing.any():
            yield Rule(column, LOWEST, True, softness), 1 / n, 1.0 * missing
        for k, cut in enumerate(cuts):
            chance = 0.5 if missing.any() else (x <= cut).mean()
            for side, p in ((True, chance), (False, 1 - chance)):
                left = np.where(missing, side, share_left(x.to_numpy(), cuts, k, reach))
                yield Rule(column, round(float(cut), 9), side, softness), p / n, left


class SmoothProblem(Problem):
    def add_forest(self):
        return super().add_forest(smooth=True)

    @cached_property
    def rules(self):
        found = {}
        for column, (_, x) in enumerate(self.X.items()):
            own = (_category_rules if x.dtype == "category" else soft_rules)(column, x)
            found |= {rule: (p, 1.0 * left) for rule, p, left in own}
        return found

    def log_prior(self, forest):
        p, seen = 1.0, Counter()
        for column, _, _, softness in (rule for tree in forest for _, rule in tree):
            if self.X.dtypes.iloc[column] != "category":
                p *= (WEIGHTS[softness] + seen[column, softness]) / (sum(WEIGHTS) + seen[column])
                seen.update([column, (column, softness)])
        return super().log_prior(forest) + math.log(p)


DOSES = pd.DataFrame({"a": [0.0, 1, 2, 2, 5, 12]})
MIXED = pd.DataFrame({"a": [0.0, 1, np.nan, 7, 1, 3], "c": pd.Categorical([*"uvwuvw"])})
PROBLEMS = {
    "one deep tree": SmoothProblem(DOSES, (1.0,), normal=True, most_splits=3),
    "two trees": SmoothProblem(DOSES, (1.0,), normal=True, most_splits=2, m=2),
    "missing values and levels": SmoothProblem(MIXED, (1.0, 0.7), normal=True, most_splits=2),
}


@pytest.fixture
def coarse(monkeypatch):
    monkeypatch.setattr(grid, "SOFT_CUTS", CUTS)
    monkeypatch.setattr(grid, "WIDTHS", np.divide(REACHES, CUTS))
    monkeypatch.setattr(grid, "WIDTH_WEIGHTS", WEIGHTS)


@pytest.mark.parametrize("name", PROBLEMS)
def test_chain_matches_the_exact_posterior(name, coarse):
    assert_chain_is_exact(PROBLEMS[name], draws=4000, information=3)


def test_prior_draws_match_the_list(coarse):
    problem = PROBLEMS["two trees"]
    with pm.Model() as model:
        problem.add_forest()
    tables = pm.draw(model["r_trees"], 3000, random_seed=1, **INTERPRETED)
    squares = np.array([(problem.design(f) ** 2).sum(axis=0) for f in problem.forests])
    variances = squares * problem.sigma**2 / problem.m
    assert_tables_follow(problem, model, tables, 0 * squares[:, 0], 0 * squares, variances)


def test_a_wrong_sum_is_noticed(coarse, monkeypatch):
    beside = soft_leaves.SoftColumns.beside

    def wrongly(*args):
        found = beside(*args)
        return found._replace(total_count=1.05 * found.total_count)

    monkeypatch.setattr(soft_leaves.SoftColumns, "beside", wrongly)
    with pytest.raises(Biased):
        assert_chain_is_exact(PROBLEMS["two trees"], draws=1500, information=3)


def test_chain_matches_a_posterior_in_which_the_prior_decides_the_widths(coarse):
    """With more information the data choose the widths, and would hide a fault in their prior."""
    assert_chain_is_exact(PROBLEMS["two trees"], draws=1500, information=0.1)


def test_a_wrong_prior_on_the_widths_is_noticed(coarse, monkeypatch):
    monkeypatch.setattr(grid, "WIDTH_WEIGHTS", (0.9, 0.3, 0.6))
    with pytest.raises(Biased):
        assert_chain_is_exact(PROBLEMS["two trees"], draws=1500, information=0.1)


X = pd.DataFrame(
    {
        "dose": 2.0 ** np.arange(8),
        "age": [30, 41, np.nan, 52, 33, 70, 64, np.nan],
        "site": list("abcabcab"),
    }
)
# Each has a PyMC likelihood, and the same distribution in SciPy.
LIKELIHOODS = {
    "conjugate": (lambda f, y: pm.Normal("y", f, 0.5, observed=y), lambda f: stats.norm(f, 0.5)),
    "general": (
        lambda f, y: pm.Binomial("y", 6, logit_p=f, observed=y),
        lambda f: stats.binom(6, special.expit(f)),
    ),
}


def assert_joint(path, n=500):
    likelihood, twin = LIKELIHOODS[path]
    with pm.Model() as model:
        f = pc.NormalBART("r", X, mu=0.3, sigma=1.0, m=4, beta=1.0, smooth=True)
        likelihood(f, pm.Data("outcome", np.zeros(8, float if path == "conjugate" else int)))

    def simulate(rng, values):
        y = twin(values["f"]).rvs(random_state=rng)
        method = "logpdf" if path == "conjugate" else "logpmf"
        return {"outcome": y}, lambda v: getattr(twin(v["f"]), method)(y).sum()

    def extras(point):
        header, forest = decode(model, point["r_trees"])
        roots = forest.nodes[: header.m, 1]
        return {"log sigma": np.log(header.sigma), "softness": roots["softness"].mean()}

    tune = 30 if path == "general" else 0
    assert_joint_is_kept(model, {"f": f}, simulate, extras, n=n, tune=tune)


@pytest.mark.parametrize("path", LIKELIHOODS)
def test_the_joint_distribution_is_kept(path):
    assert_joint(path)


def test_a_surrogate_that_is_not_corrected_for_is_noticed(monkeypatch):
    monkeypatch.setattr(Surrogate, "gain", lambda *_: 0.0)
    with pytest.raises(Biased):
        assert_joint("general", n=200)


def test_a_learned_sigma_has_its_prior():
    with pm.Model() as model:
        pc.NormalBART("r", X, mu=0.0, sigma=50.0, m=4, smooth=True)
    found = [decode(model, point["r_trees"]) for point in run_chain(model, 2000, sweeps=2)]
    sigma = np.array([header.sigma for header, _ in found])
    draws = with_squares({"sigma": np.log(sigma / 50) / LOG_SD})
    assert_means(draws, {"sigma": 0, "sigma squared": 1})


def assert_rescaling_keeps_the_prior():
    with pm.Model() as model:
        spec = pc.NormalBART("r", X, mu=3.0, sigma=2.0, m=2, smooth=True, store=False).owner.op.spec
    rng, rows, changes = np.random.default_rng(0), model["r_X"].get_value(), []
    sampler = ForestSampler(spec.header, spec.grid(rows), rows)
    for _ in range(600):
        sampler.load(spec.draw(rng, 2.0), np.nan)
        before = sampler.sigma
        for _ in range(30):
            rescale.rescale(rng, sampler, lambda _: 0.0, 0.0)
        changes.append(np.log(sampler.sigma / before))
    assert_means({"log sigma": changes}, {"log sigma": 0})


def test_rescaling_alone_keeps_the_prior():
    assert_rescaling_keeps_the_prior()


def test_a_jacobian_that_is_off_by_one_is_noticed(monkeypatch):
    prior = rescale._prior
    monkeypatch.setattr(rescale, "_prior", lambda *args: prior(*args) + np.log(args[-1]))
    with pytest.raises(Biased):
        assert_rescaling_keeps_the_prior()
