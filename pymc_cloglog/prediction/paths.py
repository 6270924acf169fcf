"""Predict survival along a path of covariates that change over time."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cloglog.data import read_times
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.data.tables import read_vector
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.evaluation import Batch
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_likelihood
from pymc_cloglog.prediction.outcomes import Outcome, over_quadrature, read_points
from pymc_cloglog.prediction.rows.checks import warn_if_nobody_at_risk


def predict_survival_path(
    idata: Trained,
    times: Any,
    data: Any = None,
    *,
    start: Any,
    subject: Any = None,
    given: Any = None,
    new_groups: NewGroups = None,
    mean: bool = False,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """Predict the probability of surviving beyond each time, as covariates follow a known path.

    ``data`` has a row for each *spell*, which is a stretch of time in which a subject's covariates
    are constant. The hazard at each time is that of the spell that the subject is then in. A curve
    is 1 until its subject's first start.

    Parameters
    ----------
    start : array_like
        The time from which each row's covariates hold, until the subject's next row. In discrete
        time, it is the number of periods already survived, like ``entry``.
    subject : array_like, optional
        The subject of each row. By default all the rows belong to one subject.
    given : float or array_like, optional
        Predict for those who have survived beyond this time: one time, or one for each subject.

    Returns
    -------
    xarray.DataArray
        Over chain, draw, row and time. Each row is a subject, in the order of first appearance.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     t = pc.PiecewiseExponential("t", r, observed=rng.exponential(5, 60))
    ...     idata = pm.sample()
    ...     path = {"age": 50, "treated": [0, 1]}
    ...     curve = pc.predict_survival_path(idata, [1, 5], path, start=[0, 2])
    >>> curve.sizes["row"]
    1
    """
    fitted = as_fitted(idata, model, var_name)
    outcome = Outcome(fitted, find_likelihood(fitted, var_name, "survival"), data, None, new_groups)
    times = read_points(times, "times", read_times)
    outcome.evaluation.whole = True  # A subject's spells must all be in one batch.
    paths = _Paths(outcome, start, subject)
    since = paths.first if given is None else np.maximum(paths.first, paths.by_subject(given))
    warn_if_nobody_at_risk(outcome.likelihood, since, times.max())
    # The first column is the time to which each subject is known to have survived. The curve is
    # divided by the survival to that time, after any average over new groups.
    points = np.column_stack([since, np.maximum(times, since[:, None])])

    def survival(batch: Batch) -> np.ndarray:
        [spells] = outcome.distributions(batch)
        logs = paths.log_survival(spells, points)
        if (averaged := over_quadrature(spells, batch)) is not None:
            logs = averaged.log_average(logs)
        return np.exp(logs[..., 1:] - logs[..., :1])

    outcome.evaluation.choose_quadrature(survival)
    return outcome.evaluation.collect(
        survival, "survival", {"row": paths.labels, "time": times}, mean
    )


def _read_subjects(subject: Any, argument: str) -> np.ndarray:
    """Return a numeric code for each row's subject."""
    return read_vector(subject, argument).as_labelled().floats


class _Paths:
    """The rows of a prediction, arranged as the spells of subjects.

    A spell lasts until the subject's next one starts, and the last has no end. So the starts ``[0,
    2]`` give one subject the spells from 0 to 2, and from 2 on.

    Attributes
    ----------
    labels : ndarray
        The label of each subject, in the order of first appearance.
    first : ndarray
        The start of each subject's first spell.
    """

    def __init__(self, outcome: Outcome, start: Any, subject: Any) -> None:
        start = outcome.by_row(start, "start", read_times)
        self._start = np.broadcast_to(start, outcome.evaluation.n_rows)
        self._subject, self.labels = np.zeros(len(self._start), int), np.arange(1)
        if subject is not None:
            codes = outcome.by_row(subject, "subject", _read_subjects)
            self._subject = pd.factorize(np.broadcast_to(codes, self._start.shape))[0]
            self.labels = np.atleast_1d(subject)[np.unique(self._subject, return_index=True)[1]]
        # `_order` sorts the rows by subject and then by start. `_firsts` says where each subject
        # begins in that order, so the position before it, wrapping round, is a last spell.
        self._order = np.lexsort([self._start, self._subject])
        self._firsts = np.flatnonzero(np.diff(self._subject[self._order], prepend=-1))
        self.first = self._start[self._order[self._firsts]]
        self._stop = np.empty(len(self._start))
        self._stop[self._order[:-1]] = self._start[self._order[1:]]
        self._stop[self._order[self._firsts - 1]] = np.inf
        cure = "Give each row the time from which it holds, and subject= if there are several."
        refuse_rows(self._stop == self._start, "start repeats within a subject", cure)

    def by_subject(self, given: Any) -> np.ndarray:
        """Read ``given``, which is one time, or one for each subject."""
        times = read_points(given, "given", read_times)
        if np.ndim(given) and len(times) != len(self.labels):
            raise ValueError(
                f"given has {len(times):,} values, but there are {len(self.labels):,} subjects."
            )
        return times

    def log_survival(self, spells: Predictive, times: np.ndarray) -> np.ndarray:
        """Return the log probability of surviving from each subject's first start to ``times``.

        ``spells`` is the distribution of each row, as if its covariates never changed. ``times``
        has the shape (subjects, times), and the result has (draws, subjects, times).

        A spell from ``a`` to ``b`` adds ``log S(min(t, b)) - log S(a)`` once it has begun, where
        ``S`` is that row's survival function. With a hazard of 0.1 until time 2 and 0.3 after it,
        the result at ``t = 5`` is ``-(0.1 * 2 + 0.3 * 3) = -1.1``.
        """
        ends = np.minimum(times[self._subject], self._stop[:, None])
        starts = np.minimum(self._start[:, None], ends)
        logs = np.where(ends > starts, spells.log_survival(ends) - spells.log_survival(starts), 0)
        return np.add.reduceat(logs[:, self._order], self._firsts, axis=1)
