"""The general path: a forest under any log density, exactly. See docs/maths.md.

A random block of trees is updated under a conjugate stand-in, and one Metropolis-Hastings test
then corrects the whole block to the model's own density.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_cloglog.families.terms import Statistics
from pymc_cloglog.sampling.blocks import ForestBlock, Point, values_key
from pymc_cloglog.sampling.graphs import LogDensity
from pymc_cloglog.sampling.moves import Move, Reads, State
from pymc_cloglog.sampling.moves.surrogate import Region, Surrogate, fit_surrogate, rows_are_coupled
from pymc_cloglog.sampling.moves.tools import share_of
from pymc_cloglog.trees.sampler.rescale import can_rescale, rescale

# The share of blocks to accept, when they are tiny and when they are the whole forest. A small
# block costs little but its test, so a bolder one pays.
_TARGET_WHEN_SMALL, _TARGET_WHEN_WHOLE = 0.45, 0.65
# Where nearly every whole forest is accepted, several sweeps share one test.
_TARGET_WHEN_REPEATED, _MOST_PASSES = 0.85, 3
_COLLAPSED_ACCEPT, _COLLAPSED_SIZE = 0.05, 0.02
# A sweep visits as many trees as the forest has, unless that takes more blocks than this.
_MOST_BLOCKS = 6
# For this many tuning draws, every proposal that fits the data better is taken.
_GREEDY_DRAWS = 15
_LEAST_LOG_SIZE = -25.0
# How often the stand-in has no negative counts, under which every forest can be reached.
_CAUTIOUS_SHARE = 0.03


@dataclass(kw_only=True)
class BlockTuning(DataClassState):
    """``exp(log_size)`` is the number of trees in a block.

    Below 1, one tree takes short steps. Above the forest's trees, each is visited several times.
    """

    region: Region
    log_size: float


class GeneralMove(Move):
    """Update a forest's trees under the model's own log density.

    Attributes
    ----------
    accept, size : float
        The share of blocks accepted, and their number of trees, in the last update.
    """

    reads = Reads.MODEL
    changes_offsets = True

    def __init__(
        self, forest: ForestBlock, density: LogDensity, forests: Sequence[ForestBlock], scale: float
    ) -> None:
        self.forest, self.density, self.scale = forest, density, scale
        self.key, self.m = values_key(forest.name), forest.spec.header.m
        self._tables = [other for other in forests if other.name in density.inputs]
        self._others = [
            other
            for other in forests
            if other is not forest
            and other.shape == forest.shape
            and values_key(other.name) in density.inputs
        ]
        # A learned sigma needs its turn after every sweep.
        self._largest = self.m * (1 if forest.spec.header.sigma else _MOST_PASSES)
        self.accept, self.size = 1.0, float(self.m)

    def move(self, rng: np.random.Generator, state: State) -> None:
        point = state.synced() | {forest.name: forest.sampler.table(rng) for forest in self._tables}
        tuning = state.tuning(f"blocks of {self.forest.name}", self._untuned)
        surrogate = self._surrogate(rng, point, tuning.region, state.tune and state.round == 0)
        if rng.random() < _CAUTIOUS_SHARE:
            surrogate = surrogate.without_negative_counts()
        logp, chances, sampler = self.density(point), [], self.forest.sampler
        for sizes in self._sweeps(rng, tuning):
            for size in sizes:
                greedy = state.tune and tuning.region.n <= _GREEDY_DRAWS
                logp, chance = self._try_block(rng, point, surrogate, logp, size, greedy)
                chances.append(chance)
                if state.tune:
                    self._adapt(tuning, chance)
            sampler.update_sigma(rng)
            if can_rescale(sampler):
                logp = rescale(rng, sampler, lambda x: self.density(point | {self.key: x}), logp)
        self.accept = sum(chances) / max(len(chances), 1)
        self.size = min(math.exp(tuning.log_size), self.m)

    def _untuned(self) -> BlockTuning:
        region = Region.of_prior(
            self.forest.values.size, self.forest.spec.header.offset, self.scale
        )
        return BlockTuning(region=region, log_size=math.log(self.m))

    def _surrogate(
        self, rng: np.random.Generator, point: Point, region: Region, learn: bool
    ) -> Surrogate:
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
            region.curvature += share_of(region.n - 1) * (
                surrogate.curvature.sum() - region.curvature
            )
        return surrogate

    def _sweeps(self, rng: np.random.Generator, tuning: BlockTuning) -> Iterator[list[float]]:
        """The sizes of each sweep's blocks. A block of several passes counts as so many sweeps."""
        left = self.forest.run
        while left:
            size = math.exp(tuning.log_size)
            passes = min(max(round(size / self.m), 1), left)
            left -= passes
            if not tuning.region.n:  # Without tuning nothing is known, so try every size.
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
        """Return the log density afterwards, and the chance that the proposal had."""
        sampler = self.forest.sampler
        cells = surrogate.cells(sampler.values)
        trees, passes = min(max(round(size), 1), self.m), max(round(size / self.m), 1)
        proposal = sampler.propose(rng, *self._damped(rng, cells, size), trees, passes)
        gain = surrogate.gain(cells, proposal.values - sampler.values)
        if not math.isfinite(gain):
            return logp, 0.0
        new_logp = self.density(point | {self.key: proposal.values})
        if new_logp == -math.inf:
            return logp, 0.0
        chance = 1.0 if greedy and new_logp > logp else _chance(new_logp - logp, gain)
        if rng.random() >= chance:
            return logp, chance
        sampler.accept(proposal)
        return new_logp, chance

    def _damped(self, rng: np.random.Generator, cells: Statistics, size: float) -> Statistics:
        """Below a size of 1, add an observation of each cell that is drawn from its present value.

        That is an auxiliary variable of the target and the stand-in alike, so it shortens the step
        and cancels in the test.
        """
        if size >= 1:
            return cells
        count, weight = cells
        extra = 4 * (1 / size - 1) * self.forest.leaves().rate / count.size
        return count + extra, weight + self.forest.spec.kind.draw_weights(rng, extra, count.shape)

    def _adapt(self, tuning: BlockTuning, chance: float) -> None:
        share = math.exp(tuning.log_size) / self.m
        target = (1 - share) * _TARGET_WHEN_SMALL + share * _TARGET_WHEN_WHOLE
        target = _TARGET_WHEN_REPEATED if share > 1 else target
        step = max(0.5 / math.sqrt(tuning.region.n), 0.03) * (chance - target)
        tuning.log_size = min(max(tuning.log_size + step, _LEAST_LOG_SIZE), math.log(self._largest))

    def concerns(self) -> Iterator[tuple[str, float]]:
        stuck = self.accept < _COLLAPSED_ACCEPT or (self.size < _COLLAPSED_SIZE)
        yield (
            f"The trees of {self.forest.spec.label!r} hardly move: the likelihood accepts few "
            "proposals, or only tiny ones. Tune for longer. If the log density has jumps, hard "
            "bounds on the forest or no gradient, write it smoothly, as with a log or logit link.",
            stuck / 0.9,  # In nine draws of ten.
        )


def _chance(gain: float, gain_in_surrogate: float) -> float:
    """The Metropolis-Hastings probability of a proposal that is reversible for the stand-in."""
    return math.exp(min(gain - gain_in_surrogate, 0.0))
