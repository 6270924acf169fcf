"""A classifier for scikit-learn, for two classes or for many, ordered or not."""

import traceback
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from sklearn.base import ClassifierMixin

from pymc_cloglog._pymc.records import add_record
from pymc_cloglog.data import read_table
from pymc_cloglog.data.labels import match_labels
from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.tables import read_vector
from pymc_cloglog.data.values import Label, label_array, plain_label
from pymc_cloglog.estimators.base import BARTEstimator
from pymc_cloglog.estimators.inputs import read_column, require_flag, weigh
from pymc_cloglog.families.likelihoods.ordinal import Binary, Ordinal
from pymc_cloglog.forests.defaults import trees_for_classes
from pymc_cloglog.forests.distributions import MAX_OUTPUTS, NormalBART
from pymc_cloglog.prediction.predict import predict_proba

_SMOOTH_TREES = 100
# These callers recode y: a fold of `cross_val_predict`, and voting, stacking and bagging.
_FOLD = ("sklearn.model_selection._validation", "_fit_and_predict")
_RECODING_ENSEMBLES = {f"sklearn.ensemble.{name}" for name in ("_base", "_stacking", "_bagging")}


class Classes(NamedTuple):
    """The classes that occur in ``y``, in scikit-learn's order and in the model's."""

    classes: np.ndarray  # in sorted order, which scikit-learn's metrics assume
    levels: list[Label]  # the same classes, in the declared order if there is one
    is_ordered: bool

    @property
    def codes(self) -> np.ndarray:
        """Return the position of each of the `classes` among the `levels`."""
        return np.array([self.levels.index(plain_label(label)) for label in self.classes])


def read_labels(y: Any, order: Any) -> tuple[Classes, np.ndarray]:
    """Return the classes of ``y``, and the position of each row's class among their levels.

    The classes are ordered if ``order`` lists them, or if ``y`` is an ordered categorical.
    """
    y = read_column(y)
    values = read_vector(y, "y")
    declared = values.labels if order is None and values.kind == "ordered" else order
    if values.kind == "number":
        cure = "Correct or drop those rows."
        refuse_rows(np.isinf(values.floats), "y is infinite", cure)
        if declared is None and np.any(values.floats % 1):
            raise ValueError(
                "Unknown label type: y is continuous. Use BARTRegressor, or list the classes in "
                "order=."
            )
    classes, positions = _distinct(y)
    levels = [plain_label(label) for label in classes]
    if declared is not None:
        levels = _in_order(levels, declared)
    _require_count(levels)
    labels = Classes(classes, levels, declared is not None)
    return labels, labels.codes[positions]


