"""An update at every sweep for the variables behind a forest's ``sigma``.

Given hundreds of leaves, ``sigma`` is known far more precisely than the data alone would tell. It
can therefore move only a little before the leaves must be drawn again. NUTS updates it once in each
draw, which is too seldom.
"""

from dataclasses import dataclass

import numpy as np

from pymc_cloglog.sampling.blocks import ForestBlock, Point
from pymc_cloglog.sampling.graphs import Graphs
from pymc_cloglog.sampling.moves import Move, Reads, State
from pymc_cloglog.sampling.moves.slice_sampler import slice_step
from pymc_cloglog.trees.prior.leaves import leaves_logp


@dataclass
class ScaleUpdate(Move):
    """Slice-sample a scalar variable on which only forests' sigmas depend, given the leaves."""

    name: str  # of the variable, in a point
    forests: list[ForestBlock]
    prior_and_sigmas: Graphs  # the variable's log prior, and then the sigma of each forest

    reads = Reads.PRIOR

    def move(self, rng: np.random.Generator, state: State) -> None:
        point = state.synced()
        start = point[self.name]
        sums = [forest.sampler.leaf_sums() for forest in self.forests]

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
