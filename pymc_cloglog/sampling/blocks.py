"""The variables that the step samples, and the predictors that add them up.

A *block* is one variable that the step updates as a whole, such as a forest or a baseline. A *slot*
is a parameter of a likelihood, such as its log rate, and a *cell* is one entry of a slot. The part
of a slot that is not a conjugate block is its *offset*.

Take ``pm.Poisson("y", exposure * pt.exp(r[subject] + b * x))``, with a log-gamma forest ``r``. The
`SlotSum` of the log rate has the offset ``log(exposure) + b * x``, and one `Placement`, which links
it to the `ForestBlock` of ``r`` through the index ``subject``.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_cloglog._pymc.graphs import broadcast_sum
from pymc_cloglog._pymc.linear import ABSENT
from pymc_cloglog.families.terms import Kind, Statistics, Term
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.forests.values import pack_reader, rows_key, unpack_reader
from pymc_cloglog.trees.prior.leaves import LeafPrior, leaves_logp
from pymc_cloglog.trees.sampler import ForestSampler
from pymc_cloglog.trees.sampler.rescale import can_rescale, rescale

# The values of a model's free variables by name, on PyMC's transformed scale.
Point = dict[str, np.ndarray]


def values_key(trees: str) -> str:
    """Return the key under which a point holds a forest's values, from the name of its trees."""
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
        self._parts: list[np.ndarray] = []  # the arrays from which the cached value was computed
        self._exp: np.ndarray | None = None

    @property
    def value(self) -> np.ndarray:
        # Blocks replace their arrays and never write into them. So the cached sum is still right as
        # long as every part is the same object as before.
        parts = [self.offset, *(link.block.values for link in self.links)]
        if len(parts) != len(self._parts) or any(map(operator.is_not, parts, self._parts)):
            self._value = sum((link.gather() for link in self.links), self.offset)
            self._parts, self._exp = parts, None
        return self._value

    @property
    def exp(self) -> np.ndarray:
        value = self.value
        if self._exp is None:
            self._exp = np.exp(value)
        return self._exp


class BoundTerm(NamedTuple):
    """A likelihood's name, its term with the data prepared, and the present value of each slot."""

    name: str
    term: Term
    current: dict[str, SlotSum]


class Placement:
    """The link by which a block adds ``sign * block.values.ravel()[index]`` to one slot.

    Creating a placement appends it to the ``links`` of both the block and the slot.

    Attributes
    ----------
    index : ndarray of int
        For each cell of the slot, the entry of the block that it takes, or `ABSENT` for none.
    is_partial : bool
        Whether any cell is `ABSENT`.
    is_whole : bool
        Whether the cells take every entry once and in order, so that no indexing is needed.
    level : tuple of str
        The likelihood's name, and the `Slot.level` in it that a shift of the block changes.
    """

    def __init__(
        self, block: "Block", likelihood: BoundTerm, slot: str, sign: float, index: np.ndarray
    ) -> None:
        self.block, self.likelihood, self.slot = block, likelihood, slot
        self.sign, self.index = sign, index
        self.is_partial = bool(np.any(index == ABSENT))
        # No other block can cancel the shift of one that misses some cells, so that one gets a
        # level with a name of its own.
        level = likelihood.term.slots[slot].level
        self.level = likelihood.name, f"{level} of {block.name}" if self.is_partial else level
        self.is_whole = np.array_equal(index.ravel(), np.arange(np.prod(block.shape, dtype=int)))
        block.links.append(self)
        likelihood.current[slot].links.append(self)

    def gather(self) -> np.ndarray:
        """Return what the block adds to the slot, in the shape of `index`."""
        # `ABSENT` is -1, so it picks the appended zero.
        values = np.append(self.block.values, 0.0) if self.is_partial else self.block.values
        values = values.reshape(self.index.shape) if self.is_whole else values.ravel()[self.index]
        return values if self.sign > 0 else -values

    def statistics(self, rng: np.random.Generator) -> Statistics:
        """Return this likelihood's counts and weights, each in the shape of the block."""
        _, term, current = self.likelihood
        count, weight = map(
            self._scatter, term.statistics(rng, self.slot, self.block.kind, current)
        )
        return count, weight if self.sign > 0 else -weight

    def _scatter(self, cells: np.ndarray) -> np.ndarray:
        """Sum, for each entry of the block, the cells that take it.

        With the index ``[0, 0, ABSENT, 1]``, the cells ``[1, 2, 4, 8]`` give ``[3, 8]``.
        """
        cells, shape = broadcast_sum(cells, self.index.shape), self.block.shape
        if not self.is_whole:
            size = np.prod(shape, dtype=int)
            cells = np.bincount(self.index.ravel() - ABSENT, cells.ravel(), size + 1)
            cells = cells[1:]  # The first bin holds the `ABSENT` cells.
        return cells.reshape(shape)


