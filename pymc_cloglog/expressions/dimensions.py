"""Find which axes of some expressions run over the same things, such as the rows.

PyMC's dimensions are optional, so this works them out: two axes are one *dimension* if an operation
lines them up, as ``x + y`` and ``x @ b`` do.
"""

from collections.abc import Iterable, Iterator, Sequence

from scipy.cluster.hierarchy import DisjointSet

from pymc_cloglog.expressions.axes import axis_sources, long_axes, unchanged_axes
from pymc_cloglog.expressions.node import Node, in_order

# One axis of one node stands for the whole dimension.
Dimension = tuple[Node, int]
# We do not follow axes through these operations, so any input's axis may be in any of the result's.
_UNFOLLOWED = {"opaque", "reshape", "eye", "cholesky", "inverse", "solve", "diagonal"}


class Dimensions:
    """The dimensions of ``outputs`` and of all that they are computed from.

    Each of ``ties`` lists further axes that are known to be one dimension.

    Attributes
    ----------
    nodes : list of Node
        Each comes after its inputs.
    """

    def __init__(self, outputs: Iterable[Node], ties: Iterable[Sequence[Dimension]] = ()) -> None:
        self.nodes = in_order(outputs)
        self._sets = DisjointSet((node, axis) for node in self.nodes for axis in long_axes(node))
        self._sources = {axis: _long(axis_sources(*axis)) for axis in self._sets}
        lined_up = [[axis, *sources] for axis, sources in self._sources.items()]
        lined_up += [_long(_summed_together(node)) for node in self.nodes]
        for axes in (*lined_up, *map(_long, ties)):
            for other in axes[1:]:
                self._sets.merge(axes[0], other)
        self._carried: dict[Dimension, frozenset[Dimension]] = {}
        for node in self.nodes:
            for axis in long_axes(node):
                earlier = (self._carried[source] for source in self._carried_from(node, axis))
                self._carried[node, axis] = frozenset({self._sets[node, axis]}).union(*earlier)

    def of(self, axes: Iterable[tuple[Node, int]]) -> set[Dimension]:
        """Return the dimensions of these axes. An axis of length 1 has none."""
        return {self._sets[axis] for axis in _long(axes)}

    def of_leaves(self, *ops: str) -> set[Dimension]:
        """Return the dimensions that any leaf of these kinds has."""
        return self.of((x, axis) for x in self.nodes if x.op in ops for axis in range(x.ndim))

    def carried(self, node: Node, axes: Iterable[int] | None = None) -> frozenset[Dimension]:
        """Return the dimensions whose entries a node still holds apart, along any of ``axes``.

        ``effect[group]`` has the dimension of the rows, and also carries that of the groups. A sum
        of it carries neither.
        """
        chosen = _long((node, axis) for axis in (range(node.ndim) if axes is None else axes))
        return frozenset().union(*(self._carried[axis] for axis in chosen))

    def collapsed(self, node: Node) -> frozenset[Dimension]:
        """Return the dimensions that a node does away with, as a sum or a first entry does."""
        if node.op == "length":
            return self.carried(node.inputs[0], [node.args["axis"]])
        if node.op == "check":
            return frozenset()
        return frozenset().union(*map(self.carried, node.inputs)) - self.carried(node)

    def _carried_from(self, node: Node, axis: int) -> list[Dimension]:
        sources = self._sources[node, axis]
        if node.op == "reshape" and axis in unchanged_axes(node):
            return sources
        if node.op == "reshape":
            source, kept = node.inputs[0], unchanged_axes(node).values()
            return [(source, k) for k in long_axes(source) if k not in kept]
        if node.op in _UNFOLLOWED:
            return [(x, k) for x in node.inputs for k in long_axes(x)]
        if node.op == "join":
            return _long((x, axis) for x in node.inputs)
        if node.op == "index" and any(x is not node.inputs[0] for x, _ in sources):
            return [*sources, *looked_up(node)]
        return sources


def looked_up(node: Node) -> list[Dimension]:
    """Return the axes of the table in ``table[index]`` from which an array of indices picks."""
    if node.op != "index":
        return []
    [table, *indices], axis, found = node.inputs, 0, []
    for entry in node.args["entries"]:
        index = indices[entry] if isinstance(entry, int) else None
        width = index.ndim if index is not None and index.dtype == "bool" else 1
        if index is not None and index.ndim:
            found += [(table, axis + k) for k in range(width)]
        axis += width
    return _long(found)


def _summed_together(node: Node) -> Iterator[Dimension]:
    """Yield the axes that an operation lines up, though its result has neither."""
    if node.op == "matmul":
        first, second = node.inputs
        yield from [(first, first.ndim - 1), (second, second.ndim - 2)]
    elif node.op in ("set", "increment") and node.args["entries"] == (0,):
        _, values, index = node.inputs
        yield from [(values, 0), (index, 0)] if index.ndim == 1 and values.ndim == node.ndim else []


def _long(axes: Iterable[tuple[Node, int] | None]) -> list[Dimension]:
    return [(node, axis) for node, axis in filter(None, axes) if not node.broadcastable[axis]]
