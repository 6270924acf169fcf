"""The base class of the estimators, which builds a model from a table, samples it and predicts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pymc as pm
from sklearn.base import BaseEstimator, clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from pymc_cloglog.data.arguments import require_count
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.data.schema import Schema
from pymc_cloglog.estimators import inputs, sampling
from pymc_cloglog.fit.fit import Fit, as_fit, as_fitted
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.prediction.rows.checks import warn_of_extrapolation
from pymc_cloglog.prediction.rows.reading import read_rows

_FOREST_OPTIONS = (
    "m",
    "sigma",
    "alpha",
    "beta",
    "split_prior",
    "monotone",
    "linear",
    "max_nodes",
    "interaction_constraints",
)


class BARTEstimator(BaseEstimator):
    """The steps that all estimators share. A subclass supplies the outcome and the model."""

    weights_are_counts: bool
    draws: int | None
    tune: int
    chains: int
    n_jobs: int | None
    random_state: Any
    forest_options: Mapping[str, Any] | None
    fit_: Fit

    def _read_outcome(self, y: Any) -> np.ndarray:
        """Check the user's ``y``, and return it as an array of shape (rows,)."""
        raise NotImplementedError

    def _add_variables(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        """Add a forest "f" and a likelihood "y" to the open model. All weights are positive."""
        raise NotImplementedError

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Build the model, sample it, and keep the result as ``fit_``.

        Parameters
        ----------
        X : data frame or array
            The covariates. Text, categories, dates and missing values need no preparation.
        y : array_like
            The outcome.
        sample_weight : array_like of float, optional
            How much each row counts beside the others, or with ``weights_are_counts`` how many
            times it occurred. Rows of weight 0 are left out.

        Returns
        -------
        self

        Warns
        -----
        sklearn.exceptions.ConvergenceWarning
            If the chains still disagree at the end, which is checked with two chains of 100 draws
            or more. Also if they diverge, or if the forests' sampler reports trouble.
        """
        if hasattr(self, "fit_"):
            # If this call fails, the old fit must not predict under the new columns and classes.
            del self.fit_
        lengths = self._lengths()
        with sampling.ONE_AT_A_TIME:
            model = self._model(X, y, sample_weight)
            idata = sampling.sample(model, self.n_jobs, self.random_state, **lengths)
            self.fit_ = Fit(idata, model=model)
        return self

    def build_model(self, X: Any, y: Any, sample_weight: Any = None) -> pm.Model:
        """Return the model that `fit` would sample, to add to or to sample yourself.

        The estimator is left as it was, and need not be fitted.

        Parameters
        ----------
        X : data frame or array
            The covariates, as in `fit`.
        y : array_like
            The outcome.
        sample_weight : array_like of float, optional
            The rows' weights, as in `fit`.

        Returns
        -------
        pm.Model
            Its forest is "f", and its likelihood "y".
        """
        return clone(self)._model(X, y, sample_weight)

    def _model(self, X: Any, y: Any, sample_weight: Any) -> pm.Model:
        """Check the inputs, and build the model on the rows of positive weight.

        This also sets the attributes that describe the inputs, such as ``n_features_in_``.
        """
        X = inputs.read_covariates(X)
        validate_data(self, X, y, skip_check_array=True)
        if not len(X):
            raise ValueError("X has no rows. Give at least one.")
        inputs.require_same_rows(X, "y", y)
        inputs.require_same_rows(X, "sample_weight", sample_weight)
        y = self._read_outcome(y)
        inputs.require_length(X, y)
        weights = inputs.read_sample_weight(sample_weight, len(X))
        inputs.require_flag("weights_are_counts", self.weights_are_counts)
        if not self.weights_are_counts:
            weights = inputs.as_effective_counts(weights)
        counted = weights > 0
        # With model=None, it does not become part of a model that the caller has open.
        with pm.Model(model=None) as model:
            self._add_variables(inputs.take_rows(X, counted), y[counted], weights[counted])
        return model

    def _lengths(self) -> dict[str, Any]:
        """Check the sampling options, and return the numbers of draws, tuning draws and chains."""
        if self.draws is not None:
            require_count("draws", self.draws, 1)
        require_count("tune", self.tune, 0)
        require_count("chains", self.chains, 1)
        if self.n_jobs is not None and not (
            isinstance(self.n_jobs, int | np.integer) and self.n_jobs
        ):
            raise ValueError(
                f"n_jobs must be a number of processes, or -1 for all, but is {self.n_jobs!r}."
            )
        return {"draws": self.draws, "tune": self.tune, "chains": self.chains}

    def _forest_options(self, **defaults: Any) -> dict[str, Any]:
        """Return the forest's keywords: the user's ``forest_options``, over ``defaults``."""
        given = {} if self.forest_options is None else self.forest_options
        if not isinstance(given, Mapping) or not set(given) <= set(_FOREST_OPTIONS):
            raise ValueError(
                f"forest_options must be a dict with keys among {_FOREST_OPTIONS}, but is "
                f"{given!r}. For any other forest, write the model in PyMC."
            )
        return {"store": False, **defaults, **given}

    def _predict(self, function: Callable[..., Any], X: Any, **options: Any) -> np.ndarray:
        """Call a prediction function at the rows of ``X``, averaging over any unseen level."""
        check_is_fitted(self)
        X = inputs.read_covariates(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        fitted = as_fitted(self.fit_, None)
        rows = read_rows(fitted, needs_of(fitted, fitted.likelihoods["y"].parameters), X)
        prediction = function(self.fit_, data=rows, new_groups="average", **options).values
        warn_of_extrapolation(fitted, rows)  # A prediction skips this for rows already read.
        _warn_of_new_levels(fitted.forests["f"].schema, rows.tables["f"].schema)
        return prediction

    def __getstate__(self) -> dict[str, Any]:
        """Leave the training outcomes and the frame's index out of a pickled ``fit_``."""
        state = dict(super().__getstate__())
        if "fit_" in state:
            state["fit_"] = as_fit(replace(as_fitted(self.fit_, None), outcomes={}, row_labels={}))
        return state

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags


def _warn_of_new_levels(known: Schema, seen: Schema) -> None:
    """Warn of the levels that reading new rows has added to the fit's schema, as spare ones."""
    unseen = [
        f"{old.name!r} has the unseen level {first_few(new.spare[len(old.spare) :])}"
        for old, new in zip(known.columns, seen.columns, strict=True)
        if new.spare != old.spare
    ]
    if unseen:
        warn(
            f"Column {'; column '.join(unseen)}. Those rows are predicted by averaging over the "
            "effects that a new level may have."
        )
