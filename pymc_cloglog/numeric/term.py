"""The conjugate form of a `Numeric` outcome.

Each round draws three latent variables for each row: whether it is wild, where its latent number
lies if its value is tied, and the factor on its precision that makes Student's t a normal. The row
is then a normal observation, which is conjugate with both kinds of forest.
"""

from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_cloglog.data import read_continuous
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.families.likelihoods.likelihood import row_weights
from pymc_cloglog.families.terms import (
    STEP_NEEDS_WHOLE_WEIGHTS,
    Kind,
    Slot,
    SlotValues,
    Statistics,
    Term,
    can_repeat,
    repeated_rows,
)
from pymc_cloglog.numeric import errors
from pymc_cloglog.numeric.transformation import LatentBins, Transformation

_IMPOSSIBLE = 1e-190  # A value beyond the floor or the ceiling has a likelihood below this.


def has_conjugate_form(is_tied: np.ndarray, weights: np.ndarray) -> bool:
    """Return whether every tied row's weight is whole, and the weights are small enough to repeat.

    A fractional power of a probability is no mixture of normals, but that of a density is.
    """
    return not np.any(weights[is_tied] % 1) and can_repeat(np.ceil(weights))


class NumericTerm(Term):
    """The likelihood given the latent variables of each *unit*, which is one repeat of a row.

    A row of weight 2.5 is three units, whose likelihoods are raised to the powers 1, 1 and 0.5.

    Attributes
    ----------
    rows, bin : ndarray of int, of shape (units,)
        Each unit's row, and the bin that holds its value.
    power : ndarray of shape (units,)
        The unit's power, or 0 while it is wild.
    part, excess : ndarray of shape (units,)
        The latent number is `part` of the way through its latent bin, so that it moves with the
        bin. A heap at either end has no width, and there it lies `excess` past the bin's start.
    factor : ndarray of shape (units,)
        The factor on the unit's precision, or 0 while it is wild.
    is_searching : bool
        If true, the rows within the bins' ends are neither wild nor given small factors. A few
        rows that a covariate sets far apart then pull the forest to them.
    """

    is_searching = False

    def __init__(
        self, loc: Variable, log_precision: Variable, bends: Variable, **data: Variable
    ) -> None:
        self.data = data
        self.slots = {
            "loc": Slot(loc, ("normal",), level="mean"),
            "precision": Slot(log_precision, ("log-gamma", "gamma")),
            "bends": Slot(bends),
        }

    def prepare(self, **data: Any) -> None:
        self.observed = read_continuous(data["observed"], "observed")
        self.map = Transformation(data["bins"], data["limits"])
        weights = row_weights(data["weights"], len(self.observed))
        refuse_rows(
            self.map.read(self.observed).is_tied & (weights % 1 != 0),
            "weights is not a whole number",
            STEP_NEEDS_WHOLE_WEIGHTS,
        )
        self.rows = repeated_rows(np.ceil(weights))
        repeat = np.arange(len(self.rows)) - np.searchsorted(self.rows, self.rows)
        self._powers = np.minimum(weights[self.rows] - repeat, 1)
        y = self.observed[self.rows]
        self._values = values = self.map.read(y)
        self._wild, self._tied = self.map.wild(y, values.is_tied), np.flatnonzero(values.is_tied)
        lower, upper, width, *_ = self.map.bins
        self.bin, self._has_width = values.bin, width[values.bin] > 0
        is_bounded = (values.low.beyond == 0) & (values.high.beyond == 0)
        self._is_inner = is_bounded & (lower[0] <= y) & (y <= upper[-1])
        self._bends: np.ndarray | None = None
        at_start = self.map.regular(values, self.map.latent_bins(0 * lower), 0.0, 1.0)
        refuse_rows(
            np.isin(np.arange(len(weights)), self.rows[at_start + self._wild < _IMPOSSIBLE]),
            "observed is far outside the values that the model was built on",
            "Build the model again on these rows.",
        )

    def shape(self, slot: str) -> tuple[int, ...]:
        return self.map.bins.lower.shape if slot == "bends" else self.observed.shape

    def latent_bins(self, current: SlotValues) -> LatentBins:
        if (bends := current["bends"].value) is not self._bends:
            self._bends, self._latent_bins = bends, self.map.latent_bins(bends)
        return self._latent_bins

    def by_unit(self, values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, self.observed.shape)[self.rows]

    def augment(self, rng: np.random.Generator, current: SlotValues) -> None:
        values, bins, limits = self._values, self.latent_bins(current), self.map.limits
        loc, log_precision = (self.by_unit(current[slot].value) for slot in ("loc", "precision"))
        scale = self.map.scale(log_precision)
        regular = self.map.regular(values, bins, loc, scale)
        odds = limits.chance / (1 - limits.chance) * (self._wild / regular) ** self._powers
        is_wild = rng.random(len(odds)) * (1 + odds) > 1
        if self.is_searching:
            is_wild &= ~self._is_inner | (regular == 0)
        self.power = np.where(is_wild, 0.0, self._powers)

        lowest, error = ((end.latent(bins) - loc) / scale for end in (values.low, values.high))
        tied = self._tied
        error[tied] = errors.draw_between(rng, lowest[tied], error[tied])
        error[is_wild] = 0.0
        past_start = loc + error * scale - bins.starts[self.bin]
        self.part = np.where(self._has_width, past_start / bins.widths[self.bin], 0.0)
        self.excess = np.where(self._has_width, 0.0, past_start)

        # With the precision p, the residual r and x = p * least_scale**2, a unit's likelihood is
        # sqrt(p) * (1 + x)**2 * (1 + x + p * r**2 / 4)**-2.5, raised to its power. Each negative
        # power is an integral over a gamma variable, and (1 + x)**2 is a sum of three powers of p.
        inflation = 1 + np.exp(log_precision) * limits.least_scale**2
        self._factor = 2 * rng.standard_gamma(2.5 * self.power) / (inflation * (4 + error**2))
        rest = rng.standard_gamma(2 * (1 - self.power) * ~is_wild) / inflation
        self._least_squares = 2 * (2 * self._factor + rest) * limits.least_scale**2
        self._events = self.power / 2 + rng.binomial(2 * ~is_wild, 1 - 1 / inflation)
        self.factor = self._factor
        if self.is_searching:
            self.factor = np.where(self._is_inner, self.power / inflation, self._factor)

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        starts, widths = self.latent_bins(current)
        latent = starts[self.bin] + self.part * widths[self.bin] + self.excess
        residual = latent - self.by_unit(current["loc"].value)
        precision = self.by_unit(current["precision"].exp)
        if slot == "loc":
            sums = precision * self.factor, precision * self.factor * residual
        else:
            sums = self._events, precision * (self._factor * residual**2 + self._least_squares) / 2
        count, weight = (np.bincount(self.rows, x, len(self.observed)) for x in sums)
        return count, weight
