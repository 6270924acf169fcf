"""The move by which the Gibbs sampler runs a mixture's compiled sweeps."""

from contextlib import ExitStack

import numpy as np

from pymc_cloglog.mixture.blocks import MeansBlock, ScalesBlock
from pymc_cloglog.mixture.kernels.densities import make_components, make_units
from pymc_cloglog.mixture.kernels.label_moves import reflect, reflect_leaves
from pymc_cloglog.mixture.kernels.sweep import Given, make_latent, prior_of, run_sweeps
from pymc_cloglog.mixture.location import draw_leaves_and_means
from pymc_cloglog.sampling.blocks import ForestBlock, LogGammaBlock, Placement, require_finite
from pymc_cloglog.sampling.moves import Move, Reads, State

_REFLECTION_PROPOSALS = 6  # each time that the move is tried
# The moves that run in Python are slow beside a compiled sweep. They are tried once for each run of
# several sweeps. If the chain asks for one sweep at a time, they are tried once in this many.
_PYTHON_PERIOD = 6


class MixtureSweeps(Move):
    """Update a mixture's components, and one forest each in ``eta`` and ``loc``.

    It needs default priors on the means and scales, and a conjugate ``gamma``. Any other forests
    are left to the chain's usual moves.

    Attributes
    ----------
    shape, location : ForestBlock or None
        The forests in ``eta`` and in ``loc`` that the compiled sweeps update.
    reflected : list of ForestBlock
        The forests in ``eta`` that the reflection may turn upside down.
    """

    reads = Reads.PREDICTORS

    def __init__(self, sticks: LogGammaBlock, means: MeansBlock, scales: ScalesBlock) -> None:
        self.sticks, self.means, self.scales = sticks, means, scales
        self.term, self.current = means.term, means.likelihood.current
        self.shape, self.location = self._forest_to_sweep("eta"), self._forest_to_sweep("loc")
        self.updates = [sticks, means, scales, *filter(None, (self.shape, self.location))]
        # A monotone forest would break its constraint if it were turned upside down.
        self.reflected = [f for f, _ in self._forests_only_in("eta") if f.spec.signs is None]
        self.latent = make_latent(self.term.rows, self.term.stages + 1)

    def move(self, rng: np.random.Generator, state: State) -> None:
        """Try the reflections, run the sweeps, and then draw the location with the means."""
        has_python_moves = state.run > 1 or state.round % _PYTHON_PERIOD == 0
        components, hyper = self._read_blocks()
        if has_python_moves:
            for forest in self.reflected:
                self._reflect(rng, forest, components, hyper)
        self._sweep(rng, components, hyper, state.run)
        self._write_blocks(components, hyper)
        if has_python_moves and self.location:
            draw_leaves_and_means(rng, self.location, self.means)
            self.location.rescale(rng)

    def _read_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the components and the two hyperparameters, as the kernels take them."""
        components = make_components(self.sticks.values, self.means.values, self.scales.variance)
        return components, np.array([self.means.precision, self.scales.rate])

    def _write_blocks(self, components: np.ndarray, hyper: np.ndarray) -> None:
        """Give the kernels' results back to the blocks, and the allocations to the term."""
        self.sticks.values = components["gamma"][:-1].copy()  # The last component has no stick.
        self.means.values = components["mu"].copy()
        self.scales.set_variance(components["variance"].copy())
        self.means.precision, self.scales.rate = hyper
        self.term.allocation = self.latent.allocation

    def _reflect(
        self,
        rng: np.random.Generator,
        forest: ForestBlock,
        components: np.ndarray,
        hyper: np.ndarray,
    ) -> None:
        """Propose to turn ``forest`` upside down, as `reflect` explains. Undo that if rejected."""
        leaves, values = forest.sampler.leaf_values(), forest.sampler.values
        mirrored, log_ratio = reflect_leaves(forest.leaves(), leaves)
        if not np.isfinite(log_ratio):
            return
        given = self._given()
        units = make_units(np.exp(given.eta), given.residual, self.scales.floor**2, components)
        forest.sampler.set_leaves(mirrored)
        sides = units, units._replace(rates=self.term.unit_rates(self.current))
        prior, proposal = prior_of(given, hyper), components.copy()
        if not reflect(rng, sides, log_ratio, prior, components, proposal, _REFLECTION_PROPOSALS):
            forest.sampler.set_leaves(leaves, values)

    def _sweep(
        self, rng: np.random.Generator, components: np.ndarray, hyper: np.ndarray, times: int
    ) -> None:
        """Hand the two forests to compiled code, and run ``times`` sweeps there."""
        given, rows = self._given(), self.term.rows
        # An eta of minus infinity is allowed. It means that the unit cannot stop at that stage.
        require_finite(self.means.likelihood.name, given.residual.sum() + max(given.eta.max(), 0))
        units = make_units(
            np.empty_like(given.eta), given.residual.copy(), self.scales.floor**2, components
        )
        shape = location = None
        with ExitStack() as stack:
            # Take each forest's trees out of what is given. Every sweep adds their new values back.
            if self.shape:
                shape = stack.enter_context(self.shape.sampler.workspace())
                given.eta[...] -= shape.values.take(shape.places[rows], axis=1)
            if self.location:
                location = stack.enter_context(self.location.sampler.workspace())
                given.residual[...] += location.values[0, location.places[rows]]
            run_sweeps(rng, given, units, components, hyper, self.latent, shape, location, times)

    def _given(self) -> Given:
        """Return new arrays of each unit's ``eta`` and residual, with all forests still in them."""
        eta = np.atleast_2d(self.current["eta"].value).T
        eta = np.broadcast_to(eta, (len(eta), self.term.n_rows)).take(self.term.rows, axis=1)
        alpha, beta = np.array([self.sticks.alpha, self.sticks.beta])
        residual = self.term.residual(self.current)
        return Given(eta, residual, alpha, beta, self.means.center, self.means.scale)

    def _forests_only_in(self, slot: str) -> list[tuple[ForestBlock, Placement]]:
        """Return the forests that are added to this slot, and to nothing else."""
        return [
            (link.block, link)
            for link in self.current[slot].links
            if isinstance(link.block, ForestBlock) and link.block.links == [link]
        ]

    def _forest_to_sweep(self, slot: str) -> ForestBlock | None:
        """Return the first forest that is added only here, with a plus sign and row for row."""
        shape = self.term.shape(slot)
        for forest, link in self._forests_only_in(slot):
            by_row = (
                link.index.ndim == len(shape) and len(link.index) == forest.shape[0] == shape[0]
            )
            if by_row and link.is_whole and link.sign > 0:
                return forest
        return None
