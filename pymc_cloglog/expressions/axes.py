"""Follow one axis of an expression, such as its rows, back to the leaves that have that axis.

A prediction must know which inputs have an entry for each row, since new data must replace those.
It must also know whether each row's result depends on that row alone, since only then may the rows
be computed in blocks. Both answers come from the graph, without computing any value.

`axis_sources` holds the rule for each operation, and `follow` applies it to a whole graph. An axis
is written ``(node, number)``.
"""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from pymc_cloglog.expressions.node import LEAVES, Node, constant, in_order
from pymc_cloglog.expressions.operations import (
    ALONG_AN_AXIS,
    ELEMENTWISE,
    REDUCTIONS,
    Entries,
    are_adjacent,
)

# A node and one of its axes. None in place of the axis means that the node is read as a whole.
Axis = tuple[Node, int | None]
# The axis of an input that becomes an axis of a node. Among a node's sources, None is a flag: it
# says that entry i of the node may come from entries other than i, as in a cumulative sum.
Source = tuple[Node, int] | None


class Followed(NamedTuple):
    """The result of `follow`, which says where an axis comes from."""

    path: list[tuple[Node, int]]  # every node that has the axis, with its number; nearest first
    ends: dict[Node, int]  # where the path ends: at leaves, or at nodes that fix the axis's length
    separable: bool  # whether entry i is computed from entry i of the ends, and from no other


def follow(starts: Iterable[Axis]) -> Followed:
    """Trace the axes ``starts`` back through the graph, and return where they come from.

    The search is breadth first, and visits a node in two ways. It visits ``(node, axis)`` if the
    node has the axis that is being followed. It visits ``(node, None)`` if a single entry of the
    result may read all of the node. The axis is *separable* if no operation moves entries along it,
    every end is a leaf that is reached by one axis only, and nothing reads an end as a whole or
    uses the axis's length as a number.

    For vectors ``x``, ``group`` and ``effect``, following the only axis of each expression gives:

    - ``x * effect[group]`` ends at ``x`` and ``group``, and is separable. It reads ``effect`` as a
      whole, but ``effect`` is not an end.
    - ``x - x.sum()`` ends at ``x``. It is not separable, because the sum reads ``x`` as a whole.
    - ``x.cumsum()`` ends at ``x``. It is not separable, because entry i reads earlier entries.
    - ``x / x.shape[0]`` ends at ``x``. It is not separable, because it depends on the length.
    """
    seen = dict.fromkeys(starts)  # Dicts serve as ordered sets here.
    ends: dict[Node, int] = {}
    separable = True
    waiting = deque(seen)
    while waiting:
        node, axis = waiting.popleft()
        if axis is None or node.broadcastable[axis]:
            visits = _whole_inputs(node)
        else:
            sources = _summed_rows(node, axis) or list(axis_sources(node, axis))
            aligned = long_sources(sources)
            if None in sources:
                separable = False
            if not aligned:
                first_axis = ends.setdefault(node, axis)
                separable &= first_axis == axis and node.op in LEAVES
            visits = [*aligned, *_other_inputs(node, axis, {x for x, _ in aligned})]
        for visit in visits:
            if visit not in seen:
                seen[visit] = None
                waiting.append(visit)
    path = [
        (node, axis) for node, axis in seen if axis is not None and not node.broadcastable[axis]
    ]
    reads_whole_end = any((node, None) in seen for node in ends)
    measured = {_measured_axis(node) for node, axis in seen if axis is None}
    return Followed(path, ends, separable and not reads_whole_end and measured.isdisjoint(path))


