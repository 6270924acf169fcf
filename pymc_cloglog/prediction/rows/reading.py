"""Turn the ``data`` argument of a prediction into a value for each input of the fit.

``data`` is a table, or a dict whose entries are columns, whole ``pm.Data`` or tables for forests.
It either gives *new* rows, and must then give every per-row input, or it *changes* the training
rows. For a forest on age and a ``pm.Data`` called dose, ``{"age": [50, 70], "dose": 1}`` gives two
new rows. ``{"dose": 1}`` keeps the training rows, and sets the dose in all of them.
"""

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
    cast_to_input,
    from_columns,
    new_code,
    read_array,
    read_columns,
)

# These operations only select and rearrange values. If a forest's X is made by these alone, its
# columns hold the user's own values, and not values that are computed from them.
_REARRANGING = ("data", "constant", "transpose", "join", "index", "cast")


@dataclass(frozen=True)
class Rows:
    """The value of each input. New rows may lack some, which `checks.require_complete` reports."""

    data: dict[str, np.ndarray]  # the value of each pm.Data, by name
    tables: dict[str, Encoded]  # each forest's schema and its X of shape (rows, columns), by name
    given: frozenset[str] = frozenset()  # the pm.Data and the forests that the user gave
    is_new: bool = False  # False for the training rows, even if some of their values are changed
    n: int | None = None  # the number of rows, if the user's data tell it
    index: pd.Index | None = None  # the index of the user's frame
    table: Table | None = None  # the user's columns, even unread ones; None if all were repeated
    labels: dict[int, Any] = field(default_factory=dict)  # the label of each new group, by code
    # Forests' values that the caller has already computed, as (draws, rows), by `forest_key`.
    supplied: dict[str, np.ndarray] = field(default_factory=dict)


class SameRows(dict[str, Any]):
    """A dict of data that changes the training rows, and does not replace them."""


def read_rows(fitted: Fitted, needs: Needs, data: Any) -> Rows:
    """Read the ``data`` of a prediction function, and fill in the fit's values for the rest.

    New rows never take the fit's value of a per-row input, and `Rows` take none of its values.
    """
    if isinstance(data, Rows):
        return with_tables(fitted, needs, data)
    rows = Rows({}, {}) if data is None else read_given(fitted, needs, data)
    kept = {x: v for x, v in fitted.data.items() if not (rows.is_new and x in needs.row_inputs)}
    return with_tables(fitted, needs, replace(rows, data=kept | rows.data))


def with_tables(fitted: Fitted, needs: Needs, rows: Rows) -> Rows:
    """Add each forest that `Rows.tables` lacks, if the rows hold the data behind its X."""
    tables = dict(rows.tables)
    for name in set(needs.forests) - tables.keys():
        forest = fitted.forests[name]
        if all(data in rows.data for data in inputs_behind(forest)):
            X = forest_rows(forest, rows.data)
            check_rows(name, forest.built, X)
            # A model that was built again on other rows may code the levels differently.
            alike = all(map(_have_same_codes, forest.schema.columns, forest.built.columns))
            X = X if alike else forest.schema.encode(forest.built.decode(X))
            tables[name] = Encoded(forest.schema, X)
    return rows if tables.keys() == rows.tables.keys() else replace(rows, tables=tables)


def training_rows(fitted: Fitted, needs: Needs) -> Rows | None:
    """Return the rows of the fit, even if the model holds others. Return None if it has none.

    A loaded fit holds no training rows.
    """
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
    """Put every row in a new group, for each index of groups that the rows leave out.

    This lets ``new_groups="average"`` predict for the population without a column of groups.
    """
    data, labels, inputs = dict(rows.data), dict(rows.labels), input_table(fitted)
    # A column such as "Clinic" is a misspelling of "clinic", and does not count as leaving it out.
    columns = {simplify(name) for name in (rows.table.names if rows.table else ())}
    for index in leaves([lookup.groups for lookup in needs.lookups if lookup.ends], "data"):
        name, data_input = index.name, fitted.inputs[index.name]
        is_misspelt = not columns.isdisjoint(map(simplify, [name, *inputs.names_of(name)]))
        if name not in data and data_input.is_index and index.ndim == 1 and not is_misspelt:
            data[name] = cast_to_input(data_input, np.full(n_rows, new_code("(not given)", labels)))
    return replace(rows, data=data, labels=labels)


def _have_same_codes(first: Any, second: Any) -> bool:
    return first.all_levels == second.all_levels


