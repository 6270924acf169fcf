"""A trace holds its forests: however it is cut, joined or saved, it predicts the same."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pymc.exceptions import ImplicitFreezeWarning

import pymc_cloglog as pc
from tests.analyst import fit, predictive, survey, trace_of

X, Y = survey()
X = X.rename(columns={"income": "income/$"})
TIME = np.random.default_rng(0).exponential(1.0 + Y)
LEVELS = ["low", "mid/$", "högst"]


def build(rows=slice(None), X=X, levels=LEVELS, bins=(0, 1, 2), stages=3, link="cloglog"):
    with pm.Model() as model:
        labels = np.array(LEVELS)[Y[rows]]
        r = pc.LogGammaBART("r", X.iloc[rows], m=10)
        pc.Ordinal("y", r, levels=levels, link=link, observed=labels)
        s = pc.LogGammaBART("s", X.iloc[rows], m=10, stages=stages, stage_weight=3)
        pc.PiecewiseExponential("t", s, bins=bins, observed=TIME[rows])
        f = pc.NormalBART("f", X.iloc[rows], sigma=1.0, mu=2.0, m=10)
        pc.StickBreakingMixture("z", 0.0, loc=f, observed=TIME[rows].round(1))
    return model


def predictions(idata, model, data=X):
    with model:
        parts = [
            pc.predict_proba(idata, data),
            pc.predict_survival(idata, [0.5, 3], data),
            pc.predict_density(idata, [0.5, 3], data, var_name="z"),
        ]
    return np.concatenate(parts, axis=-1)


def joined(traces):
    """Group by group, since older versions of xarray cannot concatenate trees."""
    groups = {name: [t[name].to_dataset() for t in traces] for name in traces[0].children}
    return xr.DataTree.from_dict(
        {name: xr.concat(parts, "chain", data_vars="all") for name, parts in groups.items()}
    )


@pytest.fixture(scope="module")
def fitted():
    model = build()
    idata = fit(6, tune=30, chains=2, model=model)
    return idata, model, predictions(idata, model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["r", "s", "f"])
def test_each_stored_forest_reproduces_its_draw(fitted, name):
    idata, model, _ = fitted
    assert_allclose(pc.predict(idata, name, X, model=model), idata.posterior[name], atol=1e-12)


@pytest.mark.parametrize("rows", [np.arange(60)[::-1], [7], [3, 3], []], ids=len)
def test_rows_predict_alike_in_any_company(fitted, rows):
    idata, model, expected = fitted
    new = X.iloc[rows, ::-1].assign(extra="ignored")
    assert_allclose(predictions(idata, model, new), expected[:, :, rows])
    assert list(pc.predict_proba(idata, new, model=model)["row"].values) == list(new.index)


def test_thinned_sliced_and_concatenated_traces(fitted):
    idata, model, expected = fitted
    thinned = idata.sel(draw=slice(1, None, 2))
    assert_allclose(predictions(thinned, model), expected[:, 1::2])
    assert list(pc.predict(thinned, "r", model=model)["draw"]) == [1, 3, 5]
    assert_allclose(predictions(idata.sel(chain=1, draw=4), model), expected[1:, 4:5])
    assert_allclose(predictions(idata.posterior.to_dataset().transpose(), model), expected)
    chains = [idata.sel(chain=[1]), idata.sel(chain=[0])]
    assert_allclose(predictions(joined(chains), model), expected[::-1])


def test_traces_of_different_models_cannot_be_joined(fitted):
    idata, model, _ = fitted
    other = idata.copy(deep=True)
    other["constant_data"]["t_bins"].values[1] = 0.5
    with pytest.raises(ValueError, match="joined traces differ in 't_bins'"):
        predictions(joined([idata, other]), model)


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type .* Zarr V3")
def test_zarr_round_trip(fitted, tmp_path):
    idata, model, expected = fitted
    idata.to_zarr(tmp_path / "trace.zarr")
    loaded = xr.open_datatree(tmp_path / "trace.zarr", engine="zarr")
    assert_array_equal(predictions(loaded, model), expected)


@pytest.mark.slow
def test_netcdf_in_a_fresh_process_with_a_model_that_lacks_levels(fitted, tmp_path):
    idata, _, expected = fitted
    idata.to_netcdf(tmp_path / "trace.nc")
    script = (
        "import sys, numpy, xarray; from tests.prediction.test_traces import build, predictions;"
        "idata = xarray.open_datatree(sys.argv[1] + '/trace.nc');"
        "numpy.save(sys.argv[1] + '/found', predictions(idata, build([2, 3, 6, 7])))"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path], check=True, cwd=Path(__file__).parents[2]
    )
    assert_array_equal(np.load(tmp_path / "found.npy"), expected)


def test_a_rebuilt_model_predicts_its_own_rows(fitted):
    idata, _, expected = fitted
    rows = [2, 3, 6, 7]
    assert_allclose(predictions(idata, build(rows), None), expected[:, :, rows])
    with pytest.warns(ImplicitFreezeWarning), pytest.raises(ValueError, match="other levels"):
        predictive(idata, model=build(rows))


def test_a_rebuilt_model_draws_from_the_posterior_not_the_prior(fitted):
    idata = fitted[0]
    with build(slice(8)), pytest.warns(ImplicitFreezeWarning, match="t_exposure_per_event"):
        rebuilt = predictive(idata).posterior_predictive
    original = build()
    pc.set_data(X[:8], model=original)
    expected = predictive(idata, model=original).posterior_predictive
    for name in ("y", "t"):
        assert_allclose(rebuilt[name], expected[name])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": X.rename(columns={"age": "years"})}, "only the trace has 'age'"),
        ({"X": X.iloc[:, ::-1]}, "order differs"),
        ({"X": X.replace("east", "orient")}, "not fitted with: 'orient'"),
        ({"X": X.assign(age=pd.to_timedelta(X["age"], "D"))}, "holds numbers in the trace"),
        ({"stages": None}, "stages=3, not None"),
    ],
)
@pytest.mark.parametrize("whole", [True, False], ids=["trace", "posterior group"])
def test_a_model_that_differs_is_refused(fitted, change, message, whole):
    with pytest.raises(ValueError, match=message):
        predictions(fitted[0] if whole else fitted[0].posterior, build(**change), None)


@pytest.mark.parametrize(
    "change",
    [
        {"levels": LEVELS[::-1]},
        {"levels": [*LEVELS, "top"]},
        {"link": "loglog"},
        {"bins": [0, 1, 3]},
    ],
    ids=str,
)
@pytest.mark.parametrize("whole", [True, False], ids=["trace", "posterior group"])
def test_levels_link_and_bins_are_taken_from_the_trace(fitted, change, whole):
    idata, _, expected = fitted
    idata, model = idata if whole else idata.posterior, build(**change)
    assert_allclose(predictions(idata, model), expected)
    assert list(pc.predict_proba(idata, model=model)["category"]) == LEVELS


def test_partial_dependence_takes_the_bins_from_a_posterior_group(fitted):
    survival = partial(pc.predict_survival, times=3)
    curves = partial(pc.partial_dependence, fitted[0].posterior, "region", predict=survival)
    found, expected = (curves(model=m)["region"] for m in (build(bins=[0, 1, 3]), fitted[1]))
    assert_allclose(found, expected)


def test_another_number_of_bins_is_followed_unless_fixed_numbers_belong_to_the_bins():
    idata = trace_of(t_gamma=[np.log([1.0, 3.0])])
    idata["constant_data"] = xr.Dataset({"t_bins": ("bin", [0.0, 1.0])})
    with pm.Model():
        pc.PiecewiseExponential("t", 0.0, bins=[0, 2, 4], observed=TIME)
        assert_allclose(pc.predict_survival(idata, 2), np.exp(-4))
    with pm.Model():
        pc.PiecewiseExponential("t", np.array([[0.0, 0.5]]), bins=[0, 2], observed=TIME)
        with pytest.raises(ValueError, match="differ in the bins"):
            pc.predict_survival(idata, 2)


@pytest.mark.parametrize(
    ("group", "name", "damage", "message"),
    [
        ("posterior", "r_trees", lambda v: v.clip(-1e30).astype("float32"), "damaged"),
        ("posterior", "r_trees", lambda v: v.fillna(0), "damaged"),
        ("posterior", "r_trees", lambda v: v.where(v["draw"] < 5), "damaged"),
        ("constant_data", "r_record", lambda v: v + 1, "damaged"),
    ],
)
def test_a_damaged_trace_is_refused(fitted, group, name, damage, message):
    idata = fitted[0].copy(deep=True)
    idata[group][name] = damage(idata[group][name])
    with pytest.raises(ValueError, match=message):
        predictions(idata, fitted[1])
