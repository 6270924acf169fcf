"""Find which axes of some expressions run over the same things, such as the rows.

PyMC's dimensions are optional, so this works them out: two axes are one *dimension* if an operation
lines them up, as ``x + y`` and ``x @ b`` do.
"""

from collections.abc import Iterable, Iterator, Sequence

from scipy.cluster.hierarchy import DisjointSet

from pymc_cloglog.expressions.axes import axis_sources, long_axes, long_sources, unchanged_axes
from pymc_cloglog.expressions.node import Node, in_order

# A dimension is a set of axes, and is represented by one of them.
Dimension = tuple[Node, int]
# Axes are not followed through these operations, so any axis of the result may carry any input's.
_UNFOLLOWED = {"opaque", "reshape", "eye", "cholesky", "inverse", "solve", "diagonal"}


class Dimensions:
    """The dimensions of ``outputs`` and of all the nodes that they are computed from.

    In ``X @ b + effect[group]`` there are three. The rows are axis 0 of ``X`` and of ``group``, the
    columns are axis 1 of ``X`` and axis 0 of ``b``, and the groups are axis 0 of ``effect``. Each
    of ``ties`` lists further axes that the caller knows to be one dimension.

    Attributes
    ----------
    nodes : list of Node
        All the nodes of the graph, each after its inputs.
    """

    def __init__(self, outputs: Iterable[Node], ties: Iterable[Sequence[Dimension]] = ()) -> None:
        self.nodes = in_order(outputs)
        self._sets = DisjointSet((node, axis) for node in self.nodes for axis in long_axes(node))
        self._sources = {axis: long_sources(axis_sources(*axis)) for axis in self._sets}
        lined_up = [[axis, *sources] for axis, sources in self._sources.items()]
        lined_up += [long_sources(_summed_together(node)) for node in self.nodes]
        for axes in (*lined_up, *map(long_sources, ties)):
            for other in axes[1:]:
                self._sets.merge(axes[0], other)
        self._carried: dict[Dimension, frozenset[Dimension]] = {}
        for node in self.nodes:
            for axis in long_axes(node):
                earlier = (self._carried[source] for source in self._carried_from(node, axis))
                self._carried[node, axis] = frozenset({self._sets[node, axis]}).union(*earlier)

    def of(self, axes: Iterable[tuple[Node, int]]) -> set[Dimension]:
        """Return the dimensions of these axes. An axis of length 1 has none."""
        return {self._sets[axis] for axis in long_sources(axes)}

    def of_leaves(self, *ops: str) -> set[Dimension]:
        """Return the dimensions that any leaf of these kinds has."""
        return self.of((x, axis) for x in self.nodes if x.op in ops for axis in range(x.ndim))

    def carried(self, node: Node, axes: Iterable[int] | None = None) -> frozenset[Dimension]:
        """Return the dimensions that a node has not yet combined, along ``axes`` or along all axes.

        ``effect[group]`` has the dimension of the rows. It also *carries* that of the groups, since
        each entry still belongs to one group. Its sum carries neither.
        """
        chosen = long_sources((node, axis) for axis in (range(node.ndim) if axes is None else axes))
        return frozenset().union(*(self._carried[axis] for axis in chosen))

    def collapsed(self, node: Node) -> frozenset[Dimension]:
        """Return the dimensions that a node's inputs carry and it does not.

        ``x.sum()``, ``x[0]`` and ``x.shape[0]`` all collapse the dimension of a vector ``x``.
        """
        if node.op == "length":
            return self.carried(node.inputs[0], [node.args["axis"]])
        if node.op == "check":
            return frozenset()
        return frozenset().union(*map(self.carried, node.inputs)) - self.carried(node)

    def _carried_from(self, node: Node, axis: int) -> list[Dimension]:
        """Return the axes of the node's inputs whose dimensions this axis goes on carrying."""
        sources = self._sources[node, axis]
        if node.op == "reshape" and axis in unchanged_axes(node):
            return sources
        if node.op == "reshape":
            source, kept = node.inputs[0], unchanged_axes(node).values()
            return [(source, k) for k in long_axes(source) if k not in kept]
        if node.op in _UNFOLLOWED:
            return [(x, k) for x in node.inputs for k in long_axes(x)]
        if node.op == "join":
            return long_sources((x, axis) for x in node.inputs)
        if node.op == "index" and any(x is not node.inputs[0] for x, _ in sources):
            return [*sources, *looked_up(node)]
        return sources


def looked_up(node: Node) -> list[Dimension]:
    """Return the axes of the table in ``table[index]`` from which an array of indices picks.

    ``table[:, group]`` gives ``[(table, 1)]``. ``table[:, 0]`` gives nothing, since its index is a
    single number.
    """
    if node.op != "index":
        return []
    table, *indices = node.inputs
    axis, picked = 0, []
    for entry in node.args["entries"]:
        index = indices[entry] if isinstance(entry, int) else None
        width = index.ndim if index is not None and index.dtype == "bool" else 1
        if index is not None and index.ndim:
            picked += [(table, axis + k) for k in range(width)]
        axis += width
    return long_sources(picked)


def _summed_together(node: Node) -> Iterator[Dimension]:
    """Yield the axes that an operation lines up, though its result has neither.

    They are the inner axes of ``A @ B``, or those of ``values`` and ``index`` in ``table[index] +=
    values``.
    """
    if node.op == "matmul":
        first, second = node.inputs
        yield from [(first, first.ndim - 1), (second, second.ndim - 2)]
    elif node.op in ("set", "increment") and node.args["entries"] == (0,):
        _, values, index = node.inputs
        if index.ndim == 1 and values.ndim == node.ndim:
            yield from [(values, 0), (index, 0)]
