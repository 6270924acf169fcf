"""Cumulative incidence, from one survival likelihood for each cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.data import read_times
from pymc_cloglog.families.predictive import Predictive, take_last
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.evaluation import Batch
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import (
    FirstEvent,
    find_likelihood,
    first_event,
    likelihoods_with,
)
from pymc_cloglog.prediction.outcomes import Outcomes, over_quadrature, read_points, with_points
from pymc_cloglog.prediction.rows.checks import warn_if_nobody_at_risk

# Smooth hazards are taken as constant on so many even steps, and as many that shrink toward 0.
_STEPS = 150


def predict_cumulative_incidence(
    idata: Trained,
    times: Any,
    data: Any = None,
    *,
    given: Any = None,
    per_row: bool = False,
    new_groups: NewGroups = None,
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

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row, time and cause.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> time, cause = rng.exponential(5, 60), rng.choice(["relapse", "death"], 60)
    >>> with pm.Model():
    ...     for name in ("relapse", "death"):
    ...         r = pc.LogGammaBART(f"r_{name}", X)
    ...         t = pc.PiecewiseExponential(name, r, event=cause == name, observed=time)
    ...     idata = pm.sample()
    ...     risks = pc.predict_cumulative_incidence(idata, 5, {"age": [50, 70], "treated": 1})
    >>> risks.dims
    ('chain', 'draw', 'row', 'time', 'cause')
    """
    fitted = as_fitted(idata, model)
    if var_names is None:
        var_names = list(likelihoods_with(fitted, "hazard"))
    names = [var_names] if isinstance(var_names, str) else list(dict.fromkeys(var_names))
    causes = [find_likelihood(fitted, name, "hazard") for name in names or (None,)]
    first = first_event(causes)
    outcomes = Outcomes(fitted, causes, data, new_groups)
    times = (outcomes.by_row if per_row else read_points)(times, "times", read_times)
    start = np.zeros(1) if given is None else outcomes.by_row(given, "given", read_times)
    warn_if_nobody_at_risk(first, start, times if per_row else times.max())

    def incidence(batch: Batch) -> np.ndarray:
        risks = _Risks(outcomes.distributions(batch), max(times.max(), start.max()))
        since = batch.take(start)[:, None]
        found = risks.incidence(batch.take(times)[:, None] if per_row else times, since)
        if (cases := over_quadrature(risks, batch)) is not None:
            found = cases.among_survivors(since).average(found)
        return found[..., 0, :] if per_row else found

    coords = {"cause": names} if per_row else {"time": times, "cause": names}
    width = len(names) * (1 if all(cause.primary for cause in causes) else 2 * _STEPS)
    outcomes.evaluation.refine(incidence, width)
    result = outcomes.evaluation.collect(incidence, "incidence", coords, mean, width)
    return with_points(result, "incidence", times) if per_row else result


class _Risks(FirstEvent):
    """With each cause's share of the first event within steps of time."""

    def __init__(self, causes: list[Predictive], end: float) -> None:
        super().__init__(causes)
        if self.discrete:
            self._edges = np.arange(max(np.floor(end), 1.0), dtype=float)
            inside = self._edges + 1
        else:
            self._edges = np.unique(np.concatenate([_steps(cause, end) for cause in causes]))
            inside = self._edges + np.diff(self._edges, append=2 * self._edges[-1] + 1) / 2
        self._shares = self.shares(inside)

    def incidence(self, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        def failed(t: np.ndarray) -> np.ndarray:
            return -np.expm1(self.log_survival(np.maximum(t, start)) - self.log_survival(start))

        times = np.floor(times) if self.discrete else times
        k, at_edges = (np.searchsorted(self._edges, times) - 1).clip(min=0), failed(self._edges)
        in_last, found = failed(times) - take_last(at_edges, k), []
        for share in self._shares:
            steps = np.diff(at_edges, prepend=0) * np.roll(share, 1, axis=-1)
            found.append(take_last(steps.cumsum(-1), k) + take_last(share, k) * in_last)
        return np.stack(found, axis=-1)


def _steps(cause: Predictive, end: float) -> np.ndarray:
    """The left edges of steps in which a hazard is constant, or nearly."""
    if cause.edges is not None:
        return cause.edges
    return end * np.append(np.linspace(0, 1, _STEPS), np.geomspace(1e-8, 1, _STEPS))
