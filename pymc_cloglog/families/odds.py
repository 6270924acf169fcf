"""Logit likelihoods, which latent gamma variables make conjugate with log-gamma leaves.

In the odds ``h = exp(eta)``, each is a power of ``h`` over powers of ``1 + c h``. And
``(1 + c h) ** -n`` is the mean of ``exp(-u c h)`` over ``u ~ Gamma(n, 1)``: an exposure of ``u c``.
"""

from functools import reduce
from typing import ClassVar

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable
from pytensor.tensor.random.basic import BernoulliRV, BinomialRV

from pymc_cloglog._graph.graphs import present_value, sources
from pymc_cloglog.families.protocol import Family, register_family
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Statistics, Term

# Given the latent variables, every success holds the forest as if it were in doubt. If that is over
# so many times what the data tell, the general path mixes faster.
_MOST_HOLD = 10


class OddsTerm(Term):
    """A subclass sets ``count``, and gives the `factors`. The log odds are the slot "eta"."""

    count: np.ndarray

    def factors(self, current: SlotValues) -> list[tuple[np.ndarray, np.ndarray | float]]:
        """For each factor ``(1 + c h) ** -n``, its ``n`` and ``log(c)``."""
        raise NotImplementedError

    def augment(self, rng: np.random.Generator, current: SlotValues) -> None:
        eta, parts = current["eta"].value, []
        for n, log_c in self.factors(current):
            with np.errstate(divide="ignore"):  # A row of no weight has no exposure.
                log_gamma = np.log(rng.standard_gamma(np.broadcast_to(n, self.count.shape)))
            parts.append(log_gamma - np.logaddexp(-log_c, eta))
        self._log_exposure = reduce(np.logaddexp, parts)

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        return self.count, np.exp(self._log_exposure + current["eta"].value)


def is_worth_latents(counts: np.ndarray) -> bool:
    """``counts`` holds how often each ordered class occurs, from the lowest."""
    shares = counts / max(counts.sum(), 1e-300)
    return bool(shares[1:].sum() <= _MOST_HOLD * (1 - np.sum(shares**3)) / 3)


class BinomialTerm(OddsTerm):
    def __init__(self, log_odds: Variable, trials: Variable, observed: Variable) -> None:
        self.data = {"observed": observed}
        self.slots = {"eta": Slot(log_odds, ("log-gamma",)), "trials": Slot(trials)}

    def prepare(self, **data: np.ndarray) -> None:
        super().prepare(**data)
        self.count = self.observed.astype(float)

    def factors(self, current: SlotValues) -> list[tuple[np.ndarray, np.ndarray | float]]:
        return [(current["trials"].value, 0.0)]


@register_family(BernoulliRV)
@register_family(BinomialRV)
class BinomialFamily(Family):
    directions: ClassVar = {"eta": "higher"}

    def term(self) -> Term | None:
        *_, trials, p = pt.ones(()), *self.params
        while p.owner and isinstance(p.owner.op, ViewOp):
            p = p.owner.inputs[0]
        is_logit = p.owner and isinstance(getattr(p.owner.op, "scalar_op", None), ps.Sigmoid)
        random = self.model.basic_RVs
        if not is_logit or not sources([trials, self.observed], random).isdisjoint(random):
            return None
        y, n = present_value(self.observed, self.name), present_value(trials, "n")
        counts = np.array([max(np.mean(n) * y.size - y.sum(), 0), y.sum()])
        term = BinomialTerm(p.owner.inputs[0], trials, self.observed)
        return term if is_worth_latents(counts) else None
