"""New values for a ``pm.Data`` that is no forest's table."""

from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from pymc_cloglog.data import Schema
from pymc_cloglog.data.columns import label_key
from pymc_cloglog.data.containers import Table, split_table
from pymc_cloglog.data.datetimes import floats_to_datetimes
from pymc_cloglog.data.messages import first_few, name_rows, refuse_rows, warn
from pymc_cloglog.data.values import read_values
from pymc_cloglog.data.vectors import unwrap_numbers
from pymc_cloglog.fit.contents import Coding, Fitted, Input

# The code of a new group is the hash of its label, beyond any number of groups.
_FIRST_NEW_CODE = 2**48
Labels = dict[int, Any]  # by code, of the groups that are new


def column_names(fitted: Fitted, name: str) -> list[str]:
    """The columns of a table that may give a ``pm.Data``."""
    own = fitted.inputs[name]
    return [name, fitted.short_name(name), *own.columns, *[own.dimension][: len(own.levels)]]


def from_columns(
    fitted: Fitted, names: Sequence[str], by_row: Container[str], table: Table, is_raw: bool
) -> tuple[dict[str, np.ndarray], Labels]:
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
        self.labels: Labels = {}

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
        own, short = self._fitted.inputs[name], self._fitted.short_name(name)
        label = name if name in self._table.names else short
        values = self._numbers(name, label) if label in self._table.names else None
        if not own.levels or own.dimension not in self._table.names:
            return values
        if sum(other.dimension == own.dimension for other in self._fitted.inputs.values()) > 1:
            return values  # The labels could be meant for any of them.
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


def group_codes(own: Input, column: Any, labels: Labels) -> np.ndarray:
    """The position of each row's label among the groups. New ones are added to ``labels``."""
    values = read_values(column, f"Column {own.dimension!r}")
    if values.kind in ("date", "duration"):
        dates = pd.Series(floats_to_datetimes(values.floats, "M" if values.kind == "date" else "m"))
        values = read_values(dates.astype("category"), own.dimension)
    cure = "Give every row its group. An unknown one may have any new label."
    refuse_rows(np.isnan(values.floats), f"Column {own.dimension!r} is missing", cure)
    values, known = values.as_labelled(), {str(level): k for k, level in enumerate(own.levels)}
    return values.recode(
        [known[str(x)] if str(x) in known else _new_code(x, labels) for x in values.labels]
    )


def _new_code(label: Any, labels: Labels) -> int:
    labels[code := _FIRST_NEW_CODE + label_key(str(label))] = label
    return code


def recoded(own: Input, coding: Coding, column: Any, labels: Labels) -> np.ndarray:
    """What a ``pm.Data`` holds where the forest's column of its name has these values."""
    schema, X = Schema((coding.column,), named=True).read(
        Table([coding.column.name], [column], True)
    )
    values, levels = np.array(coding.apply(X[:, 0])), schema.columns[0].all_levels
    if own.is_index and (new := np.isnan(values) & ~np.isnan(X[:, 0])).any():
        values[new] = [_new_code(levels[int(code)], labels) for code in X[new, 0]]
    return values if own.node.dtype.startswith("float") else values.round(6)


def read_array(fitted: Fitted, name: str, given: Any) -> np.ndarray:
    """A frame's columns are matched by name, if the ``pm.Data`` has coordinates for them."""
    own = fitted.inputs[name]
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        given = np.ma.filled(given.astype(float), np.nan)
    names = _column_names(given) if own.node.ndim == 2 else []
    if not set(own.columns) & set(names):
        values = fitting(own, np.asarray(given))
        if names:
            _check_positions(name, names, values, fitted.data.get(name, values[:0]))
        return values
    if wrong := [label for label in own.columns if names.count(label) != 1]:
        raise ValueError(
            f"The new {name!r} needs each of the columns {first_few(own.columns)} once, but "
            f"lacks or repeats {first_few(wrong)}."
        )
    columns = split_table(given, name).columns
    return fitting(own, np.column_stack([columns[names.index(label)] for label in own.columns]))


def _column_names(given: Any) -> list[str]:
    table = split_table(given, "data") if hasattr(given, "columns") else None
    return table.names if table and table.named else []


def _check_positions(name: str, names: list[str], values: np.ndarray, old: np.ndarray) -> None:
    """PyMC keeps no names of columns. But their values may show that they have moved."""
    if len(names) == old.shape[1] == 1:
        return
    cure = (
        f"Name them, as in pm.Data({name!r}, frame, dims=('row', 'column')) with "
        "coords={'column': frame.columns}, or pass an array in the order of training."
    )
    if len(names) != old.shape[1] or _are_reordered(values, old):
        raise ValueError(
            f"The columns of the new {name!r} ({first_few(names)}) seem to differ in "
            f"number or order from those that it holds, which have no names. {cure}"
        )
    warn(f"The columns of {name!r} have no names, so are matched by position. {cure}")


def _are_reordered(new: np.ndarray, old: np.ndarray, most_rows: int = 200) -> bool:
    if not (new.size and old.size):
        return False
    new = new[:most_rows]
    likeness = np.array(
        [np.mean((new >= x.min()) & (new <= x.max()), 0) + np.isin(new, x).mean(0) for x in old.T]
    )
    own, other = linear_sum_assignment(likeness, maximize=True)
    gains = (likeness[own, other] - likeness[other, other])[own != other]
    return bool((gains > 0).all() and (gains >= 0.5).any())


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
