"""Rewrites that PyTensor applies when it compiles a forest's Ops. They change no other Op."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter
from pytensor.graph.rewriting.basic import in2out

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog.forests.handle import handle_of
from pymc_cloglog.forests.ops import (
    ForestSlopes,
    ForestValues,
    TreesAtRowsRV,
    TreesLogp,
    TreesRV,
    is_forest,
)


@node_rewriter([TreesRV])
def _draw_at_rows(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Give a draw from the prior its model's present rows, which supply the candidate cuts."""
    if isinstance(node.op, TreesAtRowsRV) or (X := _rows(fgraph, node)) is None:
        return None
    return TreesAtRowsRV(node.op.spec).make_node(*node.inputs, X).outputs


def _rows(fgraph: FunctionGraph, node: Apply) -> Variable | None:
    """Return the rows at which this graph evaluates the trees that ``node`` draws.

    If it draws the trees alone, return the forest's rows in the open model, or None without one.
    """
    _next_rng, trees = node.outputs
    for client, _ in fgraph.clients[trees]:
        if isinstance(client.op, ForestValues):
            _trees, X, _reader = client.inputs
            return X
    # PyMC may hide the open model from code that it calls, so we ask for it all the same.
    model = pm.Model.get_context(error_if_none=False, allow_block_model_access=True)
    for rv in getattr(model, "free_RVs", ()):
        if is_forest(rv) and rv.owner.op.spec is node.op.spec:
            return pt.constant(present_value(handle_of(model, rv).X, "X"))
    return None


@node_rewriter([ForestValues, ForestSlopes, TreesLogp, TreesRV])
def _call_back_from_jax(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Replace an Op by a `Callback`, through which JAX calls our compiled code.

    A `TreesRV` is left in place. Importing `jax_backend` tells JAX how to draw from it.
    """
    from pymc_cloglog.forests.jax_backend import Callback  # JAX is optional, and slow to import.

    return None if isinstance(node.op, TreesRV) else [Callback(node)(*node.inputs)]


# This runs late, so that the other rewrites still see our Ops.
optdb.register("pymc_cloglog_jax", in2out(_call_back_from_jax), "jax", position=99)
# This position comes after the rewrites that remove a draw of which only the shape is needed.
optdb.register(
    "pymc_cloglog_draw_at_rows", in2out(_draw_at_rows), "fast_run", "fast_compile", position=3.5
)
