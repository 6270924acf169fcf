"""Ranked groups are chosen by some rows' outcomes, and judged by the others'."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.analysis.comparison.refit import assign_folds, read_groups
from tests.analyst import fit, interpreted

RNG, N = np.random.default_rng(0), 400
DF = pd.DataFrame({"x": RNG.uniform(-1, 1, N), "treated": RNG.integers(2, size=N)})
PAIRS, ARMS = np.arange(N) // 2, ({"treated": 1}, {"treated": 0})
[HALVES] = assign_folds(2, 1, PAIRS, 5)


def ranked(slopes):
    y = slopes * DF["x"] * DF["treated"] + RNG.normal(0, 0.2, N)
    with pm.Model():
        pm.Normal("y", pc.NormalBART("f", DF, sigma=1.0, m=20), 0.2, observed=y)
        options = {"groups": PAIRS, "random_seed": 5, "draws": 40, "tune": 60, "cores": 1}
        return interpreted(pc.effect_by_rank, fit(2), *ARMS, 2, **options)


def test_one_half_ranks_and_the_other_judges():
    # The halves disagree, so any outcome that served twice would show.
    found = ranked(np.where(HALVES == 1, 2, -2))
    assert np.mean((found.attrs["membership"] == 2) == (DF["x"] > 0)) > 0.9
    assert_allclose(found["predicted"], [-1, 1], atol=0.2)
    assert_allclose(found.mean(("chain", "draw")), [1, -1], atol=0.2)


def test_refits_predict_with_their_own_bins():
    time = RNG.exponential(np.where(HALVES == 1, 1, 100) * np.exp(DF["treated"]))
    with pm.Model():
        pc.PiecewiseExponential("t", pc.LogGammaBART("r", DF, m=10), observed=time)
        idata, ask = fit(2), partial(interpreted, pc.effect_by_rank, groups=PAIRS, random_seed=5)
        survival = partial(pc.predict_survival, times=150)
        found = ask(idata, *ARMS, 2, predict=survival, draws=30, tune=30, cores=1)
        with pytest.raises(ValueError, match="several, along 'time'"):
            ask(idata, *ARMS, predict=partial(pc.predict_survival, times=[1, 2]))
    assert_allclose(found.mean(), np.exp(-1.5 / np.e) - np.exp(-1.5), atol=0.12)
    assert_allclose(found["predicted"], 0, atol=0.01)


@settings(max_examples=25)
@given(st.lists(st.sampled_from("abcdefg"), min_size=3).filter(lambda x: len(set(x)) > 2))
def test_a_group_stays_in_one_fold(groups):
    for folds in assign_folds(3, 2, read_groups(groups, 3, len(groups)), 0):
        assert set(folds) == {1, 2, 3}
        assert (pd.Series(folds).groupby(np.array(groups)).nunique() == 1).all()


def test_kfold_counts_groups_as_the_units():
    groups = np.arange(N) // 40
    with pm.Model():
        pm.Normal("y", pc.NormalBART("f", DF, sigma=1.0, m=3), 1, observed=groups / 3)
        ask = partial(interpreted, pc.kfold, fit(3), progressbar=False, random_seed=1, cores=1)
        found = ask(2, groups=groups)
        for folds, labels, message in [
            (11, groups, "from 2 to the 10 groups"),
            (groups, groups, "give folds as a count"),
            (2, groups[1:], "groups must have one label for each"),
        ]:
            with pytest.raises(ValueError, match=message):
                ask(folds, groups=labels)
    assert (np.ptp(found.folds.values.reshape(10, 40), axis=1) == 0).all()
    assert_allclose(found.se, np.sqrt(10) * found.elpd_i.values.reshape(10, 40).sum(axis=1).std())
