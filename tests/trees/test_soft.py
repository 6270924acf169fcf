"""The soft kernel on many rows and the real grid, against dense algebra."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.trees.forest import LEAF, ROOT, SUBSET, copy_branch
from pymc_cloglog.trees.sampler import ForestSampler
from pymc_cloglog.trees.sampler.moves import propose
from pymc_cloglog.trees.sampler.soft_leaves import draft_odds, take_out
from pymc_cloglog.trees.sampler.subsets import _soft_gains
from pymc_cloglog.trees.stored.draws import from_nodes, from_tables, to_nodes
from tests.exactness.monte_carlo import assert_means


def sampler_of(n, m, precision):
    """With deep trees from the prior, the encoded rows, and counts and weights for them."""
    rng = np.random.default_rng(0)
    x = np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(size=n))
    X = pd.DataFrame({"x": x, "z": 1e9 + rng.random(n), "shop": rng.choice(list("abcde"), n)})
    with pm.Model() as model:
        f = pc.NormalBART("f", X, sigma=1.0, m=m, beta=0.7, smooth=True, store=False)
    spec, rows = f.owner.op.spec, model["f_X"].get_value()
    sampler = ForestSampler(spec.header, spec.grid(rows), rows)
    sampler.load(spec.draw(rng, 1.0), 1.0)
    count = precision * rng.uniform(0.5, 2, n)
    return sampler, rows, count, count**0.5 * rng.normal(size=n)


def leaf_shares(forest, t, rows, node=ROOT):
    """By the formula of docs/format.md."""
    if (rule := forest.nodes[t, node])["kind"] == LEAF:
        return {node: np.ones(len(rows))}
    x = rows[:, rule["column"]] - rule["value"]
    if rule["kind"] == SUBSET:
        right = 1 - (int(forest.subsets[t, node, 0]) >> (rows[:, 2].astype(int) + 1)) % 2
    elif rule["width"]:
        d = x / np.maximum(rule["width"] + rule["skew"] * x, abs(x))
        right = np.where(np.isnan(x), rule["kind"] == 1, 1 / 2 + d * (3 / 4 - d**2 / 4))
    else:
        right = 1.0 * np.where(np.isnan(x), rule["kind"] == 1, x > 0)
    sides = (2 * node, 1 - right), (2 * node + 1, right)
    return {
        k: g * own for child, g in sides for k, own in leaf_shares(forest, t, rows, child).items()
    }


def log_marginal(forest, t, rows, count, weight, rate):
    shares = np.array(list(leaf_shares(forest, t, rows).values()))
    precision, pull = (shares * count) @ shares.T + rate * np.eye(len(shares)), shares @ weight
    return (pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision / rate)[1]) / 2


@pytest.mark.parametrize(
    ("n", "precision", "dtype"),
    [(5000, 100, np.float32), (5000, 1e4, np.float64), (700, 1e6, np.float64)],
)
def test_the_odds_of_each_draft(n, precision, dtype):
    """With 700 rows, each draft reuses shares that the tree and the earlier drafts left."""
    (sampler, rows, count, weight), rng = sampler_of(n, 12, precision), np.random.default_rng(1)
    sampler.sigma = 1.0
    forest, leaves = sampler.forest, sampler.leaves()
    sampler.grid.width_chances[:] = 1 / 7
    for t in range(12):
        cells, soft = sampler._prepare(sampler._fill_rows(count[None], weight[None]).rows)
        assert cells.count.dtype == dtype
        tree = sum(forest.nodes[t, k]["value"] * x for k, x in leaf_shares(forest, t, rows).items())
        cells.weight[:n] -= count * tree
        take_out(leaves, forest, t, cells, soft, soft.terms[0])
        own = log_marginal(forest, t, rows, count, weight, leaves.rate)
        for _ in range(8):
            copy_branch(forest, t, 12, ROOT)
            if top := propose(rng, sampler.grid, forest, sampler.uses)[0]:
                found = draft_odds(leaves, forest, top, cells, soft.shares, *soft.terms)
                expected = log_marginal(forest, 12, rows, count, weight, leaves.rate) - own
                assert_allclose(found, expected, atol=0.01 if dtype == np.float32 else 1e-6)


def test_the_gain_of_each_level():
    sampler, rows, count, weight = sampler_of(5000, 12, 1.0)
    forest, gain, logp = sampler.forest, np.empty(6), []
    t = np.argmax([len(leaf_shares(forest, t, rows)) for t in range(12)])
    forest.nodes[["kind", "column", "width"]][t, ROOT] = SUBSET, 2, 0
    cells, soft = sampler._prepare(sampler._fill_rows(count[None], weight[None]).rows)
    _soft_gains(forest, t, ROOT, cells, soft.shares, gain)
    for words in (63, 0):
        forest.subsets[t, ROOT] = words
        f = sum(forest.nodes[t, k]["value"] * x for k, x in leaf_shares(forest, t, rows).items())
        logp.append(np.bincount(rows[:, 2].astype(int) + 1, f * (weight - count * f / 2)))
    assert_allclose(gain, logp[0] - logp[1], rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_a_proposal_of_several_passes_is_its_own_reverse():
    """A state and the next are then exchangeable, which an update in a fixed order is not."""
    (sampler, _, count, weight), rng = sampler_of(12, 3, 30.0), np.random.default_rng(1)
    states = []
    for _ in range(8000):
        sampler.accept(sampler.propose(rng, count, weight - count * sampler.values, 3, passes=2))
        states.append(
            [*sampler.forest.nodes["softness"][:1, ROOT], *sampler.leaf_values()[[0, -1]]]
        )
        states[-1] += [*sampler.values[:2], sampler.n_nodes]
    states = np.array(states[200:])
    products = (states[1:, :, None] * states[:-1, None])[::2]
    i, j = np.triu_indices(states.shape[1], 1)
    assert_means({"flow": products[:, i, j] - products[:, j, i]}, {"flow": 0})


@pytest.mark.parametrize(
    ("key", "change"),
    [("sizes", lambda x: x + 0.5), ("n_columns", lambda x: x + 0.5), ("thresholds", np.negative)],
)
def test_the_arrays_of_a_file_are_checked(key, change):
    sampler = sampler_of(12, 3, 1.0)[0]
    arrays = to_nodes(from_tables(sampler.table(None)[None], sampler.header.layout))
    assert from_nodes(**arrays).smooth
    with pytest.raises((ValueError, TypeError), match=r"do not fit|integer"):
        from_nodes(**arrays | {key: change(arrays[key])})
