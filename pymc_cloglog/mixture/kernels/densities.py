"""The likelihood of a mixture with its allocations summed out, and the prior of its components."""

import math
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.jit import kernel

# The shape of the default gamma prior on a component's precision.
PRECISION_SHAPE = 2.0
# One component: its stick's baseline log hazard, and its normal's mean and variance. The last
# component takes every unit that reaches it, so its `gamma` is infinite.
COMPONENT = np.dtype([("gamma", np.float64), ("mu", np.float64), ("variance", np.float64)])
# `exp` clips its argument to this, so a product of two results cannot overflow or underflow.
_LARGEST_EXPONENT = 340.0
_LOG2_E = float(np.log2(np.e))


class Units(NamedTuple):
    """The data as the components see them, with one unit for each repeat of a row.

    Attributes
    ----------
    rates : ndarray of shape (stages or 1, units)
        ``exp(eta)``. It has one row if ``eta`` is the same at every stage.
    residual : ndarray of shape (units,)
        The outcome minus ``loc``.
    floor : float
        A variance that is added to every component's.
    peak : ndarray of shape (units,)
        The unit's highest log density under any component, from `find_peaks`. It is subtracted from
        all the unit's log densities, so that those of an outlier do not underflow.
    onward : ndarray of shape (components + 1, units)
        `log_likelihood` fills row ``k`` with each unit's likelihood, given that it reaches
        component ``k``. So row 0 is the whole likelihood. All are divided by ``exp(peak)``.
    """

    rates: np.ndarray
    residual: np.ndarray
    floor: float
    peak: np.ndarray
    onward: np.ndarray


class Prior(NamedTuple):
    """The components' prior, given its hyperparameters."""

    alpha: np.ndarray  # (stages,) the shape of the log-gamma prior on each `gamma`
    beta: np.ndarray  # (stages,) its rate
    center: float  # the mean of the normal prior on each `mu`
    spread: float  # its standard deviation
    rate: float  # the rate of the gamma prior on each 1 / `variance`


