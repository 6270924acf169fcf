"""Arrays of distributions of one number each, in NumPy.

Every argument broadcasts against the parameters. What a law has no formula for, it computes from
its distribution function.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

# Quantiles from a distribution function, for many distributions at once.

Cdf = Callable[[np.ndarray], np.ndarray]
# A step of the distribution function that meets q, but for rounding, has reached it.
_ROUNDING = 1e-13
_GROWTH = 4
_LARGEST_COUNT, _LARGEST_NUMBER = 2.0**52, 1e300


def invert_cdf(
    cdf: Cdf, q: np.ndarray, *, discrete: bool, near: tuple[Any, Any] = (0.0, 1.0)
) -> np.ndarray:
    """The least ``x`` with ``cdf(x) >= q``, cell by cell. It is infinite if there is none.

    ``cdf`` takes an array of the cells. The search starts from the range ``near``, which need not
    hold the answer.
    """
    q = q * (1 - _ROUNDING) if discrete else q
    low, high = _bracket(cdf, q, *near, _LARGEST_COUNT if discrete else _LARGEST_NUMBER)
    found = np.isfinite(low + high)
    inside = (_bisect if discrete else _find_root)(cdf, q, *np.where(found, [low, high], 0.0))
    return np.where(found, inside, low + high)


def _bracket(
    cdf: Cdf, q: np.ndarray, low: Any, high: Any, largest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Widen the range until ``cdf(low) < q <= cdf(high)``."""
    below, above = cdf(np.atleast_1d(low)), cdf(np.atleast_1d(high))
    low, high, below, above, q = np.broadcast_arrays(low, high, below, above, q)
    low, high = (np.where(np.isnan(below + above), np.nan, end) for end in (low, high))
    step = np.where(high > low, high - low, np.where(low == 0, 1.0, np.abs(low)))
    down, up = below >= q, above < q
    while (down | up).any():
        x = np.where(down, low - step, high + step)
        lost = ~(np.abs(x) < largest)
        reached = cdf(np.where(lost | ~(down | up), 0.0, x)) >= q  # Zero is the quickest to ask.
        x = np.where(lost, np.where(down, -np.inf, np.inf), x)
        low, high = np.select([down, up], [x, high], low), np.select([down, up], [low, x], high)
        down, up, step = down & reached & ~lost, up & ~reached & ~lost, step * _GROWTH
    return low, high


