"""Predictions for new rows, draw by draw."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_cloglog.data import read_continuous, read_times
from pymc_cloglog.distributions.discrete_survival import DiscreteSurvivalRV
from pymc_cloglog.distributions.graphs import present_shape
from pymc_cloglog.distributions.ordinal import BinaryRV, OrdinalRV
from pymc_cloglog.distributions.piecewise_exponential import PiecewiseExponentialRV
from pymc_cloglog.distributions.records import model_record
from pymc_cloglog.distributions.stick_breaking import StickBreakingRV
from pymc_cloglog.posterior.lookup import (
    find_forest,
    find_likelihood,
    find_model,
    require_same_outcome,
)
from pymc_cloglog.posterior.predictive import Bins, Mixture, Periods, Stages
from pymc_cloglog.posterior.scene import Scene

SURVIVAL = (DiscreteSurvivalRV, PiecewiseExponentialRV)
_CONTINUOUS = (*SURVIVAL, StickBreakingRV)
# For each family: its predictive class, and for each parameter that it takes, in order, the
# number of axes with which that parameter runs over the rows.
_FAMILIES: dict[type, tuple[type, tuple[int | None, ...]]] = {
    OrdinalRV: (Stages, (2, 2)),
    BinaryRV: (Stages, (2, 2)),
    DiscreteSurvivalRV: (Periods, (2, 2)),
    PiecewiseExponentialRV: (Bins, (2, 2, None)),
    StickBreakingRV: (Mixture, (2, 2, 1, None, None)),
}


def outcome_scene(
    idata: Any, model: pm.Model, rvs: list[Variable], data: Any
) -> tuple[Scene, Callable[..., list[Any]]]:
    """The likelihoods' parameters at the rows, and what turns a batch into their distributions."""
    expressions: list[Variable] = []
    by_row, parts = [], []
    for rv in rvs:
        require_same_outcome(idata, model, rv)
        family, row_axes = _FAMILIES[type(rv.owner.op)]
        params = rv.owner.op.dist_params(rv.owner)[: len(row_axes)]
        parts.append((family, slice(len(expressions), len(expressions) + len(params))))
        expressions += params
        by_row += [param.ndim == axes for param, axes in zip(params, row_axes, strict=True)]
    scene = Scene(idata, model, expressions, by_row, data)
    return scene, lambda *batch: [family(*batch[part]) for family, part in parts]


def _collect(
    idata: Any,
    model: pm.Model,
    rv: Variable,
    data: Any,
    quantity: Callable[[Any], np.ndarray],
    name: str,
    coords: Mapping[str, Any],
    mean: bool,
) -> xr.DataArray:
    scene, distributions = outcome_scene(idata, model, [rv], data)
    return scene.collect(lambda *batch: quantity(*distributions(*batch)), name, coords, mean)


def _curve(
    method: str,
    dim: str,
    points: np.ndarray,
    idata: Any,
    data: Any,
    mean: bool,
    var_name: str | None,
    model: pm.Model | None,
) -> xr.DataArray:
    model = find_model(model)
    if dim == "time":
        rv = find_likelihood(model, var_name, SURVIVAL, "survival likelihood")
    else:
        rv = find_likelihood(model, var_name, _CONTINUOUS, "survival or mixture likelihood")
    return _collect(
        idata, model, rv, data, lambda d: getattr(d, method)(points), method, {dim: points}, mean
    )


def read_points(points: Any, argument: str) -> np.ndarray:
    """One or more times, if the argument is ``times``, or else any finite numbers."""
    listed = [np.asarray(points)[()]] if np.ndim(points) == 0 else points
    values = (read_times if argument == "times" else read_continuous)(listed, argument)
    if not len(values):
        raise ValueError(f"{argument} is empty.")
    return values


