"""What it means for the answers that the chains disagree about an outcome."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.diagnostics.quantities import Line, own_rows, sample_of
from pymc_cloglog.fit.contents import Fitted
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.prediction.chains import FAR_APART, r_hats, rerun_distance

# A kind of row is named if it goes with the disagreement by so many standard errors.
_CLEAR = 3.5
_CUTS = np.linspace(0.1, 0.9, 9)


def consequences(fitted: Fitted, line: Line) -> str:
    """Empty unless the line is of an outcome, and the chains are far apart at some of its rows."""
    name, quantity, draws = line
    if name not in fitted.likelihoods or "row" not in draws.dims:
        return ""
    n = draws.sizes["row"]
    if not (apart := (r_hats(draws).reshape(n, -1) > FAR_APART).any(axis=1)).any():
        return ""
    mean = draws.mean("row")
    average = np.nanmax(r_hats(mean), initial=1.0)
    moves = rerun_distance(draws).reshape(n, -1).max(axis=1)
    kind, verdict = _kind(fitted, name, apart), "disagree too" if average > FAR_APART else "agree"
    return (
        f"The chains disagree on {apart.sum()} of the {n} rows checked{kind}. On the average "
        f"{quantity} they {verdict} (R-hat {average:.2f}). In another run, a typical row's "
        f"{quantity} would move by about "
        f"{np.median(moves):.2g}, the worst by {moves.max():.2g}, and the average by "
        f"{rerun_distance(mean).max():.2g}."
    )


def _kind(fitted: Fitted, name: str, apart: np.ndarray) -> str:
    """The one condition on a forest's column that best tells those rows from the rest."""
    parameters, best, found = fitted.likelihoods[name].parameters, _CLEAR, ""
    tables = own_rows(fitted, parameters).tables
    for forest in needs_of(fitted, parameters).row_forests if not apart.all() else ():
        schema, X = tables[forest]
        X = X[sample_of(len(X), len(apart))]
        for column, x in zip(schema.columns, X.T, strict=True) if len(X) == len(apart) else ():
            for condition, holds in _conditions(column, x):
                score = np.corrcoef(holds, apart)[0, 1] * len(x) ** 0.5 if np.ptp(1 * holds) else 0
                if score > best and holds[apart].mean() > 0.5:
                    best, found = score, f", mostly where {column.name!r} is {condition}"
    return found or ("" if apart.all() else ", of no one kind")


def _conditions(column: Column, x: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    yield "missing", np.isnan(x)
    seen = x[~np.isnan(x)]
    if not column.has_levels and len(seen):
        seen = np.quantile(seen, _CUTS, method="nearest")
    points = np.unique(seen)
    for point, label in zip(points, pd.Series(decode_column(column, points)), strict=True):
        text = f"{label:.3g}" if column.kind == "number" else str(label).removesuffix(" 00:00:00")
        if column.has_levels:
            yield repr(text), x == point
        else:
            yield from ((f"{text} or more", x >= point), (f"{text} or less", x <= point))
