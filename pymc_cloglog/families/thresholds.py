"""Logit and probit likelihoods: the predictor, plus noise, lies between two cutpoints.

One latent variable for each cutpoint or interval makes them conjugate. See docs/maths.md.
"""

from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special, stats

from pymc_cloglog._graph.graphs import present_shape
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.families.polya_gamma import add_polya_gammas
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Statistics, Term, can_repeat

Noise = Literal["logistic", "normal"]
# Given the latent variables, the rows hold the forest tighter than the data do. Beyond so many
# times, the general path mixes faster.
_MOST_HOLD = {"log-gamma": 10, "mirrored": 10, "normal": 8}
_CERTAIN = 1e6  # log odds


class Interval(NamedTuple):
    """``n`` trials in each cell fell between the bounds. A bound may be infinite."""

    n: np.ndarray
    lower: np.ndarray | float
    upper: np.ndarray | float


class ThresholdTerm(Term):
    """A subclass gives the `intervals`, and its slots accept what `kinds_that_gain` returns."""

    def __init__(self, noise: Noise, slots: dict[str, Slot], **data: Variable) -> None:
        self.noise, self.slots, self.data = noise, slots, data

    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        raise NotImplementedError

    def renew(self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues) -> None:
        if kind == "normal":
            return
        intervals = self.intervals(slot, current)
        if kind == "mirrored":  # The noise is symmetric, so the lower side can be the event.
            intervals = [Interval(n, -upper, -lower) for n, lower, upper in intervals]
        # Trials that an offset makes certain say nothing, and rounding would swamp their exposure.
        eta = _signed(kind, current[slot].value)
        if (certain := eta >= _CERTAIN).any():
            intervals = [x._replace(n=x.n * ~(certain & np.isinf(x.upper))) for x in intervals]
        self._count = np.sum([n * np.isfinite(lower) for n, lower, _ in intervals], axis=0)
        self._log_exposure = _draw_log_exposures(rng, eta, intervals)

    def statistics(
        self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues
    ) -> Statistics:
        eta = current[slot].value
        if kind != "normal":
            return self._count, np.exp(self._log_exposure + _signed(kind, eta))
        add = add_polya_gammas if self.noise == "logistic" else _add_truncated_normals
        shape = self.shape(slot)
        sums = np.zeros((2, np.prod(shape, dtype=int)))
        for n, lower, upper in self.intervals(slot, current):
            cells = np.empty((3, *shape))
            cells[0], cells[1], cells[2] = _whole(n), lower, upper
            # An infinite bound stays so, even where an offset of minus infinity rules a class out.
            np.subtract(cells[1:], eta, out=cells[1:], where=np.isfinite(cells[1:]))
            add(rng, *cells.reshape(3, -1), *sums)
        return sums[0].reshape(shape), sums[1].reshape(shape)


def _signed(kind: Kind, eta: np.ndarray) -> np.ndarray:
    """The log odds of the side that this kind takes for the event."""
    return np.minimum(-eta if kind == "mirrored" else eta, _CERTAIN)


def is_common(highest: float, lowest: float) -> bool:
    """Whether, at these shares of the two end classes, the lower side makes the better event.

    It must hold the forest half as tightly, since a sweep of mirrored leaves takes longer.
    """
    return 1 - highest < 0.5 * (1 - lowest)


def kinds_that_gain(noise: Noise, counts: np.ndarray, trials: np.ndarray) -> tuple[Kind, ...]:
    """The leaves that mix faster with latent variables than on the general path.

    ``counts`` holds how often each ordered class occurs, from the lowest, and ``trials`` how many
    each row stands for.
    """
    shares = (counts + 0.5) / np.sum(counts + 0.5)
    below = shares.cumsum()[:-1]
    hold: dict[Kind, float]
    if noise == "normal":
        density = np.pad(stats.norm.pdf(special.ndtri(below)), 1)
        hold = {"normal": 1 / np.sum(np.diff(density) ** 2 / shares)}
    else:
        information, cuts = (1 - np.sum(shares**3)) / 3, abs(special.logit(below)) + 1e-9
        precision = (shares[:-1] + shares[1:]) @ (np.tanh(cuts / 2) / (2 * cuts))
        hold = {"log-gamma": (1 - shares[0]) / information, "normal": precision / information}
        if is_common(shares[-1], shares[0]):
            hold["mirrored"] = (1 - shares[-1]) / information
    if not can_repeat(trials):
        del hold["normal"]
    return tuple(kind for kind in hold if hold[kind] <= _MOST_HOLD[kind])


