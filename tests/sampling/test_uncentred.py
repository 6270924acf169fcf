"""A hand-written linear term beside a forest is sampled as a centred one is, or is refused."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_cloglog as pc
from tests.analyst import fit
from tests.exactness.monte_carlo import gibbs

YEAR, GROUP = 2000 + np.arange(20.0), np.arange(20) % 4
MATRIX = np.column_stack([GROUP, YEAR])


def step_beside(term, column=GROUP):
    with pm.Model() as model:
        f = pc.NormalBART("f", {"x": column}, m=5, sigma=1.0)
        pm.Normal("y", f + term(), observed=np.linspace(-1, 1, 20))
    return gibbs(model, 1)


@pytest.mark.parametrize(
    ("term", "name"),
    [
        (lambda: pm.Normal("b") * pm.Data("t", YEAR), "b"),
        (lambda: pm.Normal("a") - pm.HalfNormal("b") * YEAR / 10, "b"),
        (lambda: pm.Normal("b", shape=4)[GROUP] * YEAR, "b"),
        (lambda: pm.Deterministic("d", MATRIX @ pm.Normal("b", shape=2)), r"b\[1\]"),
    ],
)
def test_a_column_far_from_zero_is_refused_with_the_cure(term, name):
    with pytest.raises(ValueError, match=rf"'{name}' multiplies values near .*linear=.*\(x - "):
        step_beside(term)


def test_it_is_refused_beside_a_baseline_and_beside_one_output():
    for forest in (pc.LogGammaBART, lambda *x: pc.NormalBART(*x, sigma=1.0, outputs=2)[:, 1]):
        with pm.Model() as model:
            pc.Ordinal("y", forest("f", {"g": GROUP}) + pm.Normal("b") * YEAR, observed=GROUP)
        with pytest.raises(ValueError, match="multiplies values near"):
            gibbs(model, 1)


@pytest.mark.parametrize(
    "term",
    [
        lambda: pm.Normal("b") * (YEAR - 2010),
        lambda: pm.Normal("b") * np.ones(20),
        lambda: pm.Normal("u", shape=4)[GROUP],
        lambda: np.eye(4)[GROUP] @ pm.Normal("u", shape=4),
        lambda: pt.exp(pm.Normal("b") * YEAR / 2000) - 1,
    ],
)
def test_other_terms_are_left_alone(term):
    assert not step_beside(term)._plan.levels


def test_a_column_a_little_off_centre_gives_the_forest_an_intercept():
    assert list(step_beside(lambda: pm.Normal("b") * (YEAR - 1990))._plan.levels) == ["f_trees"]


def test_less_is_allowed_if_the_trees_split_on_the_same_column():
    assert step_beside(lambda: pm.Normal("b") * (YEAR - 2000), YEAR)._plan.levels
    with pytest.raises(ValueError, match=r"multiplies values near 19\.5"):
        step_beside(lambda: pm.Normal("b") * (YEAR - 1990), YEAR)


@pytest.mark.slow
def test_an_uncentred_term_has_the_slope_of_least_squares():
    x, y = YEAR - 1950, 0.2 * (YEAR - 2010) + 0.1 * np.random.default_rng(0).normal(size=20)
    with pm.Model():
        f, b = pc.NormalBART("f", {"x": GROUP}, m=5, sigma=0.3), pm.Normal("b")
        pm.Normal("y", f + b * x, 0.1, observed=y)
        slopes = fit(100, tune=300, step=pm.Slice([b])).posterior["b"]
    assert slopes.mean() == pytest.approx(np.polyfit(x, y, 1)[0], abs=0.004)  # one deviation
