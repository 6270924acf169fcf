"""The model's expressions as functions of a point.

During a draw a point also holds the values of the step's forests, under `values_key`. Graphs read
those, and so never evaluate a tree.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import compile
from pytensor.graph import Variable, graph_replace
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_cloglog._graph.graphs import interpret
from pymc_cloglog.forests.ops import forests_in
from pymc_cloglog.sampling.blocks import Point, values_key


class Graphs:
    """Expressions by key, as a function of a point. Compiling is for those used at every draw."""

    def __init__(self, graphs: dict[Any, Variable], compile_kwargs: dict[str, Any] | None) -> None:
        self.keys, outputs = list(graphs), list(graphs.values())
        inputs = list(explicit_graph_inputs(outputs))
        self.dtypes = {variable.name: np.dtype(variable.dtype) for variable in inputs}
        self.function: Any
        if compile_kwargs is None or all(output.owner is None for output in outputs):
            self.function = interpret(inputs, outputs)
        else:
            self.function = compile(inputs, outputs, on_unused_input="ignore", **compile_kwargs)
        self.function.trust_input = True  # PyTensor's checks can cost more than the function.

    def __call__(self, point: Point) -> dict[Any, np.ndarray]:
        if not self.keys:
            return {}
        arguments = [np.asarray(point[name], dtype) for name, dtype in self.dtypes.items()]
        return dict(zip(self.keys, self.function(*arguments), strict=True))


def value_names(model: pm.Model, rvs: Sequence[Variable]) -> list[str]:
    return [model.rvs_to_values[rv].name for rv in rvs]


def with_forest_inputs(graphs: Sequence[Variable], trees: Collection[str]) -> list[Variable]:
    """Graphs of value variables, with an input in the place of each of these forests' values."""
    inputs: dict[str, Variable] = {}
    replacements = {
        values: inputs.setdefault(name, values.type(values_key(name)))
        for values in forests_in(graphs)
        if (name := values.owner.inputs[0].name) in trees
    }
    return graph_replace(list(graphs), replacements) if replacements else list(graphs)


def input_named(graphs: Sequence[Variable], name: str) -> Variable | None:
    return next((x for x in explicit_graph_inputs(graphs) if x.name == name), None)
