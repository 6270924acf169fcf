"""What a prediction reads from the data, and the places where a name occurs among that."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Constant, Variable, ancestors
from pytensor.graph.traversal import walk
from pytensor.tensor.elemwise import DimShuffle

from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog._graph.records import Trace
from pymc_cloglog.data import Column
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.forests.handle import ForestHandle, forest_handles, handles_in
from pymc_cloglog.forests.ops import is_forest_values
from pymc_cloglog.prediction.fitted import FittedForest
from pymc_cloglog.prediction.new_data import read_new_data
from pymc_cloglog.prediction.traces import fitted_schema


class DataPlace(NamedTuple):
    """A ``pm.Data``, or one of its columns."""

    variable: Variable
    column: int | None = None

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.column is None else values[:, self.column]


class Places(NamedTuple):
    """Everywhere that one name occurs."""

    name: str
    columns: dict[str, int]  # by forest, the position among its columns
    data: list[DataPlace]


class Inputs:
    """The forests and the ``pm.Data`` behind some expressions, at the rows of ``data``.

    Attributes
    ----------
    idata, model, data
        As given.
    handles : dict of ForestHandle
    forests : dict of FittedForest
        By name. Of a forest with outputs, the first.
    outside : list of Variable
        The ``pm.Data`` and constants that enter other than through a forest.
    variables : list of Variable
        Every ``pm.Data`` that enters, also through a forest.
    new_data : NewData
    """

    def __init__(
        self, idata: Trace, model: pm.Model, expressions: Sequence[Variable], data: Any
    ) -> None:
        self.idata, self.model, self.data, self.expressions = idata, model, data, expressions
        used = {forest.prior.name for forest in handles_in(expressions)}
        self.handles = {name: f for name, f in forest_handles(model).items() if name in used}
        self.outside = _outside_forests(model, expressions)
        reached = {*self.outside, *ancestors([forest.X for forest in self.handles.values()])}
        self.variables = [variable for variable in model.data_vars if variable in reached]
        parts = [forest.parts[0] for forest in self.handles.values()]
        self.new_data = read_new_data(model, data, parts, lambda s: fitted_schema(idata, s))
        self._beside = [*parts, *self.variables] if isinstance(data, Mapping) else []
        self.forests = {name: self.fitted(f.parts[0]) for name, f in self.handles.items()}

    def fitted(self, values: Variable, trace: Trace | None = None) -> FittedForest:
        """One function of a forest, under the draws of ``trace``; by default under all."""
        trace = self.idata if trace is None else trace
        return FittedForest(trace, self.model, values, self.data, self._beside)

    def with_data(self, data: Any) -> "Inputs":
        if data is self.data:
            return self
        return Inputs(self.idata, self.model, self.expressions, data)

    def value(self, variable: Variable) -> np.ndarray:
        """What a ``pm.Data`` or a constant holds, under ``data``."""
        given = self.new_data.values
        return np.asarray(given[variable] if variable in given else present_value(variable, "data"))

    @property
    def column_names(self) -> list[str]:
        names = (name for forest in self.forests.values() for name in forest.schema.names)
        return list(dict.fromkeys(names))

    @property
    def names(self) -> list[str]:
        """All that can be set."""
        own = {f"{name}_X" for name in self.handles}
        data = [self.short_name(v) for v in self.variables if v.name not in own]
        labels = [label for variable in self.variables for label in self._labels(variable)]
        return list(dict.fromkeys([*self.column_names, *data, *labels]))

    def short_name(self, variable: Variable) -> str:
        return self.model.name_of(variable.name)

    def places(self, name: str, argument: str) -> Places:
        """Where a forest's column or a ``pm.Data`` occurs. ``argument`` is blamed if nowhere."""
        found = [v for v in self.variables if name in (v.name, self.short_name(v))]
        columns = {
            key: forest.schema.names.index(name)
            for key, forest in self.forests.items()
            if name in forest.schema.names
        }
        self._require_one_meaning(name, columns)
        # A forest on a single pm.Data has it as its column, under either name.
        behind = {key: _vector_behind(forest) for key, forest in self.handles.items()}
        vectors = {key: vector for key, vector in behind.items() if vector in self.variables}
        found += [vectors[key] for key in columns if key in vectors]
        columns |= {key: 0 for key, vector in vectors.items() if vector in found}
        others = [forest.X for key, forest in self.handles.items() if key not in columns]
        elsewhere = {*self.outside, *ancestors(others)}
        data = [DataPlace(variable) for variable in dict.fromkeys(found) if variable in elsewhere]
        matrices = {self.handles[key].X for key in columns}
        data += [
            DataPlace(variable, labels.index(name))
            for variable in self.variables
            if name in (labels := self._labels(variable)) and variable not in matrices
        ]
        if not (columns or data):
            raise ValueError(
                f"{argument} names {name!r}, which is no column of a forest, and no pm.Data that "
                f"this prediction reads. It reads {first_few(self.names) or 'none'}."
            )
        return Places(name, columns, data)

    def observed(self, places: Places) -> tuple[Column, np.ndarray]:
        """The kind of a name's values, and the encoded values that the rows have."""
        for key, j in places.columns.items():
            forest = self.forests[key]
            return forest.schema.columns[j], forest.X[:, j]
        place = places.data[0]
        return Column(places.name, "number"), place.of(self.value(place.variable)).astype(float)

    @property
    def index(self) -> pd.Index | None:
        """The labels of the rows, if they came from pandas."""
        if self.data is not None:
            return self.new_data.index
        labels = (forest.row_labels for forest in self.handles.values())
        return next((index for index in labels if index is not None), None)

    def _labels(self, variable: Variable) -> list[str]:
        """The names that a matrix's coordinates give to its columns."""
        dims = self.model.named_vars_to_dims.get(variable.name, ())
        labels = self.model.coords.get(dims[1]) if len(dims) == 2 else None
        return list(labels) if labels and all(isinstance(x, str) for x in labels) else []

    def _require_one_meaning(self, name: str, columns: dict[str, int]) -> None:
        found = [(self.forests[key], j) for key, j in columns.items()]
        for forest, j in found[1:]:
            first = found[0][0].X[:, found[0][1]]
            if not (forest.schema.named or np.array_equal(forest.X[:, j], first, equal_nan=True)):
                raise ValueError(
                    f"The forests have different columns called {name!r}. Build them on "
                    "data frames, so that each covariate has a name of its own."
                )


def _outside_forests(model: pm.Model, expressions: Sequence[Variable]) -> list[Variable]:
    random, data = set(model.free_RVs), set(model.data_vars)

    def inputs(variable: Variable) -> list[Variable]:
        if variable in model.observed_RVs:  # An outcome that is a predictor keeps its data.
            return [model.rvs_to_values[variable]]
        stops = variable.owner is None or variable in random or is_forest_values(variable)
        return [] if stops else variable.owner.inputs

    return [v for v in walk(expressions, inputs) if v in data or isinstance(v, Constant)]


def _vector_behind(forest: ForestHandle) -> Variable | None:
    node = forest.X.owner
    is_column = node and isinstance(node.op, DimShuffle) and node.inputs[0].ndim == 1
    return node.inputs[0] if is_column else None
