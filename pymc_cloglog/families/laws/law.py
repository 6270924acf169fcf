"""Arrays of distributions of one number each, in NumPy.

Every argument broadcasts against the parameters. What a law has no formula for, it computes from
its distribution function.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from pymc_cloglog.families.laws.inversion import invert_cdf

# Tanh-sinh quadrature on (0, 1), which is not troubled by a quantile function's steep ends.
_STEPS = np.linspace(-3, 3, 25)
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = _NODES * (1 - _NODES) * np.cosh(_STEPS)
_WEIGHTS /= _WEIGHTS.sum()
_TAIL = 1e-12  # The probability that a sum over whole numbers leaves out.
_MOST_TERMS = 2_000


class Law:
    """A subclass gives `logp` and `logcdf`, and whatever else it has a formula for."""

    discrete = False

    def logp(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return log_difference(0.0, self.logcdf(x))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self.logcdf(x))

    def icdf(self, q: np.ndarray) -> np.ndarray:
        return invert_cdf(self.cdf, q, discrete=self.discrete)

    def mean(self) -> np.ndarray:
        return self.mean_up_to(np.array([np.inf]))

    def mean_up_to(self, x: np.ndarray) -> np.ndarray:
        """``E[Y; Y <= x]``. It is NaN where the tail is too heavy for a mean."""
        if self.discrete:
            first = self.icdf(np.array([_TAIL]))
            last = np.minimum(self.icdf(np.array([1 - _TAIL])), x)
            if (n := np.nanmax(last - first, initial=0)) <= _MOST_TERMS:
                values = (first + k for k in range(int(n) + 1))
                return np.asarray(sum(k * np.exp(self.logp(k)) * (k <= last) for k in values))
        return self._integrate_quantiles(self.cdf(x))

    def log_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """``log P(low < Y <= high)``, from whichever tail keeps its precision."""
        below = self.logcdf(low)
        from_above = log_difference(self.logsf(low), self.logsf(high))
        return np.where(below > -np.log(2), from_above, log_difference(self.logcdf(high), below))

    def _integrate_quantiles(self, share: np.ndarray) -> np.ndarray:
        total: Any = 0.0
        size: Any = 0.0
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            term = weight * self.icdf(np.maximum(share * node, 1e-300))
            total, size = total + term, size + np.abs(term)
        return np.where(share > 0, np.where(np.abs(term) > 0.01 * size, np.nan, share * total), 0.0)


def log_difference(larger: Any, smaller: Any) -> np.ndarray:
    """``log(exp(larger) - exp(smaller))``."""
    gap = np.minimum(smaller - larger, 0)
    rest = np.where(gap < -np.log(2), np.log1p(-np.exp(gap)), np.log(-np.expm1(gap)))
    return np.where(larger == -np.inf, -np.inf, larger + rest)


class ScipyLaw(Law):
    """A continuous distribution of ``scipy.stats``, with its arguments."""

    def __init__(self, distribution: Any, *arguments: np.ndarray) -> None:
        self._distribution, self._arguments = distribution, arguments

    def logp(self, x: np.ndarray) -> np.ndarray:
        return self._distribution.logpdf(x, *self._arguments)

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        return self._distribution.logcdf(x, *self._arguments)

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return self._distribution.logsf(x, *self._arguments)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._distribution.cdf(x, *self._arguments)

    def icdf(self, q: np.ndarray) -> np.ndarray:
        return self._distribution.ppf(q, *self._arguments)

    def mean(self) -> np.ndarray:
        return self._distribution.mean(*self._arguments)


class TruncatedLaw(Law):
    """A law, given that ``low < Y <= high``."""

    def __init__(self, base: Law, low: np.ndarray, high: np.ndarray) -> None:
        self._base, self._low, self._high, self.discrete = base, low, high, base.discrete
        self._log_mass = base.log_between(low, high)

    def logp(self, x: np.ndarray) -> np.ndarray:
        inside = (x > self._low if self.discrete else x >= self._low) & (x <= self._high)
        return np.where(inside, self._base.logp(x) - self._log_mass, -np.inf)

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(self._base.log_between(self._low, self._clip(x)) - self._log_mass, 0)

    def logsf(self, x: np.ndarray) -> np.ndarray:
        if np.isposinf(self._high).all():
            return np.minimum(self._base.logsf(self._clip(x)) - self._log_mass, 0)
        return np.minimum(self._base.log_between(self._clip(x), self._high) - self._log_mass, 0)

    def icdf(self, q: np.ndarray) -> np.ndarray:
        if self.discrete or self._log_mass.min() < np.log(1e-6):  # The sum below would round.
            return super().icdf(q)
        level = self._base.cdf(self._low) + q * np.exp(self._log_mass)
        return self._clip(self._base.icdf(np.minimum(level, np.nextafter(1, 0))))

    def mean(self) -> np.ndarray:
        from_zero = self.discrete and np.isposinf(self._high).all() and not self._low.any()
        if from_zero and not self._base.cdf(self._low - 1).any():  # Only zero is left out.
            return self._base.mean() / np.exp(self._log_mass)
        return super().mean()

    def _clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self._low, self._high)


class MixtureLaw(Law):
    """Components with weights along the last axis.

    If the first component is a point mass among densities, its probability is the "density" there,
    as in PyMC's hurdle models.
    """

    def __init__(self, weights: np.ndarray, components: Sequence[Law], has_atom: bool) -> None:
        self._parts = list(zip(np.moveaxis(weights, -1, 0), components, strict=True))
        self.discrete = all(component.discrete for component in components)
        self._has_atom = has_atom and not self.discrete

    def logp(self, x: np.ndarray) -> np.ndarray:
        terms = self._log_terms("logp", x)
        total = np.logaddexp.reduce(terms)
        return np.where(terms[0] > -np.inf, terms[0], total) if self._has_atom else total

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.logaddexp.reduce(self._log_terms("logcdf", x)), 0)

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return np.minimum(np.logaddexp.reduce(self._log_terms("logsf", x)), 0)

    def mean(self) -> np.ndarray:
        return np.asarray(sum(weight * law.mean() for weight, law in self._parts))

    def mean_up_to(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(sum(weight * law.mean_up_to(x) for weight, law in self._parts))

    def _log_terms(self, method: str, x: np.ndarray) -> Sequence[np.ndarray]:
        return np.broadcast_arrays(*(np.log(w) + getattr(law, method)(x) for w, law in self._parts))
