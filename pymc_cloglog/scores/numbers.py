"""Scores of a predictive distribution for a measurement or a count."""

import numpy as np
from scipy import special

from pymc_cloglog.prediction.outcomes import Outcome
from pymc_cloglog.prediction.pooled import log_pooled, pooled_cdf, pooled_quantiles
from pymc_cloglog.scores.calibration import pit_histogram
from pymc_cloglog.scores.result import Scores, tabulate

_NODES, _WEIGHTS = special.roots_sh_legendre(32)
_RANGE = np.array([0.001, 0.5, 0.999])


def score_numbers(
    outcome: Outcome, thinned: Outcome, y: np.ndarray, weights: np.ndarray, prob: float
) -> Scores:
    """``thinned`` has fewer draws, for the CRPS, which asks each for many values."""
    column, labels = y[:, None], outcome.evaluation.row_labels()
    by_row = {"log_score": log_pooled(outcome, lambda d, y: d.log_density(y), column)[:, 0]}
    if "cdf" not in outcome.likelihood.quantities:
        return Scores(*tabulate(by_row, labels, weights))
    discrete = outcome.likelihood.discrete
    # A continuous outcome may still have a point mass, as a hurdle has at zero.
    before = y - 1 if discrete else y - np.maximum(np.abs(np.spacing(y)), np.finfo(float).tiny)
    outcome.refine_cdf()
    below, up_to = pooled_cdf(outcome, np.column_stack([before, y])).T
    by_row["crps"] = _crps(thinned, column, discrete)
    by_row["coverage"] = 1.0 * ((up_to >= (1 - prob) / 2) & (below < (1 + prob) / 2))
    target = {"coverage": f"{'at least' if discrete else 'near'} {prob:g}"}
    tables = tabulate(by_row, labels, weights, targets=target)
    return Scores(*tables, None, pit_histogram(below, up_to, weights))


def score_vectors(outcome: Outcome, y: np.ndarray, weights: np.ndarray) -> Scores:
    """The log score of an outcome that is several numbers a row."""
    logs = log_pooled(
        outcome,
        lambda d, own: (logp := d.log_density(own[..., None])).sum(tuple(range(2, logp.ndim))),
        y,
    )
    return Scores(*tabulate({"log_score": logs}, outcome.evaluation.row_labels(), weights))


def _crps(outcome: Outcome, y: np.ndarray, discrete: bool) -> np.ndarray:
    """The integral of ``F ** 2`` below ``y``, and of ``(1 - F) ** 2`` above it."""
    low, middle, high = pooled_quantiles(outcome, _RANGE).T[..., None]
    scale = np.maximum(np.minimum(high - middle, middle - low) / 3, (high - low) / 100)
    scale = np.maximum(scale, 1.0 if discrete else np.finfo(float).tiny ** 0.5)
    rule = _sum_rule if discrete else _integration_rule
    left, left_weights = rule(np.minimum(low, y - discrete), y - discrete, middle, scale)
    right, right_weights = rule(y, np.maximum(high, y), middle, scale)
    below, above = np.hsplit(pooled_cdf(outcome, np.hstack([left, right])), 2)
    return (left_weights * below**2 + right_weights * (1 - above) ** 2).sum(axis=1)


def _integration_rule(
    start: np.ndarray, end: np.ndarray, middle: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre on a scale that is linear near the middle, and logarithmic far from it."""
    first, last = (np.arcsinh((x - middle) / scale) for x in (start, end))
    u = first + (last - first) * _NODES
    return middle + scale * np.sinh(u), scale * np.cosh(u) * (last - first) * _WEIGHTS


def _sum_rule(
    start: np.ndarray, end: np.ndarray, middle: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For a sum over whole numbers. It is exact if they are few, and else interpolates."""
    spread = np.rint(_integration_rule(start, end, middle, scale)[0])
    spread[:, :1], spread[:, -1:] = start, end
    every = np.minimum(start + np.arange(len(_NODES)), end)
    nodes = np.where(end - start < len(_NODES), every, spread)
    gaps = np.diff(nodes, prepend=start - 1, append=end + 1)
    return nodes, (gaps[:, :-1] + gaps[:, 1:]) / 2
