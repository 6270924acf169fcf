"""A stick-breaking mixture's likelihood, and its rows' components, in compiled passes."""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.jit import kernel

# The shape of the default gamma prior on a component's precision.
PRECISION_SHAPE = 2.0
# The last component takes every row that reaches it, so its `gamma` is infinite.
COMPONENT = np.dtype([("gamma", np.float64), ("mu", np.float64), ("variance", np.float64)])
# The product of two exponentials within this bound is still a normal float.
_LARGEST_EXPONENT = 340.0
_LOG2_E = float(np.log2(np.e))


class Units(NamedTuple):
    """The data as the components see them, with one unit for each repeat of a row."""

    rates: np.ndarray  # (stages or 1, units) exp(eta)
    residual: np.ndarray  # (units,) the outcome less `loc`
    floor: float  # added to every component's variance
    peak: np.ndarray  # (units,) taken off every log density, to keep it in range
    onward: np.ndarray  # (components + 1, units) scratch: the likelihood, given that k is reached


def make_components(gamma: np.ndarray, mu: np.ndarray, variance: np.ndarray) -> np.ndarray:
    components = np.empty(len(gamma) + 1, COMPONENT)
    components["gamma"][:-1], components["gamma"][-1] = gamma, np.inf
    components["mu"], components["variance"] = mu, variance
    return components


def make_units(
    rates: np.ndarray, residual: np.ndarray, floor: float, components: np.ndarray
) -> Units:
    scratch = np.empty((len(components) + 2, len(residual)))
    units = Units(rates, residual, floor, scratch[0], scratch[1:])
    find_peaks(units, components)
    return units


@kernel
def exp(x: float) -> float:
    """Right to 8 digits. Unlike the C library's, it lets a loop vectorise."""
    x = min(max(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    doublings = np.rint(x * _LOG2_E)
    z = x - doublings * np.log(2)
    low = 1 + z + z**2 * (1 / 2 + z * (1 / 6))
    high = 1 / 24 + z * (1 / 120) + z**2 * (1 / 720 + z * (1 / 5040))
    exponent = np.float64(doublings + (2.0**52 + 1023)).view(np.int64) << 52
    return (low + (z**2) ** 2 * high) * np.int64(exponent).view(np.float64)


@kernel
def stop_or_pass(hazard: float) -> tuple[float, float]:
    passed = exp(-hazard)
    return hazard * (1 - hazard / 2) if hazard < 1e-4 else 1 - passed, passed


@kernel
def rate_at(units: Units, stage: int, i: int) -> float:
    """Never zero, since it multiplies the last component's infinite baseline."""
    return max(units.rates[min(stage, len(units.rates) - 1), i], 1e-300)


@kernel
def normal_of(units: Units, component: np.record) -> tuple[float, float, float]:
    """The centre, curvature and height of a component's log density."""
    log_variance = np.log(component.variance + units.floor)
    # The compiler would move a division from here into the loop over the units.
    return component.mu, -0.5 * np.exp(-log_variance), -0.5 * log_variance


@kernel
def _log_density(units: Units, normal: tuple[float, float, float], i: int) -> float:
    return normal[1] * (units.residual[i] - normal[0]) ** 2 + normal[2]


@kernel
def density(units: Units, normal: tuple[float, float, float], i: int) -> float:
    return exp(_log_density(units, normal, i) - units.peak[i])


@kernel
def find_peaks(units: Units, components: np.ndarray) -> None:
    units.peak[:] = -np.inf
    for k in range(len(components)):
        normal = normal_of(units, components[k])
        for i in range(len(units.peak)):
            units.peak[i] = max(units.peak[i], _log_density(units, normal, i))


@kernel
def log_product(factors: np.ndarray) -> float:
    """With a logarithm only when the product strays far from 1."""
    total, product = 0.0, 1.0
    for factor in factors:
        if 1e-200 < product * factor < 1e200:
            product *= factor
        else:
            total, product = total + np.log(product) + np.log(factor), 1.0
    return total + np.log(product)


@kernel
def log_likelihood(units: Units, components: np.ndarray) -> float:
    """With the allocations summed out, and less a constant. It fills ``units.onward``."""
    units.onward[len(components)] = 0.0
    for k in range(len(components) - 1, -1, -1):
        normal, base = normal_of(units, components[k]), np.exp(components[k].gamma)
        onward, later = units.onward[k], units.onward[k + 1]
        for i in range(len(onward)):
            stop, passed = stop_or_pass(base * rate_at(units, k, i))
            onward[i] = stop * density(units, normal, i) + passed * later[i]
    return log_product(units.onward[0])


@kernel
def allocate(
    units: Units, components: np.ndarray, uniform: np.ndarray, component: np.ndarray
) -> None:
    """Draw each unit's ``component`` by inversion, using up ``uniform``."""
    log_likelihood(units, components)
    hazard = units.onward[0]
    for i in range(len(hazard)):
        uniform[i], hazard[i], component[i] = uniform[i] * units.onward[0, i], 0.0, 0
    for k in range(len(components) - 1):
        base, later = np.exp(components[k].gamma), units.onward[k + 1]
        for i in range(len(hazard)):
            hazard[i] += base * rate_at(units, k, i)
            component[i] += (component[i] == k) & (uniform[i] < exp(-hazard[i]) * later[i])
