"""The measurements that are each made in a fresh process."""

import os
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.isolation import peak_megabytes
from benchmarks.problems import Regression
from benchmarks.samplers import Fit, Settings, fit, timed

FITTED_ROWS = 1000


class Cost(NamedTuple):
    """CPU seconds of the draws and of the whole process, and peak memory, when a fit ends."""

    sampling_seconds: float
    process_seconds: float
    megabytes: float


class Posterior(NamedTuple):
    """Draws at the first training rows, the posterior mean at any new rows, and their cost."""

    cost: Cost
    fitted: np.ndarray
    predicted: np.ndarray | None
    warnings: Sequence[str]
    tree_bytes: int | None


def start_up(sampler: str, problem: Regression) -> float:
    """CPU seconds from the start of Python to the end of the shortest fit, compilers included."""
    fit(sampler, problem, Settings(chains=1, draws=2))
    spent = os.times()
    return spent.user + spent.system + spent.children_user + spent.children_system


def cost(sampler: str, problem: Regression, settings: Settings) -> Cost:
    """Fit, and keep only the cost."""
    return _cost_so_far(fit(sampler, problem, settings))


def posterior(
    sampler: str, problem: Regression, settings: Settings, new_X: np.ndarray | None = None
) -> Posterior:
    """Fit, and keep what convergence and accuracy are judged on."""
    result = fit(sampler, problem, settings)
    spent = _cost_so_far(result)
    predicted = None if new_X is None else result.predict(new_X).mean(axis=(0, 1))
    fitted = result.fitted(FITTED_ROWS)
    return Posterior(spent, fitted, predicted, result.warnings, result.tree_bytes)


def prediction(sampler: str, problem: Regression, settings: Settings, new_X: np.ndarray) -> float:
    """CPU seconds to predict new rows: the better of two calls, since the first may compile."""
    result = fit(sampler, problem, settings)
    return min(timed(result.predict, new_X)[1] for _ in range(2))


def _cost_so_far(result: Fit) -> Cost:
    # Read first, because timing the draws may take further runs.
    process_seconds, megabytes = time.process_time(), peak_megabytes()
    return Cost(result.sampling_seconds(), process_seconds, megabytes)
