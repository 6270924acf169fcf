"""`BARTClassifier`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from sklearn.base import ClassifierMixin

from pymc_cloglog._graph.records import add_record
from pymc_cloglog.data.values import Label, label_array
from pymc_cloglog.estimators.base import BARTEstimator
from pymc_cloglog.estimators.inputs import require_flag
from pymc_cloglog.estimators.labels import read_labels
from pymc_cloglog.estimators.weights import weigh
from pymc_cloglog.families.likelihoods.ordinal import Binary, Ordinal
from pymc_cloglog.forests.distributions import NormalBART
from pymc_cloglog.prediction.predict import predict_proba


class BARTClassifier(ClassifierMixin, BARTEstimator):
    """Class probabilities, as a `NormalBART` under the logit link.

    Two classes have one function, the log odds of the second. Ordered ones have a function for each
    but the last, the log odds of going beyond it once it is reached. Any others have a softmax.

    Parameters
    ----------
    order : sequence, optional
        The classes, lowest first. An ordered categorical ``y`` brings its own. With neither, the
        classes are unordered, even if they are numbers.
    proportional : bool
        Give ordered classes one function, with proportional odds. That is faster and easier to
        read, but predicts worse unless the classes are cuts of one score.
    smooth : bool
        Let splits be soft. False is faster, and allows a monotone forest.
    forest_options : dict, optional
        Any of the forest's ``m``, ``sigma``, ``alpha``, ``beta``, ``split_prior``, ``monotone``
        and ``max_nodes``.
    draws : int
        The kept draws of each chain.
    tune : int
        The draws before those.
    chains : int
        The number of chains. With one, convergence is not checked.
    n_jobs : int, optional
        The processes that share the chains: by default one, and all for -1. In a worker, one.
    random_state : int, numpy.random.RandomState or numpy.random.Generator, optional
        The source of random numbers.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The labels that ``y`` has. They are sorted, whatever their declared order, as
        scikit-learn's metrics need. ``fit_`` keeps the declared order.
    fit_ : Fit
        For every function of the package. Its forest is "f", and its likelihood "y".
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : numpy.ndarray
        Their names, if ``X`` was a frame whose names are text.

    Examples
    --------
    >>> X = np.random.default_rng(0).random((60, 2))
    >>> y = np.array(["poor", "fair", "good"])[(3 * X[:, 0]).astype(int)]
    >>> classifier = BARTClassifier(order=["poor", "fair", "good"], random_state=1).fit(X, y)
    >>> classifier.classes_.tolist()
    ['fair', 'good', 'poor']
    """

    def __init__(
        self,
        *,
        order: Sequence[Any] | None = None,
        proportional: bool = False,
        smooth: bool = True,
        forest_options: Mapping[str, Any] | None = None,
        draws: int = 250,
        tune: int = 250,
        chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.order, self.proportional = order, proportional
        self.smooth, self.forest_options = smooth, forest_options
        self.draws, self.tune, self.chains = draws, tune, chains
        self.n_jobs, self.random_state = n_jobs, random_state

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior probability of each class.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.

        Returns
        -------
        numpy.ndarray
            Of shape ``(rows, classes)``, in the order of ``classes_``.
        """
        return self._predict(predict_proba, X, mean=True)[:, self._labels.codes]

    def predict(self, X: Any) -> np.ndarray:
        """Each row's most probable class.

        Parameters
        ----------
        X : data frame or array
            Rows with the columns of the fit.

        Returns
        -------
        numpy.ndarray
            Of shape ``(rows,)``.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def _read_outcome(self, y: Any) -> np.ndarray:
        self._labels, codes = read_labels(y, self.order)
        self.classes_ = self._labels.classes
        return codes

    def _add_variables(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        require_flag("proportional", self.proportional)
        _, levels, is_ordered = self._labels
        if len(levels) == 2 or (is_ordered and self.proportional):
            self._add_one_score(X, y, weights)
        elif is_ordered:
            self._add_stages(X, y, weights)
        elif self.proportional:
            raise ValueError(
                "proportional=True is for ordered classes. List them in order=, lowest first, or "
                "give y as an ordered categorical."
            )
        else:
            self._add_softmax(X, y, weights)

    def _add_one_score(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        levels = self._labels.levels
        f = NormalBART("f", X, **self._forest_options(m=100, sigma=1.0, smooth=self.smooth))
        likelihood: Any = Binary if len(levels) == 2 else Ordinal
        observed = label_array(levels)[y]
        likelihood("y", f, levels=levels, link="logit", weights=weights, observed=observed)

    def _add_stages(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        """``f[k]`` is the log odds that a row of class ``k`` or higher is higher."""
        levels, counts = self._labels.levels, self._counts(y, weights)
        higher = counts[::-1].cumsum()[::-1][1:]
        f = self._outputs(X, "stage", levels[:-1], np.log(higher / counts[:-1]))
        # Under Ordinal's own link, this hazard makes the chance of going on logistic. That link's
        # thin tail is gone, and unlike under link="logit", a middle class can be all but certain.
        eta, gamma = pt.log(pt.softplus(-f)), np.zeros(len(higher))
        Ordinal("y", eta, gamma, levels=levels, weights=weights, observed=label_array(levels)[y])

    def _add_softmax(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        counts = self._counts(y, weights)
        f = self._outputs(X, "class", self._labels.levels, np.log(counts / counts.sum()))
        add_record("y", {"scored_by_label": True})  # The user never sees the codes.
        weigh(pm.Categorical("y", logit_p=f, observed=y), weights)

    def _counts(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The half keeps the logarithm finite for a class whose rows have no weight."""
        return np.bincount(y, weights, len(self._labels.levels)) + 0.5

    def _outputs(self, X: Any, dim: str, labels: list[Label], centres: np.ndarray) -> Variable:
        pm.modelcontext(None).add_coord(dim, labels)
        options = self._forest_options(m=50, mu=centres, sigma=1.0, smooth=self.smooth)
        return NormalBART("f", X, outputs=len(labels), dims=("f_row", dim), **options)