def combining(outputs: Iterable[Node], ends: Iterable[Node]) -> str:
    """Return the name of an operation that combines the first axis of any of ``ends``, or "".

    For ``x - x.max()`` and the end ``x``, the result is "max". Only reductions of numbers, running
    totals and sorts are found, so "" does not prove that the axis is separable.
    """
    wanted = {(end, 0) for end in ends}
    for node in in_order(outputs):
        if node.op in {*REDUCTIONS, *ALONG_AN_AXIS} - {"all", "any"}:
            along = follow((node.inputs[0], axis) for axis in node.args["axes"])
            if wanted & set(along.ends.items()):
                return node.op
    return ""


def reads_values(node: Node, *ops: str) -> bool:
    """Return whether a node depends on the values of any leaf of the kinds ``ops``.

    Reading only a leaf's length, as ``x.shape[0]`` does, does not count.
    """
    lengths = {x for x in in_order([node]) if x.op == "length"}
    return any(x.op in ops for x in in_order([node], lengths))


def long_axes(node: Node) -> list[int]:
    """Return the axes of a node that may be longer than 1."""
    return [axis for axis, is_one in enumerate(node.broadcastable) if not is_one]


def long_sources(sources: Iterable[Source]) -> list[tuple[Node, int]]:
    """Return the axes among ``sources`` that may be longer than 1, and drop any None."""
    return [(node, axis) for node, axis in filter(None, sources) if not node.broadcastable[axis]]


def _whole_inputs(node: Node) -> list[Axis]:
    """Return the inputs whose values go into a node's value, each marked as read whole.

    A "length" reads no values, and the conditions of a "check" do not change its value.
    """
    if node.op == "length":
        return []
    return [(x, None) for x in (node.inputs[:1] if node.op == "check" else node.inputs)]


def _other_inputs(node: Node, axis: int, aligned: set[Node]) -> list[Axis]:
    """Return the inputs, besides the ``aligned`` ones, that each entry along the axis may read.

    In ``effect[group]``, ``group`` is aligned with the result, and ``effect`` is the other input.
    An input that only gives the length of the axis is left out.
    """
    if node.op == "arange":
        return []
    if node.op in ("index", "searchsorted", "matmul") and node.inputs[0] in node.inputs[1:]:
        return _whole_inputs(node)  # In ``x[x]``, one node is both aligned and read as a whole.
    if node.op == "alloc":  # The inputs are a value, and then the length of each axis.
        aligned = aligned | {node.inputs[1 + axis]}
    elif node.op == "reshape":  # The inputs are a value and the new shape.
        aligned = aligned | {node.inputs[1]}
    return [(x, None) for x, _ in _whole_inputs(node) if x not in aligned]


