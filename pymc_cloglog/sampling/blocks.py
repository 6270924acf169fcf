"""The variables that the step samples, and the predictors that add them up."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_cloglog._pymc.graphs import broadcast_sum
from pymc_cloglog._pymc.linear import ABSENT
from pymc_cloglog.families.terms import Kind, Statistics, Term
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.trees.prior.leaves import LeafPrior, leaves_logp
from pymc_cloglog.trees.sampler import ForestSampler
from pymc_cloglog.trees.sampler.rescale import can_rescale, rescale

Point = dict[str, np.ndarray]


def values_key(trees: str) -> str:
    """Under which a point holds a forest's values during a draw."""
    return f"{trees} values"


def require_finite(name: str, total: float) -> None:
    if not np.isfinite(total):
        raise FloatingPointError(
            f"The likelihood of {name!r} is not finite. Look for NaN, negative exposures "
            "or huge values in the rest of its predictor, and in the initial values."
        )


class SlotSum:
    """A slot's present value: an offset, plus the blocks that are added to it."""

    def __init__(self) -> None:
        self.offset = np.zeros(())
        self.links: list[Placement] = []
        self._from: list[np.ndarray] = []
        self._exp: np.ndarray | None = None

    @property
    def value(self) -> np.ndarray:
        # Blocks replace their arrays and never write into them, so identity tells what is new.
        parts = [self.offset, *(link.block.values for link in self.links)]
        if len(parts) != len(self._from) or any(map(operator.is_not, parts, self._from)):
            self._value = sum((link.gather() for link in self.links), self.offset)
            self._from, self._exp = parts, None
        return self._value

    @property
    def exp(self) -> np.ndarray:
        value = self.value
        if self._exp is None:
            self._exp = np.exp(value)
        return self._exp


class BoundTerm(NamedTuple):
    name: str
    term: Term
    current: dict[str, SlotSum]


class Placement:
    """A block's place in one slot: ``sign * values.ravel()[index]``."""

    def __init__(
        self, block: "Block", likelihood: BoundTerm, slot: str, sign: float, index: np.ndarray
    ) -> None:
        self.block, self.likelihood, self.slot = block, likelihood, slot
        self.sign, self.index = sign, index
        self.is_partial = bool(np.any(index == ABSENT))
        # A block that leaves cells out shares its level with no other.
        level = likelihood.term.slots[slot].level
        self.level = likelihood.name, f"{level} of {block.name}" if self.is_partial else level
        self.is_whole = np.array_equal(index.ravel(), np.arange(np.prod(block.shape, dtype=int)))
        block.links.append(self)
        likelihood.current[slot].links.append(self)

    def gather(self) -> np.ndarray:
        values = np.append(self.block.values, 0.0) if self.is_partial else self.block.values
        values = values.reshape(self.index.shape) if self.is_whole else values.ravel()[self.index]
        return values if self.sign > 0 else -values

    def statistics(self, rng: np.random.Generator) -> Statistics:
        _, term, current = self.likelihood
        count, weight = map(
            self._scatter, term.statistics(rng, self.slot, self.block.kind, current)
        )
        return count, weight if self.sign > 0 else -weight

    def _scatter(self, cells: np.ndarray) -> np.ndarray:
        cells, shape = broadcast_sum(cells, self.index.shape), self.block.shape
        if not self.is_whole:
            size = np.prod(shape, dtype=int)
            cells = np.bincount(self.index.ravel() - ABSENT, cells.ravel(), size + 1)[1:]
        return cells.reshape(shape)


class Block:
    """A variable that the step samples. Its state comes from `load` and leaves by `store`."""

    kind: Kind
    shape: tuple[int, ...]
    values: np.ndarray  # as they enter predictors

    def __init__(self, name: str) -> None:
        self.name = name
        self.links: list[Placement] = []

    @property
    def levels(self) -> dict[tuple[str, str], float]:
        """What raising all the block's values raises, or with a negative sign lowers."""
        return {link.level: link.sign for link in self.links}

    def statistics(self, rng: np.random.Generator) -> Statistics:
        parts = [link.statistics(rng) for link in self.links] or [(np.zeros(self.shape),) * 2]
        count, weight = (sum(sums[1:], sums[0]) for sums in zip(*parts, strict=True))
        require_finite(self.name, count.sum() + weight.sum())
        return count, weight

    def load(self, point: Point) -> None:
        raise NotImplementedError

    def set_prior(self, *prior: np.ndarray) -> None:
        """Take the prior's parameters, after `load` and whenever they may have changed."""
        raise NotImplementedError

    def update(self, rng: np.random.Generator) -> None:
        raise NotImplementedError

    def store(self, point: Point) -> None:
        point[self.name] = np.asarray(self.values)

    def shift(self, shift: float) -> None:
        self.values = self.values + shift

    def shift_logp(self) -> Callable[[float], float]:
        """The log prior as a function of `shift`, up to a constant."""
        raise NotImplementedError


