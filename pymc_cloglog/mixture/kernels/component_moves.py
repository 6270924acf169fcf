"""Metropolis-Hastings moves on a mixture's components, with the allocations summed out.

Given the allocations, a component's weight can move only by its sampling error. Where components
overlap, the data fix their weights far less tightly than that. Gibbs updates alone would then
take about as many sweeps as there are rows to pass weight from one component to another.
"""

import numpy as np

from pymc_cloglog.mixture.kernels.densities import (
    PRECISION_SHAPE,
    Prior,
    Units,
    density,
    first_logp,
    log_likelihood,
    log_product,
    normal_logp,
    normal_of,
    rate_at,
    stick_logp,
    stop_or_pass,
)
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.leaves import draw_log_gamma
from pymc_cloglog.trees.prior.rules import below


@kernel
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    """Return True with probability ``min(1, exp(log_ratio))``, and False if that is NaN."""
    return rng.standard_exponential() > -log_ratio


@kernel
def early_index(rng: np.random.Generator, n: int) -> int:
    """Draw from ``range(n)``, favouring the first components, which hold most of the weight."""
    return min(int((n + 1) ** rng.random()) - 1, n - 1)


@kernel
def perturb(
    rng: np.random.Generator,
    units: Units,
    prior: Prior,
    components: np.ndarray,
    proposal: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Make a random-walk proposal for each component's normal, and one for its stick if it has one.

    At component ``k``, a unit's likelihood is::

        earlier + reached * (stop * density + passed * later)

    ``earlier`` is the part from the components before ``k``, and ``reached`` is the chance of
    passing them all. Both are carried forward as ``k`` rises. ``later`` is ``units.onward[k + 1]``,
    which depends only on components that have not yet moved. So a proposal costs one pass over the
    units, however many components there are.

    ``proposal`` is a buffer as long as ``components``, and ``scratch`` one of shape (3, units).
    """
    log_likelihood(units, components)
    earlier, reached, ratio = scratch[0], scratch[1], scratch[2]
    earlier[:], reached[:] = 0.0, 1.0
    for k in range(len(components)):
        old, new = components[k], proposal[k]
        new.gamma = old.gamma + 3 * _random_step(rng)
        new.mu = old.mu + prior.spread * _random_step(rng)
        new.variance = old.variance * np.exp(2 * _random_step(rng))
        _likelihood_ratios(units, k, old.gamma, new, old.gamma, old, scratch)
        if accepts(rng, log_product(ratio) + normal_logp(prior, new) - normal_logp(prior, old)):
            old.mu, old.variance = new.mu, new.variance
        if k == len(components) - 1:
            break
        _likelihood_ratios(units, k, new.gamma, old, old.gamma, old, scratch)
        prior_gain = stick_logp(prior, k, new.gamma) - stick_logp(prior, k, old.gamma)
        if accepts(rng, log_product(ratio) + prior_gain):
            old.gamma = new.gamma
        # Carry `earlier` and `reached` past this component.
        normal, base = normal_of(units, old), np.exp(old.gamma)
        for i in range(len(earlier)):
            stop, passed = stop_or_pass(base * rate_at(units, k, i))
            earlier[i] += reached[i] * stop * density(units, normal, i)
            reached[i] *= passed if reached[i] > 1e-100 else 0.0


@kernel
def _random_step(rng: np.random.Generator) -> float:
    """Draw a normal step whose scale is itself random, between 1/30 and 1.

    No one scale suits every component, since each may hold anything from no rows to all of them.
    """
    return 30.0 ** -rng.random() * rng.standard_normal()


@kernel
def _likelihood_ratios(
    units: Units,
    k: int,
    new_gamma: float,
    new: np.record,
    old_gamma: float,
    old: np.record,
    scratch: np.ndarray,
) -> None:
    """Fill ``scratch[2]`` with each unit's likelihood ratio for a change to component ``k``.

    ``new`` and ``old`` give only the normals. The first two rows of ``scratch`` are as in
    `perturb`.
    """
    earlier, reached, ratio = scratch[0], scratch[1], scratch[2]
    later = units.onward[k + 1]
    new_base, old_base = np.exp(new_gamma), np.exp(old_gamma)
    new_normal, old_normal = normal_of(units, new), normal_of(units, old)
    for i in range(len(ratio)):
        stop, passed = stop_or_pass(new_base * rate_at(units, k, i))
        after = stop * density(units, new_normal, i) + passed * later[i]
        stop, passed = stop_or_pass(old_base * rate_at(units, k, i))
        before = stop * density(units, old_normal, i) + passed * later[i]
        ratio[i] = (earlier[i] + reached[i] * after) / (earlier[i] + reached[i] * before)


@kernel
def split_or_merge(
    rng: np.random.Generator,
    units: Units,
    prior: Prior,
    components: np.ndarray,
    proposal: np.ndarray,
    times: int,
) -> None:
    """Try ``times`` times to split a component into two neighbours, or to merge two into one.

    This adapts the move of Richardson and Green (1997) to a fixed number of components. A split
    moves the later components along by one, and the one with the last stick drops out. A merge
    moves them back, and fills that place from the prior. The very last component never changes::

        A B C D Z   -- split B -->   A B1 B2 C Z   -- merge B1, B2 -->   A B C new Z

    ``proposal`` is a buffer with one more entry than ``components``.
    """
    sticks, current_logp = len(components) - 1, log_likelihood(units, components)
    proposal[sticks] = components[sticks]
    for _ in range(times if sticks > 1 else 0):
        k, splits = early_index(rng, sticks - 1), rng.random() < 0.5
        # A component's weight varies by unit, so the move keeps it for one unit, chosen at random.
        rate = rate_at(units, k, below(rng, len(units.residual)))
        fewer, more = (components, proposal) if splits else (proposal, components)
        for j in range(sticks - 1):
            if splits:
                more[j + (j > k)] = fewer[j]
            else:
                fewer[j] = more[j + (j > k)]
        if splits:
            _split(rng, rate, fewer[k], more[k], more[k + 1])
        else:
            _draw_from_prior(rng, prior, sticks - 1, fewer[sticks - 1])
        # This is the ratio for a split. After one, the merged component is not needed, and goes
        # into the spare entry.
        log_ratio = _merge(rate, proposal[sticks + 1] if splits else fewer[k], more[k], more[k + 1])
        log_ratio += first_logp(prior, more, sticks) - first_logp(prior, fewer, sticks - 1)
        proposed_logp = log_likelihood(units, proposal[: sticks + 1])
        log_acceptance = proposed_logp - current_logp + (log_ratio if splits else -log_ratio)
        if np.isfinite(log_ratio) and accepts(rng, log_acceptance):
            current_logp = proposed_logp
            for j in range(sticks):
                components[j] = proposal[j]


@kernel
def _split(
    rng: np.random.Generator, rate: float, whole: np.record, first: np.record, second: np.record
) -> None:
    """Split ``whole`` into ``first`` and ``second``, keeping its weight, mean and variance.

    They are kept for a unit whose ``exp(eta)`` is ``rate``. Three random numbers decide the split:
    ``share`` is the first's share of the weight, ``apart ** 2`` is the share of the variance that
    lies between the two means, and ``variance_ratio`` is the first's variance over the second's.
    """
    share, apart = rng.random(), 2 * rng.random() - 1
    variance_ratio = np.exp(rng.standard_normal())
    hazard = np.exp(whole.gamma) * rate
    first_hazard = -np.log1p(share * np.expm1(-hazard))
    first.gamma = np.log(first_hazard / rate)
    second.gamma = np.log((hazard - first_hazard) / rate)
    gap = apart * np.sqrt(whole.variance / (share * (1 - share)))
    first.mu, second.mu = whole.mu - (1 - share) * gap, whole.mu + share * gap
    second.variance = (1 - apart**2) * whole.variance / (share * variance_ratio + 1 - share)
    first.variance = variance_ratio * second.variance


@kernel
def _merge(rate: float, whole: np.record, first: np.record, second: np.record) -> float:
    """Undo `_split`, writing the merged component into ``whole``.

    Return the log of the split's Jacobian, divided by the density of its three random numbers.
    """
    first_hazard, second_hazard = np.exp(first.gamma) * rate, np.exp(second.gamma) * rate
    weight = -np.expm1(-first_hazard - second_hazard)
    share = -np.expm1(-first_hazard) / weight
    other = -np.exp(-first_hazard) * np.expm1(-second_hazard) / weight
    within = share * first.variance + other * second.variance
    whole.gamma = np.log((first_hazard + second_hazard) / rate)
    whole.mu = share * first.mu + other * second.mu
    whole.variance = within + share * other * (first.mu - second.mu) ** 2
    # The Jacobian is a product of one factor for the sticks and one for the normals.
    in_sticks = first_hazard + np.log(weight * (1 / first_hazard + 1 / second_hazard))
    in_normals = np.log(whole.variance / within * np.sqrt(whole.variance / (share * other)))
    log_variance_ratio = np.log(first.variance / second.variance)
    return in_sticks + in_normals + 0.5 * log_variance_ratio**2 + np.log(2 * np.sqrt(2 * np.pi))


@kernel
def _draw_from_prior(rng: np.random.Generator, prior: Prior, k: int, component: np.record) -> None:
    component.gamma = draw_log_gamma(rng, prior.alpha[k], prior.beta[k])
    component.mu = prior.center + prior.spread * rng.standard_normal()
    component.variance = prior.rate / rng.standard_gamma(PRECISION_SHAPE)
