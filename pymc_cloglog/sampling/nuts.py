"""PyMC's NUTS, with a mass matrix that suits its turn between sweeps of the trees.

PyMC scales each variable by its variance over the tuning draws. An intercept that trades against a
forest's level has a large variance, but it can hardly move while the forest stands still. The step
size then shrinks to suit the intercept, and the other variables need ten times as many steps. So we
scale each variable by its variance *given* the forests.

PyMC assigns the variables to its own NUTS. In a model with a forest, we then put our subclass in
its place, before any step is built. So it gets ``nuts={...}`` and ``target_accept=`` as usual.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.graph import Variable

from pymc_cloglog._pymc.private import Arguments, after_call
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.sampling.blocks import Point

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


def _replace_nuts(call: Arguments, result: tuple[list, dict[type, list[Variable]]]) -> None:
    """Beside a forest, give to our `NUTS` what PyMC has assigned to its own."""
    if any(map(is_forest, call["model"].free_RVs)):
        _, assigned = result
        for step in list(assigned):  # Every entry is put back, since their order is the steps'.
            assigned[NUTS if step is pm.NUTS else step] = assigned.pop(step)


after_call("assign_step_methods", _replace_nuts)
