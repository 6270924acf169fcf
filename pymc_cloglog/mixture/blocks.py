"""Updates for a stick-breaking mixture's default components, and for their labels."""

import math
from collections.abc import Callable

import numpy as np

from pymc_cloglog.mixture.allocations import PRECISION_SHAPE
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.blocks import Block, Likelihood, LogGammaBlock, Point
from pymc_cloglog.sampling.moves import Move, Reads, State
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.rules import below


class ComponentBlock(Block):
    """One parameter of every component, with the gamma hyperparameter of its prior.

    Empty components only follow the hyperparameter, and would hold it back. So it is drawn with
    them integrated out, and they are drawn afterwards.
    """

    slot: str
    kind = "normal"

    def __init__(self, name: str, hyper: str, likelihood: Likelihood) -> None:
        super().__init__(name)
        assert isinstance(likelihood.term, StickBreakingTerm)
        self.hyper, self.likelihood, self.term = hyper, likelihood, likelihood.term
        self.shape = self.term.shape(self.slot)

    def totals(self, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.term.component, values, self.shape[0])

    def relabel(self, old_labels: np.ndarray) -> None:
        self.values = self.values[old_labels]


class MeansBlock(ComponentBlock):
    slot = "mu"

    @property
    def levels(self) -> dict[tuple[str, str], float]:
        return {(self.likelihood.name, "mean"): 1.0}

    def set_prior(self, *prior: np.ndarray) -> None:
        self.center, self.scale = map(float, prior)

    def load(self, point: Point) -> None:
        self.values, self.precision = point[self.name], float(np.exp(point[self.hyper]))

    def update(self, rng: np.random.Generator) -> None:
        current = self.likelihood.current
        noise, sizes = current["sigma"].value ** -2, self.totals()
        used = (self.values[sizes > 0] - self.center) / self.scale
        self.precision = rng.standard_gamma(1 + len(used) / 2) / (1 + used @ used / 2)
        precision = self.precision / self.scale**2 + noise * sizes
        pull = noise * self.totals(self.term.residual(current) - self.center)
        deviation = pull / precision + rng.standard_normal(self.shape) / np.sqrt(precision)
        self.values = self.center + deviation

    def store(self, point: Point) -> None:
        point[self.name], point[self.hyper] = self.values, np.array(np.log(self.precision))

    def shift_logp(self) -> Callable[[float], float]:
        deviation, precision = self.values - self.center, self.precision / self.scale**2
        return lambda shift: -0.5 * precision * np.sum((deviation + shift) ** 2)


class ScalesBlock(ComponentBlock):
    slot = "sigma"

    @property
    def levels(self) -> dict[tuple[str, str], float]:
        return {}

    def set_prior(self, *prior: np.ndarray) -> None:
        self.floor, self.scale = map(float, prior)
        self.set_variance(self.variance)

    def load(self, point: Point) -> None:
        self.rate, self.variance = float(np.exp(point[self.hyper])), np.exp(-point[self.name])

    def update(self, rng: np.random.Generator) -> None:
        current, k = self.likelihood.current, self.term.component
        error = self.term.residual(current) - current["mu"].value[k]
        if self.floor:  # The part of each error that is the component's own, not the floor's.
            share = self.variance / self.values**2
            noise = (self.floor * np.sqrt(share))[k] * rng.standard_normal(len(k))
            error = share[k] * error + noise
        sizes = self.totals()
        used = self.scale**2 / self.variance[sizes > 0]
        self.rate = rng.standard_gamma(1 + PRECISION_SHAPE * len(used)) / (1 + used.sum())
        rate = self.rate * self.scale**2 + self.totals(error**2) / 2
        self.set_variance(rate / rng.standard_gamma(PRECISION_SHAPE + sizes / 2))

    def relabel(self, old_labels: np.ndarray) -> None:
        self.set_variance(self.variance[old_labels])

    def store(self, point: Point) -> None:
        point[self.name], point[self.hyper] = -np.log(self.variance), np.array(np.log(self.rate))

    def set_variance(self, variance: np.ndarray) -> None:
        self.variance, self.values = variance, np.sqrt(variance + self.floor**2)


class LabelSwaps(Move):
    """Exchange components' places in the order of sticks.

    The baseline is integrated out, and drawn again afterwards. Left in place, it would refuse
    nearly every exchange of components of unlike size.
    """

    reads = Reads.LATENT
    period = 2

    def __init__(self, sticks: LogGammaBlock, normals: list[ComponentBlock]) -> None:
        self.sticks, self.normals = sticks, normals
        self.term, self.current = normals[0].term, normals[0].likelihood.current

    def move(self, rng: np.random.Generator, state: State) -> None:
        term, n = self.term, self.term.stages + 1
        # The last component has no latent time. A uniform one costs nothing, and lets it move.
        part = np.where(term.spells.event, term.spells.end["part"], rng.random(len(term.rows)))
        rates = term.rates(self.current)
        sums = np.zeros((3, n, len(rates)))
        _sum_by_component(term.component, term.rows, part, rates, np.log(rates), sums)
        sums = np.ascontiguousarray(np.broadcast_to(sums, (3, n, n - 1)))
        old_labels, prior = np.arange(n), np.array([self.sticks.alpha, self.sticks.beta])
        _swap_labels(rng, np.bincount(term.component, minlength=n), sums, prior, old_labels)
        term.allocate(np.argsort(old_labels)[term.component], part)
        for block in self.normals:
            block.relabel(old_labels)
        self.sticks.update(rng)


@kernel
def _sum_by_component(
    component: np.ndarray,
    rows: np.ndarray,
    part: np.ndarray,
    rates: np.ndarray,
    log_rates: np.ndarray,
    sums: np.ndarray,
) -> None:
    """For each component and stage: the exposure in passing, in stopping, and the log rates."""
    for stage in range(len(rates)):
        for i, k in enumerate(component):
            sums[0, k, stage] += rates[stage, rows[i]]
            sums[1, k, stage] += rates[stage, rows[i]] * part[i]
            sums[2, k, stage] += log_rates[stage, rows[i]]


@kernel
def _order_logp(
    sizes: np.ndarray, sums: np.ndarray, prior: np.ndarray, order: np.ndarray, first: int, last: int
) -> float:
    """The log marginal likelihood of the stages from ``first`` to ``last``."""
    logp = 0.0
    for stage in range(first, min(last + 1, len(order) - 1)):
        k = order[stage]
        shape, rate = prior[0, stage] + sizes[k], prior[1, stage] + sums[1, k, stage]
        for later in order[stage + 1 :]:
            rate += sums[0, later, stage]
        logp += math.lgamma(shape) - shape * np.log(rate) + sums[2, k, stage]
    return logp


@kernel
def _swap_labels(
    rng: np.random.Generator,
    sizes: np.ndarray,
    sums: np.ndarray,
    prior: np.ndarray,
    order: np.ndarray,
) -> None:
    n = len(order)
    for _ in range(2 * n):
        first = below(rng, n - 1)
        last = first + int((n - first) ** rng.random())  # Mostly a near neighbour.
        before = _order_logp(sizes, sums, prior, order, first, last)
        order[first], order[last] = order[last], order[first]
        after = _order_logp(sizes, sums, prior, order, first, last)
        if not rng.standard_exponential() > before - after:
            order[first], order[last] = order[last], order[first]
