"""Estimators for scikit-learn. Each builds a PyMC model, samples it, and keeps a `Fit`."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ModuleNotFoundError(
        "pymc_cloglog.estimators needs scikit-learn: pip install scikit-learn, or in a clone, "
        "pip install '.[sklearn]'.",
        name="sklearn",
    )

from pymc_cloglog._docstrings import add_shared_parameters
from pymc_cloglog.estimators.classifier import BARTClassifier
from pymc_cloglog.estimators.regressor import BARTRegressor
from pymc_cloglog.estimators.survival import BARTSurvival

__all__ = ["BARTClassifier", "BARTRegressor", "BARTSurvival"]

for _name in __all__:
    add_shared_parameters(globals()[_name])
