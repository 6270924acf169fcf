"""Whole sweeps of a mixture, with its forests, in one call from Python.

The *location* forest is the one in ``loc``, and the *shape* forest is the one in ``eta``, which
sets the components' weights. Either may be None.
"""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.mixture.kernels.component_moves import perturb, split_or_merge
from pymc_cloglog.mixture.kernels.conditionals import (
    allocate,
    draw_means,
    draw_sticks,
    draw_stop_times,
    draw_variances,
)
from pymc_cloglog.mixture.kernels.densities import COMPONENT, Prior, Units, exp, find_peaks, rate_at
from pymc_cloglog.mixture.kernels.label_moves import SwapBuffers, make_swap_buffers, swap_labels
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.rules import below
from pymc_cloglog.trees.sampler.sweeps import Workspace, sweep_once

_SPLIT_PROPOSALS = 6  # in each sweep that has the split and merge move


class Given(NamedTuple):
    """What stays fixed during a run of sweeps."""

    eta: np.ndarray  # (stages or 1, units) eta, without the trees of the shape forest
    residual: np.ndarray  # (units,) the outcome minus `loc`, without those of the location forest
    alpha: np.ndarray  # (stages,) the shape of the log-gamma prior on each `gamma`
    beta: np.ndarray  # (stages,) its rate
    center: float  # the mean of the prior on each `mu`
    scale: float  # the outcome's standard deviation


class Latent(NamedTuple):
    """The latent variables of a sweep, and the buffers in which it works."""

    rows: np.ndarray  # (units,) the row of each unit
    allocation: np.ndarray  # (units,)
    stop_time: np.ndarray  # (units,)
    eta: np.ndarray  # (stages, units) the log of `Units.rates`, in as many rows as that has
    by_unit: np.ndarray  # (3, units) a buffer
    by_component: np.ndarray  # (2, components) a buffer
    proposal: np.ndarray  # (components + 1,) a buffer of COMPONENT records
    swaps: SwapBuffers


def make_latent(rows: np.ndarray, n_components: int) -> Latent:
    return Latent(
        rows=rows,
        allocation=np.zeros(len(rows), int),
        stop_time=np.empty(len(rows)),
        eta=np.empty((n_components - 1, len(rows))),
        by_unit=np.empty((3, len(rows))),
        by_component=np.empty((2, n_components)),
        proposal=np.empty(n_components + 1, COMPONENT),
        swaps=make_swap_buffers(n_components),
    )


@kernel
def run_sweeps(
    rng: np.random.Generator,
    given: Given,
    units: Units,
    components: np.ndarray,
    hyper: np.ndarray,
    latent: Latent,
    shape: Workspace | None,
    location: Workspace | None,
    times: int,
) -> None:
    """Update the whole mixture ``times`` times, in place. docs/maths.md describes each move.

    ``hyper`` holds the two hyperparameters, as in `prior_of`. The three Metropolis-Hastings moves
    are costly, so each sweep has only one of them, in rotation from a random start.
    """
    allocation, stop_time, sums = latent.allocation, latent.stop_time, latent.by_component
    first = below(rng, 3)
    for sweep in range(first, first + times):
        turn, prior = sweep % 3, prior_of(given, hyper)

        # 1. Bring the units up to date with the forests.
        _update_rates(given, shape, latent, units)
        _update_residuals(given, location, latent, units)
        find_peaks(units, components)

        # 2. Move the components, with the latent variables summed out.
        if turn == 0:
            perturb(rng, units, prior, components, latent.proposal, latent.by_unit)
        elif turn == 1:
            split_or_merge(rng, units, prior, components, latent.proposal, _SPLIT_PROPOSALS)

        # 3. Draw the latent variables: each unit's component, and when it stopped there.
        uniform = stop_time  # The old times are not needed, so their array serves as a buffer.
        for i in range(len(uniform)):
            uniform[i] = rng.random()
        allocate(units, components, uniform, allocation)
        draw_stop_times(rng, units, allocation, components, stop_time, sums)

        # 4. Draw the components given those. Swaps integrate the sticks out, so they come first.
        if turn == 2:
            swap_labels(
                rng, units, latent.eta, allocation, components, stop_time, prior, latent.swaps
            )
        draw_sticks(rng, units, allocation, components, stop_time, prior, sums)
        hyper[1] = draw_variances(rng, units, allocation, components, given.scale, sums)
        hyper[0] = draw_means(rng, units, allocation, components, given.center, given.scale, sums)

        # 5. Sweep each forest's trees. Given the latent variables, both forests are conjugate.
        if location is not None:
            _add_location_statistics(units, components, latent, location)
            sweep_once(rng, location)
        if shape is not None:
            _add_shape_statistics(units, components, latent, shape)
            sweep_once(rng, shape)


