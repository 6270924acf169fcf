"""What all the estimators do, and what each predicts."""

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics import log_loss
from sksurv.metrics import concordance_index_censored

import pymc_cloglog as pc
from pymc_cloglog.estimators import BARTClassifier, BARTRegressor, BARTSurvival
from pymc_cloglog.estimators.classifier import read_labels
from tests.estimators.cases import (
    AMOUNT,
    CASES,
    CODES,
    FOLLOWED,
    ORDER,
    RATING,
    TRUTH,
    X,
    case,
    numbers,
    small,
)
from tests.prior_forests import awkward_table


@pytest.mark.filterwarnings("ignore:With under 20 draws")
@pytest.mark.filterwarnings("ignore:Column 'draw' has the unseen level 'unseen'")
@pytest.mark.parametrize("name", CASES)
def test_an_awkward_table_goes_to_a_file_and_an_explanation(name, unsampled, tmp_path):
    (estimator, y), table = case(name), awkward_table(len(X))
    new = table[:3].assign(draw=["unseen", "u", None])
    found = numbers(estimator.fit(table, y), new)
    assert np.isfinite(found).all()
    assert numbers(estimator, new[1:]) == pytest.approx(found[1:])
    joblib.dump(estimator, tmp_path / "estimator")
    assert np.array_equal(numbers(joblib.load(tmp_path / "estimator"), new), found)
    estimator.fit_.save(tmp_path / "fit")
    assert list(pc.load(tmp_path / "fit").inputs.index) == list(table)
    assert list(pc.explain(estimator.fit_, table[:2])["column"]) == list(table)
    assert pc.importance(estimator.fit_)["share"].sum() == pytest.approx(1)


def test_containers_agree(unsampled):
    regressor, weights = small(BARTRegressor), np.arange(len(X)) % 3
    expected = regressor.fit(X, AMOUNT, weights).predict(X)
    for rows in (pl.from_pandas(X), X.to_numpy(), X.to_numpy().tolist()):
        assert regressor.fit(rows, list(AMOUNT), weights).predict(rows) == pytest.approx(expected)


def test_the_model_stands_alone_and_can_grow():
    classifier, y = case("binary")
    with pm.Model("outer") as outer:
        model = classifier.build_model(X, y)
    with model:
        pm.Normal("marker", pm.Normal("slope") * model["y_gamma"], observed=1.0)
    assert [rv.name for rv in model.observed_RVs] == ["y", "marker"]
    assert not outer.named_vars and not hasattr(classifier, "classes_")


def test_a_failed_fit_leaves_no_old_answers(unsampled):
    classifier = small(BARTClassifier).fit(X, RATING)
    with pytest.raises(ValueError, match="sample_weight is negative"):
        classifier.fit(X, CODES, -np.ones(len(X)))
    with pytest.raises(NotFittedError):
        classifier.predict(X)


@pytest.mark.slow
def test_chains_that_disagree_warn_at_the_callers_line():
    rows = np.random.default_rng(0).random((200, 3))
    regressor = small(BARTRegressor, 100, tune=0, chains=2, smooth=False, forest_options={"m": 2})
    with pytest.warns(ConvergenceWarning, match=r"pc.diagnose\(estimator.fit_\)") as caught:
        regressor.fit(rows, np.sin(9 * rows).sum(axis=1))
    assert caught[0].filename == __file__
    assert not pc.diagnose(regressor.fit_).ok


def test_a_worker_starts_no_processes_and_loses_no_warning(monkeypatch):
    monkeypatch.setattr("multiprocessing.parent_process", object)
    monkeypatch.setattr(pm.sampling.mcmc, "_mp_sample", lambda **_: pytest.fail("It forked."))
    full = {"m": 5, "max_nodes": 5}
    with pytest.warns(ConvergenceWarning, match="max_nodes"):
        small(BARTSurvival, chains=2, n_jobs=2, forest_options=full).fit(X, FOLLOWED)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_regressor_needs_no_scaling(unit):
    regressor = small(BARTRegressor, 30).fit(X, unit * (100 + AMOUNT))
    assert np.std(regressor.predict(X) / unit - 100 - TRUTH) < 0.2
    limits = regressor.predict_interval(X, 0.8)
    assert limits == pytest.approx(regressor.predict_quantiles(X, [0.1, 0.9]), rel=1e-5, abs=0)
    assert 0.7 < np.mean(abs(unit * (100 + AMOUNT) - limits.mean(1)) < np.ptp(limits, 1) / 2) < 0.97
    assert regressor.predict_quantiles(X, 0.5).shape == (len(X),)


