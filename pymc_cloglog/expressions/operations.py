"""Compute the value of each kind of node with NumPy.

Every operation takes the node and its inputs' values. Those may have batch axes in front (see
`Node`), so the operations count axes from the end. Saved fits hold the names of the operations, so
no name may change its meaning.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from pymc_cloglog.expressions.node import Node, in_order

Operation = Callable[..., Any]  # takes the node, and then the value of each input
# What stands between the brackets of `table[...]`. A whole number is a position among the node's
# index inputs. A slice is three such positions, for its start, stop and step, with None for any
# left out. So `table[i:, group]` has the indices (i, group) and the entries ((0, None, None), 1).
Entries = tuple[int | tuple[int | None, ...], ...]


class BrokenRule(ValueError):
    """Raised if a condition of a "check" node does not hold, such as ``sigma > 0``."""


def evaluate(outputs: Sequence[Node], given: Mapping[Node, np.ndarray]) -> list[np.ndarray]:
    """Return the value of each of ``outputs``.

    ``given`` must hold the value of each leaf that is not a constant. It may also hold the value of
    any other node, which is then used and not computed.
    """
    values = dict(given)
    with np.errstate(all="ignore"):  # Both sides of each switch are computed.
        for node in in_order(outputs, given):
            if node not in values:
                values[node] = apply(node, [values[x] for x in node.inputs])
    return [values[node] for node in outputs]


def apply(node: Node, values: Sequence[np.ndarray]) -> np.ndarray:
    """Return a node's value, in the node's dtype, from the values of its inputs."""
    operation = _opaque if node.op == "opaque" else OPERATIONS[node.op]
    return np.asarray(operation(node, *values)).astype(node.dtype, copy=False)


def _looped(operation: Operation) -> Operation:
    """Wrap an operation that cannot handle batch axes, so that it runs once per batch entry."""

    def looped(node: Node, *values: np.ndarray) -> np.ndarray:
        batch, values = _with_one_batch_shape(node, values)
        results = [operation(node, *(v[i] for v in values)) for i in np.ndindex(batch)]
        return np.reshape(results, batch + np.shape(results[0]))

    return looped


def _with_one_batch_shape(
    node: Node, values: Sequence[np.ndarray]
) -> tuple[tuple[int, ...], tuple[np.ndarray, ...]]:
    """Return the common batch shape of a node's input values, and those values broadcast to it."""
    pairs = list(zip(node.inputs, values, strict=True))
    batch = np.broadcast_shapes(*(x.batch_shape(v) for x, v in pairs))
    return batch, tuple(np.broadcast_to(v, batch + x.own_shape(v)) for x, v in pairs)


# Elementwise operations


def _fold(function: np.ufunc) -> Callable[..., np.ndarray]:
    """Extend a function of two arrays to any number, since PyTensor's ``add`` may have many."""
    return lambda *values: reduce(function, values)


def _log1mexp(x: np.ndarray) -> np.ndarray:
    """Return ``log(1 - exp(x))`` for negative ``x``, accurately both near 0 and far from it."""
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_OF_NUMPY = """abs arccos arccosh arcsin arcsinh arctan arctan2 arctanh bitwise_and bitwise_or
    bitwise_xor ceil cos cosh equal exp exp2 expm1 floor floor_divide greater greater_equal invert
    isinf isnan less less_equal log log10 log1p log2 mod negative not_equal power reciprocal rint
    sign sin sinh sqrt square subtract tan tanh true_divide trunc where"""
_OF_SCIPY = """betainc betaincinv erf erfc erfcinv erfcx erfinv expit gamma gammainc gammaincc
    gammainccinv gammaincinv gammaln hyp2f1 i0 i0e i1 i1e ive j0 j1 jv kve ndtri_exp owens_t
    polygamma psi"""
ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _OF_NUMPY.split()},
    **{name: getattr(special, name) for name in _OF_SCIPY.split()},
    **{name: _fold(getattr(np, name)) for name in ("add", "multiply", "maximum", "minimum")},
    "cast": lambda x: x,
    "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
    "fill": lambda like, x: np.broadcast_arrays(like, x)[1],
    "log1mexp": _log1mexp,
    "round_away": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "softplus": lambda x: np.logaddexp(0, x),
    "trigamma": partial(special.polygamma, 1),
}


def _elementwise(node: Node, *values: np.ndarray) -> np.ndarray:
    # Widen the inputs first. NumPy would take exp of an int8 in half precision, for example, and
    # arithmetic on small integers could overflow.
    if node.dtype != "bool" and node.op not in ("where", "fill"):
        values = tuple(v.astype(np.promote_types(v.dtype, node.dtype), copy=False) for v in values)
    return ELEMENTWISE[node.op](*values)


def _check(node: Node, value: np.ndarray, *conditions: np.ndarray) -> np.ndarray:
    if not all(condition.all() for condition in conditions):
        raise BrokenRule(node.args["message"])
    return value


# Operations on axes and shapes

REDUCTIONS = {name: getattr(np, name) for name in ("sum", "prod", "max", "min", "all", "any")}
ALONG_AN_AXIS = {name: getattr(np, name) for name in ("cumsum", "cumprod", "sort", "argsort")}


def _reduce(node: Node, x: np.ndarray) -> np.ndarray:
    return REDUCTIONS[node.op](x, tuple(axis - node.inputs[0].ndim for axis in node.args["axes"]))


def _along(node: Node, x: np.ndarray) -> np.ndarray:
    function = np.argmax if node.op == "argmax" else ALONG_AN_AXIS[node.op]
    return function(x, node.args["axes"][0] - node.inputs[0].ndim)


