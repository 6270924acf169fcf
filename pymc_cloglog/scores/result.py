"""What `score` returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

_HIGHER_IS_BETTER = {"log_score", "concordance", "auc"}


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
        the ``lower`` and ``upper`` ends of a 95% interval.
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
    whole: Mapping[str, float] | None = None,
    targets: Mapping[str, str] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The `table` and `by_row`. ``whole`` holds the scores that are not means over the rows."""
    figures = {name: _mean_and_error(values, weights) for name, values in by_row.items()}
    figures |= {name: (value, np.nan) for name, value in (whole or {}).items()}
    table = pd.DataFrame.from_dict(figures, orient="index", columns=["value", "se"])
    better = {name: "higher" if name in _HIGHER_IS_BETTER else "lower" for name in figures}
    table["better"] = pd.Series(better | dict(targets or {}))
    return table, pd.DataFrame(dict(by_row), index=labels)


def _mean_and_error(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    values, shares = values[weights > 0], weights[weights > 0] / weights.sum()
    mean = shares @ values
    if len(values) < 2 or not np.isfinite(mean):
        return mean, np.nan
    return mean, np.sqrt(shares**2 @ (values - mean) ** 2 / (1 - shares @ shares))
