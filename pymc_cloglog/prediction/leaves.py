"""What a prediction is computed from: forests' values, random variables and data."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, clone_replace, graph_replace
from pytensor.graph.traversal import walk

from pymc_cloglog._graph.graphs import interpret
from pymc_cloglog._graph.ufuncs import with_ufuncs
from pymc_cloglog.forests.ops import is_forest_values

ValueOf = Callable[[Variable], np.ndarray]


def leaves_of(
    model: pm.Model, expressions: Sequence[Variable], stops: Collection[Variable] = ()
) -> list[Variable]:
    """Back to the nearest forests' values, random variables, data and ``stops``."""
    ends = {*model.basic_RVs, *stops}

    def is_leaf(v: Variable) -> bool:
        return is_forest_values(v) or v in ends or isinstance(v, SharedVariable)

    found = walk(expressions, lambda v: v.owner.inputs if v.owner and not is_leaf(v) else [])
    return [v for v in found if is_leaf(v)]


def observed_as_data(model: pm.Model, expressions: Sequence[Variable]) -> list[Variable]:
    """One likelihood's outcome may be another's covariate."""
    observed = {
        rv: model.rvs_to_values[rv]
        for rv in leaves_of(model, expressions)
        if rv in model.observed_RVs
    }
    return (
        graph_replace(list(expressions), observed, strict=False) if observed else list(expressions)
    )


class LeafFunction:
    """Expressions, as a function of their leaves.

    Parameters
    ----------
    stops : collection of Variable
        Further variables to count as leaves.
    resized : collection of Variable
        Leaves whose values need not have the shape that they have in the model.
    """

    def __init__(
        self,
        model: pm.Model,
        expressions: Sequence[Variable],
        stops: Collection[Variable] = (),
        resized: Collection[Variable] = (),
    ) -> None:
        self.leaves = leaves_of(model, expressions, stops)
        inputs: Mapping[Variable, Variable] = {leaf: leaf.type() for leaf in self.leaves}
        outputs = graph_replace(list(expressions), inputs, strict=False)
        if free := {inputs[v]: _of_any_shape(v) for v in self.leaves if v in resized}:
            outputs = clone_replace(outputs, free, rebuild_strict=False)
        roots = [free.get(root, root) for root in inputs.values()]
        self._function = interpret(roots, with_ufuncs(outputs, roots))

    def __call__(self, value_of: ValueOf) -> list[np.ndarray]:
        return self._function(*map(value_of, self.leaves))


def _of_any_shape(variable: Variable) -> Variable:
    return pt.tensor(dtype=variable.dtype, shape=(None,) * variable.ndim)
