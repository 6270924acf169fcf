"""Numerical routines that work on a whole array of distributions at once."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

# A function that is applied entry by entry. Each entry may belong to a different distribution.
Curve = Callable[[np.ndarray], np.ndarray]

# The nodes and weights of tanh-sinh quadrature on (0, 1). The rule stays accurate where the
# integrand is steep at both ends, as a quantile function is.
_STEPS = np.linspace(-3, 3, 25)
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = _NODES * (1 - _NODES) * np.cosh(_STEPS)
_WEIGHTS /= _WEIGHTS.sum()


def log_difference(larger: Any, smaller: Any) -> np.ndarray:
    """Return ``log(exp(larger) - exp(smaller))`` stably, or -inf if ``smaller >= larger``."""
    gap = np.minimum(smaller - larger, 0)
    rest = np.where(gap < -np.log(2), np.log1p(-np.exp(gap)), np.log(-np.expm1(gap)))
    return np.where(larger == -np.inf, -np.inf, larger + rest)


def integrate_quantiles(quantiles: Curve, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Integrate a quantile function from the probability ``start`` to the probability ``end``.

    From 0 to 1, the integral is the mean. If an outermost node contributes more than 1% of the
    sum of absolute values, the tail is taken to be too heavy for the integral to exist, and the
    result is NaN. It is 0 unless ``start < end``, and so also if either is NaN.
    """
    total: Any = 0.0
    total_size: Any = 0.0
    outermost: Any = 0.0
    width = end - start
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        term = weight * quantiles(np.clip(start + width * node, 1e-300, np.nextafter(1, 0)))
        total, total_size = total + term, total_size + np.abs(term)
        if node in (_NODES[0], _NODES[-1]):
            outermost = np.maximum(outermost, np.abs(term))
    return np.where(width > 0, np.where(outermost > 0.01 * total_size, np.nan, width * total), 0.0)
