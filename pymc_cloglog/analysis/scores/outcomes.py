"""Scores of class probabilities."""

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


def read_classes(outcome: Outcome, observed: Any) -> np.ndarray:
    """Each row's position among the levels."""
    return outcome.by_row(observed, "observed", partial(_codes, outcome.likelihood))


def score_classes(outcome: Outcome, codes: np.ndarray, weights: np.ndarray) -> Scores:
    levels = list(outcome.likelihood.levels)
    p = pooled(outcome, lambda batch: batch.proba(), len(levels))
    happened = codes[:, None] == np.arange(len(levels))
    # Two classes are one probability, and are scored as one.
    shown = slice(1 if len(levels) == 2 else 0, None)
    with np.errstate(divide="ignore"):
        by_row = {"log_score": np.log(p[happened])}
    if np.isneginf(by_row["log_score"]).any():  # The probability underflows, but not its logarithm.
        by_row["log_score"] = log_pooled(outcome, _log_probability, codes[:, None])
    _warn_if_too_sure(outcome.likelihood, p[happened], weights)
    by_row["brier"] = ((p - happened)[:, shown] ** 2).sum(axis=1)
    by_row["ranked_probability"] = ((p - happened).cumsum(axis=1)[:, :-1] ** 2).mean(axis=1)
    columns = np.broadcast_arrays(p[:, shown], happened[:, shown], weights[:, None])
    calibration = reliability(columns[0], columns[1], columns[2], "category", levels[shown])
    areas = [_area(x, y, weights) for x, y in zip(columns[0].T, columns[1].T, strict=True)]
    whole = {"auc": float(pd.Series(areas).mean())}  # Classes without rows do not count.
    tables = tabulate(by_row, outcome.evaluation.row_labels(), weights, whole)
    return Scores(*tables, None, calibration)


def _log_probability(distribution: Predictive, codes: np.ndarray) -> np.ndarray:
    logs = distribution.log_proba()
    logs = np.broadcast_to(logs, (len(logs), len(codes), logs.shape[-1]))
    return take_last(logs, codes)[..., 0]


def _area(p: np.ndarray, happened: np.ndarray, weights: np.ndarray) -> float:
    """How often a row of the class has a higher probability of it than another. Ties count half."""
    ranks = np.unique_inverse(p).inverse_indices
    own, others = (np.bincount(ranks, weights * x) for x in (happened, ~happened))
    pairs = own.sum() * others.sum()
    return own @ (others.cumsum() - others / 2) / pairs if pairs else np.nan


def _warn_if_too_sure(likelihood: FittedOutcome, p: np.ndarray, weights: np.ndarray) -> None:
    # Were the probabilities right, one table in a thousand would have such a row.
    least = min(1e-6, 1e-3 / (len(p) * len(likelihood.levels)))
    if likelihood.thin_tail and (surprising := (p < least) & (weights > 0)).any():
        warn(
            f"The fit is too sure: it gave what happened in {name_rows(surprising)} a probability "
            f"as low as {p[surprising].min():.0e}. {likelihood.thin_tail}"
        )


def _codes(likelihood: FittedOutcome, observed: Any, argument: str) -> np.ndarray:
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


# Scores of a predictive distribution for a measurement or a count.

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
