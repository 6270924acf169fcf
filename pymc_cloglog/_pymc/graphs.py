"""Small questions about PyTensor graphs, answered without waiting for a compiler."""

import threading
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pymc.data import MinibatchIndexRV, MinibatchOp
from pymc.pytensorf import resolve_shapes, rvs_in_graph
from pytensor.compile import Mode, SharedVariable
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable, ancestors, graph_replace
from pytensor.graph.basic import equal_computations
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import walk
from pytensor.tensor import TensorType
from pytensor.tensor.basic import ARange, Join, Nonzero
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Unique
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

Function = Callable[..., list[np.ndarray]]
# PyTensor's rewriters keep state of the whole process, so threads take turns to build graphs.
REWRITING = threading.RLock()


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """A function that runs the graph through NumPy, node by node."""
    refuse_minibatch(outputs)
    mode = Mode(linker="py", optimizer="minimum_compile")
    with REWRITING:
        return pytensor.function(list(inputs), list(outputs), mode=mode, on_unused_input="ignore")


def interpret_in(leaves: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """As `interpret`, of any variables in the graph, such as ``pm.Data`` and random variables."""
    inputs = {leaf: leaf.type() for leaf in leaves}
    return interpret(list(inputs.values()), graph_replace(list(outputs), inputs, strict=False))


def present_value(value: Any, argument: str) -> Any:
    """What ``value`` now holds, if it is ``pm.Data`` or a function of it; otherwise ``value``."""
    if isinstance(value, SharedVariable):
        return value.get_value(borrow=True)
    if isinstance(value, Constant):
        return value.data
    if not isinstance(value, Variable):
        return value
    refuse_minibatch([value])
    if rvs_in_graph(value):
        raise TypeError(f"{argument} must be data, but it depends on a random variable.")
    return interpret([], [value])()[0]


def refuse_minibatch(expressions: Sequence[Variable]) -> None:
    """Its rows are drawn afresh at every evaluation, so no one value stands for it."""
    ops = (v.owner.op for v in ancestors(expressions) if v.owner)
    if any(isinstance(op, MinibatchOp | MinibatchIndexRV) for op in ops):
        raise TypeError(
            "pm.Minibatch cannot be used here: exact sampling and prediction need the same rows "
            "at every step. Give the model all the rows."
        )


def present_shape(variable: Variable) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    with REWRITING:
        return tuple(map(int, interpret([], resolve_shapes(tuple(variable.shape)))()))


def value_inputs(variable: Variable) -> Sequence[Variable]:
    """The variables whose values, not just their shapes, a variable is computed from."""
    if variable.owner is None:
        return []
    if (part := stacked_part(variable)) is not None:
        return [part]
    if isinstance(variable.owner.op, Shape | Shape_i):
        return _deciding_shape(variable.owner.inputs[0])
    if isinstance(getattr(variable.owner.op, "scalar_op", None), ps.Second):
        return [*_deciding_shape(variable.owner.inputs[0]), variable.owner.inputs[1]]
    return variable.owner.inputs


def stacked_part(variable: Variable) -> Variable | None:
    """``b`` if the variable is ``stack([a, b], axis=1)[:, 1]``, or a like pick from a matrix."""
    node = variable.owner
    if not isinstance(node.op, Subtensor) or len(node.inputs) != 2 or node.inputs[0].ndim != 2:
        return None
    (matrix, index), picks = node.inputs, list(node.op.idx_list)
    if 0 not in picks or any(pick not in (0, slice(None)) for pick in picks):
        return None
    axis = picks.index(0)
    while matrix.owner and isinstance(matrix.owner.op, ViewOp | DimShuffle):
        if getattr(matrix.owner.op, "new_order", None) not in (None, (1, 0)):
            return None
        matrix, axis = matrix.owner.inputs[0], axis ^ isinstance(matrix.owner.op, DimShuffle)
    if not (matrix.owner and matrix.owner.op == Join(axis) and isinstance(index, Constant)):
        return None
    parts, order = matrix.owner.inputs, (0, "x") if axis else ("x", 0)
    if not all(part.owner and getattr(part.owner.op, "new_order", None) == order for part in parts):
        return None
    return parts[index.data].owner.inputs[0] if -len(parts) <= index.data < len(parts) else None


def _deciding_shape(variable: Variable) -> list[Variable]:
    """The variables whose values may decide a shape, as a mask decides that of ``r[r > 0]``."""
    found: list[Variable] = []

    def shaped_by(v: Variable) -> list[Variable]:
        if v.owner is None or None not in getattr(v.type, "shape", (None,)):
            return []
        op, inputs = v.owner.op, v.owner.inputs
        if isinstance(op, Elemwise | DimShuffle | CAReduce):
            return inputs
        opaque = isinstance(op, ARange | Nonzero | Unique | HasInnerGraph)
        # Otherwise only integers and masks can set a length.
        floats = [x for x in inputs if getattr(x, "dtype", "").startswith("float")]
        by_shape = [] if opaque or not hasattr(op, "infer_shape") else floats
        found.extend(x for x in inputs if x not in by_shape)
        return by_shape

    list(walk([variable], shaped_by))
    return found


def sources(expressions: Sequence[Variable], stops: Collection[Variable] = ()) -> set[Variable]:
    """Everything that ``expressions`` are computed from, back to the nearest of ``stops``."""
    return set(walk(expressions, lambda v: [] if v in stops else value_inputs(v)))


def dist_params(rv: Variable) -> list[Variable]:
    """A random variable's parameters, also if its Op has no signature, as with ``pm.Truncated``."""
    node = rv.owner
    if getattr(node.op, "ndims_params", None) is None:
        return [x for x in node.inputs if isinstance(x.type, TensorType)]
    return list(node.op.dist_params(node))


def is_pymc_bart(rv: Variable) -> bool:
    """By its name, since that package is optional and makes a class for each of its forests."""
    return getattr(rv.owner.op, "name", None) == "BART"


def broadcast_sum(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sum ``values`` over the axes along which an array of ``shape`` was broadcast to them."""
    if values.shape == shape:
        return values
    padded = (1,) * (values.ndim - len(shape)) + shape
    return values.sum(axis=tuple(a for a, n in enumerate(padded) if n == 1)).reshape(shape)


def keeping_rvs(
    rvs: list[Variable], graphs: list[Variable], change: Callable[[list[Variable]], list[Variable]]
) -> list[Variable]:
    """Change graphs without cloning ``rvs``: a clone is no variable of the model, and is drawn."""
    masks = {rv: rv.type() for rv in rvs}
    changed = change(graph_replace(graphs, masks, strict=False))
    return graph_replace(changed, {mask: rv for rv, mask in masks.items()}, strict=False)


# Recognise how a graph was built, from its operations and never from its values.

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
