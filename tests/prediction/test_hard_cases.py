"""Narrow noise among wide groups, bounds within other distributions, and far tails."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_cloglog as pc
from tests.analyst import trace_of

NEW, AVERAGE = {"group": [3]}, {"new_groups": "average", "mean": True}
SEEN = [[0.0, 0.0, 1.0]]


def effect(variable, name="group"):
    return variable[pm.Data(name, [0, 1, 2])]


@pytest.mark.parametrize("noise", [0.1, 0.01])
def test_an_average_over_groups_finds_a_narrow_density(noise):
    values, whole = [0, 0.35, 0.7, 2.5], stats.norm(0, np.hypot(1, noise))
    with pm.Model():
        pm.Normal("y", effect(pm.Normal("u", shape=3)), noise, observed=[0, 0, 1])
        fit = pc.Fit(trace_of(u=SEEN))
    assert_allclose(pc.predict_density(fit, values, NEW, **AVERAGE)[0], whole.pdf(values), 5e-3)
    assert_allclose(pc.predict_cdf(fit, values, NEW, **AVERAGE)[0], whole.cdf(values), 2e-3)
    assert_allclose(pc.predict_quantiles(fit, 0.8, NEW, **AVERAGE), whole.ppf(0.8), 5e-3)
    scores = pc.score(fit, [0.7], NEW, new_groups="average")
    assert_allclose(scores["log_score"], whole.logpdf(0.7), atol=5e-3)


def test_an_average_over_two_effects_finds_a_large_count():
    counts, wide = np.array([105, 148, 210]), stats.norm(5, 0.7 * 2**0.5)
    with pm.Model():
        u, w = (effect(pm.Normal(x, 0, 0.7, shape=3), g) for x, g in ("ug", "wh"))
        pm.Poisson("y", pt.exp(5 + u + w), observed=counts)
        found = pc.predict_density(trace_of(u=SEEN, w=SEEN), counts, {"g": 3, "h": 3}, **AVERAGE)
    exact = integrate.quad_vec(lambda x: stats.poisson.pmf(counts, np.exp(x)) * wide.pdf(x), 3, 7)
    assert_allclose(found[0], exact[0], 5e-3)


@pytest.mark.parametrize(
    ("prior", "mean"),
    [
        (lambda: pm.Bernoulli("u", 0.4, shape=3), 0.4),
        (lambda: pm.Poisson("u", 1.3, shape=3), 1.3),
        (lambda: pm.Censored("u", pm.Normal.dist(), 0, None, shape=3), stats.norm.pdf(0)),
        (lambda: pm.TruncatedNormal("u", lower=0, shape=3), 2 * stats.norm.pdf(0)),
        (lambda: pm.NormalMixture("u", [0.7, 0.3], [0, 4], 0.1, shape=3), 1.2),
    ],
    ids=["bernoulli", "poisson", "censored", "truncated", "mixture"],
)
def test_a_groups_prior_may_have_steps_and_bounds(prior, mean):
    with pm.Model():
        pm.Normal("y", effect(prior()), observed=[0, 0, 1])
        fit = pc.Fit(trace_of(u=SEEN))
    assert_allclose(pc.predict_mean(fit, NEW, **AVERAGE), mean, 3e-3)
    drawn = pc.predict_mean(fit, {"group": np.arange(3, 4003)}, new_groups="draw")
    assert abs(drawn.mean() - mean) < 4 * drawn.std() / 4000**0.5


def tied():
    u = pm.Normal("u", shape=3)
    pm.Potential("smooth", -(pt.diff(u) ** 2).sum())
    return u


def ordered():
    transform = pm.distributions.transforms.ordered
    return pm.Normal("u", shape=3, transform=transform, initval=[0, 1, 2])


@pytest.mark.parametrize("prior", [tied, ordered, lambda: pm.Flat("u", shape=3)])
@pytest.mark.parametrize("how", ["draw", "average"])
def test_groups_that_are_not_exchangeable_have_no_new_one(prior, how):
    with pm.Model():
        pm.Normal("y", effect(prior()), observed=[0, 0, 1])
        with pytest.raises(ValueError, match="needs a proper prior that all groups share"):
            pc.predict_mean(trace_of(u=SEEN), NEW, new_groups=how)


def test_bounds_hold_inside_a_mixture():
    with pm.Model():
        floored = pm.Censored.dist(pm.Normal.dist(pm.Normal("b")), 0, None)
        pm.Mixture("y", [0.5, 0.5], [floored, pm.Normal.dist(9.0)], observed=[0, 9])
        fit = pc.Fit(trace_of(b=[0.0]))
    assert_allclose(pc.predict_cdf(fit, [-0.1, 0], mean=True)[0], [0, 0.25], atol=1e-12)
    assert_allclose(pc.predict_mean(fit), (stats.norm.pdf(0) + 9) / 2, 1e-5)


def tobit():
    mean = pm.Normal("b") * pm.Data("x", [-1.0, 0.0, 2.0]) + pm.Data("treated", np.zeros(3))
    pm.Censored("y", pm.Normal.dist(mean), 0, None, observed=[0, 0.5, 1.5])
    return pc.Fit(trace_of(b=[1.0]))


def test_a_floored_outcome_is_scored_as_it_is_recorded():
    with pm.Model():
        fit = tobit()
    scores = pc.score(fit, [0, 0.5, 1.5])
    expected = [stats.norm.logcdf(1), stats.norm.logpdf(0.5), stats.norm.logpdf(-0.5)]
    assert_allclose(scores.by_row["log_score"], expected)
    assert list(scores.table.index) == ["log_score", "crps", "coverage"]
    assert_allclose(pc.score(fit, [0, 0.5, 1.5], event=[0, 1, 1]).by_row["log_score"], expected)
    with pytest.raises(ValueError, match="beyond the model's bounds in row 0"):
        pc.score(fit, [-1, 0.5, 1.5])


def test_a_count_at_its_ceiling_is_that_or_more():
    with pm.Model():
        pm.Censored("y", pm.Poisson.dist(pm.HalfNormal("rate")), None, 3, observed=[1, 3])
        found = pc.score(trace_of(rate=[2.0]), [3, 2]).by_row["log_score"]
    assert_allclose(found, [stats.poisson.logsf(2, 2), stats.poisson.logpmf(2, 2)])


@pytest.mark.filterwarnings("ignore:There is no overlap")  # The treatment's coefficient is fixed.
def test_an_effect_is_latent_unless_it_is_asked_for_as_recorded():
    def floored(mu):
        return (mu * stats.norm.cdf(mu) + stats.norm.pdf(mu)).mean()

    with pm.Model():
        fit, x = tobit(), np.array([-1.0, 0.0, 2.0])
    arms = {"treated": 1}, {"treated": 0}
    assert_allclose(pc.effect(fit, *arms), 1)
    assert_allclose(pc.effect(fit, *arms, censored=True), floored(x + 1) - floored(x), 1e-5)
    assert_allclose(pc.predict_cdf(fit, [-0.1, 0], censored=True)[0, 0, 0], [0, stats.norm.cdf(1)])
    assert_allclose(pc.predict_quantiles(fit, 0.5, censored=True).squeeze(), [0, 0, 2])


def test_an_average_hazard_is_that_of_the_survivors():
    rates, times = np.array([0.1, 0.5, 2.0]), np.array([0.01, 1.0, 6.0])
    with pm.Model():
        eta = pm.Normal("b") * pm.Data("x", np.log(rates))
        pc.PiecewiseExponential("t", eta, [0.0], bins=[0], observed=[1, 2, 3])
        found = pc.average(trace_of(b=[1.0]), predict=partial(pc.predict_hazard, times=times))
    alive = np.exp(-np.outer(times, rates))
    assert_allclose(found[0, 0], alive @ rates / alive.sum(axis=1))


def fitted(likelihood, b):
    with pm.Model():
        likelihood(pm.Normal("b"))
        return pc.Fit(trace_of(b=[b]))


def test_a_mean_that_does_not_exist_is_refused():
    for heavy in (
        lambda b: pm.StudentT("y", 1, mu=b, observed=[1]),
        lambda b: pm.StudentT("y", b / 2, observed=[1]),
        lambda b: pm.InverseGamma("y", b / 2, 1, observed=[1]),
        lambda b: pm.HalfStudentT("y", 1, b, observed=[1]),
        lambda b: pm.Pareto("y", b / 2, 0.5, observed=[1]),
        lambda b: pm.SkewStudentT("y", 3, 0.4, mu=b, observed=[1]),
        lambda b: pm.SkewStudentT("y", 0.5, b, observed=[1]),
        lambda b: pm.MvStudentT("y", 1, mu=b * np.ones(2), scale=np.eye(2), observed=[[1, 1]]),
        lambda b: pm.Truncated("y", pm.StudentT.dist(0.9, mu=b), lower=0, observed=[1]),
    ):
        with pytest.raises(ValueError, match="has no mean"):
            pc.predict_mean(fitted(heavy, 1.5))


@pytest.mark.parametrize("shapes", [(3, 0.8), (300, 200)])
def test_a_skewed_mean_that_exists(shapes):
    fit, twin = (
        fitted(lambda b: pm.SkewStudentT("y", *shapes, mu=b, observed=[1]), 1.5),
        stats.jf_skew_t(*shapes, 1.5),
    )
    assert_allclose(pc.predict_mean(fit), integrate.quad(twin.ppf, 0, 1)[0], 1e-5)


def test_an_angles_mean_lies_within_its_support():
    fit = fitted(lambda b: pm.VonMises("y", b, 2, observed=[1]), -4.2)
    assert_allclose(pc.predict_mean(fit), 2 * np.pi - 4.2)


def test_a_hazard_far_in_the_tail():
    fit, twin = (
        fitted(lambda b: pm.InverseGamma("y", 30, b, observed=[1]), 30.0),
        stats.invgamma(30, 0, 30),
    )
    assert_allclose(pc.predict_hazard(fit, 10), twin.pdf(10) / twin.sf(10))


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda b: pm.HalfStudentT("y", 3, b, observed=[1]),
        lambda b: pm.VonMises("y", b, 2, observed=[1]),
        lambda b: pm.HyperGeometric("y", 20, (4 * b).astype(int), 6, observed=[1]),
    ],
    ids=["half t", "von mises", "hypergeometric"],
)
def test_a_distribution_function_is_the_sum_of_its_density(likelihood):
    fit, grid = fitted(likelihood, 2.0), np.linspace(-np.pi, 2, 20_001)
    if pc.predict_density(fit, 0.5).item():
        expected = integrate.trapezoid(pc.predict_density(fit, grid).squeeze(), grid)
    else:
        expected = pc.predict_density(fit, [0, 1, 2]).sum()
    assert_allclose(pc.predict_cdf(fit, 2), expected, 1e-3)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        (lambda z: pt.log(1 + pt.exp(z)), 1200),
        (lambda z: pt.exp(2 * z + 1) / (1 + pt.exp(2 * z + 1)), 1),
        (lambda z: pt.log(1 - pt.sigmoid(z)), -1200),
        (lambda z: pt.log(pt.exp(pt.stack([z, z])).sum()), 1200 + np.log(2)),
        (lambda z: pt.log(pt.special.softmax(pt.stack([z, 0]), axis=0))[1], -1200),
        (lambda z: pt.exp(z) / pt.exp(z - 1), np.e),
    ],
)
def test_an_expression_overflows_no_sooner_than_in_pymc(formula, expected):
    assert_allclose(
        pc.predict_mean(fitted(lambda b: pm.Normal("y", formula(b), observed=[1]), 1200.0)),
        expected,
    )


@pytest.mark.filterwarnings("ignore:The fit is too sure")
@pytest.mark.parametrize(
    ("likelihood", "expected"),
    [
        (lambda z: pm.Bernoulli("y", logit_p=z, observed=[1]), -1),
        (lambda z: pm.Bernoulli("y", 1 / (1 + pt.exp(-z)), observed=[1]), -1),
        (lambda z: pm.Bernoulli("y", 1 - pt.exp(-z), observed=[1]), -1),
        (lambda z: pm.Binomial("y", 3, logit_p=z, observed=[1]), -3),
        (lambda z: pm.Categorical("y", logit_p=pt.stack([0, z]), observed=[1]), -1),
        (lambda z: pc.Binary("y", pt.log(z), 0.0, observed=[1]), -1),
        (lambda z: pc.Binary("y", z, 0.0, link="logit", observed=[1]), -1),
    ],
)
@pytest.mark.parametrize("logit", [40.0, 900.0])
def test_the_log_score_of_a_surprise_is_finite(likelihood, expected, logit):
    assert_allclose(pc.score(fitted(likelihood, logit), [0])["log_score"], expected * logit)
