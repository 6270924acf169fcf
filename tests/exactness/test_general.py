"""The general path keeps the joint distribution, by every route, tuned or not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.sampling.moves import general
from tests.analyst import fixed
from tests.exactness.joint import assert_joint_is_kept
from tests.exactness.monte_carlo import Biased, gibbs
from tests.exactness.test_joint import N, X, forest, stopping, table, tabulated, trees_in

pytestmark = pytest.mark.slow

TREATED = np.arange(N) % 2


def normal_forest(name="r", sigma=1.0):
    """Only with a fixed ``sigma`` may a block take several passes over the forest."""
    return pc.NormalBART(name, X, m=3, mu=0.2, sigma=fixed(sigma))


def check(model, watched, law, n=300, tune=25, ridge=None):
    """``law(values)`` is the SciPy distribution of the ``pm.Data`` called "outcome"."""

    def simulate(rng, values):
        y, density = law(values).rvs(random_state=rng), hasattr(law(values), "pdf")
        return {"outcome": y}, lambda v: (law(v).logpdf(y) if density else law(v).logpmf(y)).sum()

    assert_joint_is_kept(model, watched, simulate, trees_in(model), n, 2, tune, ridge)


def outcome(n=N, dtype=float):
    return pm.Data("outcome", np.ones(n, dtype))


def check_student_t(**options):
    with pm.Model() as model:
        r = normal_forest()
        pm.StudentT("y", nu=2, mu=pm.Data("one", 1.0) * r, sigma=0.3, observed=outcome())
    assert gibbs(model, 1).paths == {"r": "general"}
    check(model, {"r": r}, lambda v: stats.t(2, v["r"], 0.3), **options)


@pytest.mark.parametrize("tune", [0, 25])
def test_student_t(tune):
    check_student_t(tune=tune)


def test_taking_every_proposal_is_noticed(monkeypatch):
    monkeypatch.setattr(general, "_chance", lambda *_: 1.0)
    with pytest.raises(Biased):
        check_student_t(n=100)


def check_binomial(stages=None, inverse_link=lambda x: 1 / (1 + pt.exp(-x)), **options):
    """No NUTS runs here, so the level shift alone moves the intercept."""
    with pm.Model() as model:
        r, a = forest(stages, sigma=None), pm.Normal("a")
        y = pm.Data("outcome", np.ones((N, 2) if stages else N, int))
        pm.Binomial("y", 8, inverse_link(a + r), observed=y)

    def law(values):
        return stats.binom(8, special.expit(values["a"] + values["r"]))

    check(model, {"r": r, "a": a}, law, ridge=lambda v: v["a"] + v["r"].mean(), **options)


@pytest.mark.parametrize("stages", [None, 2])
def test_log_gamma_leaves_with_a_learned_sigma_and_an_intercept(stages):
    check_binomial(stages)


def test_the_same_by_the_conjugate_route_of_the_logit():
    check_binomial(2, pt.sigmoid)


@pytest.mark.parametrize(
    ("link", "cdf", "smooth", "path"),
    [
        (pt.sigmoid, special.expit, True, "conjugate"),
        (pt.sigmoid, special.expit, False, "conjugate"),
        (pm.math.invprobit, special.ndtr, False, "general"),
    ],
)
def test_normal_leaves_under_logit_and_probit(link, cdf, smooth, path):
    with pm.Model() as model:
        r = pc.NormalBART("r", X, m=3, sigma=1.0, smooth=smooth)
        pm.Binomial("y", 3, link(r), observed=outcome(dtype=int))
    assert gibbs(model, 1).paths == {"r": path}
    check(model, {"r": r}, lambda v: stats.binom(3, cdf(v["r"])), tune=0)


def test_a_softmax_by_its_conjugate_routes():
    with pm.Model() as model:
        logits = pt.stack([forest(), normal_forest("f"), normal_forest("g")], axis=1)
        pm.Categorical("y", logit_p=logits, observed=pm.Data("outcome", np.arange(N) % 3))
    assert set(gibbs(model, 1).paths.values()) == {"conjugate"}

    def simulate(rng, values):
        y = np.argmax(values["logits"] + rng.gumbel(size=(N, 3)), axis=1)
        return {"outcome": y}, lambda v: special.log_softmax(v["logits"], 1)[range(N), y].sum()

    assert_joint_is_kept(model, {"logits": logits}, simulate, trees_in(model), 400, 2)


def test_a_ratio_that_forgets_the_surrogate_is_noticed(monkeypatch):
    monkeypatch.setattr(general, "_chance", lambda gain, _: np.exp(min(gain, 0)))
    with pytest.raises(Biased):
        check_binomial()


def test_two_forests_with_coupled_rows():
    with pm.Model() as model:
        r, f = normal_forest(), normal_forest("f", 0.5)
        pm.Laplace("y", pt.diff(r) * pt.exp(f[1:]), 0.5, observed=outcome(N - 1))
    law = lambda v: stats.laplace(np.diff(v["r"]) * np.exp(v["f"][1:]), 0.5)  # noqa: E731
    check(model, {"r": r, "f": f}, law)


def test_an_effect_beside_a_conjugate_forest_and_baseline():
    with pm.Model() as model:
        eta, (subject, y, weights) = forest() + TREATED * normal_forest("f"), table(3)
        pc.Ordinal(
            "y", eta[subject], pc.LogGamma("gamma", 1.0, shape=2), weights=weights, observed=y
        )
    watched = {"eta": eta, "gamma": model["gamma"], "f": model["f"]}
    assert_joint_is_kept(model, watched, tabulated(stopping), trees_in(model), 400, 4, 25)


def test_asymmetric_laplace_by_its_latent_variance():
    with pm.Model() as model:
        r = normal_forest()
        pm.AsymmetricLaplace("y", kappa=2.0, mu=r, b=3.0, observed=outcome())
    check(model, {"r": r}, lambda v: stats.laplace_asymmetric(2.0, v["r"], 1 / 3), tune=0)


def test_student_t_by_its_latent_precision():
    """Each row has its own degrees of freedom, and a scale from a forest on the general path."""
    nu = np.resize([1, 2, 30], N)
    with pm.Model() as model:
        r, f = normal_forest(), normal_forest("f", 0.5)
        pm.StudentT("y", nu=nu, mu=r, sigma=0.4 * pt.exp(f), observed=outcome())
    assert gibbs(model, 1).paths == {"r": "conjugate", "f": "general"}
    check(model, {"r": r, "f": f}, lambda v: stats.t(nu, v["r"], 0.4 * np.exp(v["f"])))


def test_conjugate_forests_that_share_a_matrix():
    with pm.Model() as model:
        r, f = normal_forest(), normal_forest("f")
        y = pm.Data("outcome", np.ones((N, 2)))
        pm.Normal("y", pt.stack([r, -f], axis=1) + normal_forest("g")[:, None], 0.5, observed=y)
    assert set(gibbs(model, 1).paths.values()) == {"conjugate"}

    def law(v):
        return stats.norm(np.column_stack([v["r"], -v["f"]]) + v["g"][:, None], 0.5)

    check(model, {"r": r, "f": f, "g": model["g"]}, law, tune=0)


def test_no_gradient():
    @wrap_py([pt.dvector], [pt.dvector])
    def cube_root(x):
        return np.cbrt(x)

    with pm.Model() as model:
        r = normal_forest()
        pm.Normal("y", cube_root(r), 0.5, observed=outcome())
    check(model, {"r": r}, lambda v: stats.norm(np.cbrt(v["r"]), 0.5))


@pytest.mark.parametrize("make", [normal_forest, forest])
def test_a_density_that_is_zero_in_places(make):
    """The density is flat where it is not zero, so only short steps can be accepted."""
    with pm.Model() as model:
        r = make()
        pm.Uniform("y", r - 0.3, r + 0.3, observed=outcome())
    law = lambda v: stats.norm(v["r"], 1)  # noqa: E731 (only to weigh the residuals)

    def simulate(rng, values):
        y = values["r"] + rng.uniform(-0.3, 0.3, N)
        return {"outcome": y}, lambda v: law(v).logpdf(y).sum()

    assert_joint_is_kept(model, {"r": r}, simulate, trees_in(model), n=300, sweeps=3)


@pytest.mark.parametrize("make", [pc.LogGammaBART, pc.NormalBART])
def test_a_forest_in_the_priors_of_other_blocks(make):
    with pm.Model() as model:
        r = normal_forest(sigma=0.5)
        frailty = pc.LogGamma("g", 3.0, 3.0, loc=r)
        q = make("q", X, m=3, sigma=pt.exp(r[0] - 1))
        pm.Poisson("y", 5 * pt.exp(frailty + q), observed=outcome(dtype=int))
    watched = {"r": r, "g": frailty, "q": q, "r - g": r - frailty, "q / sigma": q / pt.exp(r[0])}
    check(model, watched, lambda v: stats.poisson(5 * np.exp(v["g"] + v["q"])))
