"""The blocks that hold a mixture's means and scales in the Gibbs sampler, under default priors.

`MixtureSweeps` usually updates both. Their own ``update`` methods serve when that move does not
apply, as when the user gives ``gamma``, ``mu`` or ``sigma`` as fixed numbers.
"""

from collections.abc import Callable

import numpy as np

from pymc_cloglog.mixture.kernels.conditionals import draw_means, draw_variances
from pymc_cloglog.mixture.stick_breaking import StickBreakingTerm
from pymc_cloglog.sampling.blocks import Block, BoundTerm, Point


class ComponentBlock(Block):
    """One parameter of every component, together with the hyperparameter of its prior.

    ``name`` and ``hyper`` are the keys of the two in a point, which holds the hyperparameter's log.
    """

    slot: str
    kind = "normal"

    def __init__(self, name: str, hyper: str, likelihood: BoundTerm) -> None:
        super().__init__(name)
        assert isinstance(likelihood.term, StickBreakingTerm)
        self.hyper, self.likelihood, self.term = hyper, likelihood, likelihood.term
        self.shape = self.term.shape(self.slot)
        self.sums = np.empty((2, *self.shape))  # scratch space for the kernels


class MeansBlock(ComponentBlock):
    """The components' means, whose normal prior has the precision ``precision / scale**2``."""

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
            rng, units, self.term.allocation, components, self.center, self.scale, self.sums
        )
        self.values = components["mu"].copy()

    def store(self, point: Point) -> None:
        point[self.name], point[self.hyper] = self.values, np.array(np.log(self.precision))

    def shift_logp(self) -> Callable[[float], float]:
        deviation, precision = self.values - self.center, self.precision / self.scale**2
        return lambda shift: -0.5 * precision * np.sum((deviation + shift) ** 2)


class ScalesBlock(ComponentBlock):
    """The components' standard deviations, and the ``rate`` of the gamma prior on their precisions.

    A point holds the log precisions. ``variance`` leaves the floor out, and ``values`` includes it.
    ``floor`` is a standard deviation here, as in `priors`, but `Units.floor` is a variance.
    """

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
        # The term knows only the total variances, and the draw needs the floor kept apart.
        units = units._replace(floor=self.floor**2)
        components["variance"] = self.variance
        self.rate = draw_variances(
            rng, units, self.term.allocation, components, self.scale, self.sums
        )
        self.set_variance(components["variance"].copy())

    def store(self, point: Point) -> None:
        point[self.name], point[self.hyper] = -np.log(self.variance), np.array(np.log(self.rate))

    def set_variance(self, variance: np.ndarray) -> None:
        self.variance, self.values = variance, np.sqrt(variance + self.floor**2)
