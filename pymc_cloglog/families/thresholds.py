"""Conjugate updates for likelihoods with a logit link. See "Logit and softmax" in docs/maths.md.

Each of them says that the predictor, plus logistic noise, fell between two cutpoints. Up to a
constant, the chance of that is the chance of a success at the lower cutpoint times the chance of a
failure at the upper one. Each such trial becomes conjugate given one latent variable: a gamma
variable for log-gamma leaves, and a Pólya-Gamma variable for normal leaves.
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
from pymc_cloglog.families.terms import (
    STEP_NEEDS_WHOLE_WEIGHTS,
    Kind,
    Slot,
    SlotValues,
    Statistics,
    Term,
    can_repeat,
)
from pymc_cloglog.trees.jit import kernel

# Beyond these precision ratios, the general path mixes faster. See `kinds_that_gain`.
_MOST_PRECISION_RATIO = {"log-gamma": 10, "mirrored": 10, "normal": 8}
# An event counts as certain if its log odds are at least this, and they are capped here.
_CERTAIN = 1e6


class Interval(NamedTuple):
    """In each cell, ``n`` trials fell between two cutpoints. Either cutpoint may be infinite.

    Binary outcomes ``y`` are ``Interval(y, 0, inf)`` together with ``Interval(1 - y, -inf, 0)``.
    """

    n: np.ndarray
    lower: np.ndarray | float
    upper: np.ndarray | float


class ThresholdTerm(Term):
    """A likelihood with a logit link. A subclass describes its data by `intervals`.

    `kinds_that_gain` can choose the kinds of prior that its slots accept.
    """

    def __init__(self, slots: dict[str, Slot], **data: Variable) -> None:
        self.slots, self.data = slots, data

    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        """Return the cutpoints between which this slot, plus logistic noise, lay."""
        raise NotImplementedError

    def renew(self, rng: np.random.Generator, slot: str, kind: Kind, current: SlotValues) -> None:
        """Draw the gamma variables for log-gamma leaves. `statistics` draws for normal leaves."""
        if kind == "normal":
            return
        intervals = self.intervals(slot, current)
        if kind == "mirrored":  # The noise is symmetric, so failures can serve as the events.
            intervals = [Interval(n, -upper, -lower) for n, lower, upper in intervals]
        # Drop the events that a huge offset makes certain. They carry no information, and
        # rounding errors would swamp their exposure.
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
        precision, slope = np.zeros((2, np.prod(shape, dtype=int)))
        for n, lower, upper in self.intervals(slot, current):
            cells = np.empty((3, *shape))
            cells[0], cells[1], cells[2] = _require_whole(n), lower, upper
            # Leave infinite bounds alone. An offset of minus infinity, which rules a class out,
            # would turn them into NaN.
            np.subtract(cells[1:], eta, out=cells[1:], where=np.isfinite(cells[1:]))
            add_polya_gammas(rng, *cells.reshape(3, -1), precision, slope)
        return precision.reshape(shape), slope.reshape(shape)


def _signed(kind: Kind, eta: np.ndarray) -> np.ndarray:
    """Return the log odds of an event, which is a failure if mirrored and otherwise a success."""
    return np.minimum(-eta if kind == "mirrored" else eta, _CERTAIN)


def should_mirror(highest: float, lowest: float) -> bool:
    """Return whether log-gamma leaves should take failures, and not successes, as their events.

    ``highest`` and ``lowest`` are the shares of the highest and lowest class. Fewer events mix
    better, but a sweep of mirrored leaves takes longer. So it must more than halve the events.
    """
    return 1 - highest < 0.5 * (1 - lowest)


def kinds_that_gain(counts: np.ndarray, trials: np.ndarray) -> tuple[Kind, ...]:
    """Return the kinds of leaf that mix faster with latent variables than on the general path.

    ``counts`` holds the number of observations in each class, from the lowest. ``trials`` holds the
    number of trials that each row stands for. Normal leaves also need `can_repeat` of those, and
    mirrored ones need `should_mirror`.

    The choice rests on the *precision ratio*: the precision that the latent variables give the
    predictor, divided by the Fisher information in the data. Both are taken at the classes' overall
    shares. The larger the ratio, the smaller the Gibbs steps are beside the posterior's width. For
    example, a binary outcome with 3% successes has an information of 0.03 * 0.97 for each row.
    Log-gamma leaves then have a ratio of 1.03, but with 97% successes it would be 33.
    """
    shares = (counts + 0.5) / np.sum(counts + 0.5)
    cutpoints = abs(special.logit(shares.cumsum()[:-1])) + 1e-9  # `means` divides by these.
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
    """Return the observed classes as integers, or refuse any that are out of range."""
    cure = f"Give codes from 0 to {n_classes - 1}."
    refuse_rows((observed < 0) | (observed >= n_classes), "observed is outside the classes", cure)
    return observed.astype(int)


def _require_whole(n: np.ndarray) -> np.ndarray:
    if np.any(n != np.floor(n)):
        raise ValueError(f"weights is not a whole number. {STEP_NEEDS_WHOLE_WEIGHTS}")
    return n


def _draw_log_exposures(
    rng: np.random.Generator, eta: np.ndarray, intervals: list[Interval]
) -> np.ndarray:
    """Draw the latent gamma variables, and return the logarithm of each cell's total exposure.

    With ``h = exp(eta)``, each finite bound gives the likelihood a factor ``(1 + c h) ** -n``,
    where ``c = exp(-bound)``. That factor is the mean of ``exp(-u c h)`` over ``u ~ Gamma(n, 1)``,
    so ``u c`` acts as an exposure. Its full conditional is ``Gamma(n, rate=exp(bound) + h)``. A
    finite lower bound also gives ``h ** n``, which `ThresholdTerm.renew` counts as events.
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
    """An ordered logit. Class ``k``, counting from 0, lies between cutpoints ``k - 1`` and ``k``.

    ``eta`` has shape (rows,), and ``cutpoints`` has shape (classes - 1,) or (rows, classes - 1).
    """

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
        if ends.size == self.stages + 2:  # All the rows share their cutpoints.
            return [Interval(self.weights, ends.take(self.codes), ends.take(self.codes + 1))]
        ends = np.broadcast_to(ends, (*self.codes.shape, self.stages + 2))
        bounds = np.take_along_axis(ends, self.codes[..., None] + [0, 1], -1)
        return [Interval(self.weights, bounds[..., 0], bounds[..., 1])]


