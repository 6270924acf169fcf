"""Small estimators, and an outcome of each kind for the survey's rows."""

import numpy as np

from pymc_cloglog.estimators import BARTClassifier, BARTRegressor, BARTSurvival
from tests.analyst import survey

ORDER = ["poor", "fair", "good"]
X, CODES = survey(90)
RATING = np.array(ORDER)[CODES]
TRUTH = X["age"].to_numpy() / 10
AMOUNT = np.random.default_rng(1).normal(TRUTH, 0.3)
_TIME = np.random.default_rng(2).exponential(np.exp(5 - TRUTH))
FOLLOWED = np.rec.fromarrays([_TIME < 8, _TIME.clip(max=8)], names="died,years")

CASES = {
    "number": (BARTRegressor, {}, AMOUNT),
    "outlier": (BARTRegressor, {}, np.append(1e3, AMOUNT[1:])),
    "binary": (BARTClassifier, {}, np.where(CODES > 0, "yes", "no")),
    "ordered": (BARTClassifier, {"order": ORDER}, RATING),
    "proportional": (BARTClassifier, {"order": ORDER, "proportional": True}, RATING),
    "unordered": (BARTClassifier, {}, RATING),
    "survival": (BARTSurvival, {}, FOLLOWED),
}


def small(kind, draws=8, **options):
    short = {"draws": draws, "tune": draws, "chains": 1, "random_state": 0}
    return kind(**short | {"forest_options": {"m": 8}} | options)


def case(name, **options):
    kind, own, y = CASES[name]
    return small(kind, **own | options), y


def numbers(estimator, rows):
    return getattr(estimator, "predict_proba", estimator.predict)(rows)
