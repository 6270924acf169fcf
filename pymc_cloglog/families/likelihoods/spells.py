"""The conjugate update of the likelihoods whose stages have the hazards ``exp(eta + gamma)``.

Each row is a *spell*: a stretch of time at risk, across bins that each have a constant hazard.
Given its spell, a row's likelihood is a product of ``hazard ** events * exp(-hazard * exposure)``
over the bins, which is conjugate with log-gamma priors. If the event is known only to lie in an
interval, its time is first drawn as a latent variable.

Discrete stages are the special case of bins of width 1. An ordinal outcome ``y`` is an event
somewhere in the bin ``y``, and its latent time is the truncated exponential variable of Alam and
Linero (2025). The last class survives every bin. See "One likelihood" in docs/maths.md.

Unless a function says otherwise, ``rate`` is ``exp(eta)`` as (bins, rows), or as (1, rows) if the
hazards are proportional. ``base`` is ``exp(gamma)``, with shape (bins,).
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

# If a larger share of the rows stops in its first stage, the term `has_sure_events`.
_DOMINANT_SHARE = 0.8

# Intervals with large or fractional weights.

# A sum of up to this many truncated exponentials is drawn term by term.
_MOST_DRAWN_SINGLY = 32
# A longer sum is drawn by its terms' binary digits. After this many digits, the remainder enters
# the likelihood as a normal variable would, up to the rounding of a float64.
_DIGITS = 14
# Beyond this hazard, truncating an exponential variable at 1 changes nothing in a float64.
_SURE_HAZARD = 40.0
# NumPy cannot draw from a much larger mean. A draw is then replaced by the mean itself.
_LARGEST_POISSON_MEAN = 1e18
# Hazards are raised to at least this, so that it is safe to divide by them.
_LEAST_HAZARD = 1e-100


class WeightedIntervals:
    """Latent event times for rows of any weight, at a cost that does not grow with the weight.

    If a row of weight ``w`` has its event in an interval of cumulative hazard ``H``, its likelihood
    has the factor ``(1 - exp(-H)) ** w``. With ``n = ceil(w)``, that is the product of two parts:

    - ``(1 - exp(-H)) ** n``, for ``n`` events in the interval. The sampler needs only their number
      in each bin, and the sum of their times there.
    - ``(1 - exp(-H)) ** -(n - w)``, which is a negative binomial series in ``exp(-H)``. Its latent
      count acts as that many further rows that survive the interval.

    ``edges`` holds the bins' left edges. The other arguments have shape (intervals,), and give each
    interval's row, its ends ``(lower, upper]``, and its weight. Here a *cell* is the part of one
    interval that lies in one bin.

    Attributes
    ----------
    row, bin : ndarray
        The row and bin of each cell, as (intervals, the most bins that any interval covers).
    count, exposure : ndarray
        The events and the time at risk in each cell, as `draw` last left them.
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
        # Shorter intervals are padded with cells of length 0. These go in front, because NumPy's
        # multinomial gives its last cell any probability that rounding leaves over.
        bins = last[:, None] - np.arange((last - first).max(initial=0), -1, -1)
        self.bin, self.row = bins.clip(min=0), np.broadcast_to(row[:, None], bins.shape)
        ends = np.minimum(np.append(edges[1:], np.inf)[self.bin], upper[:, None])
        starts = np.maximum(edges[self.bin], lower[:, None])
        self._length = (ends - starts) * (bins >= first[:, None])
        self._events = np.ceil(weights.clip(max=2**62)).astype(np.int64)
        self._surplus = np.ceil(weights) - weights
        self.count = self.exposure = np.zeros(bins.shape)

    def rates(self, rate: np.ndarray) -> np.ndarray:
        """Return each cell's entry of ``rate``."""
        return rate[self.bin if len(rate) > 1 else 0, self.row]

    def draw(self, rng: np.random.Generator, rate: np.ndarray, base: np.ndarray) -> None:
        """Draw `count` and `exposure` from their full conditional."""
        hazard = self._length * (self.rates(rate) * base[self.bin]).clip(max=1e200)
        hazard = np.where(self._length > 0, hazard.clip(min=_LEAST_HAZARD), 0)
        self.count = _events_by_bin(rng, self._events, hazard)
        later = self._events[:, None] - self.count.cumsum(axis=1)
        survivors = _survivors(rng, self._surplus, hazard.sum(axis=1))
        within = truncated_exponential_sums(rng, self.count, hazard)
        # An event in a cell is at risk for part of it. Later events and survivors span all of it.
        self.exposure = self._length * (within + later + survivors[:, None])


