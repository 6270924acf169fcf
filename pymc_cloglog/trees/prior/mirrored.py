"""The posterior of a log-gamma leaf that enters its cells' predictor with a minus sign.

A logit model uses this when it takes the failures as its events: see docs/maths.md. The leaf's
value ``v`` then has the unnormalised density ``exp(order * v - up * e^v - down * e^-v)``, so
``e^v`` is generalised inverse Gaussian. In the words of `leaves`, ``order`` is the prior's shape
less the leaf's count, ``up`` is the prior's rate, and ``down`` is the leaf's weight.
"""

import math

import numpy as np

from pymc_cloglog.trees.jit import kernel


@kernel
def _mode(order: float, up: float, down: float) -> tuple[float, float, float]:
    """Return the mode, and ``p = up * e^v`` and ``q = down * e^-v`` there.

    ``p + q`` is the curvature of the log density at the mode.
    """
    larger = (abs(order) + math.sqrt(order**2 + 4 * up * down)) / 2
    p, q = (larger, up * down / larger) if order > 0 else (up * down / larger, larger)
    return math.log(p / up) if order > 0 else math.log(down / q), p, q


@kernel
def _fall(t: float, p: float, q: float) -> float:
    """Return how far the log density is below its peak, at ``t`` from the `_mode`."""
    t_up, t_down = min(t, 700.0), min(-t, 700.0)  # The limit prevents 0 times infinity.
    return p * (math.expm1(t_up) - t) + q * (math.expm1(t_down) + t)


@kernel
def log_integral(order: float, up: float, down: float) -> float:
    """Return the log of the integral of the unnormalised density.

    The integral is a Bessel function, but compiled code cannot call SciPy's.
    """
    mode, p, q = _mode(order, up, down)
    curvature = p + q
    if curvature < 20:
        return order * mode - curvature + math.log(_trapezoid(p, q))
    # Debye's expansion is right to six digits here.
    s, z = (order / curvature) ** 2, 1 / curvature
    third = (30375 - s * (369603 - s * (765765 - s * 425425))) / 414720
    series = 1 - z * ((3 - 5 * s) / 24 - z * ((81 - s * (462 - s * 385)) / 1152 - z * third))
    return order * mode - curvature + 0.5 * math.log(2 * math.pi * z * series**2)


@kernel
def _trapezoid(p: float, q: float) -> float:
    """Integrate ``exp(-_fall(t, p, q))`` over ``t`` by the trapezoid rule, from 0 outwards."""
    step, total = 0.5 / math.sqrt(1 + p + q), 1.0
    for side in range(2):
        t = fall = 0.0
        while fall < 25 and abs(t) < 1e5:
            t += step if side else -step
            fall = _fall(t, p, q)
            total += math.exp(-fall)
    return step * total


@kernel
def draw(rng: np.random.Generator, order: float, up: float, down: float) -> float:
    """Draw ``v`` by rejection sampling. Return NaN if no proposal is accepted.

    The log density is concave, so it lies below its peak and below any tangent. The envelope is
    flat in the middle, and has exponential tails from the tangents on either side of the mode.
    """
    mode, p, q = _mode(order, up, down)
    reach = min(1 / math.sqrt(p + q), 5.0)
    # `right` and `left` are the scales of the two exponential tails.
    right = 1 / (p * math.expm1(reach) - q * math.expm1(-reach))
    left = 1 / (q * math.expm1(reach) - p * math.expm1(-reach))
    # The envelope is flat between the points where the tangents reach the height of the peak.
    start, stop = left * _fall(-reach, p, q) - reach, reach - right * _fall(reach, p, q)
    for _ in range(10**4):
        t, lower = start - left + (left + stop - start + right) * rng.random(), 0.0
        if not start <= t <= stop:
            lower = rng.standard_exponential()
            t = start - left * lower if t < start else stop + right * lower
        if rng.standard_exponential() > _fall(t, p, q) - lower:
            return mode + t
    return np.nan
