"""A forest with no intercept finds its level, in any unit, and one with an intercept keeps 0."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import pymc_cloglog as pc
from tests.analyst import fit
from tests.exactness.monte_carlo import assert_means, evaluator, gibbs, run_chain
from tests.exactness.oracle import decode

RNG = np.random.default_rng(0)
X, NOISE = RNG.random((100, 2)), RNG.standard_gamma(3, 100) / 3


def forest(name="r", **options):
    return pc.LogGammaBART(name, X, m=20, **options)


def draws_of(model, expression, draws=40, sweeps=3):
    points, evaluate = run_chain(model, draws, sweeps, burn=10), evaluator(model, {0: expression})
    return np.array([evaluate(point)[0] for point in points]), points


@settings(max_examples=4)
@given(power=st.integers(-40, 40))
def test_a_gamma_rate_is_fitted_alike_in_any_unit(power):
    with pm.Model() as model:
        r = forest(beta=2.0)  # Deeper trees would need a longer chain to average their noise out.
        pm.Gamma("y", 3.0, pt.exp(r), observed=NOISE * 10.0**power)
    values, points = draws_of(model, r)
    error = values.mean(axis=0) + power * np.log(10) - np.log(3 / NOISE.mean())
    assert abs(error.mean()) < 0.1 and error.std() < 0.15
    assert np.mean([decode(model, point["r_trees"])[0].sigma for point in points]) < 0.8


@pytest.mark.parametrize("sigma", [None, 1.0])
@pytest.mark.parametrize("mean", [3e3, 1e9])
def test_large_counts(mean, sigma):
    y = np.random.default_rng(1).poisson(mean, len(X))
    with pm.Model() as model:
        r = forest(sigma=sigma)
        pm.Poisson("y", pt.exp(r), observed=y)
    assert_allclose(np.exp(draws_of(model, r)[0]).mean(axis=0), y.mean(), atol=4 * mean**0.5)


@pytest.mark.parametrize("family", [pm.Normal, pm.Cauchy])
def test_a_normal_forest_far_from_its_default_mean(family):
    with pm.Model() as model:
        f = pc.NormalBART("f", X, m=20, sigma=1.0)
        family("y", f, 1.0, observed=1e4 + NOISE)
    assert abs(draws_of(model, f)[0].mean() - 1e4 - 1) < 0.4


def test_the_level_has_its_stated_prior():
    """Without splits the forest is one number, whose posterior can be computed on a grid."""
    y = np.array([2, 0, 1])
    with pm.Model() as model:
        r = pc.LogGammaBART("r", X[:3], m=2, alpha=0.0)
        pm.Poisson("y", pt.exp(r), observed=y)
    grid = np.linspace(-8, 4, 2000)
    weights = special.softmax(y.sum() * grid - 3 * np.exp(grid) - np.log1p((grid / 8) ** 2))
    level = draws_of(model, r[0], draws=2000)[0]
    assert_means({"r": level, "r2": level**2}, {"r": weights @ grid, "r2": weights @ grid**2})


COUNTS = np.full(len(X), 50)
# Each Poisson mean has beside it the forests that should get an intercept.
LEVELS = {
    "alone": (lambda: pt.exp(forest()), {"r_trees"}),
    "an exposure": (lambda: NOISE * pt.exp(forest()), {"r_trees"}),
    "a slope": (lambda: pt.exp(forest() + pm.Normal("b") * NOISE), {"r_trees"}),
    "two forests": (lambda: pt.exp(forest() + forest("q")), {"r_trees"}),
    "an intercept": (lambda: pt.exp(forest() + pm.Normal("b") * NOISE + pm.Normal("a")), set()),
    "a factor": (lambda: pm.Gamma("a", 1, 1) * pt.exp(forest()), set()),
    "a sigma that allows it": (lambda: pt.exp(forest(sigma=2.0)), set()),
    "a given mean": (lambda: pt.exp(pc.NormalBART("f", X, m=3, mu=0.0, sigma=0.5)), set()),
}


@pytest.mark.parametrize("case", LEVELS)
def test_which_forests_get_a_level(case):
    mean, expected = LEVELS[case]
    with pm.Model() as model:
        pm.Poisson("y", mean(), observed=COUNTS)
    [point] = run_chain(model, draws=1, burn=0)
    assert {name for name in point if "trees" in name and _offset(point[name])} == expected


def _offset(table):
    """Read the forest's intercept from the header of its table of trees."""
    return table[~np.isnan(table)][7]


