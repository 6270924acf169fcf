"""A survival estimator with the interface of scikit-survival."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from pymc_cloglog.analysis.scores.survival import Times, concordance
from pymc_cloglog.data import read_times
from pymc_cloglog.data.bins import FollowUp, equal_event_bins
from pymc_cloglog.data.ties import INSTANT
from pymc_cloglog.estimators import inputs
from pymc_cloglog.estimators.base import BARTEstimator
from pymc_cloglog.families.likelihoods.piecewise_exponential import PiecewiseExponential
from pymc_cloglog.forests.distributions import LogGammaBART
from pymc_cloglog.prediction.curves import predict_hazard, predict_rmst, predict_survival

# Curves are evaluated at no more than this many times.
_MOST_TIMES = 1000
_OUTCOME = np.dtype([("event", bool), ("time", float)])


@dataclass(frozen=True, eq=False)
class StepFunction:
    """One row's curve over time, in the form that scikit-survival's tools expect.

    Its value is ``start`` before the first of the times ``x``, and ``y[k]`` from ``x[k]`` on. A
    time below 0 or after the last of ``x`` is refused.
    """

    x: np.ndarray
    y: np.ndarray
    start: float

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        times = np.asarray(times, float)
        if not np.all((times >= 0) & (times <= self.x[-1])):
            raise ValueError(
                f"times must lie between 0 and {self.x[-1]:g}, where the follow-up ends. For later "
                "ones, use pc.predict_survival(estimator.fit_, times, X)."
            )
        return np.append(self.start, self.y)[np.searchsorted(self.x, times, "right")]


class BARTSurvival(BARTEstimator):
    """A right-censored time, as a `LogGammaBART` under `PiecewiseExponential`.

    As in scikit-survival, ``y`` is a structured array of two fields: a boolean that is true for
    an event, and then the time. Times may be tied, as they are in whole years.

    Parameters
    ----------
    proportional : bool
        Assume proportional hazards. Otherwise the forest also splits on time, where the data
        call for that.

    Attributes
    ----------
    unique_times_ : numpy.ndarray
        The times of the curves: the distinct training times, or 1,000 spread evenly among them.
        A pickle of the estimator holds them, and the file of ``fit_.save`` does not.
    fit_ : Fit
        For every function of the package. Its forest is "f", and its likelihood "y".
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : numpy.ndarray
        Their names, if ``X`` was a frame whose names are text.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((60, 2))
    >>> y = np.rec.fromarrays([rng.random(60) < 0.7, rng.exponential(np.exp(X[:, 0]))])
    >>> survival = BARTSurvival(random_state=1).fit(X, y)
    >>> survival.predict_survival_function(X[:3], return_array=True).shape
    (3, 60)
    """

    def __init__(
        self,
        *,
        proportional: bool = False,
        forest_options: Mapping[str, Any] | None = None,
        weights_are_counts: bool = False,
        draws: int | None = None,
        tune: int = 250,
        chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.proportional, self.forest_options = proportional, forest_options
        self.draws, self.tune, self.chains = draws, tune, chains
        self.n_jobs, self.random_state = n_jobs, random_state
        self.weights_are_counts = weights_are_counts

    def predict(self, X: Any) -> np.ndarray:
        """Return a risk score: the time a row is expected to lose before the last training event.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.

        Returns
        -------
        numpy.ndarray
            Of shape ``(rows,)``. Higher means earlier events.
        """
        check_is_fitted(self)
        return self._horizon - self._predict(predict_rmst, X, times=self._horizon, mean=True)[:, 0]

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Return each row's posterior chance of outliving each of ``unique_times_``.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        return_array : bool
            Give the values, of shape ``(rows, times)``.

        Returns
        -------
        numpy.ndarray
            By default a step function for each row. Call it with times, or read ``x`` and ``y``.
        """
        return self._curves(predict_survival, X, 1.0, return_array)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Return the posterior mean of each row's cumulative hazard, at ``unique_times_``.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        return_array : bool
            Give the values, of shape ``(rows, times)``.

        Returns
        -------
        numpy.ndarray
            By default a step function for each row.
        """
        return self._curves(partial(predict_hazard, cumulative=True), X, 0.0, return_array)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return Harrell's concordance of `predict` with the outcomes.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        y : structured array
            Their events and times.
        sample_weight : array_like of float, optional
            How many times each row counts.

        Returns
        -------
        float
            1 for a perfect ranking, and 0.5 for a random one.
        """
        risks = self.predict(X)
        y = _read_structured(y)
        inputs.require_length(risks, y)
        weights = inputs.read_sample_weight(sample_weight, len(y))
        rows = Times(entry=np.zeros(len(y)), time=y["time"], event=y["event"], weights=weights)
        c_index = concordance(rows, risks)
        if np.isnan(c_index):
            raise ValueError("y has no event that another row outlives. Score more rows.")
        return float(c_index)

    def _curves(self, function: Any, X: Any, start: float, return_array: bool) -> np.ndarray:
        """Return posterior mean curves at ``unique_times_``, which begin at ``start``."""
        check_is_fitted(self)
        # The value at time 0 counts the events at time 0, which the model puts an instant later.
        times = self.unique_times_.clip(min=INSTANT * self.unique_times_[-1])
        values = self._predict(function, X, times=times, mean=True)
        if return_array:
            return values
        return np.array([StepFunction(self.unique_times_, row, start) for row in values], object)

    def _read_outcome(self, y: Any) -> np.ndarray:
        return _read_structured(y)

    def _add_variables(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        inputs.require_flag("proportional", self.proportional)
        time, event = y["time"], y["event"]
        if not np.any(time[event] > 0):
            raise ValueError("y has no event after time 0. Its first field is True for an event.")
        self._horizon = time[event].max()
        self.unique_times_ = _thinned(np.unique(time))
        follow_up = FollowUp(entry=0 * time, time=time, upper=time, event=event, weights=weights)
        bins = equal_event_bins(follow_up, None)
        stages = None if self.proportional or len(bins) == 1 else len(bins)
        f = LogGammaBART("f", X, stages=stages, **self._forest_options())
        PiecewiseExponential("y", f, bins=bins, event=event, weights=weights, observed=time)


def _read_structured(y: Any) -> np.ndarray:
    """Check scikit-survival's ``y``, and return it with the fields "event" and "time"."""
    fields = (y.dtype.names or ()) if isinstance(y, np.ndarray) and y.ndim == 1 else ()
    if len(fields) != 2 or y.dtype[0].kind != "b":
        raise ValueError(
            "y must be a structured array of a boolean event indicator and then a time, as from "
            "np.rec.fromarrays([status == 1, time]) or sksurv.util.Surv."
        )
    read = np.empty(len(y), _OUTCOME)
    event, time = (y[field] for field in fields)
    read["event"], read["time"] = event, read_times(time, "The time in y")
    return read


def _thinned(times: np.ndarray) -> np.ndarray:
    """Return at most `_MOST_TIMES` of the sorted times, evenly spaced by rank."""
    return times[np.linspace(0, len(times) - 1, min(len(times), _MOST_TIMES)).round().astype(int)]
