"""Student's t with four degrees of freedom, the distribution of the errors on the latent scale.

Its tails are heavy enough for real residuals, so that the forest need not chase them. Four degrees
also give every formula a closed form (Shaw, 2006). ``xp`` is NumPy or ``pytensor.tensor``.
"""

import math
from typing import Any

import numpy as np

from pymc_cloglog.trees.jit import kernel


def log_density(x: Any, xp: Any = np) -> Any:
    return math.log(3 / 8) - 2.5 * xp.log1p(x * x / 4)


def survival(x: Any, xp: Any = np) -> Any:
    """Return ``P(error > x)``, to full precision far into the upper tail."""
    root, is_upper = xp.sqrt(4 + x * x), x > 0
    gap = 4 / (root * (root + xp.where(is_upper, x, -x)))  # This is 1 - |x| / root.
    tail = gap * gap * (3 - gap) / 4
    return xp.where(is_upper, tail, 1 - tail)


def mirrored(low: Any, high: Any, xp: Any = np) -> tuple[Any, Any, Any]:
    """Reflect each interval that lies mostly below 0, so that `survival` is accurate on it.

    Return the signs that were applied, and the new lower and upper ends.
    """
    is_below = low + high < 0
    return xp.where(is_below, -1, 1), xp.where(is_below, -high, low), xp.where(is_below, -low, high)


def between(low: Any, high: Any, xp: Any = np) -> Any:
    """Return ``P(low < error <= high)``."""
    _, low, high = mirrored(low, high, xp)
    return survival(low, xp) - survival(high, xp)


def inverse_survival(p: Any, xp: Any = np) -> Any:
    """Return the ``x`` at which `survival` is ``p``."""
    root = 2 * xp.sqrt(p * (1 - p))
    return 2 * xp.sign(0.5 - p) * xp.sqrt(xp.maximum(xp.cos(xp.arccos(root) / 3) / root - 1, 0))


def draw_between(rng: np.random.Generator, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Draw an error within each interval."""
    sign, low, high = mirrored(low, high)
    most, least = survival(low), survival(high)
    return sign * np.clip(inverse_survival(most - rng.random(len(low)) * (most - least)), low, high)


@kernel
def add_means(
    loc: np.ndarray,
    scale: np.ndarray,
    kinks: np.ndarray,
    slopes: np.ndarray,
    jumps: np.ndarray,
    total: np.ndarray,
) -> None:
    """Add the mean of a piecewise linear function of ``loc + scale * error`` to ``total``.

    The function is 0 far to the left. At each of the ``kinks`` its slope rises by an entry of
    ``slopes``, and its value by one of ``jumps``. Those three arrays have shape (draws, kinks), and
    the others (draws, rows).
    """
    for d in range(len(loc)):
        for k in range(kinks.shape[1]):
            kink, slope, jump = kinks[d, k], slopes[d, k], jumps[d, k]
            for i in range(loc.shape[1]):
                distance, spread = kink - loc[d, i], 2 * scale[d, i]
                inverse = 1 / math.sqrt(spread * spread + distance * distance)
                sine, cosine = distance * inverse, spread * inverse
                beyond = (1 - sine) ** 2 * (2 + sine) / 4  # the chance of passing the kink
                excess = spread * cosine**3 / 4 - distance * beyond  # the mean distance past it
                total[d, i] += slope * excess + jump * beyond
