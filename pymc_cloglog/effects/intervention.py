"""The data of a prediction, with some inputs set for every row."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph import Variable, ancestors

from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog.data import Column, Schema, require_same_index
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.effects.copies import recode, warn_of_copies
from pymc_cloglog.effects.inputs import DataPlace, Inputs, Places


class Intervention:
    """Sets the named inputs wherever they occur. ``argument`` is blamed for errors."""

    def __init__(self, inputs: Inputs, names: Sequence[str], argument: str) -> None:
        self.inputs, self._argument = inputs, argument
        self.places = [inputs.places(name, argument) for name in names]
        self.variables = {place.variable for places in self.places for place in places.data}
        self._fitted = inputs.with_data(None)
        self._lengths = self._new_lengths()
        self._require_every_row_replaced()
        self._require_forests_to_follow()
        warn_of_copies(self._fitted, self.places)

    def data(self, values: Sequence[Any]) -> dict[str, Any] | None:
        """The ``data`` of a prediction function, with one of the ``values`` for each name."""
        settings = list(zip(self.places, values, strict=True))
        entries = self._kept_entries() | self.pm_data(values)
        inputs = self.inputs.with_data(entries) if self.computed_forests else self.inputs
        for key, forest in inputs.forests.items():
            own = {p.columns[key]: self.encode(p, key, v) for p, v in settings if key in p.columns}
            if own or self.inputs.new_data.is_table:
                X = forest.X.copy()
                for j, column in own.items():
                    X[:, j] = column
                entries[key] = self._labelled(forest.schema.decode(X))
        return entries or None

    def pm_data(self, values: Sequence[Any]) -> dict[str, np.ndarray]:
        """By name, the ``pm.Data`` that are set."""
        contents = {variable: self._contents(variable) for variable in self.variables}
        for places, value in zip(self.places, values, strict=True):
            for place in places.data:
                target = place.of(contents[place.variable])
                numbers = self._fit(places, self._numbers(places, place, value), target.shape)
                # Only a forest can take a missing value, so elsewhere the rows keep theirs.
                np.copyto(target, numbers, where=~np.isnan(numbers) | (not places.columns))
        return {variable.name: content for variable, content in contents.items()}

    def encode(self, places: Places, key: str, value: Any) -> np.ndarray:
        """``value`` as the forest ``key`` holds it, for each of its rows."""
        forest = self.inputs.forests[key]
        column = forest.schema.columns[places.columns[key]]
        return self._fit(places, self._encoded(column, value), (len(forest.X),))

    @property
    def computed_forests(self) -> list[str]:
        """The forests whose ``X`` is computed from a ``pm.Data`` that is set."""
        return [
            key
            for key, forest in self.inputs.handles.items()
            for places in self.places
            if key not in places.columns
            and {place.variable for place in places.data} & set(ancestors([forest.X]))
        ]

    def _encoded(self, column: Column, value: Any) -> np.ndarray:
        """With no axis, if it is a single value."""
        require_same_index(self.inputs.index, f"{self._argument}[{column.name!r}]", value)
        single = np.ndim(value) == 0
        cells = (
            pd.Series([value[()] if isinstance(value, np.ndarray) else value]) if single else value
        )
        encoded = Schema((column,), named=True).encode({column.name: cells})[:, 0]
        return encoded[0, ...] if single else encoded

    def _numbers(self, places: Places, place: DataPlace, value: Any) -> np.ndarray:
        """``value`` as a ``pm.Data`` holds it."""
        if places.columns:
            column, x = self._fitted.observed(places)
            held = place.of(self._fitted.value(place.variable))
            return recode(column, x, held, self._encoded(column, value))
        require_same_index(self.inputs.index, f"{self._argument}[{places.name!r}]", value)
        try:
            return np.asarray(value, float)
        except (TypeError, ValueError):
            raise ValueError(
                f"The pm.Data {places.name!r} holds numbers, but {self._argument} sets it to "
                f"{value!r}. Give the number that stands for that."
            ) from None

    def _fit(self, places: Places, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if values.ndim and values.shape != shape[-values.ndim :]:
            raise ValueError(
                f"{self._argument} gives {places.name!r} the shape {values.shape}, but it has the "
                f"shape {shape}. Give a single value, or one for each row."
            )
        return np.broadcast_to(values, shape)

    def _contents(self, variable: Variable) -> np.ndarray:
        """A copy of a ``pm.Data`` to write to. At new rows that do not give it, it is missing."""
        value = self.inputs.value(variable).astype(float)
        if variable in self.inputs.new_data.values or not value.ndim:
            return value
        n = self._lengths.get(len(value), len(value))
        if n == len(value) and not self._is_stale(variable):
            return value
        return np.full((n, *value.shape[1:]), np.nan)

    def _new_lengths(self) -> dict[int, int]:
        """How many rows ``data`` has, by how many the inputs that it replaces had."""
        given = self.inputs.new_data.values
        return {len(present_value(v, "data")): len(new) for v, new in given.items() if v.ndim}

    def _is_stale(self, variable: Variable) -> bool:
        """Whether it would keep the old rows beside a table of new ones."""
        new, shape = self.inputs.new_data, self.inputs.value(variable).shape
        has_rows = bool(shape) and shape[0] > 1 and shape[0] in self._lengths
        return new.is_table and has_rows and variable not in new.values

    def _require_every_row_replaced(self) -> None:
        """With another number of rows, the prediction itself would notice."""
        for variable in set(self.inputs.outside) - self.variables:
            if (
                self._is_stale(variable)
                and (n := len(self.inputs.value(variable))) == self._lengths[n]
            ):
                raise ValueError(
                    "The predictor has per-row parts that a table does not replace, such as "
                    f"{variable.name or 'a constant array'!r}. Keep each in a pm.Data, and give "
                    "data as a dict, such as {'r': new_table, 'clinic': new_clinic}."
                )

    def _require_forests_to_follow(self) -> None:
        given = self.inputs.new_data.values
        for key in self.computed_forests:
            X = self.inputs.handles[key].X
            if X in given and (X.owner or self.inputs.new_data.is_table):
                sources = [v.name for v in ancestors([X]) if v in self.inputs.variables]
                raise ValueError(
                    f"data gives the rows of {key!r} directly, so {self._argument} cannot change "
                    f"what they are computed from. Give data as a dict by {first_few(sources)}."
                )

    def _kept_entries(self) -> dict[str, Any]:
        """What ``data`` gives by name, and is not set here."""
        inputs = self.inputs
        if not isinstance(inputs.data, Mapping) or inputs.new_data.is_table:
            return {}
        forests = {key for places in self.places for key in places.columns}
        replaced = {*self.variables, *(inputs.handles[key].X for key in forests)}
        names = {variable.name for variable in replaced}
        names |= {key for key, forest in inputs.handles.items() if forest.X in replaced}
        return {
            name: value
            for name, value in inputs.data.items()
            if not {str(name), inputs.model.name_for(str(name))} & names
        }

    def _labelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        index = self.inputs.index
        return frame.set_axis(index) if index is not None and len(index) == len(frame) else frame
