"""The predictive distribution of a stick-breaking mixture, with or without bounds on the outcome.

A bounded outcome is mapped to the whole real line, and the mixture of normals is fitted there.
`Bounds` holds that map, which the likelihood uses too.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_cloglog.data import read_continuous
from pymc_cloglog.data.messages import refuse_rows, warn
from pymc_cloglog.families.likelihoods.stages import Stages, with_rows
from pymc_cloglog.families.predictive import Predictive

# The nodes and weights of the trapezoid rule, for means over a standard normal and a standard
# logistic variable. The rule converges very fast for integrands as smooth as ours.
_Z, _X = np.arange(-6, 6.1, 0.6), np.arange(-18, 18.1, 1.0)
_NORMAL_RULE = _Z, special.softmax(-(_Z**2) / 2)
_LOGISTIC_RULE = _X, special.softmax(-2 * np.log(np.cosh(_X / 2)))
# Below this weight, a component holds so few rows that the data say little about it.
_ALMOST_EMPTY = 0.01


class Bounds(NamedTuple):
    """The bounds of an outcome, either of which may be infinite, and its map to the real line.

    The map is the identity with no bound, ``log(y - lower)`` or ``-log(upper - y)`` with one, and
    the sum of those two, which is a logit, with both. The argument ``xp`` is NumPy or
    ``pytensor.tensor``, so that sampling and predicting share one formula.
    """

    lower: Any = -np.inf
    upper: Any = np.inf

    def to_line(self, y: Any, xp: ModuleType = np) -> Any:
        """Map outcomes to the real line. The result is infinite at a bound and beyond it."""
        above, below = self._log_distances(y, xp)
        return xp.where(xp.isinf(self.lower) & xp.isinf(self.upper), y, above - below)

    def from_line(self, z: Any, xp: ModuleType = np) -> Any:
        """Invert `to_line`."""
        lower, upper = self
        with np.errstate(over="ignore", invalid="ignore"):
            between = lower + (upper - lower) / (1 + xp.exp(-z))
            with_lower = xp.where(xp.isinf(upper), lower + xp.exp(z), between)
            without_lower = xp.where(xp.isinf(upper), z, upper - xp.exp(-z))
        return xp.where(xp.isinf(lower), without_lower, with_lower)

    def log_slope(self, y: Any, xp: ModuleType = np) -> Any:
        """Return the log Jacobian of `to_line`, or minus infinity at a bound and beyond it."""
        width = self.upper - self.lower
        slope = xp.where(xp.isinf(width), 0.0, xp.log(width)) - sum(self._log_distances(y, xp))
        return xp.where((y > self.lower) & (y < self.upper), slope, -np.inf)

    def read(self, observed: Any) -> np.ndarray:
        """Return the outcomes as an array. They must lie strictly within the bounds."""
        y = read_continuous(observed)
        refuse_rows(
            (y <= self.lower) | (y >= self.upper),
            f"observed is not strictly between the bounds {self.lower:g} and {self.upper:g}",
            "Widen bounds=, or leave those rows out and give them their own Binary model.",
        )
        return y

    def _log_distances(self, y: Any, xp: ModuleType) -> tuple[Any, Any]:
        """Return the log distances of ``y`` from both bounds, or 0 where a bound is infinite."""
        with np.errstate(divide="ignore", invalid="ignore"):
            above = xp.where(xp.isinf(self.lower), 1.0, xp.maximum(y - self.lower, 0))
            below = xp.where(xp.isinf(self.upper), 1.0, xp.maximum(self.upper - y, 0))
            return xp.log(above), xp.log(below)


def read_bounds(bounds: Any) -> Bounds:
    """Check the user's ``bounds=``, in which None stands for no bound."""
    cure = "such as (0, None) for a positive outcome, or (0, 100) for a percentage"
    try:
        lower, upper = (None, None) if bounds is None else bounds
        limits = Bounds(
            -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"bounds must be two fixed numbers, {cure}. It is {bounds!r}.") from error
    if not limits.lower < limits.upper:
        raise ValueError(f"bounds must give the lower one first, {cure}. It is {bounds!r}.")
    return limits


