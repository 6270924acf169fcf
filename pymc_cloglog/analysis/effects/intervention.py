"""Set some inputs of a prediction to given values in every row."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.analysis.effects.predictor import Inputs
from pymc_cloglog.data import require_same_index
from pymc_cloglog.data.columns import read_column
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.data.schema import Encoded
from pymc_cloglog.fit.inputs import DataPlace, Places
from pymc_cloglog.fit.needs import inputs_behind
from pymc_cloglog.prediction.rows.checks import require_complete
from pymc_cloglog.prediction.rows.data_values import NewLabels, cast_to_input, group_codes, recoded
from pymc_cloglog.prediction.rows.reading import Rows, with_tables


class Intervention:
    """Sets the named inputs wherever they occur.

    One name may be a column of several forests, a ``pm.Data``, a column of one, or the dimension
    of some groups. For example, ``Intervention(inputs, ["treated"], "at").rows([1])`` returns the
    rows of ``inputs`` with everyone treated, both in the forests and in a linear term. Errors
    mention ``argument``, the name of the user's argument that gave the names.

    Attributes
    ----------
    places : list of Places
        Where each name occurs.
    variables : set of str
        The ``pm.Data`` that change, including those that hold the rows of a forest.
    computed_forests : list of str
        The forests whose rows are computed from a ``pm.Data`` that is set.
    """

    def __init__(self, inputs: Inputs, names: Sequence[str], argument: str) -> None:
        self._inputs, self._fitted, self._argument = inputs, inputs.fitted, argument
        self.places = [inputs.places(name, argument) for name in names]
        set_directly = {place.name for places in self.places for place in places.data}
        set_directly |= {index for places in self.places for index in places.groups}
        forest_data = [inputs.forests[x].data for places in self.places for x in places.columns]
        self.variables = set_directly | {name for name in forest_data if name}
        self.computed_forests = [
            name
            for name, forest in inputs.forests.items()
            if set_directly & {*inputs_behind(forest)}
        ]
        for name in self.computed_forests:
            forest = inputs.forests[name]
            if name in inputs.rows.given and forest.data is None:
                raise ValueError(
                    f"data gives the rows of {name!r} directly, so {argument} cannot change what "
                    f"they are computed from. In data, give {first_few(inputs_behind(forest))} "
                    "instead."
                )

    def rows(self, values: Sequence[Any]) -> Rows:
        """Return the rows with each name set to its entry in ``values``.

        An entry is a single value, or one for each row.
        """
        rows, settings = self._inputs.rows, list(zip(self.places, values, strict=True))
        # The pm.Data are set first, so that the forests that are computed from them can follow.
        data, labels = dict(rows.data), dict(rows.labels)
        for places, value in settings:
            require_same_index(self._inputs.index, f"{self._argument}[{places.name!r}]", value)
            for place in (*places.data, *map(DataPlace, places.groups)):
                self._set_data(data, places, place, self._encode(places, place, value, labels))
        kept = {x: table for x, table in rows.tables.items() if x not in self.computed_forests}
        rows = with_tables(
            self._fitted, self._inputs.needs, replace(rows, data=data, tables=kept, labels=labels)
        )
        # Then the forests' columns are set, along with the pm.Data that hold those forests' rows.
        tables, given = dict(rows.tables), rows.given | self.variables
        for places, value in settings:
            for forest, j in places.columns.items():
                if forest not in tables:
                    require_complete(self._fitted, self._inputs.needs, rows)
                table = tables[forest] = self._with_column(places, tables[forest], j, value)
                given |= {forest}
                if name := self._fitted.forests[forest].data:
                    data[name] = table.X if data[name].ndim == 2 else table.X[:, 0]
        return replace(rows, tables=tables, given=given)

    def _with_column(self, places: Places, table: Encoded, j: int, value: Any) -> Encoded:
        """Return a copy of a forest's encoded rows, with the column ``j`` set to ``value``."""
        columns, X = list(table.schema.columns), table.X.copy(order="F")
        columns[j], x = read_column(columns[j], _as_column(value))
        X[:, j] = self._broadcast(places, _shaped_like(value, x), (len(X),))
        return Encoded(replace(table.schema, columns=tuple(columns)), X)

    def _encode(
        self, places: Places, place: DataPlace, value: Any, labels: NewLabels
    ) -> np.ndarray:
        """Return the numbers that stand for ``value`` in the ``pm.Data`` at ``place``.

        A group's label becomes its code, and a new group is added to ``labels``. If the name is
        also a forest's column, the value is coded, centred or scaled as the training rows were.
        """
        variable = self._fitted.inputs[place.name]
        if place.name in places.groups:
            return _shaped_like(value, group_codes(variable, _as_column(value), labels))
        if places.columns and (coding := self._fitted.codings[place.name, places.name]):
            if coding.kind == "unrelated":
                warn(
                    f"The column {places.name!r} and the pm.Data of that name hold different "
                    "things, so only the column is set. To set both, rename one of them, and give "
                    "a value for each name."
                )
            return _shaped_like(value, recoded(variable, coding, _as_column(value), labels))
        try:
            return np.asarray(value, float)
        except (TypeError, ValueError):
            raise ValueError(
                f"The pm.Data {places.name!r} holds numbers, but {self._argument} sets it to "
                f"{value!r}. Give the number that stands for that."
            ) from None

    def _set_data(
        self, data: dict[str, np.ndarray], places: Places, place: DataPlace, numbers: np.ndarray
    ) -> None:
        """Replace an entry of ``data`` by a copy that holds ``numbers`` at ``place``.

        If ``data`` lacks the entry, it is made only for a vector over a known number of rows.
        """
        variable, rows = self._fitted.inputs[place.name], self._inputs.rows
        if place.name in data:
            content = data[place.name].astype(float)
        elif variable.node.ndim == 1 and rows.n is not None and not np.isnan(numbers).all():
            content = np.full(rows.n, np.nan)  # New rows may leave out an input that is set.
        else:
            return
        target = place.of(content)
        numbers = self._broadcast(places, numbers, target.shape)
        # A forest's column can be set to missing, but a pm.Data of the same name cannot. It keeps
        # its own values in those rows.
        np.copyto(target, numbers, where=~np.isnan(numbers) if places.columns else True)
        data[place.name] = cast_to_input(variable, content)

    def _broadcast(self, places: Places, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if values.ndim and values.shape != shape[-values.ndim :]:
            raise ValueError(
                f"{self._argument} gives {places.name!r} the shape {values.shape}, but it has the "
                f"shape {shape}. Give a single value, or one for each row."
            )
        return np.broadcast_to(values, shape)


def _as_column(value: Any) -> Any:
    """Return a single value as a column of one row, and several values as they are."""
    if np.ndim(value):
        return value
    return pd.Series([value[()] if isinstance(value, np.ndarray) else value])


def _shaped_like(value: Any, numbers: np.ndarray) -> np.ndarray:
    """Undo `_as_column`: return the encoded ``numbers`` as a scalar, if ``value`` was one."""
    return numbers if np.ndim(value) else numbers[0, ...]