def _events_by_bin(rng: np.random.Generator, n: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Share each interval's ``n`` events among its cells, given each cell's ``hazard``."""
    if hazard.shape[1] == 1:
        return n[:, None]
    before = np.pad(hazard[:, :-1], [(0, 0), (1, 0)]).cumsum(axis=1)
    chance = np.exp(-before) * -np.expm1(-hazard)
    return rng.multinomial(n, chance / chance.sum(axis=1, keepdims=True))


def _survivors(rng: np.random.Generator, surplus: np.ndarray, hazard: np.ndarray) -> np.ndarray:
    """Draw each interval's negative binomial count of survivors, as a Poisson with a gamma mean.

    ``surplus`` is ``ceil(w) - w``, and ``hazard`` is the cumulative hazard of the whole interval.
    """
    mean = rng.standard_gamma(surplus) * np.exp(-hazard) / -np.expm1(-hazard)
    drawn = rng.poisson(mean.clip(max=_LARGEST_POISSON_MEAN))
    return np.where(mean < _LARGEST_POISSON_MEAN, drawn, mean)


def truncated_exponential_sums(
    rng: np.random.Generator, n: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """Draw, for each entry, the sum of ``n`` exponentials of this ``rate``, truncated to (0, 1)."""
    few, sure = n <= _MOST_DRAWN_SINGLY, rate > _SURE_HAZARD
    sums = np.zeros(n.shape)
    for chosen, draw in ((few, _singly), (~few & ~sure, _by_digits), (~few & sure, _untruncated)):
        if chosen.any():
            sums[chosen] = draw(rng, n[chosen], rate[chosen])
    return sums


def _singly(rng: np.random.Generator, n: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Draw every term by inverting its distribution function, and add the terms up."""
    entry = np.repeat(np.arange(len(n)), n)
    times = -np.log1p(rng.random(len(entry)) * np.expm1(-rate)[entry]) / rate[entry]
    return np.bincount(entry, times, len(n))


def _by_digits(rng: np.random.Generator, n: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Draw the sums by counting how many terms have a 1 in each binary digit.

    The binary digits of a truncated exponential are independent, so each count is binomial.
    """
    place_value = 0.5 ** np.arange(1, _DIGITS + 1)
    ones = rng.binomial(n[:, None], 1 / (1 + np.exp(rate[:, None] * place_value)))
    rest = rng.normal(n * (0.5 - rate * place_value[-1] / 12), np.sqrt(n / 12))
    return ones @ place_value + rest * place_value[-1]


def _untruncated(rng: np.random.Generator, n: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Draw the sums as gamma variables, for rates so high that the truncation does not matter."""
    return rng.standard_gamma(n) / rate


# A moment is a time, held as its bin and the part of that bin that has passed. With the edges
# [0, 2, 5], the time 3.5 is (bin=1, part=1.5).
MOMENT = np.dtype([("bin", np.int64), ("part", np.float64)])


class Spells(NamedTuple):
    """Stretches of time at risk. A row has one, or one for each of its latent times.

    The spells whose event time is latent come first. There are ``len(lower)`` of them, and
    `_draw_times` overwrites their ``end``.
    """

    row: np.ndarray  # (spells,) the row that each spell belongs to
    weight: np.ndarray  # (spells,)
    event: np.ndarray  # (spells,) whether the spell ends in an event
    start: np.ndarray  # (spells,) of MOMENT
    end: np.ndarray  # (spells,) of MOMENT
    lower: np.ndarray  # (latent spells,) of MOMENT; the event lies in (lower, upper]
    upper: np.ndarray  # (latent spells,) of MOMENT
    widths: np.ndarray  # (bins,) the last of which is infinite


def _moments(edges: np.ndarray, times: np.ndarray, side: str) -> np.ndarray:
    """Convert times to moments. A time on an edge goes to the bin on the given ``side`` of it."""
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
    """Return the spells of rows that are at risk in ``(entry, time]``.

    ``edges`` holds the bins' left edges, and the other arrays have shape (rows,). Where
    ``upper > time``, the event lies in ``(time, upper]``. Such a row must have a whole weight, and
    gets one spell for each unit of it.
    """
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
    """Return the spells of rows in discrete stages, described as in `hazards.passage_logp`."""
    edges = np.arange(float(stages))
    return make_spells(edges, entered, passed, passed + stopped, stopped, weights)


@kernel
def _span(spells: Spells, first: np.record, last: np.record, k: int) -> tuple[float, float]:
    """Return how far into bin ``k`` the time between two moments begins, and its length there."""
    begin = first.part if k == first.bin else 0.0
    return begin, (last.part if k == last.bin else spells.widths[k]) - begin


@kernel
def _draw_times(
    rng: np.random.Generator, spells: Spells, rate: np.ndarray, base: np.ndarray
) -> None:
    """Draw each latent event time within its interval, and store it as the spell's ``end``.

    On the scale of the cumulative hazard, that time is an Exp(1) variable, truncated at the
    interval's total. So draw that variable, and walk through the bins until it is used up.
    """
    last_rate = len(rate) - 1
    for i in range(len(spells.lower)):
        lower, upper, row = spells.lower[i], spells.upper[i], spells.row[i]
        total = 0.0
        for k in range(lower.bin, upper.bin + 1):
            total += _span(spells, lower, upper, k)[1] * base[k] * rate[min(k, last_rate), row]
        # An exponential has no memory, so its remainder after division by `total` is a truncated
        # exponential. That saves a logarithm. For a tiny total, the result is uniform.
        laps = rng.standard_exponential() / total if total > 1e-8 else rng.random()
        remaining_hazard = (laps - np.floor(laps)) * total
        for k in range(lower.bin, upper.bin + 1):
            begin, length = _span(spells, lower, upper, k)
            hazard = base[k] * rate[min(k, last_rate), row]
            if remaining_hazard < length * hazard or k == upper.bin:
                wait = min(remaining_hazard / hazard, length) if 0 < hazard < np.inf else 0.0
                spells.end[i].bin, spells.end[i].part = k, begin + wait
                break
            remaining_hazard -= length * hazard


@kernel
def _row_totals(
    spells: Spells, base: np.ndarray, before: np.ndarray, count: np.ndarray, exposure: np.ndarray
) -> None:
    """Add up each row's events and its cumulative baseline hazard, if the hazards are proportional.

    They are added to ``count`` and ``exposure``, of shape (rows,). ``before`` holds the cumulative
    baseline hazard at each bin's left edge, so the cost does not grow with the number of bins.
    """
    for i, row in enumerate(spells.row):
        start, end = spells.start[i], spells.end[i]
        parts = base[end.bin] * end.part - base[start.bin] * start.part
        exposure[row] += spells.weight[i] * max(before[end.bin] - before[start.bin] + parts, 0.0)
        count[row] += spells.weight[i] * spells.event[i]


@kernel
def _stage_totals(spells: Spells, rate: np.ndarray, totals: np.ndarray) -> None:
    """Add up three sums for each bin, in ``totals`` of shape (3, bins), for proportional hazards.

    ``rate`` has shape (rows,) here. A spell's *risk* is its weight times its row's rate. The sums
    are:

    0. The events in the bin.
    1. The risk of the spells that end in the bin, less that of those that start in it after time 0.
    2. The same, with each risk multiplied by how far into the bin the spell ends or starts.

    A bin's exposure is then its third sum, plus its width times the second sums of all later bins.
    So no spell has to visit the bins that it spans.
    """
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
    """Add up the events and the cumulative hazard in each bin, for non-proportional hazards.

    ``count`` and ``exposure`` have shape (bins, rows), or (bins, 1) to sum over the rows as well.
    """
    for i, row in enumerate(spells.row):
        start, end, place = spells.start[i], spells.end[i], min(row, count.shape[1] - 1)
        for k in range(start.bin, end.bin + 1):
            time = spells.weight[i] * _span(spells, start, end, k)[1]
            exposure[k, place] += time * rate[k, row] * base[k]
        count[end.bin, place] += spells.weight[i] * spells.event[i]


class SpellTerm(Term):
    """The term of a likelihood with stages. Its slots are ``eta`` and ``gamma``.

    A subclass describes its rows by calling `follow` or `follow_stages` from its `prepare`.

    Attributes
    ----------
    spells : Spells
    n_rows : int
    intervals : WeightedIntervals or None
        The intervals of the rows whose weight is large or fractional. The spells of those rows stop
        where their intervals begin.
    """

    spells: Spells
    n_rows: int
    intervals: WeightedIntervals | None = None

    def __init__(self, eta: Variable, gamma: Variable, **data: Variable) -> None:
        self.data = {**data, "stages": pt.as_tensor(present_shape(gamma)[-1])}
        if gamma.ndim == 2:  # A baseline that differs by row, as with strata, is moved into eta.
            eta, gamma = eta + gamma, pt.zeros(self.data["stages"])
        self.slots = {"eta": Slot(eta, ("log-gamma",)), "gamma": Slot(gamma, ("log-gamma",))}

    def follow(self, edges: np.ndarray, rows: FollowUp) -> None:
        """Set the rows' follow-up, in bins with these left edges.

        An event in an interval gets one latent time for each unit of its weight, if that weight is
        whole and at most `MOST_REPEATS`. Otherwise it goes to `WeightedIntervals`.
        """
        entry, time, upper, event, weights = rows
        pooled = (upper > time) & ((weights > MOST_REPEATS) | (weights % 1 != 0))
        row = np.flatnonzero(pooled)
        if len(row):
            self.intervals = WeightedIntervals(edges, row, time[row], upper[row], weights[row])
        else:
            self.intervals = None
        self.n_rows = len(time)
        upper = np.where(pooled, time, upper)
        self.spells = make_spells(edges, entry, time, upper, event & ~pooled, weights)

    def follow_stages(
        self, stages: int, entered: Any, passed: np.ndarray, stopped: Any, weights: np.ndarray
    ) -> None:
        """Set the follow-up in discrete stages. `hazards.passage_logp` explains the arguments."""
        rows = FollowUp(entered, passed, passed + stopped, stopped, weights)
        self.follow(np.arange(float(stages)), rows)
        at_once = np.sum(weights * (stopped & (passed == entered)))
        self.has_sure_events = bool(at_once > _DOMINANT_SHARE * np.sum(weights))

    def shape(self, slot: str) -> tuple[int, ...]:
        stages = len(self.spells.widths)
        return (self.n_rows, stages) if slot == "eta" else (stages,)

    def rates(self, current: SlotValues) -> np.ndarray:
        """Return ``exp(eta)`` as (stages or 1, rows), contiguous and writable for the kernels."""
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
        """Return the `Statistics` of the `spells`, without those of the `intervals`.

        For ``gamma`` they have shape (stages,). For ``eta`` they have shape (rows, stages), or
        (rows, 1) if the hazards are proportional.
        """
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
        totals = np.zeros((3, len(base)))
        _stage_totals(self.spells, rate[0], totals)
        count, leaving, exposure = totals
        # The spells that leave in later bins are at risk for the whole width of this one.
        exposure[:-1] += widths * np.cumsum(leaving[:0:-1])[::-1]
        return count, exposure.clip(min=0) * base
