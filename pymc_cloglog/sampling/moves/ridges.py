"""Moves along ridges between blocks: one rises, another falls, and the likelihood is unchanged."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pymc_cloglog.sampling.blocks import Block, ForestBlock, LogGammaBlock
from pymc_cloglog.sampling.moves import Move, Reads, State
from pymc_cloglog.sampling.moves.tools import slice_step


class _Ridge(Move):
    reads = Reads.PRIOR
    period = 2


@dataclass
class LevelRidge(_Ridge):
    """Two blocks that are added to the same predictors, and to no others."""

    first: Block
    second: Block
    sign: float  # the second moves by this multiple of the first's shift

    def move(self, rng: np.random.Generator, state: State) -> None:
        first, second = self.first.shift_logp(), self.second.shift_logp()
        width = self.first.sigma if isinstance(self.first, ForestBlock) else 1.0
        shift = slice_step(rng, lambda c: first(c) + second(self.sign * c), width)
        self.first.shift(shift)
        self.second.shift(self.sign * shift)


@dataclass
class StageRidge(_Ridge):
    """A forest's splits on the stage alone, and a baseline with one value for each stage."""

    forest: ForestBlock
    baseline: LogGammaBlock

    def move(self, rng: np.random.Generator, state: State) -> None:
        gamma = self.baseline.values
        prior = np.array([self.baseline.alpha, self.baseline.beta * np.exp(gamma)])
        taken = self.forest.sampler.trade_stages(rng, self.forest.leaves(), prior)
        self.baseline.values = gamma - taken


def find_ridges(blocks: Sequence[Block]) -> Iterator[Move]:
    """``blocks`` must list the forests first."""
    for first, second in combinations([block for block in blocks if block.levels], 2):
        for sign in (-1.0, 1.0):
            if first.levels == {level: -sign * s for level, s in second.levels.items()}:
                yield LevelRidge(first, second, sign)
        is_pair = isinstance(first, ForestBlock) and isinstance(second, LogGammaBlock)
        if is_pair and first.levels == second.levels and _share_stages(first, second):
            yield StageRidge(first, second)  # type: ignore[arg-type]


def _share_stages(forest: Block, baseline: Block) -> bool:
    """Whether every cell takes the same stage from both."""
    if len(forest.shape) != 2 or baseline.shape != forest.shape[1:]:
        return False
    index = {link.level: link.index for link in baseline.links}
    return all(np.all(link.index % forest.shape[1] == index[link.level]) for link in forest.links)
