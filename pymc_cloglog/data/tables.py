"""Split any kind of table into its columns, and read an argument that is a single column.

Rows are always paired by position, never by label. Two pandas objects whose indexes disagree are
therefore refused.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.values import Values, as_array, column_name, read_values


class Table(NamedTuple):
    """A table's columns, each still in the user's container, so that unused ones are never read.

    Attributes
    ----------
    names : list of str
        The columns' names. The list is empty for a plain array or an unnamed series.
    columns : list
        One series, array or list for each column.
    named : bool
        Whether the user chose the names. A pandas frame with the default labels 0, 1, ... has
        ``names``, but is not ``named``.
    """

    names: list[str]
    columns: list[Any]
    named: bool


def split_table(table: Any, what: str) -> Table:
    """Split a frame, dict, series, array, or list of rows or records; `what` names it in errors."""
    if isinstance(table, nw.DataFrame | nw.Series):
        table = table.to_native()
    if isinstance(table, list | tuple) and table and all(isinstance(x, Mapping) for x in table):
        table = _from_records(table, what)
    if isinstance(table, pd.DataFrame):
        return _from_columns(list(table.columns), [column for _, column in table.items()])
    if isinstance(table, Mapping):
        return _from_columns(list(table), _dict_columns(table))
    if isinstance(table, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _from_series(getattr(table, "name", None), table)
    wrapped = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(f"{what} is a lazy frame. Call .collect() or .compute() on it first.")
    if isinstance(wrapped, nw.DataFrame):
        return _from_columns(wrapped.columns, [c.to_native() for c in wrapped.iter_columns()])
    if isinstance(wrapped, nw.Series):
        return _from_series(wrapped.name, table)
    return _split_array(table, what)


def _split_array(table: Any, what: str) -> Table:
    if hasattr(table, "toarray"):
        raise TypeError(f"{what} is a sparse matrix. Call .toarray() on it first.")
    array = as_array(table)
    if array.ndim == 0:
        raise TypeError(
            f"{what} must be an array, a list, a series or a data frame with one entry per row, "
            f"not {type(table).__name__}."
        )
    if array.ndim > 2:
        raise ValueError(f"{what} must have one or two dimensions, but has shape {array.shape}.")
    if array.dtype.names:
        return _from_columns(list(array.dtype.names), [array[name] for name in array.dtype.names])
    columns = [array] if array.ndim == 1 else list(array.T)
    return Table([], columns, named=False)


def _from_records(records: Sequence[Mapping], what: str) -> dict[Any, list[Any]]:
    """Turn a list of dicts, one for each row, into a dict of columns.

    A key that some rows lack raises, since that is more likely a mistake than a missing value.
    """
    names = dict.fromkeys(name for record in records for name in record)
    for name in names:
        lacking = np.array([name not in record for record in records])
        refuse_rows(lacking, f"{what} lacks the key {name!r}", "Give None for a missing value.")
    return {name: [record[name] for record in records] for name in names}


def _dict_columns(table: Mapping) -> list[Any]:
    """Return a dict's columns, with each single value repeated down the rows."""
    index = row_labels(table)
    for name, column in table.items():
        require_same_index(index, f"column {name!r}", column)
    n_rows = next((len(c) for c in table.values() if not is_single(c)), 1)
    return [repeated(c, n_rows) if is_single(c) else c for c in table.values()]


def _from_series(name: Any, column: Any) -> Table:
    named = isinstance(name, str) and name != ""
    return Table([name] if named else [], [column], named)


def _from_columns(labels: list[Any], columns: list[Any]) -> Table:
    return Table(list(map(column_name, labels)), columns, labels != list(range(len(labels))))


def by_number(table: Table) -> list[Any] | None:
    """Return the columns sorted by name if their names are 0, 1, 2, ... in any order, or None."""
    numbers = list(map(str, range(len(table.columns))))
    if set(table.names) != set(numbers):
        return None
    by_name = dict(zip(table.names, table.columns, strict=True))
    return [by_name[number] for number in numbers]


def is_single(value: Any) -> bool:
    """Return whether ``value`` is one value, to be repeated down the rows, and not a column."""
    return pd.api.types.is_scalar(value) or getattr(value, "ndim", None) == 0


def repeated(value: Any, n_rows: int) -> np.ndarray:
    """Return a column that repeats one value. A NumPy value, such as a date, keeps its dtype."""
    is_typed = isinstance(value, np.generic | np.ndarray)
    return np.full(n_rows, value, dtype=None if is_typed else object)


def row_labels(table: Any) -> pd.Index | None:
    """Return the index of a pandas object, or of the first one in a dict; otherwise None."""
    candidates = table.values() if isinstance(table, Mapping) else [table]
    return next((c.index for c in candidates if isinstance(c, pd.Series | pd.DataFrame)), None)


def require_same_index(index: pd.Index | None, argument: str, values: Any) -> None:
    """Raise if `values`, named `argument`, is a pandas object whose index is not `index`."""
    labels = row_labels(values)
    if index is None or labels is None or labels.equals(index):
        return
    if len(labels) != len(index):
        raise ValueError(
            f"{argument} has {len(labels):,} rows, but the other data have {len(index):,}, so its "
            "index differs. Take both from the same rows of one frame."
        )
    if labels.tolist() == index.tolist():  # the same labels in another dtype
        return
    raise ValueError(
        f"The index of {argument} ({first_few(labels)}) differs from that of the other data "
        f"({first_few(index)}), and rows are paired by position. Align it with .loc[X.index], "
        "or pass .to_numpy() if the rows are already in the same order."
    )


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
