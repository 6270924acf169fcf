"""Bayesian additive regression trees for ordinal, survival and density regression in PyMC."""

from importlib.metadata import version

from pymc_cloglog._docstrings import add_shared_parameters
from pymc_cloglog.analysis.comparison.cross_validation import kfold
from pymc_cloglog.analysis.comparison.ranking import effect_by_rank
from pymc_cloglog.analysis.comparison.refit import sampling_wrapper
from pymc_cloglog.analysis.effects.standardisation import average, effect
from pymc_cloglog.analysis.explain.dependence import partial_dependence
from pymc_cloglog.analysis.explain.explanation import explain
from pymc_cloglog.analysis.explain.importance import importance, interactions, variable_inclusion
from pymc_cloglog.analysis.explain.nonproportionality import nonproportionality
from pymc_cloglog.analysis.explain.projection import project
from pymc_cloglog.analysis.scores.score import score
from pymc_cloglog.continuation.extend import extend
from pymc_cloglog.data import time_bins
from pymc_cloglog.data.progress import show_progress
from pymc_cloglog.diagnostics.diagnose import diagnose
from pymc_cloglog.families.likelihoods.discrete_survival import DiscreteSurvival
from pymc_cloglog.families.likelihoods.loggamma import LogGamma
from pymc_cloglog.families.likelihoods.normal_mixture import loggamma_mixture
from pymc_cloglog.families.likelihoods.ordinal import Binary, Ordinal
from pymc_cloglog.families.likelihoods.piecewise_exponential import PiecewiseExponential
from pymc_cloglog.fit.fit import Fit, load
from pymc_cloglog.forests.distributions import LogGammaBART, NormalBART
from pymc_cloglog.mixture.regression import DensityRegression
from pymc_cloglog.mixture.stick_breaking import StickBreakingMixture, stick_breaking_weights
from pymc_cloglog.numeric.likelihood import Numeric
from pymc_cloglog.numeric.regression import NumericRegression
from pymc_cloglog.plots.calibration import plot_calibration
from pymc_cloglog.plots.effects import plot_effect
from pymc_cloglog.plots.explanation import plot_explanation
from pymc_cloglog.plots.predictions import plot_density, plot_hazard, plot_proba, plot_survival
from pymc_cloglog.plots.summaries import plot_importance, plot_partial_effects
from pymc_cloglog.prediction.competing_risks import predict_cumulative_incidence
from pymc_cloglog.prediction.curves import (
    predict_cdf,
    predict_density,
    predict_hazard,
    predict_interval,
    predict_quantiles,
    predict_rmst,
    predict_survival,
)
from pymc_cloglog.prediction.paths import predict_survival_path
from pymc_cloglog.prediction.predict import predict, predict_mean, predict_proba
from pymc_cloglog.prediction.set_data import set_data
from pymc_cloglog.sampling.gibbs import BARTGibbs, TruncatedExponentialGibbs

__version__ = version("pymc-cloglog")

__all__ = [
    "BARTGibbs",
    "Binary",
    "DensityRegression",
    "DiscreteSurvival",
    "Fit",
    "LogGamma",
    "LogGammaBART",
    "NormalBART",
    "Numeric",
    "NumericRegression",
    "Ordinal",
    "PiecewiseExponential",
    "StickBreakingMixture",
    "TruncatedExponentialGibbs",
    "average",
    "diagnose",
    "effect",
    "effect_by_rank",
    "explain",
    "extend",
    "importance",
    "interactions",
    "kfold",
    "load",
    "loggamma_mixture",
    "nonproportionality",
    "partial_dependence",
    "plot_calibration",
    "plot_density",
    "plot_effect",
    "plot_explanation",
    "plot_hazard",
    "plot_importance",
    "plot_partial_effects",
    "plot_proba",
    "plot_survival",
    "predict",
    "predict_cdf",
    "predict_cumulative_incidence",
    "predict_density",
    "predict_hazard",
    "predict_interval",
    "predict_mean",
    "predict_proba",
    "predict_quantiles",
    "predict_rmst",
    "predict_survival",
    "predict_survival_path",
    "project",
    "sampling_wrapper",
    "score",
    "set_data",
    "show_progress",
    "stick_breaking_weights",
    "time_bins",
    "variable_inclusion",
]

for _name in __all__:
    add_shared_parameters(globals()[_name])
