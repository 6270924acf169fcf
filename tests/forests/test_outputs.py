"""Several functions under one name."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_cloglog as pc
from pymc_cloglog.trees.stored.table import decode_forest
from tests.analyst import fit, interpreted, survey

X, Y = survey()
NEW, _ = survey(7, seed=1)


def build(rows=X, **options):
    with pm.Model(coords={"person": rows.index, "kind": ["a", "b", "c"]}) as model:
        options = {"sigma": [0.1, 1, 3], "mu": [-5, 0, 5], "dims": ("person", "kind")} | options
        pc.NormalBART("f", rows, outputs=3, m=10, **options)
    return model


@pytest.fixture(scope="module")
def prior():
    return interpreted(pm.sample_prior_predictive, 200, model=build(), random_seed=1)


def test_each_output_has_its_own_prior(prior):
    f = prior.prior["f"]
    assert f.dims == ("chain", "draw", "person", "kind")
    model, names = build(), [f"f_trees_{k}" for k in range(3)]
    layout = model[names[0]].owner.op.spec.header.layout
    tables = (prior.prior[name].values[0] for name in names)
    sigmas = np.array([[decode_forest(x, layout)[0].sigma for x in draws] for draws in tables]).T
    # The values and the learned scales of the outputs are six independent, standard variables.
    values = (f.values[0, :, 0] - [-5, 0, 5]) / sigmas
    z = np.hstack([values, np.log(sigmas / [0.1, 1, 3]) / 0.6])
    assert_allclose(z.mean(axis=0), 0, atol=4 / 200**0.5)
    assert_allclose(np.cov(z.T), np.eye(6), atol=4 * (2 / 200) ** 0.5)


def test_a_saved_trace_predicts_in_a_rebuilt_model(prior, tmp_path):
    prior.isel(draw=slice(3)).to_netcdf(tmp_path / "trace.nc")
    idata = xr.load_datatree(tmp_path / "trace.nc")
    with build(NEW, store=False):
        values = pc.predict(idata, "f", X)
        assert values.dims == ("chain", "draw", "row", "output")
        assert_allclose(values, idata.prior["f"])
        assert_allclose(pc.predict(idata, "f[1]", {"f": X}), values.isel(output=1))
        shares = pc.variable_inclusion(idata)
        assert shares.dims == ("chain", "draw", "column", "output")
        assert_allclose(pc.variable_inclusion(idata, var_name="f[2]"), shares.isel(output=2))


def test_new_rows_reach_every_output(prior):
    idata = prior.isel(draw=slice(3))
    with build() as model:
        expected = pc.predict(idata, "f", NEW)
        pc.set_data(NEW)
        assert pc.predict(idata, "f").equals(expected)
    assert model.coords["person"] == tuple(NEW.index)


@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("outputs", [1, 2])
def test_the_step_takes_the_forest_by_its_one_name(store, outputs):
    with pm.Model():
        sigma = pm.HalfNormal("sigma", shape=outputs)
        f = pc.NormalBART("f", X, outputs=outputs, sigma=sigma, m=5, store=store)
        step = interpreted(pc.BARTGibbs, vars=f)
        assert [v.name for v in step.vars] == [f"f_trees_{k}" for k in range(outputs)]
        assert pc.predict(fit(2, step=step), "f").shape == (1, 2, len(X), outputs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": [1, 2]}, "sigma must be a scalar, or have one entry for each of the 3"),
        ({"mu": np.zeros(4)}, "mu must be a scalar, or have one entry for each of the 3"),
        ({"sigma": [1, -2, 1]}, "sigma must be a positive"),
        ({"mu": [0, np.nan, 0]}, "mu must be a finite"),
        ({"dims": "person"}, "the rows and the outputs"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        build(**options)
