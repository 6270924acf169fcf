"""Variables that NUTS samples mix well, though they trade against a forest's level."""

import numpy as np
import pymc as pm
import pytest
from pymc.sampling.mcmc import assign_step_methods

import pymc_cloglog as pc
from tests.analyst import fit, fixed

RNG = np.random.default_rng(0)
X, GROUP = RNG.random((400, 1)), np.arange(400) % 8
Y = RNG.normal(X[:, 0] + np.linspace(-0.3, 0.3, 8)[GROUP], 0.3)


def forest():
    """Its level has a wide prior. A learned ``sigma`` would shrink, and shorten the ridge."""
    return pc.NormalBART("f", X, m=5, sigma=fixed(2.0), store=False)


@pytest.mark.parametrize(("path", "groups"), [("conjugate", 8), ("general", 8), ("conjugate", 100)])
def test_the_mean_of_centred_random_effects_follows_them(path, groups):
    """The mean's posterior deviation is 1.5, but NUTS alone moves it by 0.1 or less in a draw."""
    with pm.Model():
        effects = pm.Normal("effects", pm.Normal("mean", 0, 5), 0.2, shape=groups)
        mean = forest() + effects[np.arange(400) % groups]
        if path == "conjugate":
            pm.Normal("y", mean, 0.3, observed=Y)
        else:
            pm.Normal("y", 2 * mean, 0.6, observed=2 * Y)
        step = pc.BARTGibbs(sweeps=1, compile_kwargs={"mode": "FAST_COMPILE"})
        idata = fit(40, tune=400, step=step, nuts={"max_treedepth": 3, "early_max_treedepth": 3})
    assert step.paths == {"f": path}
    assert np.diff(idata.posterior["mean"]).std() > 0.5


def test_what_is_behind_an_observed_covariate_is_not_pushed():
    with pm.Model():
        mediator = pm.Normal("mediator", pm.Normal("unrelated"), observed=X[:, 0])
        pm.Normal("y", forest() + pm.Normal("slope") * mediator, 0.3, observed=Y)
        step = pc.BARTGibbs(compile_kwargs={"mode": "FAST_COMPILE"})
    assert [shift.names for shift in step._plan.level_shifts] == [["slope"]]


def test_the_step_size_follows_a_new_mass_matrix():
    with pm.Model():
        pm.Normal("wide", 0, 1000)
        pm.Normal("y", forest(), 0.3, observed=Y)
        idata = fit(30, tune=75, bart_gibbs={"sweeps": 1})
    assert idata.sample_stats["acceptance_rate"].mean() > 0.6


def test_the_mass_matrix_has_the_variances_given_the_forest():
    with pm.Model() as model:
        intercept, free = pm.Normal("intercept", 0, 5), pm.Normal("free", 0, 3)
        pm.Normal("y", forest() + intercept, 0.3, observed=Y)
        [nuts] = (step for step in assign_step_methods(model)[1] if step.name == "nuts")
        values = [model.rvs_to_values[rv] for rv in (intercept, free)]
        quick = {"initial_point": model.initial_point(), "compile_kwargs": {"mode": "FAST_COMPILE"}}
        step = nuts(values, max_treedepth=4, early_max_treedepth=4, **quick)
        idata = fit(50, tune=200, step=step, bart_gibbs={"sweeps": 1})
    assert idata.posterior["intercept"].std() > 0.5
    ratios = step.potential.velocity(np.ones(2)) / [0.3**2 / len(Y), 3**2]
    assert np.all((ratios > 1 / 3) & (ratios < 3))


def test_a_mass_matrix_of_the_users_is_kept():
    with pm.Model():
        pm.Normal("y", forest() + pm.Normal("intercept"), 0.3, observed=Y)
        idata = fit(3, tune=0, nuts={"scaling": np.array([1e20]), "max_treedepth": 1})
    assert np.ptp(idata.sample_stats["energy_error"].values) < 1e-4
