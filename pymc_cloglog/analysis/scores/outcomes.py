"""Score classes, measurements, counts and vectors. Survival times are in `survival`."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cloglog.analysis.scores.result import Scores, pit_histogram, reliability, tabulate
from pymc_cloglog.data.labels import match_labels
from pymc_cloglog.data.messages import first_few, name_rows, refuse_rows, warn
from pymc_cloglog.data.tables import read_vector
from pymc_cloglog.families.predictive import Predictive, take_last
from pymc_cloglog.fit.contents import FittedOutcome
from pymc_cloglog.prediction.outcomes import (
    Outcome,
    log_pooled,
    pooled,
    pooled_cdf,
    pooled_quantiles,
)

# The CRPS is integrated with these Gauss-Legendre nodes and weights, which are for [0, 1].
_NODES, _WEIGHTS = special.roots_sh_legendre(32)
# These quantiles of a row's predictive distribution give the ends and the middle of that integral.
_RANGE = np.array([0.001, 0.5, 0.999])


def read_classes(outcome: Outcome, observed: Any) -> np.ndarray:
    """Return the position of each row's class among the likelihood's levels."""
    return outcome.by_row(observed, "observed", partial(_class_codes, outcome.likelihood))


def score_classes(outcome: Outcome, codes: np.ndarray, weights: np.ndarray) -> Scores:
    """Score the predicted probabilities of the classes.

    ``codes`` comes from `read_classes`. It and ``weights`` have shape (rows,).
    """
    levels = list(outcome.likelihood.levels)
    p = pooled(outcome, lambda batch: batch.proba(), len(levels))
    happened = codes[:, None] == np.arange(len(levels))
    # Of two classes one fixes the other, so the Brier score, calibration and AUC use the second.
    shown = slice(1 if len(levels) == 2 else 0, None)
    with np.errstate(divide="ignore"):
        by_row = {"log_score": np.log(p[happened])}
    if np.isneginf(by_row["log_score"]).any():
        # A probability has underflowed to 0, so average the draws on the log scale.
        by_row["log_score"] = log_pooled(outcome, _log_probability, codes[:, None])
    _warn_if_too_sure(outcome.likelihood, p[happened], weights)
    by_row["brier"] = ((p - happened)[:, shown] ** 2).sum(axis=1)
    by_row["ranked_probability"] = ((p - happened).cumsum(axis=1)[:, :-1] ** 2).mean(axis=1)
    p, happened = p[:, shown], happened[:, shown]
    weights_by_class = np.broadcast_to(weights[:, None], p.shape)
    calibration = reliability(p, happened, weights_by_class, "category", levels[shown])
    areas = [_area_under_roc(x, y, weights) for x, y in zip(p.T, happened.T, strict=True)]
    overall = {"auc": float(pd.Series(areas).mean())}  # This skips the NaN of an absent class.
    tables = tabulate(by_row, outcome.evaluation.row_labels(), weights, overall)
    return Scores(*tables, None, calibration)


def _log_probability(distribution: Predictive, codes: np.ndarray) -> np.ndarray:
    """Return the log probability of each row's class, of shape (draws, rows)."""
    logs = distribution.log_proba()
    logs = np.broadcast_to(logs, (len(logs), len(codes), logs.shape[-1]))
    return take_last(logs, codes)[..., 0]


def _area_under_roc(p: np.ndarray, happened: np.ndarray, weights: np.ndarray) -> float:
    """Return how often a row of the class has a higher probability of it than a row outside it.

    All three arrays have shape (rows,). A tie counts half, and a pair counts by the product of its
    weights. The result is NaN if all the rows, or none, are of the class.
    """
    ranks = np.unique_inverse(p).inverse_indices
    members, others = (np.bincount(ranks, weights * x) for x in (happened, ~happened))
    pairs = members.sum() * others.sum()
    return members @ (others.cumsum() - others / 2) / pairs if pairs else np.nan


def _warn_if_too_sure(likelihood: FittedOutcome, p: np.ndarray, weights: np.ndarray) -> None:
    """Warn if a link with a thin tail made an observed class all but impossible.

    ``p`` is the predicted probability of each row's observed class.
    """
    # If the probabilities were right, at most one data set in 1,000 would have a row below this.
    least = min(1e-6, 1e-3 / (len(p) * len(likelihood.levels)))
    if likelihood.thin_tail and (surprising := (p < least) & (weights > 0)).any():
        warn(
            f"The fit is too sure: it gave what happened in {name_rows(surprising)} a probability "
            f"as low as {p[surprising].min():.0e}. {likelihood.thin_tail}"
        )


def _class_codes(likelihood: FittedOutcome, observed: Any, argument: str) -> np.ndarray:
    """Match classes to levels: by code if the model took codes and none is text, else by label."""
    values = read_vector(observed, argument).as_labelled()
    levels = list(likelihood.levels)
    cure = f"The model was fitted with the levels {first_few(levels)}."
    if likelihood.takes_codes and not any(isinstance(label, str) for label in values.labels):
        labels, levels = levels, list(range(len(levels)))
        cure = f"Give codes from 0 to {levels[-1]}, as in the model's observed."
        if labels != levels and set(values.labels) <= set(labels) & set(levels):
            warn(
                f"{argument} is read as codes from 0, as in the model's observed, and not as the "
                f"classes' labels {first_few(labels)}. If it holds labels, recode it."
            )
    codes = values.recode(match_labels(levels, values.labels)).astype(int)
    refuse_rows(codes < 0, f"{argument} is outside the levels", cure)
    return codes


