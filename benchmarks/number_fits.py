"""Each method's predictive quantiles for held-out rows, which have the shape (rows, `LEVELS`)."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks.real_sets import Table
from benchmarks.samplers import SEED
from benchmarks.uci import MOST_ROUNDS, Booster, catboost_normals, ngboost_normals

LEVELS = np.arange(1, 20) / 20
PEERS = "catboost", "ngboost", "boosting"  # Each is a function of this module.


def crps(y: np.ndarray, quantiles: np.ndarray) -> float:
    """Approximate the CRPS by twice the mean pinball loss over the `LEVELS`."""
    error = y[:, None] - quantiles
    return float(2 * np.mean(error * (LEVELS - (error < 0))))


def _as_numbers(fitted: Table, scored: Table) -> list[np.ndarray]:
    """Return both tables with a dummy for each level, and the median for a missing value."""
    both = pd.get_dummies(pd.concat([fitted.X, scored.X]), dtype=float).astype(float)
    return np.split(both.fillna(both[: len(fitted.y)].median()).to_numpy(), [len(fitted.y)])


def _stopped_early(booster: Booster, depth: int, fitted: Table, scored: Table) -> np.ndarray:
    """Choose the rounds on a fifth of the rows, and then fit them all."""
    (X, new), n = _as_numbers(fitted, scored), round(0.8 * len(fitted.y))
    centre, spread = fitted.y.mean(), fitted.y.std()
    y = (fitted.y - centre) / spread
    _, rounds = booster((X[:n], y[:n]), X[n:], depth, 0.03, MOST_ROUNDS, (X[n:], y[n:]))
    normals, _ = booster((X, y), new, depth, 0.03, rounds, None)
    return centre + spread * (normals.mean()[:, None] + np.outer(normals.std(), norm.ppf(LEVELS)))


def catboost(fitted: Table, scored: Table) -> np.ndarray:
    """CatBoost with a mean and a variance, at its default depth."""
    return _stopped_early(catboost_normals, 6, fitted, scored)


def ngboost(fitted: Table, scored: Table) -> np.ndarray:
    """NGBoost with a normal distribution, at its default depth."""
    return _stopped_early(ngboost_normals, 3, fitted, scored)


def boosting(fitted: Table, scored: Table) -> np.ndarray:
    """scikit-learn's histogram boosting, once for each level, stopped early, and sorted."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    options = {"max_iter": 500, "max_depth": 4, "early_stopping": True, "random_state": SEED}
    models = (HistGradientBoostingRegressor("quantile", quantile=q, **options) for q in LEVELS)
    return np.sort([model.fit(fitted.X, fitted.y).predict(scored.X) for model in models], 0).T