def read_given(fitted: Fitted, needs: Needs, data: Any) -> Rows:
    """Return only the inputs that ``data`` itself gives, without the fit's values for the rest."""
    return _Given(fitted, needs, data).rows()


class _Given:
    """The user's ``data``, sorted into tables for forests, whole arrays and columns.

    In ``{"f": frame, "knots": array, "dose": [1, 2]}``, the frame is the table of the forest ``f``,
    the array is the whole value of a ``pm.Data``, and the dose is a column. A plain table usually
    has only columns. The constructor does the sorting, and `rows` converts the values.
    """

    def __init__(self, fitted: Fitted, needs: Needs, data: Any) -> None:
        self._fitted, self._needs, self._data = fitted, needs, data
        self._inputs = input_table(fitted)
        self._forest_tables: dict[str, Any] = {}  # by forest
        self._arrays: dict[str, Any] = {}  # by pm.Data
        self._is_dict = isinstance(data, Mapping)
        columns = self._sort_entries(data) if self._is_dict else data
        self._table = split_table(columns, "data")
        if not self._is_dict:
            self._give_to_sources(data)
        # These forests take their rows from the columns.
        self._fed_by_columns = [name for name in needs.forests if self._reads_columns(name)]
        # In a table, a column that a forest shares with a pm.Data is in the forest's units.
        self._is_table = bool(self._fed_by_columns) or not self._is_dict
        self._all_single = self._is_dict and all(map(is_single, columns.values()))
        if self._is_dict:
            self._require_known(data)
        elif not (self._fed_by_columns or self._arrays or self._table.named):
            raise ValueError(
                "No forest here can take a table without names. Give data by the names of the "
                f"model's pm.Data: {self._data_names()}."
            )

    def rows(self) -> Rows:
        """Convert each entry to the form that its input holds, and repeat single values."""
        fitted, needs = self._fitted, self._needs
        tables = {
            x: self._encoded(x, split_table(t, f"data[{x!r}]"))
            for x, t in self._forest_tables.items()
        }
        tables |= {name: self._encoded(name, self._table) for name in self._fed_by_columns}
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
        for name, (_, X) in rows.tables.items():  # Other terms may read a forest's pm.Data too.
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
        fitted, columns = self._fitted, {}
        indexes: dict[int, pd.Index] = {}  # the first pandas index of each length
        forest_columns = {
            x for name in self._needs.forests for x in fitted.forests[name].schema.names
        }
        for key, value in data.items():
            if isinstance(value, pd.Series | pd.DataFrame):  # Equal lengths need equal indexes.
                require_same_index(indexes.setdefault(len(value), value.index), repr(key), value)
            label = column_name(key)
            is_column = label in forest_columns and not _is_table(value)
            name = self._inputs.data_named(label) or fitted.full_name(label, fitted.forests)
            data_input = fitted.inputs.get(name)
            forests = [x for x, forest in fitted.forests.items() if name in (x, forest.data)]
            if forests and not is_column and (data_input is None or data_input.node.ndim == 2):
                self._forest_tables |= dict.fromkeys(forests, value)
            elif data_input and not is_column and not self._is_column(name, value):
                self._arrays[name] = value
            else:
                columns[key] = value
        return columns

    def _give_to_sources(self, data: Any) -> None:
        """Take a plain table as the ``pm.Data`` from which a forest's rows are computed.

        For a forest on ``(X - X.mean(0)) / X.std(0)``, the user's rows are those of ``X``. This
        does not apply if the table names the forest's columns, or the ``pm.Data`` behind them. Nor
        does it if those columns are only rearranged data, unless the table `_may_be_whole`.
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
        """Return whether the table is as wide as the matrix from which a forest takes columns."""
        held = self._fitted.data.get(name)  # A loaded fit does not know the width.
        is_as_wide = held is None or held.shape[1:] == (len(self._table.columns),)
        return is_as_wide and not self._is_vector(name)

    def _is_vector(self, name: str) -> bool:
        return self._fitted.inputs[name].node.ndim == 1

    def _is_column(self, name: str, value: Any) -> bool:
        """Return whether a dict's entry for a ``pm.Data`` is a column, and not its whole value."""
        ndim = self._fitted.inputs[name].node.ndim
        by_row = name in self._needs.row_inputs and (self._needs.separable or is_single(value))
        return (ndim == 1 and by_row) or (ndim == 0 and not is_single(value))

    def _reads_columns(self, name: str) -> bool:
        """Return whether a forest takes its rows from the columns, and not through ``pm.Data``."""
        forest, present = self._fitted.forests[name], set(self._table.names)
        behind = inputs_behind(forest)
        if name in self._forest_tables or (not forest.own_data and self._gives_all(behind)):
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
        """Return whether each per-row ``pm.Data`` has an array, or a column that can give it."""
        return all(
            name in self._arrays
            or name not in self._needs.row_inputs
            or (self._inputs.is_given(name, self._table.names) and not self._is_forest_table(name))
            for name in names
        )

    def _is_forest_table(self, name: str) -> bool:
        """Return whether a matrix is a forest's table, which may hold levels and missing values."""
        is_table = any(forest.data == name for forest in self._fitted.forests.values())
        return is_table and not self._is_vector(name)

    def _other_names(self) -> set[str]:
        """Return the names that mean a ``pm.Data``, one of its columns, or its groups."""
        return {
            name for name, places in self._inputs.places.items() if places.data or places.groups
        }

    def _data_names(self) -> list[str]:
        """Return the ``pm.Data`` that the user made, leaving out those that forests made."""
        made_by_forests = {
            forest.data for forest in self._fitted.forests.values() if forest.own_data
        }
        return [name for name in self._fitted.inputs if name not in made_by_forests]

    def _require_known(self, data: Mapping[Any, Any]) -> None:
        """Raise if a dict has a name that the model does not know, which is probably misspelt.

        A dict that gives a forest's columns counts as a table, and may have any further columns.
        """
        forests = self._fitted.forests
        known = self._other_names().union(
            *(forests[name].schema.names for name in self._forest_tables)
        )
        if not self._fed_by_columns and (
            unknown := [x for x in self._table.names if x not in known]
        ):
            raise ValueError(
                f"data names {first_few(unknown)}, which is no forest, pm.Data or dimension of "
                f"groups. Use one of {[*forests, *self._data_names()]}."
            )

    def _encoded(self, name: str, table: Table) -> Encoded:
        """Encode a table for the forest ``name``, as its training rows were encoded.

        If the forest's columns have no names, those of the user's ``pm.Data`` decide the order.
        """
        forest = self._fitted.forests[name]
        is_by_name = forest.schema.named or set(forest.schema.names) <= set(table.names)
        if forest.data and not (is_by_name or forest.own_data or self._is_vector(forest.data)):
            known = self._fitted.inputs[forest.data].columns
            table = Table([], list(read_columns(forest.data, known, table)), False)
        return forest.schema.read(table)

    def _is_single(self, forest: str) -> bool:
        """Return whether the forest was given a single value for each column."""
        given = self._forest_tables.get(forest)
        if given is None:
            return self._all_single
        return isinstance(given, Mapping) and all(map(is_single, given.values()))

    def _repeated(self, rows: Rows, single: set[str]) -> Rows:
        """Find the number of rows, and repeat the inputs named in ``single`` to that length.

        This also decides whether the rows are new. A dict changes the training rows, and does not
        replace them, in any of these situations:

        - There are `Needs.row_forests`, it gives nothing for them, and it has single values or as
          many as the training rows.
        - It gives no per-row input at all.
        - It is a `SameRows`.
        """
        needs, n_training = self._needs, self._n_training_rows()
        lengths = dict(self._lengths(rows))
        n = next((n for name, n in lengths.items() if name not in single), None)
        behind = {x for f in needs.row_forests for x in inputs_behind(self._fitted.forests[f])}
        if self._is_dict:
            gives_forests = not lengths.keys().isdisjoint([*needs.row_forests, *behind])
            changes = (
                (bool(needs.row_forests) and not gives_forests and n in (None, n_training))
                or not lengths
                or isinstance(self._data, SameRows)
            )
        else:
            changes = False
            n = len(self._table.columns[0]) if self._table.columns else 0
        if n is None:
            n = n_training if changes and n_training else 1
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
        """Yield the name and the number of rows of each per-row input that was given."""
        needs = self._needs
        yield from ((x, len(X)) for x, (_, X) in rows.tables.items() if x in needs.row_forests)
        yield from (
            (x, rows.data[x].shape[k]) for x, k in needs.row_inputs.items() if x in rows.data
        )

    def _n_training_rows(self) -> int | None:
        data, by_row = self._fitted.data, self._needs.row_inputs
        return next((data[name].shape[axis] for name, axis in by_row.items() if name in data), None)


def _is_table(value: Any) -> bool:
    """Return whether a dict's entry is a whole table, and not one column or one value."""
    if isinstance(value, list | tuple):
        return bool(value) and not is_single(value[0])
    return isinstance(value, Mapping) or hasattr(value, "columns") or getattr(value, "ndim", 0) > 1
