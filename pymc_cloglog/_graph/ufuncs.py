"""Respell the operations that PyTensor's interpreter would run in a Python loop."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.graph.traversal import toposort

_SPELLINGS: dict[type, Callable[..., Variable]] = {
    ps.Clip: lambda x, low, high: pt.minimum(pt.maximum(x, low), high),
    ps.Softplus: lambda x: pt.maximum(x, 0) + pt.log1p(pt.exp(-pt.abs(x))),
    ps.Log1mexp: lambda x: pt.switch(x < -np.log(2), pt.log1p(-pt.exp(x)), pt.log(-pt.expm1(x))),
}


def with_ufuncs(outputs: Sequence[Variable], leaves: Sequence[Variable]) -> list[Variable]:
    """The same functions of ``leaves``, in operations that NumPy has."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs, blockers=leaves):
        inputs = [new.get(x, x) for x in node.inputs]
        if spell := _SPELLINGS.get(type(getattr(node.op, "scalar_op", None))):
            new[node.outputs[0]] = spell(*inputs).astype(node.outputs[0].dtype)
        elif inputs != node.inputs:
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True))
    return [new.get(output, output) for output in outputs]
