"""Draws of a mixture's default components, given the component that each unit is in.

Empty components only follow a hyperparameter, and would hold it back. So it is drawn with them
integrated out, and they are drawn afterwards. ``sums`` is scratch, of shape (2, components).
"""

import numpy as np

from pymc_cloglog.mixture.allocations import PRECISION_SHAPE, Units, rate_at
from pymc_cloglog.mixture.component_moves import Prior
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import draw_log_gamma


@kernel
def draw_means(
    rng: np.random.Generator,
    units: Units,
    component: np.ndarray,
    components: np.ndarray,
    center: float,
    scale: float,
    sums: np.ndarray,
) -> float:
    """Return the precision of their prior, in units of ``scale``."""
    sizes, totals = sums[0], sums[1]
    sizes[:], totals[:] = 0.0, 0.0
    for i, k in enumerate(component):
        sizes[k] += 1
        totals[k] += units.residual[i] - center
    shape = rate = 1.0
    for k in range(len(components)):
        if sizes[k]:
            shape, rate = shape + 0.5, rate + ((components[k].mu - center) / scale) ** 2 / 2
    hyper = rng.standard_gamma(shape) / rate
    for k in range(len(components)):
        noise = 1 / (components[k].variance + units.floor)
        precision = hyper / scale**2 + noise * sizes[k]
        deviation = noise * totals[k] / precision + rng.standard_normal() / np.sqrt(precision)
        components[k].mu = center + deviation
    return hyper


@kernel
def draw_variances(
    rng: np.random.Generator,
    units: Units,
    component: np.ndarray,
    components: np.ndarray,
    scale: float,
    sums: np.ndarray,
) -> float:
    """Return the rate of their precisions' prior, in units of ``scale``."""
    sizes, squares = sums[0], sums[1]
    sizes[:], squares[:] = 0.0, 0.0
    for i, k in enumerate(component):
        error = units.residual[i] - components[k].mu
        if units.floor:  # The part of the error that is the component's own, not the floor's.
            share = components[k].variance / (components[k].variance + units.floor)
            error = share * error + np.sqrt(share * units.floor) * rng.standard_normal()
        sizes[k] += 1
        squares[k] += error**2
    shape = rate = 1.0
    for k in range(len(components)):
        if sizes[k]:
            shape, rate = shape + PRECISION_SHAPE, rate + scale**2 / components[k].variance
    hyper = rng.standard_gamma(shape) / rate
    for k in range(len(components)):
        drawn = rng.standard_gamma(PRECISION_SHAPE + sizes[k] / 2)
        components[k].variance = (hyper * scale**2 + squares[k] / 2) / drawn
    return hyper


@kernel
def draw_parts(
    rng: np.random.Generator,
    units: Units,
    component: np.ndarray,
    components: np.ndarray,
    part: np.ndarray,
    sums: np.ndarray,
) -> None:
    """How far into its stage each unit stopped.

    The last component has no such time. A uniform one costs nothing, and lets its label move.
    """
    base = sums[0]
    for k in range(len(components)):
        base[k] = np.exp(components[k].gamma) if k < len(components) - 1 else 0.0
    for i, k in enumerate(component):
        hazard = base[k] * rate_at(units, k, i)
        # An exponential has no memory, so wrapping it round truncates it.
        laps = rng.standard_exponential() / hazard if hazard > 1e-8 else rng.random()
        part[i] = laps - np.floor(laps)


@kernel
def draw_sticks(
    rng: np.random.Generator,
    units: Units,
    component: np.ndarray,
    components: np.ndarray,
    part: np.ndarray,
    prior: Prior,
    sums: np.ndarray,
) -> None:
    sizes, exposure = sums[0], sums[1]
    sizes[:], exposure[:] = 0.0, 0.0
    for i, k in enumerate(component):
        sizes[k] += 1
        exposure[k] += part[i] * rate_at(units, k, i)
        for stage in range(k):
            exposure[stage] += rate_at(units, stage, i)
    for k in range(len(components) - 1):
        shape, rate = prior.alpha[k] + sizes[k], prior.beta[k] + exposure[k]
        components[k].gamma = draw_log_gamma(rng, shape, rate)
