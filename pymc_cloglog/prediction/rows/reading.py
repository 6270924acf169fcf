"""The rows of a prediction: any table or dict in, a value for each of the fit's inputs out."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.data import require_same_index, row_labels
from pymc_cloglog.data.labels import simplify
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.schema import Encoded
from pymc_cloglog.data.tables import Table, is_single, split_table
from pymc_cloglog.data.values import column_name
from pymc_cloglog.expressions.node import in_order, leaves
from pymc_cloglog.fit.contents import Fitted
from pymc_cloglog.fit.inputs import input_table
from pymc_cloglog.fit.needs import Needs, inputs_behind
from pymc_cloglog.fit.training import forest_rows
from pymc_cloglog.forests.values import check_rows
from pymc_cloglog.prediction.rows.data_values import (
    fitting,
    from_columns,
    new_code,
    read_array,
    read_columns,
)

# A forest whose rows are made by these operations alone has the very columns that the user holds.
_REARRANGING = ("data", "constant", "transpose", "join", "index", "cast")


@dataclass(frozen=True)
class Rows:
    """The value of each input. New rows may lack some, which `Evaluation` reports."""

    data: dict[str, np.ndarray]  # by pm.Data
    tables: dict[str, Encoded]  # by forest
    given: frozenset[str] = frozenset()  # the names of those that the user gave
    is_new: bool = False  # or else the training rows, perhaps with other values
    n: int | None = None
    index: pd.Index | None = None
    table: Table | None = None  # the user's columns, also those that nothing reads
    labels: dict[int, Any] = field(default_factory=dict)  # by code, of the groups that are new
    # By `forest_key`, values by draw and row that the caller has worked out.
    supplied: dict[str, np.ndarray] = field(default_factory=dict)


class SameRows(dict[str, Any]):
    """A dict of data that changes the training rows, and does not replace them."""


def read_rows(fitted: Fitted, needs: Needs, data: Any) -> Rows:
    """``data`` as the prediction functions take it, with the fit's own values for the rest."""
    if isinstance(data, Rows):
        return with_tables(fitted, needs, data)
    rows = Rows({}, {}) if data is None else read_given(fitted, needs, data)
    kept = {x: v for x, v in fitted.data.items() if not (rows.is_new and x in needs.row_inputs)}
    return with_tables(fitted, needs, replace(rows, data=kept | rows.data))


def with_tables(fitted: Fitted, needs: Needs, rows: Rows) -> Rows:
    """Add the rows of each forest that has none yet, if the ``pm.Data`` behind it are there."""
    tables = dict(rows.tables)
    for name in set(needs.forests) - tables.keys():
        forest = fitted.forests[name]
        if all(data in rows.data for data in inputs_behind(forest)):
            check_rows(name, forest.built, X := forest_rows(forest, rows.data))
            alike = all(map(_have_same_codes, forest.schema.columns, forest.built.columns))
            X = X if alike else forest.schema.encode(forest.built.decode(X))
            tables[name] = Encoded(forest.schema, X)
    return rows if tables.keys() == rows.tables.keys() else replace(rows, tables=tables)


def training_rows(fitted: Fitted, needs: Needs) -> Rows | None:
    """Return the rows of the fit, whatever the model holds by now. A loaded fit has none."""
    if not needs.row_inputs.keys() <= fitted.data.keys():
        return None
    replaced = replaced_inputs(fitted, needs)
    data = {**fitted.data, **{name: fitted.trained[name] for name in replaced}}
    forests = {name: fitted.forests[name] for name in needs.row_forests}
    # These rows come from the trace, so they already have its codes for the levels.
    tables = {
        name: Encoded(forest.schema, forest_rows(forest, data))
        for name, forest in forests.items()
        if set(replaced) & set(inputs_behind(forest))
    }
    return with_tables(fitted, needs, Rows(data, tables))