def make_components(gamma: np.ndarray, mu: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Pack the parameters into `COMPONENT` records. ``gamma`` is one shorter than the others."""
    components = np.empty(len(gamma) + 1, COMPONENT)
    components["gamma"][:-1], components["gamma"][-1] = gamma, np.inf
    components["mu"], components["variance"] = mu, variance
    return components


def make_units(
    rates: np.ndarray, residual: np.ndarray, floor: float, components: np.ndarray
) -> Units:
    """Return the `Units`, with new buffers, and with the peaks of these components."""
    scratch = np.empty((len(components) + 2, len(residual)))
    units = Units(rates, residual, floor, scratch[0], scratch[1:])
    find_peaks(units, components)
    return units


@kernel
def exp(x: float) -> float:
    """Return ``exp(x)``, right to 8 digits. Unlike the C library's, it lets a loop vectorise.

    It writes ``x`` as ``doublings * log(2) + z``, and takes ``exp(z)`` from its Taylor series. It
    makes ``2 ** doublings`` by shifting that integer into the exponent bits of a float.
    """
    x = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    doublings = np.rint(x * _LOG2_E)
    z = x - doublings * np.log(2)
    low = 1 + z + z**2 * (1 / 2 + z * (1 / 6))
    high = 1 / 24 + z * (1 / 120) + z**2 * (1 / 720 + z * (1 / 5040))
    exponent = np.float64(doublings + (2.0**52 + 1023)).view(np.int64) << 52
    return (low + (z**2) ** 2 * high) * np.int64(exponent).view(np.float64)


@kernel
def stop_or_pass(hazard: float) -> tuple[float, float]:
    """Return the chances of stopping in a stage with this hazard, and of passing it."""
    passed = exp(-hazard)
    # For a small hazard `1 - passed` would lose its digits, so a series replaces it.
    return hazard * (1 - hazard / 2) if hazard < 1e-4 else 1 - passed, passed


@kernel
def rate_at(units: Units, stage: int, i: int) -> float:
    """Return ``exp(eta)`` of unit ``i``, but never 0, since the last baseline is infinite."""
    return max(units.rates[min(stage, len(units.rates) - 1), i], 1e-300)


@kernel
def normal_of(units: Units, component: np.record) -> tuple[float, float, float]:
    """Return a component's ``(mu, a, b)``, such that its log density is ``a * (y - mu)**2 + b``.

    The constant ``-log(2 * pi) / 2`` is left out.
    """
    log_variance = np.log(component.variance + units.floor)
    # This avoids 1 / variance, because the compiler would move a division into the caller's loop.
    return component.mu, -0.5 * np.exp(-log_variance), -0.5 * log_variance


@kernel
def _log_density(units: Units, normal: tuple[float, float, float], i: int) -> float:
    mu, a, b = normal
    return a * (units.residual[i] - mu) ** 2 + b


@kernel
def density(units: Units, normal: tuple[float, float, float], i: int) -> float:
    """Return the density of unit ``i`` under a `normal_of` a component, relative to its peak."""
    return exp(_log_density(units, normal, i) - units.peak[i])


@kernel
def find_peaks(units: Units, components: np.ndarray) -> None:
    """Fill ``units.peak`` with each unit's highest log density under any of the components."""
    units.peak[:] = -np.inf
    for k in range(len(components)):
        normal = normal_of(units, components[k])
        for i in range(len(units.peak)):
            units.peak[i] = max(units.peak[i], _log_density(units, normal, i))


@kernel
def log_product(factors: np.ndarray) -> float:
    """Return ``sum(log(factors))``, taking a logarithm only when the product nears its limits."""
    total, product = 0.0, 1.0
    for factor in factors:
        if 1e-200 < product * factor < 1e200:
            product *= factor
        else:
            total, product = total + np.log(product) + np.log(factor), 1.0
    return total + np.log(product)


@kernel
def log_likelihood(units: Units, components: np.ndarray) -> float:
    """Return the log likelihood with the allocations summed out, less the sum of ``units.peak``.

    It works back from the last component, and leaves each step in ``units.onward``::

        onward[k] = stop[k] * density[k] + passed[k] * onward[k + 1]

    With sticks of 1/2 and 1/2, a unit whose densities are 8, 4 and 0 gets 0, then 2, and then 5.
    """
    units.onward[len(components)] = 0.0
    for k in range(len(components) - 1, -1, -1):
        normal, base = normal_of(units, components[k]), np.exp(components[k].gamma)
        onward, later = units.onward[k], units.onward[k + 1]
        for i in range(len(onward)):
            stop, passed = stop_or_pass(base * rate_at(units, k, i))
            onward[i] = stop * density(units, normal, i) + passed * later[i]
    return log_product(units.onward[0])


@kernel
def stick_logp(prior: Prior, k: int, gamma: float) -> float:
    """Return the log prior density of ``gamma`` at stage ``k``."""
    alpha, beta = prior.alpha[k], prior.beta[k]
    return alpha * (gamma + np.log(beta)) - beta * np.exp(gamma) - math.lgamma(alpha)


@kernel
def normal_logp(prior: Prior, component: np.record) -> float:
    """Return the log prior density of a component's ``mu`` and ``log(variance)``."""
    z, scaled = (component.mu - prior.center) / prior.spread, prior.rate / component.variance
    in_mu = -0.5 * (z**2 + np.log(2 * np.pi * prior.spread**2))
    return in_mu + PRECISION_SHAPE * np.log(scaled) - scaled - math.lgamma(PRECISION_SHAPE)


@kernel
def first_logp(prior: Prior, components: np.ndarray, n: int) -> float:
    """Return the log prior density of the first ``n`` components, each of which has a stick."""
    logp = 0.0
    for k in range(n):
        logp += stick_logp(prior, k, components[k].gamma) + normal_logp(prior, components[k])
    return logp