@kernel
def prior_of(given: Given, hyper: np.ndarray) -> Prior:
    """Return the components' prior, on the outcome's own scale.

    ``hyper`` holds the precision of the prior on the means, and then the rate of the prior on the
    precisions. Both are on the scale of the standardised outcome.
    """
    spread, rate = given.scale / np.sqrt(hyper[0]), hyper[1] * given.scale**2
    return Prior(given.alpha, given.beta, given.center, spread, rate)


@kernel
def _update_rates(given: Given, shape: Workspace | None, latent: Latent, units: Units) -> None:
    """Compute ``latent.eta`` and ``units.rates`` from the shape forest's present values."""
    for stage in range(len(units.rates)):
        eta, fixed, rates = latent.eta[stage], given.eta[stage], units.rates[stage]
        if shape is None:
            for i in range(len(eta)):
                eta[i] = fixed[i]
        else:
            values = shape.values[min(stage, len(shape.values) - 1)]
            for i, row in enumerate(latent.rows):
                eta[i] = fixed[i] + values[shape.places[row]]
        for i in range(len(eta)):
            rates[i] = exp(eta[i])


@kernel
def _update_residuals(
    given: Given, location: Workspace | None, latent: Latent, units: Units
) -> None:
    """Compute ``units.residual`` from the location forest's present values."""
    for i, row in enumerate(latent.rows):
        units.residual[i] = given.residual[i]
        if location is not None:
            units.residual[i] -= location.values[0, location.places[row]]


@kernel
def _add_location_statistics(
    units: Units, components: np.ndarray, latent: Latent, location: Workspace
) -> None:
    """Add each unit's precision, and that times its error, to its cell of the location forest."""
    precision = latent.by_component[0]
    for k in range(len(components)):
        precision[k] = 1 / (components[k].variance + units.floor)
    for i, k in enumerate(latent.allocation):
        cell = location.places[latent.rows[i]]
        location.count[0, cell] += precision[k]
        location.weight[0, cell] += precision[k] * (units.residual[i] - components[k].mu)


@kernel
def _add_shape_statistics(
    units: Units, components: np.ndarray, latent: Latent, shape: Workspace
) -> None:
    """Add each unit's event and cumulative hazards to its cells of the shape forest.

    A unit in component ``k`` adds the whole hazard of each earlier stage. At stage ``k`` it adds an
    event, and ``stop_time`` times the hazard. A forest without stages takes them all in one cell.
    """
    base, last = latent.by_component[0], len(shape.count) - 1
    for k in range(len(components) - 1):
        base[k] = np.exp(components[k].gamma)
    for i, k in enumerate(latent.allocation):
        cell = shape.places[latent.rows[i]]
        for stage in range(k):
            shape.weight[min(stage, last), cell] += base[stage] * rate_at(units, stage, i)
        if k < len(components) - 1:
            at = min(k, last)
            shape.count[at, cell] += 1
            shape.weight[at, cell] += latent.stop_time[i] * base[k] * rate_at(units, k, i)
