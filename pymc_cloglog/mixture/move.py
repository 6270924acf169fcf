"""The move that runs whole sweeps of a mixture whose components have their default priors."""

from contextlib import ExitStack

import numpy as np

from pymc_cloglog.mixture.allocations import Units, make_components, make_units
from pymc_cloglog.mixture.blocks import MeansBlock, ScalesBlock
from pymc_cloglog.mixture.location import draw_leaves_and_means
from pymc_cloglog.mixture.reflection import flip, reflect_leaves
from pymc_cloglog.mixture.sweep import Given, make_latent, prior_of, run_mixture
from pymc_cloglog.sampling.blocks import ForestBlock, Link, LogGammaBlock, require_finite
from pymc_cloglog.sampling.moves import Move, Reads, State

_FLIPS = 6  # attempts at each turn
# The moves that are led from Python get a turn in each run of sweeps, or else in so many.
_PERIOD = 6


class MixtureSweeps(Move):
    """Update the components, and a forest each in ``eta`` and ``loc`` that nothing else sees."""

    reads = Reads.PREDICTORS

    def __init__(self, sticks: LogGammaBlock, means: MeansBlock, scales: ScalesBlock) -> None:
        self.sticks, self.means, self.scales = sticks, means, scales
        self.term, self.current = means.term, means.likelihood.current
        self.shape, self.location = map(self._own_forest, ("eta", "loc"))
        self.updates = [sticks, means, scales, *filter(None, (self.shape, self.location))]
        # A monotone forest cannot be turned over.
        self.reflected = [f for f, _ in self._alone("eta") if f.spec.signs is None]
        self.latent = make_latent(self.term.rows, self.term.stages + 1)

    def move(self, rng: np.random.Generator, state: State) -> None:
        means, scales = self.means, self.scales
        components = make_components(self.sticks.values, means.values, scales.variance)
        hyper = np.array([means.precision, scales.rate])
        is_due = state.run > 1 or state.round % _PERIOD == 0
        for forest in self.reflected if is_due else ():
            self._reflect(rng, forest, components, hyper)
        self._sweep(rng, components, hyper, state.run)
        means.precision, scales.rate = hyper
        self.sticks.values, means.values = components["gamma"][:-1].copy(), components["mu"].copy()
        scales.set_variance(components["variance"].copy())
        self.term.component = self.latent.component
        if self.location and is_due:
            draw_leaves_and_means(rng, self.location, means)
            self.location.rescale(rng)

    def _sweep(
        self, rng: np.random.Generator, components: np.ndarray, hyper: np.ndarray, times: int
    ) -> None:
        given, rows = self._given(), self.term.rows
        require_finite(self.means.likelihood.name, given.residual.sum() + max(given.eta.max(), 0))
        units = make_units(
            np.empty_like(given.eta), given.residual.copy(), self.scales.floor**2, components
        )
        with ExitStack() as stack:
            shape, location = (
                forest and stack.enter_context(forest.sampler.workspace())
                for forest in (self.shape, self.location)
            )
            if shape:
                given.eta[...] -= shape.room.values.take(shape.room.places[rows], axis=1)
            if location:
                given.residual[...] += location.room.values[0, location.room.places[rows]]
            run_mixture(rng, given, units, components, hyper, self.latent, shape, location, times)

    def _reflect(
        self,
        rng: np.random.Generator,
        forest: ForestBlock,
        components: np.ndarray,
        hyper: np.ndarray,
    ) -> None:
        """Try to turn ``forest`` over."""
        leaves, values = forest.sampler.leaf_values(), forest.values
        mirrored, odds = reflect_leaves(forest.leaves(), leaves)
        if not np.isfinite(odds):
            return
        given = self._given()
        units = make_units(np.exp(given.eta), given.residual, self.scales.floor**2, components)
        forest.sampler.set_leaves(mirrored)
        sides: tuple[Units, Units] = units, units._replace(rates=self.term.unit_rates(self.current))
        if not flip(
            rng, sides, odds, prior_of(given, hyper), components, components.copy(), _FLIPS
        ):
            forest.sampler.set_leaves(leaves, values)

    def _given(self) -> Given:
        eta = np.atleast_2d(self.current["eta"].value).T
        eta = np.broadcast_to(eta, (len(eta), self.term.n_rows)).take(self.term.rows, axis=1)
        alpha, beta = np.array([self.sticks.alpha, self.sticks.beta])
        residual = self.term.residual(self.current)
        return Given(eta, residual, alpha, beta, self.means.center, self.means.scale)

    def _alone(self, slot: str) -> list[tuple[ForestBlock, Link]]:
        """The forests that are added to this slot, and to nothing else."""
        return [
            (link.block, link)
            for link in self.current[slot].links
            if isinstance(link.block, ForestBlock) and link.block.links == [link]
        ]

    def _own_forest(self, slot: str) -> ForestBlock | None:
        """The first of those whose rows are the mixture's, one for one."""
        shape = self.term.shape(slot)
        for forest, link in self._alone(slot):
            by_row = (
                link.index.ndim == len(shape) and len(link.index) == forest.shape[0] == shape[0]
            )
            if by_row and link.is_whole and link.sign > 0:
                return forest
        return None
