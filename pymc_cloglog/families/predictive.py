"""`Predictive`, the one interface through which the package reads a distribution in NumPy.

Its truncated and censored versions are here too, because every distribution can make them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cloglog.families.numerics import integrate_quantiles, log_difference
from pymc_cloglog.families.roots import USUAL_ATOMS, invert_cdf

# A sum over whole numbers leaves out this much probability in each tail.
_TAIL = 1e-12
# If such a sum would need more terms than this, the quantile function is integrated instead.
_MOST_TERMS = 2_000
_LOWEST, _HIGHEST = np.array([-np.inf]), np.array([np.inf])


def take_last(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Pick entries along the last axis of ``values``, which is (draws, rows, entries).

    ``index`` has shape (points,), or also has axes of rows, or of draws and rows, in front.
    """
    if index.ndim == 1:
        return values[..., index]
    if values.ndim == 3 and values.shape[1] == 1 and index.ndim == 2:
        return values[:, 0].take(index, axis=1)  # This is several times as fast.
    return np.take_along_axis(values, index[(None,) * (values.ndim - index.ndim)], axis=-1)


class Predictive:
    """The distribution of an outcome at some rows, under each of a batch of posterior draws.

    A subclass defines `proba` if the outcome is a class, and otherwise `density` and `cdf`, as far
    as its family's quantities need them. Every other method has a default that is computed from
    those. Override it where there is a faster or more accurate formula.

    The values, times or probabilities that a method takes are called points. They have shape
    (points,), (rows, points) or (draws, rows, points). The result has shape (draws, rows, points),
    where the axis of rows may have length 1 if nothing varies between the rows.

    Attributes
    ----------
    discrete : bool
        Whether the outcome is a whole number. Its density is then the probability of each value.
    last : float
        The largest point that the methods accept, such as a model's last period.
    edges : ndarray or None
        If the hazard is constant within bins of time, the left edges of those bins.
    atoms : ndarray
        Increasing values that may have a probability of their own, though the outcome is not
        discrete. They only shorten the search for a quantile.
    """

    discrete = False
    last = np.inf
    edges: np.ndarray | None = None
    atoms = USUAL_ATOMS

    # Classes

    def proba(self) -> np.ndarray:
        """Return the probability of each class, with shape (draws, rows, classes)."""
        raise NotImplementedError

    def log_proba(self) -> np.ndarray:
        return np.log(self.proba())

    # The density, the distribution function and its inverse

    def density(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return np.log(self.density(values))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        """Return ``P(Y <= value)``."""
        raise NotImplementedError

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        return np.log(self.cdf(values))

    def survival(self, values: np.ndarray) -> np.ndarray:
        """Return ``P(Y > value)``."""
        return np.exp(self.log_survival(values))

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        return np.log1p(-self.cdf(values))

    def log_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return ``log P(low < Y <= high)``, from whichever tail keeps its precision."""
        below_low = self.log_cdf(low)
        below_high = np.where(high == np.inf, 0.0, self.log_cdf(high))
        above_high = np.where(high == np.inf, -np.inf, self.log_survival(high))
        from_above = log_difference(self.log_survival(low), above_high)
        return np.where(below_low > -np.log(2), from_above, log_difference(below_high, below_low))

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        """Return the least value at which the distribution function reaches ``q``."""
        return self.invert(self.cdf, q)

    def invert(self, cdf: Callable[..., np.ndarray], q: np.ndarray, **options: Any) -> np.ndarray:
        """Call `invert_cdf` for a function ``cdf`` whose outcome takes the values of this one."""
        return invert_cdf(
            cdf, q, discrete=self.discrete, atoms=self.atoms, last=self.last, **options
        )

    # Means

    def mean(self) -> np.ndarray:
        """Return the mean, with shape (draws, rows). It is NaN where a tail is too heavy."""
        return self.partial_mean(_LOWEST, _HIGHEST)[..., 0]

    def partial_mean(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the mean of a variable that is ``Y`` if ``low < Y <= high``, and otherwise 0."""
        if self.discrete:
            first = np.maximum(self.quantiles(np.array([_TAIL])), np.floor(low) + 1)
            last = np.minimum(self.quantiles(np.array([1 - _TAIL])), high)
            longest = np.nanmax(last - first, initial=0)
            if longest <= _MOST_TERMS:
                values = (first + k for k in range(int(longest) + 1))
                return np.asarray(sum(y * self.density(y) * (y <= last) for y in values))
        return integrate_quantiles(self.quantiles, self.cdf(low), self.cdf(high))

    def rmst(self, times: np.ndarray) -> np.ndarray:
        """Return the restricted mean survival time, which is the mean of ``min(Y, time)``."""
        return self.partial_mean(_LOWEST, times) + times * self.survival(times)

    # Hazards

    def hazard(self, times: np.ndarray) -> np.ndarray:
        """Return the density at each time, given that the event has not happened before it."""
        just_before = times - 1 if self.discrete else times
        return np.exp(self.log_density(times) - self.log_survival(just_before))

    def cumulative_hazard(self, times: np.ndarray) -> np.ndarray:
        """Return the integral of the hazard up to each time, or its sum if time is discrete."""
        if not self.discrete:
            return -self.log_survival(times)
        periods = times.clip(min=0).astype(int)
        log_survival = self.log_survival(np.arange(periods.max() + 1.0))
        return take_last(-np.expm1(np.diff(log_survival, prepend=0)).cumsum(axis=-1), periods)

    def event_rate(self, times: np.ndarray) -> np.ndarray:
        """Return the rate of a recurrent event, after which the subject stays at risk.

        It differs from the hazard only in an average over frailties. See `averaged.Averaged`.
        """
        return self.hazard(times)

    def expected_events(self, times: np.ndarray) -> np.ndarray:
        """Return the expected number of recurrent events up to each time."""
        return self.cumulative_hazard(times)

    # Related distributions

    def given(self, start: np.ndarray) -> "Predictive":
        """Condition on the outcome exceeding ``start``, which has shape (rows or 1, 1)."""
        return Truncated(self, start, _HIGHEST)

    def censored(self, low: np.ndarray, high: np.ndarray) -> "Predictive":
        """Return the distribution of the outcome after it is clipped to these bounds."""
        return Censored(self, low.astype(float), high.astype(float))


class LogSpacePredictive(Predictive):
    """A `Predictive` whose subclass defines `log_density` and `log_cdf`, for accurate tails.

    Attributes
    ----------
    n_classes : int
        If the outcome's values are the codes of classes, the number of classes. Otherwise 0.
    """

    n_classes = 0

    def log_density(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        return log_difference(0.0, self.log_cdf(values))

    def log_proba(self) -> np.ndarray:
        return self.log_density(np.arange(float(self.n_classes)))

    def proba(self) -> np.ndarray:
        return np.exp(self.log_proba())

    def density(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.log_density(values))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return np.exp(self.log_cdf(values))


class Truncated(LogSpacePredictive):
    """The distribution ``base``, given that ``low < Y <= high``. The bounds are like points."""

    def __init__(self, base: Predictive, low: np.ndarray, high: np.ndarray) -> None:
        self._base, self._low, self._high = base, low, high
        self.discrete, self.atoms = base.discrete, base.atoms
        self._log_mass = base.log_between(low, high)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        above_low = values > self._low if self.discrete else values >= self._low
        inside = above_low & (values <= self._high)
        return np.where(inside, self._base.log_density(values) - self._log_mass, -np.inf)

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self._base.log_between(self._low, self._clip(values)) - self._log_mass, 0)

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        values = self._clip(values)
        if np.isposinf(self._high).all():
            above = np.where(values == np.inf, -np.inf, self._base.log_survival(values))
        else:
            above = self._base.log_between(values, self._high)
        return np.minimum(above - self._log_mass, 0)

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        # If little probability lies between the bounds, the sum in `base_q` loses it to rounding.
        if self.discrete or self._log_mass.min() < np.log(1e-6):
            return super().quantiles(q)
        base_q = self._base.cdf(self._low) + q * np.exp(self._log_mass)
        return self._clip(self._base.quantiles(np.minimum(base_q, np.nextafter(1, 0))))

    def mean(self) -> np.ndarray:
        above_zero = self.discrete and np.isposinf(self._high).all() and not self._low.any()
        if above_zero and not self._base.cdf(self._low - 1).any():
            # Only the value 0 is left out, as in a hurdle model, and it adds nothing to the mean.
            return self._base.mean() / np.exp(self._log_mass[..., 0])
        return super().mean()

    def _clip(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self._low, self._high)


class Censored(LogSpacePredictive):
    """The distribution ``base``, with values beyond ``low`` and ``high`` recorded at those bounds.

    As in ``pm.Censored``, the "density" at a bound is the probability of that bound.
    """

    def __init__(self, base: Predictive, low: np.ndarray, high: np.ndarray) -> None:
        self._base, self._low, self._high = base, low, high
        self.discrete = base.discrete
        # The first row's bounds are often those of all the rows.
        self.atoms = np.union1d(
            base.atoms, [x for x in (*low.flat[:1], *high.flat[:1]) if np.isfinite(x)]
        )

    def log_density(self, values: np.ndarray) -> np.ndarray:
        base, low, high = self._base, self._low, self._high
        at_high = base.log_survival(high - 1 if self.discrete else high)
        places = [(values < low) | (values > high), values == low, values == high]
        return np.select(places, [_LOWEST, base.log_cdf(low), at_high], base.log_density(values))

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        outside = [values < self._low, values >= self._high]
        return np.select(outside, [-np.inf, 0.0], self._base.log_cdf(values))

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        outside = [values < self._low, values >= self._high]
        return np.select(outside, [0.0, -np.inf], self._base.log_survival(values))

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        return np.clip(self._base.quantiles(q), self._low, self._high)

    def partial_mean(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        base = self._base
        total = base.partial_mean(np.maximum(low, self._low), np.minimum(high, self._high))
        # Each bound also receives all the probability that lies beyond it.
        for bound, log_beyond in ((self._low, base.log_cdf), (self._high, base.log_survival)):
            is_included = np.isfinite(bound) & (bound > low) & (bound <= high)
            total = total + np.where(is_included, bound * np.exp(log_beyond(bound)), 0.0)
        return total
