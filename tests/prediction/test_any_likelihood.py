"""PyMC's own likelihoods, on posteriors written by hand, against SciPy."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import pymc_cloglog as pc
from pymc_cloglog.families.protocol import family_of
from pymc_cloglog.families.roots import invert_cdf
from tests.analyst import trace_of

OLD, NEW = np.linspace(0.1, 0.5, 5), {"x": [0.2, 0.9, 1.4]}
TRACE = trace_of(b=[0.5, 1.0])
ETA = np.outer([0.5, 1.0], NEW["x"])[..., None]  # by draw, new row and point
Q = np.array([0.02, 0.45, 0.97])


def predictor():
    return pm.Normal("b") * pm.Data("x", OLD)


def gumbel(mu, size):
    return mu + pm.Gumbel.dist(0.0, 1.0, size=size)


GUMBEL = {
    "dist": gumbel,
    "logp": lambda x, mu: mu - x - pt.exp(mu - x),
    "logcdf": lambda x, mu: -pt.exp(mu - x),
}
# Each is the likelihood, its parameters as a function of the predictor, and SciPy's twin.
CASES = {
    "normal": (pm.Normal, lambda e: {"mu": e, "sigma": pt.exp(e)}, stats.norm(ETA, np.exp(ETA))),
    "student": (pm.StudentT, lambda e: {"nu": 4, "mu": e, "sigma": 2}, stats.t(4, ETA, 2)),
    "laplace": (
        pm.AsymmetricLaplace,
        lambda e: {"mu": e, "b": 4, "q": 0.9},
        stats.laplace_asymmetric(3, ETA, 0.25),
    ),
    "gamma": (pm.Gamma, lambda e: {"mu": e, "sigma": 0.5}, stats.gamma(4 * ETA**2, 0, 0.25 / ETA)),
    "beta": (pm.Beta, lambda e: {"mu": e / 2, "nu": 8}, stats.beta(4 * ETA, 8 - 4 * ETA)),
    "wald": (pm.Wald, lambda e: {"mu": e, "lam": 2}, stats.invgauss(ETA / 2, 0, 2)),
    "skew": (pm.SkewNormal, lambda e: {"mu": e, "sigma": 2, "alpha": 3}, stats.skewnorm(3, ETA, 2)),
    "rice": (pm.Rice, lambda e: {"nu": e, "sigma": 2}, stats.rice(ETA / 2, 0, 2)),
    "log-gamma": (pc.LogGamma, lambda e: {"alpha": 2, "loc": e}, stats.loggamma(2, ETA)),
    "poisson": (pm.Poisson, lambda e: {"mu": pt.exp(5 * e)}, stats.poisson(np.exp(5 * ETA))),
    "binomial": (pm.Binomial, lambda e: {"n": 9, "logit_p": e}, stats.binom(9, special.expit(ETA))),
    "bernoulli": (pm.Bernoulli, lambda e: {"logit_p": e}, stats.bernoulli(special.expit(ETA))),
    "beta-binomial": (
        pm.BetaBinomial,
        lambda e: {"n": 9, "alpha": e, "beta": 2},
        stats.betabinom(9, ETA, 2),
    ),
    "negative binomial": (
        pm.NegativeBinomial,
        lambda e: {"mu": 9 * e, "alpha": 2},
        stats.nbinom(2, 2 / (2 + 9 * ETA)),
    ),
    "censored": (
        pm.Censored,
        lambda e: {"dist": pm.LogNormal.dist(e, 2), "lower": None, "upper": 1 + OLD},
        stats.lognorm(2, 0, np.exp(ETA)),
    ),
    "truncated": (
        pm.Truncated,
        lambda e: {"dist": pm.Exponential.dist(e), "lower": 0.1, "upper": 2},
        stats.truncexpon(1.9 * ETA, 0.1, 1 / ETA),
    ),
    "truncated normal": (
        pm.TruncatedNormal,
        lambda e: {"mu": e, "sigma": 1, "lower": 0},
        stats.truncnorm(-ETA, np.inf, ETA),
    ),
    "custom, with formulas": (
        lambda name, mu, **options: pm.CustomDist(name, mu, **GUMBEL, **options),
        lambda e: {"mu": e},
        stats.gumbel_r(ETA),
    ),
    "custom": (
        lambda name, mu, **options: pm.CustomDist(name, mu, dist=gumbel, **options),
        lambda e: {"mu": e},
        stats.gumbel_r(ETA),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_new_rows_need_no_shape_and_no_dummy_outcome(case):
    likelihood, parameters, twin = CASES[case]
    values = np.array([-1, 0.25, 0.5, 1.5, 2, 7])
    with pm.Model():
        y = likelihood("y", **parameters(predictor()), observed=np.ones(5))
        density = twin.pdf if y.dtype == "float64" else twin.pmf
        assert_allclose(pc.predict_mean(TRACE, NEW)[0], twin.mean()[..., 0], rtol=1e-6)
        assert_allclose(pc.predict_density(TRACE, values, NEW)[0], density(values), atol=1e-12)
        assert_allclose(pc.predict_cdf(TRACE, values, NEW)[0], twin.cdf(values), atol=1e-12)
        assert_allclose(pc.predict_quantiles(TRACE, Q, NEW)[0], twin.ppf(Q), rtol=1e-6)


@pytest.mark.parametrize("hurdle", [False, True])
def test_counts_with_extra_zeros(hurdle):
    counts, poisson = np.arange(60), stats.poisson(4 * ETA)
    other = poisson.pmf(counts) * ((counts > 0) / poisson.sf(0) if hurdle else 1)
    mass = 0.3 * (counts == 0) + 0.7 * other
    with pm.Model():
        likelihood = pm.HurdlePoisson if hurdle else pm.ZeroInflatedPoisson
        likelihood("y", psi=0.7, mu=4 * predictor(), observed=np.arange(5))
        assert_allclose(pc.predict_density(TRACE, counts, NEW)[0], mass, atol=1e-7)
        assert_allclose(pc.predict_mean(TRACE, NEW)[0], mass @ counts, rtol=1e-6)
        below = mass.cumsum(-1)[..., None] < Q
        assert_array_equal(pc.predict_quantiles(TRACE, Q, NEW)[0], below.sum(-2))


def test_a_point_mass_among_densities():
    with pm.Model():
        pm.HurdleGamma("y", psi=0.75, alpha=0.5, beta=predictor(), observed=OLD)
        gamma = stats.gamma(0.5, 0, 1 / ETA)
        assert_allclose(pc.predict_density(TRACE, 0, NEW), 0.25)
        assert_allclose(pc.predict_mean(TRACE, NEW)[0], 0.75 * gamma.mean()[..., 0])
        assert_allclose(pc.predict_quantiles(TRACE, [0.1, 0.625], NEW)[0], gamma.ppf([0, 0.5]))


def test_a_mixture_along_an_axis():
    with pm.Model():
        pm.NormalMixture("y", [0.25, 0.75], predictor()[:, None] * [1, -2], 0.5, observed=OLD)
        cdf = 0.25 * stats.norm.cdf(Q, ETA, 0.5) + 0.75 * stats.norm.cdf(Q, -2 * ETA, 0.5)
        assert_allclose(pc.predict_cdf(TRACE, Q, NEW)[0], cdf)
        assert_allclose(pc.predict_mean(TRACE, NEW)[0], -1.25 * ETA[..., 0])


def test_classes():
    cuts = np.array([-np.inf, 0, 1, np.inf])
    expected = {
        "softmax": special.softmax(ETA * [0, 1, -2], axis=-1),
        "logit": np.diff(special.expit(cuts - ETA)),
        "probit": np.diff(special.ndtr(cuts - ETA)),
        "binary": special.expit(ETA * [-1, 1]),
    }
    with pm.Model():
        eta, y = predictor(), np.arange(5) % 2
        pm.Categorical("softmax", logit_p=eta[:, None] * [0, 1, -2], observed=y)
        pm.OrderedLogistic("logit", eta, cuts[1:3], observed=y)
        pm.OrderedProbit("probit", eta, cuts[1:3], observed=y)
        pm.Bernoulli("binary", logit_p=eta, observed=y)
        for name, p in expected.items():
            found, levels = pc.predict_proba(TRACE, NEW, var_name=name), range(p.shape[-1])
            assert list(found["category"]) == list(levels)
            assert_allclose(found[0], p)
            assert_allclose(pc.predict_mean(TRACE, NEW, var_name=name)[0], p @ levels)


@pytest.mark.parametrize("weibull", [False, True])
def test_survival_curves_of_a_censored_time(weibull):
    times = np.array([0.5, 2, 60])
    twin = stats.weibull_min(1.5, 0, np.exp(ETA)) if weibull else stats.lognorm(2, 0, np.exp(ETA))
    with pm.Model() as model:
        eta = predictor()
        time = pm.Weibull.dist(1.5, pt.exp(eta)) if weibull else pm.LogNormal.dist(eta, 2)
        y = pm.Censored("y", time, None, np.where(OLD > 0.25, np.inf, OLD), observed=OLD)
        assert_allclose(pc.predict_survival(TRACE, times, NEW)[0], twin.sf(times))
        assert_allclose(pc.predict_hazard(TRACE, times, NEW)[0], twin.pdf(times) / twin.sf(times))
        area = integrate.quad_vec(lambda u: times * twin.sf(u * times), 0, 1)[0]
        assert_allclose(pc.predict_rmst(TRACE, times, NEW)[0], area, rtol=1e-5)
    assert family_of(model, y).check().quantity == "survival"


def test_several_outcomes_in_a_row():
    with pm.Model(coords={"person": range(5), "side": ["left", "right"]}):
        both = predictor()[:, None] * [1, -1]
        pm.Normal("y", both, observed=np.ones((5, 2)), dims=("person", "side"))
        pm.Multinomial("z", 4, pt.special.softmax(both, -1), observed=np.full((5, 2), 2))
        found = pc.predict_cdf(TRACE, Q, NEW, var_name="y")
        assert found.dims[2:] == ("row", "side", "value")
        assert_allclose(found.sel(side="right")[0], stats.norm.cdf(Q, -ETA))
        counts = pc.predict_mean(TRACE, NEW, var_name="z")
        assert_allclose(counts[0], 4 * special.softmax(ETA * [1, -1], axis=-1))


def test_what_does_not_exist_is_refused():
    with pm.Model():
        eta = predictor()
        pm.Cauchy("y", eta, 1, observed=OLD)
        pm.CustomDist("z", eta, logp=lambda value, mu: -pt.abs(value - mu), observed=OLD)
        assert_allclose(pc.predict_quantiles(TRACE, 0.5, NEW)[0], ETA)
        assert_allclose(pc.predict_density(TRACE, 0, NEW, var_name="z")[0], np.exp(-ETA))
        with pytest.raises(ValueError, match=r"with a mean.* 'z' has predict_density\.$"):
            pc.predict_mean(TRACE)
    with pm.Model():
        pm.Normal("y", 0, predictor(), observed=OLD)
        with pytest.raises(ValueError, match="sigma > 0"), pytest.warns(match="was fitted on"):
            pc.predict_cdf(TRACE, 0, {"x": [-1.0]})


@pytest.mark.parametrize(
    "logp", [lambda y, mu: -OLD * (y - mu) ** 2, lambda y, mu: -pt.sum((y - mu) ** 2)]
)
def test_a_custom_density_that_is_not_one_for_each_row_predicts_nothing(logp):
    with pm.Model() as model:
        y = pm.CustomDist("y", predictor(), logp=logp, observed=OLD)
    assert not family_of(model, y).quantities and family_of(model, y).check() is None


def test_what_is_diagnosed_varies_between_draws():
    with pm.Model() as model:
        eta = predictor()
        expected = {
            pm.Normal("level", eta, observed=OLD): "mean",
            pm.Normal("spread", 0, eta, observed=OLD): "quantiles",
            pm.StudentT("tails", eta, mu=0, sigma=1, observed=OLD): "quantiles",
            pm.Censored("logs", pm.Normal.dist(eta), None, 0, observed=-OLD): "survival",
            pm.Normal("fixed", observed=OLD): None,
        }
    for rv, quantity in expected.items():
        assert getattr(family_of(model, rv).check(), "quantity", None) == quantity


def test_which_likelihood_is_meant():
    with pm.Model():
        eta = predictor()
        pm.Normal("unobserved", eta)
        assert_allclose(pc.predict_mean(TRACE, NEW)[0], ETA[..., 0])
        pm.Poisson("count", 2 * eta, observed=np.arange(5))
        assert_allclose(pc.predict_mean(TRACE, NEW)[0], 2 * ETA[..., 0])
        pc.Binary("own", eta, 0.0, observed=OLD > 0.25)
        assert_allclose(pc.predict_mean(TRACE, NEW)[0], -np.expm1(-np.exp(ETA[..., 0])))
        assert_allclose(pc.predict_mean(TRACE, NEW, var_name="count")[0], 2 * ETA[..., 0])


@settings(max_examples=30)
@given(st.floats(-1e3, 1e3), st.integers(-12, 12), st.floats(1e-6, 1 - 1e-6))
def test_a_distribution_function_is_inverted_in_any_unit(centre, power, q):
    law, q = stats.logistic(centre * 10.0**power, 10.0**power), np.array([q])
    found = invert_cdf(law.cdf, q, discrete=False)
    assert_allclose(found, law.ppf(q), atol=1e-7 * 10.0**power)
    counts = stats.nbinom(2, 1 / (1.5 + abs(centre)))
    [k] = invert_cdf(counts.cdf, q, discrete=True)
    assert counts.cdf(k - 1) < q <= counts.cdf(k) + 1e-12
