"""Follow one axis of an expression, such as its rows, back to the leaves that have that axis."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

from pymc_cloglog.expressions.node import LEAVES, Node, constant, in_order
from pymc_cloglog.expressions.operations import (
    ALONG_AN_AXIS,
    ELEMENTWISE,
    REDUCTIONS,
    Entries,
    are_adjacent,
)

# A node with one of its axes, or with None where it is read as a whole.
Axis = tuple[Node, int | None]
# An input's axis that gives an axis of a node. None says that entries may move along the axis.
Source = tuple[Node, int] | None


class Followed(NamedTuple):
    """Where an axis comes from."""

    path: list[tuple[Node, int]]  # every node that has it, the nearest first
    ends: dict[Node, int]  # the leaves among those, and any node that fixes its length
    separable: bool  # whether entry i is computed from entry i of the ends, and from no other


def follow(starts: Iterable[Axis]) -> Followed:
    """Trace these axes back through the operations that they pass.

    In ``x * b + x.sum()``, for a vector ``x`` and a number ``b``, the only axis ends at ``x``. It
    is not separable, because the sum also reads ``x`` as a whole.
    """
    seen, ends, separable = dict.fromkeys(starts), dict[Node, int](), True
    waiting = list(seen)
    for node, axis in waiting:
        if axis is None or node.broadcastable[axis]:
            sources = dict.fromkeys(_whole_inputs(node))
        else:
            found = list(_totalled(node, axis) or axis_sources(node, axis))
            exact = None not in found
            sources = {(x, k): None for x, k in filter(None, found) if not x.broadcastable[k]}
            if not sources:
                separable &= ends.setdefault(node, axis) == axis and node.op in LEAVES
            separable &= exact
            sources |= dict.fromkeys(_other_inputs(node, axis, {x for x, _ in sources}))
        waiting += [source for source in sources if source not in seen]
        seen |= sources
    path = [
        (node, axis) for node, axis in seen if axis is not None and not node.broadcastable[axis]
    ]
    measured = {_measured(node) for node, axis in seen if axis is None}
    mixed = any((node, None) in seen for node in ends) or not measured.isdisjoint(path)
    return Followed(path, ends, separable and not mixed)


def combining(outputs: Iterable[Node], ends: Iterable[Node]) -> str:
    """The name of an operation that combines the first axis of some of ``ends``, if any does."""
    wanted = {(end, 0) for end in ends}
    for node in in_order(outputs):
        if node.op in {*REDUCTIONS, *ALONG_AN_AXIS} - {"all", "any"}:
            along = follow((node.inputs[0], axis) for axis in node.args["axes"])
            if wanted & set(along.ends.items()):
                return node.op
    return ""


def reads_values(node: Node, *ops: str) -> bool:
    """Whether it is computed from the values, and not just the lengths, of such leaves."""
    lengths = {x for x in in_order([node]) if x.op == "length"}
    return any(x.op in ops for x in in_order([node], lengths))


def long_axes(node: Node) -> list[int]:
    """The axes that may be longer than 1."""
    return [axis for axis, is_one in enumerate(node.broadcastable) if not is_one]


def _whole_inputs(node: Node) -> list[Axis]:
    if node.op == "length":
        return []
    return [(x, None) for x in (node.inputs[:1] if node.op == "check" else node.inputs)]


def _other_inputs(node: Node, axis: int, aligned: set[Node]) -> list[Axis]:
    """The inputs that every entry along the axis may read in full."""
    if node.op == "arange":
        return []
    if node.op in ("alloc", "reshape"):  # These inputs give only a length.
        aligned = aligned | {node.inputs[1 + axis * (node.op == "alloc")]}
    return [(x, None) for x, _ in _whole_inputs(node) if x not in aligned]


def axis_sources(node: Node, axis: int) -> Iterator[Source]:
    """Yield the inputs' axes that give this axis of the node, and None if entries may move."""
    op, inputs, args = node.op, node.inputs, node.args
    if op in ELEMENTWISE or (op == "join" and axis != args["axis"]):
        yield from ((x, axis) for x in inputs)
    elif op == "join":
        yield from [*((x, axis) for x in inputs if reads_values(x, "data", "forest")), None]
    elif op in ALONG_AN_AXIS or op in ("check", "repeat"):
        yield inputs[0], axis
        if axis in args.get("axes", [args.get("axis")]):
            yield None
    elif op == "transpose":
        yield inputs[0], args["order"][axis]
    elif op in REDUCTIONS or op == "argmax":
        yield inputs[0], [k for k in range(inputs[0].ndim) if k not in args["axes"]][axis]
    elif op == "matmul":
        first, second = axis != node.ndim - 1, axis != node.ndim - 2
        yield from ((x, axis) for x, has in zip(inputs, (first, second), strict=True) if has)
    elif op == "searchsorted":
        yield inputs[1], axis
    elif op == "alloc":
        if (own := axis - node.ndim + inputs[0].ndim) >= 0:
            yield inputs[0], own
        yield from filter(None, [_measured(_plain_count(inputs[1 + axis]))])
    elif op == "arange":
        yield from [*filter(None, [_measured(_plain_count(inputs[1]))]), None]
    elif op == "index":
        yield from _indexed(inputs[0], inputs[1:], args["entries"])[axis]
    elif op in ("set", "increment"):
        yield from _written(node, axis)
    elif op == "reshape" and axis in (kept := unchanged_axes(node)):
        yield inputs[0], kept[axis]
    elif op not in LEAVES:  # Data that pass through any other operation keep their rows first.
        if axis == long_axes(node)[0]:
            with_data = (x for x in inputs if reads_values(x, "data", "forest"))
            yield from ((x, k) for x in with_data for k in long_axes(x)[:1])
        yield None


