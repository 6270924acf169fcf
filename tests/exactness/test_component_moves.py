"""Each move on a mixture's components leaves the joint distribution of state and data unchanged.

Each is tested alone, in many replicates. Within the whole sampler, the other updates would hide a
small fault in one of them.
"""

from itertools import batched

import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_cloglog as pc
from pymc_cloglog.mixture.kernels.component_moves import perturb, split_or_merge
from pymc_cloglog.mixture.kernels.conditionals import allocate
from pymc_cloglog.mixture.kernels.densities import (
    COMPONENT,
    Prior,
    log_likelihood,
    make_components,
    make_units,
)
from pymc_cloglog.mixture.kernels.label_moves import reflect, reflect_leaves
from pymc_cloglog.mixture.location import draw_leaves_and_means
from pymc_cloglog.sampling.chain import Chain
from pymc_cloglog.trees.prior.leaves import leaf_prior
from tests.exactness.joint import assert_no_change
from tests.exactness.monte_carlo import Biased, assert_means, gibbs, run_chain, start

PRIOR = Prior(np.array([1.0, 2.0, 0.7, 1.5]), np.array([1.0, 3.0, 1.5, 1.0]), 0.5, 1.3, 0.6)
LEAVES = leaf_prior(False, 1.0, 2)
FLOOR = 0.01
# The leaf that each of two trees gives, as (trees, stages, units). One tree splits on the unit, and
# the other on the stage.
LEAF_OF = np.array(np.broadcast_arrays(np.arange(6) % 3, 3 + (np.arange(4)[:, None] > 1)))


def rates_of(leaves):
    return np.exp(leaves[LEAF_OF].sum(axis=0))


def draw_state(rng):
    gamma = np.log(rng.gamma(PRIOR.alpha) / PRIOR.beta)
    mu, variance = rng.normal(PRIOR.center, PRIOR.spread, 5), PRIOR.rate / rng.gamma(2, size=5)
    leaves = np.log(rng.gamma(LEAVES.shape, size=5) / LEAVES.rate)
    return leaves, make_components(gamma, mu, variance)


def weights(leaves, components):
    passed = np.exp(-rates_of(leaves).T * np.exp(components["gamma"][:-1]))
    return -np.diff(passed.cumprod(axis=1), prepend=1, append=0)


def densities(y, leaves, components):
    variance = components["variance"] + FLOOR
    normal = np.exp(-0.5 * (y[:, None] - components["mu"]) ** 2 / variance) / np.sqrt(variance)
    return weights(leaves, components) * normal


def draw_outcomes(rng, leaves, components):
    chosen = components[rng.multinomial(1, weights(leaves, components)).argmax(axis=1)]
    return rng.normal(chosen["mu"], np.sqrt(chosen["variance"] + FLOOR))


def units_of(y, leaves, components):
    return make_units(rates_of(leaves), y, FLOOR, components)


def watch(y, leaves, components):
    return {
        "gamma": components["gamma"][:-1].copy(),
        "mu": components["mu"].copy(),
        "log variance": np.log(components["variance"]),
        "gaps": abs(np.diff(components["mu"])),
        "log likelihood": np.log(densities(y, leaves, components).sum(axis=1)).sum(),
    }


def by_perturbing(rng, y, leaves, components, prior=PRIOR):
    units = units_of(y, leaves, components)
    for _ in range(5):
        perturb(rng, units, prior, components, components.copy(), np.empty((3, len(y))))


def by_splitting(rng, y, leaves, components, prior=PRIOR):
    proposal = np.empty(len(components) + 1, COMPONENT)
    split_or_merge(rng, units_of(y, leaves, components), prior, components, proposal, 40)


def by_mirroring(rng, y, leaves, components, prior=PRIOR):
    with np.errstate(invalid="ignore"):
        mirrored, log_ratio = reflect_leaves(LEAVES, leaves)
    if np.isfinite(log_ratio):
        units = units_of(y, leaves, components)
        sides = units, units._replace(rates=rates_of(mirrored))
        if reflect(rng, sides, log_ratio, prior, components, components.copy(), 20):
            leaves[:] = mirrored


def summaries(move, y, leaves, components):
    """Return the watched quantities that this move can change."""
    watched = watch(y, leaves, components)
    if move is by_mirroring:
        watched["leaves"] = leaves.copy()
    if move is by_splitting:  # It never changes the last component.
        watched |= {name: watched[name][:-1] for name in ("mu", "log variance")}
    return watched


def check(move, n=8000, **options):
    """Draw states and data from the prior, and require that the move keeps their distribution."""
    rng, before, after = np.random.default_rng(0), [], []
    for _ in range(n):
        state = draw_state(rng)
        y = draw_outcomes(rng, *state)
        before.append(summaries(move, y, *state))
        move(rng, y, *state, **options)
        after.append(summaries(move, y, *state))
    assert_no_change(before, after)


@pytest.mark.parametrize("move", [by_perturbing, by_splitting, by_mirroring])
def test_move_keeps_the_joint_distribution(move):
    check(move)


