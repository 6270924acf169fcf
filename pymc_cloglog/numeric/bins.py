"""Choose the bins of a `Numeric` outcome's transformation, and its limits, before sampling.

A *heap* is a value that many rows share, such as a cost of zero. It gets a bin of its own, whose
lower and upper ends are equal. The other bins are ranges, which are narrower in rank toward the
tails. Costs with many zeros might get the bins [0, 0], [0, 14], [14, 90], [90, 800], [800, 5000].

A saved fit holds all this. So every end of a range is a mean of several rows' values, and the two
most extreme rows on each side have no part in any.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, ndtr, ndtri

# A heap holds at least this many rows, and this share of them.
_LEAST_HEAP, _LEAST_HEAP_SHARE = 5, 0.02
# An end of a range is the mean of this many neighbouring values. A range holds at least as many.
_WINDOW = 3
# The rank of the outermost ends, counted in rows from each extreme.
_OUTERMOST = 3.5
_MOST_RANGES = 32
# The prior standard deviation of the change in the logarithm of the transformation's slope, from
# one range to the next. A heap's width has little to do with its neighbours', so it gets more.
_BEND, _BEND_AT_HEAP = 0.5, 2.0
# Without a least scale for the errors, a noiseless outcome would hold the trees ever more tightly,
# until none could move. The latent numbers have a standard deviation near 1.
_LEAST_SCALE = 0.015
# The number of wild values that are expected, among all the rows.
_EXPECTED_WILD = 0.5


class Bins(NamedTuple):
    """The columns of ``{name}_bins``, each of shape (bins,). `transformation` explains them."""

    lower: Any
    upper: Any
    width: Any  # on the latent scale, before any bend; 0 for a heap at either end
    bend: Any  # the prior standard deviation of the bend at the bin's lower end
    scaling: Any  # the latent widths are scaled so that `scaling @ widths` is 1
    centring: Any  # the first bin starts at `-centring @ widths`


class Limits(NamedTuple):
    """The entries of ``{name}_limits``."""

    floor: Any  # the least regular value, or minus infinity
    ceiling: Any  # the greatest regular value, or infinity
    step: Any  # 1 if the outcome is modelled as a whole number, and otherwise 0
    least_scale: Any  # of the errors, on the latent scale
    # A row is wild with this chance. Then `arcsinh((y - centre) / spread)` is uniform, for `y`
    # between `low` and `high`.
    chance: Any
    centre: Any
    spread: Any
    low: Any
    high: Any


class _Sample:
    """The distinct values of an outcome in increasing order, with the weight that each holds."""

    def __init__(self, y: np.ndarray, weights: np.ndarray) -> None:
        self.values, places = np.unique(y, return_inverse=True)
        self.rows, self.counts = np.bincount(places), np.bincount(places, weights)
        self.ranks = np.append(0, self.counts.cumsum())  # before each value, and then the total
        self.n = self.ranks[-1]

    def mean_between(self, first: float, last: float) -> float:
        """Return the mean of the values whose ranks lie between ``first`` and ``last``."""
        weights = np.diff(self.ranks.clip(first, last))
        return float(np.average(self.values[weights > 0], weights=weights[weights > 0]))


def _weighted_sample(y: np.ndarray, weights: np.ndarray) -> _Sample:
    """Leave out the rows of weight 0, and scale the other weights up to a mean of at least 1."""
    y, weights = y[weights > 0], weights[weights > 0]
    return _Sample(y, weights / min(weights.mean(), 1))


def find_heaps(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the values that many rows share. A constant outcome is one heap."""
    sample = _weighted_sample(y, weights)
    is_heap = (sample.counts >= max(_LEAST_HEAP, _LEAST_HEAP_SHARE * sample.n)) & (sample.rows > 1)
    return sample.values[is_heap | (len(sample.values) == 1)]


