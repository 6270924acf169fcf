"""Whole sweeps of a mixture, with its forests, in one call from Python."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cloglog.mixture.allocations import COMPONENT, Units, allocate, exp, find_peaks, rate_at
from pymc_cloglog.mixture.blocks import (
    MeansBlock,
    draw_means,
    draw_parts,
    draw_sticks,
    draw_variances,
)
from pymc_cloglog.mixture.component_moves import Prior, perturb, split_or_merge
from pymc_cloglog.mixture.label_moves import SwapBuffers, make_labels, swap_labels
from pymc_cloglog.sampling.blocks import ForestBlock
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.rules import below
from pymc_cloglog.trees.sampler.workspace import Workspace, sweep_once

# A joint draw of the location forest's leaves and the components' means.
#
# Where the covariates tell which component a row is in, a step in the forest and a gap between two
# means fit alike. Drawn in turn, each would hold the other to within its sampling error.

# Beyond these the draw would cost more time or memory than the sweeps beside it.
_MOST_LEAVES, _MOST_SHARES = 1000, 2e7
# Over the prior's. Beyond it, as under a component of almost no width, rounding swamps the prior.
_MOST_INFORMATION = 1e10


def draw_leaves_and_means(rng: np.random.Generator, forest: ForestBlock, means: MeansBlock) -> None:
    """Given the trees' structure and the units' components, they are jointly normal."""
    sampler, term, current = forest.sampler, means.term, means.likelihood.current
    n_leaves = len(sampler.leaf_values())
    too_large = n_leaves > _MOST_LEAVES or n_leaves * term.n_rows > _MOST_SHARES
    if too_large or forest.spec.signs is not None:
        return
    shares, places = sampler.leaf_shares()
    trees, n = forest.values - sampler.header.offset, means.shape[0]
    outcome = term.residual(current) + trees[term.rows] - means.center
    precision = current["sigma"].value[term.component] ** -2
    # By component and cell: the precision, and that times the outcome.
    cell = term.component * shares.shape[1] + places[term.rows]
    count, weight = (
        np.bincount(cell, x, n * shares.shape[1]).reshape(n, -1)
        for x in (precision, precision * outcome)
    )
    # Given the leaves the means are independent, so they are integrated out first.
    own, cross = count.sum(axis=1) + means.precision / means.scale**2, shares @ count.T
    pull = shares @ weight.sum(axis=0) - cross @ (weight.sum(axis=1) / own)
    shares *= (root := np.sqrt(count.sum(axis=0)).clip(min=1e-100))
    gram, rate = shares @ shares.T, forest.leaves().rate
    if gram.diagonal().max() > _MOST_INFORMATION * rate:
        return
    leaves = _draw_normal(rng, gram - (cross / own) @ cross.T + rate * np.eye(n_leaves), pull)
    centres = (weight.sum(axis=1) - leaves @ cross) / own
    means.values = means.center + centres + rng.standard_normal(n) / np.sqrt(own)
    sampler.set_leaves(leaves, (leaves @ shares / root)[places] + sampler.header.offset)


def _draw_normal(rng: np.random.Generator, precision: np.ndarray, pull: np.ndarray) -> np.ndarray:
    factor = linalg.cholesky(precision, lower=True)
    whitened = linalg.solve_triangular(factor, pull, lower=True) + rng.standard_normal(len(pull))
    return linalg.solve_triangular(factor, whitened, lower=True, trans="T")


# Whole sweeps of a mixture, with its forests, in one call from Python.

_SPLITS = 6  # attempts at each turn


class Latent(NamedTuple):
    """The latent variables of a sweep, and scratch."""

    rows: np.ndarray  # (units,)
    component: np.ndarray  # (units,)
    part: np.ndarray  # (units,) how far into its stage the unit stopped
    eta: np.ndarray  # (stages, units), of which the predictor may need only the first
    by_unit: np.ndarray  # (3, units)
    by_component: np.ndarray  # (2, components)
    draft: np.ndarray  # (components + 1,) of COMPONENT
    labels: SwapBuffers


def make_latent(rows: np.ndarray, n: int) -> Latent:
    """For ``n`` components."""
    component, part = np.zeros(len(rows), int), np.empty(len(rows))
    scratch = np.empty((n - 1, len(rows))), np.empty((3, len(rows))), np.empty((2, n))
    return Latent(rows, component, part, *scratch, np.empty(n + 1, COMPONENT), make_labels(n))


class Given(NamedTuple):
    """What stays fixed in a run of sweeps."""

    eta: np.ndarray  # (stages or 1, units) without the trees of the forest that is swept
    residual: np.ndarray  # (units,) the outcome less `loc`, likewise
    alpha: np.ndarray  # of the sticks' prior
    beta: np.ndarray
    center: float  # the units of the components' priors
    scale: float


@kernel
def prior_of(given: Given, hyper: np.ndarray) -> Prior:
    """``hyper`` holds the precision of the means' prior, and the rate of the precisions'."""
    spread, rate = given.scale / np.sqrt(hyper[0]), hyper[1] * given.scale**2
    return Prior(given.alpha, given.beta, given.center, spread, rate)


@kernel
def run_mixture(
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
    """Each sweep has one of the three costlier moves on the components, in rotation."""
    first = below(rng, 3)
    for sweep in range(first, first + times):
        _renew_rates(given, shape, latent, units)
        _renew_residuals(given, location, latent, units)
        find_peaks(units, components)
        prior, turn = prior_of(given, hyper), sweep % 3
        if turn == 0:
            perturb(rng, units, prior, components, latent.draft, latent.by_unit)
        elif turn == 1:
            split_or_merge(rng, units, prior, components, latent.draft, _SPLITS)
        _update_given_allocations(rng, given, units, prior, components, hyper, latent, turn == 2)
        if location is not None:
            _add_location_cells(units, components, latent, location)
            sweep_once(rng, location)
        if shape is not None:
            _add_shape_cells(units, components, latent, shape)
            sweep_once(rng, shape)


@kernel
def _update_given_allocations(
    rng: np.random.Generator,
    given: Given,
    units: Units,
    prior: Prior,
    components: np.ndarray,
    hyper: np.ndarray,
    latent: Latent,
    swaps: bool,
) -> None:
    component, part, sums = latent.component, latent.part, latent.by_component
    for i in range(len(part)):
        part[i] = rng.random()
    allocate(units, components, part, component)
    draw_parts(rng, units, component, components, part, sums)
    if swaps:
        swap_labels(rng, units, latent.eta, component, components, part, prior, latent.labels)
    draw_sticks(rng, units, component, components, part, prior, sums)
    hyper[1] = draw_variances(rng, units, component, components, given.scale, sums)
    hyper[0] = draw_means(rng, units, component, components, given.center, given.scale, sums)


@kernel
def _renew_rates(given: Given, shape: Workspace | None, latent: Latent, units: Units) -> None:
    for stage in range(len(units.rates)):
        eta, fixed, rates = latent.eta[stage], given.eta[stage], units.rates[stage]
        if shape is None:
            for i in range(len(eta)):
                eta[i] = fixed[i]
        else:
            values = shape.room.values[min(stage, len(shape.room.values) - 1)]
            for i, row in enumerate(latent.rows):
                eta[i] = fixed[i] + values[shape.room.places[row]]
        for i in range(len(eta)):
            rates[i] = exp(eta[i])


@kernel
def _renew_residuals(
    given: Given, location: Workspace | None, latent: Latent, units: Units
) -> None:
    for i, row in enumerate(latent.rows):
        units.residual[i] = given.residual[i]
        if location is not None:
            units.residual[i] -= location.room.values[0, location.room.places[row]]


@kernel
def _add_location_cells(
    units: Units, components: np.ndarray, latent: Latent, location: Workspace
) -> None:
    precision, room = latent.by_component[0], location.room
    for k in range(len(components)):
        precision[k] = 1 / (components[k].variance + units.floor)
    for i, k in enumerate(latent.component):
        cell = room.places[latent.rows[i]]
        room.count[0, cell] += precision[k]
        room.weight[0, cell] += precision[k] * (units.residual[i] - components[k].mu)


@kernel
def _add_shape_cells(
    units: Units, components: np.ndarray, latent: Latent, shape: Workspace
) -> None:
    base, room, top = latent.by_component[0], shape.room, len(shape.room.count) - 1
    for k in range(len(components) - 1):
        base[k] = np.exp(components[k].gamma)
    for i, k in enumerate(latent.component):
        cell = room.places[latent.rows[i]]
        for stage in range(k):
            room.weight[min(stage, top), cell] += base[stage] * rate_at(units, stage, i)
        if k < len(components) - 1:
            room.count[min(k, top), cell] += 1
            room.weight[min(k, top), cell] += latent.part[i] * base[k] * rate_at(units, k, i)
