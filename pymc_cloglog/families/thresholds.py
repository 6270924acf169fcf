"""Logit and probit likelihoods: the predictor, plus noise, lies between two cutpoints.

One latent variable for each cutpoint or interval makes them conjugate. See docs/maths.md.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Statistics, Term, can_repeat
from pymc_cloglog.trees.jit import kernel

# Pólya-Gamma variables, by the alternating series of Polson, Scott and Windle (2013).

_JOIN = 0.64  # where the two expansions of the density meet
_LEVY_MASS = 2 * math.erfc(1 / math.sqrt(2 * _JOIN))


@kernel
def add_polya_gammas(
    rng: np.random.Generator,
    n: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    precision: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Add what ``n`` trials say of a normal leaf, if their logistic noise lay between the bounds.

    That counts as a success at the lower bound and a failure at the upper one.
    """
    for i in range(len(n)):
        for side in range(2 * int(n[i])):
            bound, half = (upper[i], -0.5) if side % 2 else (lower[i], 0.5)
            if bound * half != -np.inf:
                z = abs(bound) / 2  # Far out, the draw is its mean to the last digit.
                omega = (_jacobi(rng, z) if z < 1e32 else 1 / z) / 4
                precision[i] += omega
                slope[i] += half + omega * bound


@kernel
def _jacobi(rng: np.random.Generator, z: float) -> float:
    """Four times ``PG(1, 2 z)``. Any refusal starts anew, so the envelope needs no normal CDF."""
    rate = math.pi**2 / 8 + z * z / 2
    right = math.pi / (2 * rate) * math.exp(z - rate * _JOIN)
    left = _LEVY_MASS * math.exp(z) if z * _JOIN < 1 else 2.0
    while True:
        if rng.random() * (left + right) < right:
            x, is_kept = _JOIN + rng.standard_exponential() / rate, True
        elif z * _JOIN < 1:
            x = _short_levy(rng)
            is_kept = rng.standard_exponential() > z * z * x / 2
        else:
            x = _inverse_gaussian(rng, 1 / z)
            is_kept = x <= _JOIN
        if is_kept and _is_under_series(x, rng.random()):
            return x


@kernel
def _short_levy(rng: np.random.Generator) -> float:
    """``1 / normal ** 2``, given that it is below the join."""
    while True:
        e = rng.standard_exponential()
        if e * e * _JOIN <= 2 * rng.standard_exponential():
            return _JOIN / (1 + _JOIN * e) ** 2


@kernel
def _inverse_gaussian(rng: np.random.Generator, mean: float) -> float:
    half = mean * rng.standard_normal() ** 2 / 2
    ratio = 1 + half + math.sqrt(half * (half + 2))
    return mean / ratio if rng.random() * (1 + ratio) <= ratio else mean * ratio


@kernel
def _is_under_series(x: float, u: float) -> bool:
    """The series is divided by its first term, which is the envelope."""
    decay, total, k = 2 / x if x <= _JOIN else math.pi**2 * x / 2, 1.0, 1
    while True:
        total -= (2 * k + 1) * math.exp(-decay * k * (k + 1))
        if u <= total:
            return True
        total += (2 * k + 3) * math.exp(-decay * (k + 1) * (k + 2))
        if u > total:
            return False
        k += 2


# Logit and probit likelihoods: the predictor, plus noise, lies between two cutpoints.

# Given the latent variables, the rows hold the forest tighter than the data do. Beyond so many
# times, the general path mixes faster.
_MOST_PRECISION_RATIO = {"log-gamma": 10, "mirrored": 10, "normal": 8}
_CERTAIN = 1e6  # log odds


class Interval(NamedTuple):
    """``n`` trials in each cell fell between the bounds. A bound may be infinite."""

    n: np.ndarray
    lower: np.ndarray | float
    upper: np.ndarray | float


class ThresholdTerm(Term):
    """A subclass gives the `intervals`, and its slots accept what `kinds_that_gain` returns."""

    def __init__(self, slots: dict[str, Slot], **data: Variable) -> None:
        self.slots, self.data = slots, data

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
        shape = self.shape(slot)
        sums = np.zeros((2, np.prod(shape, dtype=int)))
        for n, lower, upper in self.intervals(slot, current):
            cells = np.empty((3, *shape))
            cells[0], cells[1], cells[2] = _whole(n), lower, upper
            # An infinite bound stays so, even where an offset of minus infinity rules a class out.
            np.subtract(cells[1:], eta, out=cells[1:], where=np.isfinite(cells[1:]))
            add_polya_gammas(rng, *cells.reshape(3, -1), *sums)
        return sums[0].reshape(shape), sums[1].reshape(shape)


def _signed(kind: Kind, eta: np.ndarray) -> np.ndarray:
    """The log odds of the side that this kind takes for the event."""
    return np.minimum(-eta if kind == "mirrored" else eta, _CERTAIN)


def should_mirror(highest: float, lowest: float) -> bool:
    """Whether, at these shares of the two end classes, the lower side makes the better event.

    It must hold the forest half as tightly, since a sweep of mirrored leaves takes longer.
    """
    return 1 - highest < 0.5 * (1 - lowest)


def kinds_that_gain(counts: np.ndarray, trials: np.ndarray) -> tuple[Kind, ...]:
    """The leaves that mix faster with latent variables than on the general path.

    ``counts`` holds how often each ordered class occurs, from the lowest, and ``trials`` how many
    each row stands for.
    """
    shares = (counts + 0.5) / np.sum(counts + 0.5)
    cutpoints = abs(special.logit(shares.cumsum()[:-1])) + 1e-9
    information = (1 - np.sum(shares**3)) / 3
    # A log-gamma leaf's precision is its count of events, and every class but the lowest is one.
    precisions: dict[Kind, float] = {"log-gamma": 1 - shares[0]}
    if can_repeat(trials):
        # The classes on both sides of a cutpoint draw a Pólya-Gamma variable, of this mean.
        means = np.tanh(cutpoints / 2) / (2 * cutpoints)
        precisions["normal"] = (shares[:-1] + shares[1:]) @ means
    if should_mirror(shares[-1], shares[0]):
        precisions["mirrored"] = 1 - shares[-1]
    return tuple(
        kind
        for kind, precision in precisions.items()
        if precision / information <= _MOST_PRECISION_RATIO[kind]
    )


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


class CumulativeTerm(ThresholdTerm):
    """Ordered classes, whose codes count from 0."""

    def __init__(
        self, kinds: tuple[Kind, ...], eta: Variable, cutpoints: Variable, **data: Variable
    ) -> None:
        slots = {"eta": Slot(eta, kinds), "cutpoints": Slot(cutpoints)}
        super().__init__(slots, stages=pt.as_tensor(present_shape(cutpoints)[-1]), **data)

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
