"""The trees as a random variable, and the forest's values as a function of them.

Under numba each Op steps back into Python. That keeps graphs quick to compile and cacheable,
and errors readable; the work itself is compiled either way.
"""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.smc.sampling import sample_smc
from pymc.tuning.starting import find_MAP
from pytensor.compile import SharedVariable
from pytensor.gradient import disconnected_type, grad_undefined
from pytensor.graph import Apply, Constant, Op, Variable, ancestors, graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp

from pymc_cloglog._pymc.private import (
    WatchedVariable,
    locals_of,
    register_logp,
    register_support_point,
)
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.forests.values import pack_reader, unpack_reader

_NO_GRADIENT = "Trees have no gradient. Call pm.sample() without step=, or with pc.BARTGibbs()."
_NO_MODE = "Trees have no mode to optimise, so pm.find_MAP cannot fit a forest. Use pm.sample()."
_NO_SMC = "pm.sample_smc cannot fit a forest, since its kernels cannot move trees. Use pm.sample()."
# Change this with the compiled wrappers below: PyTensor keeps them on disk.
_CACHE_KEY = "pymc_cloglog_2"


class _OfForest:
    """An Op that knows its forest, and leaves it to its nodes to keep that alive.

    PyTensor's rewriters remember every Op for good, so a strong reference would keep the
    candidate cuts of every model ever built.
    """

    def __init__(self, spec: ForestSpec, **kwargs: Any) -> None:
        self._spec = weakref.ref(spec)
        super().__init__(**kwargs)

    @property
    def spec(self) -> Any:
        return self._spec()

    def _node(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Apply:
        node = Apply(self, inputs, outputs)
        node.tag.spec = self.spec
        return node

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_spec": self.spec}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _spec=weakref.ref(state["_spec"]))


class _ForestOp(_OfForest, Op):
    __props__: tuple[str, ...] = ("spec",)

    def _reader(self) -> Variable:
        # Being shared, it stays out of the compiled code's key. It also makes PyMC recompute the
        # values when predicting, and not trust stored ones for rows that are only nearly equal.
        spec = self.spec
        return pytensor.shared(pack_reader(spec.label, spec.schema, spec.header, spec.signs))


class ForestValues(_ForestOp):
    """``(trees, X)`` to the forest's value at each row, or at each row and stage."""

    def make_node(self, trees: Variable, X: Variable, reader: Variable | None = None) -> Apply:
        shape = (None, self.spec.stages) if self.spec.stages else (None,)
        inputs = [trees, X, self._reader() if reader is None else reader]
        return self._node(inputs, [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _values(*inputs)

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [(shapes[1][0], *node.outputs[0].type.shape[1:])]

    def pullback(self, inputs: Sequence[Variable], *_: Any) -> list[Variable]:
        return [grad_undefined(self, i, x, _NO_GRADIENT) for i, x in enumerate(inputs)]


class TreesLogp(_ForestOp):
    """``(trees, sigma, whether sigma varies)`` to the log density and its slope in ``sigma``.

    The density is relative to the trees' own prior, so it is 0 unless ``sigma`` varies. It is exact
    as a function of ``sigma``, and cannot compare one table with another.
    """

    def make_node(self, *inputs: Variable) -> Apply:
        reader = [self._reader()] if len(inputs) == 3 else []
        return self._node([*inputs, *reader], [pt.tensor(dtype="float64", shape=(2,))])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _logp(*inputs)

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        return [(2,)]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [True], [False], [False]]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], grads: Sequence[Variable]
    ) -> list[Variable]:
        in_trees = grad_undefined(self, 0, inputs[0], _NO_GRADIENT)
        return [in_trees, grads[0][0] * outputs[0][1], disconnected_type(), disconnected_type()]