def test_initial_values_do_not_change_the_levels_prior():
    priors = []
    for start in (None, 0.5):
        with pm.Model() as model:
            f, year = pc.NormalBART("f", X, m=3, sigma=1.0), 10 + NOISE
            pm.Normal("y", f + pm.Normal("b", initval=start) * year, observed=20 + NOISE)
        priors.append(gibbs(model, 1)._plan.levels["f_trees"])
    assert priors[0] == priors[1]


def test_counts_that_are_all_zero_leave_the_prior_as_it_is():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(forest()), observed=0 * COUNTS)
    assert not gibbs(model, 1)._plan.levels


GROUP, SECOND, TREATED = np.arange(100) % 5, np.arange(100) // 25, np.arange(100) % 2
DUMMIES = np.eye(5)[GROUP]


def sd(name="sd"):
    return pm.HalfNormal(name, 200.0)


def effects(name="u", mu=0.0, sigma=1.0):
    return pm.Normal(name, mu, sigma, shape=5)


def correlated(mu):
    chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.HalfNormal.dist())[0]
    both = pm.MvNormal("u", mu, chol=chol, shape=(5, 2))
    return both[GROUP, 0] + both[GROUP, 1] * NOISE


def normal_forest(name="f", **options):
    return pc.NormalBART(name, X, m=3, sigma=1.0, **options)


def levels_of(model):
    return {name: prior.mean for name, prior in gibbs(model, 1)._plan.levels.items()}


# Each term is added to a forest, and the outcome is near 300. Beside the term is the level that the
# forest's own intercept should take, or None if the term carries the level.
TERMS = {
    "zero-sum": (lambda: pm.ZeroSumNormal("u", 500.0, shape=5)[GROUP], 300),
    "centred": (lambda: effects(sigma=sd())[GROUP], 300),
    "not centred": (lambda: sd() * effects()[GROUP], 300),
    "named": (lambda: pm.Deterministic("d", effects(sigma=sd())[GROUP]), 300),
    "by dummies": (lambda: DUMMIES @ effects(sigma=sd()), 300),
    "heavy tails": (lambda: pm.StudentT("u", 3, sigma=sd(), shape=5)[GROUP], 300),
    "two factors": (lambda: effects(sigma=sd())[GROUP] - effects("v", 0, sd("s"))[SECOND], 300),
    "with slopes": (lambda: correlated(np.zeros(2)), 300),
    "narrow and fixed": (lambda: effects()[GROUP], 300),
    "fixed and out of reach": (lambda: effects(sigma=10.0)[GROUP], 300),
    "a given mean that falls short": (lambda: effects(mu=100.0, sigma=sd())[GROUP], 200),
    "a given mean": (lambda: effects(mu=300.0, sigma=sd())[GROUP], None),
    "a free mean": (lambda: effects(mu=pm.Normal("a", 0, 200), sigma=sd())[GROUP], None),
    "a free mean, not centred": (lambda: (pm.Flat("a") + sd() * effects())[GROUP], None),
    "free means with slopes": (lambda: correlated(pm.Normal("a", 0, 200, shape=2)), None),
    "wide and fixed": (lambda: effects(sigma=200.0)[GROUP], None),
    "wide by a factor": (lambda: DUMMIES @ (200 * effects()), None),
    "flat": (lambda: pm.Flat("u", shape=5)[GROUP], None),
    "a column of ones": (lambda: np.c_[X, np.ones(100)] @ pm.Normal("b", 0, 200, shape=3), None),
    "a bounded intercept": (lambda: -pm.Uniform("a", -1000, 1000), None),
}


