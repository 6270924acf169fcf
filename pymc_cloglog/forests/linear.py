"""The option ``linear=``: which columns get a slope, and the prior on those slopes.

A *coefficient* is a slope times its column's standard deviation, over the forest's ``sigma``. It
has no unit, and its prior is Student's t. The heavy tails let a trend be far larger than what the
trees add to it, as it is in most series.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cloglog.data import Schema
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.values import column_name
from pymc_cloglog.trees.lines import Line, columns_of

_DEGREES = 4.0  # of freedom, in a coefficient's prior
_SECONDS_A_DAY = 86_400.0


def read_linear(linear: Any, schema: Schema) -> tuple[int, ...]:
    """Return the positions of the columns that ``linear`` names, in its order."""
    if linear is None:
        return ()
    names = [linear] if isinstance(linear, str) else linear
    if not pd.api.types.is_list_like(names, allow_sets=False) or isinstance(names, dict):
        raise TypeError(f"linear must list columns' names, as in ['time'], but is {linear!r}.")
    positions: list[int] = []
    for name in names:
        if column_name(name) not in schema.names:
            raise ValueError(
                f"linear names {name!r}, which is not a column of X. The columns are "
                f"{first_few(schema.names)}."
            )
        position = schema.names.index(column_name(name))
        if schema.columns[position].has_levels:
            raise ValueError(
                f"linear names the column {name!r}, which holds text or categories, and so has no "
                "slope. Convert it to numbers, or to dates with pd.to_datetime."
            )
        if position in positions:
            raise ValueError(f"linear names {name!r} twice. Name each column once.")
        positions.append(position)
    return tuple(positions)


def in_own_units(lines: np.ndarray, schema: Schema) -> np.ndarray:
    """Return the slopes of ``lines`` (..., lines, 3) as the user sees them, as (..., lines).

    A date is encoded in seconds, but its slope is for a day, as a duration's is.
    """
    kinds = (schema.columns[j].kind for j in columns_of(lines))
    return lines[..., 2] * [_SECONDS_A_DAY if kind == "date" else 1.0 for kind in kinds]


class SlopePrior(NamedTuple):
    """The prior on one function's lines, at some training rows. Each array has shape (lines,)."""

    columns: tuple[int, ...]
    centres: np.ndarray  # each column's mean
    units: np.ndarray  # the slope that a coefficient of 1 stands for; 0 if the column is constant
    signs: np.ndarray  # 1 or -1 if the column is monotone, and its slope must have that sign

    @classmethod
    def at_rows(
        cls, X: np.ndarray, columns: tuple[int, ...], sigma: float, signs: np.ndarray | None
    ) -> "SlopePrior":
        """Return the prior for the encoded rows ``X``. ``signs`` is `ForestSpec.signs`."""
        centres, units = np.zeros((2, len(columns)))
        for k, column in enumerate(columns):
            x = np.asarray(X[:, column], float)
            x = x[~np.isnan(x)]
            if len(x) and x.min() < x.max():
                size = abs(x).max()  # Dividing by this keeps the squares from overflowing.
                centres[k], units[k] = size * (x / size).mean(), sigma / (size * (x / size).std())
        of_lines = np.zeros(len(columns)) if signs is None else signs[list(columns)]
        return cls(columns, centres, units, of_lines)

    def lines(self, coefficients: np.ndarray) -> tuple[Line, ...]:
        slopes = coefficients * self.units
        return tuple(map(Line, self.columns, self.centres.tolist(), slopes.tolist()))

    def coefficients(self, lines: tuple[Line, ...]) -> np.ndarray:
        slopes = np.array([line.slope for line in lines])
        return np.divide(slopes, self.units, out=np.zeros(len(lines)), where=self.units > 0)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the coefficients."""
        drawn = rng.standard_t(_DEGREES, len(self.columns))
        return np.where(self.signs, self.signs * abs(drawn), drawn)

    def logp(self, coefficients: np.ndarray) -> float:
        """Return the log density of the coefficients, up to a constant."""
        total = 0.0  # For so few numbers, a loop is several times faster than NumPy.
        for sign, x in zip(self.signs.tolist(), coefficients.tolist(), strict=True):
            total += math.log1p(x * x / _DEGREES) if sign * x >= 0 else math.inf
        return -(_DEGREES + 1) / 2 * total
