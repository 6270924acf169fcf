"""PyMC's NUTS, with a mass matrix that suits its turn between sweeps of the trees.

PyMC scales each variable by its variance over the tuning draws. An intercept that trades against a
forest's level has a large one, but while the forest stands still it can hardly move. The step size
then suits the intercept alone, and the other variables need ten times the steps.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.sampling.mcmc import STEP_METHODS
from pymc.step_methods.compound import Competence
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.graph import Variable

from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling.blocks import Point
from pymc_cloglog.sampling.request import model_of

# Jumps are nearly independent, and forget the starting point at once, so few are needed.
_WINDOW, _DISCARDED = 60, 10


class JumpVariance(QuadPotentialDiagAdapt):
    """Half the mean square of NUTS's jumps: the variance given the other steps' variables."""

    start: np.ndarray

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        super().update((sample - self.start) / np.sqrt(2), grad, tune)


class NUTS(pm.NUTS):
    """``pm.sample()`` assigns it in the place of PyMC's own, in a model that has a forest."""

    def __init__(self, vars: list[Variable], *, initial_point: Point, **options: Any) -> None:
        if options.get("scaling") is None and options.get("potential") is None:
            size = sum(initial_point[var.name].size for var in vars)
            windows = {"adaptation_window": _WINDOW, "discard_window": _DISCARDED}
            options["potential"] = JumpVariance(
                size, np.zeros(size), dtype=options.get("dtype"), **windows
            )
        super().__init__(vars, initial_point=initial_point, **options)

    def astep(self, q0: RaveledVars) -> tuple[RaveledVars, list[dict[str, Any]]]:
        if isinstance(self.potential, JumpVariance):
            self.potential.start = q0.data
            if self.tune and self.iter_count == _WINDOW + 2:
                self.step_adapt.reset()  # It was tuned for the first matrix, which has just gone.
        return super().astep(q0)

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        model = model_of(var)
        if model is None or not any(map(is_forest, model.free_RVs)):
            return Competence.INCOMPATIBLE
        return pm.NUTS.competence(var, has_grad)


# Of steps that are equally competent, PyMC takes the first.
STEP_METHODS.insert(STEP_METHODS.index(pm.NUTS), NUTS)