# Pólya-Gamma variables, drawn by the alternating series method of Polson, Scott and Windle (2013).

# The density has two series expansions. One is used below this point, and the other above it.
_JOIN = 0.64
# The mass of the envelope below the join, at z = 0.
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
    """Draw a Pólya-Gamma variable for each trial and bound, and add its effect to the cell's sums.

    Every array has shape (cells,). Cell ``i`` has ``n[i]`` trials, whose logistic noise fell
    between ``lower[i]`` and ``upper[i]``. These bounds are the cutpoints minus the predictor. Each
    trial counts as a success at its lower bound and a failure at its upper one, unless that bound
    is infinite. The cell's count is added to ``precision``, and its weight to ``slope``.
    """
    for i in range(len(n)):
        for side in range(2 * int(n[i])):
            bound, half = (upper[i], -0.5) if side % 2 else (lower[i], 0.5)
            if bound * half != -np.inf:
                z = abs(bound) / 2
                # At a huge z, a draw equals its mean to the last digit.
                omega = (_jacobi(rng, z) if z < 1e32 else 1 / z) / 4
                precision[i] += omega
                slope[i] += half + omega * bound


@kernel
def _jacobi(rng: np.random.Generator, z: float) -> float:
    """Draw four times a ``PG(1, 2 z)`` variable, by rejection sampling.

    The envelope is exponential to the right of the join. To the left it is an inverse Gaussian,
    which for a small ``z`` is proposed by way of a Lévy variable. After any rejection the side is
    chosen again, so the sides' masses need no normal distribution function.
    """
    rate = math.pi**2 / 8 + z * z / 2
    right = math.pi / (2 * rate) * math.exp(z - rate * _JOIN)
    left = _LEVY_MASS * math.exp(z) if z * _JOIN < 1 else 2.0
    while True:
        if rng.random() * (left + right) < right:
            x, is_kept = _JOIN + rng.standard_exponential() / rate, True
        elif z * _JOIN < 1:
            x = _truncated_levy(rng)
            is_kept = rng.standard_exponential() > z * z * x / 2
        else:
            x = _inverse_gaussian(rng, 1 / z)
            is_kept = x <= _JOIN
        if is_kept and _is_under_series(x, rng.random()):
            return x


@kernel
def _truncated_levy(rng: np.random.Generator) -> float:
    """Draw ``1 / Z ** 2`` for a standard normal ``Z``, given that the result is below the join."""
    while True:
        e = rng.standard_exponential()
        if e * e * _JOIN <= 2 * rng.standard_exponential():
            return _JOIN / (1 + _JOIN * e) ** 2


@kernel
def _inverse_gaussian(rng: np.random.Generator, mean: float) -> float:
    """Draw an inverse Gaussian variable with this mean and a shape of 1."""
    half = mean * rng.standard_normal() ** 2 / 2
    ratio = 1 + half + math.sqrt(half * (half + 2))
    return mean / ratio if rng.random() * (1 + ratio) <= ratio else mean * ratio


@kernel
def _is_under_series(x: float, u: float) -> bool:
    """Return whether the uniform ``u`` is below the ratio of the density to its envelope at ``x``.

    The envelope is the first term of the density's series. The partial sums of the ratio fall
    alternately below and above their limit, so the answer is known after a few terms.
    """
    decay, total, k = 2 / x if x <= _JOIN else math.pi**2 * x / 2, 1.0, 1
    while True:
        total -= (2 * k + 1) * math.exp(-decay * k * (k + 1))
        if u <= total:
            return True
        total += (2 * k + 3) * math.exp(-decay * (k + 1) * (k + 2))
        if u > total:
            return False
        k += 2
