"""Read new values for a ``pm.Data`` that is not a forest's table, such as a dose or an index."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import label_key, read_column
from pymc_cloglog.data.messages import first_few, name_rows, refuse_rows
from pymc_cloglog.data.tables import Table, by_number, split_table, unwrap_numbers
from pymc_cloglog.data.values import read_values
from pymc_cloglog.fit.contents import Coding, Fitted, Input
from pymc_cloglog.fit.inputs import input_table

# A new group's code is this number plus a 48-bit hash of its label. So the code is the same in
# every call, is never that of a known group, and is exact as a float64.
_FIRST_NEW_CODE = 2**48
NewLabels = dict[int, Any]  # the label of each new group, by its code


def from_columns(
    fitted: Fitted, names: Sequence[str], by_row: Container[str], table: Table, is_raw: bool
) -> tuple[dict[str, np.ndarray], NewLabels]:
    """Read those of the ``pm.Data`` called ``names`` for which the table has columns.

    Return their values by name, and the labels of any new groups. ``by_row`` names the ``pm.Data``
    that have an entry for each row.

    A column may feed both a forest and a ``pm.Data`` of the same name, which may hold it in other
    units, such as standardised. ``is_raw`` says that such a column is in the forest's units, and
    must be converted for the ``pm.Data``.
    """
    reader, by_name = _Columns(fitted, table, is_raw), {}
    for name in names:
        data_input = fitted.inputs[name]
        if data_input.node.ndim == 0:
            values = reader.scalar(name)
        elif name in by_row and data_input.node.ndim < 3:
            values = reader.vector(name) if data_input.node.ndim == 1 else reader.matrix(name)
        else:
            values = None
        if values is not None:
            by_name[name] = cast_to_input(data_input, values)
    return by_name, reader.labels


class _Columns:
    """Reads the values of ``pm.Data`` from a table. A method returns None if there is no column.

    Attributes
    ----------
    labels : NewLabels
        The new groups that have been met so far.
    """

    def __init__(self, fitted: Fitted, table: Table, is_raw: bool) -> None:
        self._fitted, self._table, self._is_raw = fitted, table, is_raw
        self.labels: NewLabels = {}

    def scalar(self, name: str) -> np.ndarray | None:
        """Return the value of a ``pm.Data`` that is one number. Its column must be constant."""
        if (values := self.vector(name)) is None or not len(values):
            return None
        if len(distinct := np.unique(values)) > 1:
            raise ValueError(
                f"The pm.Data {name!r} is one number, but its column holds {first_few(distinct)}. "
                "Predict for one value at a time, or build the model with one for each row."
            )
        return distinct[0, ...]

    def vector(self, name: str) -> np.ndarray | None:
        """Return a vector from the column of its name or, for an index, from its groups' labels.

        If the table has both the codes and the labels, they must agree.
        """
        data_input, inputs = self._fitted.inputs[name], input_table(self._fitted)
        label = name if name in self._table.names else self._fitted.short_name(name)
        values = self._numbers(name, label) if label in self._table.names else None
        if inputs.label_column(name) not in self._table.names:
            return values
        codes = group_codes(data_input, self._column(data_input.dimension), self.labels)
        if values is not None:
            n = len(data_input.levels)
            differ = np.where(codes < n, values != codes, (values >= 0) & (values < n))
            problem = f"The labels in {data_input.dimension!r} and the codes in {label!r} disagree"
            refuse_rows(differ, problem, f"Drop the column {label!r}: the labels are enough.")
        return codes

    def matrix(self, name: str) -> np.ndarray | None:
        """Return a matrix of shape (rows, columns), if the table has any of its named columns."""
        labels = self._fitted.inputs[name].columns
        if not set(labels) & set(self._table.names):
            return None
        if lacking := [label for label in labels if label not in self._table.names]:
            raise ValueError(f"The new data lack the column {first_few(lacking)} of {name!r}.")
        return np.column_stack([self._numbers(name, label) for label in labels])

    def _column(self, label: str) -> Any:
        if self._table.names.count(label) > 1:
            raise ValueError(f"More than one column is named {label!r}. Rename or drop.")
        return self._table.columns[self._table.names.index(label)]

    def _numbers(self, name: str, label: str) -> np.ndarray:
        """Return the column ``label`` as floats, in the units of the ``pm.Data`` ``name``."""
        data_input, column = self._fitted.inputs[name], self._column(label)
        key = name, label if data_input.columns else self._fitted.short_name(name)
        if self._is_raw and (coding := self._fitted.codings[key]):
            if coding.kind == "unrelated":
                raise ValueError(
                    f"The forest's column {label!r} and the pm.Data {name!r} hold different "
                    "things, so one column cannot give both. Rename one, or give data as a dict by "
                    "the names of the forests and the pm.Data."
                )
            return recoded(data_input, coding, column, self.labels)
        values = unwrap_numbers(read_values(column, f"Column {label!r}"))
        if values.kind not in ("number", "boolean"):
            contents = first_few(values.labels) if values.is_labelled else f"{values.kind}s"
            cure = (
                f" Give the groups' labels as {data_input.dimension!r}."
                if data_input.levels
                else ""
            )
            raise ValueError(f"The new {label!r} must hold numbers, but holds {contents}.{cure}")
        return values.floats


def group_codes(data_input: Input, column: Any, labels: NewLabels) -> np.ndarray:
    """Return each row's position among the known groups, or else the code of its new group.

    The labels of new groups are added to ``labels``.
    """
    groups, codes = read_column(group_column(data_input), column)
    cure = "Give every row its group. An unknown one may have any new label."
    refuse_rows(np.isnan(codes), f"Column {data_input.dimension!r} is missing", cure)
    by_code = [*range(len(data_input.levels)), *(new_code(label, labels) for label in groups.spare)]
    return np.array(by_code, float)[codes.astype(int)]


def group_column(data_input: Input) -> Column:
    """Return the labels of an index's groups, as a column whose levels are in the groups' order."""
    return Column(data_input.dimension, "category", tuple(map(str, data_input.levels)))


def new_code(label: str, labels: NewLabels) -> int:
    """Return the code of a new group, and add its label to ``labels``."""
    labels[code := _FIRST_NEW_CODE + label_key(label)] = label
    return code


def recoded(data_input: Input, coding: Coding, column: Any, labels: NewLabels) -> np.ndarray:
    """Convert the values of a forest's column to those of the ``pm.Data`` of the same name.

    ``coding`` says how the two were related in training. If the ``pm.Data`` is an index, a level
    that it never had becomes a new group, whose label is added to ``labels``.
    """
    extended, x = read_column(coding.column, column)
    values = np.array(coding.apply(x))
    if data_input.is_index and (new := np.isnan(values) & ~np.isnan(x)).any():
        values[new] = [new_code(extended.all_levels[int(code)], labels) for code in x[new]]
    return values if data_input.node.dtype.startswith("float") else values.round(6)


def read_array(fitted: Fitted, name: str, given: Any) -> np.ndarray:
    """Read the whole value of a ``pm.Data``, which the user gave under its name in a dict.

    A frame's columns are matched by name, if the ``pm.Data`` has coordinates for them.
    """
    data_input = fitted.inputs[name]
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        given = np.ma.filled(given.astype(float), np.nan)
    if data_input.node.ndim != 2 or not hasattr(given, "columns"):
        return cast_to_input(data_input, np.asarray(given))
    return cast_to_input(
        data_input,
        np.column_stack(read_columns(name, data_input.columns, split_table(given, name))),
    )


def read_columns(name: str, known: Sequence[str], table: Table) -> list[Any]:
    """Return a table's columns in the order of the matrix ``name``.

    ``known`` holds the names of the matrix's columns, and is empty if it has none. Columns are
    taken by position only if their names cannot mean another order.
    """
    if not set(known).isdisjoint(table.names):
        if wrong := [label for label in known if table.names.count(label) != 1]:
            raise ValueError(
                f"The new {name!r} needs each of the columns {first_few(known)} once, but "
                f"lacks or repeats {first_few(wrong)}."
            )
        return [table.columns[table.names.index(label)] for label in known]
    if (numbered := by_number(table)) is not None:
        return numbered
    if not table.named or (len(table.columns) == 1 and not known):
        return table.columns
    if known:
        raise ValueError(
            f"The new {name!r} needs the columns {first_few(known)}, but has "
            f"{first_few(table.names)}."
        )
    raise ValueError(
        f"The columns of the pm.Data {name!r} have no names, since PyMC drops those of a frame. So "
        f"the new columns ({first_few(table.names)}) cannot be matched to them. Name them, as in "
        f"pm.Data({name!r}, frame, dims=('row', 'column')) with "
        "coords={'column': frame.columns}, or pass an array in the order of training."
    )


def cast_to_input(data_input: Input, values: np.ndarray, allow_missing: bool = False) -> np.ndarray:
    """Return ``values`` in the dtype of a ``pm.Data``, or raise if they do not fit it.

    They must be numbers with the right number of dimensions, whole if the dtype is, and not NaN
    unless ``allow_missing``. An integer index becomes int64, to hold the codes of new groups.
    """
    name, ndim = data_input.node.name, data_input.node.ndim
    try:
        if values.dtype.kind in "mM":
            raise TypeError("dates and durations have no unit here")
        values = values.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The new {name!r} must hold numbers: {error}.") from None
    if values.ndim != ndim:
        raise ValueError(f"The new {name!r} needs {ndim} dimensions, not {values.ndim}.")
    if not allow_missing and np.isnan(values).any():
        where = np.isnan(np.atleast_1d(values))
        rows = name_rows(where.reshape(len(where), -1).any(axis=1))
        raise ValueError(
            f"The new {name!r} has missing values, in {rows}. Drop them, or fill them in."
        )
    with np.errstate(invalid="ignore"):
        cast = values.astype(
            "int64"
            if data_input.is_index and "int" in data_input.node.dtype
            else data_input.node.dtype,
            copy=False,
        )
    if cast.dtype.kind != "f" and not np.array_equal(cast, values):
        raise ValueError(
            f"The pm.Data {name!r} holds {data_input.node.dtype}, which the new values do not fit. "
            "Build the model with floats in it."
        )
    return cast
