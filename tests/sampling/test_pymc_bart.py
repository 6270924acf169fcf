"""pymc-bart as a predictor, and beside a forest of this package.

Importing it changes PyMC's list of steps and starts a server, so it gets its own process.
"""

import importlib.util

import pytest

from tests.subprocesses import run_script

SCRIPT = """
import {imports}
import numpy as np, pymc as pm, pymc_bart as pmb, pymc_cloglog as pc
from tests.analyst import fit

x = np.arange(200) % 2.0
y = np.random.default_rng(0).random(200) < 0.1 + 0.8 * x
for beside in (False, True):
    with pm.Model():
        eta = pmb.BART("theirs", pm.Data("X", x[:, None]), y.astype(float), m=10)
        if beside:
            eta = eta + pc.LogGammaBART("ours", x, m=10)
        pc.Binary("y", eta, observed=y)
        idata = fit(40)
        low, high = pc.predict_proba(idata, mean=True)[:2, 1]
        assert low < 0.3 and high > 0.7, (low, high)
        assert ("tree_accept" in idata.sample_stats) == beside
        assert "variable_inclusion" in idata.sample_stats and "energy" not in idata.sample_stats
        try:
            pc.predict_proba(idata, dict(X=1 - x[:, None]))
        except ValueError as error:
            print(error)
"""


@pytest.mark.skipif(not importlib.util.find_spec("pymc_bart"), reason="needs the bart extra")
@pytest.mark.parametrize("imports", ["pymc_cloglog, pymc_bart", "pymc_bart, pymc_cloglog"])
def test_each_package_samples_its_own_forest(imports):
    printed = run_script(SCRIPT.format(imports=imports))
    assert printed.count("'theirs' was sampled at the old rows") == 2
