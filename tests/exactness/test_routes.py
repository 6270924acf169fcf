"""Check each conjugate route against quadrature, in models of two numbers ``a`` and ``b``."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.families import conjugate, thresholds
from pymc_cloglog.sampling.analysis import ModelAnalysis
from tests.analyst import fit, fixed
from tests.exactness.monte_carlo import (
    Biased,
    assert_means,
    evaluator,
    gibbs,
    run_chain,
    stack,
    with_squares,
)
from tests.exactness.oracle import leaf_distribution

SIZE = np.array([0.5, 1.0, 2.5, 0.8, 1.5])
COUNTS = np.array([0, 3, 4, 1, 2])
TIMES = np.array([0.3, 1.9, 0.2, 0.9, 0.6])
VALUES = np.array([0.7, -1.2, 0.1, 1.6, 0.9])
WEIGHTS = np.array([2, 1, 0, 3, 1])
SUBJECT = np.array([1, 1, 0, 3, 1])
CUTS = np.array([-1.0, 0.2, 0.9])
ENDS = np.array([-np.inf, *CUTS, np.inf])
CLASSES = COUNTS % 4
FOLLOW_UP = {"event": [1, 0, 1, 1, 0], "entry": [0, 1, 0, 1, 2]}
DIED = np.array([[1, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 0]])
LIVED = np.array([[0, 0, 0], [0, 1, 1], [1, 1, 0], [0, 0, 0], [0, 0, 1]])


# Each prior adds a variable to the model, and returns it with its distribution in SciPy. The
# forests have no splits, so each is one number for all the rows.
def log_gamma_stump(name):
    forest = pc.LogGammaBART(name, SIZE[:, None], m=1, alpha=0, sigma=0.9)
    return forest, leaf_distribution(False, 0.9)


def normal_stumps(name):
    forest = pc.NormalBART(name, SIZE[:, None], m=3, alpha=0, sigma=fixed(0.7), mu=0.4)
    return forest, stats.norm(0.4, 0.7)


def log_gamma(name):
    return pc.LogGamma(name, 2.0, 1.5, loc=0.3), stats.loggamma(2.0, loc=0.3 - np.log(1.5))


def log_of_gamma(name):
    return pt.log(pm.Gamma(name, 3.0, 2.0)), stats.loggamma(3.0, loc=-np.log(2.0))


def log_stop(log_hazard):
    return np.log(-np.expm1(-np.exp(log_hazard)))


def log_classes(cdf, eta):
    return np.log(np.diff(cdf(ENDS - eta))[:, CLASSES])


def two_likelihoods(a, b):
    pm.Poisson("counts", pt.exp(a[SUBJECT]), observed=COUNTS)
    pc.Binary("y", a, b, link="loglog", observed=VALUES > 0)


# Each route has the priors of a and b, a function that adds the observed variable to the model, and
# a function that computes that variable's log density at each row in NumPy.
ROUTES = {
    "Poisson": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pm.Poisson("y", SIZE * pt.exp(a[SUBJECT] + b), observed=COUNTS),
        lambda a, b: stats.poisson.logpmf(COUNTS, SIZE * np.exp(a + b)),
    ),
    "exponential": (
        (log_gamma_stump, log_gamma_stump),
        lambda a, b: pm.Exponential("y", scale=pt.exp(-a) / SIZE / pt.exp(b), observed=TIMES),
        lambda a, b: stats.expon.logpdf(TIMES, scale=np.exp(-a - b) / SIZE),
    ),
    "gamma": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pm.Gamma("y", 1 + SIZE, 2 * pt.exp(a + b), observed=TIMES),
        lambda a, b: stats.gamma.logpdf(TIMES, 1 + SIZE, scale=np.exp(-a - b) / 2),
    ),
    "Gumbel regression": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pc.LogGamma("y", 1.5, pt.exp(b), -a, weights=WEIGHTS, observed=VALUES),
        lambda a, b: WEIGHTS * stats.loggamma.logpdf(VALUES, 1.5, loc=-a - b),
    ),
    "log-gamma errors": (
        (normal_stumps, log_gamma),
        lambda a, b: pc.LogGamma("y", 0.5, pt.exp(b), a, weights=WEIGHTS, observed=VALUES),
        lambda a, b: WEIGHTS * stats.loggamma.logpdf(VALUES, 0.5, loc=a - b),
    ),
    "gamma precision": (
        (normal_stumps, log_of_gamma),
        lambda a, b: pm.Normal("y", SIZE - a, tau=SIZE * pt.exp(b), observed=VALUES),
        lambda a, b: stats.norm.logpdf(VALUES, SIZE - a, (SIZE * np.exp(b)) ** -0.5),
    ),
    "a forest for the precision": (
        (normal_stumps, log_gamma_stump),
        lambda a, b: pm.Normal("y", a, pt.exp(-b / 2), observed=VALUES),
        lambda a, b: stats.norm.logpdf(VALUES, a, np.exp(-b / 2)),
    ),
    "Student-t": (
        (normal_stumps, normal_stumps),
        lambda a, b: pm.StudentT("y", 1 + COUNTS, mu=a - b, sigma=SIZE / 2, observed=VALUES),
        lambda a, b: stats.t.logpdf(VALUES, 1 + COUNTS, a - b, SIZE / 2),
    ),
    "a difference of forests": (
        (normal_stumps, normal_stumps),
        lambda a, b: pm.Normal("y", a - b[SUBJECT], SIZE, observed=VALUES),
        lambda a, b: stats.norm.logpdf(VALUES, a - b, SIZE),
    ),
    "one forest in two likelihoods": (
        (log_gamma_stump, log_gamma),
        two_likelihoods,
        lambda a, b: (
            stats.poisson.logpmf(COUNTS, np.exp(a))
            + np.where(VALUES > 0, -np.exp(a + b), log_stop(a + b))
        ),
    ),
    "binomial": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pm.Binomial("y", 4 + WEIGHTS, logit_p=a + b - SIZE, observed=COUNTS),
        lambda a, b: stats.binom.logpmf(COUNTS, 4 + WEIGHTS, special.expit(a + b - SIZE)),
    ),
    "Bernoulli": (
        (log_gamma_stump, log_gamma_stump),
        lambda a, b: pm.Bernoulli(
            "y", pm.Deterministic("p", pt.sigmoid(a + b)), observed=COUNTS > 2
        ),
        lambda a, b: stats.bernoulli.logpmf(COUNTS > 2, special.expit(a + b)),
    ),
    "binary logit": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pc.Binary("y", a, b, link="logit", weights=SIZE, observed=VALUES > 0.5),
        lambda a, b: SIZE * stats.bernoulli.logpmf(VALUES > 0.5, special.expit(a + b)),
    ),
    "common successes": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pm.Binomial("y", COUNTS + (WEIGHTS > 1), logit_p=a + b, observed=COUNTS),
        lambda a, b: stats.binom.logpmf(COUNTS, COUNTS + (WEIGHTS > 1), special.expit(a + b)),
    ),
    "ordinal logit": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pc.Ordinal("y", a + b, CUTS, link="logit", weights=SIZE, observed=CLASSES),
        lambda a, b: SIZE * log_classes(special.expit, a + b),
    ),
    "logit hazard": (
        (log_gamma_stump, log_gamma),
        lambda a, b: pc.DiscreteSurvival(
            "y", a + b, CUTS, link="logit", weights=SIZE, **FOLLOW_UP, observed=[1, 3, 3, 2, 3]
        ),
        lambda a, b: (
            SIZE
            * (
                special.log_expit(a + b + CUTS) @ DIED.T
                + special.log_expit(-a - b - CUTS) @ LIVED.T
            )
        ),
    ),
    "Pólya-Gamma trials": (
        (normal_stumps, log_gamma),
        lambda a, b: pm.Binomial("y", 4 + WEIGHTS, logit_p=b - a + SIZE, observed=COUNTS),
        lambda a, b: stats.binom.logpmf(COUNTS, 4 + WEIGHTS, special.expit(b - a + SIZE)),
    ),
    "both kinds of forest under a logit": (
        (log_gamma_stump, normal_stumps),
        lambda a, b: pc.Ordinal("y", a + b, CUTS, link="logit", weights=WEIGHTS, observed=CLASSES),
        lambda a, b: WEIGHTS * log_classes(special.expit, a + b),
    ),
    "PyMC's ordered logit": (
        (normal_stumps, log_gamma_stump),
        lambda a, b: pm.OrderedLogistic("y", a + b, CUTS, observed=CLASSES),
        lambda a, b: log_classes(special.expit, a + b),
    ),
    "softmax": (
        (normal_stumps, log_gamma_stump),
        lambda a, b: pm.Categorical(
            "y", logit_p=pt.stack([a, 0 * SIZE, b], axis=1) + CUTS, observed=COUNTS % 3
        ),
        lambda a, b: special.log_softmax(np.hstack([a, 0 * a, b]) + CUTS, axis=1)[:, COUNTS % 3],
    ),
    "sequential logit": (
        (normal_stumps, normal_stumps),
        lambda a, b: pc.Ordinal(
            "y",
            pt.log(pt.softplus(-pt.stack([a, b - SIZE], axis=1))),
            np.zeros(2),
            weights=WEIGHTS,
            observed=COUNTS % 3,
        ),
        lambda a, b: (
            WEIGHTS
            * (
                special.log_expit(np.where(COUNTS % 3 > 0, a, -a))
                + special.log_expit(np.where(COUNTS % 3 > 1, b - SIZE, SIZE - b)) * (COUNTS % 3 > 0)
            )
        ),
    ),
    "no forest": (
        (log_gamma, log_gamma),
        lambda a, b: pc.Binary("y", a + SIZE, b, weights=8 * WEIGHTS, observed=VALUES > 0),
        lambda a, b: (
            8 * WEIGHTS * np.where(VALUES > 0, log_stop(a + b + SIZE), -np.exp(a + b + SIZE))
        ),
    ),
}


# The probit link has no conjugate route. These have the same three parts as the routes.
PROBITS = {
    "ordinal": (
        (normal_stumps, normal_stumps),
        lambda a, b: pc.Ordinal("y", a - b, CUTS, link="probit", weights=WEIGHTS, observed=CLASSES),
        lambda a, b: WEIGHTS * log_classes(special.ndtr, (a - b).clip(-6, 6)),
    ),
    "hazard": (
        (normal_stumps, normal_stumps),
        lambda a, b: pc.DiscreteSurvival(
            "y", a + b, CUTS, link="probit", weights=WEIGHTS, **FOLLOW_UP, observed=[1, 3, 3, 2, 3]
        ),
        lambda a, b: (
            WEIGHTS
            * (special.log_ndtr(a + b + CUTS) @ DIED.T + special.log_ndtr(-a - b - CUTS) @ LIVED.T)
        ),
    ),
}


@pytest.mark.parametrize("route", ROUTES)
def test_route_matches_quadrature(route):
    assert_matches_quadrature(*ROUTES[route], path="conjugate", n_draws=2500)


@pytest.mark.parametrize("model", PROBITS)
def test_a_probit_matches_quadrature_on_the_general_path(model):
    assert_matches_quadrature(*PROBITS[model], path="general", n_draws=400)


def assert_matches_quadrature(priors, observe, log_density, path, n_draws):
    with pm.Model() as model:
        (a, prior_a), (b, prior_b) = priors[0]("a"), priors[1]("b")
        observe(a, b)
    assert set(getattr(gibbs(model, 1), "paths", {}).values()) <= {path}
    evaluate = evaluator(model, {"a": a.mean(), "b": b.mean()})
    draws = stack([evaluate(point) for point in run_chain(model, n_draws)])

    a, b = (axis.ravel() for axis in np.mgrid[-9:5:0.05, -9:5:0.05])
    log_likelihood = log_density(a[:, None], b[:, None]).sum(axis=1)
    posterior = special.softmax(prior_a.logpdf(a) + prior_b.logpdf(b) + log_likelihood)
    exact = {name: posterior @ values for name, values in moments(a, b).items()}
    assert_means(moments(**draws), exact)


def test_latent_precisions_of_half_the_size_are_noticed(monkeypatch):
    right = conjugate.StudentTerm.statistics
    monkeypatch.setattr(conjugate.StudentTerm, "statistics", lambda *x: [s / 2 for s in right(*x)])
    with pytest.raises(Biased):
        test_route_matches_quadrature("Student-t")


@pytest.mark.parametrize("route", ["ordinal logit", "both kinds of forest under a logit"])
def test_a_class_without_its_upper_cutpoint_is_noticed(monkeypatch, route):
    intervals = thresholds.CumulativeTerm.intervals

    def broken(*args):
        [(n, lower, upper)] = intervals(*args)
        return [thresholds.Interval(n, lower, np.where(np.isfinite(lower), upper + 2, upper))]

    monkeypatch.setattr(thresholds.CumulativeTerm, "intervals", broken)
    with pytest.raises(Biased):
        test_route_matches_quadrature(route)


@pytest.mark.parametrize("x", [1e-3, 1.0, 3.0, 3.3, 8.0, 300.0])
def test_polya_gammas_have_their_laplace_transform(x):
    n, (omega, slope) = 100_000, np.zeros((2, 100_000))
    rng, bounds = np.random.default_rng(0), (np.full(n, x), np.full(n, np.inf))
    thresholds.add_polya_gammas(rng, np.ones(n), *bounds, omega, slope)
    t = np.array([0.3, 1, 4]) * 2 * x / np.tanh(x / 2)
    exact = np.cosh(x / 2) / np.cosh(np.sqrt(x**2 / 4 + t / 2))
    assert_means({"transform": np.exp(-t * omega[:, None])}, {"transform": exact})


@pytest.mark.parametrize(
    ("successes", "kind"), [(1, "log-gamma"), (50, "log-gamma"), (70, "mirrored"), (99, "mirrored")]
)
def test_under_a_logit_the_rare_side_is_the_event(successes, kind):
    for likelihood in (partial(pc.Binary, link="logit"), pm.Bernoulli):
        with pm.Model() as model:
            r, y = pc.LogGammaBART("r", np.arange(100.0)), np.arange(100) < successes
            likelihood("y", pt.sigmoid(r) if likelihood is pm.Bernoulli else r, observed=y)
        found = ModelAnalysis(model).forest(model["r_trees"])
        assert (found.path.name, found.kind) == ("conjugate", kind)


@pytest.mark.parametrize(
    ("last", "smooth", "path"),
    [(3, False, "conjugate"), (9, False, "general"), (9, True, "conjugate")],
)
def test_only_soft_normal_trees_repay_the_latent_variables_of_many_periods(last, smooth, path):
    with pm.Model() as model:
        f = pc.NormalBART("f", np.arange(90.0), m=2, sigma=1.0, smooth=smooth)
        pc.DiscreteSurvival("y", f, link="logit", event=True, observed=1 + np.arange(90) % last)
        curves = pc.partial_dependence(fit(2))
    assert ModelAnalysis(model).path(model["f_trees"]).name == path
    assert [curve.attrs["larger_means"] for curve in curves.values()] == ["earlier y"]


def test_a_monotone_forest_is_not_mirrored():
    with pm.Model() as model:
        r = pc.LogGammaBART("r", {"x": np.arange(100.0)}, monotone={"x": "increasing"})
        pc.Binary("y", r, link="logit", observed=np.arange(100) > 2)
    assert ModelAnalysis(model).path(model["r_trees"]).name == "general"


@pytest.mark.parametrize("change", [{"gamma": [0, 1]}, {"link": "loglog"}, {"weights": SIZE}])
def test_what_is_not_quite_a_sequential_logit_takes_the_general_path(change):
    with pm.Model() as model:
        eta = pt.log(pt.softplus(-pc.NormalBART("f", SIZE, sigma=1.0, outputs=2)))
        pc.Ordinal("y", eta, observed=COUNTS % 3, **{"gamma": [0, 0]} | change)
    assert ModelAnalysis(model).path(model["f_trees_0"]).name == "general"


def test_larger_log_odds_of_going_on_mean_higher_classes():
    with pm.Model():
        f = pc.NormalBART("f", {"size": SIZE}, m=2, sigma=1.0, outputs=2)
        pc.Ordinal("y", pt.log(pt.softplus(-f)), np.zeros(2), observed=COUNTS % 3)
        curves = pc.partial_dependence(fit(2), var_name="f[1]")
    assert curves["size"].attrs["larger_means"] == "higher y"


def test_a_mirrored_forest_stands_failures_that_an_offset_all_but_rules_out():
    x, y = np.arange(2000.0), np.arange(2000) % 5 > 0
    with pm.Model() as model:
        r = pc.LogGammaBART("r", x, sigma=1.5)
        pm.Bernoulli("y", logit_p=r + np.where(x < 1500, 1.4, 20), observed=y)
    values = evaluator(model, {"r": r})(run_chain(model, draws=1, burn=30)[0])["r"]
    assert -20 < values[1500:].mean() < -15


def moments(a, b):
    return with_squares({"a": a, "b": b, "sum": a + b, "difference": a - b})


@pytest.mark.parametrize("prior", [normal_stumps, log_gamma_stump])
@pytest.mark.parametrize(
    ("y", "mask"),
    [([0, 1, 1, 2, 0], -np.inf), ([0, 0, 0, 0, 1], -np.inf), ([0, 0, 0, 0, 1], -1e20)],
)
def test_a_class_that_is_ruled_out_tells_nothing(prior, y, mask):
    open_to = np.where(np.eye(3, dtype=bool)[y], 0, mask)
    with pm.Model() as model:
        a, law = prior("a")
        logits = pt.stack([a, 0 * SIZE, 0 * SIZE], axis=1) + open_to
        pm.Categorical("y", logit_p=logits, observed=y)
    evaluate = evaluator(model, {"a": a.mean()})
    draws = stack([evaluate(point) for point in run_chain(model, 1000)])
    assert_means(with_squares(draws), {"a": law.mean(), "a squared": law.moment(2)})


@pytest.mark.parametrize(
    ("successes", "weights", "path"),
    [(0, 1, "general"), (5, 1, "conjugate"), (95, 3, "conjugate"), (50, 0.5, "general")],
)
def test_normal_leaves_take_a_route_unless_a_class_is_rare_or_a_weight_a_fraction(
    successes, weights, path
):
    with pm.Model() as model:
        f, y = pc.NormalBART("f", np.arange(100.0), sigma=1), np.arange(100) < successes
        pc.Binary("y", f, link="logit", weights=np.full(100, weights), observed=y)
    assert ModelAnalysis(model).path(model["f_trees"]).name == path
