"""Translate a PyTensor graph into nodes.

An Op that has a counterpart in `operations` becomes a node of that name. Any other becomes an
"opaque" node, which calls PyTensor. That works in memory, but cannot be saved.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.pytensorf import resolve_shapes
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, Variable, graph_replace, rewrite_graph
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.math import Argmax
from pytensor.tensor.random.op import RNGConsumerOp

from pymc_cloglog._pymc.graphs import REWRITING, interpret_in, refuse_minibatch
from pymc_cloglog._pymc.models import as_plain
from pymc_cloglog.expressions.axes import vector_entry
from pymc_cloglog.expressions.node import Node, constant
from pymc_cloglog.expressions.operations import ELEMENTWISE, apply
from pymc_cloglog.expressions.stabilising import stabilised, unstable_part

# The name and the arguments of an operation, or None if the Op has no counterpart.
Translation = tuple[str, dict[str, Any]] | None

# These Ops return their first input as it is.
_UNCHANGED = {"ViewOp", "Identity", "SpecifyShape", "ScalarFromTensor", "TensorFromScalar"}
_UNCHANGED |= {"DeepCopyOp", "ZeroGrad", "DisconnectedGrad", "SpecifyAssumptions"}
# Most scalar Ops name their NumPy or SciPy function in `nfunc_spec`. These name none, or one that
# is not the name used here.
_SCALARS = {"Cast": "cast", "Clip": "clip", "Second": "fill", "Log1mexp": "log1mexp"}
_SCALARS |= {"Softplus": "softplus", "TriGamma": "trigamma", "RoundHalfToEven": "rint"}
_SCALARS |= {"RoundHalfAwayFromZero": "round_away"}
# The name of a reduction, by the scalar Op that it repeats.
_REDUCED = {"Add": "sum", "Mul": "prod", "Maximum": "max", "Minimum": "min", "AND": "all"}
_REDUCED |= {"OR": "any"}


def _entries(op: Any) -> dict[str, Any]:
    parts = ((e.start, e.stop, e.step) if isinstance(e, slice) else e for e in op.idx_list)
    return {"entries": tuple(parts)}


def _translate_write(op: Any) -> Translation:
    if getattr(op, "ignore_duplicates", False) and not op.set_instead_of_inc:
        return None
    return "set" if op.set_instead_of_inc else "increment", _entries(op)


def _translate_solve(op: Any, part: str) -> Translation:
    plain = getattr(op, "assume_a", "gen") == "gen" and not getattr(op, "unit_diagonal", False)
    return ("solve", {"part": part, "vector": op.b_ndim == 1}) if plain else None


# The function that translates an Op, by the name of the Op's class.
_TRANSLATIONS: dict[str, Callable[[Any], Translation]] = {
    "DimShuffle": lambda op: (
        "transpose",
        {"order": tuple(None if axis == "x" else int(axis) for axis in op.new_order)},
    ),
    "Subtensor": lambda op: ("index", _entries(op)),
    "AdvancedSubtensor": lambda op: ("index", _entries(op)),
    "IncSubtensor": _translate_write,
    "AdvancedIncSubtensor": _translate_write,
    "Join": lambda op: ("join", {"axis": op.axis}),
    "Alloc": lambda _: ("alloc", {}),
    "Reshape": lambda _: ("reshape", {}),
    "Shape_i": lambda op: ("length", {"axis": op.i}),
    "CumOp": lambda op: ("cumsum" if op.mode == "add" else "cumprod", {"axes": (op.axis,)}),
    "SortOp": lambda op: ("sort", {"axes": (op.axis,)}),
    "ArgSortOp": lambda op: ("argsort", {"axes": (op.axis,)}),
    "ARange": lambda _: ("arange", {}),
    "Eye": lambda _: ("eye", {}),
    "Repeat": lambda op: ("repeat", {"axis": op.axis}),
    "SearchsortedOp": lambda op: ("searchsorted", {"side": op.side}),
    "ExtractDiag": lambda op: ("diagonal", {"offset": op.offset, "axes": (op.axis1, op.axis2)}),
}
# These operations broadcast over leading axes, so they also translate a Blockwise of the Op.
_LINEAR_ALGEBRA: dict[str, Callable[[Any], Translation]] = {
    "Dot": lambda _: ("matmul", {}),
    "Cholesky": lambda op: ("cholesky", {"lower": op.lower}),
    "MatrixInverse": lambda _: ("inverse", {}),
    "Solve": lambda op: _translate_solve(op, "whole"),
    "SolveTriangular": lambda op: _translate_solve(op, "lower" if op.lower else "upper"),
}


class Reader:
    """A callable that translates PyTensor variables into nodes.

    Equal operations on the same inputs become one node, also across calls.

    Parameters
    ----------
    leaf : callable
        Returns the node of a variable whose value comes from outside, such as a ``pm.Data``, and
        None for any other variable.
    stabilise : bool
        Whether to apply the rewrites of `stabilising`.
    """

    def __init__(self, leaf: Callable[[Variable], Node | None], stabilise: bool = True) -> None:
        self._leaf, self._stabilise = leaf, stabilise
        self._stable: set[Variable] = set()
        self._nodes: dict[Variable, Node] = {}
        self._made: dict[tuple[Any, ...], Node] = {}

    def __call__(self, variable: Variable) -> Node:
        waiting = [variable]  # A deep graph would exceed Python's limit on recursion.
        while waiting:
            if (v := waiting[-1]) in self._nodes:
                waiting.pop()
            elif (node := self._leaf(v) or self._read_specially(v)) is not None:
                self._nodes[v] = node
            elif unread := [x for x in _array_inputs(v) if x not in self._nodes]:
                waiting += unread
            else:
                self._nodes[v] = self._read_op(v, [self._nodes[x] for x in _array_inputs(v)])
        return self._nodes[variable]

    def _read_specially(self, variable: Variable) -> Node | None:
        """Return the node of a variable that is not simply its Op applied to its inputs, or None.

        These are constants, shared variables at their present values, variables of ``pymc.dims``,
        arithmetic that needs stabilising, and the shapes of random variables that are not leaves.
        """
        if isinstance(variable, Constant | SharedVariable):
            value = variable.data if isinstance(variable, Constant) else variable.get_value()
            return self._deduplicated(constant(value))
        if variable.owner is None or isinstance(variable.owner.op, RNGConsumerOp):
            refuse_minibatch([variable])
            raise ValueError(f"{variable} is neither data nor a random variable of the model.")
        if any(map(_has_dims, [variable, *variable.owner.inputs])):
            return self._lowered(variable)
        if self._stabilise and (part := unstable_part(variable, self._leaf, self._stable)):
            output, bound = stabilised(part, self)
            return self._read_subgraph(output, bound, stabilise=False)  # type: ignore[arg-type]
        if type(variable.owner.op).__name__ == "Shape":
            [shaped] = variable.owner.inputs
            if (
                shaped.owner
                and isinstance(shaped.owner.op, RNGConsumerOp)
                and not self._leaf(shaped)
            ):
                with REWRITING:
                    return self(resolve_shapes([variable])[0])
        return None

    def _read_op(self, variable: Variable, inputs: list[Node]) -> Node:
        """Return the node of a variable whose inputs have been read as ``inputs``."""
        op = variable.owner.op
        kind = type(op.scalar_op if isinstance(op, Elemwise) else op).__name__
        if kind in _UNCHANGED:
            return inputs[0]
        if isinstance(op, OpFromGraph):
            bound = dict(zip(_arrays(op.fgraph.inputs), inputs, strict=True))
            return self._read_subgraph(op.fgraph.outputs[variable.index], bound, self._stabilise)
        if kind == "Shape":
            inputs = [self._length(inputs[0], axis) for axis in range(inputs[0].ndim)]
        if kind in ("Shape", "MakeVector"):
            return self._vector(inputs, variable.dtype)
        name, args = _translate(variable) or ("opaque", {"function": _Opaque(variable)})
        return self.make(name, inputs, getattr(variable, "broadcastable", ()), variable.dtype, args)

    def make(
        self,
        op: str,
        inputs: Sequence[Node],
        broadcastable: Sequence[bool],
        dtype: str,
        args: Mapping[str, Any],
    ) -> Node:
        """Return a simplified node for this operation, reusing an equal node if there is one."""
        node = _simplified(Node(op, tuple(inputs), tuple(broadcastable), dtype, args))
        return self._deduplicated(node)

    def _deduplicated(self, node: Node) -> Node:
        """Return an equal node that was made before, or else this one.

        Constants are compared only if they hold a single number.
        """
        if node.op != "constant":
            key = (node.op, node.inputs, node.dtype, *node.args.items())
            return self._made.setdefault(key, node)
        if (value := node.args["value"]).size != 1:
            return node
        return self._made.setdefault((node.broadcastable, node.dtype, value.tobytes()), node)

    def _length(self, node: Node, axis: int) -> Node:
        if node.broadcastable[axis]:
            return self._deduplicated(constant(1))
        return self.make("length", [node], (), "int64", {"axis": axis})

    def _vector(self, scalars: list[Node], dtype: str) -> Node:
        """Return the node that joins single numbers into a vector. `vector_entry` undoes it."""
        parts = [self.make("transpose", [x], (True,), x.dtype, {"order": (None,)}) for x in scalars]
        if not parts:
            return constant(np.empty(0, dtype))
        return self.make("join", parts, (len(parts) == 1,), dtype, {"axis": 0})

    def _read_subgraph(
        self, output: Variable, bound: Mapping[Variable, Node], stabilise: bool = True
    ) -> Node:
        """Read a separate graph, such as an ``OpFromGraph``'s, with inputs ``bound`` to nodes."""
        inner = Reader(bound.get, stabilise)
        inner._made = self._made
        return inner(output)

    def _lowered(self, variable: Variable) -> Node:
        """Read a variable of ``pymc.dims``, by having PyTensor rewrite it with plain tensors.

        Only the connected part of the graph that has named dimensions is rewritten. Its inputs are
        replaced by new plain variables for the rewrite, and are read separately.
        """
        from pytensor.xtensor import as_xtensor

        def is_inside(v: Variable) -> bool:
            return v is variable or bool(_has_dims(v) and v.owner and not self._leaf(v))

        reached = walk([variable], lambda v: v.owner.inputs if is_inside(v) else [])
        ends = [v for v in _arrays(list(reached)) if not is_inside(v)]
        plain = {v: pt.tensor(dtype=v.dtype, shape=v.type.shape) for v in ends}
        swaps = {v: as_xtensor(x, v.type.dims) if _has_dims(v) else x for v, x in plain.items()}
        with REWRITING:
            output = graph_replace(as_plain(variable), swaps)
            output = rewrite_graph(output, include=("lower_xtensor",), clone=False)
        return self._read_subgraph(output, {x: self(v) for v, x in plain.items()})


