"""A forest's values, class probabilities and means, draw by draw. See also `curves`."""

import math
from typing import Any

import pymc as pm
import xarray as xr

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.prediction.at_risk import warn_if_nobody_at_risk
from pymc_cloglog.prediction.evaluator import Evaluator
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_family, find_handle, find_model
from pymc_cloglog.prediction.outcomes import Outcome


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

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     values = pc.predict(idata, "r", {"age": [50, 70], "treated": 1})
    >>> values.dims
    ('chain', 'draw', 'row')
    """
    model = find_model(model)
    forest = find_handle(model, name)
    evaluator = Evaluator(idata, model, [forest.values], [True], data)
    return evaluator.collect(lambda r: r, name, forest.coords, mean)


def predict_proba(
    idata: Trace,
    data: Any = None,
    *,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Class probabilities: of `Ordinal`, `Binary`, and PyMC's categorical and binary outcomes.

    Parameters
    ----------
    idata : xarray.DataTree
        From ``pm.sample``, or from ``pm.sample_prior_predictive``.
    data : table or dict, optional
        A table of the forests' covariates, or a dict by the names of ``pm.Data`` and of forests.
        By default the model's present rows.
    new_groups : {"draw", "average"}, optional
        For a group index that the fit never saw: draw the effect from its prior, or average the
        prediction over that prior.
    mean : bool
        Average over the draws without holding them. The result then has no chain and draw.
    var_name : str, optional
        The likelihood, if the model has more than one that fits.
    model : pm.Model, optional
        By default the model on the context stack.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and category, which is labelled with the levels.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     chances = pc.predict_proba(idata, {"age": [50, 70], "treated": 1}, mean=True)
    >>> chances.to_pandas().shape
    (2, 3)
    """
    family = find_family(find_model(model), var_name, "proba")
    return Outcome(idata, family, data, None, new_groups).predict("proba", None, mean)


def predict_mean(
    idata: Trace,
    data: Any = None,
    *,
    given: Any = None,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """The outcome's conditional mean.

    For `PiecewiseExponential` it extends the last bin's hazard for ever, so prefer
    `predict_rmst`. For classes it is the mean of the levels, which must be numbers.

    Parameters
    ----------
    idata : xarray.DataTree
        From ``pm.sample``, or from ``pm.sample_prior_predictive``.
    data : table or dict, optional
        A table of the forests' covariates, or a dict by the names of ``pm.Data`` and of forests.
        By default the model's present rows.
    given : float or array_like, optional
        Predict for those who have survived beyond this time: one time, or one for each row.
        Times still count from 0.
    new_groups : {"draw", "average"}, optional
        For a group index that the fit never saw: draw the effect from its prior, or average the
        prediction over that prior.
    mean : bool
        Average over the draws without holding them. The result then has no chain and draw.
    var_name : str, optional
        The likelihood, if the model has more than one that fits.
    model : pm.Model, optional
        By default the model on the context stack.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and row.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, mu=0.0, sigma=1.0)
    ...     y = pm.Normal("y", f, 1.0, observed=rng.normal(size=60))
    ...     idata = pm.sample()
    ...     means = pc.predict_mean(idata, {"age": [50, 70], "treated": 1})
    >>> means.dims
    ('chain', 'draw', 'row')
    """
    family = find_family(find_model(model), var_name, "mean")
    if given is not None and "cdf" not in family.quantities:
        raise ValueError(f"given is for times and other numbers, and {family.name!r} is neither.")
    outcome = Outcome(idata, family, data, given, new_groups)
    warn_if_nobody_at_risk(idata, family, outcome.start, math.inf)
    return outcome.predict("mean", None, mean)
