"""Other precisions and backends of PyTensor, and the variables of ``pymc.dims``."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_cloglog as pc
from tests.analyst import fit, interpreted, log_likelihood, survey
from tests.subprocesses import run_script

X, Y = survey(20)
TIME = X["age"].to_numpy() / 50
pytestmark = pytest.mark.slow


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"), pm.Model():
        r, scale = pc.LogGammaBART("r", X, m=3), pc.LogGamma("scale", 2.0)
        exact = {"entry": np.where(Y > 1, TIME, 0), "upper": np.where(Y > 0, TIME, np.inf)}
        pc.PiecewiseExponential("t", r, observed=TIME, **exact)
        pm.Normal("z", scale, observed=TIME)
        idata = fit(2, nuts={"max_treedepth": 2})
        # Were `upper` not rounded like the times, it would leave intervals of width 1e-8.
        assert log_likelihood(idata)["t"].min() > -12


def test_jax_beside_nuts():
    """In a process of its own, since no later test could fork once JAX had started its threads."""
    pytest.importorskip("jax")
    run_script("""
import numpy as np, pymc as pm, pymc_cloglog as pc
from numpy.testing import assert_allclose
x = np.linspace(0, 1, 20)
with pm.Model() as model:
    r = pc.LogGammaBART("r", x, m=3, sigma=pm.HalfNormal("sigma"))
    pm.Poisson("y", pm.math.exp(r + pm.Normal("b") * x), observed=np.arange(20) % 3)
    options = {"chains": 1, "quiet": True, "random_seed": 1}
    idata = pm.sample(3, tune=3, backend="jax", compute_convergence_checks=False, **options)
    prior = pm.sample_prior_predictive(2, backend="jax", random_seed=1)
    for trace, draws in (idata, idata.posterior), (prior, prior.prior):
        assert draws["r"].std() > 0
        assert_allclose(draws["r"], pc.predict(trace, "r"))
point = model.initial_point() | {"r_trees": idata.posterior["r_trees"].values[0, -1]}
scalars = [model["sigma"], model["b"]]
slopes = [model.compile_dlogp(scalars, mode=mode)(point) for mode in ("JAX", "FAST_COMPILE")]
assert_allclose(*slopes)
""")


def test_variables_of_pymc_dims_are_taken_like_plain_ones():
    with pm.Model(coords={"row": X.index, "stage": [0, 1]}):
        r = pc.LogGammaBART("r", pmd.Data("x", TIME, dims="row"), m=3, sigma=pmd.HalfNormal("s"))
        eta = pmd.as_xtensor(r, dims=("row",)) + pmd.Data("dose", TIME, dims="row")
        with pytest.raises(TypeError, match=r"pymc.dims has no order.*transpose"):
            pc.Ordinal("y", eta + pmd.Normal.dist(dim_lengths={"stage": 2}), observed=Y)
        pc.Ordinal("y", eta, observed=pmd.Data("rating", Y, dims="row"))
        idata = fit(2, nuts={"max_treedepth": 2})
        own = pc.predict_proba(idata).values[:, :, np.arange(len(Y)), Y]
        assert_allclose(log_likelihood(idata)["y"], np.log(own), atol=1e-12)


def test_a_likelihood_of_pymc_dims_is_sampled_and_cross_validated():
    with pm.Model(coords={"row": X.index}):
        f = pmd.as_xtensor(pc.NormalBART("f", X, m=3, sigma=1.0), dims=("row",))
        pmd.Normal("y", f, pmd.HalfNormal("sd"), observed=pmd.as_xtensor(TIME, dims=("row",)))
        options = {"nuts": {"max_treedepth": 2}, "bart_gibbs": {"sweeps": 1}, "random_seed": 1}
        wrapper = pc.sampling_wrapper(fit(2, **options), cores=1, **options)
        refit = interpreted(wrapper.sample, [0, 1])
        found = interpreted(wrapper.log_likelihood__i, np.arange(2), refit)
        mean, sd = pc.predict(refit, "f", X[:2]), refit.posterior["sd"].values[..., None]
    assert_allclose(found, stats.norm.logpdf(TIME[:2], mean, sd))
