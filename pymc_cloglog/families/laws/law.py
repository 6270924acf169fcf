"""The distributions that do not come from PyMC's formulas: SciPy's, von Mises, and mixtures.

Each parameter has shape (draws, rows, 1), so that it broadcasts against an axis of points.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_cloglog.families.predictive import LogSpacePredictive, Predictive


class ScipyLaw(LogSpacePredictive):
    """The continuous distribution ``scipy.stats.{name}``, with its positional arguments."""

    def __init__(self, *arguments: np.ndarray, name: str) -> None:
        self._distribution: Any = getattr(stats, name, None)
        self._arguments = arguments
        if not isinstance(self._distribution, stats.rv_continuous):
            raise ValueError(f"SciPy has no continuous distribution {name!r}.")

    def log_density(self, values: np.ndarray) -> np.ndarray:
        return self._distribution.logpdf(values, *self._arguments)

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        return self._distribution.logcdf(values, *self._arguments)

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        return self._distribution.logsf(values, *self._arguments)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self._distribution.cdf(values, *self._arguments)

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        return self._distribution.ppf(q, *self._arguments)

    def mean(self) -> np.ndarray:
        mean = self._distribution.mean(*self._arguments)[..., 0]
        return np.where(np.isinf(mean), np.nan, mean)


class VonMisesLaw(LogSpacePredictive):
    """An angle between -pi and pi. Its mean is the direction ``mu``, brought into that range."""

    def __init__(self, mu: np.ndarray, kappa: np.ndarray) -> None:
        self._mu, self._kappa = np.broadcast_arrays((mu + np.pi) % (2 * np.pi) - np.pi, 1.0 * kappa)

    def log_density(self, values: np.ndarray) -> np.ndarray:
        log_constant = np.log(2 * np.pi * special.i0e(self._kappa))
        log_density = self._kappa * (np.cos(values - self._mu) - 1) - log_constant
        return np.where(abs(values) <= np.pi, log_density, -np.inf)

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        # SciPy's cdf starts opposite to `mu`, and rises by 1 with every turn of the circle.
        at_values = stats.vonmises.cdf(values.clip(-np.pi, np.pi), self._kappa, self._mu)
        at_start = stats.vonmises.cdf(-np.pi, self._kappa, self._mu)
        return np.where(values >= np.pi, 0.0, np.log((at_values - at_start).clip(0, 1)))

    def mean(self) -> np.ndarray:
        return self._mu[..., 0]


class MixtureLaw(LogSpacePredictive):
    """A mixture of any distributions. ``weights`` has a further last axis, over the components.

    ``has_atom`` says that the first component is a point mass. If the others are continuous, the
    "density" at that point is its probability, as in PyMC's hurdle models.
    """

    def __init__(
        self, weights: np.ndarray, components: Sequence[Predictive], has_atom: bool
    ) -> None:
        self._parts = list(zip(np.moveaxis(weights, -1, 0), components, strict=True))
        self.discrete = all(component.discrete for component in components)
        self._has_atom = has_atom and not self.discrete

    def log_density(self, values: np.ndarray) -> np.ndarray:
        terms = self._log_terms("log_density", values)
        total = np.logaddexp.reduce(terms)
        return np.where(terms[0] > -np.inf, terms[0], total) if self._has_atom else total

    def log_cdf(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(np.logaddexp.reduce(self._log_terms("log_cdf", values)), 0)

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(np.logaddexp.reduce(self._log_terms("log_survival", values)), 0)

    def mean(self) -> np.ndarray:
        return np.asarray(sum(weight[..., 0] * part.mean() for weight, part in self._parts))

    def partial_mean(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        terms = (weight * part.partial_mean(low, high) for weight, part in self._parts)
        return np.asarray(sum(terms))

    def _log_terms(self, method: str, values: np.ndarray) -> Sequence[np.ndarray]:
        """Return, for each component, its log weight plus the result of its ``method``."""
        terms = (np.log(weight) + getattr(part, method)(values) for weight, part in self._parts)
        return np.broadcast_arrays(*terms)
