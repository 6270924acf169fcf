"""The model's expressions and its log density, as functions of a point.

During a draw, a point also holds the values of the step's forests, under `values_key`. The graphs
take those values as inputs, so they never have to evaluate a tree.
"""

import contextlib
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import local_remove_check_parameter
from pymc.pytensorf import compile, rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph import Variable, graph_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor.random.type import RandomType

from pymc_cloglog._pymc.graphs import interpret, sources
from pymc_cloglog._pymc.models import as_plain
from pymc_cloglog.forests.ops import forests_in
from pymc_cloglog.sampling.blocks import Point, values_key


class Graphs:
    """A function that takes a point, and returns the values of a dict of expressions.

    If ``compile_kwargs`` is None, the expressions are interpreted. That starts at once but runs
    slowly, so compile those that are needed at every draw.
    """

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
    """Return the names that these variables have in a point, such as ``"sigma_log__"``."""
    return [model.rvs_to_values[rv].name for rv in rvs]


def with_forest_inputs(graphs: Sequence[Variable], trees: Collection[str]) -> list[Variable]:
    """Replace the values of the forests named in ``trees`` by inputs, named by `values_key`.

    ``graphs`` must already be written in PyMC's value variables.
    """
    inputs: dict[str, Variable] = {}
    replacements = {
        values: inputs.setdefault(name, values.type(values_key(name)))
        for values in forests_in(graphs)
        if (name := values.owner.inputs[0].name) in trees
    }
    return graph_replace(list(graphs), replacements) if replacements else list(graphs)


def input_named(graphs: Sequence[Variable], name: str) -> Variable | None:
    return next((x for x in explicit_graph_inputs(graphs) if x.name == name), None)


class Factors:
    """The factors of a model's log density, with the values of a step's forests as inputs.

    A factor is a random variable or a ``pm.Potential``.
    """

    def __init__(self, model: pm.Model, forests: Sequence[Variable]) -> None:
        self.model, self.trees = model, value_names(model, forests)

    @cached_property
    def logps(self) -> dict[Variable, Variable]:
        """The log density of each factor, not yet summed over its entries."""
        factors = self.model.basic_RVs + self.model.potentials
        logps = [as_plain(logp) for logp in self.model.logp(factors, sum=False)]
        return dict(zip(factors, with_forest_inputs(logps, self.trees), strict=True))

    def reading(self, trees: str) -> tuple[Variable, ...]:
        """Return the factors that depend on a forest's values, even through a variable's bounds."""
        key = values_key(trees)
        factors = tuple(f for f, logp in self.logps.items() if input_named([logp], key) is not None)
        for factor in factors:
            if any(isinstance(v.type, RandomType) for v in sources([self.logps[factor]])):
                raise ValueError(
                    f"The log density of {factor.name!r} is random, as with a pm.Minibatch or a "
                    "pm.Simulator, so no forest in it can be sampled exactly. Use all the rows."
                )
        return factors

    def total(self, factors: Collection[Variable]) -> Variable:
        """Return the sum of these factors' log densities."""
        return pt.add(0.0, *(self.logps[factor].astype("float64").sum() for factor in factors))

    def inputs(self, factors: Collection[Variable]) -> set[str]:
        """Return the keys of a point that these factors read."""
        return {x.name for x in explicit_graph_inputs([self.logps[factor] for factor in factors])}


class LogDensity:
    """The sum of the ``chosen`` factors, and its slope in the values of the forests in ``trees``.

    The general path uses the slope only to shape proposals, so the slope may be approximate.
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
        # Only a forest without a gradient needs the log densities row by row.
        by_row = [factors.logps[factor] for factor in chosen if factors.logps[factor].ndim]
        by_row = _without_checks(by_row) if len(gradients) < len(trees) else []
        self._by_row = Graphs(dict(enumerate(by_row)), compile_kwargs)

    def __call__(self, point: Point) -> float:
        logp = float(self._logp(point)[0])
        return logp if logp < np.inf else -np.inf  # NaN and plus infinity count as impossible.

    def slope(self, point: Point, key: str, step: np.ndarray) -> np.ndarray:
        """Return the slope in the forest's values ``point[key]``, in the shape of those values.

        If PyTensor has no gradient, take a central difference of each row's own log density.
        ``step`` is then the distance to each side, and broadcasts to the values.
        """
        if key in self._gradients.keys:
            return self._gradients(point)[key]
        below, above = (self._row_logps(point, key, point[key] + move) for move in (-step, step))
        return (above - below) / (2 * step)

    def _row_logps(self, point: Point, key: str, values: np.ndarray) -> np.ndarray:
        """Return the sum of those factors whose log density has the shape of ``values``."""
        logps = self._by_row(point | {key: values}).values()
        return sum((logp for logp in logps if logp.shape == values.shape), np.zeros(values.shape))


def _gradients(logp: Variable, keys: Sequence[str]) -> dict[str, Variable]:
    """Return the gradient of ``logp`` in each of these inputs, where PyTensor can derive one."""
    [logp] = _without_checks([logp])
    logp = rewrite_pregrad(logp)
    gradients = {}
    for key in keys:
        if (values := input_named([logp], key)) is None:
            continue
        with contextlib.suppress(NullTypeGradError, NotImplementedError):
            gradients[key] = pt.grad(logp, values, disconnected_inputs="ignore").astype("float64")
    return gradients


def _without_checks(logps: list[Variable]) -> list[Variable]:
    """Remove PyMC's checks that parameters are in range, such as ``sigma > 0``.

    If one row fails such a check, every row's log density becomes minus infinity. That would hide
    the slope at all the other rows.
    """
    if not logps:
        return []
    remove_checks = in2out(local_remove_check_parameter)
    return list(rewrite_graph(logps, include=(), custom_rewrite=remove_checks, clone=True))
