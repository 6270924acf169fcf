"""The update of a `Numeric` outcome's transformation, and its place in the Gibbs sampler."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import sources
from pymc_cloglog.numeric.term import NumericTerm
from pymc_cloglog.sampling.analysis import ModelAnalysis
from pymc_cloglog.sampling.blocks import Block, BoundTerm, Point
from pymc_cloglog.sampling.extensions import Extension, register_extension
from pymc_cloglog.sampling.moves import ONCE_A_DRAW, TUNING_DRAWS, Move, Reads, State
from pymc_cloglog.trees.jit import kernel

# An update makes this many Metropolis steps for each bin. The scale of a step is log-uniform, from
# `_LARGEST_STEP` down to `_RANGE_OF_STEPS` times less, so nothing needs tuning.
_STEPS, _LARGEST_STEP, _RANGE_OF_STEPS = 20, 1.0, 300.0
# The search for rows that a covariate sets apart takes this share of the tuning draws.
_SEARCH = 0.25


@register_extension(NumericTerm)
class NumericExtension(Extension):
    """Sample ``{name}_bends``, unless the model has fixed it or uses it for something else."""

    # The latent variables and the bends cost as much as a few sweeps, and mix faster than trees.
    longest_run = 3

    def __init__(self, analysis: ModelAnalysis, likelihood: Variable) -> None:
        super().__init__(analysis, likelihood)
        slots = analysis.terms[likelihood].slots
        bends = analysis.model.named_vars.get(f"{likelihood.name}_bends")
        others = [slot.expression for name, slot in slots.items() if name != "bends"]
        if (
            bends is slots["bends"].expression
            and bends in analysis.model.free_RVs
            and analysis.children(bends) == [likelihood]
            and bends not in sources(others, analysis.random)
        ):
            self.groups = {"bends": [bends]}

    def block(self, slot: str, names: list[str], likelihood: BoundTerm) -> Block:
        return BendsBlock(names[0], likelihood)

    def moves(self, likelihood: BoundTerm, offsets: Mapping[str, np.ndarray]) -> Iterator[Move]:
        yield Search(likelihood)


@dataclass
class Search(Move):
    """Set `NumericTerm.is_searching` for the first part of tuning.

    Heavy tails let the likelihood ignore a few rows that lie far from the forest. If the noise
    shrinks before the trees have found the covariate that explains them, they may never find it.
    """

    likelihood: BoundTerm

    reads = Reads.PREDICTORS
    period = ONCE_A_DRAW

    def move(self, rng: np.random.Generator, state: State) -> None:
        name, term, _ = self.likelihood
        assert isinstance(term, NumericTerm)
        key = f"search of {name}"
        left = state.tunings.get(key, _SEARCH * state.tunings.get(TUNING_DRAWS, 0))
        state.tunings[key], term.is_searching = left - 1, state.tune and left >= 1


class BendsBlock(Block):
    """The bends, given that each unit keeps its `NumericTerm.part` of its bin.

    The latent numbers are then linear in the widths, so the log likelihood is a quadratic in the
    widths, plus each bin's number of units times the logarithm of its width.
    """

    kind = "normal"

    def __init__(self, name: str, likelihood: BoundTerm) -> None:
        super().__init__(name)
        _, term, self.current = likelihood
        assert isinstance(term, NumericTerm)
        self.term, self.shape, bins = term, term.shape("bends"), term.map.bins
        self.wide = np.flatnonzero(bins.width)  # They adjoin, and only their widths can change.
        # This matrix times their widths gives the start of every bin.
        self.starts = (np.tri(len(bins.width), k=-1) - bins.centring)[:, self.wide]
        # This one times their log widths gives the bends between them, up to constants.
        self.bending = np.diff(np.eye(len(self.wide)), axis=0) / bins.bend[self.wide[1:], None]

    @property
    def levels(self) -> dict[tuple[str, str], float]:
        return {}

    def load(self, point: Point) -> None:
        self.values = np.array(point[self.name], float)

    def set_prior(self, *prior: np.ndarray) -> None:
        """The prior is always standard normal."""

    def update(self, rng: np.random.Generator) -> None:
        # A bend that is not between two bins with a width has no effect, and follows its prior.
        bends, wide, bins = rng.standard_normal(self.shape), self.wide, self.term.map.bins
        if len(wide) > 1:
            widths = self.term.latent_bins(self.current).widths[wide]
            counts, gradient, curvature = self._log_likelihood(widths)
            prior = counts - self.bending.T @ self.values[wide[1:]], self.bending.T @ self.bending
            _update_widths(rng, widths, bins.scaling[wide], gradient, curvature, *prior)
            bends[wide[1:]] = self.bending @ np.log(widths / bins.width[wide])
        self.values = bends

    def _log_likelihood(self, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the units in each bin, and the gradient and curvature of the quadratic."""
        term, wide, starts = self.term, self.wide, self.starts
        precision = term.factor * term.by_unit(self.current["precision"].exp)
        pull = precision * (term.by_unit(self.current["loc"].value) - term.excess)
        own = precision * term.part
        by_unit = term.power, precision, own, own * term.part, pull, pull * term.part
        sums = [np.bincount(term.bin, x, *self.shape) for x in by_unit]
        counts, total, parts, squares, pulls, pulls_of_parts = sums
        mixed = starts[wide].T * parts[wide]
        curvature = (starts.T * total) @ starts + mixed + mixed.T + np.diag(squares[wide])
        gradient = pulls @ starts + pulls_of_parts[wide] - curvature @ widths
        return counts[wide], gradient, curvature


@kernel
def _update_widths(
    rng: np.random.Generator,
    widths: np.ndarray,
    scaling: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    log_gradient: np.ndarray,
    log_curvature: np.ndarray,
) -> None:
    """Make Metropolis steps that each change the ratio of two widths, and keep their scale.

    The log density of the log ratios is one quadratic in the widths, plus another in their
    logarithms. Each is given by its gradient at the present widths, of shape (bins,), and its
    curvature, of shape (bins, bins). The widths and the gradients are updated in place.
    """
    n = len(widths)
    for _ in range(_STEPS * n):
        j = int(rng.random() * n)
        k = (j + 1 + (int(rng.random() * (n - 1)) if rng.random() < 0.5 else 0)) % n
        step = _LARGEST_STEP / _RANGE_OF_STEPS ** rng.random() * rng.standard_normal()
        of_j, of_k = scaling[j] * widths[j], scaling[k] * widths[k]
        log_k = math.log((of_j + of_k) / (of_j * math.exp(step) + of_k))
        log_j = log_k + step
        rise_j, rise_k = widths[j] * math.expm1(log_j), widths[k] * math.expm1(log_k)
        gain = _gain(gradient, curvature, j, k, rise_j, rise_k)
        gain += _gain(log_gradient, log_curvature, j, k, log_j, log_k)
        if rng.standard_exponential() > -gain:
            widths[j] *= math.exp(log_j)
            widths[k] *= math.exp(log_k)
            for i in range(n):
                gradient[i] -= curvature[j, i] * rise_j + curvature[k, i] * rise_k
                log_gradient[i] -= log_curvature[j, i] * log_j + log_curvature[k, i] * log_k


@kernel
def _gain(gradient: np.ndarray, curvature: np.ndarray, j: int, k: int, a: float, b: float) -> float:
    """Return the change in a quadratic when its argument ``j`` rises by a, and ``k`` by b."""
    second = curvature[j, j] * a * a + 2 * curvature[j, k] * a * b + curvature[k, k] * b * b
    return gradient[j] * a + gradient[k] * b - second / 2
