"""A forest's values, class probabilities and means, draw by draw. See also `curves`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_cloglog._graph.graphs import present_shape
from pymc_cloglog._graph.records import Trace, model_record
from pymc_cloglog.families.ordinal import OrdinalRV, is_reversed
from pymc_cloglog.families.piecewise_exponential import PiecewiseExponentialRV
from pymc_cloglog.families.predictive import Stages
from pymc_cloglog.mixture.stick_breaking import StickBreakingRV
from pymc_cloglog.prediction.evaluator import Evaluator
from pymc_cloglog.prediction.lookup import (
    find_forest,
    find_likelihood,
    find_model,
)
from pymc_cloglog.prediction.outcomes import predict_outcome


def predict(
    idata: Trace, name: str, data: Any = None, *, mean: bool = False, model: pm.Model | None = None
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
    return Evaluator(idata, model, [forest], [True], data).collect(lambda r: r, name, coords, mean)


def predict_proba(
    idata: Trace,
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
    return predict_outcome(idata, model, rv, data, _probabilities(rv), "probability", coords, mean)


def _levels(model: pm.Model, rv: Variable) -> list[Any]:
    gamma = rv.owner.op.dist_params(rv.owner)[1]
    return model_record(model, rv.name).get("levels") or list(range(present_shape(gamma)[-1] + 1))


def _probabilities(rv: Variable) -> Callable[[Stages], np.ndarray]:
    step = -1 if is_reversed(rv) else 1
    return lambda stages: stages.stop_probabilities()[..., ::step]


def predict_mean(
    idata: Trace,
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
        return predict_outcome(idata, model, rv, data, lambda d: d.mean(), "mean", {}, mean)
    levels, probabilities = _levels(model, rv), _probabilities(rv)
    if any(isinstance(level, str) for level in levels):
        raise ValueError(
            f"The levels of {rv.name!r} are text, and have no mean. Use predict_proba."
        )
    scores = np.array(levels, float)
    return predict_outcome(
        idata, model, rv, data, lambda d: probabilities(d) @ scores, "mean", {}, mean
    )