class _StartingTrees(_ForestOp):
    """``sigma`` to the table from which chains start."""

    def make_node(self, sigma: Variable) -> Apply:
        return self._node([sigma], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.spec.start(float(inputs[0]))


class TreesRV(_OfForest, RandomVariable):
    """The table of trees, given ``sigma``.

    ``X`` is no input, or PyMC would doubt the sampled trees whenever it is given new rows. Draws
    from the prior get it when they are compiled: see `rewrites`.
    """

    __props__ = (*RandomVariable.__props__, "spec")
    name = "trees"
    signature = "()->(n)"
    dtype = "float64"
    _print_name = ("Trees", "\\operatorname{Trees}")

    def _supp_shape_from_params(self, *_: Any, **__: Any) -> list[int]:
        return [self.spec.table_size]

    def make_node(self, *inputs: Any) -> Apply:
        # No static length, so that a trace also serves a model with a table of another size.
        node = super().make_node(*inputs)
        return self._node(node.inputs, [node.outputs[0].type(), WatchedVariable(pt.dvector, None)])

    def rng_fn(self, rng: np.random.Generator, sigma: np.ndarray, *rest: Any) -> np.ndarray:
        return self.spec.draw(rng, float(sigma), *rest[:-1])  # The last is the size.


class TreesAtRowsRV(TreesRV):
    """The table of trees, given ``sigma`` and the rows that give the candidate cuts."""

    signature = "(),(r,c)->(n)"


pm.Distribution.register(TreesRV)


@register_logp(TreesRV)
def _trees_logp(op: TreesRV, values: Sequence[Variable], *inputs: Variable, **_: Any) -> Variable:
    if locals_of(sample_smc):
        raise ValueError(_NO_SMC)
    sigma = inputs[-1]
    return TreesLogp(op.spec)(values[0], sigma, pt.constant(_varies(sigma)))[0]


def _varies(sigma: Variable) -> bool:
    if any(v.owner and isinstance(v.owner.op, RNGConsumerOp) for v in ancestors([sigma])):
        return True
    return not all(isinstance(v, Constant | SharedVariable) for v in graph_inputs([sigma]))


@register_support_point(TreesRV)
def _trees_start(op: TreesRV, rv: Variable, *inputs: Variable) -> Variable:
    return _StartingTrees(op.spec)(inputs[-1])


def is_forest(rv: Variable) -> bool:
    return isinstance(rv.owner.op, TreesRV)


def is_forest_values(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, ForestValues)


def forests_in(expressions: Sequence[Variable]) -> list[Variable]:
    """The forests' values that ``expressions`` are computed from, one for each output."""
    return [v for v in ancestors(expressions) if is_forest_values(v)]


def _values(table: np.ndarray, X: np.ndarray, reader: np.ndarray) -> np.ndarray:
    with _blaming_optimiser():
        return unpack_reader(reader).values(table, X).copy()


def _logp(table: np.ndarray, sigma: float, varies: bool, packed: np.ndarray) -> np.ndarray:
    reader = unpack_reader(packed)
    with _blaming_optimiser():
        if varies:
            return np.array(reader.logp(table, float(sigma)))
        return np.array([0.0 if reader.allows(table) and sigma > 0 else -np.inf, 0.0])


@contextmanager
def _blaming_optimiser() -> Iterator[None]:
    """Without a gradient ``pm.find_MAP`` tries other numbers in the table, which breaks it.

    It is not refused sooner, since it may hold the trees fixed and optimise the rest.
    """
    try:
        yield
    except ValueError as error:
        if locals_of(find_MAP):
            raise ValueError(_NO_MODE) from error
        raise


@register_funcify_and_cache_key(ForestValues)
def _compile_values(op: ForestValues, node: Apply, **_: Any) -> tuple[Any, str]:
    returned = numba.types.Array(numba.float64, node.outputs[0].ndim, "C")

    @numba_njit
    def forest_values(table: np.ndarray, X: np.ndarray, reader: np.ndarray) -> np.ndarray:
        with numba.objmode(values=returned):
            values = _values(table, X, reader)
        return values

    return forest_values, f"{_CACHE_KEY}_values_{returned.ndim}"


@register_funcify_and_cache_key(TreesLogp)
def _compile_logp(op: TreesLogp, **_: Any) -> tuple[Any, str]:
    @numba_njit
    def trees_logp(table: np.ndarray, sigma: float, varies: bool, reader: np.ndarray) -> np.ndarray:
        with numba.objmode(logp="float64[::1]"):
            logp = _logp(table, sigma, varies, reader)
        return logp

    return trees_logp, f"{_CACHE_KEY}_logp"


@numba_core_rv_funcify.register(TreesRV)
def _compile_draw(op: TreesRV, node: Apply) -> tuple[Any, None]:
    spec = op.spec

    def draw(seed: np.integer, params: tuple[Any, ...]) -> np.ndarray:
        return spec.draw(np.random.default_rng(seed), float(params[0]), *params[1:])

    @numba_njit
    def draw_trees(rng: np.random.Generator, *params: Any) -> np.ndarray:
        seed = rng.integers(0, 2**62)
        with numba.objmode(table="float64[::1]"):
            table = draw(seed, params)
        return table

    return draw_trees, None  # The forest is part of this code, so it cannot be cached.
