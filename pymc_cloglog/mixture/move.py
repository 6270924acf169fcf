"""The move that runs whole sweeps of a mixture whose components have their default priors."""

from contextlib import ExitStack
from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_cloglog.mixture.allocations import Units, make_components, make_units
from pymc_cloglog.mixture.blocks import MeansBlock, ScalesBlock
from pymc_cloglog.mixture.label_moves import flip, reflect_leaves
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.mixture.sweep import (
    Given,
    draw_leaves_and_means,
    make_latent,
    prior_of,
    run_mixture,
)
from pymc_cloglog.sampling.blocks import (
    BoundTerm,
    ForestBlock,
    LogGammaBlock,
    Placement,
    Point,
    require_finite,
)
from pymc_cloglog.sampling.moves import ONCE_A_DRAW, TUNING_DRAWS, Move, Reads, State

# Tuning starts a mixture twice, and goes on from the start that predicts better.
#
# The location and the weights can each explain a shift in the outcome, and whichever takes it first
# may keep it for good. Left alone the location is the quicker,
# even where clusters or heaps suit the
# weights far better. So the second start holds the location flat for a while.

# Each start gets a quarter of the tuning draws, if that is enough to judge it by.
_FEWEST_DRAWS, _MOST_DRAWS = 50, 200
_FLAT = 0.01  # the location's sigma while it is held, over its first


@dataclass(kw_only=True)
class Trials(DataClassState):
    mixture: str  # Every variable starts again, so only one of a model's mixtures can choose.
    sigma: float  # the location's first
    draws: int = 0
    point: Point = field(default_factory=dict)  # to return to
    # For each start, the sums of the units' log densities to the powers 0, 1 and 2.
    sums: list[np.ndarray] = field(default_factory=lambda: [np.zeros(1), np.zeros(1)])


@dataclass
class TwoStarts(Move):
    """It acts only in the first half of tuning, and so need not leave the posterior invariant."""

    location: ForestBlock
    likelihood: BoundTerm

    reads = Reads.MODEL
    period = ONCE_A_DRAW

    def move(self, rng: np.random.Generator, state: State) -> None:
        self.changes_offsets = False
        length = min(state.tunings.get(TUNING_DRAWS, 0) // 4, _MOST_DRAWS)
        if not state.tune or length < _FEWEST_DRAWS:
            return
        name, term, current = self.likelihood
        trials = state.tuning("starts", lambda: Trials(mixture=name, sigma=self.location.sigma))
        if trials.mixture != name or trials.draws > 2 * length:
            return
        (start, draw), trials.draws = divmod(trials.draws, length), trials.draws + 1
        if draw == 0:
            self._turn(rng, state, trials, start)
        elif start == 1 and draw < length // 3:
            self._hold(_FLAT * trials.sigma)
        elif draw >= length // 2:
            assert isinstance(term, StickBreakingTerm)
            powers = term.log_densities(current) ** np.arange(3)[:, None]
            trials.sums[start] = trials.sums[start] + powers

    def _turn(self, rng: np.random.Generator, state: State, trials: Trials, start: int) -> None:
        """Begin the first start, or the second, or go on from the better."""
        earlier, trials.point = trials.point, _saved(rng, state) if start < 2 else {}
        if start == 1 or (start == 2 and not _second_wins(trials)):
            state.point.update(earlier)
            for block in state.blocks:
                if block.links:  # A forest on the general path would be left with stale tuning.
                    block.load(earlier)
            self.changes_offsets = True

    def _hold(self, sigma: float) -> None:
        """The leaves shrink too: far outside their prior, overrelaxation would throw them about."""
        sampler = self.location.sampler
        sampler.set_leaves(sampler.leaf_values() * sigma / sampler.sigma)
        sampler.sigma = sigma


def _saved(rng: np.random.Generator, state: State) -> Point:
    forests = [block for block in state.blocks if isinstance(block, ForestBlock)]
    point = state.synced() | {forest.name: forest.sampler.table(rng) for forest in forests}
    return {name: np.array(value) for name, value in point.items()}


def _second_wins(trials: Trials) -> bool:
    """By a standard error. In a tie the first is safer, since its location has had time to grow."""
    gain = waic(trials.sums[1]) - waic(trials.sums[0])
    return bool(gain.sum() > gain.std() * np.sqrt(len(gain)))


def waic(sums: np.ndarray) -> np.ndarray:
    """The log score that each unit would get if it were new, to the second order."""
    mean = sums[1] / sums[0]
    return mean - (sums[2] / sums[0] - mean**2) / 2


# The move that runs whole sweeps of a mixture whose components have their default priors.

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

    def _alone(self, slot: str) -> list[tuple[ForestBlock, Placement]]:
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
