"""Warn of rows unlike any in training: beyond a column's range, or without its values."""

from collections.abc import Container

import numpy as np
import pandas as pd
from scipy import special

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.fit.contents import Fitted, Span
from pymc_cloglog.prediction.rows import Rows

# A random split puts so many values beyond one end of a column less often than this,
_CHANCE = 1e-5
# and values within this share of the range from its ends are as good as inside.
_MARGIN = 0.02


def warn_of_extrapolation(fitted: Fitted, *rows: Rows, ignored: Container[str] = ()) -> None:
    found, empty = {}, dict[str, None]()
    for name, (schema, X) in (pair for own in rows for pair in own.tables.items()):
        for j, column in enumerate(schema.columns):
            if column.name in ignored:
                continue
            # One row may well lack a value. The grid ends with NaN if any training row did.
            is_empty = len(X) > 1 and np.isnan(X[:, j]).all()
            if is_empty and not np.isnan(fitted.spans[name, j].grid).any():
                empty[column.name] = None
            if column.has_levels:
                continue
            if _is_beyond(span := fitted.spans[name, j], X[:, j]):
                new = _range(column, np.nanmin(X[:, j]), np.nanmax(X[:, j]))
                fit = _range(column, span.low, span.high)
                found[column.name] = f"{column.name!r} was fitted on {fit}, and is asked for {new}"
    if empty:
        warn(
            f"Column {first_few(list(empty))} is missing in every row, but had no missing value in "
            "training. The trees have not learned what that means, so these predictions ignore the "
            "column, and their intervals are wider. Check how the column was read or joined."
        )
    if found:
        warn(
            f"Column {'; column '.join(found.values())}. Trees are flat beyond their rows, so "
            "these predictions ignore any trend, and their intervals are too narrow. To "
            "extrapolate, add a linear term in that column: pm.Normal('slope') * pm.Data('t', t)."
        )


def _is_beyond(span: Span, x: np.ndarray) -> bool:
    margin = _MARGIN * (span.high - span.low)
    sides = x < span.low - margin, x > span.high + margin
    if span.is_linear or span.distinct < 2 or not (sides[0] | sides[1]).any():
        return False
    if 2 * np.count_nonzero((x < span.far[0]) | (x > span.far[1])) > len(x):
        return True
    # The chance that the k largest of all the values are new ones, if they were dealt at random.
    new, k = len(np.unique(x)), max(len(np.unique(x[side])) for side in sides)
    log_chance = special.betaln(new + span.distinct - k + 1, k) - special.betaln(new - k + 1, k)
    return bool(log_chance < np.log(_CHANCE))


def _range(column: Column, low: float, high: float) -> str:
    ends = pd.Series(decode_column(column, np.array([low, high])))
    texts = [
        f"{x:.6g}" if column.kind == "number" else str(x).removesuffix(" 00:00:00") for x in ends
    ]
    return " to ".join(dict.fromkeys(texts))
