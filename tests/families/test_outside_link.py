"""A link that is defined outside the package, as docs/extending.md describes."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_cloglog as pc
from pymc_cloglog.families.likelihoods.links import LINKS, Link
from tests.analyst import fit, log_likelihood, value_of

X, Y = np.linspace(0, 1, 12)[:, None], np.arange(12) % 3


class Cauchit(Link):
    name = "cauchit"

    def intercept(self, name):
        return pm.Cauchy(name, 0.0, 1.0)

    def log_event(self, x):
        return pt.log(0.5 + pt.arctan(x) / np.pi)

    def log_density(self, x):
        return -pt.log(np.pi * (1 + x**2))

    def hazard(self, x):
        return -stats.cauchy.logsf(x)

    def at_log_hazard(self, log_hazard):
        return pt.tan(np.pi * (0.5 - pt.exp(-pt.exp(log_hazard))))


@pytest.fixture
def cauchit():
    LINKS.append(Cauchit())
    yield LINKS[-1]
    LINKS.pop()


@pytest.mark.usefixtures("cauchit")
def test_the_intercept_has_the_links_own_prior():
    with pm.Model() as model:
        pc.Binary("y", 0.0, link="cauchit", observed=Y > 0)
    assert_allclose(value_of(pm.logp(model["y_gamma"], 3.0)), stats.cauchy.logpdf(3.0))


@pytest.mark.usefixtures("cauchit")
def test_a_link_without_an_intercept_borrows_none(monkeypatch):
    monkeypatch.delattr(Cauchit, "intercept")
    with pm.Model(), pytest.raises(NotImplementedError, match="'cauchit' declares no intercept"):
        pc.Binary("y", 0.0, link="cauchit", observed=Y > 0)


@pytest.mark.slow
@pytest.mark.usefixtures("cauchit")
def test_it_is_sampled_and_predicts_by_its_own_formula():
    with pm.Model():
        f = pc.NormalBART("f", X, m=2, sigma=1.0)
        pc.Binary("b", f, link="cauchit", observed=Y > 0)
        pc.Ordinal("o", f, link="cauchit", observed=Y)
        pc.DiscreteSurvival("t", f, link="cauchit", event=True, observed=Y + 1)
        idata = fit(2, nuts={"max_treedepth": 2, "early_max_treedepth": 2})
        first = {name: pc.predict_proba(idata, var_name=name)[..., 0] for name in "bo"}
        first["t"] = pc.predict_density(idata, [1], var_name="t")[..., 0]
        logp = log_likelihood(idata)
    draws = {name: values.values for name, values in idata.posterior.items()}
    expected = {
        "b": stats.cauchy.sf(draws["b_gamma"][..., None] + draws["f"]),
        "o": stats.cauchy.cdf(draws["o_cutpoints"][..., :1] - draws["f"]),
        "t": stats.cauchy.cdf(draws["t_gamma"][..., :1] + draws["f"]),
    }
    for name, probability in expected.items():
        assert_allclose(first[name], probability)
        assert_allclose(np.exp(logp[name][..., Y == 0]), probability[..., Y == 0])


@pytest.mark.parametrize(
    "members",
    [
        {"symmetric": False},
        {"hazard": lambda _, x: 2 * np.logaddexp(0, x)},
        {"hazard": lambda _, x: np.logaddexp(0, -x)},
    ],
    ids=["declared skew", "skew", "falling"],
)
def test_a_link_that_would_get_the_formulas_of_another_is_refused(members):
    with pytest.raises(ValueError, match="'cauchit' must increase"):
        type("Other", (Cauchit,), members)()
