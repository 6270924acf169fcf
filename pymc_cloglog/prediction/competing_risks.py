"""Cumulative incidence, from one survival likelihood for each cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.families.predictive import Bins, Periods
from pymc_cloglog.prediction.curves import read_time_points
from pymc_cloglog.prediction.lookup import families_with, find_family, find_model
from pymc_cloglog.prediction.outcomes import Outcomes


def predict_cumulative_incidence(
    idata: Trace,
    times: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_names: Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """The probability of having failed from each cause by each time.

    Each cause has its own likelihood, in which the other causes' events count as censoring.

    Parameters
    ----------
    var_names : sequence of str, optional
        The causes' likelihoods. By default every survival likelihood of the model.
    idata, times, data, mean, model
        As in `predict_survival`.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row, time and cause.
    """
    model, times = find_model(model), read_time_points(times)
    if var_names is None:
        var_names = list(families_with(model, "hazard"))
    names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    causes = [find_family(model, name, "hazard") for name in names]
    if len({type(cause) for cause in causes}) != 1 or not causes[0].has_own_distribution:
        raise ValueError("The causes must be all PiecewiseExponential or all DiscreteSurvival.")
    outcomes = Outcomes(idata, causes, data)
    coords = {"time": times, "cause": names}
    return outcomes.evaluator.collect(
        lambda *batch: _incidence(outcomes.distributions(*batch), times), "incidence", coords, mean
    )


def _incidence(causes: list[Any], times: np.ndarray) -> np.ndarray:
    steps = _bin_steps if isinstance(causes[0], Bins) else _period_steps
    ends, risks = steps(causes, times)
    alive = np.cumprod(np.maximum(1 - risks.sum(-1, keepdims=True), 0), axis=-2)
    risks[..., 1:, :] *= alive[..., :-1, :]
    reached = np.searchsorted(ends, times, "right")
    return risks.cumsum(-2)[..., reached - 1, :] * (reached > 0)[:, None]


def _hazards(causes: list[Any], ends: np.ndarray) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*(cause.hazard(ends) for cause in causes)), axis=-1)


def _bin_steps(causes: list[Bins], times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps in which all hazards are constant, and each cause's risk within each."""
    ends = np.unique(np.concatenate([times, *(cause.edges for cause in causes)]))
    hazards = _hazards(causes, ends)
    total = hazards.sum(-1, keepdims=True)
    return ends, hazards / total * -np.expm1(-total * np.diff(ends, prepend=0)[:, None])


def _period_steps(causes: list[Periods], times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ends = np.arange(1.0, max(np.floor(times.max()), 1) + 1)
    risks = _hazards(causes, ends)
    # Fitted apart, the causes' risks could add up to more than certainty.
    return ends, risks / np.maximum(risks.sum(-1, keepdims=True), 1)
