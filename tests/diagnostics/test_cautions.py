"""What `diagnose` and `score` say of a fit whose chains may well agree."""

import numpy as np
import pymc as pm
import pytest

import pymc_cloglog as pc
from tests.analyst import fit, fixed, interpreted, trace_of

RNG = np.random.default_rng(0)
X = RNG.random((300, 2))
Y = 2 * X[:, 0] + RNG.normal(0, 0.5, 300)


def steep(link, slope):
    """Return a binary fit whose predictor runs from ``-slope`` to ``slope`` over the rows."""
    with pm.Model():
        eta = pm.Normal("b") * pm.Data("x", np.linspace(-1, 1, 50))
        pc.Binary("y", eta, gamma=0.0, link=link, observed=np.arange(50) % 2)
        return pc.Fit(trace_of(b=RNG.normal(slope, 0.01, 20)))


@pytest.mark.parametrize(("link", "other"), [("cloglog", "loglog"), ("loglog", "cloglog")])
def test_a_skew_link_is_caught_being_absurdly_sure(link, other):
    fitted, cure = steep(link, 6), f"link='{other}' and link='logit'"
    assert "too sure: 13 of the 50 rows" in pc.diagnose(fitted).advice[-1]
    assert cure in pc.diagnose(fitted).advice[-1]
    with pytest.warns(UserWarning, match=f"too sure.* row 1 .*as low as .e-24.*{cure}"):
        pc.score(fitted, [1, link == "loglog"], {"x": [0, 4 / 6]})


@pytest.mark.parametrize(("link", "slope"), [("cloglog", 2), ("logit", 4)])
def test_a_moderate_fit_is_not_called_too_sure(link, slope):
    fitted = steep(link, slope)
    assert "too sure" not in str(pc.diagnose(fitted))
    assert pc.score(fitted, [0], {"x": [1]})["log_score"] < -3


def advice(y, sigma, smooth=False, noise=None):
    with pm.Model():
        f = pc.NormalBART("f", X, mu=y.mean(), sigma=sigma, m=50, smooth=smooth)
        tau = noise**-2 if noise else pm.Gamma("tau", 1, y.var() / 10)
        pm.Normal("y", f, tau=tau, observed=y)
        return " ".join(interpreted(pc.diagnose, fit(30)).advice)


@pytest.mark.parametrize(
    ("unit", "sigma", "word"),
    [(1, 29, "large"), (1e-3, 1, "large"), (1, 0.05, "small"), (1000, 1, "small")],
)
def test_a_fixed_sigma_far_off_is_noticed(unit, sigma, word):
    assert f"sigma={sigma} is far too {word} for 'f'" in advice(unit * Y, fixed(sigma))


@pytest.mark.parametrize(
    ("unit", "sigma", "word"),
    [(1, 29, "large"), (1e-3, 1, "large"), (1, 0.01, "small"), (1000, 1, "small")],
)
def test_a_first_guess_far_off_is_noticed(unit, sigma, word):
    assert f"sigma={sigma} is far too {word} for 'f'" in advice(unit * Y, sigma)


def test_a_learned_scale_that_its_limit_holds_far_too_low_is_noticed():
    """The data force the forest to a deviation of 0.57, but its sigma must stay under 0.05."""
    assert "sigma=0.01 is far too small" in advice(2 * X[:, 0] + Y / 100, 0.01, noise=0.05)


def test_a_learned_scale_is_criticised_only_if_it_has_not_recovered():
    assert "far too small" in advice(1000 * Y, 1, smooth=True)
    assert "far too" not in advice(Y, 0.1, smooth=True)
    assert "far too" not in advice(Y, 0.1)


@pytest.mark.parametrize("y", [Y, 1000 * Y, RNG.normal(size=300), 2 * X[:, 0] + Y / 100])
@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_usual_sigma_is_not_criticised(y, factor):
    assert "far too" not in advice(y, factor * y.std())
