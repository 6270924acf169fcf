"""Build the `Scores` that `score` returns: its tables, and its bins for the calibration plot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

_HIGHER_IS_BETTER = {"log_score", "concordance", "auc"}
_MOST_BINS = 10  # A PIT histogram always has this many.
_ROWS_IN_A_BIN = 30
_Z = stats.norm.ppf(0.975)
_FIGURES = ("expected", "observed", "lower", "upper")


@dataclass(frozen=True, repr=False, eq=False)
class Scores:
    """Scores on held-out rows. Print it, or index it by a score's name.

    Attributes
    ----------
    table : pandas.DataFrame
        By name, each score's ``value``, its standard error ``se`` over the rows, and which values
        are ``better``.
    by_row : pandas.DataFrame
        Each row's part in the scores that are means over the rows. Compare two models by the
        differences of these.
    by_time : pandas.Series or None
        For survival, the Brier score at each time.
    calibration : xarray.Dataset or None
        What `plot_calibration` draws: the ``expected`` and ``observed`` shares in each bin, and
        the ``lower`` and ``upper`` ends of a 95% interval. That surrounds the observed share, or
        in a PIT histogram the expected one.
    """

    table: pd.DataFrame
    by_row: pd.DataFrame
    by_time: pd.Series | None = None
    calibration: xr.Dataset | None = None

    def __getitem__(self, name: str) -> float:
        if name not in self.table.index:
            raise KeyError(f"There is no score {name!r}, only {list(self.table.index)}.")
        return float(self.table.loc[name, "value"])

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format, na_rep="")


def tabulate(
    by_row: Mapping[str, np.ndarray],
    labels: np.ndarray,
    weights: np.ndarray,
    overall: Mapping[str, float] | None = None,
    targets: Mapping[str, str] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the ``table`` and the ``by_row`` of `Scores`.

    ``by_row`` holds each score that is a mean over the rows, as an array of shape (rows,), and
    ``labels`` names those rows. ``overall`` holds the other scores, such as the concordance, which
    get no standard error. ``targets`` gives the best value of any score for which neither higher
    nor lower is better.
    """
    figures = {name: _mean_and_error(values, weights) for name, values in by_row.items()}
    figures |= {name: (value, np.nan) for name, value in (overall or {}).items()}
    table = pd.DataFrame.from_dict(figures, orient="index", columns=["value", "se"])
    better = {name: "higher" if name in _HIGHER_IS_BETTER else "lower" for name in figures}
    table["better"] = pd.Series(better | dict(targets or {}))
    return table, pd.DataFrame(dict(by_row), index=labels)


def _mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean and its standard error, over the rows of positive weight.

    The error is NaN if there is only one such row, or if the mean is not finite.
    """
    values, shares = values[weights > 0], weights[weights > 0] / weights.sum()
    mean = shares @ values
    if len(values) < 2 or not np.isfinite(mean):
        return mean, np.nan
    return mean, np.sqrt(shares**2 @ (values - mean) ** 2 / (1 - shares @ shares))


def reliability(
    predicted: np.ndarray,
    happened: np.ndarray,
    weights: np.ndarray,
    dim: str,
    labels: Sequence[Any],
) -> xr.Dataset:
    """Compare predicted probabilities with observed shares, in bins of about equally many rows.

    The three arrays have shape (rows, labels), with a column for each class or time. They hold the
    predicted probability of an event, whether it happened, and the row's weight. The result has the
    dimensions ``dim`` and "bin", and is NaN in a bin without rows.
    """
    n_bins = int(np.clip(len(predicted) // _ROWS_IN_A_BIN, 2, _MOST_BINS))
    figures = np.full((len(_FIGURES), len(labels), n_bins), np.nan)
    for k in range(len(labels)):
        counted = weights[:, k] > 0
        p, y, w = predicted[counted, k], happened[counted, k], weights[counted, k]
        if not len(p):
            continue
        bins = np.searchsorted(np.quantile(p, np.arange(1, n_bins) / n_bins), p)
        for b in np.unique(bins):
            in_bin = bins == b
            expected, observed = (np.average(x[in_bin], weights=w[in_bin]) for x in (p, y))
            figures[:, k, b] = expected, observed, *_wilson(observed, _effective_rows(w[in_bin]))
    variables = {name: ((dim, "bin"), x) for name, x in zip(_FIGURES, figures, strict=True)}
    return xr.Dataset(variables, {dim: list(labels)})


def pit_histogram(below: np.ndarray, up_to: np.ndarray, weights: np.ndarray) -> xr.Dataset:
    """Return the histogram of the probability integral transform (PIT), which should be flat.

    ``below`` is ``P(Y < y)`` and ``up_to`` is ``P(Y <= y)``, each of shape (rows,). Where they
    differ, as for counts, the row's weight is spread evenly between them (Czado, Gneiting and Held
    2009). So a row with 0.1 and 0.3 puts half its weight in the second of the ten bins, and half in
    the third. The interval is where a calibrated model's share of a bin would lie 95% of the time.
    """
    edges = np.linspace(0, 1, _MOST_BINS + 1)
    widths = np.maximum(up_to - below, 1e-12)
    cumulative = np.clip((edges[1:-1, None] - below) / widths, 0, 1) @ weights / weights.sum()
    n, share = max(round(_effective_rows(weights)), 1), 1 / _MOST_BINS
    lower, upper = np.divide(stats.binom.interval(0.95, n, share), n)
    figures = np.broadcast_arrays(share, np.diff(cumulative, prepend=0, append=1), lower, upper)
    variables = {name: ("pit", x.copy()) for name, x in zip(_FIGURES, figures, strict=True)}
    return xr.Dataset(variables, {"pit": edges[:-1] + share / 2})


def _effective_rows(weights: np.ndarray) -> float:
    """Return Kish's effective sample size, which is the number of rows if all weigh the same."""
    return weights.sum() ** 2 / (weights @ weights)


def _wilson(share: float, n: float) -> tuple[float, float]:
    """Return Wilson's 95% interval for a share that was observed among ``n`` rows."""
    middle = (share + _Z**2 / (2 * n)) / (1 + _Z**2 / n)
    half = _Z * np.sqrt(max(share * (1 - share), 0) / n + (_Z / (2 * n)) ** 2) / (1 + _Z**2 / n)
    return middle - half, middle + half
