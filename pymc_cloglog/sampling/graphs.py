"""The model's expressions as functions of a point.

During a draw a point also holds the values of the step's forests, under `values_key`. Graphs read
those, and so never evaluate a tree.
"""

import contextlib
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile, rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable, graph_replace, rewrite_graph
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_cloglog._pymc.graphs import interpret, sources
from pymc_cloglog._pymc.models import as_plain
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


# The model's log density as a function of forests' values, for the general path.


class Factors:
    """The terms of a model's log density, with the values of a step's forests as inputs."""

    def __init__(self, model: pm.Model, forests: Sequence[Variable]) -> None:
        self.model, self.trees = model, value_names(model, forests)

    @cached_property
    def logps(self) -> dict[Variable, Variable]:
        factors = self.model.basic_RVs + self.model.potentials
        logps = [as_plain(logp) for logp in self.model.logp(factors, sum=False)]
        return dict(zip(factors, with_forest_inputs(logps, self.trees), strict=True))

    def reading(self, trees: str) -> tuple[Variable, ...]:
        """The factors that change with a forest's values, if only through a variable's bounds."""
        key = values_key(trees)
        found = tuple(f for f, logp in self.logps.items() if input_named([logp], key) is not None)
        for factor in found:
            if any(isinstance(v.type, RandomType) for v in sources([self.logps[factor]])):
                raise ValueError(
                    f"The log density of {factor.name!r} is random, as with a pm.Minibatch or a "
                    "pm.Simulator, so no forest in it can be sampled exactly. Use all the rows."
                )
        return found

    def total(self, factors: Collection[Variable]) -> Variable:
        return pt.add(0.0, *(self.logps[factor].astype("float64").sum() for factor in factors))

    def inputs(self, factors: Collection[Variable]) -> set[str]:
        return {x.name for x in explicit_graph_inputs([self.logps[factor] for factor in factors])}


class LogDensity:
    """The sum of some factors, and what is known of its slope in each of some forests.

    The slope only shapes proposals, so it may be rough or missing.
    """

    def __init__(
        self,
        factors: Factors,
        chosen: Sequence[Variable],
        trees: Sequence[str],
        compile_kwargs: dict[str, Any],
    ) -> None:
        logp = factors.total(chosen)
        self.inputs = factors.inputs(chosen)
        self._logp = Graphs({0: logp}, compile_kwargs)
        gradients = _gradients(logp, [values_key(name) for name in trees])
        self._gradients = Graphs(gradients, compile_kwargs)
        rows = [factors.logps[factor] for factor in chosen if factors.logps[factor].ndim]
        rows = _unchecked(rows) if len(gradients) < len(trees) else []
        self._rows = Graphs(dict(enumerate(rows)), compile_kwargs)

    def __call__(self, point: Point) -> float:
        logp = float(self._logp(point)[0])
        return logp if logp < np.inf else -np.inf  # NaN counts as impossible.

    def slope(self, point: Point, key: str, step: np.ndarray) -> np.ndarray:
        """The gradient in a forest's values; or without one, differences over ``step``."""
        if key in self._gradients.keys:
            return self._gradients(point)[key]
        below, above = (self._by_row(point, key, point[key] + move) for move in (-step, step))
        return (above - below) / (2 * step)

    def _by_row(self, point: Point, key: str, values: np.ndarray) -> np.ndarray:
        """The factors that have an entry for each of the forest's values."""
        logps = self._rows(point | {key: values}).values()
        return sum((logp for logp in logps if logp.shape == values.shape), np.zeros(values.shape))


def _gradients(logp: Variable, keys: Sequence[str]) -> dict[str, Variable]:
    """In those of the inputs for which PyTensor has one."""
    [logp] = _unchecked([logp])
    logp, found = rewrite_pregrad(logp), {}
    for key in keys:
        if (values := input_named([logp], key)) is None:
            continue
        with contextlib.suppress(NullTypeGradError, NotImplementedError):
            found[key] = pt.grad(logp, values, disconnected_inputs="ignore").astype("float64")
    return found


def _unchecked(logps: list[Variable]) -> list[Variable]:
    """One row with a parameter out of bounds must not hide the slope of all the others."""
    if not logps:
        return []
    return list(rewrite_graph(logps, include=("local_remove_check_parameter",), clone=True))
