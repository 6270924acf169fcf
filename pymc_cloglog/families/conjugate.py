"""PyMC's own likelihoods that are conjugate with a forest."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor.random.basic import ExponentialRV, GammaRV, NormalRV, PoissonRV

from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Statistics, Term, conjugate_term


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


@conjugate_term.register(PoissonRV)
def _poisson(op: PoissonRV, rv: Variable, observed: Variable) -> Term:
    [mean] = op.dist_params(rv.owner)
    return RateTerm(pt.log(mean), observed, 1.0, observed)


@conjugate_term.register(ExponentialRV)
def _exponential(op: ExponentialRV, rv: Variable, observed: Variable) -> Term:
    [scale] = op.dist_params(rv.owner)
    return RateTerm(-pt.log(scale), 1.0, observed, observed)


@conjugate_term.register(GammaRV)
def _gamma(op: GammaRV, rv: Variable, observed: Variable) -> Term:
    shape, scale = op.dist_params(rv.owner)
    return RateTerm(-pt.log(scale), shape, observed, observed)


@conjugate_term.register(NormalRV)
def _normal(op: NormalRV, rv: Variable, observed: Variable) -> Term:
    mu, sigma = op.dist_params(rv.owner)
    return NormalTerm(mu, sigma, observed)
