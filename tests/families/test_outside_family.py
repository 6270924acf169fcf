"""The Weibull family on the page on extending, which no file of the package knows."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_cloglog as pc
from tests.analyst import fit, interpreted
from tests.exactness.joint import assert_joint_is_kept
from tests.test_docs import BLOCK, ROOT

pytestmark = pytest.mark.slow

X = np.linspace(0, 1, 40)[:, None]
TIME = np.random.default_rng(0).weibull(2.0, 40) * np.exp(-X[:, 0])


@pytest.fixture(scope="module")
def Weibull():
    namespace = {"__name__": __name__}
    exec(BLOCK.findall((ROOT / "docs/extending.md").read_text("utf-8"))[0], namespace)
    return namespace["Weibull"]


@pytest.fixture(scope="module")
def fitted(Weibull):
    with pm.Model() as model:
        Weibull("time", pc.LogGammaBART("r", X, m=10), 2.0, observed=TIME)
        return model, fit(100, chains=2)


def law(r):
    return stats.weibull_min(2.0, scale=np.exp(-r / 2))


def test_it_samples_exactly_on_the_conjugate_path(Weibull):
    with pm.Model() as model:
        r = pc.LogGammaBART("r", X[::8], m=3, sigma=1.0)
        Weibull("y", r, 2.0, observed=pm.Data("time", np.ones(5)))
        assert interpreted(pc.BARTGibbs).paths == {"r": "conjugate"}

    def simulate(rng, values):
        time = law(values["r"]).rvs(random_state=rng)
        return {"time": time}, lambda v: law(v["r"]).logpdf(time).sum()

    assert_joint_is_kept(model, {"r": r}, simulate, n=300)


def test_it_predicts(fitted):
    model, idata = fitted
    survival = pc.predict_survival(idata, [0.5, 1.0], X[:3], model=model)
    r = idata.posterior["r"].values[..., :3, None]
    assert_allclose(survival, law(r).sf([0.5, 1.0]), rtol=1e-8)


def test_it_is_diagnosed_on_the_outcomes_scale(fitted):
    model, idata = fitted
    assert "time" in str(interpreted(pc.diagnose, idata, model=model))


def test_it_is_cross_validated(fitted):
    options = {"draws": 50, "tune": 20, "chains": 1, "random_seed": 1, "progressbar": False}
    with fitted[0]:
        score = interpreted(pc.kfold, fitted[1], 2, **options)
    truth = law(2 * X[:, 0]).logpdf(TIME).sum()
    assert truth - 10 < score.elpd < truth + 3
