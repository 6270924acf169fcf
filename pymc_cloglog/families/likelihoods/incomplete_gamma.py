"""Logarithms of the regularised incomplete gamma functions, at ``x = exp(z)``.

The functions themselves underflow in their tails. There, continued fractions converge in a few
terms. Every branch gets an argument at which it is finite, so that gradients are finite too.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

# Below this `z`, the lower function is the first term of its series.
SERIES_BELOW = -40.0
_LOG_OF_TINY = -200.0
_TERMS = 5


def log_gammainc(alpha: Variable, z: Variable) -> Variable:
    """``log P(Gamma(alpha) <= exp(z))``."""
    left, right, safe = _regions(alpha, z)
    middle = pt.log(pt.gammainc(alpha, safe))
    return pt.switch(left, _left_tail(alpha, z), pt.switch(right, 0.0, middle))


def log_gammaincc(alpha: Variable, z: Variable) -> Variable:
    """``log P(Gamma(alpha) > exp(z))``."""
    left, right, safe = _regions(alpha, z)
    middle = pt.log(pt.gammaincc(alpha, safe))
    near_one = pt.log1mexp(pt.switch(left, _left_tail(alpha, z), -1.0))
    return pt.switch(left, near_one, pt.switch(right, _right_tail(alpha, z), middle))


def _regions(alpha: Variable, z: Variable) -> tuple[Variable, Variable, Variable]:
    z = pt.clip(z, -700.0, 700.0)
    x = pt.exp(z)
    tiny = alpha * z - x - pt.gammaln(alpha) < _LOG_OF_TINY
    left, right = (z < SERIES_BELOW) | (tiny & (x < alpha)), tiny & (x > alpha + 1)
    return left, right, pt.switch(left | right, alpha, x)


def _left_tail(alpha: Variable, z: Variable) -> Variable:
    z = pt.minimum(z, pt.log(alpha))
    finite = pt.switch(pt.isinf(z), SERIES_BELOW, z)
    x, fraction = pt.exp(finite), alpha + 2 * _TERMS
    for k in range(_TERMS - 1, -1, -1):
        fraction = alpha + 2 * k - (alpha + k) * x / (alpha + 2 * k + 1 + (k + 1) * x / fraction)
    return pt.switch(
        pt.isinf(z), -np.inf, alpha * finite - x - pt.gammaln(alpha) - pt.log(fraction)
    )


def _right_tail(alpha: Variable, z: Variable) -> Variable:
    finite = pt.clip(z, pt.log(alpha + 1), 700.0)
    x = pt.exp(finite)
    fraction = x + 2 * _TERMS + 1 - alpha
    for k in range(_TERMS, 0, -1):
        fraction = x + 2 * k - 1 - alpha - k * (k - alpha) / fraction
    return pt.switch(z > 700, -np.inf, alpha * finite - x - pt.gammaln(alpha) - pt.log(fraction))
