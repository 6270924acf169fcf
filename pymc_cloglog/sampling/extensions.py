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
    """The part of the sampler that belongs to one likelihood. Every member has a default.

    Attributes
    ----------
    groups : dict of list of Variable
        By slot, the free variables from which the slot is computed, if `block` samples them.
    indices : list of Variable
        Free variables that `store` samples. In between they are fixed, so they may serve as
        indices of conjugate variables.
    fewest_sweeps : int
        What a draw gets by default, before tuning. Above 0, each sweep gets new latent variables.
    """

    fewest_sweeps = 0

    def __init__(self, analysis: "ModelAnalysis", likelihood: Variable) -> None:
        self.groups: dict[str, list[Variable]] = {}
        self.indices: list[Variable] = []

    def watched(self, likelihood: BoundTerm) -> list[np.ndarray]:
        """Values by row, by which tuning is to judge the mixing in place of the forests'."""
        return []

    def fixed_indices(self, point: Point) -> dict[Variable, np.ndarray]:
        """The values that the `indices` have between `load` and `store`."""
        return {}

    def prior(self, model: pm.Model, slot: str) -> Sequence[Variable]:
        """The expressions whose values a group's block receives in `Block.set_prior`."""
        return ()

    def block(self, slot: str, names: list[str], likelihood: BoundTerm) -> Block:
        """The block of a group, whose variables have these names in a point."""
        raise NotImplementedError

    def moves(self, likelihood: BoundTerm, offsets: Mapping[str, np.ndarray]) -> Iterator[Move]:
        """``offsets`` holds, by slot, those offsets that never change."""
        return iter(())

    def concerns(self, likelihood: BoundTerm) -> Iterator[tuple[str, float]]:
        """As `Move.concerns`, after each draw."""
        return iter(())

    def load(self, point: Point) -> None:
        """Prepare the point, at the start of a draw."""

    def store(self, rng: np.random.Generator, point: Point) -> None:
        """Finish the point, at the end of a draw."""


_EXTENSIONS: dict[type[Term], type[Extension]] = {}


def register_extension[E: Extension](term: type[Term]) -> Callable[[type[E]], type[E]]:
    """Add an extension to the sampler of every likelihood with this kind of term."""

    def register(extension: type[E]) -> type[E]:
        _EXTENSIONS[term] = extension
        return extension

    return register


def extension_type(term: Term) -> type[Extension] | None:
    return _EXTENSIONS.get(type(term))
