"""Families that are defined outside the package, chiefly the Weibull of docs/extending.md."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pytensor.tensor.random import shared_rng
from pytensor.tensor.random.basic import NormalRV
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.families.protocol import Family, register_family
from tests.analyst import fit, interpreted, predictive, trace_of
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


def test_nothing_lies_below_zero(fitted):
    model, idata = fitted
    assert not pc.predict_cdf(idata, -1, model=model).any()
    assert not pc.predict_density(idata, -1, model=model).any()


@pytest.fixture(scope="module")
def censored(Weibull):
    with pm.Model() as model:
        r = pc.LogGammaBART("r", X, m=5)
        Weibull("time", r, 2.0, event=TIME < 0.6, observed=np.minimum(TIME, 0.6))
        return model, fit(5)


def test_a_censored_row_is_predicted_as_any_other(censored, tmp_path):
    model, idata = censored
    rate = np.exp(idata.posterior["r"])
    assert_allclose(pc.predict_hazard(idata, 0.3, model=model)[..., 0], 0.6 * rate)
    pc.Fit(idata, model=model).save(tmp_path / "a.fit")
    scores = pc.score(pc.load(tmp_path / "a.fit"), [0.5, 0.5], X[:2], event=[0, 1], times=[0.2])
    expected = (np.exp(-rate[..., :2] / 4) * rate[..., :2] ** [0, 1]).mean(["chain", "draw"])
    assert_allclose(scores.by_row["log_score"], np.log(expected))


def test_it_follows_new_data(censored):
    with censored[0].copy():
        pc.set_data(X[:3])
        assert predictive(censored[1], predictions=True).predictions["time"].shape == (1, 5, 3)


class OwnRV(NormalRV):
    name = "own"


def test_a_distribution_of_its_own_is_no_survival_time(tmp_path):
    class Bell(Predictive):
        def __init__(self, mu):
            self.density = stats.norm(mu).pdf

    @register_family(OwnRV)
    class OwnFamily(Family):
        quantities = frozenset({"density"})

        def distribution(self, mu, sigma):
            return Bell(mu)

    with pm.Model() as model:
        _, y = OwnRV()(pm.Normal("b"), size=2, rng=shared_rng(seed=0), return_next_rng=True)
        model.register_rv(y, "y", observed=np.zeros(2))
        own = pc.Fit(trace_of(b=[1.0]))
    assert_allclose(pc.score(own, [0.0, 0.0])["log_score"], stats.norm.logpdf(1))
    with pytest.raises(ValueError, match=r"holds no code.*Recipe"):
        own.save(tmp_path / "a.fit")


def test_row_data_must_be_declared(censored, monkeypatch):
    model, idata = censored
    monkeypatch.setattr(type(model["time"].owner.op), "row_data", {})
    with pytest.raises(ValueError, match=r"row_data = \{'event': \(2, 1\)\}"):
        pc.predict_hazard(idata, 0.3, model=model)
