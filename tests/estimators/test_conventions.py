"""scikit-learn's own checks, and its tools."""

import doctest
import inspect
import re
import runpy
import sys

import joblib
import numpy as np
import pytest
from distributed import Client
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from pymc_cloglog import estimators
from pymc_cloglog.estimators import BARTClassifier, BARTRegressor, BARTSurvival
from tests.estimators.cases import X, case, small

EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": "It wants seven equal digits from two runs of "
    "MCMC. test_weights compares the densities instead.",
    "check_array_api_input": "It skips itself unless SciPy is set up for other array libraries.",
}
NEED_A_POSTERIOR = {"check_regressors_train", "check_classifiers_train"}


class TimesAsOutcome(BARTSurvival):
    """The checks make only plain outcomes."""

    def _read_outcome(self, y):
        times = 1 + abs(np.asarray(y, float).ravel())
        return super()._read_outcome(np.rec.fromarrays([np.arange(len(times)) % 4 < 3, times]))

    def score(self, X, y):
        return super().score(X, self._read_outcome(y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # The checks' data have ties and outliers.
@pytest.mark.parametrize("kind", [BARTRegressor, BARTClassifier, TimesAsOutcome])
def test_scikit_learns_checks(kind, unsampled):
    estimator = kind(forest_options={"m": 2})
    estimator_checks.check_dataframe_column_names_consistency(kind.__name__, estimator)
    checks = list(estimator_checks.estimator_checks_generator(estimator))
    assert len(checks) > 40
    for instance, check in checks:
        if check.func.__name__ not in {*EXCEPTIONS, *NEED_A_POSTERIOR}:
            check(instance)


@pytest.mark.slow
def test_scikit_learns_checks_of_accuracy():
    estimator_checks.check_regressors_train("regressor", small(BARTRegressor))
    estimator_checks.check_classifiers_train("classifier", small(BARTClassifier, draws=3))


@pytest.mark.slow
def test_a_pipeline_scores_alike_in_dasks_threads():
    survival, y = case("survival", proportional=True)
    scaler = make_column_transformer((StandardScaler(), ["age"]), remainder="passthrough")
    pipeline = make_pipeline(scaler, survival)
    alone = cross_val_score(pipeline, X, y, cv=2)
    assert alone.min() > 0.65
    threads = {"processes": False, "n_workers": 1, "threads_per_worker": 2}
    with Client(dashboard_address=None, **threads), joblib.parallel_config("dask"):
        assert cross_val_score(pipeline, X, y, cv=2, n_jobs=2) == pytest.approx(alone)


def test_without_scikit_learn_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ModuleNotFoundError, match=r"pip install '.\[sklearn\]'"):
        runpy.run_path(estimators.__file__)


@pytest.mark.parametrize("name", estimators.__all__)
def test_the_docstring_has_every_parameter_and_an_example_that_runs(name, unsampled):
    kind = getattr(estimators, name)
    section = inspect.getdoc(kind).split("Parameters\n----------\n")[1].split("\n\n")[0]
    assert set(re.findall(r"^(\w+) : ", section, re.MULTILINE)) == set(kind().get_params())
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {"np": np, name: kind}, name, "", 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