def axis_sources(node: Node, axis: int) -> Iterator[Source]:
    """Yield the inputs' axes that become this axis of the node, and None if entries may move.

    This looks back by one operation only. For matrices ``A`` and ``B``, axis 0 of each expression
    has these sources:

    - ``A + B`` has ``(A, 0)`` and ``(B, 0)``.
    - ``A @ B`` has ``(A, 0)``, and its axis 1 has ``(B, 1)``.
    - ``A.sum(axis=0)`` has ``(A, 1)``, which is the axis that remains.
    - ``A.cumsum(axis=0)`` has ``(A, 0)`` and None, since an entry reads the earlier ones too.
    - ``pt.zeros(A.shape[0])`` has ``(A, 0)``, from which it takes its length.

    A leaf has no sources. The sources may include axes of length 1, which `long_sources` drops.
    """
    op, inputs, args = node.op, node.inputs, node.args
    if op in ELEMENTWISE or (op == "join" and axis != args["axis"]):
        yield from ((x, axis) for x in inputs)
    elif op == "join":  # Along the joined axis, only the parts that come from data can be rows.
        yield from ((x, axis) for x in inputs if reads_values(x, "data", "forest"))
        yield None
    elif op in ALONG_AN_AXIS or op in ("check", "repeat"):
        yield inputs[0], axis
        if axis in args.get("axes", [args.get("axis")]):
            yield None
    elif op == "transpose":
        yield inputs[0], args["order"][axis]
    elif op in REDUCTIONS or op == "argmax":
        remaining = [k for k in range(inputs[0].ndim) if k not in args["axes"]]
        yield inputs[0], remaining[axis]
    elif op == "matmul":  # Rows come from the left, columns from the right, and the rest from both.
        if axis != node.ndim - 1:
            yield inputs[0], axis
        if axis != node.ndim - 2:
            yield inputs[1], axis
    elif op == "searchsorted":
        yield inputs[1], axis
    elif op == "alloc":  # The value is broadcast, so its axes line up with the last ones.
        if (value_axis := axis - node.ndim + inputs[0].ndim) >= 0:
            yield inputs[0], value_axis
        if measured := _measured_axis(_plain_count(inputs[1 + axis])):
            yield measured
    elif op == "arange":  # The entries are positions, which change if the rows are cut into blocks.
        if measured := _measured_axis(_plain_count(inputs[1])):
            yield measured
        yield None
    elif op == "index":
        yield from _index_sources(inputs[0], inputs[1:], args["entries"])[axis]
    elif op in ("set", "increment"):
        yield from _write_sources(node, axis)
    elif op == "reshape" and axis in (kept := unchanged_axes(node)):
        yield inputs[0], kept[axis]
    elif op not in LEAVES:
        # There is no rule for this operation. Assume that the rows of any data remain its first
        # long axis, and that it may mix them.
        if axis == long_axes(node)[0]:
            with_data = (x for x in inputs if reads_values(x, "data", "forest"))
            yield from ((x, k) for x in with_data for k in long_axes(x)[:1])
        yield None


def _index_sources(table: Node, indices: Sequence[Node], entries: Entries) -> list[list[Source]]:
    """Return the `axis_sources` of each axis of ``table[...]``, by NumPy's rules of indexing.

    ``entries`` describes what is between the brackets, and refers to ``indices``; see `Entries`.
    Each slice gives the result one axis. All the index arrays broadcast together, and give it one
    run of axes. That run stands where the first index stood, or comes first if a slice separates
    the indices.

    For a table of three axes, ``table[:, index, 1:]`` with a vector ``index`` gives ``[[(table,
    0)], [(index, 0)], [(table, 2), None]]``. The first axis is kept, the second is that of the
    index, and the slice moves the entries of the third.
    """
    sliced: list[list[Source]] = []
    picked: list[list[Source]] = []  # The indices broadcast together, so the last axis comes first.
    table_axis = 0
    for entry in entries:
        if not isinstance(entry, int):
            is_whole = set(entry) == {None}
            sliced.append([(table, table_axis)] if is_whole else [(table, table_axis), None])
            table_axis += 1
            continue
        index = indices[entry]
        index_axes: list[list[Source]]
        if index.dtype == "bool":  # A mask gives one axis, from which it drops some entries.
            index_axes = [[(table, table_axis), (index, 0), None]]
            table_axis += index.ndim
        else:
            index_axes = [[(index, k)] for k in reversed(range(index.ndim))]
            table_axis += 1
        for k, sources in enumerate(index_axes):
            if k == len(picked):
                picked.append([])
            picked[k] += sources
    sliced += [[(table, k)] for k in range(table_axis, table.ndim)]
    first_index = next((k for k, entry in enumerate(entries) if isinstance(entry, int)), 0)
    place = first_index if are_adjacent(entries) else 0
    return [*sliced[:place], *picked[::-1], *sliced[place:]]


def _write_sources(node: Node, axis: int) -> Iterator[Source]:
    """Yield the `axis_sources` of ``table[...] = values``, or of ``table[...] += values``.

    Entries stay in place along an axis that is written whole. After ``table[:, 0] = values``, axis
    0 has the sources ``(table, 0)`` and ``(values, 0)``. Axis 1 is written in part, so an entry's
    position matters, and it has ``(table, 1)`` and None.
    """
    table, values, *indices = node.inputs
    written = _index_sources(table, indices, node.args["entries"])
    yield table, axis
    if [(table, axis)] in written:
        # The values are broadcast, so their axes line up with the last ones of the written part.
        values_axis = written.index([(table, axis)]) - len(written) + values.ndim
        if values_axis >= 0:
            yield values, values_axis
    else:
        # If a mask picks the entries, it has this axis too.
        yield from next((sources for sources in written if (table, axis) in sources), [])
        yield None


