"""The rows that an explanation compares with."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cloglog.data.schema import Encoded
from pymc_cloglog.effects.inputs import Inputs
from pymc_cloglog.prediction.checks import check_rows
from pymc_cloglog.prediction.rows import Rows, read_rows


def read_background(inputs: Inputs, background: Any) -> Rows:
    """A level has the same code in these as in the rows of ``inputs``."""
    trained = inputs.training_rows if background is None else None
    if background is None and trained is None:
        raise ValueError(
            "A loaded fit holds no training rows to compare with. Pass background=, such as a "
            "sample of them."
        )
    try:
        rows = trained or read_rows(inputs.fitted, inputs.needs, background)
        n_rows = check_rows(inputs.fitted, inputs.needs, rows, False)
    except (TypeError, ValueError) as error:
        error.args = (f"background, read as data: {error}",)
        raise
    if not n_rows:
        raise ValueError("background has no rows.")
    own = inputs.rows.tables
    tables = {name: _recoded(table, own.get(name, table)) for name, table in rows.tables.items()}
    return replace(rows, tables=tables)


def _recoded(table: Encoded, like: Encoded) -> Encoded:
    """Each table numbers its new levels as it meets them, so those of ``like`` are put first."""
    X, columns = table.X, list(like.schema.columns)
    for j, column in enumerate(table.schema.columns):
        columns[j] = columns[j].with_spare(column.spare)
        codes = [columns[j].all_levels.index(level) for level in column.spare]
        if codes != list(range(len(column.levels), len(column.all_levels))):
            X, is_new = X.copy(order="F"), X[:, j] >= len(column.levels)
            X[is_new, j] = np.take(codes, X[is_new, j].astype(int) - len(column.levels))
    return Encoded(replace(table.schema, columns=tuple(columns)), X)
