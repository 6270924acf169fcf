"""Tuning starts a mixture twice, and goes on from the start that predicts better.

The location and the weights can each explain a shift in the outcome, and whichever takes it first
may keep it for good. Left alone the location is the quicker, even where clusters or heaps suit the
weights far better. So the second start holds the location flat for a while.
"""

from dataclasses import dataclass, field

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.blocks import ForestBlock, Likelihood, Point
from pymc_cloglog.sampling.moves import ONCE_A_DRAW, TUNING_DRAWS, Move, Reads, State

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
    likelihood: Likelihood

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
