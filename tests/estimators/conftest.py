from functools import partialmethod

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr

from pymc_cloglog._pymc.graphs import present_shape
from pymc_cloglog.estimators import sampling
from pymc_cloglog.forests.ops import is_forest
from tests.prior_forests import prior_draws


@pytest.fixture(autouse=True)
def no_compiler(monkeypatch):
    shallow = partialmethod(pm.NUTS.__init__, max_treedepth=2, early_max_treedepth=2)
    monkeypatch.setattr(pm.NUTS, "__init__", shallow)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture
def unsampled(monkeypatch):
    """Trees from the prior stand in for the posterior, where any draws will do."""

    def sample(model, *_, **__):
        others = [rv for rv in model.free_RVs if not is_forest(rv)]
        values = {rv.name: np.full((4, *present_shape(rv)), 0.5) for rv in others}
        return xr.DataTree.from_dict({"posterior": prior_draws(model, **values)})

    monkeypatch.setattr(sampling, "sample", sample)
