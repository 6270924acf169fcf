"""Recognise how a graph was built, from its operations and never from its values."""

from collections.abc import Callable
from typing import Any

from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable
from pytensor.graph.basic import equal_computations
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.subtensor import AdvancedSubtensor

from pymc_cloglog._graph.graphs import stacked_part

# Takes some rows of a tensor, if it has this many axes and so has rows.
AtRows = Callable[[Variable, int], Variable]


def before_indexing(p: Variable) -> tuple[Variable, AtRows]:
    """For ``p[rows]``, as cross-validation writes it: ``p``, and the means to index its parts."""
    node = viewed(p).owner
    is_indexed = node and isinstance(node.op, AdvancedSubtensor) and node.op.idx_list == (0,)
    if not is_indexed or node.inputs[1].ndim != 1:
        return viewed(p), lambda x, _: x
    (whole, inner), rows = before_indexing(node.inputs[0]), node.inputs[1]
    return (
        whole,
        lambda x, ndim: inner(x, ndim)[rows] if x.ndim == ndim and not x.broadcastable[0] else x,
    )


def nearest(p: Variable, most: int = 200) -> list[Variable]:
    """The first tensors that ``p`` is computed from, breadth first."""
    found = [viewed(p)]
    for x in found:
        if x.owner and len(found) < most:
            found += [y for y in x.owner.inputs if y not in found and hasattr(y, "ndim")]
    return found[1:]


def is_built(p: Variable, build: Callable[..., Variable], *parts: Any) -> bool:
    try:
        return equal_computations([viewed(p)], [build(*parts)])
    except (TypeError, ValueError, IndexError):  # The parts have other shapes or types.
        return False


def viewed(x: Variable) -> Variable:
    """What a ``pm.Deterministic`` names."""
    while x.owner and isinstance(x.owner.op, ViewOp):
        x = x.owner.inputs[0]
    return x


def arguments(x: Variable, function: type) -> list[Variable]:
    """What ``x`` is this elementwise function of, if it is."""
    node = viewed(x).owner
    return node.inputs if isinstance(getattr(node and node.op, "scalar_op", 0), function) else []


def unpadded(x: Variable) -> Variable:
    return x.owner.inputs[0] if x.owner and isinstance(x.owner.op, DimShuffle) else x


def column(matrix: Variable, k: int) -> Variable:
    """``matrix[:, k]``, computed from what that column needs alone, as far as the graph shows."""
    matrix = viewed(matrix)
    if matrix.broadcastable[1]:
        return matrix[:, 0]
    if matrix.owner and isinstance(matrix.owner.op, Elemwise) and len(matrix.owner.outputs) == 1:
        return matrix.owner.op(*(column(x, k) for x in matrix.owner.inputs))
    part = stacked_part(matrix[:, k])
    return matrix[:, k] if part is None else part
