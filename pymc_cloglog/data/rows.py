"""Rows are paired by position, so pandas indexes that disagree are refused."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_cloglog.data.messages import first_few


def row_labels(table: Any) -> pd.Index | None:
    """Return the index of a pandas object, or of the first one in a dict; otherwise None."""
    candidates = table.values() if isinstance(table, Mapping) else [table]
    return next((c.index for c in candidates if isinstance(c, pd.Series | pd.DataFrame)), None)


def require_same_index(index: pd.Index | None, argument: str, values: Any) -> None:
    """Raise if `values`, named `argument`, is a pandas object whose index is not `index`."""
    own = row_labels(values)
    if index is None or own is None or own.equals(index):
        return
    if len(own) != len(index):
        raise ValueError(
            f"{argument} has {len(own):,} rows, but the other data have {len(index):,}, so its "
            "index differs. Take both from the same rows of one frame."
        )
    if own.tolist() == index.tolist():  # the same labels in another dtype
        return
    raise ValueError(
        f"The index of {argument} ({first_few(own)}) differs from that of the other data "
        f"({first_few(index)}), and rows are paired by position. Align it with .loc[X.index], "
        "or pass .to_numpy() if the rows are already in the same order."
    )
