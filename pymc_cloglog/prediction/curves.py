"""Predict curves over the times, values or quantiles of the outcome, under each draw.

Each function finds the likelihood, reads the points, and calls `Outcome.predict`, which asks the
outcome's distribution for the method of that name. The formulas are in `families`. Predictive
quantiles and intervals come from `pooled_quantiles` instead.

The survival curves all follow from ``S(t) = P(T > t)``. Take a constant hazard of 0.1, so that
``S(t) = exp(-0.1 * t)``, and ask about ``t = 5``:

- The survival is ``S(5) = 0.607``. With ``given=2`` it is ``S(5) / S(2) = 0.741``, since times
  still count from 0.
- The cumulative hazard is ``-log S(5) = 0.5``. With ``given=2`` it is ``0.5 - 0.2 = 0.3``.
- The restricted mean is the area under ``S`` from 0 to 5, which is 3.93.

With ``new_groups="average"``, it is ``S`` that is averaged over the groups' effects, and the other
curves follow from that average. Frail groups fail early, so the hazard among survivors falls over
time, even if each group's hazard is constant. Under ``recurrent=True`` nobody leaves, so the
hazards themselves are averaged.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.data import read_continuous, read_times
from pymc_cloglog.data.arguments import require_probability
from pymc_cloglog.families.protocol import Quantity
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_predicted, read_positions
from pymc_cloglog.prediction.outcomes import (
    Outcome,
    Reader,
    pooled_quantiles,
    read_points,
    with_points,
)
from pymc_cloglog.prediction.rows.checks import warn_if_nobody_at_risk


def predict_survival(
    idata: Trained,
    times: Any,
    data: Any = None,
    *,
    given: Any = None,
    per_row: bool = False,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the probability of surviving beyond each time, ``P(T > t)``.

    With ``given`` it is ``P(T > t | T > given)``. For a ``pm.Censored`` variable, ``T`` is the
    uncensored value.

    Parameters
    ----------
    var_name : str or list of str, optional
        The name of the likelihood, if the model has more than one that fits. A list names competing
        risks, and the prediction is then for the time to the first event of any cause.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and time.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     t = pc.PiecewiseExponential("t", r, observed=rng.exponential(5, 60))
    ...     idata = pm.sample()
    ...     curves = pc.predict_survival(idata, [1, 5], {"age": [50, 70], "treated": 1})
    ...     later = pc.predict_survival(idata, 5, {"age": [50, 70], "treated": 1}, given=1)
    >>> curves.dims
    ('chain', 'draw', 'row', 'time')
    """
    outcome = _outcome("survival", idata, data, given, new_groups, var_name, model)
    return _curve(outcome, "survival", times, per_row, mean)


