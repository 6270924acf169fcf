"""Latent event times for rows of any weight, at a cost that does not grow with the weight.

A row whose event lies in an interval of cumulative hazard ``H`` has the likelihood
``(1 - exp(-H)) ** w``. With ``n = ceil(w)``, that is the product of two factors:

- ``(1 - exp(-H)) ** n``, for ``n`` events in the interval. The sampler needs only their number in
  each bin, and the sum of their times there.
- ``(1 - exp(-H)) ** -(n - w)``, which is a negative binomial series in ``exp(-H)``. Its latent
  count acts as so many rows that survive the interval.
"""

import numpy as np

_MOST_DRAWN_SINGLY = 32
# After this many binary digits, the rest of a sum of times enters the likelihood as a normal
# variable would, up to the rounding of a float64.
_DIGITS = 14
# Beyond this hazard, the truncation of an exponential changes nothing in a float64.
_SURE_HAZARD = 40.0
_LARGEST_POISSON_MEAN = 1e18
_LEAST_HAZARD = 1e-100


class WeightedIntervals:
    """The cells, each of one row in one bin, that the intervals ``(lower, upper]`` cover.

    Attributes
    ----------
    row, bin : ndarray
        Of each cell, as (intervals, the most bins that any covers).
    count, exposure : ndarray
        The events and the time at risk in each cell, as last drawn.
    """

    def __init__(
        self,
        edges: np.ndarray,
        row: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        first, last = np.searchsorted(edges, lower, "right") - 1, np.searchsorted(edges, upper) - 1
        # Shorter intervals are padded in front, since a multinomial draw favours its last cell.
        bins = last[:, None] - np.arange((last - first).max(initial=0), -1, -1)
        self.bin, self.row = bins.clip(min=0), np.broadcast_to(row[:, None], bins.shape)
        ends = np.minimum(np.append(edges[1:], np.inf)[self.bin], upper[:, None])
        starts = np.maximum(edges[self.bin], lower[:, None])
        self._length = (ends - starts) * (bins >= first[:, None])
        self._events = np.ceil(weights.clip(max=2**62)).astype(np.int64)
        self._surplus = np.ceil(weights) - weights
        self.count = self.exposure = np.zeros(bins.shape)

    def rates(self, rate: np.ndarray) -> np.ndarray:
        """Each cell's entry in (stages or 1, rows)."""
        return rate[self.bin if len(rate) > 1 else 0, self.row]

    def draw(self, rng: np.random.Generator, rate: np.ndarray, base: np.ndarray) -> None:
        hazard = self._length * (self.rates(rate) * base[self.bin]).clip(max=1e200)
        hazard = np.where(self._length > 0, hazard.clip(min=_LEAST_HAZARD), 0)
        self.count = _events_by_bin(rng, self._events, hazard)
        later = self._events[:, None] - self.count.cumsum(axis=1)
        survivors = _survivors(rng, self._surplus, hazard.sum(axis=1))
        within = truncated_exponential_sums(rng, self.count, hazard)
        self.exposure = self._length * (within + later + survivors[:, None])


def _events_by_bin(rng: np.random.Generator, n: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    if hazard.shape[1] == 1:
        return n[:, None]
    before = np.pad(hazard[:, :-1], [(0, 0), (1, 0)]).cumsum(axis=1)
    chance = np.exp(-before) * -np.expm1(-hazard)
    return rng.multinomial(n, chance / chance.sum(axis=1, keepdims=True))


def _survivors(rng: np.random.Generator, surplus: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    mean = rng.standard_gamma(surplus) * np.exp(-hazard) / -np.expm1(-hazard)
    drawn = rng.poisson(mean.clip(max=_LARGEST_POISSON_MEAN))
    return np.where(mean < _LARGEST_POISSON_MEAN, drawn, mean)


def truncated_exponential_sums(
    rng: np.random.Generator, n: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """For each entry, the sum of ``n`` exponential variables truncated to (0, 1)."""
    few, sure = n <= _MOST_DRAWN_SINGLY, rate > _SURE_HAZARD
    sums = np.zeros(n.shape)
    for chosen, draw in ((few, _singly), (~few & ~sure, _by_digits), (~few & sure, _untruncated)):
        if chosen.any():
            sums[chosen] = draw(rng, n[chosen], rate[chosen])
    return sums


def _singly(rng: np.random.Generator, n: np.ndarray, rate: np.ndarray) -> np.ndarray:
    entry = np.repeat(np.arange(len(n)), n)
    times = -np.log1p(rng.random(len(entry)) * np.expm1(-rate)[entry]) / rate[entry]
    return np.bincount(entry, times, len(n))


def _by_digits(rng: np.random.Generator, n: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The binary digits of a truncated exponential are independent, so their sums are binomial."""
    worth = 0.5 ** np.arange(1, _DIGITS + 1)
    ones = rng.binomial(n[:, None], 1 / (1 + np.exp(rate[:, None] * worth)))
    rest = rng.normal(n * (0.5 - rate * worth[-1] / 12), np.sqrt(n / 12))
    return ones @ worth + rest * worth[-1]


def _untruncated(rng: np.random.Generator, n: np.ndarray, rate: np.ndarray) -> np.ndarray:
    return rng.standard_gamma(n) / rate