def draw_log_gammas(rng: np.random.Generator, shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Taken in log space, since a gamma draw of small shape underflows."""
    shape, rate = np.broadcast_arrays(shape, rate)
    return (
        np.log(rng.standard_gamma(shape + 1) / rate) - rng.standard_exponential(rate.shape) / shape
    )


class LogGammaBlock(Block):
    """A log-gamma variable, such as a baseline, or the logarithm of a gamma variable."""

    def __init__(self, name: str, kind: Kind, shape: tuple[int, ...]) -> None:
        super().__init__(name)
        self.kind, self.shape = kind, shape

    def load(self, point: Point) -> None:
        self.values = np.array(point[self.name], float)

    def set_prior(self, *prior: np.ndarray) -> None:
        self.alpha, self.beta = (np.broadcast_to(param, self.shape) for param in prior)
        if not (self.alpha.min(initial=1) > 0 and self.beta.min(initial=1) > 0):
            raise ValueError(f"The prior of {self.name!r} needs a positive shape and rate.")

    def update(self, rng: np.random.Generator) -> None:
        # At zero the weights are the exposures themselves. Dividing the values out instead would
        # fail under a small shape, whose draws can be too negative to exponentiate.
        self.values = np.zeros(self.shape)
        count, exposure = self.statistics(rng)
        self.values = draw_log_gammas(rng, self.alpha + count, self.beta + exposure)

    def shift_logp(self) -> Callable[[float], float]:
        slope, curve = self.alpha.sum(), np.sum(self.beta * np.exp(self.values))
        return lambda shift: slope * shift - curve * np.exp(shift)


class ForestBlock(Block):
    def __init__(self, name: str, kind: Kind, spec: ForestSpec, X: np.ndarray) -> None:
        super().__init__(name)
        self.spec, self.kind, sign = spec, kind, -1.0 if kind == "mirrored" else 1.0
        self.sampler = ForestSampler(spec.header, spec.grid(X), X, sign)
        self.shape = (len(X), spec.stages) if spec.stages else (len(X),)
        self.run = 1  # the sweeps in one update

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.sampler.values

    @property
    def sigma(self) -> float:
        return self.sampler.sigma

    @sigma.setter
    def sigma(self, sigma: float) -> None:
        self.sampler.sigma = sigma

    def leaves(self, sigma: float | None = None) -> LeafPrior:
        return self.sampler.leaves(sigma)

    def load(self, point: Point) -> None:
        self.sampler.load(point[self.name], np.nan)

    def set_prior(self, *prior: np.ndarray) -> None:
        sigma = float(prior[0])
        if not 0 < sigma < np.inf:
            raise ValueError(f"sigma of {self.spec.name!r} must be positive, but is {sigma}.")
        if not self.spec.header.sigma:  # Otherwise the forest learns it, and its table holds it.
            self.sigma = sigma

    def update(self, rng: np.random.Generator) -> None:
        cells, before = self.statistics(rng), self.values
        self.sampler.sweep(rng, *cells, self.run)
        self._rescale(rng, cells, before)

    def rescale(self, rng: np.random.Generator) -> None:
        """The last part of `update`, for a move that has swept the trees by itself."""
        if can_rescale(self.sampler):
            self._rescale(rng, self.statistics(rng), self.values)

    def _rescale(self, rng: np.random.Generator, cells: Statistics, before: np.ndarray) -> None:
        def logp_at(values: np.ndarray) -> float:
            return float(self.spec.kind.gain(cells, values - before).sum())

        if can_rescale(self.sampler):
            rescale(rng, self.sampler, logp_at, logp_at(self.values))

    def store(self, point: Point) -> None:
        """Only the values: the chain writes the table once, when a draw ends."""
        point[values_key(self.name)] = self.values

    def shift(self, shift: float) -> None:
        self.sampler.shift(shift)

    def shift_logp(self) -> Callable[[float], float]:
        leaves, sums, m = self.leaves(), self.sampler.leaf_sums(), self.spec.header.m
        return lambda shift: leaves_logp(leaves, sums, shift / m)
