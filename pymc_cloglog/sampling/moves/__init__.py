"""The interface of a move, and the two plain Gibbs moves. `Chain._moves` puts them in order."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from pymc_cloglog.sampling.blocks import Block, BoundTerm, Point

# A move with this `Move.period` runs only in the first round of each draw.
ONCE_A_DRAW = 10**9
# Under this key, `State.tunings` holds the number of tuning draws that the chain was asked for.
# Moves may use them to search for the posterior by inexact means. It is 0 for a chain that starts
# from grown trees, as in `pc.extend`, because such a search would throw that position away.
TUNING_DRAWS = "draws"
# Running means remember about this many draws, and so forget the way in from the starting point.
_MEMORY = 200


def running_weight(n: int) -> float:
    """Return the weight of a new tuning draw, in a running mean of ``n`` earlier ones."""
    return 1 / min(1 + n / 3, _MEMORY)


class Reads(IntEnum):
    """The density that a move targets, which fixes its place in a round.

    A round takes these in order, and draws the latent variables just before the `LATENT` moves.
    """

    MODEL = 0  # the model's own log density
    PREDICTORS = 1  # the likelihood, through the predictors, with the latent variables summed out
    LATENT = 2  # the likelihood given the latent variables
    PRIOR = 3  # the priors alone, for a move that leaves every predictor as it was


@dataclass
class State:
    """What a move may read and change during one draw.

    Attributes
    ----------
    point : dict
        The values of the model's variables. Call `synced` to bring those of blocks up to date.
    blocks : list of Block
    tune : bool
        Whether moves may adapt.
    tunings : dict
        Everything that moves remember from one draw to the next. It is part of the step's
        ``sampling_state``.
    round : int
        The index of the present round of moves within this draw, from 0.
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
        """Write the blocks' present values into `point`, and return it."""
        for block in self.blocks:
            block.store(self.point)
        return self.point

    def tuning[T](self, key: str, start: Callable[[], T]) -> T:
        """Return ``tunings[key]``, which ``start()`` creates on first use."""
        if key not in self.tunings:
            self.tunings[key] = start()
        return self.tunings[key]


class Move:
    """An update that leaves the posterior invariant.

    Attributes
    ----------
    reads : Reads
        The density that the move targets.
    changes_offsets : bool
        Whether it changes something from which the predictors' offsets or the blocks' priors are
        computed. If so, the chain computes them again before the round's next move.
    period : int
        The move runs in rounds 0, ``period``, ``2 * period`` and so on of each draw.
    updates : sequence of Block
        The conjugate blocks that an extension's move updates by itself, so that the chain does not.
        It must give them `State.run` sweeps, and draw new latent variables for each sweep.
    """

    reads: Reads
    changes_offsets = False
    period = 1
    updates: Sequence[Block] = ()

    def move(self, rng: np.random.Generator, state: State) -> None:
        raise NotImplementedError

    def concerns(self) -> Iterator[tuple[str, float]]:
        """Yield each warning with a measure of the need for it, after each kept draw.

        When the chain ends, the user sees each warning whose mean measure is above 1.
        """
        return iter(())


@dataclass
class Augmentation(Move):
    """Draw every likelihood's latent variables."""

    likelihoods: list[BoundTerm]
    period: int = 1
    reads = Reads.LATENT

    def move(self, rng: np.random.Generator, state: State) -> None:
        for _, term, current in self.likelihoods:
            term.augment(rng, current)


@dataclass
class ConjugateUpdate(Move):
    """Let each term `renew` its latent variables, and then run a block's `Block.update`."""

    block: Block
    reads = Reads.LATENT

    def move(self, rng: np.random.Generator, state: State) -> None:
        self.block.renew(rng)
        self.block.update(rng)
