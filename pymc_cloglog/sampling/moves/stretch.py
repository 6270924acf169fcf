"""A move that multiplies a forest and an ordinal or binary baseline by one factor.

With a strong signal, the data fix the boundaries between the classes far better than how sharp
they are. Gibbs updates change that sharpness very slowly, for two reasons. The leaves, the baseline
and ``sigma`` would all have to grow together. And a row's latent time pins its predictor, even
where the class is so nearly certain that the data do not.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pymc.step_methods.state import DataClassState

from pymc_cloglog.sampling.blocks import Block, BoundTerm, ForestBlock, LogGammaBlock
from pymc_cloglog.sampling.moves import Move, Reads, State, running_weight
from pymc_cloglog.trees.prior.kinds import log_sigma_logp
from pymc_cloglog.trees.prior.leaves import LeafSums, leaves_logp

# The move repays its cost only if the forest's standard deviation over the rows is at least this.
_STRONG_SIGNAL = 1.5
# Without these limits, separable classes could stretch the forest until its exponential overflowed.
_LARGEST_VALUE, _LARGEST_LEAF_SD = 50.0, 2.5
_TRIES, _FIRST_STEP, _TARGET_ACCEPT = 2, 0.05, 0.45
# If log(x) is below this, log(1 + x) and exp(x) - 1 both round to x.
_LOG_TINY = -40.0


@dataclass(kw_only=True)
class StretchTuning(DataClassState):
    """What a `Stretch` has learned from ``n`` tuning draws."""

    n: int = 0
    spread: float = _STRONG_SIGNAL  # the running mean of the forest's deviation over the rows
    log_gain: float = 0.0  # the log of the step size over `_FIRST_STEP`


@dataclass
class Stretch(Move):
    """Propose to multiply the leaves, slopes, learned ``sigma`` and baseline by one factor.

    Beside a forest without stages, it is the baseline's cutpoints that are multiplied. The
    Metropolis-Hastings test uses the likelihood with the latent times summed out.
    """

    forest: ForestBlock
    baseline: LogGammaBlock
    likelihood: BoundTerm

    reads = Reads.PREDICTORS

    def move(self, rng: np.random.Generator, state: State) -> None:
        tuning = state.tuning(f"stretch of {self.forest.name}", StretchTuning)
        if state.tune and state.round == 0:
            tuning.spread += running_weight(tuning.n) * (self.forest.values.std() - tuning.spread)
            tuning.n += 1
        if tuning.spread < _STRONG_SIGNAL:
            return
        logp = self._logp(self.forest.sampler.leaf_values())
        for _ in range(_TRIES):
            step = _FIRST_STEP * math.exp(tuning.log_gain)
            new_logp = self._try(rng, step * rng.standard_normal(), logp)
            logp = logp if new_logp is None else new_logp
            if state.tune:
                tuning.log_gain += 0.05 * ((new_logp is not None) - _TARGET_ACCEPT)

    def _try(self, rng: np.random.Generator, log_factor: float, logp: float) -> float | None:
        """Propose one stretch. Return the new log density, or None if it is rejected."""
        sampler, factor = self.forest.sampler, math.exp(log_factor)
        leaves, values, offset = sampler.leaf_values(), sampler.values, sampler.header.offset
        sigma, gamma = sampler.sigma, self.baseline.values
        lines, coefficients = self.forest.lines, self.forest.lines.coefficients
        new_values = offset + factor * (values - offset)
        new_sigma = factor * sigma if sampler.header.sigma else sigma
        if not (self._is_moderate(values, sigma) and self._is_moderate(new_values, new_sigma)):
            return None
        stretch = stretch_stages if sampler.stages else stretch_cutpoints
        stretched, log_jacobian = stretch(gamma.ravel(), factor)
        self.baseline.values = stretched.reshape(gamma.shape)
        sampler.set_leaves(factor * leaves, new_values)
        sampler.sigma = new_sigma
        lines.set(factor * coefficients)
        log_jacobian += np.count_nonzero(lines.prior.units) * log_factor
        new_logp = self._logp(factor * leaves)
        if rng.standard_exponential() > logp - new_logp - log_jacobian - len(leaves) * log_factor:
            return new_logp
        sampler.set_leaves(leaves, values)
        lines.set(coefficients)
        sampler.sigma, self.baseline.values = sigma, gamma
        return None

    def _is_moderate(self, values: np.ndarray, sigma: float) -> bool:
        """Return whether a state is within the limits that prevent overflow.

        The move requires this of both the old state and the new, which keeps it reversible.
        """
        leaf_sd = sigma / math.sqrt(self.forest.spec.header.m)
        return bool(leaf_sd < _LARGEST_LEAF_SD and abs(values).max(initial=0) < _LARGEST_VALUE)

    def _logp(self, leaves: np.ndarray) -> float:
        """Return the present log density, up to a constant. ``leaves`` holds every leaf's value."""
        forest, baseline = self.forest, self.baseline
        _, term, current = self.likelihood
        prior = forest.sampler.sigma_prior
        logp = leaves_logp(
            forest.leaves(), LeafSums(float(len(leaves)), leaves.sum(), np.exp(leaves).sum())
        )
        logp += log_sigma_logp(math.log(forest.sigma), prior) if prior.median else 0.0
        logp += forest.lines.prior.logp(forest.lines.coefficients)
        logp += np.sum(baseline.alpha * baseline.values - baseline.beta * np.exp(baseline.values))
        return float(logp + term.log_likelihood(current))


def stretch_stages(gamma: np.ndarray, factor: float) -> tuple[np.ndarray, float]:
    """Return the stages' log hazards times ``factor``, and the log of the Jacobian."""
    return factor * gamma, gamma.size * math.log(factor)


def stretch_cutpoints(gamma: np.ndarray, factor: float) -> tuple[np.ndarray, float]:
    """Return the log hazards whose cutpoints are ``factor`` times as large, and the log Jacobian.

    ``gamma`` has shape (stages,), and the cutpoints are ``log(cumsum(exp(gamma)))``. For example,
    the hazards ``[2, 1]`` have the cumulative hazards ``[2, 3]``. A factor of 2 squares those, to
    ``[4, 9]``, so the new hazards are ``[4, 5]``.

    The two cutpoints around an empty class can differ by less than rounding error. So this never
    subtracts cutpoints, and works with each hazard relative to the cutpoint before it.
    """
    cutpoints = np.logaddexp.accumulate(gamma)
    relative = gamma[1:] - cutpoints[:-1]
    gaps = factor * np.logaddexp(0.0, np.maximum(relative, _LOG_TINY))
    relative = gaps + np.log(-np.expm1(-gaps)) + np.minimum(relative - _LOG_TINY, 0.0)
    new = factor * np.append(gamma[0], cutpoints[:-1]) + np.append(0.0, relative)
    shares = np.sum(gamma - cutpoints) - np.sum(new - factor * cutpoints)
    return new, float(len(gamma) * math.log(factor) + shares)


def find_stretches(blocks: Sequence[Block]) -> Iterator[Move]:
    """Yield a move for each forest and baseline in a likelihood that has `Term.stretches_with`.

    Neither of the two may enter any other predictor.
    """
    alone = [block for block in blocks if len(block.links) == 1]
    for forest in alone:
        likelihood = forest.links[0].likelihood
        if isinstance(forest, ForestBlock) and (slot := likelihood.term.stretches_with):
            for link in likelihood.current[slot].links:
                if isinstance(link.block, LogGammaBlock) and link.block in alone:
                    yield Stretch(forest, link.block, likelihood)
