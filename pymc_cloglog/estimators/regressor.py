"""A regressor for scikit-learn, which can set aside a few gross errors in the outcome."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy.stats import chi2
from sklearn.base import RegressorMixin

from pymc_cloglog.data import read_continuous
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.estimators.base import BARTEstimator
from pymc_cloglog.estimators.inputs import read_column, require_flag, weigh
from pymc_cloglog.forests.distributions import NormalBART
from pymc_cloglog.prediction.curves import predict_interval, predict_quantiles
from pymc_cloglog.prediction.predict import predict_mean

# An outlier is more than this many times as far from the median as any ordinary row.
_GAP = 3


def find_outliers(y: np.ndarray) -> np.ndarray:
    """Mark the few values that a wide gap separates from all the others.

    At most three rows are marked, or 1% of them if that is more, and never over 10%. A gap is
    required so that the long tail of a count or a price still counts in the mean. If the largest
    distances from the median are 100, 90, 5 and 4, the first two are marked. If they are 100, 50,
    25 and 12, none is.
    """
    distances = abs(y - np.median(y))
    most = min(max(3, len(y) // 100), len(y) // 10)
    farthest = np.sort(distances)[::-1][: most + 1]
    # If all the other rows are tied, the few that differ are the only signal, and are not marked.
    gaps = np.flatnonzero((farthest[:-1] > _GAP * farthest[1:]) & (farthest[1:] > 0))
    return distances >= (farthest[gaps[-1]] if len(gaps) else np.inf)


class BARTRegressor(RegressorMixin, BARTEstimator):
    """A number's mean, as a `NormalBART` with normal errors of one variance.

    Parameters
    ----------
    smooth : bool
        Let splits be soft. False is faster, and allows a monotone forest.
    robust : bool
        If a few values of ``y`` lie over three times as far from the median as any other, warn,
        and mix wide errors in with the normal ones, so that those rows do not move the fit.

    Attributes
    ----------
    fit_ : Fit
        For every function of the package. Its forest is "f", and its likelihood "y".
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : numpy.ndarray
        Their names, if ``X`` was a frame whose names are text.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((60, 2))
    >>> regressor = BARTRegressor(random_state=1).fit(X, np.sin(6 * X[:, 0]))
    >>> regressor.predict_interval(X[:3]).shape
    (3, 2)
    """

    def __init__(
        self,
        *,
        smooth: bool = True,
        robust: bool = True,
        forest_options: Mapping[str, Any] | None = None,
        weights_are_counts: bool = False,
        draws: int | None = None,
        tune: int = 250,
        chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.smooth, self.robust, self.forest_options = smooth, robust, forest_options
        self.draws, self.tune, self.chains = draws, tune, chains
        self.n_jobs, self.random_state = n_jobs, random_state
        self.weights_are_counts = weights_are_counts

    def predict(self, X: Any) -> np.ndarray:
        """Return the posterior mean of each row's outcome.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.

        Returns
        -------
        numpy.ndarray
            Of shape ``(rows,)``.
        """
        return self._predict(predict_mean, X, mean=True)

    def predict_interval(self, X: Any, prob: float = 0.9) -> np.ndarray:
        """Return each row's central interval, which covers the noise and the fit's uncertainty.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        prob : float
            The chance that the outcome lies inside.

        Returns
        -------
        numpy.ndarray
            Of shape ``(rows, 2)``: the lower and the upper limit.
        """
        return self._predict(predict_interval, X, prob=prob)

    def predict_quantiles(self, X: Any, q: Any) -> np.ndarray:
        """Return quantiles of each row's posterior predictive distribution.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.
        q : float or array_like of float
            Probabilities between 0 and 1.

        Returns
        -------
        numpy.ndarray
            Of shape ``(rows, len(q))``, or ``(rows,)`` for a single number.
        """
        quantiles = self._predict(predict_quantiles, X, q=q, predictive=True)
        return quantiles if np.ndim(q) else quantiles[:, 0]

    def _read_outcome(self, y: Any) -> np.ndarray:
        return read_continuous(read_column(y), "y")

    def _add_variables(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        require_flag("robust", self.robust)
        far = find_outliers(y) & self.robust
        centre, spread = _centre_and_spread(y[~far], weights[~far])
        options = self._forest_options(mu=centre, sigma=spread, smooth=self.smooth)
        f = NormalBART("f", X, **options)
        # This is the prior of Chipman, George and McCulloch (2010). With 3 degrees of freedom, it
        # gives a probability of 90% that the errors vary less than y does without its outliers.
        precision = pm.Gamma("precision", 3 / 2, spread**2 * chi2.ppf(0.1, 3) / 2)
        if far.any():
            share = np.average(far, weights=weights)
            # A saved fit holds the centre and the reach. So the reach is rounded to a power of two
            # times the spread, or the two would add up to the farthest row's outcome.
            reach = spread * 2 ** np.round(np.log2(abs(y - centre).max() / spread))
            outcome = _with_gross_errors(f, precision, share, reach, y)
            _warn_of_outliers(y[far])
        else:
            outcome = pm.Normal("y", f, tau=precision, observed=y)
        weigh(outcome, weights)


def _centre_and_spread(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean and standard deviation. A constant ``y`` gets a tiny spread."""
    centre = float(np.average(y, weights=weights))
    spread = float(np.sqrt(np.average((y - centre) ** 2, weights=weights)))
    return centre, spread if np.ptp(y) else 1e-6 * (abs(centre) or 1)


def _with_gross_errors(
    f: Variable, precision: Variable, share: float, reach: float, y: np.ndarray
) -> Variable:
    """Add a likelihood in which a ``share`` of the errors have the standard deviation ``reach``.

    Student's t would also resist outliers. But under it, the forest of a skewed outcome would
    follow the mode and not the mean.
    """
    parts = [pm.Normal.dist(f, tau=precision), pm.Normal.dist(f, reach)]
    return pm.Mixture("y", pt.as_tensor([1 - share, share]), parts, observed=y)


def _warn_of_outliers(values: np.ndarray) -> None:
    warn(
        f"y has values far from all the others ({first_few(values)}). They are taken for gross "
        "errors, and hardly move the fit. If they are real, pass robust=False, or fit log(y)."
    )
