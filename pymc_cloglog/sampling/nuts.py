"""PyMC's NUTS, with a mass matrix that suits its turn between sweeps of the trees.

PyMC scales each variable by its variance over the tuning draws. An intercept that trades against a
forest's level has a large variance, but it can hardly move while the forest stands still. The step
size then shrinks to suit the intercept, and the other variables need ten times as many steps. So we
scale each variable by its variance *given* the forests.

The class has to be in PyMC's list of step methods. A step cannot reach the other steps of a chain
to configure them, and PyMC gives ``nuts={...}`` and ``target_accept=`` only to a step that it has
assigned. In a model without a forest, this class declines every variable.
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

# The lengths, in draws, of each window of adaptation and of the start that is discarded. They are
# short because jumps are nearly independent, and forget the starting point at once.
_WINDOW, _DISCARDED = 60, 10


class JumpVariance(QuadPotentialDiagAdapt):
    """A diagonal mass matrix that is learned from NUTS's jumps, and not from its positions.

    The start and the end of a jump are two nearly independent draws, given the variables of the
    other steps. So half the variance of their difference estimates the conditional variance.
    """

    start: np.ndarray  # (parameters,) where the present jump began

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        super().update((sample - self.start) / np.sqrt(2), grad, tune)


class NUTS(pm.NUTS):
    """The NUTS that ``pm.sample()`` assigns in a model with a forest. It uses `JumpVariance`."""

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
                # PyMC replaces the initial mass matrix at the end of draw `_WINDOW + 1`, counted
                # from 0. The step size was tuned for the old one.
                self.step_adapt.reset()
        return super().astep(q0)

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        model = model_of(var)
        if model is None or not any(map(is_forest, model.free_RVs)):
            return Competence.INCOMPATIBLE
        return pm.NUTS.competence(var, has_grad)


# Of steps that are equally competent, PyMC takes the first, so this one goes before its own.
STEP_METHODS.insert(STEP_METHODS.index(pm.NUTS), NUTS)
