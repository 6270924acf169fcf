"""The logit, probit and log-log links, against PyMC's own distributions and against SciPy."""

from functools import partial

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_cloglog as pc
from pymc_cloglog.families.likelihoods import cumulative
from pymc_cloglog.families.likelihoods.baselines import Cutpoints, Intercepts, ShortTail
from pymc_cloglog.families.likelihoods.links import LINKS, LOGIT, LOGLOG, PROBIT
from tests.analyst import fit, interpreted, trace_of, value_of

CDF = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda x: -np.expm1(-np.exp(x)),
    "loglog": lambda x: np.exp(-np.exp(x)),
}
SYMMETRIC = ["logit", "probit"]
CUTS = np.array([-1.0, 0.2, 1.5])
ETA = np.array([-0.8, 0.3, 2.0])
BY_STAGE = np.array([[2.0, -1.0, 0.5], [0.3, 0.3, 0.3], [-1.0, 0.0, 3.0]])


def probabilities(dist, values):
    return np.exp(value_of(pm.logp(dist, np.array(values)[:, None]))).T


def by_hand(family, link, eta):
    """The probabilities of each row's classes or periods, with `CUTS` as the baseline."""
    cdf, eta = CDF[link], eta.reshape(3, -1)
    if family == "binary":
        return np.hstack([1 - cdf(eta + 0.2), cdf(eta + 0.2)])
    if family == "periods":
        going_on = 1 - cdf(eta + CUTS)
    else:
        going_on = cdf(eta - CUTS) / cdf(eta - np.append(-np.inf, CUTS[:-1]))
    return -np.diff(going_on.cumprod(axis=1), prepend=1, append=0)


FAMILIES = {
    "ordinal": (pc.Ordinal, {"gamma": CUTS}, range(4)),
    "binary": (pc.Binary, {"gamma": 0.2}, range(2)),
    "periods": (pc.DiscreteSurvival, {"gamma": CUTS, "event": True}, range(1, 5)),
}


@pytest.mark.parametrize(
    ("family", "link", "eta"),
    [
        *((family, link, ETA) for family in FAMILIES for link in SYMMETRIC),
        *((family, link, BY_STAGE) for family in ("ordinal", "periods") for link in SYMMETRIC),
        ("periods", "loglog", ETA),
    ],
)
def test_density_draws_and_predictions_follow_the_formula(family, link, eta):
    likelihood, options, values = FAMILIES[family]
    expected, dist = by_hand(family, link, eta), likelihood.dist(eta, link=link, **options)
    assert_allclose(probabilities(dist, values), expected, atol=1e-14)

    draws = interpreted(pm.draw, likelihood.dist(eta, link=link, size=(4000, 3), **options), 1, 1)
    counts = (draws[..., None] == values).sum(axis=0)
    assert stats.binom.cdf(counts, 4000, expected).min() > 1e-5
    assert stats.binom.sf(counts - 1, 4000, expected).min() > 1e-5

    with pm.Model():
        likelihood("y", pm.Normal("eta", shape=eta.shape), link=link, **options)
        idata = trace_of(eta=[eta])
        if family == "periods":
            found, expected = pc.predict_density(idata, [1, 2, 3]), expected[:, :3]
        else:
            found = pc.predict_proba(idata)
    assert_allclose(found[0, 0], expected, atol=1e-14)


@pytest.mark.parametrize(
    ("link", "stock"), [("logit", pm.OrderedLogistic), ("probit", pm.OrderedProbit)]
)
def test_the_ordinal_model_is_that_of_pymc(link, stock):
    expected = probabilities(stock.dist(ETA, CUTS), range(4))
    for eta, cuts in [(ETA, CUTS), (np.tile(ETA, (3, 1)).T, CUTS), (0.0, CUTS - ETA[:, None])]:
        assert_allclose(probabilities(pc.Ordinal.dist(eta, cuts, link=link), range(4)), expected)


@pytest.mark.parametrize("link", SYMMETRIC)
def test_density_and_gradient_are_accurate_in_the_tails(link):
    cdf = mpmath.ncdf if link == "probit" else mpmath.sigmoid
    points, ends = np.array([-35, -9, -0.6, 0, 0.2, 9, 35.0]), [-mpmath.inf, *CUTS, mpmath.inf]
    eta, y = pt.dvector(), pt.lvector()
    density = pm.logp(pc.Ordinal.dist(eta, CUTS, link=link), y)
    outputs = [density, pt.grad(density.sum(), eta)]
    function = pytensor.function([eta, y], outputs, mode="FAST_COMPILE")
    for k in range(4):

        def exact(x, k=k):
            lower, upper = ends[k] - x, ends[k + 1] - x
            return mpmath.log(cdf(upper) - cdf(lower) if x > 0 else cdf(-lower) - cdf(-upper))

        with mpmath.workdps(50):
            expected = [[float(mpmath.diff(exact, x, n)) for x in points] for n in (0, 1)]
        assert_allclose(function(points, np.full(7, k)), expected, rtol=1e-9, atol=1e-13)


@given(
    st.sampled_from([LOGIT, PROBIT]),
    arrays(float, 5, elements=st.floats(-30, 30)),
    arrays(float, 5, elements=st.floats(-30, 30)),
)
def test_any_predictor_by_stage_gives_a_distribution(link, eta, cutpoints):
    hazards = cumulative.predicted_hazards(link, eta, np.sort(cutpoints))
    assert np.isfinite(hazards).all() and (hazards >= 0).all()
    proportional = cumulative.predicted_hazards(link, eta[:1], np.sort(cutpoints))
    beyond = CDF[link.name](eta[0] - np.sort(cutpoints))
    assert_allclose(np.exp(-proportional.cumsum()), beyond, atol=1e-12)