def predict(
    idata: Any, name: str, data: Any = None, *, mean: bool = False, model: pm.Model | None = None
) -> xr.DataArray:
    """A forest's values.

    Parameters
    ----------
    idata : xarray.DataTree
        From ``pm.sample``, or from ``pm.sample_prior_predictive``.
    name : str
        The forest's name.
    data : table or dict, optional
        A table of the forests' covariates, or a dict by the names of ``pm.Data`` and of forests.
        By default the model's present rows. The model is left as it was.
    mean : bool
        Average over the draws without holding them. The result then has no chain and draw.
    model : pm.Model, optional
        By default the model on the context stack.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and row, and stage if the forest has stages. Rows from a pandas frame
        carry its index.
    """
    model = find_model(model)
    forest = find_forest(model, name)
    coords = {"stage": np.arange(stages)} if (stages := forest.owner.op.spec.stages) else {}
    return Scene(idata, model, [forest], [True], data).collect(lambda r: r, name, coords, mean)


def predict_proba(
    idata: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Class probabilities of an `Ordinal` or `Binary` outcome.

    Parameters
    ----------
    var_name : str, optional
        The likelihood, if the model has more than one that fits.
    idata, data, mean, model
        As in `predict`.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and category, which is labelled with the levels.
    """
    model = find_model(model)
    rv = find_likelihood(model, var_name, OrdinalRV, "Ordinal or Binary likelihood")
    coords = {"category": _levels(model, rv)}
    return _collect(idata, model, rv, data, _probabilities(rv), "probability", coords, mean)


def _levels(model: pm.Model, rv: Variable) -> list[Any]:
    gamma = rv.owner.op.dist_params(rv.owner)[1]
    return model_record(model, rv.name).get("levels") or list(range(present_shape(gamma)[-1] + 1))


def _probabilities(rv: Variable) -> Callable[[Stages], np.ndarray]:
    step = -1 if rv.owner.op.dist_params(rv.owner)[2].data else 1
    return lambda stages: stages.stop_probabilities()[..., ::step]


def predict_survival(
    idata: Any,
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
    return _curve(
        "survival", "time", read_points(times, "times"), idata, data, mean, var_name, model
    )


def predict_hazard(
    idata: Any,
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
    return _curve("hazard", "time", read_points(times, "times"), idata, data, mean, var_name, model)


def predict_rmst(
    idata: Any,
    times: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Restricted mean survival time, ``E[min(T, time)]``. Otherwise as `predict_survival`."""
    return _curve("rmst", "time", read_points(times, "times"), idata, data, mean, var_name, model)


def predict_density(
    idata: Any,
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
    return _curve(
        "density", "value", read_points(values, "values"), idata, data, mean, var_name, model
    )


def predict_cdf(
    idata: Any,
    values: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """The conditional distribution function. Arguments and result are as in `predict_density`."""
    return _curve("cdf", "value", read_points(values, "values"), idata, data, mean, var_name, model)


def predict_quantiles(
    idata: Any,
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
    q = read_points(q, "q")
    if not np.all((q > 0) & (q < 1)):
        raise ValueError(f"q must lie strictly between 0 and 1, but is {q}.")
    return _curve("quantiles", "quantile", q, idata, data, mean, var_name, model)


def predict_mean(
    idata: Any,
    data: Any = None,
    *,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """The outcome's conditional mean, over chain, draw and row. Arguments as in `predict_proba`.

    For `PiecewiseExponential` it extends the last bin's hazard for ever, so prefer
    `predict_rmst`. For `Ordinal` and `Binary` the levels must be numbers.
    """
    model = find_model(model)
    families = (StickBreakingRV, PiecewiseExponentialRV, OrdinalRV)
    rv = find_likelihood(model, var_name, families, "likelihood of this package with a mean")
    if not isinstance(rv.owner.op, OrdinalRV):
        return _collect(idata, model, rv, data, lambda d: d.mean(), "mean", {}, mean)
    levels, probabilities = _levels(model, rv), _probabilities(rv)
    if any(isinstance(level, str) for level in levels):
        raise ValueError(
            f"The levels of {rv.name!r} are text, and have no mean. Use predict_proba."
        )
    scores = np.array(levels, float)
    return _collect(idata, model, rv, data, lambda d: probabilities(d) @ scores, "mean", {}, mean)
