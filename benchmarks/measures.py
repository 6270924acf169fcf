"""Measures of mixing and accuracy. Draws have the shape chain, draw, and then anything."""

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import rel_entr


def rhats(draws: np.ndarray) -> np.ndarray:
    """The rank-normalised split R-hat of each entry."""
    return array_stats.rhat(draws, chain_axis=0, draw_axis=1)


def worst_rhat(draws: np.ndarray) -> float:
    """The largest of the `rhats`."""
    return float(np.max(rhats(draws)))


def median_ess(draws: np.ndarray) -> float:
    """The median bulk effective sample size."""
    return float(np.median(array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk")))


def coverage(draws: np.ndarray, truth: np.ndarray | float, level: float) -> float:
    """The share of equal-tailed intervals that hold the truth."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=(0, 1))
    return float(np.mean((lower <= truth) & (truth <= upper)))


def kl_divergence(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The Kullback-Leibler divergence from true to estimated class probabilities, per row."""
    return float(rel_entr(truth, estimate).sum(axis=-1).mean())


def rmse(truth: np.ndarray, estimate: np.ndarray) -> float:
    """The root mean squared error."""
    return float(np.sqrt(np.mean((truth - estimate) ** 2)))


def l1_error(truth: np.ndarray, estimate: np.ndarray, values: np.ndarray) -> float:
    """The mean L1 distance between densities given at `values`."""
    return float(np.trapezoid(np.abs(truth - estimate), values).mean())


def standard_error(terms: np.ndarray) -> float:
    """The standard error of a mean of independent terms."""
    return float(np.std(terms, ddof=1) / np.sqrt(len(terms)))