@pytest.mark.slow
def test_a_wild_value_moves_the_means_by_its_share_at_most():
    regressor, y = case("outlier", draws=20)
    assert abs(regressor.fit(X, y).predict(X) - TRUTH).max() < 1000 / len(X)
    assert abs(regressor.predict_quantiles(X, 0.5) - TRUTH).max() < 0.7
    assert np.ptp(regressor.predict_interval(X), axis=1).max() < 2.5
    assert regressor.predict_quantiles(X, 0.9999).min() > 100
    assert regressor.set_params(robust=False).fit(X, y).predict_quantiles(X, 0.9999).max() < 100


def test_a_constant_outcome_is_predicted():
    regressor = small(BARTRegressor).fit(X, np.full(len(X), 0.1))
    assert regressor.predict(X) == pytest.approx(0.1, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["binary", "ordered", "proportional", "unordered"])
def test_probabilities_are_in_the_order_that_metrics_assume(name):
    classifier, y = case(name, draws=6)
    loss = log_loss(y, classifier.fit(X, y).predict_proba(X))
    assert loss < 0.85 * log_loss(y, np.tile(np.unique(y, return_counts=True)[1] / len(y), (90, 1)))
    assert loss == pytest.approx(-pc.score(classifier.fit_, y, X)["log_score"])


def test_the_stages_are_log_odds_of_going_on(unsampled):
    classifier = small(BARTClassifier).fit(X, pd.Categorical(RATING, [*ORDER, "best"], True))
    chances = pc.predict_proba(classifier.fit_, X)
    assert list(chances["category"]) == ORDER
    poor, fair, good = np.moveaxis(chances.values, -1, 0)
    log_odds = np.log(np.stack([(fair + good) / poor, good / fair], -1))
    assert log_odds == pytest.approx(pc.predict(classifier.fit_, "f", X).values)


@pytest.mark.slow
@pytest.mark.parametrize("order", [None, [*ORDER, "rare"]])
def test_a_class_of_two_rows_keeps_its_share(order):
    y = np.append(["rare", "rare"], RATING[2:])
    chances = small(BARTClassifier, 5, order=order).fit(X, y).predict_proba(X)[:, -1]
    assert 0.01 < chances.mean() < 0.05 and chances.min() > 1e-4


LABELS = [st.integers(-5, 5), st.text("abé ", min_size=1, max_size=2), st.floats(-2, 2, width=16)]


@settings(max_examples=60)
@given(st.one_of(st.lists(x, min_size=2, max_size=6, unique=True) for x in LABELS), st.data())
def test_any_labels_keep_their_rows_and_their_declared_order(order, data):
    y = [*order[:2], *data.draw(st.lists(st.sampled_from(order), max_size=8))]
    labels, codes = read_labels(y, order)
    assert labels.levels == [label for label in order if label in y]
    assert [labels.levels[code] for code in codes] == y
    assert [labels.levels[code] for code in labels.codes] == list(labels.classes) == sorted(set(y))


def test_survival_follows_scikit_survivals_conventions():
    survival = small(BARTSurvival, 20).fit(X, FOLLOWED)
    risks, times = survival.predict(X), survival.unique_times_
    expected = concordance_index_censored(FOLLOWED["died"], FOLLOWED["years"], risks)[0]
    assert survival.score(X, FOLLOWED) == pytest.approx(expected) and expected > 0.75
    values = pc.predict_survival(survival.fit_, times, X[:2], mean=True).values
    assert survival.predict_survival_function(X[:2], return_array=True) == pytest.approx(values)
    curve = survival.predict_survival_function(X[:2])[1]
    assert curve([0, times[3], times[3:5].mean()]) == pytest.approx([1, *values[1, [3, 3]]])
    hazard = survival.predict_cumulative_hazard_function(X[:2])[1]
    assert hazard(0) == 0 and hazard(times[9]) == pytest.approx(-np.log(values[1, 9]), rel=0.1)
    with pytest.raises(ValueError, match="between 0 and 8"):
        curve(9)


SHUFFLED = pd.Series(AMOUNT, X.index[::-1])
CENSORED = np.rec.fromarrays([np.zeros(len(X), bool), AMOUNT])


