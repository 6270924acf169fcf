"""What a disagreement between the chains means for the answers."""

import re

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.diagnostics.figures import rerun_distance
from tests.analyst import interpreted

RNG = np.random.default_rng(0)
AGE = np.linspace(20, 80, 61)


def fitted(offsets):
    """Return a fit with one chain for each of ``offsets``, which is added to its draws of ``b``.

    ``b`` acts only where the age is over 62, with alternating signs that cancel in the average.
    """
    with pm.Model():
        f = pc.NormalBART("f", {"noise": RNG.random(61), "age": AGE}, mu=0.0, sigma=1e-3, m=1)
        old = pm.Data("old", (AGE > 62) * (-1.0) ** AGE)
        pm.Normal("y", f + pm.Normal("a") + pm.Normal("b") * old, observed=np.zeros(61))
        prior = interpreted(pm.sample_prior_predictive, 200, random_seed=1).prior.to_dataset()
        draws = xr.concat([prior] * len(offsets), "chain").assign_coords(chain=range(len(offsets)))
        draws["a"].values, draws["b"].values = RNG.normal(size=(2, len(offsets), 200))
        draws["b"] += xr.DataArray(offsets, dims="chain")
        return pc.Fit(xr.DataTree.from_dict({"posterior": draws}))


def test_diagnose_says_which_rows_disagree_and_by_how_much():
    said = " ".join(pc.diagnose(fitted([-2, 2, -2, 2])).advice)
    assert "18 of the 61 rows checked, mostly where 'age' is 62 or more" in said
    assert "They agree on the average prediction" in said
    typical, worst = re.search(r"([\d.]+) for a typical row, ([\d.]+) for the worst", said).groups()
    assert float(typical) < 0.1
    assert_allclose(float(worst), 2 * (4 / 3 * 2 / 4) ** 0.5, rtol=0.1)


def test_an_effect_warns_only_if_it_has_not_converged_itself():
    fit = fitted([-2, 2])
    with pytest.warns(UserWarning) as caught:
        pc.effect(fit, {"old": 1}, {"old": 0})
    assert re.search(r"has not converged.*move it by about 2\.\d", str(caught[-1].message))
    with pytest.warns(UserWarning, match="has not converged"):
        pc.average(fit, {"old": 1})
    assert pc.average(fit).shape == (2, 200)


def test_the_distance_is_that_between_two_runs():
    runs = RNG.normal(size=(2, 4, 1, 5000)) + RNG.normal(size=(2, 4, 50, 5000))
    found = rerun_distance(xr.DataArray(runs[0]))
    assert_allclose(np.mean(found**2), np.mean(np.diff(runs.mean((1, 2)), axis=0) ** 2), rtol=0.08)