def _transpose(node: Node, x: np.ndarray) -> np.ndarray:
    """Reorder, add and drop axes, as PyTensor's ``DimShuffle`` does.

    ``order`` gives the input's axis for each axis of the result. None adds an axis of length 1, and
    an axis that is not listed has length 1 and is dropped.
    """
    [source], order = node.inputs, node.args["order"]
    batch, shape = source.batch_shape(x), source.own_shape(x)
    kept = [axis for axis in order if axis is not None]
    axes = [*kept, *(axis for axis in range(source.ndim) if axis not in kept)]
    moved = x.transpose(*range(len(batch)), *(len(batch) + axis for axis in axes)) if axes else x
    return moved.reshape(batch + tuple(1 if axis is None else shape[axis] for axis in order))


def _join(node: Node, *parts: np.ndarray) -> np.ndarray:
    return np.concatenate(_with_one_batch_shape(node, parts)[1], node.args["axis"] - node.ndim)


def _alloc(node: Node, x: np.ndarray, *lengths: np.ndarray) -> np.ndarray:
    """Broadcast ``x`` to the shape ``lengths``, behind its batch axes."""
    source = node.inputs[0]
    shape = tuple(int(n.item()) for n in lengths)
    batch, padding = source.batch_shape(x), (1,) * (node.ndim - source.ndim)
    return np.broadcast_to(x.reshape(batch + padding + source.own_shape(x)), batch + shape)


def _reshape(node: Node, x: np.ndarray, shape: np.ndarray) -> np.ndarray:
    return x.reshape(node.inputs[0].batch_shape(x) + tuple(shape.tolist()))


# Indexing


def _key(entries: Entries, indices: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """Return the tuple of indices and slices that NumPy takes between brackets."""
    return tuple(
        indices[entry]
        if isinstance(entry, int)
        else slice(*(None if place is None else int(indices[place]) for place in entry))
        for entry in entries
    )


def are_adjacent(entries: Entries) -> bool:
    """Return whether no slice lies between two indices.

    If one does, as in ``x[i, :, j]``, NumPy moves the axes that the indices give to the front.
    """
    places = [k for k, entry in enumerate(entries) if isinstance(entry, int)]
    return not places or places[-1] - places[0] < len(places)


def _index(node: Node, x: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    """Return ``x[...]``, leaving the batch axes in front."""
    source, *index_nodes = node.inputs
    entries = node.args["entries"]
    batched = any(v.ndim > index.ndim for index, v in zip(index_nodes, indices, strict=True))
    if not batched and are_adjacent(entries):  # One key serves the whole batch.
        return x[(slice(None),) * (x.ndim - source.ndim) + _key(entries, indices)]
    if entries == (0,) and index_nodes[0].dtype != "bool":
        # This is x[index] with a different index in each draw, such as a sampled class.
        batch, (x, index) = _with_one_batch_shape(node, (x, *indices))
        new_axes = (None,) * index_nodes[0].ndim
        return x[(*(grid[(..., *new_axes)] for grid in np.indices(batch)), index)]
    return _looped(lambda _, table, *picks: table[_key(entries, picks)])(node, x, *indices)


@_looped
def _write(node: Node, x: np.ndarray, y: np.ndarray, *indices: np.ndarray) -> np.ndarray:
    """Return a copy of ``x`` after ``x[...] = y`` or ``x[...] += y``, in which repeats add up."""
    result, key = np.array(x), _key(node.args["entries"], indices)
    if node.op == "set":
        result[key] = y
    else:
        np.add.at(result, key, y)
    return result


def _solve(node: Node, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Solve ``a @ x = b``. A triangular solve reads only one triangle of ``a``."""
    parts: dict[str, Operation] = {"lower": np.tril, "upper": np.triu, "whole": np.asarray}
    a = parts[node.args["part"]](a)
    return (
        np.linalg.solve(a, b[..., None])[..., 0] if node.args["vector"] else np.linalg.solve(a, b)
    )


def _diagonal(node: Node, x: np.ndarray) -> np.ndarray:
    first, second = (axis - node.inputs[0].ndim for axis in node.args["axes"])
    return np.diagonal(x, node.args["offset"], first, second)


@_looped
def _opaque(node: Node, *values: np.ndarray) -> np.ndarray:
    """Call PyTensor for an operation that has no entry here. Such a node cannot be saved."""
    return node.args["function"](*values)


OPERATIONS: dict[str, Operation] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(REDUCTIONS, _reduce),
    **dict.fromkeys([*ALONG_AN_AXIS, "argmax"], _along),
    "constant": lambda node: node.args["value"],
    "check": _check,
    "transpose": _transpose,
    "join": _join,
    "alloc": _alloc,
    "reshape": _reshape,
    "length": lambda node, x: np.array(node.inputs[0].own_shape(x)[node.args["axis"]]),
    "index": _index,
    "set": _write,
    "increment": _write,
    "arange": _looped(lambda _, *range_: np.arange(*range_)),
    "eye": _looped(lambda _, *sizes: np.eye(*sizes)),
    "repeat": _looped(lambda node, x, times: x.repeat(times, node.args["axis"])),
    "searchsorted": _looped(lambda node, edges, x: np.searchsorted(edges, x, node.args["side"])),
    "matmul": lambda _, a, b: a @ b,
    "cholesky": lambda node, a: np.linalg.cholesky(a, upper=not node.args["lower"]),
    "inverse": lambda _, a: np.linalg.inv(a),
    "solve": _solve,
    "diagonal": _diagonal,
}
