"""What a prediction reads from the data, and the places where a name occurs among that."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cloglog.data import Column
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.fit.contents import Expression, Fitted
from pymc_cloglog.fit.needs import inputs_behind, needs_of
from pymc_cloglog.prediction.rows import Rows, read_rows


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
    groups: list[str]  # the pm.Data that holds the codes, if the name is a dimension of groups


class Inputs:
    """The forests and the ``pm.Data`` behind some expressions, at the rows of ``data``.

    Attributes
    ----------
    fitted : Fitted
    needs : Needs
    rows : Rows
    variables : list of str
        Every ``pm.Data`` of the user's that enters, also through a forest.
    """

    def __init__(self, fitted: Fitted, expressions: Sequence[Expression], data: Any) -> None:
        self.fitted, self.needs = fitted, needs_of(fitted, expressions)
        self.rows = read_rows(fitted, self.needs, data)
        self.forests = {name: x for name, x in fitted.forests.items() if name in self.needs.forests}
        behind = [x for f in self.forests.values() if not f.own_data for x in inputs_behind(f)]
        self.variables = list(dict.fromkeys([*self.needs.inputs, *behind]))

    @property
    def training_rows(self) -> Rows | None:
        """None for a loaded fit."""
        has_all = self.needs.row_inputs.keys() <= self.fitted.data.keys()
        return read_rows(self.fitted, self.needs, None) if has_all else None

    @property
    def column_names(self) -> list[str]:
        return list(dict.fromkeys(x for f in self.forests.values() for x in f.schema.names))

    @property
    def names(self) -> list[str]:
        """All that can be set."""
        own = [self.fitted.inputs[name] for name in self.variables]
        labels = [x for one in own for x in (*one.columns, one.dimension) if x]
        return list(
            dict.fromkeys(
                [*self.column_names, *map(self.fitted.short_name, self.variables), *labels]
            )
        )

    def places(self, name: str, argument: str) -> Places:
        """Where a name occurs. ``argument`` is blamed if nowhere."""
        inputs = {x: self.fitted.inputs[x] for x in self.variables}
        found = [x for x in inputs if name in (x, self.fitted.short_name(x))]
        columns = {
            x: f.schema.names.index(name) for x, f in self.forests.items() if name in f.schema.names
        }
        self._require_one_meaning(name, columns)
        # A forest on a single pm.Data has it as its column, under either name.
        vectors = [x for x in [*found, *(self.forests[f].data for f in columns)] if x in inputs]
        columns |= {
            x: 0
            for x, f in self.forests.items()
            if f.data in vectors and inputs[f.data].node.ndim == 1
        }
        data = [DataPlace(x) for x in found]
        data += [
            DataPlace(x, own.columns.index(name))
            for x, own in inputs.items()
            if name in own.columns
        ]
        data = [place for place in data if all(self.forests[x].data != place.name for x in columns)]
        groups = [x for x, own in inputs.items() if own.levels and own.dimension == name]
        if len(groups) > 1:
            raise ValueError(
                f"{argument} names {name!r}, which has several indexes. Name one of {groups}."
            )
        if not (columns or data or groups):
            raise ValueError(
                f"{argument} names {name!r}, which is no column of a forest, and no pm.Data that "
                f"this prediction reads. It reads {first_few(self.names) or 'none'}."
            )
        return Places(name, columns, data, groups)

    def observed(self, places: Places, rows: Rows | None) -> tuple[Column, np.ndarray] | None:
        """The kind of a name's values, and the encoded values in these rows, if they have them."""
        for key, j in places.columns.items():
            if rows and key in rows.tables:
                return rows.tables[key].schema.columns[j], rows.tables[key].X[:, j]
        for place in places.data:
            if rows and place.name in rows.data and not places.columns:
                return Column(places.name, "number"), place.of(rows.data[place.name]).astype(float)
        for name in places.groups:
            if rows and name in rows.data:
                levels, codes = self.fitted.inputs[name].levels, rows.data[name]
                known = np.where((codes >= 0) & (codes < len(levels)), codes, np.nan)
                return Column(places.name, "category", tuple(map(str, levels))), known
        return None

    @property
    def index(self) -> pd.Index | None:
        """The labels of the rows, if they came from pandas."""
        if self.rows.is_new:
            return self.rows.index
        own = (
            self.fitted.row_labels[name][1]
            for name in self.forests
            if name in self.fitted.row_labels
        )
        return next((index for index in (self.rows.index, *own) if index is not None), None)

    def _require_one_meaning(self, name: str, columns: dict[str, int]) -> None:
        tables = self.rows.tables
        found = [(tables[key], j) for key, j in columns.items() if key in tables]
        for (schema, X), j in found[1:]:
            first = found[0][0].X[:, found[0][1]]
            if not (schema.named or np.array_equal(X[:, j], first, equal_nan=True)):
                raise ValueError(
                    f"The forests have different columns called {name!r}. Build them on "
                    "data frames, so that each covariate has a name of its own."
                )
