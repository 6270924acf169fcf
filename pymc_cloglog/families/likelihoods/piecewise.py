"""The integrals over time of hazards that are constant within bins, in closed form.

A bin of width ``w`` and total hazard ``h`` adds ``h * w`` to the cumulative hazard. If a share
``S`` of the rows reach it, they spend the mean time ``S * (1 - exp(-h * w)) / h`` in it. The sum of
those times is the restricted mean. Weighted by one cause's hazard, it is that cause's incidence.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.jit import kernel

# This many rows go through all the bins together, so that they stay in the fastest cache.
_CHUNK = 512


class Integral(IntEnum):
    HAZARD = 0
    SURVIVAL = 1
    INCIDENCE = 2


class Hazard(NamedTuple):
    """A hazard that is ``rates[stage[k]] * base[k]`` in bin ``k``. Many bins may share a rate."""

    edges: np.ndarray  # (bins,) the left edges
    rates: np.ndarray  # (stages, draws, rows or 1)
    stage: np.ndarray  # (bins,)
    base: np.ndarray  # (bins, draws)

    def on(self, edges: np.ndarray) -> "Hazard":
        """Return the same hazard in finer bins, which may stop early."""
        k = np.searchsorted(self.edges, edges, "right") - 1
        return Hazard(edges, self.rates, self.stage[k], self.base[k])


def integrate(
    what: Integral, causes: Sequence[Hazard], start: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Integrate from ``start`` to each of the ``times``, for rows that are alive at ``start``.

    ``start`` has shape (1,) or (rows or 1, 1), and ``times`` is shaped as the points of a
    `Predictive`. The result has shape (draws, rows, times), with a last axis of causes for the
    incidence. It is 0 for a time before the start.
    """
    edges = reduce(np.union1d, (cause.edges for cause in causes))
    causes = [cause.on(edges) for cause in causes]
    shape = np.broadcast_shapes(
        *(cause.rates.shape[1:] for cause in causes), start.shape[:-1], times.shape[:-1]
    )
    rates = tuple(_filled(cause.rates, (len(cause.rates), *shape)) for cause in causes)
    stage = np.array([cause.stage for cause in causes])
    base = np.array([np.broadcast_to(cause.base, (len(edges), shape[0])) for cause in causes])
    # Times that all rows share are taken in order, so that each integral continues the last.
    in_turn = times.ndim == 1
    order = np.argsort(times) if in_turn else np.arange(times.shape[-1])
    ends = np.moveaxis(times[(None,) * (3 - times.ndim)], -1, 0)
    ends = _filled(ends, ends.shape)
    out = np.empty((len(causes) if what == Integral.INCIDENCE else 1, len(ends), *shape))
    work = np.empty((5 + len(out), _CHUNK))
    hazards = Hazard(np.append(edges, np.inf), rates, stage, base)  # type: ignore[arg-type]
    _integrate(
        int(what), hazards, _filled(start[..., 0], shape[1:]), ends, order, in_turn, work, out
    )
    by_cause = out.transpose(2, 3, 1, 0)
    return by_cause if what == Integral.INCIDENCE else by_cause[..., 0]


def _filled(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast to ``shape``, in the one type of array for which the kernel is compiled."""
    values = values if values.shape == shape else np.broadcast_to(values, shape)
    return np.require(values, float, ["C", "W"])


@kernel
def _integrate(
    what: int,
    hazards: Hazard,
    start: np.ndarray,
    ends: np.ndarray,
    order: np.ndarray,
    in_turn: bool,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (causes or 1, times, draws, rows), for ``ends`` of the same last axes.

    The draws and the rows of ``ends`` may have length 1. The edges of ``hazards`` end with
    infinity, and its other fields have an entry for each cause. ``start`` has shape (rows,), and
    ``work`` (5 + len(out), chunk) is scratch.
    """
    edges, since, alive, sums = hazards.edges, work[0], work[1], work[4:-1]
    for draw in range(out.shape[2]):
        for first in range(0, len(start), _CHUNK):
            n, k = min(_CHUNK, len(start) - first), 0
            for j in order:
                given, end, latest = ends[j, min(draw, ends.shape[1] - 1)], work[-1, :n], -np.inf
                if len(given) == 1:
                    end[:] = given[0]
                else:
                    _copy(given[first:], n, end)
                if j == order[0] or not in_turn:
                    k, sums[:, :n], alive[:n] = 0, 0.0, 1.0
                    _copy(start[first:], n, since)
                for i in range(1 if in_turn else n):
                    latest = end[i] if end[i] > latest else latest
                while edges[k] < latest:
                    _add_bin(what, hazards, k, draw, first, end, work)
                    if edges[k + 1] >= latest:
                        break
                    k += 1
                for i in range(n):
                    since[i] = end[i] if end[i] > since[i] else since[i]
                for cause in range(len(sums)):
                    _copy(sums[cause], n, out[cause, j, draw, first:])


@kernel
def _copy(source: np.ndarray, n: int, target: np.ndarray) -> None:
    for i in range(n):
        target[i] = source[i]


@kernel
def _add_bin(
    what: int, hazards: Hazard, k: int, draw: int, first: int, end: np.ndarray, work: np.ndarray
) -> None:
    """Add the part of bin ``k`` that lies before ``end``, for the chunk of rows at ``first``.

    The rows of ``work`` hold the time that has been reached, the chance of being alive then, the
    bin's total hazard, the time that is spent in the bin, the sums so far, and ``end``.
    """
    since, alive, total, time, n = work[0], work[1], work[2], work[3], len(end)
    left, right = hazards.edges[k], hazards.edges[k + 1]
    for cause in range(len(hazards.rates)):
        rate = hazards.rates[cause][hazards.stage[cause, k], draw, first:]
        base = hazards.base[cause, k, draw]
        for i in range(n):
            total[i] = rate[i] * base + (total[i] if cause else 0.0)
    for i in range(n):
        width = (end[i] if end[i] < right else right) - (since[i] if since[i] > left else left)
        time[i] = width if width > 0 else 0.0
    for i in range(0 if what == Integral.HAZARD else n):
        failing = alive[i] * _chance_of_event(total[i] * time[i])
        time[i], alive[i] = failing / total[i], alive[i] - failing
    for cause in range(len(work) - 5):
        rate, sums = hazards.rates[cause][hazards.stage[cause, k], draw, first:], work[4 + cause]
        base = hazards.base[cause, k, draw]
        for i in range(n):
            sums[i] += time[i] if what == Integral.SURVIVAL else rate[i] * base * time[i]


@kernel
def _chance_of_event(hazard: float) -> float:
    """Return ``1 - exp(-hazard)`` to about 15 digits, by arithmetic that can be vectorised.

    A call of ``expm1`` cannot be, and takes ten times as long. This sums the Taylor series for a
    256th of the hazard. Doubling a hazard then turns a chance ``p`` into ``p * (2 - p)``.
    """
    x = (hazard if not hazard > 40 else 40.0) / 256
    p = 1 / 120 - x * (1 / 720 - x * (1 / 5040 - x / 8 * (1 / 5040)))
    p = x * (1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * p))))
    return _doubled_twice(_doubled_twice(_doubled_twice(_doubled_twice(p))))


@kernel
def _doubled_twice(p: float) -> float:
    p *= 2 - p
    return p * (2 - p)
