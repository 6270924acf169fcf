"""What a prediction reads from the data, and the places where a name occurs among that."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.data import Column
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.fit.contents import Expression, Fitted
from pymc_cloglog.fit.inputs import Places, input_table
from pymc_cloglog.fit.needs import inputs_behind, needs_of
from pymc_cloglog.prediction.data_values import group_column
from pymc_cloglog.prediction.rows import Rows, read_rows, training_rows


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
        return training_rows(self.fitted, self.needs)

    @property
    def column_names(self) -> list[str]:
        return list(dict.fromkeys(x for f in self.forests.values() for x in f.schema.names))

    @property
    def names(self) -> list[str]:
        """All that can be set."""
        table = input_table(self.fitted)
        names = (x for x in table.places if table.within(x, self.forests, self.variables))
        return [x for x in names if x == self.fitted.short_name(x) or x in self.column_names]

    def places(self, name: str, argument: str) -> Places:
        """Where a name occurs. ``argument`` is blamed if nowhere."""
        if (found := input_table(self.fitted).within(name, self.forests, self.variables)) is None:
            raise ValueError(
                f"{argument} names {name!r}, which is no column of a forest, and no pm.Data that "
                f"this prediction reads. It reads {first_few(self.names) or 'none'}."
            )
        self._require_one_meaning(name, found.columns)
        if len(found.groups) > 1:
            raise ValueError(
                f"{argument} names {name!r}, which has several indexes. Name one of {found.groups}."
            )
        return found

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
                column, codes = group_column(self.fitted.inputs[name]), rows.data[name]
                return column, np.where((codes >= 0) & (codes < len(column.levels)), codes, np.nan)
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
