"""Pólya-Gamma variables, by the alternating series of Polson, Scott and Windle (2013)."""

import math

import numpy as np

from pymc_cloglog.trees.jit import kernel

_JOIN = 0.64  # where the two expansions of the density meet
_LEVY_MASS = 2 * math.erfc(1 / math.sqrt(2 * _JOIN))


@kernel
def add_polya_gammas(
    rng: np.random.Generator,
    n: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    precision: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Add what ``n`` trials say of a normal leaf, if their logistic noise lay between the bounds.

    That counts as a success at the lower bound and a failure at the upper one.
    """
    for i in range(len(n)):
        for side in range(2 * int(n[i])):
            bound, half = (upper[i], -0.5) if side % 2 else (lower[i], 0.5)
            if bound * half != -np.inf:
                z = abs(bound) / 2  # Far out, the draw is its mean to the last digit.
                omega = (_jacobi(rng, z) if z < 1e32 else 1 / z) / 4
                precision[i] += omega
                slope[i] += half + omega * bound


@kernel
def _jacobi(rng: np.random.Generator, z: float) -> float:
    """Four times ``PG(1, 2 z)``. Any refusal starts anew, so the envelope needs no normal CDF."""
    rate = math.pi**2 / 8 + z * z / 2
    right = math.pi / (2 * rate) * math.exp(z - rate * _JOIN)
    left = _LEVY_MASS * math.exp(z) if z * _JOIN < 1 else 2.0
    while True:
        if rng.random() * (left + right) < right:
            x, is_kept = _JOIN + rng.standard_exponential() / rate, True
        elif z * _JOIN < 1:
            x = _short_levy(rng)
            is_kept = rng.standard_exponential() > z * z * x / 2
        else:
            x = _inverse_gaussian(rng, 1 / z)
            is_kept = x <= _JOIN
        if is_kept and _is_under_series(x, rng.random()):
            return x


@kernel
def _short_levy(rng: np.random.Generator) -> float:
    """``1 / normal ** 2``, given that it is below the join."""
    while True:
        e = rng.standard_exponential()
        if e * e * _JOIN <= 2 * rng.standard_exponential():
            return _JOIN / (1 + _JOIN * e) ** 2


@kernel
def _inverse_gaussian(rng: np.random.Generator, mean: float) -> float:
    half = mean * rng.standard_normal() ** 2 / 2
    ratio = 1 + half + math.sqrt(half * (half + 2))
    return mean / ratio if rng.random() * (1 + ratio) <= ratio else mean * ratio


@kernel
def _is_under_series(x: float, u: float) -> bool:
    """The series is divided by its first term, which is the envelope."""
    decay, total, k = 2 / x if x <= _JOIN else math.pi**2 * x / 2, 1.0, 1
    while True:
        total -= (2 * k + 1) * math.exp(-decay * k * (k + 1))
        if u <= total:
            return True
        total += (2 * k + 3) * math.exp(-decay * (k + 1) * (k + 2))
        if u > total:
            return False
        k += 2
