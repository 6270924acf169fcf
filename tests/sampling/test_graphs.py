"""The slope of the model's log density, from which the general path fits its surrogate."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.sampling.blocks import values_key
from tests.exactness.monte_carlo import gibbs, start

Y = np.array([0.5, -1.0, 2.0])


@wrap_py([pt.dvector], [pt.dvector])
def without_gradient(x):
    return x.copy()


def normal(sigma):
    pm.Normal("y", 0, without_gradient(sigma), observed=Y)


def mixture(sigma):
    parts = [pm.Normal.dist(0, sigma), pm.Normal.dist(1, 1, shape=3)]
    pm.Mixture("y", [0.5, 0.5], parts, observed=Y)


# Each model has the log density of its rows beside it. The first has no gradient, so its slope
# comes from differences. The gradient of the second reads the log density of each component.
MODELS = {
    "differences": (normal, lambda sigma: stats.norm.logpdf(Y, 0, sigma)),
    "gradient": (mixture, lambda s: np.log(stats.norm.pdf(Y, 0, s) + stats.norm.pdf(Y, 1, 1))),
}


@pytest.mark.parametrize("case", MODELS)
def test_a_row_out_of_range_does_not_hide_the_slope_at_the_others(case):
    likelihood, logp = MODELS[case]
    with pm.Model() as model:
        likelihood(pc.NormalBART("f", np.arange(3.0), m=2, mu=1.0, sigma=0.3))
    density, key = gibbs(model, 1)._plan.densities["f_trees"], values_key("f_trees")
    sigma, step = np.array([-1.0, 0.7, 1.5]), np.array(1e-5)
    point = start(model) | {key: sigma}
    with np.errstate(invalid="ignore"):
        slope = density.slope(point, key, step)
    expected = (logp(sigma + step) - logp(sigma - step)) / (2 * step)
    assert_allclose(slope[1:], expected[1:], rtol=1e-6)
