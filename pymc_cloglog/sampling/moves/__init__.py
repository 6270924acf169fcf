"""The protocol of a move. The chain runs a list of moves, and knows nothing else about them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from pymc_cloglog.sampling.blocks import Block, BoundTerm, Point

ONCE_A_DRAW = 10**9  # a `Move.period`
TUNING_DRAWS = "draws"  # the key in `State.tunings` of how many there will be


class Reads(IntEnum):
    """The density that a move targets, which fixes its place in a round.

    The latent variables are drawn by the first move that reads them. No earlier move sees them,
    so those moves are free to make them stale.
    """

    MODEL = 0  # the model's own log density
    PREDICTORS = 1  # the likelihood, through the predictors, with the latent variables summed out
    LATENT = 2  # the likelihood given the latent variables
    PRIOR = 3  # priors alone: the move leaves every predictor as it was


@dataclass
class State:
    """What a move may read and change during one draw.

    Attributes
    ----------
    point : dict
        The values of the model's variables. Those of blocks are current only in `synced`.
    blocks : list of Block
    tune : bool
        Whether moves may adapt.
    tunings : dict
        All that moves remember from one draw to the next. It is part of the step's sampling state.
    round : int
        How many rounds of moves this draw has had.
    run : int
        The sweeps that each forest is to take in this round.
    """

    point: Point
    blocks: list[Block]
    tune: bool
    tunings: dict[str, Any]
    round: int = 0
    run: int = 1

    def synced(self) -> Point:
        for block in self.blocks:
            block.store(self.point)
        return self.point

    def tuning[T](self, key: str, start: Callable[[], T]) -> T:
        if key not in self.tunings:
            self.tunings[key] = start()
        return self.tunings[key]


class Move:
    """An update that leaves the posterior invariant.

    Attributes
    ----------
    reads : Reads
    changes_offsets : bool
        Whether it changes something from which the predictors' offsets or the priors are computed.
    period : int
        It has a turn in the first round of a draw, and then at every round of this many.
    updates : sequence of Block
        Conjugate blocks that it gives their sweeps, each on new latent variables, in the chain's
        place.
    """

    reads: Reads
    changes_offsets = False
    period = 1
    updates: Sequence[Block] = ()

    def move(self, rng: np.random.Generator, state: State) -> None:
        raise NotImplementedError

    def concerns(self) -> Iterator[tuple[str, float]]:
        """Warnings, each with a measure that calls for it if its mean over the draws exceeds 1."""
        return iter(())


@dataclass
class Augmentation(Move):
    """Draw every likelihood's latent variables."""

    likelihoods: list[BoundTerm]
    reads = Reads.LATENT

    def move(self, rng: np.random.Generator, state: State) -> None:
        for _, term, current in self.likelihoods:
            term.augment(rng, current)


@dataclass
class ConjugateUpdate(Move):
    """Draw a block from its full conditional."""

    block: Block
    reads = Reads.LATENT

    def move(self, rng: np.random.Generator, state: State) -> None:
        for link in self.block.links:
            _, term, current = link.likelihood
            term.renew(rng, link.slot, self.block.kind, current)
        self.block.update(rng)
