"""Student's t errors, which a latent precision for each row makes normal."""

from typing import ClassVar

import numpy as np
from pytensor.graph import Variable
from pytensor.tensor.random.basic import StudentTRV

from pymc_cloglog.families.protocol import Family, register_family
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Statistics, Term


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
