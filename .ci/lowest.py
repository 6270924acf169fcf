"""Fit, predict, diagnose and plot. `run` does this at the lowest versions that we allow."""

import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_cloglog as pc

rng = np.random.default_rng(0)
X = pd.DataFrame({"dose": rng.random(200), "arm": rng.choice(["a", "b"], 200)})
y = rng.random(200) < X["dose"]

with pm.Model():
    pc.Binary("y", pc.LogGammaBART("r", X, m=20), observed=y)
    idata = pm.sample(100, tune=100, chains=2, cores=1, random_seed=1, quiet=True)
    proba = pc.predict_proba(idata, pd.DataFrame({"dose": [0.1, 0.9], "arm": "a"}))
    pc.diagnose(idata)

low, high = proba.isel(category=1).mean(["chain", "draw"]).values
assert low < 0.3 and high > 0.7, (low, high)
with tempfile.TemporaryDirectory() as folder:
    pc.plot_proba(proba).savefig(Path(folder, "plot.png"))
print("Fitted with", *(f"{name} {version(name)}" for name in ("numpy", "arviz-stats", "pymc")))
