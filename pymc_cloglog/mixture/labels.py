"""A move that exchanges components' places in the order of sticks.

The sticks' baseline is integrated out, and must be drawn again afterwards. Left in place, it would
refuse nearly every exchange of components of unlike size.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cloglog.mixture.allocations import COMPONENT, Units
from pymc_cloglog.mixture.component_moves import Prior
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.rules import below


class Labels(NamedTuple):
    """Scratch for `swap_labels`."""

    sizes: np.ndarray  # (components,)
    sums: np.ndarray  # (3, components, stages): exposure in passing, in stopping, and log rates
    order: np.ndarray  # (components,) the old label at each place
    places: np.ndarray  # (components,) its inverse
    old: np.ndarray  # (components,) of COMPONENT


def make_labels(n: int) -> Labels:
    order, places = np.empty((2, n), int)
    return Labels(np.empty(n), np.empty((3, n, n - 1)), order, places, np.empty(n, COMPONENT))


@kernel
def swap_labels(
    rng: np.random.Generator,
    units: Units,
    log_rates: np.ndarray,
    component: np.ndarray,
    components: np.ndarray,
    part: np.ndarray,
    prior: Prior,
    labels: Labels,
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
    rates: np.ndarray, log_rates: np.ndarray, component: np.ndarray, part: np.ndarray, to: Labels
) -> None:
    to.sizes[:], to.sums[:] = 0.0, 0.0
    for i, k in enumerate(component):
        to.sizes[k] += 1
        for stage in range(len(rates)):
            to.sums[0, k, stage] += rates[stage, i]
            to.sums[1, k, stage] += rates[stage, i] * part[i]
            to.sums[2, k, stage] += log_rates[stage, i]


@kernel
def _order_logp(labels: Labels, prior: Prior, top: int, first: int, last: int) -> float:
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