def _summed_rows(node: Node, axis: int) -> list[Source]:
    """Return the rows that ``zeros(n)[group].inc(x)`` adds up, and nothing for any other node.

    The result has an entry for each of the ``n`` groups, so `axis_sources` does not lead to the
    rows. But a user who wants new totals gives new ``x`` and ``group``. So `follow` takes ``(x,
    0)``, ``(group, 0)`` and None as the sources.
    """
    if node.op != "increment" or axis or node.args["entries"] != (0,):
        return []
    table, *parts = node.inputs
    rows = [(x, 0) for x in parts if x.ndim and reads_values(x, "data", "forest")]
    return [*rows, None] if rows and not reads_values(table, "data", "forest", "draws") else []


# Proving that two lengths are equal, without computing them


def unchanged_axes(reshape: Node) -> dict[int, int]:
    """Map each axis that a reshape provably leaves alone to the same axis of its input.

    Those are the first long axes, for as long as their lengths agree. For a matrix ``A``,
    ``A.reshape((A.shape[0], 2, 3))`` gives ``{0: 0}``, so rows can be followed through it.
    ``pt.tile`` makes reshapes of this kind.
    """
    source, shape = reshape.inputs
    unchanged = {}
    for axis, source_axis in zip(long_axes(reshape), long_axes(source), strict=False):
        count = vector_entry(shape, axis)
        if count is None or _count_key(count) != _length_key(source, source_axis):
            break
        unchanged[axis] = source_axis
    return unchanged


def vector_entry(vector: Node, place: int) -> Node | None:
    """Return one entry of a vector that was put together from single numbers, as a shape is.

    For ``pt.stack([n, 3])`` and the place 0, that is the node of ``n``. The result is None if the
    vector was made in any other way.
    """
    vector = vector.inputs[0] if vector.op == "cast" else vector
    if vector.op != "join" or any(x.broadcastable != (True,) for x in vector.inputs):
        return None
    part = vector.inputs[place]
    if part.op == "constant":
        return constant(part.args["value"][0])
    return part.inputs[0] if part.op == "transpose" and not part.inputs[0].ndim else None


def _measured_axis(node: Node) -> Source:
    """Return ``(x, k)`` if the node is ``x.shape[k]``, and otherwise None."""
    return (node.inputs[0], node.args["axis"]) if node.op == "length" else None


def _plain_count(count: Node) -> Node:
    """Strip casts, and factors of 1, from a whole number."""
    while count.op in ("cast", "multiply"):
        factors = [x for x in count.inputs if x.op != "constant" or x.args["value"] != 1]
        if len(factors) != 1:
            break
        [count] = factors
    return count


def _count_key(count: Node) -> Hashable:
    """Return a key that two whole numbers share only if they are always equal."""
    if (count := _plain_count(count)).op == "constant":
        return int(count.args["value"])
    return _length_key(*measured) if (measured := _measured_axis(count)) else count


def _length_key(node: Node, axis: int) -> Hashable:
    """Return a key like that of `_count_key`, for the length of an axis.

    It follows the axis back to where its length was set, so ``exp(x)`` and ``x`` get the same key.
    """
    while node.op != "alloc":
        if node.op == "constant":
            return node.args["value"].shape[axis]
        sources = list(axis_sources(node, axis))
        aligned = long_sources(sources)
        if None in sources or not aligned:
            return node, axis
        node, axis = aligned[0]
    return _count_key(node.inputs[1 + axis])
