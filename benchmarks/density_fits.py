"""Our models of a conditional density, fitted from this checkout or from another."""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks.samplers import Settings

MIXTURE, NO_LOCATION, HAZARD, NORMAL = "DensityRegression", "without loc", "hazard", "NormalBART"
_BINS = 20

type Sample = tuple[pd.DataFrame | np.ndarray, np.ndarray]


class Scored(NamedTuple):
    """The density of each test outcome, over chain, draw and row, and the fit's CPU time."""

    densities: np.ndarray
    seconds: float


def fit(
    kind: str, settings: Settings, train: Sample, test: Sample, checkout: Path | None = None
) -> Scored:
    """Plain ``pm.sample()``. Only a fresh process can take the package from another checkout."""
    if checkout:
        sys.path.insert(0, str(checkout))
    import pymc_cloglog as pc
    from benchmarks.samplers.ours import density_model, normal_model, sample_model

    (X, y), (new, outcomes) = train, test
    if kind == NORMAL:
        idata, seconds, _ = sample_model(model := normal_model(X, y, settings), settings)
        sd = idata.posterior["precision"].values[..., None] ** -0.5
        mean = pc.predict(idata, "r", new, model=model).values
        return Scored(norm.pdf(outcomes, mean, sd), seconds)
    # A hazard starts at 0, which must lie below any outcome.
    shift = 0.1 * y.std() - min(y.min(), outcomes.min()) if kind == HAZARD else 0.0
    model = density_model(X, y) if kind == MIXTURE else _other_model(kind, X, y + shift)
    idata, seconds, _ = sample_model(model, settings)
    found = pc.predict_density(idata, outcomes + shift, new, per_row=True, model=model)
    return Scored(found.values, seconds)


def _other_model(kind: str, X: Any, y: np.ndarray) -> Any:
    import pymc as pm

    import pymc_cloglog as pc

    with pm.Model() as model:
        if kind == HAZARD:
            bins = pc.time_bins(y, np.ones(len(y)), _BINS)
            r = pc.LogGammaBART("r", X, stages=len(bins), store=False)
            pc.PiecewiseExponential("y", r, bins=bins, observed=y)
        else:
            r = pc.LogGammaBART("r", X, stages=19, stage_split="geometric", store=False)
            pc.StickBreakingMixture("y", r, observed=y)
    return model
