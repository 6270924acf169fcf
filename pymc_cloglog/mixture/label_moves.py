"""A move that exchanges components' places in the order of sticks.

The sticks' baseline is integrated out, and must be drawn again afterwards. Left in place, it would
refuse nearly every exchange of components of unlike size.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cloglog.mixture.allocations import COMPONENT, Units, log_likelihood, rate_at
from pymc_cloglog.mixture.component_moves import Prior, accepts, early_place, stick_logp
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafPrior
from pymc_cloglog.trees.prior.rules import below


class SwapBuffers(NamedTuple):
    """Scratch for `swap_labels`."""

    sizes: np.ndarray  # (components,)
    sums: np.ndarray  # (3, components, stages): exposure in passing, in stopping, and log rates
    order: np.ndarray  # (components,) the old label at each place
    places: np.ndarray  # (components,) its inverse
    old: np.ndarray  # (components,) of COMPONENT


def make_labels(n: int) -> SwapBuffers:
    order, places = np.empty((2, n), int)
    return SwapBuffers(np.empty(n), np.empty((3, n, n - 1)), order, places, np.empty(n, COMPONENT))


@kernel
def swap_labels(
    rng: np.random.Generator,
    units: Units,
    log_rates: np.ndarray,
    component: np.ndarray,
    components: np.ndarray,
    part: np.ndarray,
    prior: Prior,
    labels: SwapBuffers,
) -> None:
    _sum_by_component(units.rates, log_rates, component, part, labels)
    order, n, top = labels.order, len(components), len(units.rates) - 1
    for k in range(n):
        order[k], labels.old[k] = k, components[k]
    for _ in range(2 * n):
        first = below(rng, n - 1)
        last = first + int((n - first) ** rng.random())  # Mostly a near neighbour.
        before = _order_logp(labels, prior, top, first, last)
        order[first], order[last] = order[last], order[first]
        after = _order_logp(labels, prior, top, first, last)
        if not rng.standard_exponential() > before - after:
            order[first], order[last] = order[last], order[first]
    for place, k in enumerate(order):
        labels.places[k] = place
        components[place].mu, components[place].variance = labels.old[k].mu, labels.old[k].variance
    for i, k in enumerate(component):
        component[i] = labels.places[k]


@kernel
def _sum_by_component(
    rates: np.ndarray,
    log_rates: np.ndarray,
    component: np.ndarray,
    part: np.ndarray,
    to: SwapBuffers,
) -> None:
    to.sizes[:], to.sums[:] = 0.0, 0.0
    for i, k in enumerate(component):
        to.sizes[k] += 1
        for stage in range(len(rates)):
            to.sums[0, k, stage] += rates[stage, i]
            to.sums[1, k, stage] += rates[stage, i] * part[i]
            to.sums[2, k, stage] += log_rates[stage, i]


@kernel
def _order_logp(labels: SwapBuffers, prior: Prior, top: int, first: int, last: int) -> float:
    """The log marginal likelihood of the stages from ``first`` to ``last``.

    Stages after ``top`` have its sums, as under a proportional predictor.
    """
    logp, sums, order = 0.0, labels.sums, labels.order
    for stage in range(first, min(last + 1, len(order) - 1)):
        k, at = order[stage], min(stage, top)
        shape, rate = prior.alpha[stage] + labels.sizes[k], prior.beta[stage] + sums[1, k, at]
        for later in order[stage + 1 :]:
            rate += sums[0, later, at]
        logp += math.lgamma(shape) - shape * np.log(rate) + sums[2, k, at]
    return logp


# A move between a mixture's mirror images.
#
# Where the weights' forest is high the first components have the weight, and where it is low the
# later ones. The forest upside down, with the components in reverse, fits about as well. No path of
# small steps joins the two, since the forest would have to be flat on the way.


def reflect_leaves(prior: LeafPrior, leaves: np.ndarray) -> tuple[np.ndarray, float]:
    """The leaves reflected about their mean, and the log of their prior ratio and Jacobian.

    They are reflected as cube roots of gamma variables, which are nearly symmetric.
    """
    roots = np.exp(leaves / 3)
    mirrored = 3 * np.log(2 * roots.mean() - roots)
    rise, growth = np.sum(mirrored - leaves), np.sum(np.exp(mirrored) - np.exp(leaves))
    return mirrored, (prior.shape - 1 / 3) * rise - prior.rate * growth


@kernel
def _log_hazard(units: Units, k: int, unit: int, gamma: float) -> float:
    return gamma + np.log(rate_at(units, k, unit))


@kernel
def _reverse(
    units: Units, mirrored: Units, prior: Prior, unit: int, old: np.ndarray, new: np.ndarray
) -> float:
    """Put ``old`` in reverse into ``new``, each with the weight that it had at ``unit``.

    Returns the log of the prior ratio and the Jacobian.
    """
    log_ratio = log_left = 0.0
    for k in range(len(old)):
        log_hazard, place = _log_hazard(units, k, unit, old[k].gamma), len(old) - 1 - k
        new[place] = old[k]
        new[place].gamma = log_left + np.log(-np.expm1(-np.exp(log_hazard)))  # the log weight
        log_left -= np.exp(log_hazard)
        if k < len(prior.alpha):
            log_ratio += log_hazard + log_left - stick_logp(prior, k, old[k].gamma)
    for k in range(len(new) - 1, -1, -1):
        log_weight = new[k].gamma
        log_hazard = np.log(np.logaddexp(0.0, log_weight - log_left))
        new[k].gamma = log_hazard - _log_hazard(mirrored, k, unit, 0.0)
        if k < len(prior.alpha):
            log_ratio -= log_hazard + log_left - stick_logp(prior, k, new[k].gamma)
        log_left = np.logaddexp(log_left, log_weight)
    return log_ratio


@kernel
def flip(
    rng: np.random.Generator,
    sides: tuple[Units, Units],
    leaves_odds: float,
    prior: Prior,
    components: np.ndarray,
    draft: np.ndarray,
    times: int,
) -> int:
    """Try ``times`` times to go to the other of two forests. Return the side reached, 0 or 1."""
    side, here = 0, log_likelihood(sides[0], components)
    for _ in range(times):
        n, unit = 2 + early_place(rng, len(components) - 1), below(rng, len(sides[0].residual))
        for k in range(n, len(components)):
            draft[k] = components[k]
        odds = _reverse(sides[side], sides[1 - side], prior, unit, components[:n], draft[:n])
        odds += -leaves_odds if side else leaves_odds
        there = log_likelihood(sides[1 - side], draft)
        if np.isfinite(odds) and accepts(rng, there - here + odds):
            side, here = 1 - side, there
            for k in range(n):
                components[k] = draft[k]
    return side
