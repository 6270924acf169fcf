"""Tables of posterior summaries, which several studies print."""

import xarray as xr

from benchmarks import report


def interval(draws: xr.DataArray, digits: int = 2) -> str:
    """The posterior mean of a scalar, and its equal-tailed 95% interval."""
    mean, low, high = float(draws.mean()), *draws.quantile([0.025, 0.975]).values
    return f"{mean:.{digits}f} ({low:.{digits}f}, {high:.{digits}f})"


def additive_fit(r_squared: xr.DataArray, importance: xr.DataArray) -> None:
    """Print a projection's R-squared, with all columns and without each."""
    report.header("additive summary", "R-squared (95% interval)")
    report.row("all columns", interval(r_squared))
    for column in importance["column"].values:
        report.row(f"without {column}", interval(r_squared - importance.sel(column=column)))
