"""The posterior predictive distribution: the mean over draws of each draw's distribution."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_cloglog.families.averaged import invert_mixed
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.prediction.outcomes import Outcome

Method = Callable[[Predictive], np.ndarray]


def pooled(outcome: Outcome, method: Method, width: int = 1) -> np.ndarray:
    """The mean over the draws of something that takes ``width`` numbers for each row."""
    with np.errstate(all="ignore"):
        total: Any = sum(method(batch).sum(axis=0) for batch in outcome.batches(width))
    return _by_row(outcome, total / outcome.evaluator.n_draws)


def log_pooled(outcome: Outcome, method: Method) -> np.ndarray:
    """As `pooled`, of logarithms."""
    total: Any = -np.inf
    with np.errstate(all="ignore"):
        for batch in outcome.batches(1):
            total = np.logaddexp(total, np.logaddexp.reduce(method(batch), axis=0))
    return _by_row(outcome, total - np.log(outcome.evaluator.n_draws))


def pooled_cdf(outcome: Outcome, values: np.ndarray) -> np.ndarray:
    return pooled(outcome, lambda batch: batch.cdf(values), values.shape[-1])


def pooled_quantiles(outcome: Outcome, q: np.ndarray) -> np.ndarray:
    """By row and level. Each step of the search is a pass over the draws."""
    first = next(outcome.batches(q.shape[-1]))
    with np.errstate(all="ignore"):
        guess = _by_row(outcome, np.median(first.quantiles(q), axis=0))
        return invert_mixed(lambda x: pooled_cdf(outcome, x), q, guess, first)


def _by_row(outcome: Outcome, values: np.ndarray) -> np.ndarray:
    return np.broadcast_to(values, (outcome.evaluator.n_rows, *values.shape[1:]))
