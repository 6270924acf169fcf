"""Metropolis moves on a mixture's components, with the rows' allocations summed out.

Given the allocations, a component's weight is held to within its sampling error. Where components
overlap the data say far less, and Gibbs updates alone take about as many sweeps as there are rows
to hand weight from one to another.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_cloglog.mixture.allocations import (
    PRECISION_SHAPE,
    Units,
    density,
    log_likelihood,
    log_product,
    normal_of,
    rate_at,
    stop_or_pass,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import draw_log_gamma
from pymc_cloglog.trees.prior.rules import below


class Prior(NamedTuple):
    """The components' prior, given its hyperparameters."""

    alpha: np.ndarray  # (components - 1,) of each stick's log-gamma prior
    beta: np.ndarray
    center: float  # of the means' normal prior
    spread: float
    rate: float  # of the precisions' gamma prior


@kernel
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    return rng.standard_exponential() > -log_ratio


@kernel
def early_place(rng: np.random.Generator, n: int) -> int:
    """One of ``range(n)``, and mostly one of the first, where the weight is."""
    return min(int((n + 1) ** rng.random()) - 1, n - 1)


@kernel
def stick_logp(prior: Prior, k: int, gamma: float) -> float:
    alpha, beta = prior.alpha[k], prior.beta[k]
    return alpha * (gamma + np.log(beta)) - beta * np.exp(gamma) - math.lgamma(alpha)


@kernel
def normal_logp(prior: Prior, component: np.record) -> float:
    """The density of ``mu`` and of the logarithm of ``variance``."""
    z, scaled = (component.mu - prior.center) / prior.spread, prior.rate / component.variance
    in_mu = -0.5 * (z**2 + np.log(2 * np.pi * prior.spread**2))
    return in_mu + PRECISION_SHAPE * np.log(scaled) - scaled - math.lgamma(PRECISION_SHAPE)


@kernel
def first_logp(prior: Prior, components: np.ndarray, n: int) -> float:
    """The prior density of the first ``n`` components, which may not include the last."""
    logp = 0.0
    for k in range(n):
        logp += stick_logp(prior, k, components[k].gamma) + normal_logp(prior, components[k])
    return logp


@kernel
def draw_component(rng: np.random.Generator, prior: Prior, k: int, component: np.record) -> None:
    component.gamma = draw_log_gamma(rng, prior.alpha[k], prior.beta[k])
    component.mu = prior.center + prior.spread * rng.standard_normal()
    component.variance = prior.rate / rng.standard_gamma(PRECISION_SHAPE)


@kernel
def _step(rng: np.random.Generator) -> float:
    """Of a random scale, since the components hold anything from no row to all."""
    return 30.0 ** -rng.random() * rng.standard_normal()


