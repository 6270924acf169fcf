"""`effect` says when the covariates all but fix the treatment."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_cloglog as pc
from tests.analyst import interpreted

ARMS = {"treated": 1}, {"treated": 0}


def covariates(n, columns=3):
    rng = np.random.default_rng(n)
    frame = pd.DataFrame(rng.normal(size=(n, columns))).add_prefix("x")
    return frame.assign(site=rng.choice(list("abcd"), n)), rng


def fitted(X, treated, as_column=False):
    with pm.Model():
        f = pc.NormalBART("f", X.assign(treated=treated) if as_column else X, sigma=1.0, m=2)
        f += 0 if as_column else pm.Normal("b") * pm.Data("treated", np.asarray(treated, float))
        pm.Normal("y", f, observed=np.zeros(len(X)))
        return pc.Fit(interpreted(pm.sample_prior_predictive, 1, random_seed=1))


RULES = {
    "threshold": (lambda X, _: X["x0"] > 0.3, 0.6),
    "score": (lambda X, _: X["x0"] + X["x1"] - X["x2"] > 0, 0.6),
    "both": (lambda X, _: (X["x0"] > -0.5) & (X["x1"] > 0), 0.4),
    "window": (lambda X, _: abs(X["x0"]) < 0.7, 0.3),
    "sites": (lambda X, rng: X["site"].isin(["a", "b"]) & (rng.random(len(X)) < 0.6), 0.2),
}


@pytest.mark.parametrize("as_column", [False, True])
@pytest.mark.parametrize("rule", RULES)
def test_a_rule_is_noticed_and_its_rows_are_counted(rule, as_column):
    (X, rng), (treat, least) = covariates(400), RULES[rule]
    with pytest.warns(UserWarning, match="little overlap.*'treated'") as caught:
        pc.effect(fitted(X, treat(X, rng).astype(int), as_column), *ARMS)
    assert int(re.search(r"for (\d+) of the 400 rows", str(caught[0].message))[1]) > least * 400


def test_so_is_a_dose_that_follows_a_covariate():
    X, rng = covariates(400)
    with pytest.warns(UserWarning, match="little overlap"):
        pc.effect(fitted(X, X["x0"] + rng.normal(0, 0.1, 400)), *ARMS)


@pytest.mark.parametrize(("n", "columns"), [(40, 3), (40, 60), (300, 30), (5000, 5)])
@pytest.mark.parametrize(("level", "slope"), [(0, 0), (-3, 0), (0, 1.3)])
def test_ordinary_confounding_is_silent(n, columns, level, slope):
    X, rng = covariates(n, columns)
    treated = rng.random(n) < special.expit(level + slope * X["x0"])
    treated[0] = True  # At the lowest rate, nobody might be treated otherwise.
    assert pc.effect(fitted(X, treated), *ARMS).size == 1


def test_the_rows_that_overlap_are_silent():
    X, rng = covariates(600)
    fit = fitted(X, rng.random(600) < special.expit(6 * X["x0"]))
    with pytest.warns(UserWarning, match="little overlap"):
        pc.effect(fit, *ARMS)
    assert pc.effect(fit, *ARMS, data=X[abs(X["x0"]) < 0.3]).size == 1


def test_a_copy_of_the_treatment_that_is_not_set_fixes_it():
    X, rng = covariates(100)
    treated = rng.integers(2, size=100)
    with pytest.warns(UserWarning, match="little overlap.*copy"):
        pc.effect(fitted(X.assign(arm=treated), treated), *ARMS)


def fitted_to_pigs(n_pigs, treat, pig_is_column=False):
    """Each pig is weighed twelve times, and keeps one diet throughout."""
    pigs, rng = covariates(n_pigs)
    pig = np.arange(n_pigs).repeat(12)
    X = pigs.iloc[pig].reset_index(drop=True).assign(week=np.tile(np.arange(12), n_pigs))
    X["treated"] = np.asarray(treat(pigs, rng), int)[pig]
    with pm.Model():
        if pig_is_column:
            mean = pc.NormalBART("f", X.assign(pig=pd.Categorical(pig)), sigma=1.0, m=2)
        else:
            mean = pc.NormalBART("f", X, sigma=1.0, m=2)
            mean += pm.Normal("u", shape=n_pigs)[pm.Data("pig", pig)]
        pm.Normal("y", mean, observed=np.zeros(len(X)))
        return pc.Fit(interpreted(pm.sample_prior_predictive, 1, random_seed=1))


@pytest.mark.parametrize(
    ("n_pigs", "share", "pig_is_column"),
    [(72, 0.5, False), (72, 0.1, False), (12, 0.5, False), (40, 0.5, True)],
)
def test_a_randomised_experiment_with_repeated_measures_is_silent(n_pigs, share, pig_is_column):
    def at_random(pigs, rng):
        return rng.permutation(n_pigs) < share * n_pigs

    assert pc.effect(fitted_to_pigs(n_pigs, at_random, pig_is_column), *ARMS).size == 1


def test_a_rule_is_noticed_among_repeated_measures():
    with pytest.warns(UserWarning, match="little overlap"):
        pc.effect(fitted_to_pigs(72, lambda pigs, _: pigs["x0"] > 0), *ARMS)


@pytest.mark.parametrize("as_column", [False, True])
def test_a_treatment_that_nobody_had_is_noticed(as_column):
    X, _ = covariates(100)
    with pytest.warns(UserWarning, match="no overlap: 'treated' has one value"):
        pc.effect(fitted(X, np.zeros(100), as_column), *ARMS)
