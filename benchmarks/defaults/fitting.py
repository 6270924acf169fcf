"""Fit a case on useless covariates, and measure its distance from the plain estimate."""

from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr

import pymc_cloglog as pc
from benchmarks.defaults import plain
from benchmarks.defaults.cases import Case


def distance(case: Case, sample: Callable[[], xr.DataTree], **forest) -> float:
    """The largest distance, in standard errors.

    `sample` fits the model on the context stack, and `forest` holds the forests' options.
    """
    X = np.random.default_rng(0).random((len(case.y), 3))
    with pm.Model():
        return _FAMILIES[case.family](case, X, {"store": False, **forest})(sample())


def _over_rows(prediction: xr.DataArray) -> np.ndarray:
    return prediction.mean("row").values


def _classes(case, X, forest):
    family, levels = pc.Ordinal if case.family == "ordinal" else pc.Binary, np.arange(case.levels)
    family("y", pc.LogGammaBART("r", X, **forest), levels=levels, link=case.link, observed=case.y)

    return lambda idata: plain.class_gap(
        case.y, _over_rows(pc.predict_proba(idata, X[:200], mean=True))
    )


def _survival(case, X, forest):
    causes = range(1, case.cause.max() + 1)
    for cause in causes:
        r, data = pc.LogGammaBART(f"r{cause}", X, **forest), {"event": case.cause == cause}
        if case.family == "times":
            pc.PiecewiseExponential(f"t{cause}", r, **data, observed=case.y)
        else:
            pc.DiscreteSurvival(f"t{cause}", r, **data, link=case.link, observed=case.y)

    def gap(idata):
        times = plain.followed_times(case.y, case.cause > 0)
        if len(causes) == 1:
            risk = pc.predict_cdf(idata, times, X[:200], mean=True)
        else:
            risk = pc.predict_cumulative_incidence(idata, times, X[:50], mean=True).sel(cause="t1")
        return plain.aalen_johansen(case.y, case.cause, times).gap(_over_rows(risk))

    return gap


def _density(case, X, forest):
    pc.StickBreakingMixture("y", pc.LogGammaBART("r", X, **forest), observed=case.y)

    def gap(idata):
        values = np.unique(case.y)
        between = values[:-1] + np.diff(values) / 2  # Tied values make steps in the plain curve.
        points = between[(np.linspace(0.03, 0.97, 15) * len(between)).astype(int)]
        cdf = _over_rows(pc.predict_cdf(idata, points, X[:50], mean=True))
        mean = _over_rows(pc.predict_mean(idata, X[:50], mean=True))
        return max(plain.empirical_cdf(case.y, points).gap(cdf), plain.mean(case.y).gap(mean))

    return gap


_FAMILIES = {
    "ordinal": _classes,
    "binary": _classes,
    "times": _survival,
    "periods": _survival,
    "density": _density,
}