@pytest.mark.parametrize("case", TERMS)
def test_which_terms_can_carry_the_level(case):
    term, left = TERMS[case]
    with pm.Model() as model:
        pm.Normal("y", normal_forest() + term(), 0.5, observed=300 + NOISE - NOISE.mean())
    assert levels_of(model) == ({} if left is None else {"f_trees": pytest.approx(left, abs=0.05)})


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("case", ["learned", "fixed", "intercept"])
def test_what_carries_the_level_does_not_depend_on_the_unit(case, unit):
    with pm.Model() as model:
        scale = pm.HalfNormal("sd", 200 * unit) if case != "fixed" else 200 * unit
        mean = pm.Normal("a", 0, 200 * unit) if case == "intercept" else 0.0
        f = pc.NormalBART("f", X, m=3, sigma=unit) + effects(mu=mean, sigma=scale)[GROUP]
        pm.Normal("y", f, pm.HalfNormal("noise", unit), observed=unit * (299 + NOISE))
    expected = {"f_trees": pytest.approx(300 * unit, rel=1e-3)} if case == "learned" else {}
    assert levels_of(model) == expected


def frailties(alpha, beta):
    return pt.exp(pc.LogGamma("u", alpha, beta, shape=5))


# Each frailty is a function of its scale, and has beside it whether the forest gets an intercept.
FRAILTIES = {
    "normal": (lambda s: pt.exp(effects(sigma=s)), True),
    "of mean one": (lambda s: pt.exp(s * effects() - s**2 / 2), True),
    "log-normal": (lambda s: pm.LogNormal("u", 0, s, shape=5), True),
    "gamma": (lambda s: pm.Gamma("u", 1 / s, 1 / s, shape=5), True),
    "log-gamma": (lambda s: frailties(1 / s, 1 / s), True),
    "fixed log-gamma": (lambda s: frailties(2.0, 2.0), True),
    "log-gamma of a free rate": (lambda s: frailties(1 / s, pm.LogNormal("b", 0, 5)), False),
}


@pytest.mark.parametrize("case", FRAILTIES)
def test_frailties_beside_an_exposure(case):
    frailty, gets_level = FRAILTIES[case]
    with pm.Model() as model:
        rate = pt.exp(forest()) * frailty(pm.HalfNormal("s", 0.3))[GROUP]
        pm.Poisson("y", 1e-6 * NOISE * rate, observed=COUNTS)
    level = pytest.approx(np.log(50e6 / NOISE.mean()), abs=0.1)
    assert levels_of(model) == ({"r_trees": level} if gets_level else {})


def gamma_of_a_free_shape(f, y):
    shape = pm.Exponential("shape", 0.1)
    pm.Gamma("y", shape, shape / pt.exp(f), observed=np.exp(y))


def with_missing_outcomes(f, y):
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", f, 0.5, observed=np.where(GROUP, y, np.nan))


LIKELIHOODS = {
    "a vague noise": lambda f, y: pm.Normal("y", f, pm.HalfNormal("s", 1e4), observed=y),
    "a latent mean": lambda f, y: pm.Normal("y", pm.Normal("t", f, sd()), 0.5, observed=y),
    "a potential": lambda f, y: pm.Potential("y", pm.logp(pm.Normal.dist(f, sd()), y).sum()),
    "a free shape": gamma_of_a_free_shape,
    "a free dispersion": lambda f, y: pm.NegativeBinomial(
        "y", mu=pt.exp(f), alpha=pm.Exponential("alpha"), observed=np.exp(y).round()
    ),
    "missing outcomes": with_missing_outcomes,
}


@pytest.mark.parametrize("case", LIKELIHOODS)
def test_the_level_is_found_however_the_likelihood_is_written(case):
    with pm.Model() as model:
        LIKELIHOODS[case](normal_forest(), 20 + (NOISE - 1) / 5)
    assert levels_of(model) == {"f_trees": pytest.approx(20, abs=0.05)}


@pytest.mark.parametrize("level", [-2e3, 2e3])
def test_the_level_is_found_where_the_density_underflows(level):
    with pm.Model() as model:
        pc.LogGamma("y", 1.0, loc=normal_forest(), observed=level + np.log(NOISE / NOISE.mean()))
    assert levels_of(model) == {"f_trees": pytest.approx(level, abs=0.05)}


