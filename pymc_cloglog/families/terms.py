"""`Term`, which is a likelihood in the conjugate form that the Gibbs sampler needs.

A term names the likelihood's parameters, which are called its *slots*. A *cell* is one entry of a
slot, such as a row, or a pair of a row and a stage. To update a variable that is added to a slot,
the sampler needs only two numbers for each cell: a count and a weight.

For example, a Poisson likelihood has a slot for its log rate ``eta``. Raising a row's ``eta`` by
``v`` changes the log likelihood by ``y * v - exp(eta) * (exp(v) - 1)``. So the row's count is
``y``, and its weight is ``exp(eta)``. See docs/extending.md.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from pymc.logprob.transforms import LogTransform
from pytensor.graph import Variable
from pytensor.tensor.random.basic import GammaRV

from pymc_cloglog.data import require_memory
from pymc_cloglog.data.messages import refuse_rows

# A row with the whole number w in `weights=` can be treated as w rows, each with latent variables.
# Beyond this, that costs too much. `can_repeat` limits the mean w, and `SpellTerm.follow` each w.
MOST_REPEATS = 8
STEP_NEEDS_WHOLE_WEIGHTS = (
    "The step method was created when the weights were whole numbers, and it relies on that. "
    "Create it again, or let pm.sample choose the step."
)

# The kinds of prior that can be conjugate. "log-gamma" and "normal" are the two kinds of leaf, and
# "gamma" is a prior on a precision. "mirrored" is a log-gamma forest that is given the counts and
# weights of the negated slot, for a logit with rare failures. See `thresholds.should_mirror`.
Kind = Literal["log-gamma", "normal", "gamma", "mirrored"]
# A count and a weight for each cell. For a normal prior, they are the precision and the precision
# times the residual. For the other kinds, they are the number of events and the exposure times the
# present rate. See `trees.prior.leaves`.
Statistics = tuple[np.ndarray, np.ndarray]


class Slot(NamedTuple):
    """A parameter of a likelihood, on the scale on which conjugate variables are added to it."""

    expression: Variable
    # The kinds of prior that are conjugate here. With none, the term only reads the slot's value.
    accepts: tuple[Kind, ...] = ()
    # A label that slots share if the likelihood depends only on their sum, as with eta + gamma.
    level: str = "log rate"


class SlotValue(Protocol):
    """The present value of a slot during sampling, and its exponential."""

    @property
    def value(self) -> np.ndarray: ...

    @property
    def exp(self) -> np.ndarray: ...


SlotValues = Mapping[str, SlotValue]  # by the slot's name


class Term:
    """The conjugate form of one observed variable.

    The sampler calls `prepare` once for each chain, and `augment` in each round, before the
    conjugate updates. For each of those, it calls `renew` and then `statistics` on the slot.

    Attributes
    ----------
    slots : dict of Slot
        Every parameter that may be random.
    data : dict of Variable
        Every other input. `prepare` receives their values.
    mixes_slowly : tuple of Kind
        The kinds of forest that need new latent variables at every sweep. A lone forest of another
        kind may take several sweeps on one draw of them.
    has_sure_events : bool
        Whether most rows have an event that is all but sure, as when nine in ten are in the first
        class. Such a row says little, but its latent time holds the forest as firmly as any other
        event's. The forest may then take many more sweeps, if tuning finds that it needs them.
    stretches_with : str or None
        The name of the slot that holds the baseline's log hazards, if the sampler should try to
        multiply that baseline and a forest by one factor. See `sampling.moves.stretch`, which also
        needs `log_likelihood`.
    """

    slots: dict[str, Slot]
    data: dict[str, Variable]
    mixes_slowly: tuple[Kind, ...] = ("normal",)
    has_sure_events = False
    stretches_with: str | None = None

    def prepare(self, **data: Any) -> None:
        """Check the values of the `data`, and compute whatever the updates need from them."""
        self.observed = data["observed"]

    def shape(self, slot: str) -> tuple[int, ...]:
        """Return the shape to which a slot must broadcast."""
        return self.observed.shape

    def level_with(self, slot: str) -> list[str]:
        """Return the slots that enter the likelihood only through their sum with this one.

        The list includes the slot itself. It is empty if the slot accepts no prior.
        """
        level = self.slots[slot].level if self.slots[slot].accepts else None
        return [
            name for name, other in self.slots.items() if other.accepts and other.level == level
        ]

    def augment(self, rng: np.random.Generator, current: SlotValues) -> None:
        """Draw the latent variables that all the conjugate updates of a round share."""

    def renew(self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues) -> None:
        """Draw the latent variables that serve only the next update, of a ``kind`` in ``slot``."""

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        """Return each cell's count and weight, for a prior of this ``kind`` in ``slot``.

        Both arrays have the slot's shape, or a shape to which the slot broadcasts.
        """
        raise NotImplementedError

    def log_likelihood(self, current: SlotValues) -> float:
        """Return the total log likelihood, with the latent variables integrated out."""
        raise NotImplementedError


class ConjugatePrior(NamedTuple):
    """A prior, other than a forest, that the Gibbs step can draw from its full conditional."""

    kind: Kind
    # The type that the variable's transform must have, so that its value in PyMC's point is the
    # logarithm of a gamma variable. It is `type(None)` if the variable needs no transform.
    transform: type
    # This maps the parameters of the variable's Op to the shape and rate of that gamma variable.
    shape_and_rate: Callable[..., tuple[Variable, Variable]]


# The keys are types of Op. `likelihoods.loggamma` adds its own.
CONJUGATE_PRIORS: dict[type, ConjugatePrior] = {
    GammaRV: ConjugatePrior("gamma", LogTransform, lambda shape, scale: (shape, 1 / scale))
}


def conjugate_prior(rv: Variable) -> ConjugatePrior | None:
    """Return the entry of `CONJUGATE_PRIORS` for a variable, if there is one."""
    return next((p for op, p in CONJUGATE_PRIORS.items() if isinstance(rv.owner.op, op)), None)


def draw_components(rng: np.random.Generator, log_weights: np.ndarray) -> np.ndarray:
    """Draw one mixture component for each column of ``log_weights``, and return their indices.

    ``log_weights`` has shape (components, columns), need not be normalised, and is overwritten.
    """
    log_weights -= log_weights.max(axis=0)
    weights = np.exp(log_weights, out=log_weights)
    for k in range(1, len(weights)):  # This is several times faster than cumsum along axis 0.
        weights[k] += weights[k - 1]
    return (weights[:-1] < rng.random(weights.shape[1]) * weights[-1]).sum(axis=0)


def repeated_rows(weights: np.ndarray) -> np.ndarray:
    """Return each row's index as many times as its weight: ``[2, 0, 1]`` gives ``[0, 0, 2]``.

    Each repeat then gets latent variables of its own, for which 200 bytes of memory must be free.
    """
    refuse_rows(weights % 1 != 0, "weights is not a whole number", STEP_NEEDS_WHOLE_WEIGHTS)
    cure = "Each unit of weight needs a latent variable: give smaller weights."
    require_memory(200 * weights.sum(dtype=float), "The repeats of the weighted rows", cure)
    return np.repeat(np.arange(len(weights)), weights.astype(int))


def can_repeat(weights: np.ndarray) -> bool:
    """Return whether the rows' weights are whole, and on average at most `MOST_REPEATS`."""
    return bool(np.all(weights % 1 == 0) and np.mean(weights) <= MOST_REPEATS)
