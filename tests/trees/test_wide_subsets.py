"""A column of very many levels has less room in the table than every split could take."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_cloglog as pc
from pymc_cloglog.trees.sampler import ForestSampler
from tests.exactness.monte_carlo import assert_means


def spec_and_rows(levels, **options):
    rows = np.arange(3 * levels)
    table = pd.DataFrame({"shop": pd.Categorical(rows // 3), "x": rows % 3.0})
    with pm.Model():
        node = pc.LogGammaBART("r", table, sigma=1.0, store=False, **options).owner
    return node.op.spec, node.inputs[1].eval()


def test_the_table_is_under_half_of_what_every_split_could_take():
    spec = spec_and_rows(10_000)[0]
    assert spec.table_size < 0.5 * spec.header.words * (spec.max_nodes // 2)


@pytest.mark.slow
def test_the_chain_and_the_prior_agree_on_the_room():
    spec, X = spec_and_rows(1100, m=3, max_nodes=13, beta=0.5, split_prior=[5, 1])
    sampler, rng = ForestSampler(spec.header, spec.grid(X), X), np.random.default_rng(0)
    chain, prior, no_data = [], [], np.zeros(len(X))
    for _ in range(1500):
        sampler.load(spec.draw(rng, 1.0), 1.0)
        prior.append(sampler.uses[:2].copy())
        sampler.sweep(rng, no_data, no_data, 5)
        sampler.load(sampler.table(rng), 1.0)
        chain.append(sampler.uses[:2].copy())
    assert np.max(chain, axis=0)[0] == np.max(prior, axis=0)[0] == 3 < np.max(np.sum(chain, axis=1))
    assert_means({"change": np.subtract(chain, prior) * 1.0}, {"change": np.zeros(2)})
