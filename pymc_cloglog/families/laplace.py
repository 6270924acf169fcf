"""Median and quantile regression, which a latent variance for each row makes conjugate.

The general path is exact here too, but crawls, since no smooth stand-in matches a kink. The latent
variable is that of Kozumi and Kobayashi (2011).
"""

from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import AsymmetricLaplaceRV
from pytensor.graph import Variable
from pytensor.tensor.random.basic import LaplaceRV

from pymc_cloglog.families.protocol import Family, register_family
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Statistics, Term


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
