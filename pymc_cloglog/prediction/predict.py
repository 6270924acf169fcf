"""A forest's values, class probabilities and means, draw by draw. See also `curves`."""

from typing import Any

import pymc as pm
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.prediction.evaluator import Evaluator
from pymc_cloglog.prediction.lookup import (
    find_handle,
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
        Over chain, draw and row, and stage or output if the forest has them. Rows from a pandas
        frame carry its index.
    """
    model = find_model(model)
    forest = find_handle(model, name)
    evaluator = Evaluator(idata, model, [forest.values], [True], data)
    return evaluator.collect(lambda r: r, name, forest.coords, mean)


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
    return predict_outcome("proba", None, idata, data, mean=mean, var_name=var_name, model=model)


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
    return predict_outcome("mean", None, idata, data, mean=mean, var_name=var_name, model=model)
