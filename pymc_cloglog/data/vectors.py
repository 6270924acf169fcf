"""An argument with one value per row, such as an outcome."""

from typing import Any

import numpy as np

from pymc_cloglog.data.containers import split_table
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.data.values import Values, read_values


def read_vector(data: Any, argument: str) -> Values:
    """Read a list, array, series or one-column frame that has no missing values."""
    values = read_vector_with_missing(data, argument)
    refuse_rows(
        np.isnan(values.floats),
        f"{argument} is missing",
        "Drop those rows from all of the data; the fitted model can still predict them.",
    )
    return values


def read_vector_with_missing(data: Any, argument: str) -> Values:
    """Read a list, array, series or one-column frame; missing values become NaN."""
    columns = split_table(data, argument).columns
    if len(columns) != 1:
        raise ValueError(f"{argument} must be one column, but has {len(columns)}.")
    return read_values(columns[0], argument)


def unwrap_numbers(values: Values) -> Values:
    """Turn a categorical of numbers or booleans into those; leave anything else as it is."""
    if not values.is_labelled or any(isinstance(label, str) for label in values.labels):
        return values
    boolean = bool(values.labels) and all(isinstance(label, bool) for label in values.labels)
    kind: Any = "boolean" if boolean else "number"
    return Values(kind, values.recode(values.labels), source=values.source)
