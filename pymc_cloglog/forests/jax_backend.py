"""Let a graph with a forest run under ``backend="jax"``, by calling back into Python.

JAX is optional, so `rewrites` imports this module only when such a graph is compiled for JAX.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from pytensor.graph import Apply, Op, Variable
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.link.jax.dispatch.random import jax_sample_fn

from pymc_cloglog.forests.ops import ForestValues, TreesRV


class Callback(Op):
    """An Op that replaces one of a forest's Ops in a graph for JAX.

    It is defined here so that a worker process which unpickles the graph imports this module, and
    with it the conversions below.
    """

    def __init__(self, node: Apply) -> None:
        self.op = node.op
        self.spec = node.op.spec  # This keeps the spec alive, since the Op refers to it weakly.
        self.output_type = node.outputs[0].type

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [self.output_type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        self.op.perform(node, inputs, outputs)


@jax_funcify.register(Callback)
def _compile_callback(op: Callback, node: Apply, **_: Any) -> Callable[..., Any]:
    def perform(*inputs: Any) -> np.ndarray:
        outputs: list[list[Any]] = [[None]]
        op.perform(node, [np.asarray(x) for x in inputs], outputs)
        return outputs[0][0]

    def call(*inputs: Any) -> Any:
        shape = op.output_type.shape
        if isinstance(op.op, ForestValues):
            _trees, X, _reader = inputs
            shape = (len(X), *shape[1:])
        return jax.pure_callback(perform, _doubles(shape), *inputs, vmap_method="sequential")

    return call


@jax_sample_fn.register(TreesRV)
def _compile_draw(op: TreesRV, node: Apply) -> Callable[..., Any]:
    spec = op.spec

    def draw(seed: Any, sigma: Any, *rows: Any) -> np.ndarray:
        rng = np.random.default_rng(np.asarray(seed))
        return spec.draw(rng, float(sigma), *map(np.asarray, rows))

    def sample(key: Any, size: Any, dtype: Any, *params: Any) -> Any:
        seed = jax.random.bits(key, (4,))
        return jax.pure_callback(draw, _doubles((spec.table_size,)), seed, *params)

    return sample


def _doubles(shape: tuple[int, ...]) -> Any:
    """Describe to JAX a callback's result: an array of float64 with this shape."""
    if not jax.config.jax_enable_x64:
        raise ValueError("Trees are held in float64, so JAX needs floatX='float64' for a forest.")
    return jax.ShapeDtypeStruct(shape, np.float64)
