"""The families of PyMC's own likelihoods for counts and real numbers.

The Poisson, exponential, gamma and normal likelihoods are conjugate as they stand. The Laplace and
Student-t likelihoods become normal once each row has a latent variance. Those variances are drawn
within `statistics` and then dropped, so every other update sees the exact likelihood.
"""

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

from pymc_cloglog.families.protocol import LESS_SPREAD, Family, register_family
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Statistics, Term


class RateTerm(Term):
    """A likelihood of the form ``rate ** count * exp(-exposure * rate)``.

    The slot "rate" holds the logarithm of the rate, and is conjugate with log-gamma priors.
    ``count`` and ``exposure`` may be any expressions that broadcast against ``observed``.
    """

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
        ones = np.ones(self.observed.shape)
        count, exposure = ones * current["count"].value, ones * current["exposure"].value
        return count, exposure * current["rate"].exp


class NormalTerm(Term):
    """A normal likelihood, with one slot for the mean and one for the log precision."""

    mixes_slowly = ()  # It has no latent variables.

    def __init__(self, mu: Variable, sigma: Variable, observed: Variable) -> None:
        self.data = {"observed": observed}
        self.slots = {
            "mean": Slot(mu, ("normal",), level="mean"),
            "precision": Slot(-2 * pt.log(sigma.astype("float64")), ("log-gamma", "gamma")),
        }

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        residual = self.observed - current["mean"].value
        precision = np.broadcast_to(current["precision"].exp, residual.shape)
        if slot == "mean":
            return precision, precision * residual
        # In the precision, a row is like half an event in an exposure of half its squared residual.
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
    directions: ClassVar = {"mean": "higher", "precision": LESS_SPREAD}

    def term(self) -> Term:
        mu, sigma = self.params
        return NormalTerm(mu, sigma, self.observed)


class LaplaceTerm(Term):
    """Median or quantile regression, by the latent variances of Kozumi and Kobayashi (2011).

    The log density is ``-rate * |e| - tilt * e``, where ``e = observed - location``. The general
    path would be exact too, but it mixes very slowly, because no smooth surrogate matches the kink.
    """

    def __init__(self, mu: Variable, rate: Variable, tilt: Variable, observed: Variable) -> None:
        self.data = {"observed": observed}
        self.slots = {
            "location": Slot(mu, ("normal",), level="mean"),
            "rate": Slot(rate),
            "tilt": Slot(tilt),
        }

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        error, rate = self.observed - current["location"].value, current["rate"].value
        precision = rate**2 / _draw_variances(rng, rate * abs(error))
        return precision, precision * error + current["tilt"].value


def _draw_variances(rng: np.random.Generator, distance: np.ndarray) -> np.ndarray:
    """Draw the reciprocals of inverse Gaussian variables with mean ``1 / distance`` and shape 1.

    NumPy's own generator of them loses all its digits as the distance nears 0.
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


class StudentTerm(Term):
    """Student-t errors, which are normal given a latent ``u ~ Gamma(nu / 2, nu / 2)`` for each row.

    Their variance is then ``sigma ** 2 / u``.
    """

    def __init__(self, nu: Variable, mu: Variable, sigma: Variable, observed: Variable) -> None:
        self.data = {"observed": observed}
        self.slots = {
            "location": Slot(mu, ("normal",), level="mean"),
            "nu": Slot(nu.astype("float64")),
            "sigma": Slot(sigma.astype("float64")),
        }

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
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