def read_codes(observed: np.ndarray, n_classes: int) -> np.ndarray:
    cure = f"Give codes from 0 to {n_classes - 1}."
    refuse_rows((observed < 0) | (observed >= n_classes), "observed is outside the classes", cure)
    return observed.astype(int)


def _whole(n: np.ndarray) -> np.ndarray:
    if np.any(n != np.floor(n)):
        raise ValueError(
            "weights is not a whole number. The step was made for whole numbers. Make it again, "
            "or leave that to pm.sample."
        )
    return n


def _draw_log_exposures(
    rng: np.random.Generator, eta: np.ndarray, intervals: list[Interval]
) -> np.ndarray:
    """Each finite bound gives the likelihood a factor ``(1 + c h) ** -n``, in ``h = exp(eta)``.

    That is the mean of ``exp(-u c h)`` over ``u ~ Gamma(n, 1)``: an exposure of ``u c``.
    """
    with np.errstate(divide="ignore"):  # A cell of no trials has no exposure.
        parts = [
            np.log(rng.standard_gamma(n * np.isfinite(bound))) - np.logaddexp(bound, eta)
            for n, *bounds in intervals
            for bound in bounds
            if np.isfinite(bound).any()
        ]
    return reduce(np.logaddexp, parts) if parts else np.array(-np.inf)


def _add_truncated_normals(
    rng: np.random.Generator,
    n: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    precision: np.ndarray,
    slope: np.ndarray,
) -> None:
    """As `add_polya_gammas`, for the probit (Albert and Chib 1993)."""
    cells = np.repeat(np.arange(len(n)), n.astype(int))
    precision += n
    slope += np.bincount(cells, _draw_truncated_normals(rng, lower[cells], upper[cells]), len(n))


def _draw_truncated_normals(
    rng: np.random.Generator, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """By inversion, reflected into the left tail, where the distribution function has digits."""
    is_right = lower > -upper
    low, high = map(special.log_ndtr, np.where(is_right, (-upper, -lower), (lower, upper)))
    draws = special.ndtri_exp(high + np.log1p(rng.random(len(low)) * np.expm1(low - high)))
    return np.where(is_right, -draws, draws)


class CumulativeTerm(ThresholdTerm):
    """Ordered classes, whose codes count from 0."""

    def __init__(
        self,
        noise: Noise,
        kinds: tuple[Kind, ...],
        eta: Variable,
        cutpoints: Variable,
        **data: Variable,
    ) -> None:
        slots = {"eta": Slot(eta, kinds), "cutpoints": Slot(cutpoints)}
        super().__init__(noise, slots, stages=pt.as_tensor(present_shape(cutpoints)[-1]), **data)

    def prepare(self, **data: Any) -> None:
        self.stages = int(data["stages"])
        self.codes = read_codes(data["observed"], self.stages + 1)
        self.weights = np.ones(self.codes.shape) * data.get("weights", 1)

    def shape(self, slot: str) -> tuple[int, ...]:
        return (*self.codes.shape, self.stages) if slot == "cutpoints" else self.codes.shape

    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        cutpoints = current["cutpoints"].value
        end = np.full((*cutpoints.shape[:-1], 1), np.inf)
        ends = np.concatenate([-end, cutpoints, end], axis=-1)
        if ends.size == self.stages + 2:
            return [Interval(self.weights, ends.take(self.codes), ends.take(self.codes + 1))]
        ends = np.broadcast_to(ends, (*self.codes.shape, self.stages + 2))
        bounds = np.take_along_axis(ends, self.codes[..., None] + [0, 1], -1)
        return [Interval(self.weights, bounds[..., 0], bounds[..., 1])]
