"""An update at every sweep for the variables behind a forest's ``sigma``.

Hundreds of leaves pin ``sigma`` far more tightly than the data do, so it moves only as fast as it
and the leaves take turns. One turn for each draw is too few.
"""

from dataclasses import dataclass

import numpy as np

from pymc_cloglog.sampling.blocks import ForestBlock, Point
from pymc_cloglog.sampling.graphs import Graphs
from pymc_cloglog.sampling.moves import Move, Reads, State
from pymc_cloglog.sampling.moves.tools import slice_step
from pymc_cloglog.trees.prior.leaves import leaves_logp


@dataclass
class ScaleUpdate(Move):
    name: str  # of a scalar variable on which nothing but the forests' sigmas depends
    forests: list[ForestBlock]
    prior_and_sigmas: Graphs

    reads = Reads.PRIOR

    def move(self, rng: np.random.Generator, state: State) -> None:
        point = state.synced()
        start, sums = point[self.name], [forest.sampler.leaf_sums() for forest in self.forests]

        def at(shift: float) -> Point:
            return point | {self.name: np.asarray(start + shift, start.dtype)}

        def logp(shift: float) -> float:
            prior, *sigmas = map(float, self.prior_and_sigmas(at(shift)).values())
            if not all(1e-100 < sigma < 1e100 for sigma in sigmas):
                return -np.inf
            leaves = map(ForestBlock.leaves, self.forests, sigmas)
            return prior + sum(map(leaves_logp, leaves, sums))

        point.update(at(slice_step(rng, logp, width=0.2)))
        _, *sigmas = self.prior_and_sigmas(point).values()
        for forest, sigma in zip(self.forests, sigmas, strict=True):
            forest.sigma = float(sigma)
