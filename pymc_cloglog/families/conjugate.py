"""PyMC's own likelihoods that are conjugate with a forest."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import AsymmetricLaplaceRV
from pytensor.graph import Variable
from pytensor.tensor.random.basic import (
    ExponentialRV,
    GammaRV,
    LaplaceRV,
    NormalRV,
    PoissonRV,
    StudentTRV,
)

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


# Median and quantile regression, which a latent variance for each row makes conjugate.
#
# The general path is exact here too, but crawls, since no smooth
# stand-in matches a kink. The latent
# variable is that of Kozumi and Kobayashi (2011).


class LaplaceTerm(Term):
    """A log density of ``-rate * |e| - tilt * e``, where ``e = observed - location``."""

    def __init__(self, mu: Variable, rate: Variable, tilt: Variable, observed: Variable) -> None:
        self.data = {"observed": observed}
        self.slots = {
            "location": Slot(mu, ("normal",), "mean"),
            "rate": Slot(rate),
            "tilt": Slot(tilt),
        }

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        # Drawn here and then dropped, the variances leave every other update exact.
        error, rate = self.observed - current["location"].value, current["rate"].value
        precision = rate**2 / _draw_variances(rng, rate * abs(error))
        return precision, precision * error + current["tilt"].value


def _draw_variances(rng: np.random.Generator, distance: np.ndarray) -> np.ndarray:
    """Reciprocals of inverse Gaussians with mean ``1 / distance`` and shape 1.

    NumPy's own generator loses all its digits as the distance nears 0.
    """
    half = rng.standard_normal(distance.shape) ** 2 / 2
    root = distance + half + np.sqrt(half * (half + 2 * distance))
    return np.where(rng.random(root.shape) * (root + distance) <= root, root, distance**2 / root)


@register_family(LaplaceRV)
class LaplaceFamily(Family):
    directions: ClassVar = {"location": "higher"}

    def term(self) -> Term:
        mu, scale = self.params
        return LaplaceTerm(mu, 1 / scale, pt.zeros(()), self.observed)


@register_family(AsymmetricLaplaceRV)
class AsymmetricLaplaceFamily(Family):
    directions: ClassVar = {"location": "higher"}

    def term(self) -> Term:
        b, kappa, mu = (param.astype("float64") for param in self.params)
        rate, tilt = b * (kappa + 1 / kappa) / 2, b * (kappa - 1 / kappa) / 2
        return LaplaceTerm(mu, rate, tilt, self.observed)


# Student's t errors, which a latent precision for each row makes normal.


class StudentTerm(Term):
    """Normal errors of variance ``sigma ** 2 / u``, where ``u ~ Gamma(nu / 2, nu / 2)``."""

    def __init__(self, nu: Variable, mu: Variable, sigma: Variable, observed: Variable) -> None:
        self.data = {"observed": observed}
        self.slots = {
            "location": Slot(mu, ("normal",), "mean"),
            "nu": Slot(nu.astype("float64")),
            "sigma": Slot(sigma.astype("float64")),
        }

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        # Drawn here and then dropped, the precisions leave every other update exact.
        error, nu = self.observed - current["location"].value, current["nu"].value
        squares = nu * current["sigma"].value ** 2 + error**2
        precision = 2 * rng.standard_gamma((nu + 1) / 2, error.shape) / squares
        return precision, precision * error


@register_family(StudentTRV)
class StudentFamily(Family):
    directions: ClassVar = {"location": "higher"}

    def term(self) -> Term:
        nu, mu, sigma = self.params
        return StudentTerm(nu, mu, sigma, self.observed)
