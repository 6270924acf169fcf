"""PyMC's functions that wrap, resize or observe a distribution, applied to ours."""

import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.shape_utils import change_dist_size
from pymc.model.transform.optimization import freeze_dims_and_data
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.families.protocol import family_of
from tests.analyst import interpreted, value_of

# Each of our distributions is paired with the same distribution in SciPy.
CONTINUOUS = {
    "log-gamma": (lambda **k: pc.LogGamma.dist(1.0, **k), stats.loggamma(1.0)),
    "times": (
        lambda **k: pc.PiecewiseExponential.dist(0.0, np.log([2, 2]), bins=[0, 1], **k),
        stats.expon(scale=0.5),
    ),
    "mixture": (
        lambda **k: pc.StickBreakingMixture.dist(0.0, [0.3], mu=1.0, sigma=2.0, **k),
        stats.norm(1, 2),
    ),
}


@pytest.mark.parametrize("family", CONTINUOUS)
def test_censoring_with_weights(family):
    (dist, exact), weights = CONTINUOUS[family], np.array([0.5, 2, 3])
    found = pm.logp(pm.Censored.dist(dist(weights=weights, size=3), 0.2, 3.7), [0.2, 1.5, 3.7])
    expected = [exact.logcdf(0.2), exact.logpdf(1.5), exact.logsf(3.7)]
    assert_allclose(value_of(found), weights * expected)


@pytest.mark.parametrize("family", CONTINUOUS)
def test_truncation(family):
    dist, exact = CONTINUOUS[family]
    far = pm.logp(pm.Truncated.dist(dist(), lower=3.7), 3.8)
    assert_allclose(value_of(far), exact.logpdf(3.8) - exact.logsf(3.7))
    truncated, mass = pm.Truncated.dist(dist(), 0.2, 1.5, size=500), np.diff(exact.cdf([0.2, 1.5]))
    assert_allclose(value_of(pm.logp(truncated, 1.0))[0], exact.logpdf(1.0) - np.log(mass[0]))
    draws = interpreted(pm.draw, truncated, random_seed=1)
    assert stats.kstest((exact.cdf(draws) - exact.cdf(0.2)) / mass, "uniform").pvalue > 1e-4
    with pytest.raises(ValueError, match=r"pm\.Truncated cannot take .* with weights="):
        pm.Truncated.dist(dist(weights=2), 0.2, 1.5)


@pytest.mark.parametrize("wrapper", [pm.Censored, pm.Truncated])
@pytest.mark.parametrize(
    "dist",
    [
        lambda: pc.Ordinal.dist(0.0, [0.0, 0.0]),
        lambda: pc.Binary.dist(0.0, link="logit"),
        lambda: pc.DiscreteSurvival.dist(0.0, [0.0, 0.0], link="probit"),
    ],
)
def test_classes_and_periods_refuse_to_be_wrapped(wrapper, dist):
    with pytest.raises(NotImplementedError, match=r"pm\.Censored and pm\.Truncated cannot take"):
        pm.logp(wrapper.dist(dist(), lower=0, upper=1), 1)


@pytest.mark.parametrize("alpha", [0.01, 1.0, 30.0, 5000.0])
def test_both_tails_of_loggamma_and_their_gradients(alpha):
    z, dist = pt.dvector(), pc.LogGamma.dist(alpha)
    tails = [pm.logcdf(dist, z), pm.logccdf(dist, z)]
    outputs = [*tails, *(pt.grad(tail.sum(), z) for tail in tails)]
    points = np.array([-300, -41, -39, -5, 0, 3.7, 5.2, 5.5, 6, 8.1, 8.3, 8.7, 8.85, 12])
    found = pytensor.function([z], outputs, mode="FAST_COMPILE")(points)
    expected = []
    with mpmath.workdps(40):
        for x in map(mpmath.exp, points):
            small = mpmath.gammainc(alpha, *((0, x) if x < alpha else (x,)), regularized=True)
            lower, upper = (small, 1 - small) if x < alpha else (1 - small, small)
            density = x**alpha * mpmath.exp(-x) / mpmath.gamma(alpha)
            expected.append([*map(mpmath.log, (lower, upper)), density / lower, -density / upper])
    assert_allclose(found, np.array(expected, float).T, rtol=1e-7, atol=1e-13)


ETA = np.array([-3.0, 0.0, 3.0])


@pytest.mark.parametrize("new_size", [(3,), (2, 5)])
@pytest.mark.parametrize(
    "dist",
    [
        lambda **k: pc.Ordinal.dist(ETA, [0.0, 1.0], link="logit", **k),
        lambda **k: pc.Binary.dist(ETA, **k),
        lambda **k: pc.DiscreteSurvival.dist(ETA, [0.0, 0.0], **k),
        lambda **k: pc.PiecewiseExponential.dist(ETA, [0.0, 0.0], bins=[0, 1], **k),
        lambda **k: pc.LogGamma.dist(1.0, loc=ETA, **k),
        lambda **k: pc.StickBreakingMixture.dist(ETA, [0.0], mu=[0, 9], sigma=1.0, **k),
    ],
)
def test_expanding_adds_axes_in_front(dist, new_size):
    draws = interpreted(pm.draw, change_dist_size(dist(), new_size, expand=True), 60, 1)
    assert draws.shape == (60, *new_size, 3)
    found, expected = draws.reshape(-1, 3), interpreted(pm.draw, dist(size=(600, 3)), 1, 2)
    assert stats.ks_2samp(found, expected, method="asymp").pvalue.min() > 1e-4
    assert (draws[:, 0] != draws[:, 1]).any()


def rating(levels, observed=None):
    with pm.Model() as model:
        observed = observed() if callable(observed) else observed
        pc.Ordinal("y", np.zeros(3), [-1.0, 0.0, 0.5], levels=levels, observed=observed)
    return model


@pytest.mark.parametrize(
    ("levels", "given", "codes"),
    [
        ([1, 2, 3, 4], [1, 4, 2], [0, 3, 1]),
        ([1, 2, 3, 4], [0, 3, 1], [0, 3, 1]),
        ([10, 20, 30, 40], [20, 20, 10], [1, 1, 0]),
        ([-1, 0, 1, 2], [2, -1, 0], [3, 0, 1]),
        (list("abcd"), [1, 2, 3], [1, 2, 3]),
    ],
)
def test_observe_takes_labels_or_codes(levels, given, codes):
    expected = value_of(rating(range(4), codes).logp())
    for before in (None, levels[:3]):
        model = pm.observe(rating(levels, before), {"y": np.array(given)})
        assert value_of(model.logp()) == expected
        assert_array_equal(value_of(family_of(model, model["y"]).observed), codes)


def test_observe_refuses_what_could_be_either():
    with pytest.raises(ValueError, match=r"could be labels .* or their codes"):
        pm.observe(rating([1, 2, 3, 4]), {"y": np.array([1, 2, 3])}).logp()


@pytest.mark.parametrize("observed", [[2, 3, 4], lambda: pm.Data("labels", [2, 3, 4])])
def test_a_copy_of_a_model_keeps_its_codes(observed):
    expected = value_of(rating(range(4), [1, 2, 3]).logp())
    model = rating([1, 2, 3, 4], observed)
    for copy in (model, model.copy(), freeze_dims_and_data(model)):
        assert value_of(copy.logp()) == expected
