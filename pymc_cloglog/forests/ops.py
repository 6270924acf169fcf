"""The trees as a random variable, and the forest's values as a function of them.

A forest called ``f`` adds two nodes to a model's graph::

    f_trees = TreesRV(spec)(sigma)         # (table_size,) the table of trees, a free variable
    f = ForestValues(spec)(f_trees, X)     # (rows,) or (rows, stages)

Under PyTensor's numba backend each Op calls back into Python. That keeps graphs quick to compile
and cacheable, and errors readable. The work itself is done by compiled kernels either way.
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
from pytensor.compile import SharedVariable
from pytensor.gradient import disconnected_type, grad_undefined
from pytensor.graph import Apply, Constant, Op, Variable, ancestors, graph_inputs
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.link.numba.dispatch.random import numba_core_rv_funcify
from pytensor.tensor.random.op import RandomVariable, RNGConsumerOp

from pymc_cloglog._pymc.private import arguments_of, register_logp, register_support_point
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.forests.values import pack_reader, unpack_reader

_NO_GRADIENT = "Trees have no gradient. Call pm.sample() without step=, or with pc.BARTGibbs()."
_NO_MODE = "Trees have no mode to optimise, so pm.find_MAP cannot fit a forest. Use pm.sample()."
# Change this key whenever the numba wrappers below change, since PyTensor caches them on disk.
_CACHE_KEY = "pymc_cloglog_2"


class _OfForest:
    """A mixin that gives an Op the `ForestSpec` of its forest.

    The Op holds only a weak reference, and its nodes hold the strong ones. PyTensor's rewriters
    remember every Op for good, so a strong reference here would keep the candidate cuts of every
    model ever built.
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
    """The base of the deterministic Ops of a forest."""

    __props__: tuple[str, ...] = ("spec",)

    def _reader(self) -> Variable:
        """Return the forest's `TableReader` as a variable of bytes, to be an input of the node.

        It is a shared variable for two reasons. Its value stays out of the key under which compiled
        code is cached. And PyMC then recomputes the forest's values whenever it predicts, where it
        would otherwise reuse the stored values for new rows that are only nearly equal to the old.
        """
        spec = self.spec
        return pytensor.shared(pack_reader(spec.label, spec.schema, spec.header, spec.signs))