class Block:
    """A variable that the step samples.

    Each draw starts with `load`, which reads it from the point, and ends with `store`.

    Attributes
    ----------
    name : str
        Its name in a point.
    kind : Kind
        Its prior, which decides the counts and weights that a likelihood gives it.
    values : ndarray of shape ``shape``
        Its values, on the scale on which they are added to predictors. Replace this array and
        never write into it, because `SlotSum` relies on that.
    links : list of Placement
        The slots that it is added to. A forest on the general path has none.
    """

    kind: Kind
    shape: tuple[int, ...]
    values: np.ndarray

    def __init__(self, name: str) -> None:
        self.name = name
        self.links: list[Placement] = []

    @property
    def levels(self) -> dict[tuple[str, str], float]:
        """For each `Placement.level`, 1 if shifting the block up raises it, and -1 if it falls."""
        return {link.level: link.sign for link in self.links}

    @property
    def shift_width(self) -> float:
        """The rough size of a plausible `shift`, by which a slice sampler steps out."""
        return 1.0

    def renew(self, rng: np.random.Generator) -> None:
        """Let each of its terms `Term.renew` the latent variables that serve one update."""
        for link in self.links:
            _, term, current = link.likelihood
            term.renew(rng, link.slot, self.kind, current)

    def statistics(self, rng: np.random.Generator) -> Statistics:
        """Return the counts and weights of all its likelihoods, each in the shape of the block."""
        if not self.links:
            return np.zeros(self.shape), np.zeros(self.shape)
        count, weight = self.links[0].statistics(rng)
        for link in self.links[1:]:
            more_count, more_weight = link.statistics(rng)
            count, weight = count + more_count, weight + more_weight
        require_finite(self.name, count.sum() + weight.sum())
        return count, weight

    def load(self, point: Point) -> None:
        raise NotImplementedError

    def set_prior(self, *prior: np.ndarray) -> None:
        """Take the prior's parameters, after `load` and whenever they may have changed."""
        raise NotImplementedError

    def update(self, rng: np.random.Generator) -> None:
        """Update the block under its full conditional, given the latent variables."""
        raise NotImplementedError

    def store(self, point: Point) -> None:
        point[self.name] = np.asarray(self.values)

    def shift(self, shift: float) -> None:
        """Add ``shift`` to all the block's values."""
        self.values = self.values + shift

    def shift_logp(self) -> Callable[[float], float]:
        """Return the log prior after a `shift`, as a function of that shift, up to a constant."""
        raise NotImplementedError


