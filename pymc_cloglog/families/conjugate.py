"""PyMC's own likelihoods that are conjugate with a forest."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import ExponentialRV, GammaRV, NormalRV, PoissonRV

from pymc_cloglog.families.protocol import (
    Family,
    register_family,
)
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Statistics, Term


class RateTerm(Term):
    """A likelihood of the form ``rate ** count * exp(-exposure * rate)``."""

    def __init__(self, log_rate: Variable, count: Any, exposure: Any, observed: Variable) -> None:
        self.data = {"observed": observed}
        self.slots = {
            "rate": Slot(log_rate, ("log-gamma",)),
            "count": Slot(pt.as_tensor(count)),
            "exposure": Slot(pt.as_tensor(exposure)),
        }

    def prepare(self, **data: Any) -> None:
        super().prepare(**data)
        if not np.all(np.isfinite(self.observed) & (self.observed >= 0)):
            raise ValueError("observed must be finite and not negative.")

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        cells = np.ones(self.observed.shape)
        return cells * current["count"].value, cells * current["exposure"].value * current[
            "rate"
        ].exp


class NormalTerm(Term):
    mixes_slowly = ()

    def __init__(self, mu: Variable, sigma: Variable, observed: Variable) -> None:
        self.data = {"observed": observed}
        self.slots = {
            "mean": Slot(mu, ("normal",), "mean"),
            "precision": Slot(-2 * pt.log(sigma.astype("float64")), ("log-gamma", "gamma")),
        }

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        residual = self.observed - current["mean"].value
        precision = np.broadcast_to(current["precision"].exp, residual.shape)
        if slot == "mean":
            return precision, precision * residual
        return np.full(residual.shape, 0.5), 0.5 * precision * residual**2


@register_family(PoissonRV)
class PoissonFamily(Family):
    directions: ClassVar = {"rate": "higher"}

    def term(self) -> Term:
        [mean] = self.params
        return RateTerm(pt.log(mean), self.observed, 1.0, self.observed)


@register_family(ExponentialRV)
class ExponentialFamily(Family):
    directions: ClassVar = {"rate": "lower"}

    def term(self) -> Term:
        [scale] = self.params
        return RateTerm(-pt.log(scale), 1.0, self.observed, self.observed)


@register_family(GammaRV)
class GammaFamily(Family):
    directions: ClassVar = {"rate": "lower"}

    def term(self) -> Term:
        shape, scale = self.params
        return RateTerm(-pt.log(scale), shape, self.observed, self.observed)


@register_family(NormalRV)
class NormalFamily(Family):
    directions: ClassVar = {"mean": "higher", "precision": "less spread in"}

    def term(self) -> Term:
        mu, sigma = self.params
        return NormalTerm(mu, sigma, self.observed)
