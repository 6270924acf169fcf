"""Predictions over times, values or quantiles of the outcome, draw by draw."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.data import read_continuous, read_times
from pymc_cloglog.prediction.outcomes import predict_outcome


def predict_survival(
    idata: Trace,
    times: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """The probability of surviving beyond each time, from time 0.

    Parameters
    ----------
    times : float or array_like
        In the unit of the observed times, or periods. Durations are read as days.
    idata, data, mean, var_name, model
        As in `predict_proba`.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and time.
    """
    points = read_time_points(times)
    return predict_outcome(
        "survival", points, idata, data, mean=mean, var_name=var_name, model=model
    )


def predict_hazard(
    idata: Trace,
    times: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """The hazard at each time. Arguments and result are as in `predict_survival`.

    For `DiscreteSurvival` it is the probability of the event in a period, given survival to it.
    """
    points = read_time_points(times)
    return predict_outcome("hazard", points, idata, data, mean=mean, var_name=var_name, model=model)


def predict_rmst(
    idata: Trace,
    times: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Restricted mean survival time, ``E[min(T, time)]``. Otherwise as `predict_survival`."""
    points = read_time_points(times)
    return predict_outcome("rmst", points, idata, data, mean=mean, var_name=var_name, model=model)


def predict_density(
    idata: Trace,
    values: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """The conditional density of a `StickBreakingMixture`, or of a survival time.

    Parameters
    ----------
    values : float or array_like
        Values of the outcome.
    idata, data, mean, var_name, model
        As in `predict_proba`.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and value.
    """
    points = _read_points(values, "values")
    return predict_outcome(
        "density", points, idata, data, mean=mean, var_name=var_name, model=model
    )


def predict_cdf(
    idata: Trace,
    values: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """The conditional distribution function. Arguments and result are as in `predict_density`."""
    points = _read_points(values, "values")
    return predict_outcome("cdf", points, idata, data, mean=mean, var_name=var_name, model=model)


def predict_quantiles(
    idata: Trace,
    q: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Conditional quantiles of a `StickBreakingMixture`, or of a survival time.

    Parameters
    ----------
    q : float or array_like
        Probabilities, strictly between 0 and 1.
    idata, data, mean, var_name, model
        As in `predict_proba`.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and quantile. For `DiscreteSurvival`, a quantile beyond the last
        period is infinite.
    """
    q = _read_points(q, "q")
    if not np.all((q > 0) & (q < 1)):
        raise ValueError(f"q must lie strictly between 0 and 1, but is {q}.")
    return predict_outcome("quantiles", q, idata, data, mean=mean, var_name=var_name, model=model)


def read_time_points(times: Any) -> np.ndarray:
    return _read_points(times, "times", read_times)


def _read_points(
    points: Any, argument: str, reader: Callable[[Any, str], np.ndarray] = read_continuous
) -> np.ndarray:
    """One point or several."""
    values = reader([np.asarray(points)[()]] if np.ndim(points) == 0 else points, argument)
    if not len(values):
        raise ValueError(f"{argument} is empty.")
    return values
