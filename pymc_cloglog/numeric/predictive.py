"""The distribution of a `Numeric` outcome under a batch of posterior draws."""

import numpy as np

from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.families.roots import first_guess
from pymc_cloglog.numeric import errors
from pymc_cloglog.numeric.transformation import Transformation

_NEARLY_0, _NEARLY_1 = 1e-15, 1 - 1e-15


class Transformed(Predictive):
    """The model of `transformation`. Every argument has a first axis of draws.

    ``loc`` and ``log_precision`` may also have an axis of rows. ``bends`` has one of bins. The
    arrays ``bins`` and ``limits`` are the same in every draw.
    """

    def __init__(
        self,
        loc: np.ndarray,
        log_precision: np.ndarray,
        bends: np.ndarray,
        bins: np.ndarray,
        limits: np.ndarray,
    ) -> None:
        self._map = Transformation(bins[0], limits[0])
        self._bins, self._chance = self._map.latent_bins(bends), self._map.limits.chance
        self._loc, self._scale = (
            x.reshape(len(x), -1, 1) for x in (loc, self._map.scale(log_precision))
        )
        self.discrete = bool(self._map.limits.step)
        (lower, upper, *_), (floor, ceiling, *_) = self._map.bins, self._map.limits
        atoms = np.append(lower[lower == upper], [floor, ceiling])
        self.atoms = np.unique(atoms[np.isfinite(atoms)])

    def density(self, values: np.ndarray) -> np.ndarray:
        read = self._map.read(values)
        regular = self._map.regular(read, self._bins, self._loc, self._scale)
        return self._mixed(regular, self._map.wild(values, read.is_tied))

    def cdf(self, values: np.ndarray) -> np.ndarray:
        error, wild = self._errors_and_wild_cdf(values)
        return self._mixed(errors.survival(-error), wild)

    def log_survival(self, values: np.ndarray) -> np.ndarray:
        error, wild = self._errors_and_wild_cdf(values)
        return np.log(self._mixed(errors.survival(error), 1 - wild))

    def quantiles(self, q: np.ndarray) -> np.ndarray:
        return self.invert(self.cdf, q, near=first_guess(self._regular_quantiles, q))

    def mean(self) -> np.ndarray:
        """Return the mean, as (draws, rows). The rounding of values outside heaps is ignored."""
        (lower, upper, *_), (floor, ceiling, *_) = self._map.bins, self._map.limits
        starts, widths = self._bins
        slopes = (upper - lower) / np.where(widths > 0, widths, 1)
        # The first bin's line starts at the floor and the last one's stops at the ceiling. Without
        # a floor, the first line is added whole, and its mean is its value at the mean.
        first, last = (
            starts[:, k] + widths[:, k] * (end - lower[k]) / (upper[k] - lower[k] or 1)
            for k, end in ((0, floor), (-1, ceiling))
        )
        kinks = np.column_stack([first, starts[:, 1:], last])
        changes = np.diff(slopes, prepend=0, append=0)
        jumps = np.broadcast_to(np.pad(lower[1:] - upper[:-1], 1), kinks.shape)
        loc, scale = np.broadcast_arrays(self._loc[..., 0], self._scale[..., 0])
        if np.isfinite(floor):
            total = np.full(loc.shape, floor)
        else:
            total = lower[0] + slopes[:, :1] * (loc - starts[:, :1])
        used = slice(0 if np.isfinite(floor) else 1, None if np.isfinite(ceiling) else -1)
        arrays = loc, scale, kinks[:, used], changes[:, used], jumps[:, used]
        errors.add_means(*(np.array(x, float, order="C") for x in arrays), total)
        return self._mixed(total.clip(floor, ceiling), self._map.wild_mean())

    def _mixed(self, regular: np.ndarray, wild: np.ndarray) -> np.ndarray:
        return (1 - self._chance) * regular + self._chance * wild

    def _errors_and_wild_cdf(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the greatest error that gives at most each value, and a wild row's cdf there."""
        end = np.floor(values) + 0.5 if self.discrete else values
        latent = self._map.place(end, "right").latent(self._bins)
        return (latent - self._loc) / self._scale, self._map.wild_cdf(end)

    def _regular_quantiles(self, q: np.ndarray) -> np.ndarray:
        error = errors.inverse_survival(1 - np.clip(q, _NEARLY_0, _NEARLY_1))
        latent = self._loc + error * self._scale
        return self._map.rounded(self._map.outcome(latent, self._bins))
