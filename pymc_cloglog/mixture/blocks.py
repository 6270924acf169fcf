"""The blocks of a stick-breaking mixture's default components."""

from collections.abc import Callable

import numpy as np

from pymc_cloglog.mixture.allocations import PRECISION_SHAPE, Units, rate_at
from pymc_cloglog.mixture.component_moves import Prior
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.blocks import Block, BoundTerm, Point
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import draw_log_gamma

# Draws of a mixture's default components, given the component that each unit is in.
#
# Empty components only follow a hyperparameter, and would hold it back. So it is drawn with them
# integrated out, and they are drawn afterwards. ``sums`` is scratch, of shape (2, components).


@kernel
def draw_means(
    rng: np.random.Generator,
    units: Units,
    component: np.ndarray,
    components: np.ndarray,
    center: float,
    scale: float,
    sums: np.ndarray,
) -> float:
    """Return the precision of their prior, in units of ``scale``."""
    sizes, totals = sums[0], sums[1]
    sizes[:], totals[:] = 0.0, 0.0
    for i, k in enumerate(component):
        sizes[k] += 1
        totals[k] += units.residual[i] - center
    shape = rate = 1.0
    for k in range(len(components)):
        if sizes[k]:
            shape, rate = shape + 0.5, rate + ((components[k].mu - center) / scale) ** 2 / 2
    hyper = rng.standard_gamma(shape) / rate
    for k in range(len(components)):
        noise = 1 / (components[k].variance + units.floor)
        precision = hyper / scale**2 + noise * sizes[k]
        deviation = noise * totals[k] / precision + rng.standard_normal() / np.sqrt(precision)
        components[k].mu = center + deviation
    return hyper


@kernel
def draw_variances(
    rng: np.random.Generator,
    units: Units,
    component: np.ndarray,
    components: np.ndarray,
    scale: float,
    sums: np.ndarray,
) -> float:
    """Return the rate of their precisions' prior, in units of ``scale``."""
    sizes, squares = sums[0], sums[1]
    sizes[:], squares[:] = 0.0, 0.0
    for i, k in enumerate(component):
        error = units.residual[i] - components[k].mu
        if units.floor:  # The part of the error that is the component's own, not the floor's.
            share = components[k].variance / (components[k].variance + units.floor)
            error = share * error + np.sqrt(share * units.floor) * rng.standard_normal()
        sizes[k] += 1
        squares[k] += error**2
    shape = rate = 1.0
    for k in range(len(components)):
        if sizes[k]:
            shape, rate = shape + PRECISION_SHAPE, rate + scale**2 / components[k].variance
    hyper = rng.standard_gamma(shape) / rate
    for k in range(len(components)):
        drawn = rng.standard_gamma(PRECISION_SHAPE + sizes[k] / 2)
        components[k].variance = (hyper * scale**2 + squares[k] / 2) / drawn
    return hyper


@kernel
def draw_parts(
    rng: np.random.Generator,
    units: Units,
    component: np.ndarray,
    components: np.ndarray,
    part: np.ndarray,
    sums: np.ndarray,
) -> None:
    """How far into its stage each unit stopped.

    The last component has no such time. A uniform one costs nothing, and lets its label move.
    """
    base = sums[0]
    for k in range(len(components)):
        base[k] = np.exp(components[k].gamma) if k < len(components) - 1 else 0.0
    for i, k in enumerate(component):
        hazard = base[k] * rate_at(units, k, i)
        # An exponential has no memory, so wrapping it round truncates it.
        laps = rng.standard_exponential() / hazard if hazard > 1e-8 else rng.random()
        part[i] = laps - np.floor(laps)


@kernel
def draw_sticks(
    rng: np.random.Generator,
    units: Units,
    component: np.ndarray,
    components: np.ndarray,
    part: np.ndarray,
    prior: Prior,
    sums: np.ndarray,
) -> None:
    sizes, exposure = sums[0], sums[1]
    sizes[:], exposure[:] = 0.0, 0.0
    for i, k in enumerate(component):
        sizes[k] += 1
        exposure[k] += part[i] * rate_at(units, k, i)
        for stage in range(k):
            exposure[stage] += rate_at(units, stage, i)
    for k in range(len(components) - 1):
        shape, rate = prior.alpha[k] + sizes[k], prior.beta[k] + exposure[k]
        components[k].gamma = draw_log_gamma(rng, shape, rate)


# The blocks of a stick-breaking mixture's default components.


class ComponentBlock(Block):
    """One parameter of every component, with the gamma hyperparameter of its prior."""

    slot: str
    kind = "normal"

    def __init__(self, name: str, hyper: str, likelihood: BoundTerm) -> None:
        super().__init__(name)
        assert isinstance(likelihood.term, StickBreakingTerm)
        self.hyper, self.likelihood, self.term = hyper, likelihood, likelihood.term
        self.shape = self.term.shape(self.slot)
        self.sums = np.empty((2, *self.shape))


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
        units, components = self.term.units(self.likelihood.current)
        self.precision = draw_means(
            rng, units, self.term.component, components, self.center, self.scale, self.sums
        )
        self.values = components["mu"].copy()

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
        units, components = self.term.units(self.likelihood.current)
        units, components["variance"] = units._replace(floor=self.floor**2), self.variance
        self.rate = draw_variances(
            rng, units, self.term.component, components, self.scale, self.sums
        )
        self.set_variance(components["variance"].copy())

    def store(self, point: Point) -> None:
        point[self.name], point[self.hyper] = -np.log(self.variance), np.array(np.log(self.rate))

    def set_variance(self, variance: np.ndarray) -> None:
        self.variance, self.values = variance, np.sqrt(variance + self.floor**2)
