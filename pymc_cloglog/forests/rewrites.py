"""What a graph with a forest needs when it is compiled. Other graphs are left as they are."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph import Apply, FunctionGraph, Variable, node_rewriter
from pytensor.graph.rewriting.basic import in2out

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog.forests.handle import handle_of
from pymc_cloglog.forests.ops import ForestValues, TreesAtRowsRV, TreesLogp, TreesRV, is_forest


@node_rewriter([TreesRV])
def _draw_at_rows(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Give a draw from the prior the rows of its own model, for its candidate cuts."""
    if isinstance(node.op, TreesAtRowsRV) or (X := _rows(fgraph, node)) is None:
        return None
    return TreesAtRowsRV(node.op.spec).make_node(*node.inputs, X).outputs


def _rows(fgraph: FunctionGraph, node: Apply) -> Variable | None:
    """Those of the forest's values. If only the trees are drawn, those of the open model."""
    for client, _ in fgraph.clients[node.outputs[1]]:
        if isinstance(client.op, ForestValues):
            return client.inputs[1]
    model = pm.Model.get_context(error_if_none=False, allow_block_model_access=True)
    for rv in getattr(model, "free_RVs", ()):
        if is_forest(rv) and rv.owner.op.spec is node.op.spec:
            return pt.constant(present_value(handle_of(model, rv).X, "X"))
    return None


@node_rewriter([ForestValues, TreesLogp, TreesRV])
def _call_back_from_jax(fgraph: FunctionGraph, node: Apply) -> list[Variable] | None:
    from pymc_cloglog.forests.jax_backend import Callback  # JAX is optional, and slow to import.

    return None if isinstance(node.op, TreesRV) else [Callback(node)(*node.inputs)]


optdb.register("pymc_cloglog_jax", in2out(_call_back_from_jax), "jax", position=99)
# After the rewrites that spare a draw whose shape alone is needed.
optdb.register(
    "pymc_cloglog_draw_at_rows", in2out(_draw_at_rows), "fast_run", "fast_compile", position=3.5
)
