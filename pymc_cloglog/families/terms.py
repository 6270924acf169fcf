"""A likelihood as the Gibbs sampler sees it. See docs/extending.md."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from pymc.logprob.transforms import LogTransform
from pytensor.graph import Variable
from pytensor.tensor.random.basic import GammaRV

from pymc_cloglog.data import require_memory
from pymc_cloglog.data.messages import refuse_rows

# Beyond this weight, a row is not given a latent variable for each of its repeats.
MOST_REPEATS = 8

# The priors that can be conjugate: the two kinds of leaf, and a gamma prior on a precision.
# "mirrored" is a log-gamma forest whose counts and weights are those of minus the slot.
Kind = Literal["log-gamma", "normal", "gamma", "mirrored"]
# A count and a weight for each cell: see `trees.prior.leaves`.
Statistics = tuple[np.ndarray, np.ndarray]


class Slot(NamedTuple):
    """A parameter, on the scale on which conjugate variables may be added to it."""

    expression: Variable
    accepts: tuple[Kind, ...] = ()
    # The likelihood sees only the sum of the slots that share a level.
    level: str = "log rate"


class SlotValue(Protocol):
    """A slot's value at this moment of the sweep."""

    @property
    def value(self) -> np.ndarray: ...

    @property
    def exp(self) -> np.ndarray: ...


SlotValues = Mapping[str, SlotValue]


class Term:
    """The conjugate form of one observed variable.

    Attributes
    ----------
    slots : dict of Slot
        Every parameter that may be random.
    data : dict of Variable
        Every other input. `prepare` receives their values.
    mixes_slowly : tuple of Kind
        The kinds of forest that need new latent variables at every sweep, not at every few.
    stretches_with : str or None
        The slot of the stages' log hazards, if a strong signal leaves their common scale with a
        forest loose. A move then multiplies both, and needs `log_likelihood`.
    """

    slots: dict[str, Slot]
    data: dict[str, Variable]
    mixes_slowly: tuple[Kind, ...] = ("normal",)
    stretches_with: str | None = None

    def prepare(self, **data: Any) -> None:
        """Check and digest the data, once for each chain."""
        self.observed = data["observed"]

    def shape(self, slot: str) -> tuple[int, ...]:
        """The shape to which a slot must broadcast."""
        return self.observed.shape

    def level_with(self, slot: str) -> list[str]:
        """The slots of which the likelihood sees only the sum with this one."""
        level = self.slots[slot].level if self.slots[slot].accepts else None
        return [
            name for name, other in self.slots.items() if other.accepts and other.level == level
        ]

    def augment(self, rng: np.random.Generator, current: SlotValues) -> None:
        """Draw the latent variables, at the start of each sweep."""

    def renew(self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues) -> None:
        """Draw the latent variables that serve one update of a slot, and no other."""

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        """Counts and weights for the cells of a slot, or of the slot broadcast."""
        raise NotImplementedError

    def log_likelihood(self, current: SlotValues) -> float:
        """With the latent variables summed out."""
        raise NotImplementedError


class ConjugatePrior(NamedTuple):
    """How the Gibbs step may take a variable that is no forest."""

    kind: Kind
    transform: type  # of the transform under which the point holds the logarithm of a gamma
    shape_and_rate: Callable[..., tuple[Variable, Variable]]  # of that gamma, from the parameters


# By the type of a variable's Op.
CONJUGATE_PRIORS: dict[type, ConjugatePrior] = {
    GammaRV: ConjugatePrior("gamma", LogTransform, lambda shape, scale: (shape, 1 / scale))
}


def conjugate_prior(rv: Variable) -> ConjugatePrior | None:
    return next((p for op, p in CONJUGATE_PRIORS.items() if isinstance(rv.owner.op, op)), None)


def draw_components(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    """Draw a row of (components, cells) log weights for each cell, overwriting them."""
    log_weights -= log_weights.max(axis=0)
    weights = np.exp(log_weights, out=log_weights)
    for k in range(1, len(weights)):  # Several times faster than cumsum along this axis.
        weights[k] += weights[k - 1]
    return (weights[:-1] < rng.random(weights.shape[1]) * weights[-1]).sum(axis=0)


def repeated_rows(weights: np.ndarray) -> np.ndarray:
    """Each row as often as its weight says, since each repeat has latent variables of its own."""
    cure = "The step was made for whole numbers. Make it again, or leave that to pm.sample."
    refuse_rows(weights % 1 != 0, "weights is not a whole number", cure)
    cure = "Each unit of weight needs a latent variable: give smaller weights."
    require_memory(200 * weights.sum(dtype=float), "The repeats of the weighted rows", cure)
    return np.repeat(np.arange(len(weights)), weights.astype(int))


def can_repeat(weights: np.ndarray) -> bool:
    """Whether the weights are whole numbers, and small enough for `repeated_rows` to be cheap."""
    return bool(np.all(weights % 1 == 0) and np.mean(weights) <= MOST_REPEATS)