@pytest.mark.parametrize("move", [by_perturbing, by_splitting, by_mirroring])
def test_a_move_under_another_prior_is_noticed(move):
    with pytest.raises(Biased):
        check(move, n=2000, prior=PRIOR._replace(beta=np.array([1.5, 2.0, 2.0, 1.0])))


def test_mirrored_leaves_have_the_odds_of_their_prior_and_jacobian():
    """The reflection is so nearly symmetric that a simulation would miss a fault in these."""
    leaves = np.array([-1.5, -0.4, 0.1, 0.3, 0.9])
    mirrored, log_ratio = reflect_leaves(LEAVES, leaves)
    slopes = optimize.approx_fprime(leaves, lambda x: reflect_leaves(LEAVES, x)[0])
    logp = stats.loggamma(LEAVES.shape, loc=-np.log(LEAVES.rate)).logpdf
    expected = np.sum(logp(mirrored) - logp(leaves)) + np.linalg.slogdet(slopes)[1]
    assert log_ratio == pytest.approx(expected, abs=1e-5)
    assert reflect_leaves(LEAVES, mirrored)[0] == pytest.approx(leaves)


def test_a_second_forest_is_mirrored_from_where_the_first_was_left(monkeypatch):
    calls = []

    def watched_reflect(rng, sides, *others):
        side = reflect(rng, sides, *others)
        calls.append((sides, side))
        return side

    monkeypatch.setattr("pymc_cloglog.mixture.moves.reflect", watched_reflect)
    x, y = np.random.default_rng(0).normal(size=(2, 20))
    with pm.Model() as model:
        eta = pc.LogGammaBART("a", x, m=20) + pc.LogGammaBART("b", x, m=20)
        pc.StickBreakingMixture("y", eta, components=20, observed=y)
    run_chain(model, draws=10, burn=0)
    assert any(side for _, side in calls[::2])
    for (first, side), (second, _) in batched(calls, 2):
        assert second[0].rates == pytest.approx(first[side].rates)


@pytest.mark.parametrize("smooth", [False, True])
def test_leaves_and_means_are_drawn_as_in_a_linear_model(smooth):
    rng = np.random.default_rng(0)
    x, y, weights = np.arange(30.0) % 10, rng.normal(size=30), np.arange(30) % 3
    with pm.Model() as model:
        f = pc.NormalBART("f", x, m=3, mu=2.0, sigma=1.0, smooth=smooth)
        r = pc.LogGammaBART("r", x, m=2)
        pc.StickBreakingMixture("y", r, loc=f + x / 9, components=3, weights=weights, observed=y)
    chain = Chain(gibbs(model, None)._plan, start(model))
    chain.draw(rng, start(model), 9, {}, False)
    [move] = [move for move in chain.moves if move.updates]
    sampler, means, units = move.location.sampler, move.means, np.repeat(np.arange(30), weights)
    n, columns = len(sampler.leaf_values()), []
    for leaves in np.eye(n):
        sampler.set_leaves(leaves)
        columns.append(sampler.values[units] - 2)
    design = np.column_stack([*columns, np.eye(3)[move.term.allocation]])
    weighted = design.T / move.scales.values[move.term.allocation] ** 2
    prior = np.repeat([sampler.leaves().rate, means.precision / means.scale**2], [n, 3])
    precision = weighted @ design + np.diag(prior)
    mean = np.linalg.solve(precision, weighted @ ((y - x / 9)[units] - 2 - means.center))
    draws = np.empty((3000, n + 3))
    for draw in draws:
        draw_leaves_and_means(rng, move.location, means)
        draw[:] = np.append(sampler.leaf_values(), means.values - means.center)
    assert sampler.values[units] - 2 == pytest.approx(design[:, :n] @ draws[-1, :n])
    z = (draws - mean) @ np.linalg.cholesky(precision)
    found = {"z": z, "products": (z[:, :, None] * z[:, None]).reshape(len(z), -1)}
    assert_means(found, {"z": 0, "products": np.eye(n + 3).ravel()})


def test_allocations_have_their_conditional_probabilities():
    rng = np.random.default_rng(0)
    leaves, components = draw_state(rng)
    components["gamma"] -= 1.5
    y, drawn = draw_outcomes(rng, leaves, components), np.empty((20_000, 6), int)
    for row in drawn:
        allocate(units_of(y, leaves, components), components, rng.random(6), row)
    expected = densities(y, leaves, components)
    expected /= expected.sum(axis=1, keepdims=True)
    likely = expected > 0.01
    assert_means({"k": np.eye(5)[drawn][:, likely]}, {"k": expected[likely]})


@pytest.mark.parametrize("outlier", [0.0, 1e4])
def test_marginal_likelihood_is_right_to_seven_digits(outlier):
    rng = np.random.default_rng(1)
    leaves, components = draw_state(rng)
    y = draw_outcomes(rng, leaves, components) + outlier * np.eye(6)[0]
    logp = stats.norm.logpdf(y[:, None], components["mu"], np.sqrt(components["variance"] + FLOOR))
    expected = special.logsumexp(
        logp + np.log(2 * np.pi) / 2, b=weights(leaves, components), axis=1
    )
    units = units_of(y, leaves, components)
    found = log_likelihood(units, components)
    assert found == pytest.approx(np.sum(expected - units.peak), abs=1e-6)