def _bisect(cdf: Cdf, q: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    low, high = np.floor(low), np.floor(high)
    while (left := high - low > 1).any():
        middle = np.floor((low + high) / 2)
        reached = cdf(np.where(left, middle, 0.0)) >= q
        low, high = np.where(left & ~reached, middle, low), np.where(left & reached, middle, high)
    return high


def _find_root(cdf: Cdf, q: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    # A relative tolerance would never be met at a jump at zero, such as a hurdle has.
    if (spans := (low < 0) & (high >= 0)).any():
        tiny = np.full(low.shape, np.finfo(float).tiny)
        low = np.where(spans & (cdf(-tiny) < q), 0.0, low)
        high = np.where(spans & (cdf(0 * tiny) >= q), 0.0, high)
    result, cells = high.copy(), np.flatnonzero(high > low)

    def excess(x: np.ndarray, cell: np.ndarray) -> np.ndarray:
        result.flat[cell.astype(int)] = x
        return (cdf(result) - q).flat[cell.astype(int)]

    if len(cells):
        ends, tolerances = (low.flat[cells], high.flat[cells]), {"xrtol": 1e-11}
        result.flat[cells] = elementwise.find_root(
            excess, ends, args=(cells,), tolerances=tolerances
        ).x
    return result


# Arrays of distributions of one number each, in NumPy.

# Tanh-sinh quadrature on (0, 1), which is not troubled by a quantile function's steep ends.
_STEPS = np.linspace(-3, 3, 25)
_NODES = special.expit(np.pi * np.sinh(_STEPS))
_WEIGHTS = _NODES * (1 - _NODES) * np.cosh(_STEPS)
_WEIGHTS /= _WEIGHTS.sum()
_TAIL = 1e-12  # The probability that a sum over whole numbers leaves out.
_MOST_TERMS = 2_000
_LOWEST, _HIGHEST = np.array([-np.inf]), np.array([np.inf])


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
        return self.mean_between(_LOWEST, _HIGHEST)

    def mean_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """``E[Y; low < Y <= high]``. It is NaN where the tail is too heavy for a mean."""
        if self.discrete:
            first = np.maximum(self.icdf(np.array([_TAIL])), np.floor(low) + 1)
            last = np.minimum(self.icdf(np.array([1 - _TAIL])), high)
            if (n := np.nanmax(last - first, initial=0)) <= _MOST_TERMS:
                values = (first + k for k in range(int(n) + 1))
                return np.asarray(sum(k * np.exp(self.logp(k)) * (k <= last) for k in values))
        return self._integrate_quantiles(self.cdf(low), self.cdf(high))

    def log_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """``log P(low < Y <= high)``, from whichever tail keeps its precision."""
        below = self.logcdf(low)
        from_above = log_difference(self.logsf(low), self.logsf(high))
        return np.where(below > -np.log(2), from_above, log_difference(self.logcdf(high), below))

    def _integrate_quantiles(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        total: Any = 0.0
        size: Any = 0.0
        share, edge = end - start, 0.0
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            term = weight * self.icdf(np.clip(start + share * node, 1e-300, np.nextafter(1, 0)))
            total, size = total + term, size + np.abs(term)
            edge = np.maximum(edge, np.abs(term)) if node in _NODES[[0, -1]] else edge
        return np.where(share > 0, np.where(edge > 0.01 * size, np.nan, share * total), 0.0)


def log_difference(larger: Any, smaller: Any) -> np.ndarray:
    """``log(exp(larger) - exp(smaller))``."""
    gap = np.minimum(smaller - larger, 0)
    rest = np.where(gap < -np.log(2), np.log1p(-np.exp(gap)), np.log(-np.expm1(gap)))
    return np.where(larger == -np.inf, -np.inf, larger + rest)


class ScipyLaw(Law):
    """A continuous distribution of ``scipy.stats``, with its arguments."""

    def __init__(self, *arguments: np.ndarray, name: str) -> None:
        self._distribution: Any = getattr(stats, name, None)
        self._arguments = arguments
        if not isinstance(self._distribution, stats.rv_continuous):
            raise ValueError(f"SciPy has no continuous distribution {name!r}.")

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
        mean = self._distribution.mean(*self._arguments)
        return np.where(np.isinf(mean), np.nan, mean)


class VonMisesLaw(Law):
    """An angle between -pi and pi. Its mean is the direction ``mu``, brought into that range."""

    def __init__(self, mu: np.ndarray, kappa: np.ndarray) -> None:
        self._mu, self._kappa = np.broadcast_arrays((mu + np.pi) % (2 * np.pi) - np.pi, 1.0 * kappa)

    def logp(self, x: np.ndarray) -> np.ndarray:
        logp = self._kappa * (np.cos(x - self._mu) - 1) - np.log(
            2 * np.pi * special.i0e(self._kappa)
        )
        return np.where(abs(x) <= np.pi, logp, -np.inf)

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        # SciPy's function rises by 1 with every turn of the circle.
        ends = (
            stats.vonmises.cdf(v, self._kappa, self._mu) for v in (x.clip(-np.pi, np.pi), -np.pi)
        )
        return np.where(x >= np.pi, 0.0, np.log(np.subtract(*ends).clip(0, 1)))

    def mean(self) -> np.ndarray:
        return self._mu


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


class CensoredLaw(Law):
    """A law whose values beyond ``low`` and ``high`` are recorded at those bounds.

    The probability of a bound is the "density" there, as in PyMC.
    """

    def __init__(self, base: Law, low: np.ndarray, high: np.ndarray) -> None:
        self._base, self._low, self._high, self.discrete = base, low, high, base.discrete

    def logp(self, x: np.ndarray) -> np.ndarray:
        base, low, high = self._base, self._low, self._high
        places = [(x < low) | (x > high), x == low, x == high]
        at_bounds: list[Any] = [-np.inf, base.logcdf(low), base.logsf(high - self.discrete)]
        return np.select(places, at_bounds, base.logp(x))

    def logcdf(self, x: np.ndarray) -> np.ndarray:
        return np.select([x < self._low, x >= self._high], [-np.inf, 0.0], self._base.logcdf(x))

    def logsf(self, x: np.ndarray) -> np.ndarray:
        return np.select([x < self._low, x >= self._high], [0.0, -np.inf], self._base.logsf(x))

    def icdf(self, q: np.ndarray) -> np.ndarray:
        return np.clip(self._base.icdf(q), self._low, self._high)

    def mean_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        base = self._base
        total = base.mean_between(np.maximum(low, self._low), np.minimum(high, self._high))
        for bound, log_share in ((self._low, base.logcdf), (self._high, base.logsf)):
            counts = np.isfinite(bound) & (bound > low) & (bound <= high)
            total = total + np.where(counts, bound * np.exp(log_share(bound)), 0.0)
        return total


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

    def mean_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.asarray(sum(weight * law.mean_between(low, high) for weight, law in self._parts))

    def _log_terms(self, method: str, x: np.ndarray) -> Sequence[np.ndarray]:
        return np.broadcast_arrays(*(np.log(w) + getattr(law, method)(x) for w, law in self._parts))