def replaced_inputs(fitted: Fitted, needs: Needs) -> list[str]:
    """Return the per-row ``pm.Data`` that have been given other values since the fit."""
    names = [] if fitted.is_loaded else needs.row_inputs
    return [name for name in names if fitted.trained[name] is not fitted.data[name]]


def with_unknown_groups(fitted: Fitted, needs: Needs, rows: Rows, n_rows: int) -> Rows:
    """Put every row in a new group, for each index of groups that the rows leave out."""
    data, labels, inputs = dict(rows.data), dict(rows.labels), input_table(fitted)
    # A column such as "Clinic" is a slip for "clinic", which must not pass for leaving it out.
    spelt = {simplify(name) for name in (rows.table.names if rows.table else ())}
    for index in (x for own in needs.lookups if own.ends for x in leaves([own.groups], "data")):
        name, own = index.name, fitted.inputs[index.name]
        is_slip = not spelt.isdisjoint(map(simplify, [name, *inputs.names_of(name)]))
        if name not in data and own.is_index and index.ndim == 1 and not is_slip:
            data[name] = fitting(own, np.full(n_rows, new_code("(not given)", labels)))
    return replace(rows, data=data, labels=labels)


def _have_same_codes(first: Any, second: Any) -> bool:
    return first.all_levels == second.all_levels


def read_given(fitted: Fitted, needs: Needs, data: Any) -> Rows:
    """Only what ``data`` itself gives."""
    return _Given(fitted, needs, data).rows()


