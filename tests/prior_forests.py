"""Forests drawn from the prior, for tests that need trees to read but no fit."""

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_cloglog as pc
from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog.forests.ops import is_forest


def awkward_table(n=150):
    rng = np.random.default_rng(0)
    df = pd.DataFrame(
        {
            "$/h$": rng.normal(size=n),
            "draw": pd.Series(rng.choice(["u", "v", "w", "(missing)"], n)).mask(
                rng.random(n) < 0.1
            ),
            "holes": np.where(rng.random(n) < 0.2, np.nan, rng.random(n)),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), "D"),
            "size": pd.Categorical.from_codes(rng.integers(0, 3, n), ["S", "M", "L"], ordered=True),
            "flag": rng.random(n) < 0.3,
            "constant": 1.0,
            "empty": np.nan,
        }
    )
    return df.assign(copy=df["$/h$"]).set_axis(np.arange(n) + 1000)


def prior_draws(model, **parameters):
    """Two chains of two draws, with no graph to compile."""
    rng = np.random.default_rng(1)
    for rv in model.free_RVs:
        if is_forest(rv):
            parameters[rv.name] = [rv.owner.op.spec.draw(rng, 1.0) for _ in range(4)]
    arrays = {name: np.reshape(x, (2, 2, *np.shape(x)[1:])) for name, x in parameters.items()}
    return xr.Dataset(
        {name: (("chain", "draw", f"{name}_")[: x.ndim], x) for name, x in arrays.items()},
        coords={"chain": [0, 1], "draw": [5, 6]},
    )


def deep_forest(df, stages):
    with pm.Model() as model:
        options = {"m": 20, "sigma": 1.0, "beta": 1.0, "stage_weight": 3.0}
        r = pc.LogGammaBART("r", df, stages=stages, **options)
        pc.Ordinal("y", r, np.array([-1.0, -0.5, 0.0]), observed=np.arange(len(df)) % 4)
    return model, prior_draws(model)


def prior_trace(model):
    """As `prior_draws`, with positive values for the other variables, and with the model's data."""
    rng = np.random.default_rng(2)
    posterior = prior_draws(model)
    for rv in (rv for rv in model.free_RVs if not is_forest(rv)):
        values = rng.uniform(0.5, 1.5, (2, 2, *present_shape(rv)))
        dims = [f"{rv.name}_{k}" for k in range(rv.ndim)]
        posterior[rv.name] = ("chain", "draw", *dims), values
    data = pm.to_inference_data(prior={"nothing": np.zeros(1)}, model=model)
    groups = {name: data[name] for name in ("constant_data", "observed_data") if name in data}
    return xr.DataTree.from_dict({"posterior": posterior, **groups})
