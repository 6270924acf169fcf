"""The classifier's classes: their order, their direction, and their labels in summaries."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, VotingClassifier
from sklearn.model_selection import cross_val_predict, cross_val_score

import pymc_cloglog as pc
from pymc_cloglog.estimators import BARTClassifier
from tests.estimators.cases import CODES, ORDER, RATING, X, case, small

RISING = {"m": 8, "monotone": {"age": "increasing"}}
PROBA = {"cv": 2, "method": "predict_proba"}


def test_unordered_classes_cannot_be_monotone():
    with pytest.raises(ValueError, match=r"monotone needs two classes or ordered.*order="):
        BARTClassifier(forest_options=RISING).fit(X, RATING)


@pytest.mark.parametrize("name", ["binary", "ordered", "proportional"])
def test_an_increasing_column_raises_the_chance_of_the_higher_classes(name, unsampled):
    classifier, y = case(name, smooth=False, forest_options=RISING)
    rows = X.iloc[[0] * 20].assign(age=np.linspace(X["age"].min(), X["age"].max(), 20))
    chances = pc.predict_proba(classifier.fit(X, y).fit_, rows, mean=True)
    assert chances["category"].values.tolist() in (ORDER, ["no", "yes"])
    rises = np.diff(1 - chances.values.cumsum(axis=1)[:, :-1], axis=0)
    assert rises.min() > -1e-12 and (rises.sum(axis=0) > 1e-3).all()


@pytest.mark.parametrize(
    ("name", "labels"), [("ordered", ["beyond poor", "beyond fair"]), ("unordered", sorted(ORDER))]
)
def test_outputs_are_labelled_by_the_classes(name, labels, unsampled, tmp_path):
    classifier, y = case(name)
    classifier.fit(X, y).fit_.save(tmp_path / "fit")
    for fit in (classifier.fit_, pc.load(tmp_path / "fit")):
        why, curves = pc.explain(fit, X[:2], background=X), pc.partial_dependence(fit, "age", X)
        for result in (why, curves["age"], pc.predict(fit, "f", X), pc.variable_inclusion(fit)):
            assert result["output"].values.tolist() == labels
    figure = pc.plot_explanation(why.isel(row=0)).get_viz("figure")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == labels
    with pytest.raises(ValueError, match=f"sel.output='{labels[0]}'"):
        pc.plot_explanation(why)
    figure = pc.plot_partial_effects(curves["age"].sel(output=labels[1])).get_viz("figure")
    assert labels[1] in figure.axes[0].get_ylabel()
    plt.close("all")


def test_an_explanation_of_two_classes_names_the_one_that_it_favours(unsampled):
    classifier, y = case("binary", order=["yes", "no"])
    meaning = pc.explain(classifier.fit(X, y).fit_, X[:1]).attrs["larger_means"]
    assert meaning == "y is more likely 'no'"


@pytest.fixture
def orders(monkeypatch, unsampled):
    """Record each fit's levels, lowest first."""
    found, add = [], BARTClassifier._add_variables

    def record(self, *data):
        found.append(self._labels.levels)
        add(self, *data)

    monkeypatch.setattr(BARTClassifier, "_add_variables", record)
    return found


def test_tools_that_recode_the_classes_keep_their_order(orders):
    classifier, recoded = small(BARTClassifier, order=ORDER), [2, 0, 1]  # poor, fair, good
    CalibratedClassifierCV(classifier, cv=2, ensemble=False).fit(X, RATING)
    assert orders == [recoded, recoded, ORDER]
    VotingClassifier([("bart", classifier)]).fit(X, RATING)
    BaggingClassifier(classifier, 1, random_state=0).fit(X[["age"]], RATING)
    assert orders[3:] == [recoded, recoded]
    cross_val_predict(classifier.set_params(order=[1, 3, 2]), X, CODES + 1, **PROBA)
    assert orders[5:] == [[0, 2, 1]] * 2


def test_codes_that_the_user_made_are_not_taken_for_scikit_learns():
    classifier = BARTClassifier(order=ORDER)
    for fit in (
        lambda: classifier.fit(X, CODES),
        lambda: cross_val_score(classifier, X, CODES, error_score="raise"),
        lambda: cross_val_predict(classifier, X, CODES),
        lambda: cross_val_predict(BARTClassifier(order=ORDER[:2]), X, RATING, **PROBA),
    ):
        with pytest.raises(ValueError, match="which order lacks"):
            fit()
    with pytest.raises(ValueError, match="List only the classes that y has"):
        cross_val_predict(BARTClassifier(order=[*ORDER, "best"]), X, RATING, **PROBA)