def _has_dims(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def _arrays(variables: Sequence[Variable]) -> list[Variable]:
    """Return the variables that hold numbers, leaving out such things as random generators."""
    return [v for v in variables if hasattr(v.type, "dtype")]


def _array_inputs(variable: Variable) -> list[Variable]:
    return _arrays(variable.owner.inputs)


def _translate(variable: Variable) -> Translation:
    """Return the name and the arguments of the operation that computes a variable, or None."""
    op = variable.owner.op
    if isinstance(op, CheckAndRaise):
        return "check", {"message": op.msg}
    if isinstance(op, CAReduce | Argmax):
        axes = range(variable.owner.inputs[0].ndim) if op.axis is None else op.axis
        name = _REDUCED.get(type(op.scalar_op).__name__) if isinstance(op, CAReduce) else None
        name = "argmax" if isinstance(op, Argmax) and len(axes) == 1 else name
        return (name, {"axes": tuple(map(int, axes))}) if name else None
    if isinstance(scalar := getattr(op, "scalar_op", op), ps.ScalarOp):
        function = (getattr(scalar, "nfunc_spec", None) or [""])[0].removeprefix("scipy.special.")
        name = _SCALARS.get(type(scalar).__name__, function)
        return (name, {}) if name in ELEMENTWISE else None
    core = getattr(op, "core_op", op)
    translate = _LINEAR_ALGEBRA.get(type(core).__name__) or _TRANSLATIONS.get(type(op).__name__)
    # A class of the same name from another package may mean anything.
    return translate(core) if translate and type(core).__module__.startswith("pytensor.") else None


def _simplified(node: Node) -> Node:
    """Return an equivalent node through which axes are easier to follow.

    An operation on constants, other than a check, becomes a constant. One entry of a shape, such as
    ``x.shape[0]``, becomes that length alone. A reshape that only adds or drops axes of length 1
    around one long axis becomes a transpose.
    """
    first = node.inputs[0] if node.inputs else node
    if all(x.op == "constant" for x in node.inputs) and node.op != "check":
        with np.errstate(all="ignore"):
            value = apply(node, [x.args["value"] for x in node.inputs])
        return Node("constant", (), node.broadcastable, node.dtype, {"value": value})
    if node.op == "index" and not node.ndim and [x.op for x in node.inputs[1:]] == ["constant"]:
        number = vector_entry(first, int(node.inputs[1].args["value"]))
        if number is not None and number.dtype != node.dtype:
            return _simplified(Node("cast", (number,), (), node.dtype))
        return number or node
    if node.op == "reshape" and {x.broadcastable.count(False) for x in (node, first)} == {1}:
        source = first.broadcastable.index(False)
        order = tuple(None if is_one else source for is_one in node.broadcastable)
        return Node("transpose", (first,), node.broadcastable, node.dtype, {"order": order})
    return node


class _Opaque:
    """A callable that has PyTensor compute one output of an Op from the Op's inputs."""

    def __init__(self, variable: Variable) -> None:
        node, op = variable.owner, variable.owner.op
        self.name = type(getattr(op, "scalar_op", getattr(op, "core_op", op))).__name__
        self.name += f" ({op})" if str(op) != self.name else ""
        fresh = [x.type() if hasattr(x.type, "dtype") else x for x in node.inputs]
        self._output = node.clone_with_new_inputs(fresh).outputs[variable.index]

    @cached_property
    def _function(self) -> Callable[..., list[np.ndarray]]:
        return interpret_in(_array_inputs(self._output), [self._output])

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        with REWRITING:  # A PyTensor function has state, so threads must take turns.
            return np.array(self._function(*values)[0])

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "_output": self._output}
