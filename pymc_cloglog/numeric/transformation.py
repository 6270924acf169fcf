"""The formulas of a `Numeric` outcome, which serve both NumPy and PyTensor as ``xp``.

The outcome is an increasing function of a latent number, ``loc + scale * error``. That function
maps a *latent bin* linearly onto each of the outcome's `Bins`. The latent bins adjoin, and their
widths are learned. Take the bins [0, 0], [0, 10] and [10, 100], with latent bins that start at -1,
-1 and 1, and have the widths 0, 2 and 1. Then a latent -3 gives 0, a latent 0 gives 5, and 1.5
gives 55. The outermost bins extend without end, so 3 gives 190.

With a small chance a row is *wild* instead. Its outcome then has a very wide distribution that is
the same for all rows, so a gross error tells nothing about the predictor.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.families.predictive import take_last
from pymc_cloglog.numeric import errors
from pymc_cloglog.numeric.bins import Bins, Limits

# This stands for an infinite latent value, which would make gradients NaN.
FAR = 1e50
_TINY = 1e-300


class LatentBins(NamedTuple):
    """Both arrays have shape (bins,), or (draws, bins)."""

    starts: Any
    widths: Any


class Places(NamedTuple):
    """Where some values of the outcome lie among the bins. Each array is shaped as the values."""

    bin: Any
    part: Any  # how far through the bin; outside [0, 1] only beyond the outermost bins
    beyond: Any  # -FAR below the floor, FAR above the ceiling, and otherwise 0

    def latent(self, bins: LatentBins) -> Any:
        return _take(bins.starts, self.bin) + self.part * _take(bins.widths, self.bin) + self.beyond


class Values(NamedTuple):
    """All that the likelihood needs of some values of the outcome. None of it is learned."""

    low: Places  # The latent numbers between `low` and `high` give the value.
    high: Places
    bin: Any  # the bin that holds it
    is_tied: Any  # whether the value has a probability, and not a density
    inverse_length: Any  # of the range that holds the value, or 0 if none does


def _take(by_bin: Any, index: Any) -> Any:
    return by_bin[index] if by_bin.ndim == 1 else take_last(by_bin[:, None], index)


class Transformation:
    """The map between an outcome and its latent scale, from the arrays of `choose_bins`."""

    def __init__(self, bins: Any, limits: Any, xp: Any = np) -> None:
        self.bins = Bins(*(bins[:, k] for k in range(len(Bins._fields))))
        self.limits = Limits(*(limits[k] for k in range(len(Limits._fields))))
        self.last, self.xp = bins.shape[0] - 1, xp

    def latent_bins(self, bends: Any) -> LatentBins:
        """Return the latent bins under ``bends``, which are standard normal under the prior.

        Each bend multiplies the widths of its own bin and of all the later ones by one factor. So
        the logarithm of the transformation's slope is a random walk.
        """
        bins, xp = self.bins, self.xp
        widths = bins.width * xp.exp((bins.bend * bends).cumsum(axis=-1))
        widths = widths / xp.maximum((bins.scaling * widths).sum(axis=-1, keepdims=True), _TINY)
        before = (bins.centring * widths).sum(axis=-1, keepdims=True)
        return LatentBins(widths.cumsum(axis=-1) - widths - before, widths)

    def scale(self, log_precision: Any) -> Any:
        """Return the scale of the errors."""
        return self.xp.sqrt(self.xp.exp(-log_precision) + self.limits.least_scale**2)

    def place(self, y: Any, side: str) -> Places:
        """Return where the latent numbers end that give at most ``y``, or on the "left", less."""
        (lower, upper, *_), (floor, ceiling, *_), xp = self.bins, self.limits, self.xp
        k = xp.maximum(xp.searchsorted(lower, y, side=side) - 1, 0)
        length = (upper - lower)[k]
        part = xp.where(length > 0, (y - lower[k]) / xp.where(length > 0, length, 1), 1)
        part = xp.where(k < self.last, xp.minimum(part, 1), part)
        below, above = (y <= floor, y > ceiling) if side == "left" else (y < floor, y >= ceiling)
        return Places(k, part, xp.where(below, -FAR, xp.where(above, FAR, 0.0)))

    def read(self, y: Any) -> Values:
        """Place some values. A whole number stands for all the values that round to it."""
        (lower, upper, *_), (floor, ceiling, step, *_), xp = self.bins, self.limits, self.xp
        y = self.rounded(y)
        passed = xp.searchsorted(upper, y, side="right")  # the bins that end at or before y
        k = xp.maximum(passed - 1, 0)
        is_heap = (passed > 0) & (y <= lower[k]) & (y >= upper[k])
        k = xp.where(is_heap, k, xp.minimum(passed, self.last))
        length = (upper - lower)[k]
        is_inside = (length > 0) & ((y >= lower[k]) | (k <= 0))
        is_at_limit = (abs(y - floor) <= 0) | (abs(y - ceiling) <= 0)
        return Values(
            self.place(y - step / 2, "left"),
            self.place(y + step / 2, "right"),
            bin=k,
            is_tied=(step > 0) | is_heap | is_at_limit,
            inverse_length=is_inside / xp.where(is_inside, length, 1),
        )

    def regular(self, values: Values, bins: LatentBins, loc: Any, scale: Any) -> Any:
        """Return each value's density or probability, if its row is not wild."""
        xp = self.xp
        low, high = ((end.latent(bins) - loc) / scale for end in values[:2])
        slope = _take(bins.widths, values.bin) * values.inverse_length / scale
        density = slope * xp.exp(errors.log_density(high, xp))
        return xp.where(values.is_tied, xp.maximum(errors.between(low, high, xp), 0), density)

    def outcome(self, latent: Any, bins: LatentBins) -> Any:
        """Return the outcome that each latent number gives, before any rounding."""
        (lower, upper, *_), xp = self.bins, self.xp
        later = bins.starts[1:] if bins.starts.ndim == 1 else bins.starts[:, None, None, 1:]
        k = (latent[..., None] > later).sum(axis=-1)
        widths = _take(bins.widths, k)
        part = (latent - _take(bins.starts, k)) / xp.where(widths > 0, widths, 1)
        return xp.clip(lower[k] + part * (upper - lower)[k], *self.limits[:2])

    def rounded(self, y: Any) -> Any:
        return self.xp.where(self.limits.step > 0, self.xp.ceil(y - 0.5) + 0.0, y)

    # The distribution of a wild row

    def wild(self, y: Any, is_tied: Any) -> Any:
        """Return each value's density, or its probability if it is tied, if its row is wild."""
        (first, last), (*_, centre, spread, low, high) = self._wild_range(), self.limits
        y, half, xp = self.rounded(y), self.limits.step / 2, self.xp
        density = ((low <= y) & (y <= high)) / (
            (last - first) * xp.sqrt(spread**2 + (y - centre) ** 2)
        )
        return xp.where(is_tied, self.wild_cdf(y + half) - self.wild_cdf(y - half), density)

    def wild_cdf(self, y: Any) -> Any:
        first, last = self._wild_range()
        return self.xp.clip((self._compressed(y) - first) / (last - first), 0, 1)

    def wild_quantiles(self, q: Any) -> Any:
        first, last = self._wild_range()
        return self.limits.centre + self.limits.spread * self.xp.sinh(first + q * (last - first))

    def wild_mean(self) -> Any:
        first, last = self._wild_range()
        rise = self.xp.cosh(last) - self.xp.cosh(first)
        return self.limits.centre + self.limits.spread * rise / (last - first)

    def _wild_range(self) -> tuple[Any, Any]:
        return self._compressed(self.limits.low), self._compressed(self.limits.high)

    def _compressed(self, y: Any) -> Any:
        return self.xp.arcsinh((y - self.limits.centre) / self.limits.spread)
