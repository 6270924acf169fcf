"""The map that carries a bounded outcome to the whole line, where a mixture of normals fits it.

It is a logarithm with one bound, a logit with two, and nothing with none. ``xp`` is NumPy or
``pytensor.tensor``, so that sampling and predicting share one formula.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.data import read_continuous
from pymc_cloglog.data.messages import refuse_rows


class Bounds(NamedTuple):
    """Either may be infinite."""

    lower: Any = -np.inf
    upper: Any = np.inf

    def to_line(self, y: Any, xp: ModuleType = np) -> Any:
        """Infinite at a bound and beyond it."""
        above, below = self._log_distances(y, xp)
        return xp.where(xp.isinf(self.lower) & xp.isinf(self.upper), y, above - below)

    def from_line(self, z: Any, xp: ModuleType = np) -> Any:
        lower, upper = self
        with np.errstate(over="ignore", invalid="ignore"):
            between = lower + (upper - lower) / (1 + xp.exp(-z))
            with_lower = xp.where(xp.isinf(upper), lower + xp.exp(z), between)
            without_lower = xp.where(xp.isinf(upper), z, upper - xp.exp(-z))
        return xp.where(xp.isinf(lower), without_lower, with_lower)

    def log_slope(self, y: Any, xp: ModuleType = np) -> Any:
        """The log Jacobian of `to_line`. It is minus infinity where the outcome cannot be."""
        width = self.upper - self.lower
        slope = xp.where(xp.isinf(width), 0.0, xp.log(width)) - sum(self._log_distances(y, xp))
        return xp.where((y > self.lower) & (y < self.upper), slope, -np.inf)

    def read(self, observed: Any) -> np.ndarray:
        """The outcome on its own scale, checked."""
        y = read_continuous(observed)
        refuse_rows(
            (y <= self.lower) | (y >= self.upper),
            f"observed is not strictly between the bounds {self.lower:g} and {self.upper:g}",
            "Widen bounds=, or leave those rows out and give them their own Binary model.",
        )
        return y

    def _log_distances(self, y: Any, xp: ModuleType) -> tuple[Any, Any]:
        with np.errstate(divide="ignore", invalid="ignore"):
            above = xp.where(xp.isinf(self.lower), 1.0, xp.maximum(y - self.lower, 0))
            below = xp.where(xp.isinf(self.upper), 1.0, xp.maximum(self.upper - y, 0))
            return xp.log(above), xp.log(below)


def read_bounds(bounds: Any) -> Bounds:
    cure = "such as (0, None) for a positive outcome, or (0, 100) for a percentage"
    try:
        lower, upper = (None, None) if bounds is None else bounds
        found = Bounds(
            -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"bounds must be two fixed numbers, {cure}. It is {bounds!r}.") from error
    if not found.lower < found.upper:
        raise ValueError(f"bounds must give the lower one first, {cure}. It is {bounds!r}.")
    return found
