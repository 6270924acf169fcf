"""The two conjugate models of a leaf: log-gamma (Alam and Linero 2025) and normal.

A *cell* is a row, or a pair of a row and a stage. The data reach a forest as two numbers for each
cell, and they reach a leaf as the sums of those numbers over its cells:

========== ============================ ==========================================
leaves     ``count``                    ``weight``
========== ============================ ==========================================
log-gamma  events ``D``                 fitted exposure ``T h``
normal     precision ``tau``            ``tau`` times the residual
========== ============================ ==========================================

Raising a cell's predictor by ``v`` changes its log likelihood by ``count v - weight (e^v - 1)``, or
with normal leaves by ``weight v - count v^2 / 2``. For example, a Poisson outcome of 3 with a
fitted mean of 2.5 has a count of 3 and a weight of 2.5.

A surrogate for another likelihood may have negative counts. If they make the posterior of a
log-gamma leaf improper, its marginal likelihood and its draw are NaN, and the move is refused.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior import mirrored


class LeafPrior(NamedTuple):
    """``Normal(0, 1 / rate)`` if ``normal``, otherwise ``LogGamma(shape, rate)``."""

    normal: bool
    shape: float
    rate: float
    constant: float  # the log of the factor that normalises the density
    sign: float = 1.0  # -1 if log-gamma leaves are subtracted from the predictor: see `mirrored`


@kernel
def leaf_prior(normal: bool, sigma: float, m: int, sign: float = 1.0) -> LeafPrior:
    """Return the prior under which a sum of ``m`` leaves has mean 0 and deviation ``sigma``."""
    variance = sigma**2 / m
    if normal:
        return LeafPrior(True, 0.0, 1 / variance, -0.5 * math.log(2 * math.pi * variance), 1.0)
    shape = _inverse_trigamma(variance)
    log_rate = polygammas(shape)[0]
    return LeafPrior(False, shape, math.exp(log_rate), shape * log_rate - math.lgamma(shape), sign)


@kernel
def _inverse_trigamma(target: float) -> float:
    """Return the ``x`` at which ``trigamma(x) = target``."""
    # 1 / trigamma is convex and nearly linear, so Newton's method on it converges quickly.
    x = 1 / target + 0.5 - min(target / 12, 0.4)
    for _ in range(100):
        _, trigamma, tetragamma = polygammas(x)
        step = trigamma * (1 - trigamma / target) / tetragamma
        x += step
        if not abs(step) > 1e-7 * x:
            break
    return x


@kernel
def polygammas(x: float) -> tuple[float, float, float]:
    """Return digamma and its first two derivatives. Compiled code cannot call SciPy's."""
    digamma = trigamma = tetragamma = 0.0
    while 0 < x < 30:  # From 30 on, Stirling's series is exact to rounding.
        digamma, trigamma, tetragamma = digamma - 1 / x, trigamma + x**-2, tetragamma - 2 * x**-3
        x += 1
    z = x**-2
    return (
        digamma + np.log(x) - 0.5 / x - z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z / 240))),
        trigamma + z / 2 + (1 + z * (1 / 6 - z * (1 / 30 - z * (1 / 42 - z / 30)))) / x,
        tetragamma - z * (1 + 1 / x + z * (1 / 2 - z * (1 / 6 - z * (1 / 6 - z * 3 / 10)))),
    )


class LeafSums(NamedTuple):
    """The sufficient statistics of some leaves, for their prior density."""

    n: float  # the number of leaves
    total: float  # the sum of their values
    curved: float  # the sum of their squares if they are normal, or else of their exponentials


@kernel
def leaves_logp(prior: LeafPrior, sums: LeafSums, shift: float = 0.0) -> float:
    """Return the log prior density of the leaves, with ``shift`` added to each."""
    n, total, curved = sums
    if prior.normal:
        squares = curved + shift * (2 * total + n * shift)
        return n * prior.constant - 0.5 * prior.rate * squares
    return (
        n * prior.constant + prior.shape * (total + n * shift) - prior.rate * curved * np.exp(shift)
    )


@kernel
def leaves_logp_slope(prior: LeafPrior, sums: LeafSums, sigma: float) -> float:
    """Return the derivative of `leaves_logp` with respect to the forest's ``sigma``."""
    n, total, curved = sums
    if prior.normal:
        return (prior.rate * curved - n) / sigma
    _, trigamma, tetragamma = polygammas(prior.shape)
    in_shape = total + trigamma * (n * prior.shape - prior.rate * curved)
    return 2 * in_shape * trigamma / (sigma * tetragamma)


@kernel
def log_marginal(prior: LeafPrior, count: float, weight: float) -> float:
    """Return the log likelihood of a leaf's cells, with the leaf's value integrated out.

    ``count`` and ``weight`` are the sums over the cells, with this tree taken out. A constant that
    all trees share is left out. The result is 0 for an empty leaf, and NaN for an improper one.
    """
    if prior.normal:
        return 0.5 * (weight**2 / (prior.rate + count) - np.log1p(count / prior.rate))
    if prior.sign < 0:
        return prior.constant + mirrored.log_integral(prior.shape - count, prior.rate, weight)
    shape = prior.shape + count
    if not shape > 0:
        return np.nan
    if shape < 10:
        return prior.constant + math.lgamma(shape) - shape * np.log(prior.rate + weight)
    # Stirling's series is right to 1e-12 here, and much faster than the C library's function.
    z, log_mean = shape**-2, np.log(shape / (prior.rate + weight))
    series = shape * z * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z / 1680)))
    return prior.constant + shape * (log_mean - 1) - 0.5 * np.log(shape / (2 * np.pi)) + series


@kernel
def draw_log_gamma(rng: np.random.Generator, shape: float, rate: float) -> float:
    """Draw the log of a gamma variable. Return NaN unless ``shape`` is positive."""
    if not shape > 0:
        return np.nan
    if shape >= 1:
        return np.log(rng.standard_gamma(shape) / rate)
    # A gamma draw of small shape underflows, so take this one in log space.
    return np.log(rng.standard_gamma(shape + 1) / rate) - rng.standard_exponential() / shape


@kernel
def draw_leaf(rng: np.random.Generator, prior: LeafPrior, count: float, weight: float) -> float:
    """Draw a leaf's value from its posterior, given the sums over its cells."""
    if prior.normal:
        precision = prior.rate + count
        return weight / precision + rng.standard_normal() / np.sqrt(precision)
    if prior.sign < 0:
        return mirrored.draw(rng, prior.shape - count, prior.rate, weight)
    return draw_log_gamma(rng, prior.shape + count, prior.rate + weight)
