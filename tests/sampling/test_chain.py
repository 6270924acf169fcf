"""The order of the moves in a round, and what a chain keeps from one draw to the next."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_cloglog as pc
from pymc_cloglog.forests import values
from pymc_cloglog.sampling import chain
from pymc_cloglog.sampling.moves import Move, Reads
from tests.exactness.monte_carlo import gibbs, start


def test_an_added_move_runs_among_those_that_read_the_same_density(monkeypatch):
    calls = []

    class Added(Move):
        def __init__(self, reads):
            self.reads = reads

        def move(self, rng, state):
            calls.append(self.reads)

    monkeypatch.setattr(chain, "MOVE_FACTORIES", [lambda _: map(Added, reversed(Reads))])
    with pm.Model() as model:
        r = pc.LogGammaBART("r", np.arange(6.0), m=2, sigma=pm.HalfNormal("s"))
        pc.Ordinal("y", r + pm.Normal("a"), observed=np.arange(6) % 3)
    step = gibbs(model, 1)  # This takes a trial draw of one sweep.
    assert calls == list(Reads)
    assert [type(move).__name__ for move in chain.Chain(step._plan, start(model)).moves] == [
        *["LevelShift", "Added"],
        *["Stretch", "Added"],
        *["Augmentation", "ConjugateUpdate", "ConjugateUpdate", "Added"],
        *["ScaleUpdate", "LevelRidge", "Added"],
    ]


@pytest.mark.parametrize(
    "options", [{}, {"smooth": True}, {"monotone": {"x": "increasing"}}, {"stages": 2}]
)
def test_a_chain_that_keeps_its_trees_draws_as_one_that_decodes_them(options, monkeypatch):
    rng = np.random.default_rng(0)
    x = np.where(rng.random(60) < 0.1, np.nan, rng.random(60))
    X = pd.DataFrame({"x": x, "shop": pd.Categorical(rng.integers(40, size=60))})
    forest = pc.LogGammaBART if "stages" in options else pc.NormalBART
    with pm.Model() as model:
        scale = {} if "stages" in options else {"sigma": 1.0}
        f = forest("f", X, m=10, store=False, **scale, **options)
        if "stages" in options:
            pc.Ordinal("y", f, observed=rng.integers(3, size=60))
        else:
            pm.Normal("y", f, observed=rng.normal(size=60))
    plan, point, rows = gibbs(model, 1)._plan, start(model), model["f_X"].get_value()
    kept, reader = chain.Chain(plan, point), values.unpack_reader(f.owner.inputs[2].get_value())
    monkeypatch.setattr(reader, "_evaluate", None)  # The chain must have given it the values.
    for seed in range(20):
        anew = chain.Chain(plan, point).draw(np.random.default_rng(seed), point, 2, {}, False)
        point = kept.draw(np.random.default_rng(seed), point, 2, {}, False)
        assert_array_equal(point["f_trees"], anew["f_trees"])
        expected = values.table_values(point["f_trees"], f.owner.op.spec.header.layout, rows)
        assert_array_equal(reader.values(point["f_trees"], rows), expected)


def test_only_forests_that_share_a_likelihood_take_turns_after_each_sweep():
    def runs(is_shared):
        with pm.Model() as model:
            a, b = (pc.LogGammaBART(name, np.arange(6.0), m=2) for name in "ab")
            pm.Poisson("y", np.exp(a + b if is_shared else a), observed=np.arange(6))
            pm.Poisson("z", np.exp(b), observed=np.arange(6))
        return chain.Chain(gibbs(model, 1)._plan, start(model))._runs(4)

    assert runs(is_shared=True) == [1, 1, 1, 1]
    assert runs(is_shared=False) == [4]
