"""The rows of a prediction, with some inputs set for every row."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.analysis.effects.predictor import Inputs
from pymc_cloglog.data import require_same_index
from pymc_cloglog.data.columns import read_column
from pymc_cloglog.data.messages import first_few, warn
from pymc_cloglog.data.schema import Encoded
from pymc_cloglog.fit.columns import on_a_line
from pymc_cloglog.fit.inputs import DataPlace, Places
from pymc_cloglog.fit.needs import inputs_behind
from pymc_cloglog.prediction.rows.checks import require_complete
from pymc_cloglog.prediction.rows.data_values import NewLabels, fitting, group_codes, recoded
from pymc_cloglog.prediction.rows.reading import Rows, with_tables

# One covariate that a model holds twice: in a forest and outside it, under two names or none.

# In fewer rows than this, two covariates may well agree by chance.
_FEWEST_ROWS = 12


def warn_of_copies(inputs: Inputs, chosen: Sequence[Places]) -> None:
    """Warn if an input that is set has a copy that is not."""
    rows = (chosen and inputs.training_rows) or inputs.rows
    for places in chosen:
        _, x = inputs.observed(places, rows) or (None, np.empty(0))
        if x.ndim != 1 or len(x) < _FEWEST_ROWS:
            continue
        for what, cure, other in _left_alone(inputs, rows, places, chosen):
            if other.shape == x.shape and on_a_line(x, other):
                warn(
                    f"{places.name!r} is set, but {what} follows it exactly in the data, and keeps "
                    f"its values. If they are one covariate, {cure}."
                )
                break


def _left_alone(
    inputs: Inputs, rows: Rows, places: Places, chosen: Sequence[Places]
) -> Iterator[tuple[str, str, np.ndarray]]:
    """The inputs that are not set: what to call each, the cure, and its values."""
    both = "give them one name, or set both"
    data = {place for each in chosen for place in (*each.data, *map(DataPlace, each.groups))}
    data |= {DataPlace(x) for each in chosen for f in each.columns if (x := inputs.forests[f].data)}
    for node in inputs.needs.by_row:
        if node.op == "constant":
            for values in np.atleast_2d(node.args["value"].T):
                yield "a constant array in the model", "put it in a pm.Data of that name", values
    for name in rows.data.keys() & set(inputs.needs.inputs):
        values = rows.data[name]
        for j in range(values.shape[1]) if values.ndim == 2 else [None]:
            if data.isdisjoint([DataPlace(name), place := DataPlace(name, j)]):
                yield f"the pm.Data {name!r}", both, place.of(values)
    for key, (schema, X) in rows.tables.items():
        if key in places.columns or {x.name for x in data} & set(
            inputs_behind(inputs.fitted.forests[key])
        ):
            continue
        for j, name in enumerate(schema.names):
            if all(each.columns.get(key) != j for each in chosen):
                yield f"the column {name!r} of {key!r}", both, X[:, j]


# The rows of a prediction, with some inputs set for every row.


class Intervention:
    """Sets the named inputs wherever they occur. ``argument`` is blamed for errors.

    Attributes
    ----------
    places : list of Places
    variables : set of str
        The ``pm.Data`` that change, also with a forest's column.
    computed_forests : list of str
        The forests whose rows are computed from a ``pm.Data`` that is set.
    """

    def __init__(self, inputs: Inputs, names: Sequence[str], argument: str) -> None:
        self._inputs, self._fitted, self._argument = inputs, inputs.fitted, argument
        self.places = [inputs.places(name, argument) for name in names]
        direct = {x for p in self.places for x in (*(place.name for place in p.data), *p.groups)}
        self.computed_forests = [
            x for x, f in inputs.forests.items() if direct & set(inputs_behind(f))
        ]
        self.variables = direct | {
            inputs.forests[x].data or "" for p in self.places for x in p.columns
        }
        for name in self.computed_forests:
            if name in inputs.rows.given and (forest := inputs.forests[name]).data is None:
                raise ValueError(
                    f"data gives the rows of {name!r} directly, so {argument} cannot change what "
                    f"they are computed from. Give data by {first_few(inputs_behind(forest))}."
                )
        warn_of_copies(inputs, self.places)

    def rows(self, values: Sequence[Any]) -> Rows:
        """With one of the ``values`` for each name."""
        rows, settings = self._inputs.rows, list(zip(self.places, values, strict=True))
        data, labels = dict(rows.data), dict(rows.labels)
        for places, value in settings:
            require_same_index(self._inputs.index, f"{self._argument}[{places.name!r}]", value)
            for place in (*places.data, *map(DataPlace, places.groups)):
                self._set(data, places, place, self._numbers(places, place, value, labels))
        kept = {x: table for x, table in rows.tables.items() if x not in self.computed_forests}
        rows = with_tables(
            self._fitted, self._inputs.needs, replace(rows, data=data, tables=kept, labels=labels)
        )
        tables, given = dict(rows.tables), rows.given | (self.variables - {""})
        for places, value in settings:
            for key, j in places.columns.items():
                if key not in tables:
                    require_complete(self._fitted, self._inputs.needs, rows)
                tables[key], given = self._with_column(places, tables[key], j, value), given | {key}
                if name := self._fitted.forests[key].data:
                    data[name] = tables[key].X if data[name].ndim == 2 else tables[key].X[:, 0]
        return replace(rows, tables=tables, given=given)

    def _with_column(self, places: Places, table: Encoded, j: int, value: Any) -> Encoded:
        columns, X = list(table.schema.columns), table.X.copy(order="F")
        columns[j], x = read_column(columns[j], _cells(value))
        X[:, j] = self._fit(places, _like(value, x), (len(X),))
        return Encoded(replace(table.schema, columns=tuple(columns)), X)

    def _numbers(
        self, places: Places, place: DataPlace, value: Any, labels: NewLabels
    ) -> np.ndarray:
        """``value`` as a ``pm.Data`` holds it."""
        own = self._fitted.inputs[place.name]
        if place.name in places.groups:
            return _like(value, group_codes(own, _cells(value), labels))
        if places.columns and (coding := self._fitted.codings[place.name, places.name]):
            if coding.kind == "unrelated":
                warn(
                    f"The column {places.name!r} and the pm.Data of that name hold different "
                    "things, so only the column is set. To set both, rename one, and name both."
                )
            return _like(value, recoded(own, coding, _cells(value), labels))
        try:
            return np.asarray(value, float)
        except (TypeError, ValueError):
            raise ValueError(
                f"The pm.Data {places.name!r} holds numbers, but {self._argument} sets it to "
                f"{value!r}. Give the number that stands for that."
            ) from None

    def _set(
        self, data: dict[str, np.ndarray], places: Places, place: DataPlace, numbers: np.ndarray
    ) -> None:
        own, rows = self._fitted.inputs[place.name], self._inputs.rows
        if place.name in data:
            content = data[place.name].astype(float)
        elif own.node.ndim == 1 and rows.n is not None and not np.isnan(numbers).all():
            content = np.full(rows.n, np.nan)  # New rows need not give what is set.
        else:
            return
        target = place.of(content)
        numbers = self._fit(places, numbers, target.shape)
        # Only a forest can take a missing value, so elsewhere the rows keep theirs.
        np.copyto(target, numbers, where=~np.isnan(numbers) | (not places.columns))
        data[place.name] = fitting(own, content)

    def _fit(self, places: Places, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if values.ndim and values.shape != shape[-values.ndim :]:
            raise ValueError(
                f"{self._argument} gives {places.name!r} the shape {values.shape}, but it has the "
                f"shape {shape}. Give a single value, or one for each row."
            )
        return np.broadcast_to(values, shape)


def _cells(value: Any) -> Any:
    if np.ndim(value):
        return value
    return pd.Series([value[()] if isinstance(value, np.ndarray) else value])


def _like(value: Any, numbers: np.ndarray) -> np.ndarray:
    """With no axis, if ``value`` is a single one."""
    return numbers if np.ndim(value) else numbers[0, ...]