@pytest.mark.parametrize(
    ("estimator", "y", "message"),
    [
        (BARTRegressor(draws=0), AMOUNT, "draws must be"),
        (BARTRegressor(n_jobs=0), AMOUNT, "n_jobs must be"),
        (BARTRegressor(random_state="a"), AMOUNT, "random_state must be"),
        (BARTRegressor(robust="no"), AMOUNT, "robust must be True or False"),
        (BARTRegressor(forest_options={"outputs": 2}), AMOUNT, "forest_options must be"),
        (BARTRegressor(), AMOUNT[1:], "y has 89 rows, but X has 90"),
        (BARTRegressor(), SHUFFLED, "The index of y"),
        (BARTRegressor(), RATING, "y must hold numbers"),
        (BARTClassifier(), AMOUNT, "Use BARTRegressor"),
        (BARTClassifier(), [None, *RATING[1:]], "y is missing in row 0"),
        (BARTClassifier(), [np.nan, *RATING[1:]], "y is missing in row 0"),
        (BARTClassifier(), [1, *RATING[1:]], "y mixes text and numbers"),
        (BARTClassifier(), ["a"] * len(X), "only one class"),
        (BARTClassifier(order=ORDER[:2]), RATING, "'good', which order lacks"),
        (BARTClassifier(order=ORDER * 2), RATING, "order has duplicates"),
        (BARTClassifier(order=set(ORDER)), RATING, "order must list"),
        (BARTClassifier(proportional=True), CODES, "is for ordered classes"),
        (BARTSurvival(), AMOUNT, "structured array"),
        (BARTSurvival(), FOLLOWED[["years", "died"]], "structured array"),
        (BARTSurvival(), CENSORED, "y has no event"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_before_sampling(estimator, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator.fit(X, y)


def test_classes_that_are_numbers_are_scored_by_their_labels(unsampled):
    y = np.array([1, 2, 5])[CODES]
    classifier, rows = small(BARTClassifier).fit(X, y), y < 5
    loss = log_loss(y[rows], classifier.predict_proba(X[rows]), labels=[1, 2, 5])
    assert loss == pytest.approx(-pc.score(classifier.fit_, y[rows], X[rows])["log_score"])


def test_two_classes_in_falling_order():
    y = (CODES > 0).astype(int)
    classifier = BARTClassifier(order=[1, 0], draws=3, tune=3, chains=1, random_state=1).fit(X, y)
    found = pc.predict_proba(classifier.fit_, X, mean=True)
    assert found["category"].values.tolist() == [1, 0]
    np.testing.assert_allclose(classifier.predict_proba(X), found.sel(category=[0, 1]))


@pytest.mark.parametrize("steps", [2, 5, 11])
def test_ctrl_c_ends_the_fit_at_once(steps, monkeypatch):
    """It comes in tuning, among the first chain's draws, or among the second's."""
    step, calls = pc.BARTGibbs.step, []

    def interrupted(self, point):
        calls.append(None)
        if len(calls) == steps:
            raise KeyboardInterrupt
        return step(self, point)

    monkeypatch.setattr(pc.BARTGibbs, "step", interrupted)
    regressor = BARTRegressor(draws=3, tune=3, chains=3, smooth=False)
    with pytest.raises(KeyboardInterrupt):
        regressor.fit(X, AMOUNT)
    assert not hasattr(regressor, "fit_")
    assert len(calls) <= steps + 2


def test_a_level_is_known_misspelt_or_new(unsampled):
    table = pd.DataFrame({"region": np.resize(["north", "south"], len(AMOUNT)), "x": AMOUNT})
    regressor = BARTRegressor().fit(table, AMOUNT)
    for slip in ("North", "north "):
        with pytest.raises(ValueError, match=f"{slip!r}, which looks like the known level 'north'"):
            regressor.predict(table.assign(region=slip))
    with pytest.raises(ValueError, match=r"'region' has the unseen level 0.*not their codes"):
        regressor.predict(table.assign(region=table["region"].factorize()[0]))
    with pytest.warns(UserWarning, match="'region' has the unseen level 'east', 'west'") as caught:
        regressor.predict_interval(table[:3].assign(region=["east", "north", "west"]))
    assert len(caught) == 1


def test_rows_beyond_the_training_range_warn_once(unsampled):
    table = pd.DataFrame({"x": AMOUNT})
    regressor = BARTRegressor().fit(table, AMOUNT)
    with pytest.warns(UserWarning, match="'x' was fitted on") as caught:
        regressor.predict(table + 1000)
    assert len(caught) == 1
