"""Warn of rows beyond the range of a forest's column, where its trees are flat."""

from collections.abc import Container

import numpy as np
import pandas as pd
from scipy import special

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.messages import warn
from pymc_cloglog.fit.contents import Fitted, Span
from pymc_cloglog.prediction.rows import Rows

# A random split puts so many values beyond one end of a column less often than this,
_CHANCE = 1e-5
# and values within this share of the range from its ends are as good as inside.
_MARGIN = 0.02


def warn_of_extrapolation(fitted: Fitted, *rows: Rows, ignored: Container[str] = ()) -> None:
    found = {}
    for name, (schema, X) in (pair for own in rows for pair in own.tables.items()):
        for j, column in enumerate(schema.columns):
            if column.has_levels or column.name in ignored:
                continue
            if _is_beyond(span := fitted.spans[name, j], X[:, j]):
                new = _range(column, np.nanmin(X[:, j]), np.nanmax(X[:, j]))
                fit = _range(column, span.low, span.high)
                found[column.name] = f"{column.name!r} was fitted on {fit}, and is asked for {new}"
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