def _indexed(table: Node, indices: Sequence[Node], entries: Entries) -> list[list[Source]]:
    """Return the `axis_sources` of each axis of ``table[...]``, by NumPy's rules of indexing.

    For a table of three axes, ``table[:, index, 1:]`` with a vector ``index`` gives
    ``[[(table, 0)], [(index, 0)], [(table, 2), None]]``: the first axis is kept, the second is the
    index's own, and the slice moves the entries of the third.
    """
    sliced: list[list[Source]] = []
    picked: list[list[Source]] = []  # The indices broadcast together, so these count from the last.
    own, first = 0, None
    for entry in entries:
        if not isinstance(entry, int):
            sliced.append([(table, own)] if set(entry) == {None} else [(table, own), None])
            own += 1
            continue
        index, first = indices[entry], len(sliced) if first is None else first
        is_mask = index.dtype == "bool"
        for k in range(1 if is_mask else index.ndim):
            picked += [[]] if k == len(picked) else []
            picked[k] += (
                [(table, own), (index, 0), None] if is_mask else [(index, index.ndim - 1 - k)]
            )
        own += index.ndim if is_mask else 1
    sliced += [[(table, k)] for k in range(own, table.ndim)]
    place = (first or 0) if are_adjacent(entries) else 0
    return [*sliced[:place], *picked[::-1], *sliced[place:]]


def _written(node: Node, axis: int) -> Iterator[Source]:
    """For ``table[...] = values``. Entries stay in place along an axis that is written whole."""
    table, values, *indices = node.inputs
    part = _indexed(table, indices, node.args["entries"])
    yield table, axis
    if [(table, axis)] not in part:
        yield from next((sources for sources in part if (table, axis) in sources), [])  # A mask's.
        yield None
    elif (own := part.index([(table, axis)]) - len(part) + values.ndim) >= 0:
        yield values, own


def _totalled(node: Node, axis: int) -> list[Source]:
    """Return the rows that ``zeros(n)[group].inc(x)`` adds up, and nothing for any other node.

    The totals have an axis of their own, but new data give them by giving those rows.
    """
    if node.op != "increment" or axis or node.args["entries"] != (0,):
        return []
    table, *parts = node.inputs
    rows = [(x, 0) for x in parts if x.ndim and reads_values(x, "data", "forest")]
    return [*rows, None] if rows and not reads_values(table, "data", "forest", "draws") else []


# Lengths


def unchanged_axes(reshape: Node) -> dict[int, int]:
    """Map each axis that a reshape provably leaves alone to the same axis of its input.

    Those are the first axes, for as long as their lengths agree. ``pt.tile`` reshapes so.
    """
    source, shape = reshape.inputs
    pairs = zip(long_axes(reshape), long_axes(source), strict=False)

    def agree(pair: tuple[int, int]) -> bool:
        count = vector_entry(shape, pair[0])
        return count is not None and _count_key(count) == _length_key(source, pair[1])

    return dict(takewhile(agree, pairs))


def vector_entry(vector: Node, place: int) -> Node | None:
    """Return one entry of a vector that was put together from single numbers, as a shape is."""
    vector = vector.inputs[0] if vector.op == "cast" else vector
    if vector.op != "join" or any(x.broadcastable != (True,) for x in vector.inputs):
        return None
    part = vector.inputs[place]
    if part.op == "constant":
        return constant(part.args["value"][0])
    return part.inputs[0] if part.op == "transpose" and not part.inputs[0].ndim else None


def _measured(node: Node) -> Source:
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
    return _length_key(*measured) if (measured := _measured(count)) else count


def _length_key(node: Node, axis: int) -> Hashable:
    """As `_count_key`, for the length of an axis."""
    while node.op != "alloc":
        if node.op == "constant":
            return node.args["value"].shape[axis]
        found = list(axis_sources(node, axis))
        sources = [(x, k) for x, k in filter(None, found) if not x.broadcastable[k]]
        if None in found or not sources:
            return node, axis
        node, axis = sources[0]
    return _count_key(node.inputs[1 + axis])
