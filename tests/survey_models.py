"""One small survey, new rows for it, and a model of it in each family."""

import numpy as np
import pymc as pm

import pymc_cloglog as pc
from tests.analyst import survey

X, Y = survey()
NEW, NEW_Y = survey(7, seed=1)
NUMBERS, NEW_NUMBERS = X[["age"]].to_numpy(), NEW[["age"]].to_numpy()
TIME, EVENT = np.random.default_rng(0).exponential(1.0 + Y), np.arange(len(Y)) % 4 > 0
OUTCOMES = {
    "ordinal": lambda r, **k: pc.Ordinal("y", r, observed=Y, **k),
    "binary": lambda r, **k: pc.Binary("y", r, observed=Y > 0, **k),
    "periods": lambda r, **k: pc.DiscreteSurvival("y", r, event=EVENT, observed=Y + 1, **k),
    "times": lambda r, **k: pc.PiecewiseExponential("y", r, event=EVENT, observed=TIME, **k),
    "mixture": lambda r, **k: pc.StickBreakingMixture("y", r, observed=TIME, **k),
    "gumbel": lambda r, **k: pc.LogGamma("y", 1.0, loc=-r, observed=np.log(TIME), **k),
}


def ordinal_model(**forest):
    with pm.Model() as model:
        OUTCOMES["ordinal"](pc.LogGammaBART("r", X, m=10, **forest))
    return model