@pytest.mark.parametrize("link", LINKS, ids=lambda link: link.name)
def test_a_log_hazard_is_carried_to_the_scale_of_the_link(link):
    log_hazard = np.array([-15, -3, 0, 3, 6.0])
    x = value_of(link.at_log_hazard(pt.as_tensor(log_hazard)))
    assert_allclose(np.log(link.hazard(x)), log_hazard, atol=1e-8)


@pytest.mark.parametrize(
    "transform",
    [
        ShortTail(-5.0),
        *map(Intercepts, [LOGIT, PROBIT, LOGLOG]),
        Cutpoints(LOGIT, 2),
        Cutpoints(PROBIT, 2),
    ],
)
def test_the_baselines_transforms_have_their_inverse_and_jacobian(transform):
    z = pt.dvector()
    x = transform.backward(z)
    outputs = [x, transform.forward(x), transform.log_jac_det(z).sum()]
    function = pytensor.function([z], outputs, mode="FAST_COMPILE")
    point = np.array([0.3, 1, -14, 0, -2, 0.5])  # The third is a stage with next to no hazard.
    _, back, log_jacobian = function(point)
    slopes = [(function(point + h)[0] - function(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(6)]
    assert_allclose(back, point, atol=1e-5)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-4)


@pytest.mark.parametrize("link", SYMMETRIC)
def test_one_coordinate_moves_all_the_default_cutpoints_alike(link):
    """The posterior's ridge between the cutpoints and a forest's level is then a straight line."""
    with pm.Model() as model:
        pc.Ordinal("y", 0.0, link=link, observed=[0, 1, 2, 3, 4, 4])
    [cutpoints], [z] = model.replace_rvs_by_values([model["y_cutpoints"]]), model.value_vars
    function = pytensor.function([z], cutpoints, mode="FAST_COMPILE")
    assert_allclose(function([2.0, 0, -1, 1]) - function([-1.0, 0, -1, 1]), 3)


@pytest.mark.parametrize(
    "family", [partial(pc.Ordinal, levels=range(1, 7)), partial(pc.DiscreteSurvival, event=True)]
)
@pytest.mark.parametrize("third", [2, 3], ids=["an empty stage", "none"])
def test_pymc_computes_the_densities_of_a_model_with_a_transformed_baseline(family, third):
    with pm.Model() as model:
        family("y", 0.0, link="logit", observed=[1, 2, third, 4, 5, 6, 2])
        idata = interpreted(pm.sample_prior_predictive, 2, random_seed=0)
        idata["posterior"] = idata.prior
        options = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}
        pm.compute_log_likelihood(idata, **options)
        pm.stats.compute_log_prior(idata, **options)
    assert model.rvs_to_transforms[model["y_log_hazard"]] is not None
    assert (idata.log_likelihood["y"] <= 0).all()
    assert np.isfinite(idata.log_prior["y_log_hazard"]).all()


def test_cutpoints_out_of_order_are_refused():
    with pytest.raises(ValueError, match="cutpoints, which must increase"):
        pc.Ordinal.dist(0.0, CUTS[::-1], link="logit")
    with pm.Model() as model:
        pc.Ordinal("y", 0.0, pm.Normal("c", shape=3), link="logit", observed=[0, 1, 2, 3])
    assert interpreted(model.compile_logp)({"c": CUTS[::-1].copy()}) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("second", [0, 2], ids=["an empty class", "none"])
def test_nuts_finds_the_dirichlet_posterior_of_the_cutpoints(second):
    counts = np.array([12, second, 30, 5])
    with pm.Model():
        pc.Ordinal("y", 0.0, link="probit", weights=counts, observed=range(4))
        idata = fit(600, tune=200, step=pm.NUTS(compile_kwargs={"mode": "NUMBA"}))
        found = pc.predict_proba(idata).values[0, :, 0]
    exact = stats.dirichlet(counts + 1)
    # At least 200 effective draws make this more than four standard errors.
    assert (np.abs(found.mean(axis=0) - exact.mean()) < 0.3 * np.sqrt(exact.var())).all()
    assert_allclose(special.ndtr(idata.posterior["y_cutpoints"][0]), found.cumsum(axis=1)[:, :3])


@pytest.mark.parametrize("link", CDF)
@pytest.mark.parametrize("held", [np.asarray, partial(pm.Data, "answers")], ids=["array", "data"])
def test_labels_whose_codes_look_like_labels_keep_their_draws(link, held):
    """Nobody answered 1, so the codes 1 to 4 are themselves among the levels."""
    with pm.Model():
        pc.Ordinal("y", 0.0, levels=[1, 2, 3, 4, 5], link=link, observed=held([2, 3, 5, 4, 2]))
        pc.Binary("z", 0.0, levels=[1, 0], link=link, observed=[1, 0, 0])
        idata = fit(2, nuts={"max_treedepth": 2}) if link in SYMMETRIC else fit(2)
    assert idata.observed_data["y"].values.tolist() == [1, 2, 4, 3, 1]
    assert idata.observed_data["z"].values.tolist() == [0, 1, 1]


@pytest.mark.parametrize("link", CDF)
@pytest.mark.parametrize("outcomes", [[1, 2, 3, 3], [1, 3, 3, 4]], ids=["all seen", "one empty"])
@pytest.mark.parametrize("family", ["DiscreteSurvival", "Ordinal"])
def test_every_default_baseline_has_a_density_under_every_link(family, outcomes, link):
    options = {"levels": range(1, max(outcomes) + 1)} if family == "Ordinal" else {"event": True}
    with pm.Model() as model:
        getattr(pc, family)("y", np.zeros(4), link=link, observed=outcomes, **options)
    point = interpreted(model.initial_point)
    assert np.isfinite(interpreted(model.compile_logp)(point))
