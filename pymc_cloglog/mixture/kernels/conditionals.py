"""Gibbs draws of a mixture's latent variables and components, in the order of a sweep.

The means and the variances each have a hyperparameter: see `mixture.priors`. Empty components only
echo its present value, and would slow it down. So it is drawn with them integrated out, and they
are drawn after it.

Throughout, ``sums`` is a buffer of shape (2, components).
"""

import numpy as np

from pymc_cloglog.mixture.kernels.densities import (
    PRECISION_SHAPE,
    Prior,
    Units,
    exp,
    log_likelihood,
    rate_at,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import draw_log_gamma


@kernel
def allocate(
    units: Units, components: np.ndarray, uniform: np.ndarray, allocation: np.ndarray
) -> None:
    """Draw each unit's component into ``allocation``, by inverting its distribution function.

    ``uniform`` holds one uniform number for each unit, and is overwritten. A unit goes beyond
    component ``k`` if its number is below the posterior chance of that. The chance is
    ``exp(-hazard) * onward[k + 1] / onward[0]``, where ``hazard`` is summed over the stages to
    ``k``.
    """
    log_likelihood(units, components)
    hazard = units.onward[0]  # This row is read once more, and then reused as a buffer.
    for i in range(len(hazard)):
        uniform[i], hazard[i], allocation[i] = uniform[i] * units.onward[0, i], 0.0, 0
    for k in range(len(components) - 1):
        base, later = np.exp(components[k].gamma), units.onward[k + 1]
        for i in range(len(hazard)):
            hazard[i] += base * rate_at(units, k, i)
            allocation[i] += (allocation[i] == k) & (uniform[i] < exp(-hazard[i]) * later[i])


@kernel
def draw_stop_times(
    rng: np.random.Generator,
    units: Units,
    allocation: np.ndarray,
    components: np.ndarray,
    stop_time: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Draw how far through its stage each unit stopped, from an exponential truncated to (0, 1).

    Units in the last component have no such time. They get a uniform one, which does not change the
    model, and lets `swap_labels` move that component to a place that has a stage.
    """
    base = sums[0]
    for k in range(len(components)):
        base[k] = np.exp(components[k].gamma) if k < len(components) - 1 else 0.0
    for i, k in enumerate(allocation):
        hazard = base[k] * rate_at(units, k, i)
        # An exponential has no memory, so its fractional part is a truncated exponential.
        wait = rng.standard_exponential() / hazard if hazard > 1e-8 else rng.random()
        stop_time[i] = wait - np.floor(wait)


@kernel
def draw_sticks(
    rng: np.random.Generator,
    units: Units,
    allocation: np.ndarray,
    components: np.ndarray,
    stop_time: np.ndarray,
    prior: Prior,
    sums: np.ndarray,
) -> None:
    """Draw each ``gamma`` from its log-gamma conditional.

    A stage's events are the units that stop in it. Its exposure is the whole rate of each unit that
    passes it, plus ``stop_time`` times the rate of each unit that stops.
    """
    sizes, exposure = sums[0], sums[1]
    sizes[:], exposure[:] = 0.0, 0.0
    for i, k in enumerate(allocation):
        sizes[k] += 1
        exposure[k] += stop_time[i] * rate_at(units, k, i)
        for stage in range(k):
            exposure[stage] += rate_at(units, stage, i)
    for k in range(len(components) - 1):
        shape, rate = prior.alpha[k] + sizes[k], prior.beta[k] + exposure[k]
        components[k].gamma = draw_log_gamma(rng, shape, rate)


@kernel
def draw_variances(
    rng: np.random.Generator,
    units: Units,
    allocation: np.ndarray,
    components: np.ndarray,
    scale: float,
    sums: np.ndarray,
) -> float:
    """Draw the rate of the precisions' gamma prior, and then each component's variance.

    Return the rate, which is on the scale of the standardised outcome. ``scale`` is the outcome's
    standard deviation.
    """
    sizes, squares = sums[0], sums[1]
    sizes[:], squares[:] = 0.0, 0.0
    for i, k in enumerate(allocation):
        error = units.residual[i] - components[k].mu
        if units.floor:
            # The error is a sum of two normals: one with the component's variance, and one with
            # the floor's. Draw the first given the sum, since its variance is then conjugate.
            share = components[k].variance / (components[k].variance + units.floor)
            error = share * error + np.sqrt(share * units.floor) * rng.standard_normal()
        sizes[k] += 1
        squares[k] += error**2
    shape = rate = 1.0  # The hyperparameter's prior is Gamma(1, 1).
    for k in range(len(components)):
        if sizes[k]:
            shape, rate = shape + PRECISION_SHAPE, rate + scale**2 / components[k].variance
    prior_rate = rng.standard_gamma(shape) / rate
    for k in range(len(components)):
        drawn = rng.standard_gamma(PRECISION_SHAPE + sizes[k] / 2)
        components[k].variance = (prior_rate * scale**2 + squares[k] / 2) / drawn
    return prior_rate


@kernel
def draw_means(
    rng: np.random.Generator,
    units: Units,
    allocation: np.ndarray,
    components: np.ndarray,
    center: float,
    scale: float,
    sums: np.ndarray,
) -> float:
    """Draw the precision of the means' normal prior, and then each component's mean.

    Return the precision, which is on the scale of the standardised outcome. ``center`` is the
    prior's mean, and ``scale`` is the outcome's standard deviation.
    """
    sizes, totals = sums[0], sums[1]
    sizes[:], totals[:] = 0.0, 0.0
    for i, k in enumerate(allocation):
        sizes[k] += 1
        totals[k] += units.residual[i] - center
    shape = rate = 1.0  # The hyperparameter's prior is Gamma(1, 1).
    for k in range(len(components)):
        if sizes[k]:
            shape, rate = shape + 0.5, rate + ((components[k].mu - center) / scale) ** 2 / 2
    prior_precision = rng.standard_gamma(shape) / rate
    for k in range(len(components)):
        unit_precision = 1 / (components[k].variance + units.floor)
        precision = prior_precision / scale**2 + unit_precision * sizes[k]
        deviation = unit_precision * totals[k] / precision + rng.standard_normal() / np.sqrt(
            precision
        )
        components[k].mu = center + deviation
    return prior_precision
