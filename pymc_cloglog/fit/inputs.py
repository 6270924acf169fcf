"""The table of a fit's inputs: what each name in the user's data stands for.

One name may stand for several things at once. "clinic" can be a column of two forests, the
dimension of the groups behind an index, and a ``pm.Data`` of its own. Everything that reads new
rows, sets an input or describes the inputs looks the name up here.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cloglog.data import Column
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.fit.contents import Fitted, Named, Span
from pymc_cloglog.fit.needs import inputs_behind, needs_of


class DataPlace(NamedTuple):
    """A ``pm.Data``, or one of its columns."""

    name: str
    column: int | None = None

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.column is None else values[:, self.column]


class Places(NamedTuple):
    """Everywhere that one name occurs."""

    name: str
    columns: dict[str, int]  # by forest, the position among its columns
    data: list[DataPlace]
    groups: list[str]  # the pm.Data that hold the codes, if the name is a dimension of groups


class InputTable:
    """Looks up what each name in the user's data stands for. Get it from `input_table`.

    Attributes
    ----------
    places : dict of Places
        By name. The forests' columns come first.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self.places = fitted, dict[str, Places]()
        for forest, fitted_forest in fitted.forests.items():
            for j, name in enumerate(fitted_forest.schema.names):
                self._entry(name).columns[forest] = j
        for data in fitted.inputs:
            for name in dict.fromkeys([fitted.short_name(data), data]):
                self._entry(name).data.append(DataPlace(data))
        for data, described in fitted.inputs.items():
            for j, name in enumerate(described.columns):
                self._entry(name).data.append(DataPlace(data, j))
            if described.levels:
                self._entry(described.dimension).groups.append(data)

    def _entry(self, name: str) -> Places:
        return self.places.setdefault(name, Places(name, {}, [], []))

    def within(self, name: str, forests: Collection[str], data: Collection[str]) -> Places | None:
        """Return where a name occurs among these forests and ``pm.Data``, if anywhere."""
        fitted, anywhere = self._fitted, self.places.get(name, Places(name, {}, [], []))
        columns = {x: j for x, j in anywhere.columns.items() if x in forests}
        places = [place for place in anywhere.data if place.name in data]
        # A forest on a single vector has that as its only column, under either name.
        same = {*(place.name for place in places), *(fitted.forests[x].data for x in columns)}
        vectors = {x for x in data if x in same and fitted.inputs[x].node.ndim == 1}
        columns |= {x: 0 for x in forests if fitted.forests[x].data in vectors}
        # Setting a forest's column also sets the pm.Data that holds the forest's rows.
        places = [x for x in places if all(fitted.forests[f].data != x.name for f in columns)]
        groups = [x for x in anywhere.groups if x in data]
        return Places(name, columns, places, groups) if columns or places or groups else None

    def data_named(self, name: str) -> str | None:
        """Return the ``pm.Data`` that has this name, with or without the model's prefix."""
        places = self.places[name].data if name in self.places else []
        whole = [place.name for place in places if place.column is None]
        return name if name in whole else next(iter(whole), None)

    def label_column(self, data: str) -> str | None:
        """Return the name under which labels may give an index of groups.

        That is the groups' dimension, or None if it has no labels or has several indexes.
        """
        index = self._fitted.inputs[data]
        is_only_index = index.levels and self.places[index.dimension].groups == [data]
        return index.dimension if is_only_index else None

    def names_of(self, data: str) -> list[str]:
        """Return the names by which the user knows a ``pm.Data``: one, or one for each column."""
        columns = self._fitted.inputs[data].columns
        return list(columns) or [self.label_column(data) or self._fitted.short_name(data)]

    def is_given(self, data: str, names: Collection[str]) -> bool:
        """Return whether columns with these names give a vector, or any column of a matrix."""
        described = self._fitted.inputs[data]
        if described.node.ndim == 2:
            return any(name in names for name in described.columns)
        return any(self.data_named(x) == data or x == self.label_column(data) for x in names)

    def describe(self) -> pd.DataFrame:
        """Return the table that the user sees as `Fit.inputs`."""
        lines: dict[str, dict[str, Any]] = {}
        users = defaultdict(list)
        for name, user, line in self._uses():
            lines.setdefault(name, line)
            users[name].append(user)
        table = [line | {"used_by": tuple(dict.fromkeys(users[x]))} for x, line in lines.items()]
        columns = ["kind", "levels", "range", "per_row", "used_by"]
        return pd.DataFrame(table, pd.Index(list(lines), name="name"), columns)

    def _uses(self) -> Iterator[tuple[str, str, dict[str, Any]]]:
        """Yield a name, a forest, outcome or deterministic that reads it, and the name's line."""
        fitted, read = self._fitted, list[tuple[str, str]]()
        for name, forest in fitted.forests.items():
            if forest.schema.named or forest.own_data or forest.rows.op == "data":
                for j, column in enumerate(forest.schema.columns):
                    yield column.name, name, _line(column, fitted.spans[name, j], True)
            else:
                read += [(data, name) for data in inputs_behind(forest)]
        users = {y.name: (*y.parameters, *y.bounds) for y in fitted.likelihoods.values()}
        users |= {name: (x.expression,) for name, x in fitted.named.items() if isinstance(x, Named)}
        read += [(data, user) for user, x in users.items() for data in needs_of(fitted, x).inputs]
        for data, user in read:
            yield from ((name, user, line) for name, line in self._lines_of(data))

    def _lines_of(self, data: str) -> list[tuple[str, dict[str, Any]]]:
        """Return the names and lines under which `describe` shows a ``pm.Data``."""
        described, short = self._fitted.inputs[data], self._fitted.short_name(data)
        line = {"kind": "number", "levels": None, "range": None, "per_row": described.by_row}
        if labelled := self.label_column(data):
            return [(labelled, line | {"kind": "group", "levels": described.levels})]
        if described.node.ndim < 2:
            line = _line(Column(short, "number"), self._fitted.spans[data, -1], described.by_row)
            return [(short, line | {"kind": "code of a group" if described.is_index else "number"})]
        if described.columns and described.by_row:
            return [(column, line) for column in described.columns]
        return [(short, line | {"kind": "array"})]


def input_table(fitted: Fitted) -> InputTable:
    """Return the table of a fit's inputs, which is made once and cached."""
    if InputTable not in fitted.cache:
        fitted.cache[InputTable] = InputTable(fitted)
    return fitted.cache[InputTable]


def _line(column: Column, span: Span, per_row: bool) -> dict[str, Any]:
    ends = None if column.has_levels else decode_column(column, np.array([span.low, span.high]))
    return {
        "kind": column.kind,
        "levels": column.all_levels or None,
        "range": None if ends is None else tuple(pd.Series(ends)),
        "per_row": per_row,
    }