def draw_log_gammas(rng: np.random.Generator, shape: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Draw the logarithms of gamma variables, without the underflow that a small shape causes.

    If ``G`` is ``Gamma(shape + 1)`` and ``U`` is uniform, ``G * U**(1 / shape)`` is
    ``Gamma(shape)``. This takes that product in log space.
    """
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
        # A weight is an exposure times exp(value), so at values of zero it is the exposure itself.
        # Dividing by exp(value) would fail under a small shape, where that can underflow.
        self.values = np.zeros(self.shape)
        count, exposure = self.statistics(rng)
        self.values = draw_log_gammas(rng, self.alpha + count, self.beta + exposure)

    def shift_logp(self) -> Callable[[float], float]:
        slope, curve = self.alpha.sum(), np.sum(self.beta * np.exp(self.values))
        return lambda shift: slope * shift - curve * np.exp(shift)


class Lines:
    """The straight lines that ``linear=`` adds to a forest's trees, at its training rows.

    The sampler's header holds them, and writes them to the table. The sampler's own values are
    those of the trees alone.

    Attributes
    ----------
    X, rises : ndarray of shape (rows, lines)
        The lines' columns, and what a coefficient of 1 adds to each row.
    coefficients : ndarray of shape (lines,)
        The slopes without units, which `forests.linear` defines. Change them through `set`.
    """

    def __init__(self, spec: ForestSpec, X: np.ndarray, sampler: ForestSampler) -> None:
        self.prior, self._sampler, self._name = spec.slope_prior(X), sampler, spec.name
        self.X = np.asarray(X[:, list(spec.linear)], float)
        self.rises = np.nan_to_num((self.X - self.prior.centres) * self.prior.units)
        self.coefficients = np.zeros(len(spec.linear))
        self._trees: np.ndarray | None = None  # the array to which the lines were last added

    def load(self) -> None:
        """Take the slopes of the table that the sampler has loaded."""
        coefficients = self.prior.coefficients(self._sampler.header.lines)
        if self.prior.logp(coefficients) == -np.inf:
            raise ValueError(f"An initial slope of {self._name!r} goes against monotone.")
        self.set(coefficients)

    def set(self, coefficients: np.ndarray) -> None:
        self.coefficients, self._trees = coefficients, None
        self._sampler.header = self._sampler.header._replace(lines=self.prior.lines(coefficients))
        heights = self.rises @ coefficients
        self._heights = heights[:, None] if self._sampler.stages else heights

    def added_to(self, trees: np.ndarray) -> np.ndarray:
        """Return the forest's values, given the trees'. The same array gives the same object."""
        if not self.prior.columns:
            return trees
        if trees is not self._trees:
            self._trees, self._sum = trees, trees + self._heights
        return self._sum


class ForestBlock(Block):
    """A forest, with values of shape (rows,) or (rows, stages). Its `sampler` holds the trees."""

    def __init__(self, name: str, kind: Kind, spec: ForestSpec, X: np.ndarray) -> None:
        super().__init__(name)
        self.spec, self.kind = spec, kind
        sign = -1.0 if kind == "mirrored" else 1.0  # See `Kind`.
        self.sampler = ForestSampler(spec.header, spec.grid(X), X, sign)
        self.lines = Lines(spec, X, self.sampler)
        self.shape = (len(X), spec.stages) if spec.stages else (len(X),)
        self.run = 1  # the sweeps in one update
        self._reader = unpack_reader(pack_reader(spec.label, spec.schema, spec.header, spec.signs))
        self._rows_keys = {rows_key(np.asarray(X, order=order)) for order in ("C", "F")}

    @property
    def values(self) -> np.ndarray:  # type: ignore[override]
        return self.lines.added_to(self.sampler.values)

    @property
    def sigma(self) -> float:
        return self.sampler.sigma

    @sigma.setter
    def sigma(self, sigma: float) -> None:
        self.sampler.sigma = sigma

    @property
    def shift_width(self) -> float:
        return self.sigma

    def leaves(self, sigma: float | None = None) -> LeafPrior:
        """Return the prior of one leaf, at this ``sigma`` or else at the present one."""
        return self.sampler.leaves(sigma)

    def load(self, point: Point) -> None:
        # A sigma that is not in the table stays NaN until `set_prior` gives it.
        self.sampler.load(point[self.name], np.nan)
        if self.spec.linear:
            self.lines.load()

    def set_prior(self, *prior: np.ndarray) -> None:
        sigma = float(prior[0])
        if not 0 < sigma < np.inf:
            raise ValueError(f"sigma of {self.spec.name!r} must be positive, but is {sigma}.")
        if not self.spec.header.sigma:  # Otherwise the forest learns it, and its table holds it.
            self.sigma = sigma

    def update(self, rng: np.random.Generator) -> None:
        cells, before = self.statistics(rng), self.sampler.values
        self.sampler.sweep(rng, *cells, self.run)
        self._rescale(rng, cells, before)

    def rescale(self, rng: np.random.Generator) -> None:
        """Run only the last part of `update`, for a move that has swept the trees by itself."""
        if can_rescale(self.sampler):
            self._rescale(rng, self.statistics(rng), self.sampler.values)

    def _rescale(self, rng: np.random.Generator, cells: Statistics, before: np.ndarray) -> None:
        """If the forest learns its ``sigma``, propose to scale both by one factor.

        ``cells`` are the counts and weights that were computed at the trees' values ``before``.
        """

        def logp_at(values: np.ndarray) -> float:
            rise = self.sampler.sign * (values - before)
            return float(self.spec.kind.gain(cells, rise).sum())

        if can_rescale(self.sampler):
            rescale(rng, self.sampler, logp_at, logp_at(self.sampler.values))

    def store(self, point: Point) -> None:
        """Write only the values. The chain writes the table of trees once, when a draw ends."""
        point[values_key(self.name)] = self.values

    def save(self, rng: np.random.Generator) -> np.ndarray:
        """Return the table of trees that ends a draw.

        PyMC next asks for its values, to record them or for another step. The graph's reader is
        given them here, so that it need not decode and evaluate the table.
        """
        table = self.sampler.save(rng)
        self._reader.remember(table, self._rows_keys, self.values)
        return table

    def shift(self, shift: float) -> None:
        self.sampler.shift(shift)

    def shift_logp(self) -> Callable[[float], float]:
        leaves, sums, m = self.leaves(), self.sampler.leaf_sums(), self.spec.header.m
        return lambda shift: leaves_logp(leaves, sums, shift / m)
