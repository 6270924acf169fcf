"""Describe the columns that a forest was built on, and encode tables in that layout."""

import difflib
import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cloglog.data.columns import (
    Column,
    decode_column,
    describe_column,
    encode_column,
    label_key,
    read_column,
    require_column_covers,
)
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.data.misread import warn_if_misread
from pymc_cloglog.data.tables import Table, by_number, split_table
from pymc_cloglog.data.values import read_values

_RECORD_VERSION = 1


@dataclass(frozen=True)
class Schema:
    """The names, kinds and levels of a table's columns.

    Attributes
    ----------
    columns : tuple of Column
    named : bool
        False for an array without names, whose columns are called "x0", "x1", and so on.
    """

    columns: tuple[Column, ...]
    named: bool

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names, in order."""
        return tuple(column.name for column in self.columns)

    @property
    def n_levels(self) -> np.ndarray:
        """The number of levels of each unordered category, and 0 for other columns."""
        counts = [len(c.levels) if c.kind == "category" else 0 for c in self.columns]
        return np.array(counts, dtype=np.int64)

    @property
    def n_known(self) -> np.ndarray:
        """The number of levels of each column, ordered or not."""
        return np.array([len(column.levels) for column in self.columns], dtype=np.int64)

    @property
    def fingerprint(self) -> int:
        """A digest of the names, kinds and levels, small enough to be exact as a float64."""
        text = json.dumps([[c.name, c.kind, c.levels] for c in self.columns])
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:6], "big")

    def encode(self, table: Any) -> np.ndarray:
        """Turn new rows into a Fortran-ordered float64 matrix, with NaN for missing values.

        Frames and dicts are matched by name, and their other columns ignored. Arrays are
        matched by position.
        """
        return self.read(split_table(table, "The new data"), extend=False).X

    def read(self, table: Table, extend: bool = True) -> "Encoded":
        """Encode a table. With ``extend``, an unseen level gets a code in the result's schema."""
        given = self._select(table)
        matrix, columns = _empty_matrix(self.names, given), []
        for j, (column, raw) in enumerate(zip(self.columns, given, strict=True)):
            if extend:
                column, matrix[:, j] = read_column(column, raw)
            else:
                matrix[:, j] = encode_column(column, read_values(raw, f"Column {column.name!r}"))
            columns.append(column)
        return Encoded(Schema(tuple(columns), self.named), matrix)

    def spare_keys(self, X: np.ndarray | None = None) -> dict[int, list[int]]:
        """Return the `label_key` of each spare level, by the position of its column.

        Given an encoded matrix ``X``, this leaves out the columns in which no row has a spare
        level.
        """
        return {
            j: [label_key(level) for level in column.spare]
            for j, column in enumerate(self.columns)
            if column.spare and (X is None or np.any(X[:, j] >= len(column.levels)))
        }

    def decode(self, matrix: np.ndarray) -> pd.DataFrame:
        """Turn an encoded matrix back into a frame."""
        matrix = np.asarray(matrix, dtype=np.float64)
        if matrix.ndim != 2 or matrix.shape[1] != len(self.columns):
            raise ValueError(
                f"The matrix must have {len(self.columns)} columns, but has shape {matrix.shape}."
            )
        pairs = zip(self.columns, matrix.T, strict=True)
        return pd.DataFrame({column.name: decode_column(column, x) for column, x in pairs})

    def to_record(self) -> dict[str, Any]:
        """Give the schema in the types of JSON, for a trace. Spare levels are left out."""
        columns = [{"name": c.name, "kind": c.kind, "levels": [*c.levels]} for c in self.columns]
        return {"version": _RECORD_VERSION, "named": self.named, "columns": columns}

    @classmethod
    def from_record(cls, saved: Any) -> "Schema":
        """Read what `to_record` gave."""
        try:
            if saved["version"] <= _RECORD_VERSION:
                return cls(tuple(map(_saved_column, saved["columns"])), bool(saved["named"]))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The trace's record of its columns is damaged: {error!r}") from error
        raise ValueError("The trace's record of its columns is too new. Upgrade pymc-cloglog.")

    def require_covers(self, other: "Schema") -> None:
        """Raise unless a trace with this schema can serve a model with the schema `other`."""
        if self.names != other.names:
            raise ValueError(
                f"The model's columns differ from the trace's: {_difference(self, other)}. "
                "Build the model on the columns that it was fitted with, in the same order."
            )
        for fitted, rebuilt in zip(self.columns, other.columns, strict=True):
            require_column_covers(fitted, rebuilt)

    def _select(self, table: Table) -> list[Any]:
        """Return the columns in the schema's order: by name, else `by_number`, else by position."""
        names = self.names
        if (self.named and table.named) or set(names) <= set(table.names):
            return _select_by_name(table, names)
        _require_width(table, names)
        if (numbered := by_number(table)) is not None:
            return numbered
        if table.named:
            warn(
                "The model was built on columns without names, so the columns "
                f"{first_few(table.names)} are matched by position. Build it on a data frame to "
                "match by name, or pass an array."
            )
        return table.columns


