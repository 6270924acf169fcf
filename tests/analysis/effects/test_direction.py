"""Which way a larger value of a forest moves the outcome."""

import numpy as np
import pymc as pm
import pytest

import pymc_cloglog as pc
from tests.prior_forests import prior_draws

Y = np.array([1, 2, 3])
DIRECTIONS = [
    (False, lambda r: pc.Ordinal("y", r, observed=Y), "lower y"),
    (False, lambda r: pc.Ordinal("y", r, link="loglog", observed=Y), "higher y"),
    (False, lambda r: pc.Binary("y", r, observed=Y > 1), "higher y"),
    (False, lambda r: pc.Binary("y", r, link="loglog", observed=Y > 1), "lower y"),
    (False, lambda r: pc.PiecewiseExponential("y", r, observed=Y), "earlier y"),
    (False, lambda r: pc.StickBreakingMixture("y", r, observed=Y), "earlier components of y"),
    (False, lambda r: pc.LogGamma("y", 1.0, loc=-r, observed=Y), "lower y"),
    (False, lambda r: pm.Poisson("y", np.exp(r), observed=Y), "higher y"),
    (False, lambda r: pm.Exponential("y", np.exp(r), observed=Y), "lower y"),
    (False, lambda r: pm.Normal("y", tau=np.exp(r), observed=Y), "less spread in y"),
    (False, lambda r: pc.Ordinal("y", -r, [0.0, 0.0], observed=Y), "higher y"),
    (False, lambda r: pc.Ordinal("y", r * (Y - 2), [0.0, 0.0], observed=Y), ""),
    (False, lambda r: pc.Ordinal("y", -r, observed=Y), ""),  # The trace has no baseline.
    (True, lambda f: pc.Ordinal("y", f, [0.0, 1.0], link="probit", observed=Y), "higher y"),
    (
        True,
        lambda f: pc.DiscreteSurvival("y", f, np.zeros(3), event=Y < 3, observed=Y),
        "earlier y",
    ),
    (True, lambda f: pc.StickBreakingMixture("y", 0.0, loc=f, observed=Y), "higher y"),
    (True, lambda f: pc.LogGamma("y", 1.0, loc=f, observed=Y), "higher y"),
    (True, lambda f: pm.Normal("y", 1 - f, observed=Y), "lower y"),
]


@pytest.mark.parametrize(("normal", "outcome", "meaning"), DIRECTIONS)
def test_effects_know_which_way_they_move_the_outcome(normal, outcome, meaning):
    with pm.Model() as model:
        outcome((pc.NormalBART if normal else pc.LogGammaBART)("r", Y, m=2, sigma=1.0))
        assert pc.partial_dependence(prior_draws(model))["x0"].attrs["larger_means"] == meaning
