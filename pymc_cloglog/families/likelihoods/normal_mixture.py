"""Approximate the log-gamma distribution by a mixture of normals.

Shapes of 1 or more are interpolated from the table in normal_mixture.txt, and smaller shapes are
built from those. Inside this module, a mixture is an array of shape (3, components), whose rows are
the weights, the means and the variances.
"""

from functools import cache, lru_cache
from importlib import resources

import numpy as np
from scipy import interpolate, special

_MIN_SHAPE = 0.01
_MAX_SHAPE = 1000.0
# A shape below 1 gets this many components. Fewer would miss the left tail at the smallest shapes.
_MERGED_COMPONENTS = 28


def loggamma_mixture(alpha: float, beta: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Approximate ``LogGamma(alpha, beta)`` by a mixture of normals.

    ``x ~ LogGamma(alpha, beta)`` means ``exp(x) ~ Gamma(alpha, rate=beta)``. The mixture's CDF
    is within 1e-3 of the exact one everywhere. Far into either tail it is close only in that
    absolute sense: do not use it for tail probabilities.

    Parameters
    ----------
    alpha : float
        The shape, from 0.01 to 1,000.
    beta : float, default 1.0
        The rate, positive. It shifts the means by ``-log(beta)``.

    Returns
    -------
    weights : numpy.ndarray
        The weights, which sum to 1. There are 10 components for ``alpha >= 1``, and 28 below.
    means : numpy.ndarray
        The means, in increasing order.
    sds : numpy.ndarray
        The standard deviations.

    Examples
    --------
    >>> weights, means, sds = pc.loggamma_mixture(1.0)
    >>> round(float(weights @ means), 3)  # minus Euler's constant
    -0.577
    """
    alpha, beta = _as_number("alpha", alpha), _as_number("beta", beta)
    # The slack admits 0.01 in single precision, which rounds down.
    if not _MIN_SHAPE * (1 - 1e-7) <= alpha <= _MAX_SHAPE:
        raise ValueError(
            f"alpha must be from {_MIN_SHAPE:g} to {_MAX_SHAPE:g}, the shapes that the normal "
            f"mixture covers; got {alpha}."
        )
    if not 0 < beta < np.inf:
        raise ValueError(f"beta must be positive and finite; got {beta}.")
    mixture = _interpolated_mixture(alpha) if alpha >= 1 else _convolution_mixture(alpha)
    # Indexing copies, so callers never hold the cached array.
    weights, means, variances = mixture[:, np.argsort(mixture[1])]
    return weights.copy(), means - np.log(beta), np.sqrt(variances)


def _as_number(name: str, value: object) -> float:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a fixed real number; got {value!r}.")
    if array.ndim:
        raise ValueError(f"{name} must be a single number; got an array of shape {array.shape}.")
    return float(array)


@cache
def _read_table() -> tuple[np.ndarray, interpolate.BSpline]:
    """Return the table's mixture for Exp(1), and a spline through its log-gamma mixtures.

    The spline takes ``-alpha ** -0.5``. It returns the log weights, means and log sds of the
    mixture for the log-gamma distribution of that shape, standardised to mean 0 and variance 1.
    """
    text = resources.files(__package__).joinpath("normal_mixture.txt").read_text(encoding="utf-8")
    shapes, weights, means, sds = np.loadtxt(text.splitlines(), unpack=True)
    exponential = np.array([weights, means, sds**2])[:, shapes == 0]
    knots = np.unique(shapes[shapes > 0])
    fits = np.array([np.log(weights), means, np.log(sds)])[:, shapes > 0].reshape(3, knots.size, -1)
    return exponential, interpolate.make_interp_spline(-(knots**-0.5), fits, axis=1)


def _interpolated_mixture(alpha: float) -> np.ndarray:
    """Return the mixture for a shape of 1 or more, with the exact mean and variance."""
    _, curve = _read_table()
    log_weights, means, log_sds = curve(-(alpha**-0.5))
    standardised = np.array([special.softmax(log_weights), means, np.exp(2 * log_sds)])
    return _with_moments(standardised, special.digamma(alpha), special.polygamma(1, alpha))


@lru_cache(maxsize=128)
def _convolution_mixture(alpha: float) -> np.ndarray:
    """Return the mixture for a shape below 1.

    ``LogGamma(alpha)`` is distributed as ``LogGamma(alpha + 1)`` minus an independent exponential
    of rate ``alpha``. Both have a mixture, so their difference has a component for each pair of
    theirs. Those are then merged into fewer.
    """
    exponential, _ = _read_table()
    weight1, mean1, var1 = _interpolated_mixture(alpha + 1)[:, :, None]
    weight2, mean2, var2 = _with_moments(exponential, 1 / alpha, 1 / alpha**2)[:, None, :]
    pairs = np.array([weight1 * weight2, mean1 - mean2, var1 + var2])
    return _reduce(pairs.reshape(3, -1), _MERGED_COMPONENTS)


def _with_moments(mixture: np.ndarray, mean: float, variance: float) -> np.ndarray:
    """Shift and scale a mixture to the given mean and variance."""
    weights, means, variances = mixture
    weights = weights / weights.sum()
    centred = means - weights @ means
    ratio = variance / (weights @ (variances + centred**2))
    return np.array([weights, mean + np.sqrt(ratio) * centred, ratio * variances])


def _reduce(mixture: np.ndarray, size: int) -> np.ndarray:
    """Merge the pair of components with the least `_merge_cost`, until only ``size`` are left."""
    while (count := mixture.shape[1]) > size:
        left, right = np.triu_indices(count, 1)
        first, second = mixture[:, left], mixture[:, right]
        merged = _merge(first, second)
        best = np.argmin(_merge_cost(first, second, merged))
        rest = np.delete(mixture, [left[best], right[best]], axis=1)
        mixture = np.column_stack([rest, merged[:, best]])
    return mixture


def _merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each pair of components, one with the pair's weight, mean and variance."""
    (weight1, mean1, var1), (weight2, mean2, var2) = first, second
    weight = weight1 + weight2
    share, gap = weight2 / weight, mean2 - mean1
    variance = (1 - share) * var1 + share * var2 + share * (1 - share) * gap**2
    return np.array([weight, mean1 + share * gap, variance])


def _merge_cost(first: np.ndarray, second: np.ndarray, merged: np.ndarray) -> np.ndarray:
    """Return a bound on the Kullback-Leibler divergence that each merge adds, with a correction.

    The bound alone would merge the light components in the tails first. So it is divided by the
    square root of the merged weight.
    """
    (weight1, _, var1), (weight2, _, var2), (weight, _, var) = first, second, merged
    return (weight1 * np.log(var / var1) + weight2 * np.log(var / var2)) / np.sqrt(weight)
