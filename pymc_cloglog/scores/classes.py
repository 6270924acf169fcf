"""Scores of class probabilities."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.data.labels import match_labels
from pymc_cloglog.data.messages import first_few, name_rows, refuse_rows, warn
from pymc_cloglog.data.vectors import read_vector
from pymc_cloglog.families.predictive import Predictive, take_last
from pymc_cloglog.fit.contents import Likelihood
from pymc_cloglog.prediction.outcomes import Outcome
from pymc_cloglog.prediction.pooled import log_pooled, pooled
from pymc_cloglog.scores.calibration import reliability
from pymc_cloglog.scores.result import Scores, tabulate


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


def _warn_if_too_sure(likelihood: Likelihood, p: np.ndarray, weights: np.ndarray) -> None:
    # Were the probabilities right, one table in a thousand would have such a row.
    least = min(1e-6, 1e-3 / (len(p) * len(likelihood.levels)))
    if likelihood.thin_tail and (surprising := (p < least) & (weights > 0)).any():
        warn(
            f"The fit is too sure: it gave what happened in {name_rows(surprising)} a probability "
            f"as low as {p[surprising].min():.0e}. {likelihood.thin_tail}"
        )


def _codes(likelihood: Likelihood, observed: Any, argument: str) -> np.ndarray:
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