class Mixture(Stages):
    """A mixture of normals, in which a row's component is the stage at which it stops.

    ``eta`` and ``gamma`` give the weights, as in `Stages`. ``loc`` has shape (draws,) or (draws,
    rows), and ``mu`` and ``sigma`` have shape (draws, components).

    Attributes
    ----------
    weights, means, sds : ndarray
        Each has shape (draws, rows, components).
    """

    def __init__(
        self, eta: np.ndarray, gamma: np.ndarray, loc: np.ndarray, mu: np.ndarray, sigma: np.ndarray
    ) -> None:
        super().__init__(eta, gamma)
        # Each component's means are adjacent in memory, as its weights are.
        means = np.moveaxis(np.add(with_rows(loc, 2), mu.T[..., None], order="C"), 0, -1)
        self.weights, self.means, self.sds = np.broadcast_arrays(
            self.stop_probabilities(), means, sigma[:, None]
        )

    def density(self, values: np.ndarray) -> np.ndarray:
        terms = (
            w / sd * np.exp(-0.5 * ((values - m) / sd) ** 2) for w, m, sd in self._components()
        )
        return sum(terms) / np.sqrt(2 * np.pi)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        terms = (w * special.ndtr((values - m) / sd) for w, m, sd in self._components())
        return np.minimum(sum(terms), 1.0)

    def mean(self) -> np.ndarray:
        return (self.weights * self.means).sum(-1)

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        mean = self.mean()[..., None]
        variance = (self.weights * ((self.means - mean) ** 2 + self.sds**2)).sum(-1, keepdims=True)
        # The search starts from a logistic distribution with this mean and variance.
        scale = np.sqrt(3 * variance) / np.pi

        def cdf(x: np.ndarray, is_needed: np.ndarray) -> np.ndarray:
            if is_needed.mean() > 0.5:  # Picking out so many would cost more than it saves.
                return self.cdf(x)
            pairs, below = np.nonzero(is_needed)[:2], np.zeros(x.shape)
            z = (x[is_needed][:, None] - self.means[pairs]) / self.sds[pairs]
            below[is_needed] = np.vecdot(self.weights[pairs], special.ndtr(z))
            return below

        return self.invert(cdf, q, near=(mean + scale * special.logit(q), scale), takes_mask=True)

    def _components(self) -> zip:
        """Iterate over the components' weight, mean and sd, each of shape (draws, rows, 1)."""
        return zip(
            *(np.moveaxis(x, -1, 0)[..., None] for x in (self.weights, self.means, self.sds)),
            strict=True,
        )


class BoundedMixture(Predictive):
    """The distribution of a bounded outcome whose map to the real line follows ``mixture``."""

    def __init__(self, mixture: Mixture, bounds: Bounds) -> None:
        self._mixture, self._bounds = mixture, bounds

    def density(self, values: np.ndarray) -> np.ndarray:
        on_line = self._mixture.density(self._bounds.to_line(values))
        return on_line * np.exp(self._bounds.log_slope(values))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self._mixture.cdf(self._bounds.to_line(values))

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        return self._bounds.from_line(self._mixture.quantiles(q))

    def mean(self) -> np.ndarray:
        (lower, upper), mixture = self._bounds, self._mixture
        if np.isfinite(upper - lower):
            shares = _mean_of_expit(mixture.means, mixture.sds)
            return lower + (upper - lower) * (mixture.weights * shares).sum(-1)
        # With one bound, the distance from it is a mixture of log-normal variables.
        bound, sign = (lower, 1) if np.isfinite(lower) else (upper, -1)
        with np.errstate(divide="ignore", over="ignore"):
            parts = np.exp(np.log(mixture.weights) + sign * mixture.means + mixture.sds**2 / 2)
        _warn_of_almost_empty_components(mixture.weights, parts)
        return bound + sign * parts.sum(-1)


def _mean_of_expit(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the mean of ``expit(Z)``, where ``Z`` is normal with this mean and sd.

    That is the chance that ``Z`` exceeds a standard logistic variable, so it can be integrated over
    either of the two. The integrand is smoother over the narrower one, so a small sd takes ``Z``.
    """
    narrow = sum(w * special.expit(mean + sd * z) for z, w in zip(*_NORMAL_RULE, strict=True))
    wide = sum(w * special.ndtr((mean - x) / sd) for x, w in zip(*_LOGISTIC_RULE, strict=True))
    return np.where(sd < 1.5, narrow, wide)


def _warn_of_almost_empty_components(weights: np.ndarray, parts: np.ndarray) -> None:
    """Warn if components that hold almost no rows dominate the posterior mean of any row.

    Such a component takes its sd from the prior, under which ``exp(sd**2 / 2)`` has no mean.
    ``parts`` holds what each component adds to the mean, as (draws, rows, components).
    """
    from_almost_empty = np.where(weights < _ALMOST_EMPTY, parts, 0.0).sum(-1).mean(axis=0)
    if np.any(from_almost_empty > np.median(parts.sum(-1), axis=0)):
        warn(
            "In a few draws the mean is huge, from a wide component that holds almost no rows. "
            "Take the median over the draws and not their mean, or use predict_quantiles."
        )
