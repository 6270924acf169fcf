"""Predict a forest's values, class probabilities and means under each draw. See also `curves`."""

import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.evaluation import Batch, Evaluation
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_likelihood, find_named
from pymc_cloglog.prediction.outcomes import Outcome
from pymc_cloglog.prediction.rows.checks import warn_if_nobody_at_risk


def predict(
    idata: Trained,
    name: str,
    data: Any = None,
    *,
    new_groups: NewGroups = None,
    mean: bool = False,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the values of a forest, or of any ``pm.Deterministic``.

    Parameters
    ----------
    name : str
        The name of the forest or the deterministic.
    data : table or dict, optional
        A frame, a dict of columns or a list of records. It gives the forests' columns and every
        per-row ``pm.Data`` by name. Give groups by their labels, under the name of their dimension.
        A single value is repeated for all rows. A dict may also hold a forest's table under the
        forest's name. By default the model's present rows are used. The model is not changed.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and row, and a forest's stage or output, or a deterministic's other
        dimensions. Rows from a pandas frame carry its index.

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
    fitted = as_fitted(idata, model)
    named = find_named(fitted, name)
    evaluation = Evaluation(fitted, [named.expression], data, new_groups)
    by_row = named.expression.by_row
    coords = dict(named.dims)
    if not named.forest:  # The data may decide the lengths of its axes.
        shape = evaluation.first_values()[0].shape[1 + by_row :]
        for (dim, labels), n in zip(named.dims, shape, strict=True):
            coords[dim] = labels if labels is not None and len(labels) == n else np.arange(n)

    def values(batch: Batch) -> np.ndarray:
        [result] = batch.values
        if batch.log_weights is not None:  # Average over the quadrature nodes.
            weights = special.softmax(batch.log_weights, axis=1)
            result = np.einsum("dn,dn...->d...", weights, result)
        return result if by_row else result[:, None]

    evaluation.choose_quadrature(values)
    if by_row:
        return evaluation.collect(values, name, coords, mean)
    # `collect` needs rows, so give it one and drop it afterwards. The variable's dimensions get
    # temporary names meanwhile, since one of them may be called "row".
    renamed = {f"axis {k}": labels for k, labels in enumerate(coords.values())}
    collected = evaluation.collect(values, name, {"row": [0], **renamed}, mean).isel(
        row=0, drop=True
    )
    return collected.rename(dict(zip(renamed, coords, strict=True)))


def predict_proba(
    idata: Trained,
    data: Any = None,
    *,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict class probabilities, for `Ordinal`, `Binary` and PyMC's outcomes with classes.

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
    fitted = as_fitted(idata, model, var_name)
    likelihood = find_likelihood(fitted, var_name, "proba")
    return Outcome(fitted, likelihood, data, None, new_groups).predict("proba", None, mean)


def predict_mean(
    idata: Trained,
    data: Any = None,
    *,
    given: Any = None,
    censored: bool = False,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the outcome's conditional mean.

    For `PiecewiseExponential` it extends the last bin's hazard for ever, so prefer
    `predict_rmst`. For classes it is the mean of the levels, which must be numbers, or of
    ``pm.Categorical``'s codes. Under ``pm.Censored`` it is that of the uncensored value.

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
    fitted = as_fitted(idata, model, var_name)
    likelihood = find_likelihood(fitted, var_name, "mean")
    if given is not None and "cdf" not in likelihood.quantities:
        raise ValueError(
            f"given is for times and other numbers, and {likelihood.name!r} is neither."
        )
    outcome = Outcome(fitted, likelihood, data, given, new_groups, censored)
    warn_if_nobody_at_risk(likelihood, outcome.start, math.inf)
    return outcome.predict("mean", None, mean)
