"""Bayesian additive regression trees for ordinal, survival and density regression in PyMC."""

from importlib.metadata import version

from pymc_cloglog.data import time_bins
from pymc_cloglog.distributions.discrete_survival import DiscreteSurvival
from pymc_cloglog.distributions.forests import LogGammaBART, NormalBART
from pymc_cloglog.distributions.loggamma import LogGamma
from pymc_cloglog.distributions.normal_mixture import loggamma_mixture
from pymc_cloglog.distributions.ordinal import Binary, Ordinal
from pymc_cloglog.distributions.piecewise_exponential import PiecewiseExponential
from pymc_cloglog.distributions.stick_breaking import StickBreakingMixture, stick_breaking_weights
from pymc_cloglog.plots.predictions import plot_density, plot_hazard, plot_proba, plot_survival
from pymc_cloglog.plots.summaries import plot_importance, plot_partial_effects
from pymc_cloglog.posterior.competing_risks import predict_cumulative_incidence
from pymc_cloglog.posterior.cross_validation import kfold
from pymc_cloglog.posterior.curves import (
    predict_cdf,
    predict_density,
    predict_hazard,
    predict_quantiles,
    predict_rmst,
    predict_survival,
)
from pymc_cloglog.posterior.dependence import partial_dependence
from pymc_cloglog.posterior.diagnose import diagnose
from pymc_cloglog.posterior.inclusion import variable_inclusion
from pymc_cloglog.posterior.new_data import set_data
from pymc_cloglog.posterior.nonproportionality import nonproportionality
from pymc_cloglog.posterior.predict import predict, predict_mean, predict_proba
from pymc_cloglog.posterior.projection import project
from pymc_cloglog.posterior.refit import sampling_wrapper
from pymc_cloglog.steps.gibbs import BARTGibbs, TruncatedExponentialGibbs

__version__ = version("pymc-cloglog")

__all__ = [
    "BARTGibbs",
    "Binary",
    "DiscreteSurvival",
    "LogGamma",
    "LogGammaBART",
    "NormalBART",
    "Ordinal",
    "PiecewiseExponential",
    "StickBreakingMixture",
    "TruncatedExponentialGibbs",
    "diagnose",
    "kfold",
    "loggamma_mixture",
    "nonproportionality",
    "partial_dependence",
    "plot_density",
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
    "predict_mean",
    "predict_proba",
    "predict_quantiles",
    "predict_rmst",
    "predict_survival",
    "project",
    "sampling_wrapper",
    "set_data",
    "stick_breaking_weights",
    "time_bins",
    "variable_inclusion",
]
