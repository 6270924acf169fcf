"""The posterior predictive distribution: the mean over draws of each draw's distribution.

Each ``method`` takes a distribution, and the same rows of each of the ``columns``.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_cloglog.families.averaged import invert_mixed
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.prediction.evaluation import Batch
from pymc_cloglog.prediction.outcomes import Outcome

Method = Callable[..., np.ndarray]


def pooled(outcome: Outcome, method: Method, width: int = 1) -> np.ndarray:
    """The mean over the draws of something that takes ``width`` numbers for each row."""
    outcome.evaluation.refine(partial(_call, outcome, method, ()), width)
    return _total(outcome, np.add, method, (), width) / outcome.evaluation.n_draws


def log_pooled(outcome: Outcome, method: Method, *columns: np.ndarray) -> np.ndarray:
    """As `pooled`, of one logarithm for each row."""
    outcome.evaluation.refine(partial(_call, outcome, method, columns), logs=True)
    return _total(outcome, np.logaddexp, method, columns, 1) - np.log(outcome.evaluation.n_draws)


def pooled_cdf(outcome: Outcome, values: np.ndarray) -> np.ndarray:
    """``values`` are by row. Call `Outcome.refine_cdf` first."""
    total = _total(outcome, np.add, lambda d, x: d.cdf(x), (values,), values.shape[-1])
    return total / outcome.evaluation.n_draws


def pooled_quantiles(outcome: Outcome, q: np.ndarray) -> np.ndarray:
    """By row and level. Each step of the search is a pass over the draws."""
    outcome.refine_cdf()
    first, guesses = first_distribution(outcome), []
    with np.errstate(all="ignore"):
        for batch in outcome.batches(q.shape[-1], first_only=True):
            found = outcome.distribution(batch).quantiles(batch.take(q) if q.ndim > 1 else q)
            guesses.append((batch.rows, np.median(found, axis=0)))
        guess = np.empty((outcome.evaluation.n_rows, *found.shape[2:]))
        for rows, own in guesses:
            guess[rows] = own
        return invert_mixed(partial(pooled_cdf, outcome), q, guess, first)


def first_distribution(outcome: Outcome) -> Predictive:
    """To ask whether it is discrete, and where it ends."""
    for batch in outcome.batches(1, first_only=True):
        return outcome.distribution(batch)
    raise ValueError("data has no rows.")


def _call(
    outcome: Outcome, method: Method, columns: tuple[np.ndarray, ...], batch: Batch
) -> np.ndarray:
    return method(outcome.distribution(batch), *map(batch.take, columns))


def _total(
    outcome: Outcome, add: np.ufunc, method: Method, columns: tuple[np.ndarray, ...], width: int
) -> np.ndarray:
    total = None
    with np.errstate(all="ignore"):
        for batch in outcome.batches(width):
            part = add.reduce(_call(outcome, method, columns, batch), axis=0)
            if total is None:
                total = np.full((outcome.evaluation.n_rows, *part.shape[1:]), add.identity, float)
            total[batch.rows] = add(total[batch.rows], part)
    if total is None:
        raise ValueError("data has no rows.")
    return total
