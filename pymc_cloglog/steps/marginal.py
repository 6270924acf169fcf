"""Metropolis moves on a mixture's components, with the rows' allocations summed out.

Given the allocations, a component's weight is held to within its sampling error. Where components
overlap the data say far less, and Gibbs updates alone take about as many sweeps as there are rows
to hand weight from one to another.
"""

import numpy as np

from pymc_cloglog.distributions.components import PRECISION_SHAPE
from pymc_cloglog.steps.blocks import LogGammaBlock
from pymc_cloglog.steps.mixture import MeansBlock, ScalesBlock
from pymc_cloglog.trees.jit import kernel


class MarginalMoves:
    """Goes through the components in order. The allocations must be drawn again afterwards."""

    def __init__(self, sticks: LogGammaBlock, means: MeansBlock, scales: ScalesBlock) -> None:
        self.sticks, self.means, self.scales = sticks, means, scales
        self.term, self.now = means.term, means.likelihood.now

    def move(self, rng: np.random.Generator) -> None:
        term, sticks, means, scales = self.term, self.sticks, self.means, self.scales
        # Every proposal is independent of the others' fate, so all are prepared at once.
        size = 30.0 ** -rng.random((3, term.stages + 1))
        steps = size * rng.standard_normal(size.shape)
        gamma = sticks.values + np.array([[0.0], [3.0]]) * steps[0, :-1]
        mu = means.values + np.array([[0.0], [means.scale]]) * steps[1]
        variance = scales.variance * np.exp(np.array([[0.0], [2.0]]) * steps[2])
        sigma = np.sqrt(variance + scales.floor**2)[..., None]

        stick_prior = sticks.alpha * gamma - sticks.beta * np.exp(gamma)
        normal_prior = -0.5 * means.precision * ((mu - means.center) / means.scale) ** 2
        normal_prior -= (
            PRECISION_SHAPE * np.log(variance) + scales.rate * scales.scale**2 / variance
        )
        priors = np.diff(normal_prior, axis=0)[0], np.diff(stick_prior, axis=0)[0]

        rates = term.rates(self.now).take(term.rows, axis=1)
        stops = -np.expm1(-np.exp(gamma)[..., None] * rates)
        density = -0.5 * ((term.residual(self.now) - mu[..., None]) / sigma) ** 2 - np.log(sigma)
        density = np.exp(density - density.max(axis=(0, 1)), out=density)
        taken, k = np.zeros((2, term.stages + 1), np.int64), np.arange(term.stages + 1)
        _accept(rng, density, stops, *priors, np.empty((term.stages + 4, len(term.rows))), taken)

        means.values = mu[taken[0], k]
        scales.set_variance(variance[taken[0], k])
        sticks.values = gamma[taken[1, :-1], k[:-1]]


@kernel
def _accept(
    rng: np.random.Generator,
    density: np.ndarray,
    stops: np.ndarray,
    normal_priors: np.ndarray,
    stick_priors: np.ndarray,
    scratch: np.ndarray,
    taken: np.ndarray,
) -> None:
    """Decide each component's new normal, then its new stick. Index 0 is old, and 1 proposed."""
    last = len(stick_priors)
    # A row's likelihood is `earlier + reached * onward[k]`, for any component k.
    earlier, reached, ratio, onward = scratch[0], scratch[1], scratch[2], scratch[3:]
    for i in range(len(earlier)):
        earlier[i], reached[i], onward[last, i] = 0.0, 1.0, density[0, last, i]
    for k in range(last - 1, -1, -1):
        for i in range(len(earlier)):
            stop = stops[0, k, i]
            onward[k, i] = stop * density[0, k, i] + (1 - stop) * onward[k + 1, i]
    for k in range(last + 1):
        for i in range(len(earlier)):
            stop = stops[0, k, i] if k < last else 1.0
            rest = earlier[i] + (reached[i] * (1 - stop) * onward[k + 1, i] if k < last else 0.0)
            weight = reached[i] * stop
            ratio[i] = (rest + weight * density[1, k, i]) / (rest + weight * density[0, k, i])
        taken[0, k] = rng.standard_exponential() > -normal_priors[k] - _log_product(ratio)
        if k == last:
            break
        own, later = density[taken[0, k], k], onward[k + 1]
        for i in range(len(earlier)):
            old, new = stops[0, k, i], stops[1, k, i]
            ratio[i] = earlier[i] + reached[i] * (new * own[i] + (1 - new) * later[i])
            ratio[i] /= earlier[i] + reached[i] * (old * own[i] + (1 - old) * later[i])
        taken[1, k] = rng.standard_exponential() > -stick_priors[k] - _log_product(ratio)
        for i, stop in enumerate(stops[taken[1, k], k]):
            earlier[i] += reached[i] * stop * own[i]
            reached[i] *= 1 - stop


@kernel
def _log_product(factors: np.ndarray) -> float:
    """With a logarithm only when the product strays far from 1."""
    total, product = 0.0, 1.0
    for factor in factors:
        product *= factor
        if not 1e-100 < product < 1e100:
            total, product = total + np.log(product), 1.0
    return total + np.log(product)
