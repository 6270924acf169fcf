"""The order of the moves in a round, and the place of a move that is added to them."""

import numpy as np
import pymc as pm

import pymc_cloglog as pc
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
