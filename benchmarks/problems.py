"""Simulated problems, whose truth is known."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

BASELINE = np.array([-1.2, -0.7, -0.2])


@dataclass(frozen=True)
class Regression:
    """Covariates and an outcome. `truth` holds each row's class probabilities or mean."""

    outcome: Literal["ordinal", "binary", "normal"]
    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray | None = None


@dataclass(frozen=True)
class Survival:
    """Covariates and right-censored times."""

    X: pd.DataFrame
    time: np.ndarray
    event: np.ndarray

    def rows(self, chosen: np.ndarray) -> "Survival":
        """Keep the rows of a boolean mask."""
        X = self.X[chosen].reset_index(drop=True)
        return Survival(X, self.time[chosen], self.event[chosen])


def friedman(X: np.ndarray) -> np.ndarray:
    """Friedman's function of the first five columns."""
    x0, x1, x2, x3, x4 = X.T[:5]
    return 10 * np.sin(np.pi * x0 * x1) + 20 * (x2 - 0.5) ** 2 + 10 * x3 + 5 * x4


def log_risk(X: np.ndarray) -> np.ndarray:
    """Friedman's function, scaled to about mean 0 and variance 1."""
    return (friedman(X) - 14.4) / 4.9


def covariates(rows: int, rng: np.random.Generator) -> np.ndarray:
    """Draw ten uniform columns."""
    return rng.random((rows, 10))


def ordinal_outcome(X: np.ndarray, rng: np.random.Generator, offset: np.ndarray) -> Regression:
    """Draw four ordered classes from the cloglog model with predictor `log_risk(X) + offset`."""
    beyond = np.exp(-np.exp(log_risk(X) + offset)[:, None] * np.exp(BASELINE).cumsum())
    y = (rng.random((len(X), 1)) < beyond).sum(axis=1)
    return Regression("ordinal", X, y, -np.diff(beyond, prepend=1.0, append=0.0))


def ordinal(rows: int, seed: int = 0) -> Regression:
    """The ordinal benchmark."""
    rng = np.random.default_rng(seed)
    return ordinal_outcome(covariates(rows, rng), rng, np.zeros(rows))


def normal(rows: int, seed: int = 0) -> Regression:
    """Friedman's function with standard normal errors."""
    rng = np.random.default_rng(seed)
    X = covariates(rows, rng)
    return Regression("normal", X, rng.normal(friedman(X)), friedman(X))


def widened(problem: Regression, columns: int) -> Regression:
    """Add columns of noise, up to `columns` in all."""
    rows, present = problem.X.shape
    noise = np.random.default_rng(columns).random((rows, columns - present))
    return replace(problem, X=np.hstack([problem.X, noise]))


def proportional_hazards(rows: int, seed: int = 0) -> Survival:
    """Draw times from `true_survival`, censored uniformly on (0, 3)."""
    rng = np.random.default_rng(seed)
    X = covariates(rows, rng)
    time = (rng.exponential(size=rows) / np.exp(log_risk(X))) ** (1 / 1.5)
    end = rng.uniform(0, 3, rows)
    return Survival(pd.DataFrame(X).add_prefix("x"), np.minimum(time, end), time <= end)


def true_survival(X: pd.DataFrame, times: np.ndarray) -> np.ndarray:
    """Weibull survival curves of shape 1.5 with proportional hazards: row, time."""
    return np.exp(-np.exp(log_risk(X.to_numpy()))[:, None] * times**1.5)


def dunson(rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw `x` and `y` from the mixture of Dunson, Pillai and Park (2007)."""
    rng = np.random.default_rng(seed)
    x = rng.random(rows)
    first = rng.random(rows) < np.exp(-2 * x)
    return x, np.where(first, rng.normal(x, 0.1), rng.normal(x**4, 0.2))


def dunson_density(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The true conditional density of `dunson`: x, value."""
    # Imported here to keep SciPy out of the start-up time of samplers that do not need it.
    from scipy.stats import norm

    x = x[:, None]
    weight = np.exp(-2 * x)
    return weight * norm.pdf(values, x, 0.1) + (1 - weight) * norm.pdf(values, x**4, 0.2)