class Encoded(NamedTuple):
    """Rows as numbers, and the schema that says what the numbers mean."""

    schema: Schema
    X: np.ndarray


def read_table(X: Any, names: Sequence[str] | None = None) -> tuple[Schema, np.ndarray]:
    """Read training covariates.

    Parameters
    ----------
    X : data frame, dict of columns, series, array or list of rows
    names : sequence of str, optional
        Names for the columns of an array. A frame keeps its own.

    Returns
    -------
    schema : Schema
    matrix : numpy.ndarray
        The same as ``schema.encode(X)``.
    """
    table = split_table(X, "X")
    if not table.columns:
        raise ValueError("X has no columns. Give at least one covariate.")
    own_names = _column_names(table, names)
    _require_unique(own_names, own_names)
    matrix = _empty_matrix(own_names, table.columns)
    columns = []
    for j, (name, raw) in enumerate(zip(own_names, table.columns, strict=True)):
        values = read_values(raw, f"Column {name!r}")
        column = describe_column(name, values)
        matrix[:, j] = encode_column(column, values)
        warn_if_misread(name, column.levels, values)
        columns.append(column)
    return Schema(tuple(columns), table.named or names is not None), matrix


def _column_names(table: Table, names: Sequence[str] | None) -> list[str]:
    if table.named:
        return table.names
    if names is None:
        return [f"x{j}" for j in range(len(table.columns))]
    if isinstance(names, str) or len(names) != len(table.columns):
        raise ValueError(f"names must list one name for each of X's {len(table.columns)} columns.")
    return [str(name) for name in names]


def _empty_matrix(names: Sequence[str], columns: list[Any]) -> np.ndarray:
    """Return a matrix of shape (rows, columns) to fill. Raise if the columns' lengths differ."""
    n_rows = len(columns[0])
    for name, column in zip(names, columns, strict=True):
        if len(column) != n_rows:
            raise ValueError(
                f"Column {name!r} has {len(column):,} rows, but {names[0]!r} has {n_rows:,}."
            )
    return np.empty((n_rows, len(columns)), order="F")


def _select_by_name(table: Table, names: Sequence[str]) -> list[Any]:
    _require_unique(table.names, names)
    by_name = dict(zip(table.names, table.columns, strict=True))
    if missing := [name for name in names if name not in by_name]:
        close = difflib.get_close_matches(missing[0], by_name.keys() - set(names), n=1)
        hint = f" Is {close[0]!r} meant to be {missing[0]!r}?" if close else ""
        raise ValueError(
            f"The new data lack the column {first_few(missing)}; they have "
            f"{first_few(table.names) or 'none'}.{hint} Give every column that the model was "
            "built on."
        )
    return [by_name[name] for name in names]


def _require_unique(present: Sequence[str], needed: Sequence[str]) -> None:
    counts = Counter(present)
    if repeated := [name for name in dict.fromkeys(needed) if counts[name] > 1]:
        raise ValueError(f"More than one column is named {first_few(repeated)}. Keep only one.")


def _require_width(table: Table, names: Sequence[str]) -> None:
    width = len(table.columns)
    if width != len(names):
        hint = " Give a single row as X[[i]] or df.iloc[[i]]." if width == 1 else ""
        raise ValueError(
            f"The model was built on {len(names)} columns ({first_few(names)}), but the new data "
            f"have {width}.{hint}"
        )


def _difference(fitted: Schema, rebuilt: Schema) -> str:
    """Say how the names of the columns differ between the trace and the model."""
    only_in = {
        "trace": sorted(set(fitted.names) - set(rebuilt.names)),
        "model": sorted(set(rebuilt.names) - set(fitted.names)),
    }
    parts = [f"only the {side} has {first_few(names)}" for side, names in only_in.items() if names]
    if parts:
        return "; ".join(parts)
    was, now = next((a, b) for a, b in zip(fitted.names, rebuilt.names, strict=True) if a != b)
    return f"the order differs, with {now!r} in the place of {was!r}"


def _saved_column(saved: dict[str, Any]) -> Column:
    name, levels = saved["name"], saved["levels"]
    if not isinstance(levels, list) or not all(isinstance(x, str) for x in [name, *levels]):
        raise TypeError("names and levels must be text")
    return Column(name, saved["kind"], tuple(levels))
