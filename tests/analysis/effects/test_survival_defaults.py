"""What an effect on a survival model means when the user does not say."""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from tests.prior_forests import prior_trace

N = 40
DF = pd.DataFrame({"age": np.linspace(40, 80, N), "treated": np.arange(N) % 2})
TIME, ARMS = np.linspace(0.3, 12, N), ({"treated": 1}, {"treated": 0})
EVENT, FIVE_YEARS = TIME < 9, partial(pc.predict_survival, times=5)
OUTCOMES = {
    "hazard": lambda r, t: pc.PiecewiseExponential("t", r, event=EVENT, observed=t),
    "periods": lambda r, t: pc.DiscreteSurvival("t", r, event=EVENT, observed=np.ceil(t)),
    "censored": lambda r, t: pm.Censored(
        "t", pm.Weibull.dist(2, pm.math.exp(r)), None, np.where(EVENT, np.inf, t), observed=t
    ),
}


def fitted(outcome, unit=1):
    with pm.Model() as model:
        outcome(pc.LogGammaBART("r", DF, sigma=1.0, m=9), TIME * unit)
        return pc.Fit(prior_trace(model))


@pytest.mark.parametrize("name", OUTCOMES)
def test_it_is_on_the_restricted_mean_within_the_follow_up(name, tmp_path):
    found = pc.effect(fit := fitted(OUTCOMES[name]), *ARMS)
    assert (found.name, found.dims) == ("difference_in_rmst", ("chain", "draw"))
    horizon = found["time"].item()
    assert np.quantile(TIME, 0.8) < horizon < TIME.max()
    expected = pc.effect(fit, *ARMS, predict=partial(pc.predict_rmst, times=horizon))
    xr.testing.assert_identical(found, expected.squeeze("time"))
    fit.save(tmp_path / "a.fit")
    xr.testing.assert_identical(pc.effect(pc.load(tmp_path / "a.fit"), *ARMS, data=DF), found)


def test_the_horizon_does_not_depend_on_the_unit():
    years, days = (pc.average(fitted(OUTCOMES["hazard"], unit))["time"] for unit in (1, 365.25))
    assert_allclose(days, 365.25 * years)


def test_spells_are_not_averaged_as_if_they_were_people():
    entry = np.where(np.arange(N) % 4 > 0, TIME / 2, 0)
    fit = fitted(lambda r, t: pc.PiecewiseExponential("t", r, entry=entry, observed=t))
    for ask in (
        lambda: pc.average(fit, predict=FIVE_YEARS),
        lambda: pc.effect(fit, *ARMS),
        lambda: pc.partial_dependence(fit, "age", predict=FIVE_YEARS),
        lambda: pc.effect_by_rank(fit, *ARMS),
    ):
        with pytest.raises(ValueError, match="one row for each person"):
            ask()
    expected = FIVE_YEARS(fit, data=DF[entry == 0]).mean("row")
    assert_allclose(pc.average(fit, predict=FIVE_YEARS, data=DF[entry == 0]), expected)
    assert_allclose(pc.average(fit, predict=FIVE_YEARS, weights=entry == 0), expected)
    assert pc.effect(fit, *ARMS, individual=True).sizes["row"] == N
    assert pc.partial_dependence(fit, "age")["age"].sizes["at"] == 30


@pytest.mark.parametrize("in_data", [False, True])
def test_a_weighted_row_counts_as_often_as_its_weight_says(in_data):
    counts = np.arange(N) // 8
    with pm.Model() as model:
        r = pc.LogGammaBART("r", DF, sigma=1.0, m=9)
        weights = pm.Data("w", counts) if in_data else counts
        pc.PiecewiseExponential("t", r, event=EVENT, weights=weights, observed=TIME)
        idata = prior_trace(model)
        if in_data:
            pm.set_data({"w": np.ones(N, int)})
        fit, repeated = pc.Fit(idata), DF.loc[DF.index.repeat(counts)]
    assert_allclose(pc.average(fit), pc.average(fit, data=repeated))
    assert_allclose(pc.effect(idata, *ARMS, model=model), pc.effect(fit, *ARMS, data=repeated))
    assert not np.allclose(pc.average(fit), pc.average(fit, data=DF))