@kernel
def perturb(
    rng: np.random.Generator,
    units: Units,
    prior: Prior,
    components: np.ndarray,
    draft: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Propose a new normal for each component in turn, and then a new stick."""
    log_likelihood(units, components)
    # A unit's likelihood is `earlier + reached * (stop * own + passed * later)`.
    earlier, reached, ratio = scratch[0], scratch[1], scratch[2]
    earlier[:], reached[:] = 0.0, 1.0
    for k in range(len(components)):
        old, new = components[k], draft[k]
        new.gamma = old.gamma + 3 * _step(rng)
        new.mu = old.mu + prior.spread * _step(rng)
        new.variance = old.variance * np.exp(2 * _step(rng))
        _ratios(units, k, old.gamma, new, old.gamma, old, scratch)
        if accepts(rng, log_product(ratio) + normal_logp(prior, new) - normal_logp(prior, old)):
            old.mu, old.variance = new.mu, new.variance
        if k == len(components) - 1:
            break
        _ratios(units, k, new.gamma, old, old.gamma, old, scratch)
        gain = stick_logp(prior, k, new.gamma) - stick_logp(prior, k, old.gamma)
        if accepts(rng, log_product(ratio) + gain):
            old.gamma = new.gamma
        normal, base = normal_of(units, old), np.exp(old.gamma)
        for i in range(len(earlier)):
            stop, passed = stop_or_pass(base * rate_at(units, k, i))
            earlier[i] += reached[i] * stop * density(units, normal, i)
            reached[i] *= passed if reached[i] > 1e-100 else 0.0


@kernel
def _ratios(
    units: Units,
    k: int,
    new_gamma: float,
    new: np.record,
    old_gamma: float,
    old: np.record,
    scratch: np.ndarray,
) -> None:
    earlier, reached, ratio = scratch[0], scratch[1], scratch[2]
    later = units.onward[k + 1]
    bases = np.exp(new_gamma), np.exp(old_gamma)
    normals = normal_of(units, new), normal_of(units, old)
    for i in range(len(ratio)):
        stop, passed = stop_or_pass(bases[0] * rate_at(units, k, i))
        after = stop * density(units, normals[0], i) + passed * later[i]
        stop, passed = stop_or_pass(bases[1] * rate_at(units, k, i))
        before = stop * density(units, normals[1], i) + passed * later[i]
        ratio[i] = (earlier[i] + reached[i] * after) / (earlier[i] + reached[i] * before)


@kernel
def _split(
    rng: np.random.Generator, rate: float, whole: np.record, first: np.record, second: np.record
) -> None:
    """Keep the weight, mean and variance, at a row whose ``exp(eta)`` is ``rate``."""
    share, apart, odds = rng.random(), 2 * rng.random() - 1, np.exp(rng.standard_normal())
    hazard = np.exp(whole.gamma) * rate
    part = -np.log1p(share * np.expm1(-hazard))
    first.gamma, second.gamma = np.log(part / rate), np.log((hazard - part) / rate)
    gap = apart * np.sqrt(whole.variance / (share * (1 - share)))
    first.mu, second.mu = whole.mu - (1 - share) * gap, whole.mu + share * gap
    second.variance = (1 - apart**2) * whole.variance / (share * odds + 1 - share)
    first.variance = odds * second.variance


@kernel
def _merge(rate: float, whole: np.record, first: np.record, second: np.record) -> float:
    """Undo `_split`, and return the log of its Jacobian over the density of its random numbers."""
    part, rest = np.exp(first.gamma) * rate, np.exp(second.gamma) * rate
    weight = -np.expm1(-part - rest)
    share, other = -np.expm1(-part) / weight, -np.exp(-part) * np.expm1(-rest) / weight
    within = share * first.variance + other * second.variance
    whole.gamma = np.log((part + rest) / rate)
    whole.mu = share * first.mu + other * second.mu
    whole.variance = within + share * other * (first.mu - second.mu) ** 2
    in_sticks = part + np.log(weight * (1 / part + 1 / rest))
    in_normals = np.log(whole.variance / within * np.sqrt(whole.variance / (share * other)))
    log_odds = np.log(first.variance / second.variance)
    return in_sticks + in_normals + 0.5 * log_odds**2 + np.log(2 * np.sqrt(2 * np.pi))


@kernel
def split_or_merge(
    rng: np.random.Generator,
    units: Units,
    prior: Prior,
    components: np.ndarray,
    draft: np.ndarray,
    times: int,
) -> None:
    """Split a component in two neighbours, or the reverse (Richardson and Green, 1997).

    The later components move along. The one with the last stick drops out, or comes from its prior.
    """
    sticks, here = len(components) - 1, log_likelihood(units, components)
    draft[sticks] = components[sticks]
    for _ in range(times if sticks > 1 else 0):
        k, splits = early_place(rng, sticks - 1), rng.random() < 0.5
        rate = rate_at(units, k, below(rng, len(units.residual)))
        fewer, more = (components, draft) if splits else (draft, components)
        for j in range(sticks - 1):
            if splits:
                more[j + (j > k)] = fewer[j]
            else:
                fewer[j] = more[j + (j > k)]
        if splits:
            _split(rng, rate, fewer[k], more[k], more[k + 1])
        else:
            draw_component(rng, prior, sticks - 1, fewer[sticks - 1])
        odds = _merge(rate, draft[sticks + 1] if splits else fewer[k], more[k], more[k + 1])
        odds += first_logp(prior, more, sticks) - first_logp(prior, fewer, sticks - 1)
        there = log_likelihood(units, draft[: sticks + 1])
        if np.isfinite(odds) and accepts(rng, there - here + (odds if splits else -odds)):
            here = there
            for j in range(sticks):
                components[j] = draft[j]