def choose_bins(
    y: np.ndarray, weights: np.ndarray, heaps: np.ndarray, whole: bool, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `Bins` as a table of shape (bins, 6), and the `Limits` as a vector.

    Rows of weight 0 have no effect. ``whole`` says whether the outcome is modelled as a whole
    number. The ends of its ranges then lie halfway between two whole numbers. Unless it is
    ``robust``, no row can be wild.
    """
    sample = _weighted_sample(y, weights)
    centre, spread = _centre_and_spread(sample)
    least, most = sample.values[[0, -1]]
    ends = [(heap, heap) for heap in heaps]
    for below, above in pairwise([-np.inf, *heaps, np.inf]):
        ends += pairwise(_range_ends(sample, below, above, spread, whole))
    lower, upper = np.array(sorted(ends)).T
    # An outcome that is never negative stays so, and likewise one that is never positive.
    floor = lower[0] if lower[0] == upper[0] else 0.0 if least >= 0 else -np.inf
    ceiling = upper[-1] if lower[-1] == upper[-1] else 0.0 if most <= 0 else np.inf
    # Each reach is a power of two times the spread, so that it is no row's own distance.
    distances = np.maximum([centre - least, most - centre], spread)
    below, above = spread * 2 ** np.ceil(np.log2(1.5 * distances / spread))
    low, high = centre - below, centre + above
    low = max(low, -whole / 2) if least >= 0 else low
    high = min(high, whole / 2) if most <= 0 and least < 0 else high
    chance = robust * _EXPECTED_WILD / max(sample.n, 100)
    limits = Limits(floor, ceiling, whole, _LEAST_SCALE, chance, centre, spread, low, high)
    return np.column_stack(_with_prior(sample, lower, upper, spread)), np.array(limits, float)


def _centre_and_spread(sample: _Sample) -> tuple[float, float]:
    """Return the mean of the middle half of the values, and a typical distance from it.

    Where most rows are tied, the distance is that of the others.
    """
    centre = sample.mean_between(sample.n / 4, 3 * sample.n / 4)
    distances = abs(sample.values - centre)
    differs = distances > 1e-12 * abs(centre)
    if not differs.any():
        return centre, 1e-9 * (abs(centre) or 1)
    others = _Sample(distances[differs], sample.counts[differs])
    return centre, others.mean_between(0.25 * others.n, 0.9 * others.n)


def _range_ends(
    sample: _Sample, below: float, above: float, spread: float, whole: bool
) -> np.ndarray:
    """Return the ends of the ranges between two heaps, or nothing if no row lies between them.

    ``below`` or ``above`` is infinite beyond the outermost heap. The ends are evenly spaced in the
    normal scores of their ranks.
    """
    first = sample.ranks[np.searchsorted(sample.values, below, "right")]
    last = sample.ranks[np.searchsorted(sample.values, above, "left")]
    if first == last:
        return np.empty(0)
    ranks = [first] if np.isfinite(below) else []
    reach = -ndtri(min(_OUTERMOST / sample.n, 0.5))
    n_ranges = min(round(2 * sample.n ** (1 / 3)), _MOST_RANGES)
    for rank in sample.n * ndtr(np.linspace(-reach, reach, n_ranges + 1)):
        if max([first, *ranks]) + _WINDOW <= rank <= last - _WINDOW:
            ranks.append(rank)
    ends = np.array(
        [sample.mean_between(r - _WINDOW / 2, r + _WINDOW / 2) for r in ranks if r > first]
    )
    beside_heaps = [x for x in (below + whole / 2, above - whole / 2) if np.isfinite(x)]
    ends = np.unique(np.append(np.floor(ends) + 0.5 if whole else ends, beside_heaps))
    # Tied rows can give one end twice, with different rounding errors.
    ends = ends[np.diff(ends, prepend=-np.inf) > 1e-9 * spread]
    if len(ends) > 1:
        return ends
    # Too few rows lie here to give two ends. The outermost range extends to all of them anyway.
    length = np.ceil(spread) if whole else spread
    end = ends[0] if len(ends) else sample.mean_between(0, sample.n)
    return np.array([end - length, end] if np.isfinite(above) else [end, end + length])


def _shares_below(sample: _Sample, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return the share of the rows before each bin, and then before the end of the last bin."""
    less, at_most = (
        sample.ranks[np.searchsorted(sample.values, lower[1:], side)] for side in ("left", "right")
    )
    # A range that starts at a heap's value comes after the heap's rows.
    follows_heap = (lower[:-1] == lower[1:]) & (lower[1:] < upper[1:])
    outer = min(_OUTERMOST, sample.n / 4)
    ranks = np.concatenate([[outer], np.where(follows_heap, at_most, less), [sample.n - outer]])
    return np.maximum.accumulate(ranks.clip(outer / 2, sample.n - outer / 2)) / sample.n


def _with_prior(sample: _Sample, lower: np.ndarray, upper: np.ndarray, spread: float) -> Bins:
    """Add the columns that give the transformation's prior, its scale and its level.

    Without bends, the transformation is linear, and a heap is about as wide as its rows would be
    if they were spread out. The data cannot tell the scale and the level from those of the
    predictor. So these are fixed: they are about the same as if each value were replaced by the
    normal score of its rank.
    """
    is_heap = lower == upper
    below = _shares_below(sample, lower, upper)
    # A logistic variable over 1.8 has a standard deviation of 1.
    scores, middle = logit(below) / 1.8, (below[:-1] + below[1:]) / 2
    width = np.where(is_heap, 3 * np.maximum(np.diff(scores), 0.01), (upper - lower) / spread)
    width[[0, -1]] *= ~is_heap[[0, -1]]
    bend = np.where(is_heap | np.roll(is_heap, 1), _BEND_AT_HEAP, _BEND)
    scaling = middle * (1 - middle) * (width > 0)
    scaling /= scaling @ np.maximum(np.diff(scores), 0.01) or 1
    # The level is a weighted mean of the ends. End k lies past the first by the widths before it.
    importance = below * (1 - below) * (np.append(width, 0) + np.append(0, width) > 0)
    importance /= importance.sum() or 1
    centring = 1 - importance.cumsum()[:-1] - (importance @ scores) * scaling
    return Bins(lower, upper, width, bend, scaling, centring)
