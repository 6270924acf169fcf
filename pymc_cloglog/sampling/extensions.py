"""How a family adds variables and moves of its own to the Gibbs sampler. See docs/extending.md."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_cloglog.families.terms import Term
from pymc_cloglog.sampling.blocks import Block, BoundTerm, Point
from pymc_cloglog.sampling.moves import Move

if TYPE_CHECKING:
    from pymc_cloglog.sampling.analysis import ModelAnalysis


class Extension:
    """The part of the sampler that belongs to one likelihood. Override only what you need.

    `mixture.extension` is an example.

    Attributes
    ----------
    groups : dict of list of Variable
        For each slot that the extension samples, the free variables from which that slot is
        computed. `block` builds the one block that samples such a group.
    indices : list of Variable
        Free variables that are sampled only in `store`, such as the order of a mixture's
        components. They are fixed from `load` until then, so they may index conjugate variables.
    fewest_sweeps : int
        If above 0, `Schedule` starts from this many sweeps in a draw, whatever the number of rows,
        and asks for a smaller effective sample size. Each sweep then gets new latent variables.
    longest_run : int
        The sweeps that its forests may take in a round, where they would otherwise take one.
    """

    fewest_sweeps = 0
    longest_run = 1

    def __init__(self, analysis: "ModelAnalysis", likelihood: Variable) -> None:
        self.groups: dict[str, list[Variable]] = {}
        self.indices: list[Variable] = []

    def watched(self, likelihood: BoundTerm) -> list[np.ndarray]:
        """Return arrays by row, which tuning is to watch in place of the forests."""
        return []

    def fixed_indices(self, point: Point) -> dict[Variable, np.ndarray]:
        """Return the values that the `indices` have between `load` and `store`."""
        return {}

    def prior(self, model: pm.Model, slot: str) -> Sequence[Variable]:
        """Return the expressions whose values a group's block receives in `Block.set_prior`."""
        return ()

    def block(self, slot: str, names: list[str], likelihood: BoundTerm) -> Block:
        """Build the block of a slot's group, whose variables have these names in a point."""
        raise NotImplementedError

    def moves(self, likelihood: BoundTerm, offsets: Mapping[str, np.ndarray]) -> Iterator[Move]:
        """Yield the extension's moves. ``offsets`` holds, by slot, those that never change."""
        return iter(())

    def concerns(self, likelihood: BoundTerm) -> Iterator[tuple[str, float]]:
        """Yield each warning with a measure of the need for it, as `Move.concerns` does."""
        return iter(())

    def load(self, point: Point) -> None:
        """Prepare the point, at the start of a draw."""

    def store(self, rng: np.random.Generator, point: Point) -> None:
        """Finish the point, at the end of a draw."""


_EXTENSIONS: dict[type[Term], type[Extension]] = {}


def register_extension[E: Extension](term: type[Term]) -> Callable[[type[E]], type[E]]:
    """Return a decorator that adds an extension to every likelihood with this type of term."""

    def register(extension: type[E]) -> type[E]:
        _EXTENSIONS[term] = extension
        return extension

    return register


def extension_type(term: Term) -> type[Extension] | None:
    return _EXTENSIONS.get(type(term))
