"""Answer questions about PyTensor graphs, without waiting for a compiler.

The first functions evaluate a graph through NumPy. The next ones find what a variable depends on.
The last ones, from `before_indexing` on, recognise how a graph was built. They look only at its
operations, and never at its values.
"""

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
# Called as `at_rows(x, ndim)`. If `x` has `ndim` axes and its first is not broadcast, that axis
# runs over the rows, and the result is `x` at some of them. Otherwise the result is `x` itself.
AtRows = Callable[[Variable, int], Variable]
# PyTensor's rewriters share state across the process, so threads hold this lock to build graphs.
REWRITING = threading.RLock()


def interpret(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """Return a function that evaluates ``outputs`` through NumPy, node by node."""
    refuse_minibatch(outputs)
    mode = Mode(linker="py", optimizer="minimum_compile")
    with REWRITING:
        return pytensor.function(list(inputs), list(outputs), mode=mode, on_unused_input="ignore")


def interpret_in(leaves: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
    """Do as `interpret`, but allow any variables as inputs, such as data or random variables."""
    inputs = {leaf: leaf.type() for leaf in leaves}
    return interpret(list(inputs.values()), graph_replace(list(outputs), inputs, strict=False))


def present_value(value: Any, argument: str) -> Any:
    """Return the array that a constant, ``pm.Data`` or a function of data holds at present.

    Anything but a PyTensor variable is returned unchanged. ``argument`` names ``value`` in errors.
    """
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
    """Raise if the graph has a ``pm.Minibatch``, whose rows change at every evaluation."""
    ops = (v.owner.op for v in ancestors(expressions) if v.owner)
    if any(isinstance(op, MinibatchOp | MinibatchIndexRV) for op in ops):
        raise TypeError(
            "pm.Minibatch cannot be used here: exact sampling and prediction need the same rows "
            "at every step. Give the model all the rows."
        )


def present_shape(variable: Variable) -> tuple[int, ...]:
    """Return the shape that a variable has with the present data, without drawing it."""
    if None not in variable.type.shape:
        return variable.type.shape
    with REWRITING:
        return tuple(map(int, interpret([], resolve_shapes(tuple(variable.shape)))()))


def value_inputs(variable: Variable) -> Sequence[Variable]:
    """Return the inputs whose values, and not just their shapes, a variable is computed from.

    For example, ``x.shape`` and ``zeros_like(x)`` do not depend on the values of ``x``.
    """
    if variable.owner is None:
        return []
    if (part := stacked_part(variable)) is not None:
        return [part]
    if isinstance(variable.owner.op, Shape | Shape_i):
        return _deciding_shape(variable.owner.inputs[0])
    # `second(a, b)` is `b` broadcast against `a`.
    if isinstance(getattr(variable.owner.op, "scalar_op", None), ps.Second):
        return [*_deciding_shape(variable.owner.inputs[0]), variable.owner.inputs[1]]
    return variable.owner.inputs


def stacked_part(variable: Variable) -> Variable | None:
    """If the variable picks one vector out of a stack of vectors, return that vector, else None.

    For example, ``stack([a, b], axis=1)[:, 1]`` and ``stack([a, b], axis=1).T[1]`` both give ``b``.
    This shows that one output of a forest does not depend on the trees of the other outputs.
    """
    node = variable.owner
    if not isinstance(node.op, Subtensor) or len(node.inputs) != 2 or node.inputs[0].ndim != 2:
        return None
    matrix, index = node.inputs
    picks = list(node.op.idx_list)  # It has 0 at the axis that `index` picks from.
    if 0 not in picks or any(pick not in (0, slice(None)) for pick in picks):
        return None
    axis = picks.index(0)
    while matrix.owner and isinstance(matrix.owner.op, ViewOp | DimShuffle):
        if getattr(matrix.owner.op, "new_order", None) not in (None, (1, 0)):
            return None
        if isinstance(matrix.owner.op, DimShuffle):  # It is a transpose.
            axis = 1 - axis
        matrix = matrix.owner.inputs[0]
    if not (matrix.owner and matrix.owner.op == Join(axis) and isinstance(index, Constant)):
        return None
    # `stack` gives each vector a new axis of length 1, and joins them along it.
    parts, order = matrix.owner.inputs, (0, "x") if axis else ("x", 0)
    if not all(part.owner and getattr(part.owner.op, "new_order", None) == order for part in parts):
        return None
    return parts[index.data].owner.inputs[0] if -len(parts) <= index.data < len(parts) else None


def _deciding_shape(variable: Variable) -> list[Variable]:
    """Return the variables whose values may decide a shape, as the mask does in ``r[r > 0]``."""
    deciding: list[Variable] = []

    def shaped_by(v: Variable) -> list[Variable]:
        """Return the inputs that matter only by their shapes, and note the rest as deciding."""
        if v.owner is None or None not in getattr(v.type, "shape", (None,)):
            return []
        op, inputs = v.owner.op, v.owner.inputs
        if isinstance(op, Elemwise | DimShuffle | CAReduce):
            return inputs
        # For most Ops only integers and masks can set a length. For these, floats can too.
        opaque = isinstance(op, ARange | Nonzero | Unique | HasInnerGraph)
        floats = [x for x in inputs if getattr(x, "dtype", "").startswith("float")]
        by_shape = [] if opaque or not hasattr(op, "infer_shape") else floats
        deciding.extend(x for x in inputs if x not in by_shape)
        return by_shape

    list(walk([variable], shaped_by))
    return deciding


def sources(expressions: Sequence[Variable], stops: Collection[Variable] = ()) -> set[Variable]:
    """Return ``expressions`` and every variable on whose value they depend.

    The search includes any of ``stops`` that it reaches, but does not go beyond them.
    """
    return set(walk(expressions, lambda v: [] if v in stops else value_inputs(v)))


def dist_params(rv: Variable) -> list[Variable]:
    """Return a random variable's parameters, even if its Op has no signature (``pm.Truncated``)."""
    node = rv.owner
    if getattr(node.op, "ndims_params", None) is None:
        return [x for x in node.inputs if isinstance(x.type, TensorType)]
    return list(node.op.dist_params(node))


def is_pymc_bart(rv: Variable) -> bool:
    """Return whether ``rv`` is a ``pymc_bart.BART``.

    The test is by name, since that package is optional and makes a class for each of its forests.
    """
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
    """Return ``change(graphs)``, in which the random variables ``rvs`` are still themselves.

    ``change`` may clone what it is given. PyMC would not know a clone as a variable of the model,
    and would draw it at random. So ``rvs`` are hidden behind placeholders during the change.
    """
    placeholders = {rv: rv.type() for rv in rvs}
    changed = change(graph_replace(graphs, placeholders, strict=False))
    originals = {placeholder: rv for rv, placeholder in placeholders.items()}
    return graph_replace(changed, originals, strict=False)


def before_indexing(p: Variable) -> tuple[Variable, AtRows]:
    """Undo ``whole[rows]``. Return ``whole``, and an `AtRows` that takes the same rows.

    Cross-validation indexes a likelihood's parameters in this way. Given ``softmax(f)[rows]``, a
    caller can recognise the softmax in ``whole``, and then get ``f[rows]`` as ``at_rows(f, 2)``.
    If ``p`` is not indexed by one vector, it is returned with a function that changes nothing.
    """
    node = viewed(p).owner
    is_indexed = node and isinstance(node.op, AdvancedSubtensor) and node.op.idx_list == (0,)
    if not is_indexed or node.inputs[1].ndim != 1:
        return viewed(p), lambda x, _: x
    whole, at_earlier_rows = before_indexing(node.inputs[0])
    rows = node.inputs[1]

    def at_rows(x: Variable, ndim: int) -> Variable:
        has_rows = x.ndim == ndim and not x.broadcastable[0]
        return at_earlier_rows(x, ndim)[rows] if has_rows else x

    return whole, at_rows


def nearest(p: Variable, most: int = 200) -> list[Variable]:
    """Return the tensors that ``p`` is computed from, nearest first, up to about ``most``."""
    queue = [viewed(p)]
    for x in queue:
        if x.owner and len(queue) < most:
            queue += [y for y in x.owner.inputs if y not in queue and hasattr(y, "ndim")]
    return queue[1:]


def is_built(p: Variable, build: Callable[..., Variable], *parts: Any) -> bool:
    """Return whether ``p`` is the same computation as ``build(*parts)``."""
    try:
        return equal_computations([viewed(p)], [build(*parts)])
    except (TypeError, ValueError, IndexError):  # The parts have other shapes or types.
        return False


def viewed(x: Variable) -> Variable:
    """Return the expression that a ``pm.Deterministic`` names, or else ``x`` itself."""
    while x.owner and isinstance(x.owner.op, ViewOp):
        x = x.owner.inputs[0]
    return x


def arguments(x: Variable, function: type) -> list[Variable]:
    """Return the inputs of ``x`` if it applies this elementwise function, and otherwise ``[]``.

    For example, ``arguments(a - b, pytensor.scalar.Sub)`` is ``[a, b]``.
    """
    node = viewed(x).owner
    if node is not None and isinstance(getattr(node.op, "scalar_op", None), function):
        return node.inputs
    return []


def unpadded(x: Variable) -> Variable:
    """Undo one ``DimShuffle``, the Op with which broadcasting adds axes of length 1."""
    return x.owner.inputs[0] if x.owner and isinstance(x.owner.op, DimShuffle) else x


def column(matrix: Variable, k: int) -> Variable:
    """Return ``matrix[:, k]``, written so as to depend on no other column, where that is possible.

    For example, column 1 of ``exp(stack([a, b], axis=1))`` is ``exp(b)``.
    """
    matrix = viewed(matrix)
    if matrix.broadcastable[1]:
        return matrix[:, 0]
    if matrix.owner and isinstance(matrix.owner.op, Elemwise) and len(matrix.owner.outputs) == 1:
        return matrix.owner.op(*(column(x, k) for x in matrix.owner.inputs))
    part = stacked_part(matrix[:, k])
    return matrix[:, k] if part is None else part
