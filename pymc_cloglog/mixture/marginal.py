"""A mixture's moves with the allocations summed out, which must be drawn again afterwards."""

import numpy as np

from pymc_cloglog.mixture.allocations import COMPONENT, Units, make_components, make_units
from pymc_cloglog.mixture.blocks import MeansBlock, ScalesBlock
from pymc_cloglog.mixture.component_moves import Prior, perturb, split_or_merge
from pymc_cloglog.mixture.reflection import flip, reflect_leaves
from pymc_cloglog.sampling.blocks import ForestBlock, LogGammaBlock
from pymc_cloglog.sampling.moves import ONCE_A_DRAW, Move, Reads, State

# Attempts at each turn.
_SPLITS, _FLIPS = 12, 6
# With more rows than this, a split or a mirror image is seldom accepted, and gets one turn a draw.
MANY_ROWS = 2000


class MarginalMoves(Move):
    """Perturb, split and merge the components, and try the mirror image."""

    reads = Reads.PREDICTORS

    def __init__(self, sticks: LogGammaBlock, means: MeansBlock, scales: ScalesBlock) -> None:
        self.sticks, self.means, self.scales = sticks, means, scales
        self.term, self.current = means.term, means.likelihood.current
        self.jump_period = 2 if len(self.term.rows) <= MANY_ROWS else ONCE_A_DRAW
        # Only a forest that nothing else sees, and that need not be monotone, can be turned over.
        self.forests = [
            link.block
            for link in self.current["eta"].links
            if isinstance(link.block, ForestBlock) and link.block.links == [link]
            if link.block.spec.signs is None
        ]

    def move(self, rng: np.random.Generator, state: State) -> None:
        components = make_components(self.sticks.values, self.means.values, self.scales.variance)
        units, prior = self._units(components), self._prior()
        draft = np.empty(len(components) + 1, COMPONENT)
        perturb(rng, units, prior, components, draft, np.empty((3, len(units.residual))))
        if state.round % self.jump_period == 0:
            split_or_merge(rng, units, prior, components, draft, _SPLITS)
            for forest in self.forests:
                units = self._reflect(rng, forest, units, prior, components)
        self.sticks.values = components["gamma"][:-1].copy()
        self.means.values = components["mu"].copy()
        self.scales.set_variance(components["variance"].copy())

    def _reflect(
        self,
        rng: np.random.Generator,
        forest: ForestBlock,
        units: Units,
        prior: Prior,
        components: np.ndarray,
    ) -> Units:
        """Try to turn ``forest`` over, and return the units under the forest as it then is."""
        leaves, values = forest.sampler.leaf_values(), forest.values
        mirrored, odds = reflect_leaves(forest.leaves(), leaves)
        if not np.isfinite(odds):
            return units
        forest.sampler.set_leaves(mirrored)
        sides = units, units._replace(rates=self.term.unit_rates(self.current))
        side = flip(rng, sides, odds, prior, components, components.copy(), _FLIPS)
        if not side:
            forest.sampler.set_leaves(leaves, values)
        return sides[side]

    def _units(self, components: np.ndarray) -> Units:
        rates, residual = self.term.unit_rates(self.current), self.term.residual(self.current)
        return make_units(rates, residual, self.scales.floor**2, components)

    def _prior(self) -> Prior:
        means, scales = self.means, self.scales
        alpha, beta = np.array([self.sticks.alpha, self.sticks.beta])
        spread = means.scale / np.sqrt(means.precision)
        return Prior(alpha, beta, means.center, spread, scales.rate * scales.scale**2)
