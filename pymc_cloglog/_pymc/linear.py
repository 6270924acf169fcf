"""Prove from the graph that an expression is a multiple of one variable, plus other terms.

A Gibbs update is exact only if each entry of a predictor holds at most one entry of the variable,
added once. Take a group effect ``u`` of length 3, and ``eta = b * x - u[[0, 0, 2, 1]]``. Reading
``eta`` gives the coefficient -1 and the index ``[0, 0, 2, 1]``. Reading ``u[group] * x`` raises
`NotConjugate`, because the coefficient is not one fixed number.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable
from pytensor.tensor.basic import Alloc, Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.reshape import JoinDims, SplitDims
from pytensor.tensor.shape import Reshape, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_cloglog._pymc.graphs import sources, stacked_part, value_inputs

# Ops that only pick, repeat or rearrange the entries of their first input.
REARRANGING = (
    ViewOp,
    DimShuffle,
    Subtensor,
    AdvancedSubtensor,
    Reshape,
    JoinDims,
    SplitDims,
    SpecifyShape,
    Alloc,
    Repeat,
)
ABSENT = -1  # In an index, this marks an entry of the expression that is free of the variable.
# The power to which each Op raises a positive input.
_POWERS = {ps.Reciprocal: -1.0, ps.Sqrt: 0.5, ps.Sqr: 2.0, ps.Abs: 1.0, ps.Sign: 0.0}


class NotConjugate(ValueError):
    """A variable is used in a way that its Gibbs update cannot sample exactly."""


class Linear(NamedTuple):
    """The form ``coefficient * variable.ravel()[index]``, plus terms free of the variable.

    ``index`` is an integer tensor with the shape of the expression, and may hold `ABSENT`.
    """

    coefficient: float
    index: Variable


class LinearReader:
    """Follow one variable through a graph, and find the `Linear` form of expressions in it.

    Parameters
    ----------
    root : Variable
        The variable, as it appears in the graph.
    index : Variable
        The numbers 0, 1, 2, ... in C order, with the shape of ``root``.
    positive : bool
        Whether the forms are in ``log(root)``, as for a precision, which multiplies.
    random : collection of Variable
        The model's random variables.
    fixed : collection of Variable
        The random variables that may nevertheless serve as indices. See `Extension.indices`.
    """

    def __init__(
        self,
        root: Variable,
        index: Variable,
        positive: bool,
        random: Collection[Variable],
        fixed: Collection[Variable],
    ) -> None:
        self.root, self.index, self.positive = root, index, positive
        self.random, self.fixed = set(random), set(fixed)

    def reaches(self, expression: Variable) -> bool:
        """Return whether the expression depends on the variable directly, not through a draw."""
        return self.root in sources([expression], self.random)

    def read(self, expression: Variable, logged: bool = False) -> Linear:
        """Return the linear form of ``expression``, or with ``logged`` that of its logarithm.

        The expression must depend on the variable. Raise `NotConjugate` if it has no such form.
        """
        if expression is self.root:
            if logged != self.positive:
                raise NotConjugate("it is used on the wrong scale")
            return Linear(1.0, self.index)
        if (part := stacked_part(expression)) is not None:
            return self.read(part, logged)
        node = expression.owner
        if isinstance(node.op, REARRANGING):
            if (self.random - self.fixed) & sources(node.inputs[1:], self.random):
                raise NotConjugate("it is indexed by a random variable")
            inner = self.read(node.inputs[0], logged)
            # Rearranging the index in the same way shows where each entry goes.
            index = node.op.make_node(inner.index, *node.inputs[1:]).outputs[0]
            return Linear(inner.coefficient, index)
        if isinstance(node.op, Join):
            return self._read_join(expression, logged)
        if not isinstance(node.op, Elemwise):
            raise NotConjugate(f"it passes through {node.op}")
        coefficient, index = self._read_elemwise(expression, logged)
        return Linear(coefficient, pt.second(expression, index))  # This broadcasts the index.

    def _read_join(self, expression: Variable, logged: bool) -> Linear:
        """Read a concatenation, of which only one part may depend on the variable."""
        parts = expression.owner.inputs
        dependent, *others = filter(self.reaches, parts)
        if others:
            raise NotConjugate("it appears more than once in one predictor")
        inner = self.read(dependent, logged)
        indices = [
            inner.index if part is dependent else pt.full_like(part, ABSENT, inner.index.dtype)
            for part in parts
        ]
        return Linear(inner.coefficient, expression.owner.op(*indices))

    def _read_elemwise(self, expression: Variable, logged: bool) -> Linear:
        """Read an elementwise Op. Only one input may hold the variable with a nonzero factor."""
        op, inputs = expression.owner.op.scalar_op, value_inputs(expression)
        parts = []
        for position, term in enumerate(inputs):
            if self.reaches(term):
                factor, inner_logged = _rule(op, position, inputs, logged)
                inner = self.read(term, inner_logged)
                parts.append(Linear(factor * inner.coefficient, inner.index))
        nonzero = [part for part in parts if part.coefficient]
        if len(nonzero) > 1:
            raise NotConjugate("it appears more than once in one predictor")
        return (nonzero or parts)[0]


def _rule(
    op: ps.ScalarOp, position: int, inputs: Sequence[Variable], logged: bool
) -> tuple[float, bool]:
    """Return the factor with which one input enters the result, and whether its logarithm does.

    With ``logged``, the result is the logarithm of the Op's output. For the input ``b``:

    - ``a - b`` gives ``(-1, False)``.
    - ``a / b`` with ``logged`` gives ``(-1, True)``, since ``log(a / b) = log(a) - log(b)``.
    - ``exp(b)`` with ``logged`` gives ``(1, False)``.
    """
    if isinstance(op, ps.Identity | ps.Second) or op == ps.convert_to_float64:
        return 1.0, logged
    if logged:
        if isinstance(op, ps.Exp):
            return 1.0, False
        if isinstance(op, ps.Mul | ps.TrueDiv):
            return -1.0 if isinstance(op, ps.TrueDiv) and position else 1.0, True
        if isinstance(op, ps.Pow) and not position:
            return _number(inputs[1]), True
        if type(op) in _POWERS:
            return _POWERS[type(op)], True
    elif isinstance(op, ps.Log):
        return 1.0, True
    elif isinstance(op, ps.Neg) or (isinstance(op, ps.Sub) and position):
        return -1.0, False
    elif isinstance(op, ps.Add | ps.Sub):
        return 1.0, False
    elif isinstance(op, ps.Mul):
        others = [*inputs[:position], *inputs[position + 1 :]]
        return float(np.prod([_number(other) for other in others])), False
    elif isinstance(op, ps.TrueDiv) and not position:
        return 1 / _number(inputs[1]), False
    raise NotConjugate(f"it passes through {op}" + (" where a product is needed" if logged else ""))


def _number(variable: Variable) -> float:
    """Return the value of a scalar constant. Raise `NotConjugate` for anything else."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle):
        variable = variable.owner.inputs[0]
    if not isinstance(variable, Constant) or variable.data.size != 1:
        raise NotConjugate("it is multiplied by something other than a fixed number")
    return float(variable.data.item())