class ForestValues(_ForestOp):
    """Evaluate a table of trees at the encoded rows ``X``, of shape ``(rows, columns)``.

    The result has shape ``(rows,)``, or ``(rows, stages)`` if the forest varies over stages.
    """

    def make_node(self, trees: Variable, X: Variable, reader: Variable | None = None) -> Apply:
        shape = (None, self.spec.stages) if self.spec.stages else (None,)
        inputs = [trees, X, self._reader() if reader is None else reader]
        return self._node(inputs, [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _values(*inputs)

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[tuple[Any, ...]]:
        _trees, X_shape, _reader = shapes
        return [(X_shape[0], *node.outputs[0].type.shape[1:])]

    def pullback(self, inputs: Sequence[Variable], *_: Any) -> list[Variable]:
        return [grad_undefined(self, i, x, _NO_GRADIENT) for i, x in enumerate(inputs)]


class ForestSlopes(_ForestOp):
    """Read from a table of trees the slopes of the columns in ``linear=``, of shape (lines,)."""

    def make_node(self, trees: Variable, reader: Variable | None = None) -> Apply:
        inputs = [trees, self._reader() if reader is None else reader]
        return self._node(inputs, [pt.tensor(dtype="float64", shape=(len(self.spec.linear),))])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = _slopes(*inputs)

    def pullback(self, inputs: Sequence[Variable], *_: Any) -> list[Variable]:
        return [grad_undefined(self, i, x, _NO_GRADIENT) for i, x in enumerate(inputs)]


class TreesLogp(_ForestOp):
    """Compute the trees' log density and its derivative in ``sigma``, as a vector of length 2.

    The inputs are the table of trees, ``sigma``, whether ``sigma`` is random, and the `_reader`,
    which `make_node` adds. With a fixed ``sigma``, a table gives 0, or minus infinity unless
    `TableReader.allows` it. Otherwise `TableReader.logp` gives all that a step for ``sigma`` needs,
    which is not enough to compare two tables.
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
        in_logp, slope = grads[0][0], outputs[0][1]
        return [in_trees, in_logp * slope, disconnected_type(), disconnected_type()]


class _StartingTrees(_ForestOp):
    """Compute, from ``sigma``, the table of trees at which chains start."""

    def make_node(self, sigma: Variable) -> Apply:
        return self._node([sigma], [pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.spec.start(float(inputs[0]))


class TreesRV(_OfForest, RandomVariable):
    """The random table of trees, given ``sigma``.

    The prior's candidate cuts depend on the rows ``X``, but ``X`` is not an input. If it were, PyMC
    would warn that the sampled trees may be stale whenever it predicts new rows. A draw from the
    prior is given ``X`` when it is compiled: see `rewrites`.
    """

    __props__ = (*RandomVariable.__props__, "spec")
    name = "trees"
    signature = "()->(n)"
    dtype = "float64"
    _print_name = ("Trees", "\\operatorname{Trees}")

    def _supp_shape_from_params(self, *_: Any, **__: Any) -> list[int]:
        return [self.spec.table_size]

    def make_node(self, *inputs: Any) -> Apply:
        # The length is not static, so that a trace also fits a model with another max_nodes.
        node = super().make_node(*inputs)
        return self._node(node.inputs, [node.outputs[0].type(), pt.dvector()])

    def rng_fn(self, rng: np.random.Generator, sigma: np.ndarray, *rest: Any) -> np.ndarray:
        *rows, _size = rest  # Only `TreesAtRowsRV` is given rows.
        return self.spec.draw(rng, float(sigma), *rows)


class TreesAtRowsRV(TreesRV):
    """The random table of trees, given ``sigma`` and the rows that supply the candidate cuts."""

    signature = "(),(r,c)->(n)"


pm.Distribution.register(TreesRV)


@register_logp(TreesRV)
def _trees_logp(op: TreesRV, values: Sequence[Variable], *inputs: Variable, **_: Any) -> Variable:
    sigma = inputs[-1]
    return TreesLogp(op.spec)(values[0], sigma, pt.constant(_varies(sigma)))[0]


def _varies(sigma: Variable) -> bool:
    """Return whether ``sigma`` depends on a random variable, or on the value variable of one."""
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
    """Return the forests' values that ``expressions`` depend on, one variable for each output."""
    return [v for v in ancestors(expressions) if is_forest_values(v)]


def _values(table: np.ndarray, X: np.ndarray, reader: np.ndarray) -> np.ndarray:
    with _blaming_optimiser():
        return unpack_reader(reader).values(table, X).copy()


def _slopes(table: np.ndarray, reader: np.ndarray) -> np.ndarray:
    with _blaming_optimiser():
        return unpack_reader(reader).slopes(table)


def _logp(table: np.ndarray, sigma: float, varies: bool, packed: np.ndarray) -> np.ndarray:
    reader = unpack_reader(packed)
    with _blaming_optimiser():
        if varies:
            return np.array(reader.logp(table, float(sigma)))
        return np.array([0.0 if reader.allows(table) and sigma > 0 else -np.inf, 0.0])


@contextmanager
def _blaming_optimiser() -> Iterator[None]:
    """Replace the error of a damaged table by its cause, if ``pm.find_MAP`` is running.

    Having no gradient, the optimiser tries other numbers in the table, which breaks it. We do not
    refuse ``pm.find_MAP`` at its start, since it may hold the trees fixed and optimise the rest.
    """
    try:
        yield
    except ValueError as error:
        if arguments_of("find_MAP"):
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


@register_funcify_and_cache_key(ForestSlopes)
def _compile_slopes(op: ForestSlopes, **_: Any) -> tuple[Any, str]:
    @numba_njit
    def forest_slopes(table: np.ndarray, reader: np.ndarray) -> np.ndarray:
        with numba.objmode(slopes="float64[::1]"):
            slopes = _slopes(table, reader)
        return slopes

    return forest_slopes, f"{_CACHE_KEY}_slopes"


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