def score_numbers(
    outcome: Outcome, thinned: Outcome, y: np.ndarray, weights: np.ndarray, prob: float
) -> Scores:
    """Score a measurement or a count. ``y`` and ``weights`` have shape (rows,).

    ``thinned`` is ``outcome`` with fewer draws. It is used for the CRPS, which evaluates each
    draw's distribution function at many points. ``prob`` is the probability of the central interval
    whose coverage is reported. An outcome with no distribution function gets only the log score.
    """
    column, labels = y[:, None], outcome.evaluation.row_labels()
    by_row = {"log_score": log_pooled(outcome, lambda d, y: d.log_density(y), column)[:, 0]}
    if "cdf" not in outcome.likelihood.quantities:
        return Scores(*tabulate(by_row, labels, weights))
    discrete = outcome.likelihood.discrete
    # P(Y < y) is the distribution function just before y. Even for a continuous outcome it can
    # differ from P(Y <= y), as at the zero of a hurdle model.
    before = y - 1 if discrete else y - np.maximum(np.abs(np.spacing(y)), np.finfo(float).tiny)
    outcome.refine_cdf()
    below, up_to = pooled_cdf(outcome, np.column_stack([before, y])).T
    by_row["crps"] = _crps(thinned, column, discrete)
    by_row["coverage"] = 1.0 * ((up_to >= (1 - prob) / 2) & (below < (1 + prob) / 2))
    has_ties = discrete or np.any(up_to - below > 1e-6)  # An interval holds the whole of a tie.
    target = {"coverage": f"{'at least' if has_ties else 'near'} {prob:g}"}
    tables = tabulate(by_row, labels, weights, targets=target)
    return Scores(*tables, None, pit_histogram(below, up_to, weights))


def score_vectors(outcome: Outcome, y: np.ndarray, weights: np.ndarray) -> Scores:
    """Return the log score of an outcome with several numbers in each row, such as a vector."""

    def log_density(distribution: Predictive, values: np.ndarray) -> np.ndarray:
        logp = distribution.log_density(values[..., None])
        return logp.sum(axis=tuple(range(2, logp.ndim)))  # The first two axes are draws and rows.

    logs = log_pooled(outcome, log_density, y)
    return Scores(*tabulate({"log_score": logs}, outcome.evaluation.row_labels(), weights))


def _crps(outcome: Outcome, y: np.ndarray, discrete: bool) -> np.ndarray:
    """Return each row's continuous ranked probability score. ``y`` has shape (rows, 1).

    With ``F`` the posterior predictive distribution function, the score is the integral of ``F **
    2`` below ``y``, plus that of ``(1 - F) ** 2`` above it (Gneiting and Raftery 2007). For a
    count, the integrals are sums. They stop at the outer quantiles of `_RANGE`, or at ``y`` if that
    lies beyond.
    """
    low, middle, high = pooled_quantiles(outcome, _RANGE).T[..., None]
    # A normal's outer quantiles lie about three standard deviations from its middle.
    scale = np.maximum(np.minimum(high - middle, middle - low) / 3, (high - low) / 100)
    scale = np.maximum(scale, 1.0 if discrete else np.finfo(float).tiny ** 0.5)
    rule = _sum_rule if discrete else _integration_rule
    left_end = y - 1 if discrete else y
    left, left_weights = rule(np.minimum(low, left_end), left_end, middle, scale)
    right, right_weights = rule(y, np.maximum(high, y), middle, scale)
    below, above = np.hsplit(pooled_cdf(outcome, np.hstack([left, right])), 2)
    return (left_weights * below**2 + right_weights * (1 - above) ** 2).sum(axis=1)


def _integration_rule(
    start: np.ndarray, end: np.ndarray, middle: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights to integrate from ``start`` to ``end``, by row and node.

    The arguments have shape (rows, 1). The rule is Gauss-Legendre in ``u``, where ``x = middle +
    scale * sinh(u)``. So the nodes are dense within ``scale`` of the middle, and spread out on a
    logarithmic scale to cover a long tail.
    """
    first, last = (np.arcsinh((x - middle) / scale) for x in (start, end))
    u = first + (last - first) * _NODES
    return middle + scale * np.sinh(u), scale * np.cosh(u) * (last - first) * _WEIGHTS


def _sum_rule(
    start: np.ndarray, end: np.ndarray, middle: np.ndarray, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for a sum over the whole numbers from ``start`` to ``end``.

    If there are no more numbers than nodes, each number is a node and the sum is exact. Otherwise
    the nodes of `_integration_rule` are rounded, and the terms between them are interpolated
    linearly.
    """
    spread = np.rint(_integration_rule(start, end, middle, scale)[0])
    spread[:, :1], spread[:, -1:] = start, end
    every = np.minimum(start + np.arange(len(_NODES)), end)
    nodes = np.where(end - start < len(_NODES), every, spread)
    gaps = np.diff(nodes, prepend=start - 1, append=end + 1)
    return nodes, (gaps[:, :-1] + gaps[:, 1:]) / 2
