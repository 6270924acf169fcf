"""Predicted probabilities beside what happened, in bins."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

_MOST_BINS = 10
_ROWS_IN_A_BIN = 30
_Z = stats.norm.ppf(0.975)
_FIGURES = ("expected", "observed", "lower", "upper")


def reliability(
    predicted: np.ndarray,
    happened: np.ndarray,
    weights: np.ndarray,
    dim: str,
    labels: Sequence[Any],
) -> xr.Dataset:
    """Rows are binned by their predicted probability. The arrays are (rows, labels)."""
    n_bins = int(np.clip(len(predicted) // _ROWS_IN_A_BIN, 2, _MOST_BINS))
    figures = np.full((len(_FIGURES), len(labels), n_bins), np.nan)
    for k, columns in enumerate(zip(predicted.T, happened.T, weights.T, strict=True)):
        p, y, w = (column[columns[2] > 0] for column in columns)
        if not len(p):
            continue
        bins = np.searchsorted(np.quantile(p, np.arange(1, n_bins) / n_bins), p)
        for b in np.unique(bins):
            own = bins == b
            expected, observed = (np.average(x[own], weights=w[own]) for x in (p, y))
            figures[:, k, b] = expected, observed, *_wilson(observed, _effective_rows(w[own]))
    variables = {name: ((dim, "bin"), x) for name, x in zip(_FIGURES, figures, strict=True)}
    return xr.Dataset(variables, {dim: list(labels)})


def pit_histogram(below: np.ndarray, up_to: np.ndarray, weights: np.ndarray) -> xr.Dataset:
    """Of the probability integral transform, given ``P(Y < y)`` and ``P(Y <= y)`` for each row.

    Where they differ, as for counts, the row is spread evenly between them (Czado, Gneiting and
    Held 2009). The interval is where a calibrated model's shares would lie.
    """
    edges = np.linspace(0, 1, _MOST_BINS + 1)
    widths = np.maximum(up_to - below, 1e-12)
    passed = np.clip((edges[1:-1, None] - below) / widths, 0, 1) @ weights / weights.sum()
    n, share = max(round(_effective_rows(weights)), 1), 1 / _MOST_BINS
    lower, upper = np.divide(stats.binom.interval(0.95, n, share), n)
    figures = np.broadcast_arrays(share, np.diff(passed, prepend=0, append=1), lower, upper)
    variables = {name: ("pit", x.copy()) for name, x in zip(_FIGURES, figures, strict=True)}
    return xr.Dataset(variables, {"pit": edges[:-1] + share / 2})


def _effective_rows(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / (weights @ weights)


def _wilson(share: float, n: float) -> tuple[float, float]:
    middle = (share + _Z**2 / (2 * n)) / (1 + _Z**2 / n)
    half = _Z * np.sqrt(max(share * (1 - share), 0) / n + (_Z / (2 * n)) ** 2) / (1 + _Z**2 / n)
    return middle - half, middle + half