def _distinct(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted classes, and each row's position among them."""
    try:
        return np.unique(np.asarray(y), return_inverse=True)
    except TypeError:
        raise ValueError("y mixes text and numbers. Convert it with .astype(str).") from None


def _in_order(present: list[Label], order: Any) -> list[Label]:
    """Sort the classes that are present by the user's ``order``, which may list others too."""
    if not isinstance(order, list | tuple | range | np.ndarray | pd.Index):
        raise TypeError(f"order must list the classes, lowest first, but is {order!r}.")
    declared = [plain_label(label) for label in order]
    if len(set(declared)) < len(declared):
        raise ValueError(f"order has duplicates: {order!r}. List each class once.")
    if _is_recoded(present, declared):
        declared = _as_codes(declared, max(present))
    ranks = dict(zip(present, match_labels(declared, present), strict=True))
    if outside := [label for label in present if ranks[label] < 0]:
        raise ValueError(
            f"y has {first_few(outside)}, which order lacks. List every class as y has it. If y "
            "holds codes from 0 that are in order already, give order=range(K)."
        )
    return sorted(present, key=ranks.__getitem__)


def _is_recoded(present: list[Label], declared: list[Label]) -> bool:
    """Return whether a tool of scikit-learn has replaced each label by its rank in sorted order.

    Such codes look just like a user's own, which usually follow ``order`` and would be misread. So
    only the callers can tell the two apart.
    """
    are_codes = all(type(label) is int and 0 <= label < len(declared) for label in present)
    if not are_codes or len({isinstance(label, str) for label in declared}) > 1:
        return False
    for frame, _ in traceback.walk_stack(None):
        module, function = frame.f_globals.get("__name__"), frame.f_code.co_name
        # `cross_val_predict` recodes y for every method but "predict".
        is_fold = (module, function) == _FOLD and frame.f_locals.get("method") != "predict"
        if is_fold or module in _RECODING_ENSEMBLES:
            return True
    return False


def _as_codes(declared: list[Any], highest: Any) -> list[Label]:
    """Return each label's rank in sorted order: poor, fair, good gives 2, 0, 1.

    ``highest`` is the highest code in ``y``. If it is too low, a class is absent, and the codes
    after that class have moved down. That does no harm only if the ranks rise or fall throughout.
    """
    ranks = [sorted(declared).index(label) for label in declared]
    if highest < len(ranks) - 1 and sorted(ranks) not in (ranks, ranks[::-1]):
        raise ValueError(
            f"scikit-learn has turned y into codes up to {highest}, but order lists {len(ranks)} "
            "classes, so the two cannot be matched. List only the classes that y has, and merge "
            "any that is too rare to be in every fold."
        )
    return list(ranks)


def _require_count(levels: list[Label]) -> None:
    if len(levels) < 2:
        raise ValueError(f"y has only one class, {first_few(levels)}. Give rows of at least two.")
    if len(levels) > MAX_OUTPUTS:
        raise ValueError(
            f"y has {len(levels):,} classes, and the limit is {MAX_OUTPUTS}. Merge the "
            "rare ones, or use BARTRegressor."
        )


class BARTClassifier(ClassifierMixin, BARTEstimator):
    """Class probabilities, as a `NormalBART` under the logit link.

    Two classes have one function, the log odds of the second. Ordered classes have a function for
    each class but the last: the log odds that a row goes beyond that class once it has reached it.
    Unordered classes have a function each, under a softmax. In `explain` and the like, these
    outputs have labels such as "beyond poor" for ordered classes, and "red" for unordered ones.

    With ``forest_options={"monotone": {"age": "increasing"}}``, age never lowers the chance of the
    second of two classes, or that of being above any ordered class. Unordered classes refuse it.

    Parameters
    ----------
    order : sequence, optional
        The classes, lowest first. An ordered categorical ``y`` brings its own. With neither, the
        classes are unordered, even if they are numbers.
    proportional : bool
        Give ordered classes one function, with proportional odds. That is faster and easier to
        read, but predicts worse unless the classes are ranges of one latent number.
    smooth : bool
        Let splits be soft. With False, the chains agree far sooner under a strong signal, but may
        predict worse. A monotone forest needs False.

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
        weights_are_counts: bool = False,
        draws: int | None = None,
        tune: int = 250,
        chains: int = 4,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.order, self.proportional = order, proportional
        self.smooth, self.forest_options = smooth, forest_options
        self.draws, self.tune, self.chains = draws, tune, chains
        self.n_jobs, self.random_state = n_jobs, random_state
        self.weights_are_counts = weights_are_counts

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the posterior probability of each class.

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
        """Return each row's most probable class.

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
            self._add_one_function(X, y, weights)
        elif is_ordered:
            self._add_stages(X, y, weights)
        elif self.proportional:
            raise ValueError(
                "proportional=True is for ordered classes. List them in order=, lowest first, or "
                "give y as an ordered categorical."
            )
        elif self._is_monotone():
            raise ValueError(
                "monotone needs two classes or ordered ones, since among unordered classes no "
                "probability would be monotone. List the classes in order=, lowest first, or fit "
                "one class against the rest, or drop monotone."
            )
        else:
            self._add_softmax(X, y, weights)

    def _is_monotone(self) -> bool:
        monotone = self._forest_options().get("monotone")
        return isinstance(monotone, Mapping | pd.Series) and len(monotone) > 0

    def _add_one_function(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        levels = self._labels.levels
        options = self._forest_options(m=self._trees(X), sigma=1.0, smooth=self.smooth)
        f = NormalBART("f", X, **options)
        likelihood: Any = Binary if len(levels) == 2 else Ordinal
        observed = label_array(levels)[y]
        likelihood("y", f, levels=levels, link="logit", weights=weights, observed=observed)

    def _add_stages(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        """Add a continuation-ratio model of ordered classes.

        ``f[:, k]`` is the log odds that a row is above class ``k``, given that it is not below it.
        """
        levels, counts = self._labels.levels, self._counts(y, weights)
        higher = counts[::-1].cumsum()[::-1][1:]
        outputs: list[Label] = [f"beyond {level}" for level in levels[:-1]]
        f = self._forest_with_outputs(X, "stage", outputs, np.log(higher / counts[:-1]))
        # Under Ordinal's default link, the chance of going on is exp(-exp(eta)), which this eta
        # makes equal to sigmoid(f). That removes the link's thin tail. It also lets a middle class
        # be all but certain, which link="logit" does not.
        eta = pt.log(pt.softplus(-f))
        gamma = np.zeros(len(higher))
        Ordinal("y", eta, gamma, levels=levels, weights=weights, observed=label_array(levels)[y])

    def _add_softmax(self, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        counts = self._counts(y, weights)
        f = self._forest_with_outputs(
            X, "class", self._labels.levels, np.log(counts / counts.sum())
        )
        # The model observes codes, which the user never sees. So pc.score must take labels.
        add_record("y", {"scored_by_label": True})
        weigh(pm.Categorical("y", logit_p=f, observed=y), weights)

    def _counts(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return each class's total weight, plus a half so that its logarithm is finite."""
        return np.bincount(y, weights, len(self._labels.levels)) + 0.5

    def _forest_with_outputs(
        self, X: Any, dim: str, labels: list[Label], centres: np.ndarray
    ) -> Variable:
        """Add a forest with one output for each label, whose prior means are ``centres``."""
        pm.modelcontext(None).add_coord(dim, labels)
        m = self._trees(X) // 2  # Each output has only a part of the signal to fit.
        options = self._forest_options(m=m, mu=centres, sigma=1.0, smooth=self.smooth)
        return NormalBART("f", X, outputs=len(labels), dims=("f_row", dim), **options)

    def _trees(self, X: Any) -> int:
        """Return the number of trees for one function.

        `NormalBART`'s own default is meant for a numeric outcome, and classes need fewer trees.
        """
        if self.smooth:
            return _SMOOTH_TREES
        _, rows = read_table(X)
        return trees_for_classes(rows)
