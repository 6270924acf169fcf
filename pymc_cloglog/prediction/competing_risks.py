"""Predict cumulative incidence under competing risks, from one likelihood for each cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.data import read_times
from pymc_cloglog.families.likelihoods.piecewise import Integral, integrate
from pymc_cloglog.families.likelihoods.stages import Bins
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

# A smooth hazard is treated as constant between the points of a grid. The grid has this many evenly
# spaced points, and as many geometrically spaced ones, since a hazard may change fast near time 0.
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
    """Predict the probability of having failed from each cause by each time.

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
        by_cause = risks.incidence(batch.take(times)[:, None] if per_row else times, since)
        if (averaged := over_quadrature(risks, batch)) is not None:
            by_cause = averaged.among_survivors(since).average(by_cause)
        return by_cause[..., 0, :] if per_row else by_cause

    coords = {"cause": names} if per_row else {"time": times, "cause": names}
    width = len(names) * (1 if all(cause.primary for cause in causes) else 2 * _STEPS)
    outcomes.evaluation.choose_quadrature(incidence, width)
    result = outcomes.evaluation.collect(incidence, "incidence", coords, mean, width)
    return with_points(result, "incidence", times) if per_row else result


class _Risks(FirstEvent):
    """The first of competing events, with each cause's share of it in each step of time.

    Within a step the hazards are constant, so each cause takes a fixed share of the failures. The
    incidence of a cause is the sum, over the steps, of its share times the probability of failing
    in that step. This is exact for whole periods, and for piecewise constant hazards, which
    `piecewise` integrates. For smooth hazards, only the shares are approximate. ``end`` is the last
    time that will be asked about.

    With constant hazards of 0.1 and 0.3, the shares are 1/4 and 3/4. The probability of failing by
    time 2 is ``1 - exp(-0.8) = 0.551``, so the incidences are 0.138 and 0.413.
    """

    def __init__(self, causes: list[Predictive], end: float) -> None:
        super().__init__(causes, end=end)
        self._end = end

    def incidence(self, times: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Return the probability of failing from each cause by ``times``, given ``start``.

        ``times`` has the shape (times,) or (rows or 1, 1), and ``start`` has (rows or 1, 1). The
        result has the shape (draws, rows, times, causes).
        """
        hazards = [part.piecewise for part in self._causes if isinstance(part, Bins)]
        if len(hazards) == len(self._causes):
            return integrate(Integral.INCIDENCE, hazards, start, times)
        # `edges` holds the left edge of each step, and `inside` a time within that step.
        if self.discrete:
            edges = np.arange(max(np.floor(self._end), 1.0), dtype=float)
            inside = edges + 1
        else:
            edges = np.unique(np.concatenate([_steps(part, self._end) for part in self._causes]))
            inside = edges + np.diff(edges, append=2 * edges[-1] + 1) / 2

        def failed(t: np.ndarray) -> np.ndarray:
            return -np.expm1(self.log_survival(np.maximum(t, start)) - self.log_survival(start))

        times = np.floor(times) if self.discrete else times
        k = (np.searchsorted(edges, times) - 1).clip(min=0)  # the step of each time
        at_edges = failed(edges)
        in_last_step = failed(times) - take_last(at_edges, k)
        by_cause = []
        for share in self.shares(inside):
            # Difference j is the failures of the step that ends at edge j, which is step j - 1.
            steps = np.diff(at_edges, prepend=0) * np.roll(share, 1, axis=-1)
            by_cause.append(take_last(steps.cumsum(-1), k) + take_last(share, k) * in_last_step)
        return np.stack(by_cause, axis=-1)


def _steps(cause: Predictive, end: float) -> np.ndarray:
    """Return the left edges of steps in which a cause's hazard is constant, or nearly so."""
    if cause.edges is not None:
        return cause.edges
    return end * np.append(np.linspace(0, 1, _STEPS), np.geomspace(1e-8, 1, _STEPS))
