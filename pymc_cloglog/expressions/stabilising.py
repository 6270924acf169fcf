"""Apply PyTensor's stabilising rewrites, so that predictions overflow no sooner than PyMC does.

As written, ``log(1 + exp(x))`` is infinite at ``x = 1200``. PyTensor rewrites it as ``softplus(x)``
when it compiles. We compile nothing, so we ask for the same rewrites. They are applied only to the
few operations that `unstable_part` picks, which is quick, and leaves the indexing and the rows of
the rest of the graph as the user wrote them.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Constant, Variable, rewrite_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.special import Softmax

from pymc_cloglog._pymc.graphs import REWRITING

# These functions can overflow, or round to 0 or 1.
_SATURATING = (ps.Exp, ps.Sigmoid, ps.Erf, ps.Erfc, Softmax)
# Applied to such a value, these can make a finite result infinite or undefined, or lose its digits.
_SENSITIVE = (ps.Log, ps.Log1p, ps.TrueDiv, ps.Reciprocal, ps.Sub, ps.Sqrt, ps.Sqr, ps.Pow)
_ARITHMETIC = (*_SENSITIVE, ps.Add, ps.Mul, ps.Neg, ps.Cast, ps.Identity, Sum, DimShuffle, ViewOp)


def unstable_part(
    output: Variable, is_leaf: Callable[[Variable], Any], stable: set[Variable]
) -> list[Variable]:
    """Return the arithmetic that leads from saturating functions to ``output``, inputs first.

    The list is empty unless that arithmetic is at risk, as it is in ``exp(x) / (1 + exp(x))``.
    It is at risk if it has a sensitive operation, or multiplies two saturating terms. Variables
    that prove safe are added to ``stable``, so that a long sum is walked only once.
    """
    if output in stable or not _is(output, _ARITHMETIC) or _is(output, (DimShuffle, ViewOp, Sum)):
        return []
    # Walk back through the arithmetic, and stop at each saturating function.
    reached, waiting = {output}, [output]
    while waiting:
        variable = waiting.pop()
        if not _is(variable, _SATURATING):
            inputs = (x for x in variable.owner.inputs if _is(x, _ARITHMETIC + _SATURATING))
            new = [x for x in inputs if x not in reached and not is_leaf(x)]
            waiting += new
            reached.update(new)
    # Keep the saturating functions, and what is computed from them.
    outside = {x for variable in reached for x in variable.owner.inputs} - reached
    part: dict[Variable, None] = {}
    for node in toposort([output], outside):
        if _is(node.out, _SATURATING) or not part.keys().isdisjoint(node.inputs):
            part[node.out] = None
    is_product = any(_is(v, (ps.Mul,)) and len(part.keys() & v.owner.inputs) > 1 for v in part)
    if is_product or any(_is(variable, _SENSITIVE) for variable in part):
        return list(part)
    stable.update(reached)
    return []


def stabilised(
    part: Sequence[Variable], key_of: Callable[[Variable], Hashable]
) -> tuple[Variable, dict[Variable, Hashable]]:
    """Rewrite an `unstable_part` over new inputs. Return its output, and the key of each input.

    Inputs with the same key become one input, so that PyTensor sees that they are equal.

    The part is first written as a list of steps, which is the key of the cache in `_rewritten`. A
    step is an input, a number, or an Op with the positions of the steps that it reads. So
    ``1 + exp(x)`` is ``[("input", type), (exp, 0), ("number", type, 1), (add, 2, 1)]``.
    """
    steps: list[tuple[Any, ...]] = []
    places: dict[Variable, int] = {}
    keys: dict[Hashable, int] = {}
    for variable in part:
        for x in (x for x in variable.owner.inputs if x not in places):
            if (number := _single_number(x)) is not None:
                places[x] = len(steps)
                steps.append(("number", x.type, number))
            elif (key := key_of(x)) in keys:
                places[x] = keys[key]
            else:
                places[x] = keys[key] = len(steps)
                steps.append(
                    ("input", pt.TensorType(x.dtype, [1 if k else None for k in x.broadcastable]))
                )
        places[variable] = len(steps)
        steps.append((variable.owner.op, *(places[x] for x in variable.owner.inputs)))
    with REWRITING:
        output, variables = _rewritten(tuple(steps))
    return output, {variables[place]: key for key, place in keys.items()}


@lru_cache(maxsize=256)
def _rewritten(steps: tuple[tuple[Any, ...], ...]) -> tuple[Variable, list[Variable]]:
    """Build the graph of ``steps``. Return its rewritten output, and the variable of each step.

    The result is cached, because each prediction from a bare trace reads the model again.
    """
    variables: list[Variable] = []
    for op, *arguments in steps:
        if op == "input":
            variables.append(arguments[0]())
        elif op == "number":
            kind, number = arguments
            variables.append(pt.constant(np.full(kind.shape, number, kind.dtype)))
        else:
            variables.append(op(*(variables[place] for place in arguments)))
    rewrites = ("ShapeOpt", "canonicalize", "stabilize", "specialize")
    fused = ("local_pow_to_nested_squaring",)  # This makes a fused Op, which cannot be saved.
    return rewrite_graph(variables[-1], rewrites, exclude=fused, clone=False), variables


def _single_number(variable: Variable) -> Any:
    """Return the value of a constant that holds one number, and None for any other variable."""
    while _is(variable, (DimShuffle,)):
        variable = variable.owner.inputs[0]
    is_number = isinstance(variable, Constant) and variable.data.size == 1
    return variable.data.item() if is_number else None


def _is(variable: Variable, kinds: tuple[type, ...]) -> bool:
    """Return whether a tensor is computed by an Op, or an elementwise Op, of these ``kinds``."""
    if variable.owner is None or not isinstance(variable.type, pt.TensorType):
        return False
    op = variable.owner.op
    return isinstance(op.scalar_op if isinstance(op, Elemwise) else op, kinds)
