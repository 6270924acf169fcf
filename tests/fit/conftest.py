import pytest

import pymc_cloglog as pc
from tests.analyst import fit
from tests.fit.visits import visits_model


@pytest.fixture(scope="package")
def visits():
    """The model, its trace and their fit. Change none of them."""
    model = visits_model()
    idata = fit(6, chains=2, tune=20, model=model, nuts={"max_treedepth": 2})
    return model, idata, pc.Fit(idata, model=model)
