"""A regressor for scikit-learn, for a number of any shape."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from pymc_cloglog.data import read_continuous
from pymc_cloglog.data.arguments import require_number
from pymc_cloglog.estimators.base import BARTEstimator
from pymc_cloglog.estimators.inputs import read_column, require_flag
from pymc_cloglog.numeric.likelihood import Numeric
from pymc_cloglog.numeric.regression import add_forests
from pymc_cloglog.prediction.curves import predict_interval, predict_quantiles
from pymc_cloglog.prediction.predict import predict_mean


class BARTRegressor(RegressorMixin, BARTEstimator):
    """A number of any shape, under the model of `NumericRegression`.

    Prices, costs with many zeros, counts and nearly noiseless measurements need no preparation.

    Parameters
    ----------
    smooth : bool
        Let splits be soft. False is faster, and allows a monotone forest.
    robust : bool
        Give each row a small chance of being wild, as a typing error is. See `Numeric`.

    Attributes
    ----------
    fit_ : Fit
        For every function of the package. Its likelihood is "y". Its forests are "f" for the
        location and "spread", and both are on the latent scale.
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
        options = self._forest_options(smooth=self.smooth)
        if "sigma" in options:  # The user gives it in the units of y, and the forest has none.
            require_number("sigma", options["sigma"], 0)
            options["sigma"] /= y.std() or 1
        forests = add_forests("f", "spread", X, options)
        given = None if np.all(weights == 1) else weights
        Numeric("y", *forests, robust=self.robust, weights=given, observed=y)
