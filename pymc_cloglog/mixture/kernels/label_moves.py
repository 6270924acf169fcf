"""Two moves that reorder a mixture's components: a swap of labels, and a reflection.

The prior gives more weight to earlier components, so their order matters. Updates of one component
at a time would almost never change it.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cloglog.mixture.kernels.component_moves import accepts, early_index
from pymc_cloglog.mixture.kernels.densities import (
    COMPONENT,
    Prior,
    Units,
    log_likelihood,
    rate_at,
    stick_logp,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import LeafPrior
from pymc_cloglog.trees.prior.rules import below

_IF_PASSING, _IF_STOPPING, _LOG_RATES = 0, 1, 2  # the three totals in `SwapBuffers.sums`


class SwapBuffers(NamedTuple):
    """The buffers in which `swap_labels` works."""

    sizes: np.ndarray  # (components,) the number of units in each
    sums: np.ndarray  # (3, components, stages): see `_sum_by_component`
    order: np.ndarray  # (components,) the old label of the component at each place
    places: np.ndarray  # (components,) the new place of each old label
    old: np.ndarray  # (components,) a copy of the components from before the swaps


def make_swap_buffers(n: int) -> SwapBuffers:
    order, places = np.empty((2, n), int)
    return SwapBuffers(np.empty(n), np.empty((3, n, n - 1)), order, places, np.empty(n, COMPONENT))


@kernel
def swap_labels(
    rng: np.random.Generator,
    units: Units,
    log_rates: np.ndarray,
    allocation: np.ndarray,
    components: np.ndarray,
    stop_time: np.ndarray,
    prior: Prior,
    buffers: SwapBuffers,
) -> None:
    """Propose many exchanges of two components' places, and apply those that are accepted.

    A component takes its normal and its units with it. ``gamma`` is integrated out, so the caller
    must draw it again afterwards. If it stayed fixed, nearly every exchange of a large component
    with a small one would be rejected. ``log_rates`` is ``eta``, the logarithm of ``units.rates``.
    """
    _sum_by_component(units.rates, log_rates, allocation, stop_time, buffers)
    order, n, last_rate = buffers.order, len(components), len(units.rates) - 1
    for k in range(n):
        order[k], buffers.old[k] = k, components[k]
    for _ in range(2 * n):
        first = below(rng, n - 1)
        last = first + int((n - first) ** rng.random())  # usually a near neighbour
        before = _order_logp(buffers, prior, last_rate, first, last)
        order[first], order[last] = order[last], order[first]
        after = _order_logp(buffers, prior, last_rate, first, last)
        if not accepts(rng, after - before):
            order[first], order[last] = order[last], order[first]
    for place, k in enumerate(order):
        buffers.places[k] = place
        components[place].mu = buffers.old[k].mu
        components[place].variance = buffers.old[k].variance
    for i, k in enumerate(allocation):
        allocation[i] = buffers.places[k]


@kernel
def _sum_by_component(
    rates: np.ndarray,
    log_rates: np.ndarray,
    allocation: np.ndarray,
    stop_time: np.ndarray,
    buffers: SwapBuffers,
) -> None:
    """Count each component's units, and total what they would contribute at each stage.

    The three totals are their exposure if they pass the stage, their exposure if they stop in it,
    and the sum of their log rates there. With these, judging an order needs no pass over the units.
    """
    buffers.sizes[:], buffers.sums[:] = 0.0, 0.0
    for i, k in enumerate(allocation):
        buffers.sizes[k] += 1
        for stage in range(len(rates)):
            buffers.sums[_IF_PASSING, k, stage] += rates[stage, i]
            buffers.sums[_IF_STOPPING, k, stage] += rates[stage, i] * stop_time[i]
            buffers.sums[_LOG_RATES, k, stage] += log_rates[stage, i]


@kernel
def _order_logp(buffers: SwapBuffers, prior: Prior, last_rate: int, first: int, last: int) -> float:
    """Return the log marginal likelihood of the stages ``first`` to ``last``, in the present order.

    At each stage the units of its own component stop, and those of all later components pass. Terms
    that are the same in every order are left out. ``last_rate`` is the last stage that has rates of
    its own, which is 0 if ``eta`` is the same at every stage.
    """
    logp, sums, order = 0.0, buffers.sums, buffers.order
    for stage in range(first, min(last + 1, len(order) - 1)):
        k, at = order[stage], min(stage, last_rate)
        shape = prior.alpha[stage] + buffers.sizes[k]
        rate = prior.beta[stage] + sums[_IF_STOPPING, k, at]
        for later in order[stage + 1 :]:
            rate += sums[_IF_PASSING, later, at]
        logp += math.lgamma(shape) - shape * np.log(rate) + sums[_LOG_RATES, k, at]
    return logp


def reflect_leaves(prior: LeafPrior, leaves: np.ndarray) -> tuple[np.ndarray, float]:
    """Reflect a log-gamma forest's leaves about their mean, as the proposal for `reflect`.

    A log-gamma prior is skewed, so a plain reflection would be improbable. The reflection is
    therefore of ``exp(leaf / 3)``, since the cube root of a gamma variable is nearly symmetric.

    Return the new leaves, and the log of their prior ratio times the Jacobian. That is NaN if a
    root becomes negative, and the move must then be rejected.
    """
    roots = np.exp(leaves / 3)
    mirrored = 3 * np.log(2 * roots.mean() - roots)
    rise, growth = np.sum(mirrored - leaves), np.sum(np.exp(mirrored) - np.exp(leaves))
    return mirrored, (prior.shape - 1 / 3) * rise - prior.rate * growth


@kernel
def reflect(
    rng: np.random.Generator,
    sides: tuple[Units, Units],
    leaves_log_ratio: float,
    prior: Prior,
    components: np.ndarray,
    proposal: np.ndarray,
    times: int,
) -> int:
    """Try to turn the weights' forest upside down, and reverse the first few components with it.

    Where the forest is high the first components have the weight, and where it is low the later
    ones do. So the mirror image of the forest, with the components in reverse, fits about as well.
    No path of small steps joins these two modes, because the forest would have to be flat on the
    way.

    Parameters
    ----------
    sides : tuple of two Units
        The data under the present forest, and under its mirror image.
    leaves_log_ratio : float
        The log ratio from `reflect_leaves`, for going from side 0 to side 1.
    proposal : ndarray
        A buffer as long as ``components``.
    times : int
        The number of proposals. Each is to go to the other side, so a later one may come back.

    Returns
    -------
    int
        The side on which the move ends. The caller must give the forest that side's leaves.
    """
    side, current_logp = 0, log_likelihood(sides[0], components)
    for _ in range(times):
        n, unit = 2 + early_index(rng, len(components) - 1), below(rng, len(sides[0].residual))
        for k in range(n, len(components)):
            proposal[k] = components[k]
        log_ratio = _reverse(
            sides[side], sides[1 - side], prior, unit, components[:n], proposal[:n]
        )
        log_ratio += -leaves_log_ratio if side else leaves_log_ratio
        proposed_logp = log_likelihood(sides[1 - side], proposal)
        if np.isfinite(log_ratio) and accepts(rng, proposed_logp - current_logp + log_ratio):
            side, current_logp = 1 - side, proposed_logp
            for k in range(n):
                components[k] = proposal[k]
    return side


@kernel
def _reverse(
    units: Units, mirrored: Units, prior: Prior, unit: int, old: np.ndarray, new: np.ndarray
) -> float:
    """Write the components of ``old`` into ``new`` in reverse, each keeping its weight at one unit.

    If ``old`` gives that unit the weights 0.5, 0.3 and 0.1 under the forest of ``units``, then
    ``new`` gives it 0.1, 0.3 and 0.5 under that of ``mirrored``. Later components keep the
    remaining 0.1. Return the log of the sticks' prior ratio times the Jacobian.
    """
    # Turn sticks into log weights, which are kept in `new.gamma` between the two loops. `log_left`
    # is the log of the weight that is left for the later components.
    log_ratio = log_left = 0.0
    for k in range(len(old)):
        log_hazard, place = _log_hazard(units, k, unit, old[k].gamma), len(old) - 1 - k
        new[place] = old[k]
        new[place].gamma = log_left + np.log(-np.expm1(-np.exp(log_hazard)))
        log_left -= np.exp(log_hazard)
        if k < len(prior.alpha):
            log_ratio += log_hazard + log_left - stick_logp(prior, k, old[k].gamma)
    # Turn the reversed weights back into sticks, starting from the end.
    for k in range(len(new) - 1, -1, -1):
        log_weight = new[k].gamma
        log_hazard = np.log(np.logaddexp(0.0, log_weight - log_left))
        new[k].gamma = log_hazard - _log_hazard(mirrored, k, unit, 0.0)
        if k < len(prior.alpha):
            log_ratio -= log_hazard + log_left - stick_logp(prior, k, new[k].gamma)
        log_left = np.logaddexp(log_left, log_weight)
    return log_ratio


@kernel
def _log_hazard(units: Units, k: int, unit: int, gamma: float) -> float:
    return gamma + np.log(rate_at(units, k, unit))
