"""New values for a ``pm.Data`` that is no forest's table."""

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

# The code of a new group is the hash of its label, beyond any number of groups.
_FIRST_NEW_CODE = 2**48
NewLabels = dict[int, Any]  # by code, of the groups that are new


def from_columns(
    fitted: Fitted, names: Sequence[str], by_row: Container[str], table: Table, is_raw: bool
) -> tuple[dict[str, np.ndarray], NewLabels]:
    """Those of these ``pm.Data`` that the table has columns for.

    ``is_raw`` says that a column which a forest has too is in the forest's units.
    """
    reader, found = _Columns(fitted, table, is_raw), {}
    for name in names:
        own = fitted.inputs[name]
        if own.node.ndim == 0:
            values = reader.scalar(name)
        elif name in by_row and own.node.ndim < 3:
            values = reader.vector(name) if own.node.ndim == 1 else reader.matrix(name)
        else:
            values = None
        if values is not None:
            found[name] = fitting(own, values)
    return found, reader.labels


class _Columns:
    def __init__(self, fitted: Fitted, table: Table, is_raw: bool) -> None:
        self._fitted, self._table, self._is_raw = fitted, table, is_raw
        self.labels: NewLabels = {}

    def scalar(self, name: str) -> np.ndarray | None:
        if (values := self.vector(name)) is None or not len(values):
            return None
        if len(distinct := np.unique(values)) > 1:
            raise ValueError(
                f"The pm.Data {name!r} is one number, but its column holds {first_few(distinct)}. "
                "Predict for one value at a time, or build the model with one for each row."
            )
        return distinct[0, ...]

    def vector(self, name: str) -> np.ndarray | None:
        own, inputs = self._fitted.inputs[name], input_table(self._fitted)
        label = name if name in self._table.names else self._fitted.short_name(name)
        values = self._numbers(name, label) if label in self._table.names else None
        if inputs.label_column(name) not in self._table.names:
            return values
        codes = group_codes(own, self._column(own.dimension), self.labels)
        if values is not None:
            n = len(own.levels)
            differ = np.where(codes < n, values != codes, (values >= 0) & (values < n))
            problem = f"The labels in {own.dimension!r} and the codes in {label!r} disagree"
            refuse_rows(differ, problem, f"Drop the column {label!r}: the labels are enough.")
        return codes

    def matrix(self, name: str) -> np.ndarray | None:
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
        own, column = self._fitted.inputs[name], self._column(label)
        key = name, label if own.columns else self._fitted.short_name(name)
        if self._is_raw and (coding := self._fitted.codings[key]):
            if coding.kind == "unrelated":
                raise ValueError(
                    f"The forest's column {label!r} and the pm.Data {name!r} hold different "
                    "things, so one column cannot give both. Rename one, or give data as a dict by "
                    "the names of the forests and the pm.Data."
                )
            return recoded(own, coding, column, self.labels)
        values = unwrap_numbers(read_values(column, f"Column {label!r}"))
        if values.kind not in ("number", "boolean"):
            found = first_few(values.labels) if values.is_labelled else f"{values.kind}s"
            cure = f" Give the groups' labels as {own.dimension!r}." if own.levels else ""
            raise ValueError(f"The new {label!r} must hold numbers, but holds {found}.{cure}")
        return values.floats


def group_codes(own: Input, column: Any, labels: NewLabels) -> np.ndarray:
    """The position of each row's label among the groups. New ones are added to ``labels``."""
    groups, codes = read_column(group_column(own), column)
    cure = "Give every row its group. An unknown one may have any new label."
    refuse_rows(np.isnan(codes), f"Column {own.dimension!r} is missing", cure)
    table = [*range(len(own.levels)), *(new_code(label, labels) for label in groups.spare)]
    return np.array(table, float)[codes.astype(int)]


def group_column(own: Input) -> Column:
    """Return the labels of an index's groups, as a column whose levels are in the groups' order."""
    return Column(own.dimension, "category", tuple(map(str, own.levels)))


def new_code(label: str, labels: NewLabels) -> int:
    """Return the code of a new group, and add its label to ``labels``."""
    labels[code := _FIRST_NEW_CODE + label_key(label)] = label
    return code


def recoded(own: Input, coding: Coding, column: Any, labels: NewLabels) -> np.ndarray:
    """What a ``pm.Data`` holds where the forest's column of its name has these values."""
    extended, x = read_column(coding.column, column)
    values = np.array(coding.apply(x))
    if own.is_index and (new := np.isnan(values) & ~np.isnan(x)).any():
        values[new] = [new_code(extended.all_levels[int(code)], labels) for code in x[new]]
    return values if own.node.dtype.startswith("float") else values.round(6)


def read_array(fitted: Fitted, name: str, given: Any) -> np.ndarray:
    """A frame's columns are matched by name, if the ``pm.Data`` has coordinates for them."""
    own = fitted.inputs[name]
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        given = np.ma.filled(given.astype(float), np.nan)
    if own.node.ndim != 2 or not hasattr(given, "columns"):
        return fitting(own, np.asarray(given))
    return fitting(own, np.column_stack(read_columns(name, own.columns, split_table(given, name))))


def read_columns(name: str, known: Sequence[str], table: Table) -> list[Any]:
    """Return a table's columns in the order of the matrix ``name``, whose own are ``known``.

    Columns are taken by position only if their names cannot mean another order.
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


def fitting(own: Input, values: np.ndarray, allow_missing: bool = False) -> np.ndarray:
    """``values`` in the type of a ``pm.Data``, if that loses nothing."""
    name, ndim = own.node.name, own.node.ndim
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
            "int64" if own.is_index and "int" in own.node.dtype else own.node.dtype, copy=False
        )
    if cast.dtype.kind != "f" and not np.array_equal(cast, values):
        raise ValueError(
            f"The pm.Data {name!r} holds {own.node.dtype}, which the new values do not fit. "
            "Build the model with floats in it."
        )
    return cast
