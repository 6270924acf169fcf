"""The general path, which samples a forest exactly under any log density. See docs/maths.md.

A random *block* of trees is updated as if the likelihood were a conjugate `surrogate`. One
Metropolis-Hastings test then accepts or rejects the whole block, under the model's own density.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_cloglog.families.terms import Statistics
from pymc_cloglog.sampling.blocks import ForestBlock, Point, values_key
from pymc_cloglog.sampling.graphs import LogDensity
from pymc_cloglog.sampling.moves import TUNING_DRAWS, Move, Reads, State, running_weight
from pymc_cloglog.sampling.moves.slopes import SlopeSteps
from pymc_cloglog.sampling.moves.surrogate import Region, Surrogate, fit_surrogate, rows_are_coupled
from pymc_cloglog.trees.sampler.rescale import can_rescale, rescale

# Tuning aims at these shares of accepted blocks, for tiny blocks and for the whole forest. Most of
# a small block's cost is its test, so it pays to propose larger ones and accept fewer.
_TARGET_WHEN_SMALL, _TARGET_WHEN_WHOLE = 0.45, 0.65
# If nearly every update of the whole forest is accepted, several passes over it share one test.
_TARGET_WHEN_REPEATED, _MOST_PASSES = 0.85, 3
# The trees count as stuck in a draw whose acceptance rate or block size is below these.
_STUCK_ACCEPT, _STUCK_SIZE = 0.05, 0.02
# A sweep visits as many trees as the forest has, unless that takes more blocks than this.
_MOST_BLOCKS = 6
# In the first tuning draws, every proposal that fits the data better is accepted.
_GREEDY_DRAWS = 15
_LEAST_LOG_SIZE = -25.0  # of `BlockTuning.log_size`
# Negative counts can put some forests out of a proposal's reach. This share of the surrogates has
# none, so that the chain can still reach every forest.
_CAUTIOUS_SHARE = 0.03


@dataclass(kw_only=True)
class BlockTuning(DataClassState):
    """What a `GeneralMove` learns in tuning: where to fit its surrogate, and the size of a block.

    ``exp(log_size)`` is the number of trees in a block. A size below 1 means one tree, with a
    shortened step. A size above the forest's number of trees means several passes over them all.
    """

    region: Region
    log_size: float


class GeneralMove(Move):
    """Update a forest's trees under the model's own log density.

    ``forests`` holds all the step's forests, and ``scale`` is this one's initial ``sigma``.

    Attributes
    ----------
    accept, size : float
        The blocks' mean chance of acceptance in the last update, and the size that `BlockTuning`
        holds, up to the forest's number of trees. Without tuning, the real sizes are random.
    """

    reads = Reads.MODEL
    changes_offsets = True

    def __init__(
        self, forest: ForestBlock, density: LogDensity, forests: Sequence[ForestBlock], scale: float
    ) -> None:
        self.forest, self.density, self.scale = forest, density, scale
        self.key, self.m = values_key(forest.name), forest.spec.header.m
        # The density reads these forests' tables of trees, as when this one is in their sigma.
        self._tables = [other for other in forests if other.name in density.inputs]
        # It reads these forests' values, of the same shape. `Region` regresses this one on them.
        self._others = [
            other
            for other in forests
            if other is not forest
            and other.shape == forest.shape
            and values_key(other.name) in density.inputs
        ]
        # A learned sigma needs an update after every sweep, so its blocks have at most one pass.
        self._largest = self.m * (1 if forest.spec.header.sigma else _MOST_PASSES)
        self.accept, self.size = 1.0, float(self.m)
        self._slopes = SlopeSteps(forest) if forest.spec.linear else None

    def move(self, rng: np.random.Generator, state: State) -> None:
        point = state.synced() | {forest.name: forest.sampler.table(rng) for forest in self._tables}
        tuning = state.tuning(f"blocks of {self.forest.name}", self._untuned)
        if self._slopes and state.round == 0:
            self._slopes.run(rng, partial(self._along, point), tuning.region.curvature)
            self.forest.store(point)
        learn = state.tune and state.round == 0
        surrogate = self._surrogate(rng, point, tuning.region, learn)
        if rng.random() < _CAUTIOUS_SHARE:
            surrogate = surrogate.without_negative_counts()
        sampler = self.forest.sampler
        logp = self.density(point)
        chances = []
        may_search = state.tune and state.tunings.get(TUNING_DRAWS) != 0
        for sizes in self._sweeps(rng, tuning):
            for size in sizes:
                greedy = may_search and tuning.region.n <= _GREEDY_DRAWS
                logp, chance = self._try_block(rng, point, surrogate, logp, size, greedy)
                chances.append(chance)
                if state.tune:
                    self._adapt(tuning, chance)
            sampler.update_sigma(rng)
            if can_rescale(sampler):
                logp = rescale(rng, sampler, partial(self._logp_of_trees, point), logp)
        self.accept = sum(chances) / max(len(chances), 1)
        self.size = min(math.exp(tuning.log_size), self.m)

    def _logp_of_trees(self, point: Point, trees: np.ndarray) -> float:
        """Return the log density if the sampler had these values, which lack the forest's lines."""
        return self.density(point | {self.key: self.forest.lines.added_to(trees)})

    def _along(self, point: Point, change: np.ndarray) -> Callable[[float], float]:
        """Return the log density as a function of the multiple of ``change`` (rows,) added."""
        values = self.forest.values
        change = change[:, None] if values.ndim == 2 else change
        return lambda multiple: self.density(point | {self.key: values + multiple * change})

    def _untuned(self) -> BlockTuning:
        region = Region.of_prior(
            self.forest.values.size, self.forest.spec.header.offset, self.scale
        )
        return BlockTuning(region=region, log_size=math.log(self.m))

    def _surrogate(
        self, rng: np.random.Generator, point: Point, region: Region, learn: bool
    ) -> Surrogate:
        """Fit the surrogate. With ``learn``, first add the present values to ``region``."""

        def slope_at(values: np.ndarray, step: np.ndarray) -> np.ndarray:
            return self.density.slope(point | {self.key: values}, self.key, step)

        others = sum((other.values for other in self._others), np.zeros(self.forest.shape))
        if learn:
            region.observe(self.forest.values, others)
        if learn and region.n <= 3:
            step = np.array(0.1 * self.scale)
            region.coupled |= rows_are_coupled(
                rng, lambda values: slope_at(values, step), self.forest.values, float(step)
            )
        surrogate = fit_surrogate(rng, self.forest.spec.kind, slope_at, region, others)
        if learn:
            weight = running_weight(region.n - 1)
            region.curvature += weight * (surrogate.curvature.sum() - region.curvature)
        return surrogate

    def _sweeps(self, rng: np.random.Generator, tuning: BlockTuning) -> Iterator[list[float]]:
        """Yield, for each sweep of this round, the sizes of its blocks.

        With 50 trees, a size of 25 gives ``[25, 25]``. A size of 100 gives ``[100]``, which is two
        passes over the forest and counts as two sweeps.
        """
        left = self.forest.run
        while left:
            size = math.exp(tuning.log_size)
            passes = min(max(round(size / self.m), 1), left)
            left -= passes
            if not tuning.region.n:
                # Without tuning, draw sizes log-uniformly between 1 / 30 and the largest.
                yield list((30.0 * self._largest) ** rng.random(_MOST_BLOCKS // 2) / 30)
            elif size >= self.m:
                yield [passes * self.m]
            else:
                yield [size] * min(round(self.m / size), _MOST_BLOCKS)

    def _try_block(
        self,
        rng: np.random.Generator,
        point: Point,
        surrogate: Surrogate,
        logp: float,
        size: float,
        greedy: bool,
    ) -> tuple[float, float]:
        """Propose a block of trees and test it, from a state whose log density is ``logp``.

        Return the log density afterwards, and the probability with which the block was accepted.
        """
        sampler = self.forest.sampler
        cells = surrogate.cells(self.forest.values)
        trees = min(max(round(size), 1), self.m)
        passes = max(round(size / self.m), 1)
        proposal = sampler.propose(rng, *self._damped(rng, cells, size), trees, passes)
        gain = surrogate.gain(cells, proposal.values - sampler.values)
        if not math.isfinite(gain):
            return logp, 0.0
        new_logp = self._logp_of_trees(point, proposal.values)
        if new_logp == -math.inf:
            return logp, 0.0
        chance = 1.0 if greedy and new_logp > logp else _chance(new_logp - logp, gain)
        if rng.random() >= chance:
            return logp, chance
        sampler.accept(proposal)
        return new_logp, chance

    def _damped(self, rng: np.random.Generator, cells: Statistics, size: float) -> Statistics:
        """Return the counts and weights for a proposal, which is shortened if ``size`` is below 1.

        Each cell then gains an auxiliary observation, drawn about its present value, which pulls
        the proposal towards that value. It belongs to the target and to the surrogate alike, so it
        cancels in the test.
        """
        if size >= 1:
            return cells
        count, weight = cells
        extra = 4 * (1 / size - 1) * self.forest.leaves().rate / count.size
        return count + extra, weight + self.forest.spec.kind.draw_weights(rng, extra, count.shape)

    def _adapt(self, tuning: BlockTuning, chance: float) -> None:
        """Grow the blocks if this acceptance probability is above the target, or shrink them."""
        share = math.exp(tuning.log_size) / self.m
        target = (1 - share) * _TARGET_WHEN_SMALL + share * _TARGET_WHEN_WHOLE
        target = _TARGET_WHEN_REPEATED if share > 1 else target
        step = max(0.5 / math.sqrt(tuning.region.n), 0.03) * (chance - target)
        tuning.log_size = min(max(tuning.log_size + step, _LEAST_LOG_SIZE), math.log(self._largest))

    def concerns(self) -> Iterator[tuple[str, float]]:
        stuck = self.accept < _STUCK_ACCEPT or self.size < _STUCK_SIZE
        yield (
            f"The trees of {self.forest.spec.label!r} hardly move: the likelihood accepts few "
            "proposals, or only tiny ones. Tune for longer. If the log density has jumps, hard "
            "bounds on the forest or no gradient, write it smoothly, as with a log or logit link.",
            stuck / 0.9,  # The mean of this is above 1 if over nine draws in ten are stuck.
        )


def _chance(gain: float, gain_in_surrogate: float) -> float:
    """Return the probability of accepting a proposal that is reversible under the surrogate.

    The arguments are the changes in the model's log density and in the surrogate's.
    """
    return math.exp(min(gain - gain_in_surrogate, 0.0))
