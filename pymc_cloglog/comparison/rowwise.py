"""Follow the rows, which are the first axis, back through a graph."""

from collections.abc import Sequence

from pytensor.compile.ops import ViewOp
from pytensor.graph import Variable
from pytensor.graph.traversal import walk
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.op import RNGConsumerOp
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.special import LogSoftmax, Softmax
from pytensor.tensor.subtensor import Subtensor

from pymc_cloglog._graph.graphs import sources, value_inputs


def row_by_row(graphs: Sequence[Variable]) -> set[Variable]:
    """What ``graphs`` are computed from, as far back as each row comes from the same row."""
    return set(walk(graphs, _aligned_inputs))


def read_across_rows(graphs: Sequence[Variable]) -> set[Variable]:
    """Everything of which one row may reach another row of ``graphs``."""
    return sources([source for v in row_by_row(graphs) for source in _other_inputs(v)])


def _other_inputs(variable: Variable) -> Sequence[Variable]:
    if not (aligned := _aligned_inputs(variable)):
        return value_inputs(variable)
    if isinstance(variable.owner.op, CheckAndRaise):
        return []  # Its conditions change no value.
    return [source for source in variable.owner.inputs if source not in aligned]


def _aligned_inputs(variable: Variable) -> list[Variable]:
    if variable.owner is None or not _keeps_rows(variable):
        return []
    return [v for v in variable.owner.inputs if getattr(v, "ndim", -1) >= _least_ndim(variable)]


def _least_ndim(variable: Variable) -> int:
    """An input with fewer axes is broadcast, so its first axis is not the rows."""
    return 1 if isinstance(variable.owner.op, DimShuffle) else variable.ndim


def _keeps_rows(variable: Variable) -> bool:
    op = variable.owner.op
    if isinstance(op, DimShuffle):
        return op.new_order[:1] == (0,)
    if isinstance(op, Subtensor):
        return op.idx_list[:1] == (slice(None),)
    if isinstance(op, Join | CumOp | CAReduce | Softmax | LogSoftmax):
        axes = op.axis if isinstance(op.axis, tuple) else (op.axis,)
        ndim = variable.owner.inputs[0].ndim
        return all(axis is not None and axis % ndim for axis in axes)
    if isinstance(op, RNGConsumerOp):  # Without a name it is a part, such as what is censored.
        return variable.name is None and getattr(op, "ndim_supp", None) == 0
    return isinstance(op, Elemwise | ViewOp | SpecifyShape | CheckAndRaise | Alloc)
