"""Counts and exposures of every likelihood with stages.

Each row is a spell at risk across time bins. An ordinal outcome is the case of bins of width 1,
with an event somewhere in bin ``y``: its latent time is the truncated-exponential variable.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog.data.bins import FollowUp
from pymc_cloglog.families.terms import (
    MOST_REPEATS,
    Kind,
    Slot,
    SlotValues,
    Statistics,
    Term,
    repeated_rows,
)
from pymc_cloglog.trees.jit import kernel

# Latent event times for rows of any weight, at a cost that does not grow with the weight.
#
# A row whose event lies in an interval of cumulative hazard ``H`` has the likelihood
# ``(1 - exp(-H)) ** w``. With ``n = ceil(w)``, that is the product of two factors:
#
# - ``(1 - exp(-H)) ** n``, for ``n`` events in the interval. The sampler needs only their number in
#   each bin, and the sum of their times there.
# - ``(1 - exp(-H)) ** -(n - w)``, which is a negative binomial series in ``exp(-H)``. Its latent
#   count acts as so many rows that survive the interval.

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


# Counts and exposures of every likelihood with stages.

# A moment is a bin, and the time since that bin's left edge.
MOMENT = np.dtype([("bin", np.int64), ("part", np.float64)])


class Spells(NamedTuple):
    """The first ``len(lower)`` spells end in an event at a latent time."""

    row: np.ndarray
    weight: np.ndarray
    event: np.ndarray
    start: np.ndarray  # of MOMENT
    end: np.ndarray  # of MOMENT
    lower: np.ndarray  # of MOMENT: the latent time lies in (lower, upper]
    upper: np.ndarray
    widths: np.ndarray  # of the bins


def _moments(edges: np.ndarray, times: np.ndarray, side: str) -> np.ndarray:
    moments = np.empty(len(times), MOMENT)
    moments["bin"] = (np.searchsorted(edges, times, side) - 1).clip(min=0)  # type: ignore[call-overload]
    moments["part"] = times - edges[moments["bin"]]
    return moments


def make_spells(
    edges: np.ndarray,
    entry: np.ndarray,
    time: np.ndarray,
    upper: np.ndarray,
    event: np.ndarray,
    weights: np.ndarray,
) -> Spells:
    """Rows at risk in ``(entry, time]``. Where ``upper > time``, the event lies between them."""
    interval = upper > time
    latent, known = repeated_rows(weights * interval), np.flatnonzero(~interval)
    row = np.append(latent, known)
    return Spells(
        row=row,
        weight=np.append(np.ones(len(latent)), weights[known]),
        event=(interval | event)[row],
        start=_moments(edges, entry[row], "left"),
        end=_moments(edges, time[row], "left"),
        lower=_moments(edges, time[latent], "right"),
        upper=_moments(edges, upper[latent], "left"),
        widths=np.append(np.diff(edges), np.inf),
    )


def passages(
    stages: int, entered: np.ndarray, passed: np.ndarray, stopped: np.ndarray, weights: np.ndarray
) -> Spells:
    """Spells in discrete time: see `hazards.passage_logp`."""
    edges = np.arange(float(stages))
    return make_spells(edges, entered, passed, passed + stopped, stopped, weights)


@kernel
def _span(spells: Spells, first: np.record, last: np.record, k: int) -> tuple[float, float]:
    """Where the time between two moments begins in bin ``k``, and how long it lasts there."""
    begin = first.part if k == first.bin else 0.0
    return begin, (last.part if k == last.bin else spells.widths[k]) - begin


@kernel
def _draw_times(
    rng: np.random.Generator, spells: Spells, rate: np.ndarray, base: np.ndarray
) -> None:
    top = len(rate) - 1
    for i in range(len(spells.lower)):
        lower, upper, row = spells.lower[i], spells.upper[i], spells.row[i]
        total = 0.0
        for k in range(lower.bin, upper.bin + 1):
            total += _span(spells, lower, upper, k)[1] * base[k] * rate[min(k, top), row]
        # An exponential has no memory, so wrapping it round truncates it, with no logarithm.
        laps = rng.standard_exponential() / total if total > 1e-8 else rng.random()
        left = (laps - np.floor(laps)) * total
        for k in range(lower.bin, upper.bin + 1):
            begin, length = _span(spells, lower, upper, k)
            hazard = base[k] * rate[min(k, top), row]
            if left < length * hazard or k == upper.bin:
                wait = min(left / hazard, length) if 0 < hazard < np.inf else 0.0
                spells.end[i].bin, spells.end[i].part = k, begin + wait
                break
            left -= length * hazard


@kernel
def _row_totals(
    spells: Spells, base: np.ndarray, before: np.ndarray, count: np.ndarray, exposure: np.ndarray
) -> None:
    """``before`` is the cumulative baseline at each left edge, so bins cost nothing."""
    for i, row in enumerate(spells.row):
        start, end = spells.start[i], spells.end[i]
        parts = base[end.bin] * end.part - base[start.bin] * start.part
        exposure[row] += spells.weight[i] * max(before[end.bin] - before[start.bin] + parts, 0.0)
        count[row] += spells.weight[i] * spells.event[i]


@kernel
def _stage_totals(spells: Spells, rate: np.ndarray, totals: np.ndarray) -> None:
    """Per bin: the events, the rate that leaves the risk set, and exposure in part of the bin."""
    for i, row in enumerate(spells.row):
        start, end, risk = spells.start[i], spells.end[i], spells.weight[i] * rate[row]
        totals[0, end.bin] += spells.weight[i] * spells.event[i]
        totals[1, end.bin] += risk
        totals[2, end.bin] += risk * end.part
        if start.bin or start.part:
            totals[1, start.bin] -= risk
            totals[2, start.bin] -= risk * start.part


@kernel
def _cell_totals(
    spells: Spells, rate: np.ndarray, base: np.ndarray, count: np.ndarray, exposure: np.ndarray
) -> None:
    """For each bin and row; or for each bin, if the totals have room for only one row."""
    for i, row in enumerate(spells.row):
        start, end, place = spells.start[i], spells.end[i], min(row, count.shape[1] - 1)
        for k in range(start.bin, end.bin + 1):
            time = spells.weight[i] * _span(spells, start, end, k)[1]
            exposure[k, place] += time * rate[k, row] * base[k]
        count[end.bin, place] += spells.weight[i] * spells.event[i]


class SpellTerm(Term):
    """A term with the slots ``eta`` and ``gamma``. Subclasses call `follow` in `prepare`."""

    spells: Spells
    n_rows: int
    intervals: WeightedIntervals | None = None

    def __init__(self, eta: Variable, gamma: Variable, **data: Variable) -> None:
        self.data = {**data, "stages": pt.as_tensor(present_shape(gamma)[-1])}
        if gamma.ndim == 2:  # A baseline for each row, as with strata, is part of the predictor.
            eta, gamma = eta + gamma, pt.zeros(self.data["stages"])
        self.slots = {"eta": Slot(eta, ("log-gamma",)), "gamma": Slot(gamma, ("log-gamma",))}

    def follow(self, edges: np.ndarray, rows: FollowUp) -> None:
        """Set the rows. An interval gets a latent time for each unit of a small, whole weight."""
        entry, time, upper, event, weights = rows
        pooled = (upper > time) & ((weights > MOST_REPEATS) | (weights % 1 != 0))
        if len(row := np.flatnonzero(pooled)):
            self.intervals = WeightedIntervals(edges, row, time[row], upper[row], weights[row])
        else:
            self.intervals = None
        upper, self.n_rows = np.where(pooled, time, upper), len(time)
        self.spells = make_spells(edges, entry, time, upper, event & ~pooled, weights)

    def follow_stages(
        self, stages: int, entered: Any, passed: np.ndarray, stopped: Any, weights: np.ndarray
    ) -> None:
        """Set rows in discrete time: see `hazards.passage_logp`."""
        rows = FollowUp(entered, passed, passed + stopped, stopped, weights)
        self.follow(np.arange(float(stages)), rows)

    def shape(self, slot: str) -> tuple[int, ...]:
        stages = len(self.spells.widths)
        return (self.n_rows, stages) if slot == "eta" else (stages,)

    def rates(self, current: SlotValues) -> np.ndarray:
        """``exp(eta)`` as (stages or 1, rows)."""
        rate = np.atleast_2d(current["eta"].exp).T
        if rate.shape[1] != self.n_rows:
            rate = np.broadcast_to(rate, (len(rate), self.n_rows))
        return np.require(rate, requirements=["C", "W"])

    def augment(self, rng: np.random.Generator, current: SlotValues) -> None:
        if len(self.spells.lower):
            _draw_times(rng, self.spells, self.rates(current), current["gamma"].exp)
        if self.intervals:
            self.intervals.draw(rng, self.rates(current), current["gamma"].exp)

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        rate, base = self.rates(current), current["gamma"].exp
        count, exposure = self._totals(slot, rate, base)
        if cells := self.intervals:
            stage = cells.bin if len(rate) > 1 else 0
            index: Any = (cells.row, stage) if slot == "eta" else cells.bin
            np.add.at(count, index, cells.count.astype(float))
            np.add.at(exposure, index, cells.exposure * cells.rates(rate) * base[cells.bin])
        return count, exposure

    def _totals(self, slot: str, rate: np.ndarray, base: np.ndarray) -> Statistics:
        widths = self.spells.widths[:-1]
        if len(rate) > 1:
            count, exposure = np.zeros((2, len(base), self.n_rows if slot == "eta" else 1))
            _cell_totals(self.spells, rate, base, count, exposure)
            return (count.T, exposure.T) if slot == "eta" else (count[:, 0], exposure[:, 0])
        if slot == "eta":
            count, exposure = np.zeros((2, self.n_rows))
            before = np.append(0, np.cumsum(base[:-1] * widths))
            _row_totals(self.spells, base, before, count, exposure)
            return count[:, None], (exposure * rate[0])[:, None]
        count, leaving, exposure = totals = np.zeros((3, len(base)))
        _stage_totals(self.spells, rate[0], totals)
        exposure[:-1] += widths * np.cumsum(leaving[:0:-1])[::-1]
        return count, exposure.clip(min=0) * base