@pytest.mark.parametrize("order", [["base", "gain"], ["gain", "base"]])
def test_a_varying_slope_gets_no_level_in_either_order(order):
    with pm.Model() as model:
        f = {name: normal_forest(name) for name in order}
        pm.Normal("y", f["base"] + f["gain"] * NOISE, 0.5, observed=299 + NOISE)
    assert levels_of(model) == {"base_trees": pytest.approx(300, abs=0.1)}


def test_a_forest_for_each_arm_gets_its_own_level():
    with pm.Model() as model:
        mean = normal_forest("f") * TREATED + normal_forest("g") * (1 - TREATED)
        pm.Normal("y", mean, 0.5, observed=300 + 50 * TREATED)
    assert levels_of(model) == pytest.approx({"f_trees": 350, "g_trees": 300}, abs=0.05)


def test_the_level_of_a_precision_ignores_a_mean_that_an_intercept_carries():
    with pm.Model() as model:
        mean = pm.Normal("a", 0, 500) + normal_forest()
        pm.Normal("y", mean, tau=pt.exp(forest()), observed=300 + NOISE)
    assert levels_of(model) == {"r_trees": pytest.approx(-np.log(NOISE.var()), abs=0.05)}


@pytest.mark.parametrize(
    ("mean", "cure"),
    [
        (lambda: normal_forest(mu=0.0), r"a mu near 30[01]"),
        (lambda: normal_forest() + pm.Normal("a"), "the intercept's prior"),
    ],
)
def test_a_level_that_the_users_own_prior_cannot_reach_is_warned_of(mean, cure):
    with pm.Model() as model:
        pm.Normal("y", mean(), pm.HalfNormal("noise"), observed=300 + NOISE)
    with pytest.warns(UserWarning, match=f"level of 'f' .* prior deviations.*{cure}"):
        assert not levels_of(model)


def test_an_uncentred_column_may_explain_a_level_without_a_warning():
    with pm.Model() as model:
        year = 2000 + 500 * NOISE
        pm.Normal("y", normal_forest(mu=0.0) + pm.Normal("b") * year, observed=year / 2)
    assert not levels_of(model)


@pytest.mark.slow
def test_a_fit_with_centred_groups_follows_a_shift_of_the_outcome():
    y = 300 + 0.3 * (GROUP - 2) + NOISE - 1
    with pm.Model():
        f = pc.NormalBART("f", X, m=10, sigma=y.std())
        mean = f + effects(sigma=pm.HalfNormal("sd"))[GROUP]
        pm.Normal("y", mean, pm.HalfNormal("noise"), observed=y)
        shallow = {"max_treedepth": 3, "early_max_treedepth": 3}
        found = fit(60, nuts=shallow, bart_gibbs={"sweeps": 2}).posterior.mean()
    assert found["f"] == pytest.approx(y.mean(), abs=0.5)
    assert found["noise"] == pytest.approx(NOISE.std(), rel=0.2)
    assert found["sd"] < 1


@pytest.mark.parametrize("level", [1, 300])
def test_a_smooth_forest_gets_a_level_when_a_hard_one_does(level):
    with pm.Model() as model:
        pm.Normal("y", pc.NormalBART("f", X, sigma=1.0, smooth=True), observed=level + 0 * NOISE)
    assert levels_of(model) == ({"f_trees": pytest.approx(level, abs=0.05)} if level > 4 else {})


@pytest.mark.parametrize("kind", [ValueError, IndexError, AssertionError])
def test_a_fault_in_the_search_for_the_level_is_raised(kind, monkeypatch):
    def broken(*_):
        raise kind("a fault of ours")

    monkeypatch.setattr("pymc_cloglog.sampling.moves.free_level._maximum", broken)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pc.LogGammaBART("f", np.arange(9.0))), observed=np.arange(9))
    with pytest.raises(kind, match="a fault of ours"):
        gibbs(model, 1)
