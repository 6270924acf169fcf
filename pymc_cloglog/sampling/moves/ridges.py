"""Moves that raise one of the step's variables and lower another, so that no predictor changes.

The likelihood is flat along such a ridge, so only the priors decide how far to move. For ridges
with the variables of other steps, see `level_shift`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Protocol

import numpy as np

from pymc_cloglog.sampling.blocks import Block, ForestBlock, LogGammaBlock
from pymc_cloglog.sampling.moves import Move, Reads, State
from pymc_cloglog.sampling.moves.slice_sampler import slice_step


class Shiftable(Protocol):
    """A `Block`, or anything else that adds a level to a predictor. `Block` describes these."""

    @property
    def shift_width(self) -> float: ...

    def shift(self, shift: float) -> None: ...

    def shift_logp(self) -> Callable[[float], float]: ...


@dataclass
class LevelRidge(Move):
    """Trade the levels of two variables that enter the same predictors, and no others.

    In ``gamma + r``, for example, ``r`` rises by a slice-sampled amount, and ``gamma`` falls by it.
    """

    first: Shiftable
    second: Shiftable
    sign: float  # the second moves by this multiple of the first's shift

    reads = Reads.PRIOR
    period = 2

    def move(self, rng: np.random.Generator, state: State) -> None:
        first, second = self.first.shift_logp(), self.second.shift_logp()
        shift = slice_step(rng, lambda c: first(c) + second(self.sign * c), self.first.shift_width)
        self.second.shift(self.sign * shift)
        self.first.shift(shift)


@dataclass
class StageRidge(Move):
    """Trade a forest against a baseline that has one value for each stage.

    A branch that is reached by splits on the stage alone does the same job as the baseline.
    """

    forest: ForestBlock
    baseline: LogGammaBlock

    reads = Reads.PRIOR
    period = 2

    def move(self, rng: np.random.Generator, state: State) -> None:
        gamma = self.baseline.values
        prior = np.array([self.baseline.alpha, self.baseline.beta * np.exp(gamma)])
        taken = self.forest.sampler.trade_stages(rng, self.forest.leaves(), prior)
        self.baseline.values = gamma - taken


def find_ridges(blocks: Sequence[Block]) -> Iterator[Move]:
    """Yield a move for each ridge between two of ``blocks``, which must list the forests first."""
    for first, second in combinations([block for block in blocks if block.levels], 2):
        for sign in (-1.0, 1.0):
            if first.levels == {level: -sign * s for level, s in second.levels.items()}:
                yield LevelRidge(first, second, sign)
        if (
            isinstance(first, ForestBlock)
            and isinstance(second, LogGammaBlock)
            and first.levels == second.levels
            and _share_stages(first, second)
        ):
            yield StageRidge(first, second)


def _share_stages(forest: Block, baseline: Block) -> bool:
    """Return whether each cell of the likelihoods takes the same stage from both blocks."""
    if len(forest.shape) != 2 or baseline.shape != forest.shape[1:]:
        return False
    index = {link.level: link.index for link in baseline.links}
    return all(np.all(link.index % forest.shape[1] == index[link.level]) for link in forest.links)
