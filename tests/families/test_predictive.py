"""What `Predictive` computes for a distribution that defines only some of its methods."""

import numpy as np
import pymc as pm
from numpy.testing import assert_allclose
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.families.predictive import Predictive
from tests.analyst import trace_of


def test_a_density_and_a_cdf_give_every_other_curve():
    exact, times = stats.expon(scale=np.full((1, 1, 1), 2.0)), np.array([0.5, 3.0])
    distribution = Predictive()
    distribution.density, distribution.cdf = exact.pdf, exact.cdf
    with np.errstate(all="ignore"):
        assert_allclose(distribution.quantiles(exact.cdf(times))[0, 0], times)
        assert_allclose(distribution.hazard(times), 0.5)
        assert_allclose(distribution.rmst(times), 2 * exact.cdf(times), rtol=1e-6)
        assert_allclose(distribution.mean(), [[2.0]], rtol=1e-6)
        assert_allclose(distribution.given(np.ones((1, 1))).mean(), [[3.0]], rtol=1e-6)


def test_the_first_of_two_events_in_periods_is_predicted_for_survivors():
    with pm.Model():
        eta = pm.Normal("eta")
        for cause in "ab":
            pc.DiscreteSurvival(cause, eta, np.zeros(4), event=True, observed=[1, 2])
        survival = pc.predict_survival(trace_of(eta=[-2.0]), [2, 3], given=1, var_name=["a", "b"])
    risk = -2 * np.expm1(-np.exp(-2))
    assert_allclose(survival[0, 0, 0], [1 - risk, (1 - risk) ** 2])