def predict_hazard(
    idata: Trained,
    times: Any,
    data: Any = None,
    *,
    cumulative: bool = False,
    recurrent: bool = False,
    given: Any = None,
    per_row: bool = False,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the hazard at each time, the cumulative hazard, or the expected number of events.

    For `DiscreteSurvival` it is the probability of the event in a period, given survival to it.

    Parameters
    ----------
    cumulative : bool
        Give the hazard's integral up to each time, or its sum over the periods.
    recurrent : bool
        Whether the event can recur, so that those who have had it stay at risk. With ``cumulative``
        the result is then the expected number of events. This changes the numbers only where they
        are averaged: under ``new_groups="average"``, and in `average` and `effect`.
    given : float or array_like, optional
        With ``cumulative``, count from this time: one time, or one for each row.
    var_name : str or list of str, optional
        The name of the likelihood, if the model has more than one that fits. A list names competing
        risks, and the prediction is then for the time to the first event of any cause.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and time.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     t = pc.PiecewiseExponential("t", r, observed=rng.exponential(5, 60))
    ...     idata = pm.sample()
    ...     hazards = pc.predict_hazard(idata, [1, 5], {"age": [50, 70], "treated": 1})
    >>> hazards.dims
    ('chain', 'draw', 'row', 'time')
    """
    if given is not None and not cumulative:
        raise ValueError("given says where a cumulative hazard starts. Pass cumulative=True.")
    outcome = _outcome("hazard", idata, data, given, new_groups, var_name, model)
    if cumulative:
        quantity = "expected_events" if recurrent else "cumulative_hazard"
        return _accumulated(outcome, quantity, times, per_row, mean)
    points = _checked_points(outcome, "hazard", times, per_row)
    if recurrent:
        return outcome.predict("event_rate", points, mean, per_row)
    hazard = outcome.predict("hazard", points, mean, per_row)
    # `average` weights each row's hazard by its survival, so it must know the likelihood.
    hazard_of = list(var_name) if isinstance(var_name, list | tuple) else outcome.likelihood.name
    return hazard.assign_attrs(hazard_of=hazard_of, new_groups=new_groups or "")


def predict_rmst(
    idata: Trained,
    times: Any,
    data: Any = None,
    *,
    given: Any = None,
    per_row: bool = False,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the restricted mean survival time, ``E[min(T, t)]``.

    It is the area under the survival curve up to each time ``t``. With ``given`` it is
    ``E[min(T, t) | T > given]``.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and time.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     t = pc.PiecewiseExponential("t", r, observed=rng.exponential(5, 60))
    ...     idata = pm.sample()
    ...     years = pc.predict_rmst(idata, 5, {"age": [50, 70], "treated": 1})
    >>> years.dims
    ('chain', 'draw', 'row', 'time')
    """
    outcome = _outcome("rmst", idata, data, given, new_groups, var_name, model)
    return _curve(outcome, "rmst", times, per_row, mean)


def predict_density(
    idata: Trained,
    values: Any,
    data: Any = None,
    *,
    given: Any = None,
    per_row: bool = False,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the outcome's conditional density, or its probability if it is a whole number.

    Parameters
    ----------
    values : float or array_like
        Values of the outcome.
    per_row : bool
        Whether ``values`` holds one for each row. The result then has no dimension for them.
    var_name : str or list of str, optional
        The name of the likelihood, if the model has more than one that fits. A list names competing
        risks, and the prediction is then for the time to the first event of any cause.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and value.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, mu=0.0, sigma=1.0)
    ...     y = pm.Normal("y", f, 1.0, observed=rng.normal(size=60))
    ...     idata = pm.sample()
    ...     density = pc.predict_density(idata, [-1, 0, 1], {"age": [50, 70], "treated": 1})
    >>> density.dims
    ('chain', 'draw', 'row', 'value')
    """
    outcome = _outcome("density", idata, data, given, new_groups, var_name, model)
    return _curve(outcome, "density", values, per_row, mean)


def predict_cdf(
    idata: Trained,
    values: Any,
    data: Any = None,
    *,
    given: Any = None,
    censored: bool = False,
    per_row: bool = False,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | Sequence[str] | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the outcome's conditional distribution function, ``P(Y <= value)``.

    For `Ordinal` and `Binary`, ``values`` are levels, and the result is the probability of that
    level or an earlier one.

    Parameters
    ----------
    values : float or array_like
        Values of the outcome.
    per_row : bool
        Whether ``values`` holds one for each row. The result then has no dimension for them.
    var_name : str or list of str, optional
        The name of the likelihood, if the model has more than one that fits. A list names competing
        risks, and the prediction is then for the time to the first event of any cause.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and value.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, mu=0.0, sigma=1.0)
    ...     y = pm.Normal("y", f, 1.0, observed=rng.normal(size=60))
    ...     idata = pm.sample()
    ...     positive = 1 - pc.predict_cdf(idata, 0, {"age": [50, 70], "treated": 1})
    >>> positive.dims
    ('chain', 'draw', 'row', 'value')
    """
    outcome = _outcome("cdf", idata, data, given, new_groups, var_name, model, censored)
    if "cdf" in outcome.likelihood.quantities:
        return _curve(outcome, "cdf", values, per_row, mean)
    if given is not None:
        raise ValueError("given is for times and other numbers, and not for classes.")
    reader = partial(read_positions, outcome.likelihood.levels)
    positions = (outcome.by_row if per_row else read_points)(values, "values", reader)
    cdf, labels = outcome.predict("cdf", positions, mean, per_row), np.atleast_1d(values)
    return with_points(cdf, "cdf", labels) if per_row else cdf.assign_coords(value=labels)


def predict_quantiles(
    idata: Trained,
    q: Any,
    data: Any = None,
    *,
    predictive: bool = False,
    given: Any = None,
    censored: bool = False,
    per_row: bool = False,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the outcome's conditional quantiles under each draw, or its predictive quantiles.

    ``mean=True`` averages each draw's quantile. For limits on a new outcome, which are wider,
    pass ``predictive=True`` or see `predict_interval`.

    Parameters
    ----------
    q : float or array_like
        Probabilities, strictly between 0 and 1.
    predictive : bool
        Give the quantiles of the posterior predictive distribution, which also include the
        uncertainty of the fit. The result then has no chain and draw.
    per_row : bool
        Whether ``q`` holds one for each row. The result then has no dimension for them.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and quantile. For `DiscreteSurvival`, a quantile beyond the last
        period is infinite. Rename the dimension "quantile" before calling xarray's ``quantile``
        method, which makes a dimension of the same name.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, mu=0.0, sigma=1.0)
    ...     y = pm.Normal("y", f, 1.0, observed=rng.normal(size=60))
    ...     idata = pm.sample()
    ...     medians = pc.predict_quantiles(idata, 0.5, {"age": [50, 70], "treated": 1})
    >>> medians.rename(quantile="q").quantile([0.05, 0.95], dim=["chain", "draw"]).dims
    ('quantile', 'row', 'q')
    """
    outcome = _outcome("quantiles", idata, data, given, new_groups, var_name, model, censored)
    if not predictive:
        return _curve(outcome, "quantiles", q, per_row, mean)
    return _predictive_quantiles(outcome, q, per_row)


def predict_interval(
    idata: Trained,
    data: Any = None,
    *,
    prob: float = 0.9,
    given: Any = None,
    censored: bool = False,
    new_groups: NewGroups = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict an interval for each row's outcome, from the posterior predictive distribution.

    Parameters
    ----------
    prob : float
        The probability within the interval. The tails are equal.

    Returns
    -------
    xarray.DataArray
        Over row and bound, which is "lower" and "upper". For whole numbers the interval includes
        its bounds, and so holds at least ``prob``. Each tail's probability is right to seven
        digits or more.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     f = pc.NormalBART("f", X, mu=0.0, sigma=1.0)
    ...     y = pm.Normal("y", f, 1.0, observed=rng.normal(size=60))
    ...     idata = pm.sample()
    ...     limits = pc.predict_interval(idata, {"age": [50, 70], "treated": 1}, prob=0.8)
    >>> list(limits.to_pandas())
    ['lower', 'upper']
    """
    require_probability("prob", prob)
    outcome = _outcome("quantiles", idata, data, given, new_groups, var_name, model, censored)
    bounds = _predictive_quantiles(outcome, [(1 - prob) / 2, (1 + prob) / 2], False)
    return (
        bounds.rename(quantile="bound").assign_coords(bound=["lower", "upper"]).rename("interval")
    )


def _outcome(
    quantity: Quantity,
    idata: Trained,
    data: Any,
    given: Any,
    new_groups: NewGroups,
    var_name: str | Sequence[str] | None,
    model: pm.Model | None,
    censored: bool = False,
) -> Outcome:
    """Find the likelihood that can predict ``quantity``, and return it at the rows of ``data``."""
    fitted = as_fitted(idata, model, var_name)
    likelihood = find_predicted(fitted, var_name, quantity)
    return Outcome(fitted, likelihood, data, given, new_groups, censored)


def _curve(
    outcome: Outcome, quantity: Quantity, points: Any, per_row: bool, mean: bool
) -> xr.DataArray:
    points = _checked_points(outcome, quantity, points, per_row)
    return outcome.predict(quantity, points, mean, per_row)


def _accumulated(
    outcome: Outcome, quantity: str, times: Any, per_row: bool, mean: bool
) -> xr.DataArray:
    """Return the cumulative hazard, or the expected events, from `Outcome.start` to each time.

    This is the total up to the time, less the total up to the start, or 0 for earlier times. The
    distribution is not conditioned on surviving to the start. In an average over new groups, that
    would give less weight to frail groups, although they stay at risk of a recurring event.
    """
    points = _checked_points(outcome, "survival", times, per_row)
    start, outcome.start = outcome.start, None
    total = outcome.predict(quantity, points, mean, per_row)
    if start is None:
        return total
    return (total - outcome.predict(quantity, start, mean, True).drop_vars("time")).clip(min=0)


def _predictive_quantiles(outcome: Outcome, q: Any, per_row: bool) -> xr.DataArray:
    """Return the labelled quantiles of the posterior predictive distribution."""
    q = _checked_points(outcome, "quantiles", q, per_row)
    quantiles = pooled_quantiles(outcome, outcome.column(q) if per_row else q)
    coords = {"row": outcome.evaluation.row_labels()}
    coords |= outcome.coords("quantiles", None if per_row else q)
    result = xr.DataArray(
        quantiles[..., 0] if per_row else quantiles, coords, list(coords), "quantiles"
    )
    return with_points(result, "quantiles", q) if per_row else result


def _checked_points(outcome: Outcome, quantity: Quantity, values: Any, per_row: bool) -> np.ndarray:
    """Read the user's times, values or probabilities as a vector.

    Warn if the prediction depends on times at which nobody in the training data was at risk.
    """
    argument, reader = _ARGUMENTS.get(quantity, ("times", read_times))
    points = (outcome.by_row if per_row else read_points)(values, argument, reader)
    start, end = outcome.start, points if per_row else points.max()
    if quantity == "hazard":  # A hazard depends only on the instant before each time.
        start, end = points * (1 - 1e-9), points
    warn_if_nobody_at_risk(outcome.likelihood, start, np.inf if argument == "q" else end)
    return points


def _read_probabilities(given: Any, argument: str) -> np.ndarray:
    q = read_continuous(given, argument)
    if not np.all((q > 0) & (q < 1)):
        raise ValueError(f"q must lie strictly between 0 and 1, but is {q}.")
    return q


# The name and the reader of the argument that holds a quantity's points, unless they are times.
_ARGUMENTS: dict[Quantity, tuple[str, Reader]] = {
    "density": ("values", read_continuous),
    "cdf": ("values", read_continuous),
    "quantiles": ("q", _read_probabilities),
}