class _Given:
    """Sorts the entries of ``data`` into tables of forests, whole arrays, and columns."""

    def __init__(self, fitted: Fitted, needs: Needs, data: Any) -> None:
        self._fitted, self._needs, self._data = fitted, needs, data
        self._inputs = input_table(fitted)
        self._nested: dict[str, Any] = {}  # by forest
        self._arrays: dict[str, Any] = {}  # by pm.Data
        self._is_dict = isinstance(data, Mapping)
        columns = self._sort_entries(data) if self._is_dict else data
        self._table = split_table(columns, "data")
        if not self._is_dict:
            self._give_to_sources(data)
        self._fed = [name for name in needs.forests if self._reads_columns(name)]
        self._is_table = bool(self._fed) or not self._is_dict
        self._all_single = self._is_dict and all(map(is_single, columns.values()))
        if self._is_dict:
            self._require_known(data)
        elif not (self._fed or self._arrays or self._table.named):
            raise ValueError(
                "No forest here can take a table without names. Give data by the names of the "
                f"model's pm.Data: {self._data_names()}."
            )

    def rows(self) -> Rows:
        fitted, needs = self._fitted, self._needs
        tables = {
            x: self._encoded(x, split_table(t, f"data[{x!r}]")) for x, t in self._nested.items()
        }
        tables |= {name: self._encoded(name, self._table) for name in self._fed}
        values = {x: read_array(fitted, x, given) for x, given in self._arrays.items()}
        names = dict.fromkeys([*needs.inputs, *needs.row_inputs])
        taken = {fitted.forests[name].data for name in tables}
        wanted = [name for name in names if name not in values and name not in taken]
        columns, labels = from_columns(
            fitted, wanted, needs.row_inputs, self._table, self._is_table
        )
        single = {name for name in columns if self._all_single}
        single |= {name for name in tables if self._is_single(name)}
        rows = self._repeated(Rows(values | columns, tables, labels=labels), single)
        for name, (_, X) in rows.tables.items():
            if (data := fitted.forests[name].data) is not None:
                rows.data[data] = X if fitted.inputs[data].node.ndim == 2 else X[:, 0]
        return replace(
            rows,
            given=frozenset([*rows.data, *rows.tables]),
            index=row_labels(self._data),
            table=None if self._all_single and rows.n != 1 else self._table,
        )

    def _sort_entries(self, data: Mapping[Any, Any]) -> dict[Any, Any]:
        """Take the forests' tables and the whole arrays out of a dict, and return its columns."""
        fitted, columns, first = self._fitted, {}, dict[int, pd.Index]()
        of_forests = {x for name in self._needs.forests for x in fitted.forests[name].schema.names}
        for key, value in data.items():
            if isinstance(value, pd.Series | pd.DataFrame):  # One length means the same rows.
                require_same_index(first.setdefault(len(value), value.index), repr(key), value)
            label = column_name(key)
            is_column = label in of_forests and not _is_table(value)
            name = self._inputs.data_named(label) or fitted.full_name(label, fitted.forests)
            own = fitted.inputs.get(name)
            forests = [x for x, forest in fitted.forests.items() if name in (x, forest.data)]
            if forests and not is_column and (own is None or own.node.ndim == 2):
                self._nested |= dict.fromkeys(forests, value)
            elif own and not is_column and not self._is_column(name, value):
                self._arrays[name] = value
            else:
                columns[key] = value
        return columns

    def _give_to_sources(self, data: Any) -> None:
        """Pass a table that names nothing to the ``pm.Data`` behind a forest's computed rows.

        For a forest on ``(X - X.mean(0)) / X.std(0)``, the user's rows are those of ``X``.
        """
        for name in self._needs.row_forests:
            forest = self._fitted.forests[name]
            behind = [x for x in inputs_behind(forest) if x in self._needs.row_inputs]
            is_rearranged = all(x.op in _REARRANGING for x in in_order([forest.rows]))
            if is_rearranged and forest.data is None and len(behind) == 1:
                is_rearranged = not self._may_be_whole(behind[0])
            has_columns = set(forest.schema.names) <= set(self._table.names)
            if is_rearranged or has_columns or self._gives_all(behind):
                continue
            if len(behind) > 1 or (self._table.named and self._is_vector(behind[0])):
                names = [x for source in behind for x in self._inputs.names_of(source)]
                raise ValueError(
                    f"The rows of the forest {name!r} are computed from {first_few(names)}. Give "
                    "each of those by name."
                )
            is_single_column = self._is_vector(behind[0]) and len(self._table.columns) == 1
            self._arrays[behind[0]] = self._table.columns[0] if is_single_column else data

    def _may_be_whole(self, name: str) -> bool:
        """Whether the table has the width of a matrix from which a forest takes some columns."""
        held = self._fitted.data.get(name)  # A loaded fit does not know the width.
        is_as_wide = held is None or held.shape[1:] == (len(self._table.columns),)
        return is_as_wide and not self._is_vector(name)

    def _is_vector(self, name: str) -> bool:
        return self._fitted.inputs[name].node.ndim == 1

    def _is_column(self, name: str, value: Any) -> bool:
        ndim = self._fitted.inputs[name].node.ndim
        by_row = name in self._needs.row_inputs and (self._needs.separable or is_single(value))
        return (ndim == 1 and by_row) or (ndim == 0 and not is_single(value))

    def _reads_columns(self, name: str) -> bool:
        """Whether the forest takes its rows from the table, and not through its ``pm.Data``."""
        forest, present = self._fitted.forests[name], set(self._table.names)
        behind = inputs_behind(forest)
        if name in self._nested or (not forest.own_data and self._gives_all(behind)):
            return False
        has_all, columns = set(forest.schema.names) <= present, set(forest.schema.names)
        if name not in self._needs.row_forests:
            if has_all and (forest.schema.named or self._is_dict):
                raise ValueError(
                    f"The rows of the forest {name!r} are not those of this prediction, so a table "
                    f"of per-row parts cannot give them. Give a dict, such as {{{name!r}: "
                    "its_table, 'group': codes}, or leave its columns out."
                )
            return False
        return has_all or not self._is_dict or bool(columns & present - self._other_names())

    def _gives_all(self, names: Collection[str]) -> bool:
        """Whether there is a column or an entry for each of these ``pm.Data`` that is by row."""
        return all(
            name in self._arrays
            or name not in self._needs.row_inputs
            or (self._inputs.is_given(name, self._table.names) and not self._is_a_forests(name))
            for name in names
        )

    def _is_a_forests(self, name: str) -> bool:
        """Whether a matrix is a forest's table, which may hold levels and missing values."""
        is_table = any(forest.data == name for forest in self._fitted.forests.values())
        return is_table and not self._is_vector(name)

    def _other_names(self) -> set[str]:
        return {name for name, found in self._inputs.places.items() if found.data or found.groups}

    def _data_names(self) -> list[str]:
        own = {forest.data for forest in self._fitted.forests.values() if forest.own_data}
        return [name for name in self._fitted.inputs if name not in own]

    def _require_known(self, data: Mapping[Any, Any]) -> None:
        """A table may have other columns. In any other dict, an unknown name is a slip."""
        forests = self._fitted.forests
        known = self._other_names().union(*(forests[name].schema.names for name in self._nested))
        if not self._fed and (unknown := [x for x in self._table.names if x not in known]):
            raise ValueError(
                f"data names {first_few(unknown)}, which is no forest, pm.Data or dimension of "
                f"groups. Use one of {[*forests, *self._data_names()]}."
            )

    def _encoded(self, name: str, table: Table) -> Encoded:
        forest = self._fitted.forests[name]
        is_by_name = forest.schema.named or set(forest.schema.names) <= set(table.names)
        if forest.data and not (is_by_name or forest.own_data or self._is_vector(forest.data)):
            known = self._fitted.inputs[forest.data].columns
            table = Table([], list(read_columns(forest.data, known, table)), False)
        return forest.schema.read(table)

    def _is_single(self, forest: str) -> bool:
        given = self._nested.get(forest)
        if given is None:
            return self._all_single
        return isinstance(given, Mapping) and all(map(is_single, given.values()))

    def _repeated(self, rows: Rows, single: set[str]) -> Rows:
        """Find the number of rows, and repeat the ``single`` entries to it."""
        needs, before = self._needs, self._training_rows()
        lengths = dict(self._lengths(rows))
        n = next((n for name, n in lengths.items() if name not in single), None)
        behind = {x for f in needs.row_forests for x in inputs_behind(self._fitted.forests[f])}
        # Without any of the forests' rows, a dict says what to change in the training rows.
        changes = needs.row_forests and lengths.keys().isdisjoint([*needs.row_forests, *behind])
        changes = (
            (changes and n in (None, before)) or not lengths or isinstance(self._data, SameRows)
        )
        if not self._is_dict:
            changes, n = False, len(self._table.columns[0]) if self._table.columns else 0
        n = n if n is not None else (before if changes else None) or 1
        data = {
            x: v.repeat(n, 0) if x in single and x in lengths else v for x, v in rows.data.items()
        }
        tables = {
            name: Encoded(schema, X.repeat(n, 0) if name in single and name in lengths else X)
            for name, (schema, X) in rows.tables.items()
        }
        return replace(
            rows,
            data=data,
            tables=tables,
            n=n if lengths or not changes else None,
            is_new=not changes,
        )

    def _lengths(self, rows: Rows) -> Iterator[tuple[str, int]]:
        needs = self._needs
        yield from ((x, len(X)) for x, (_, X) in rows.tables.items() if x in needs.row_forests)
        yield from (
            (x, rows.data[x].shape[k]) for x, k in needs.row_inputs.items() if x in rows.data
        )

    def _training_rows(self) -> int | None:
        data, by_row = self._fitted.data, self._needs.row_inputs
        return next((data[name].shape[axis] for name, axis in by_row.items() if name in data), None)


def _is_table(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and not is_single(value[0])
    return isinstance(value, Mapping) or hasattr(value, "columns") or getattr(value, "ndim", 0) > 1
