"""Follow one axis of an expression, such as its rows, back to the leaves that have that axis."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pymc_cloglog.expressions.node import LEAVES, Node, in_order
from pymc_cloglog.expressions.operations import (
    ALONG_AN_AXIS,
    ELEMENTWISE,
    REDUCTIONS,
    are_adjacent,
)

# A node with one of its axes, or with None where it is read as a whole.
Axis = tuple[Node, int | None]


class Followed(NamedTuple):
    """Where an axis comes from."""

    path: list[tuple[Node, int]]  # every node that has it, the nearest first
    ends: dict[Node, int]  # the leaves among those, and any node that fixes its length
    separable: bool  # whether entry i is computed from entry i of the ends, and from no other


def follow(starts: Iterable[Axis]) -> Followed:
    seen, ends, separable = dict.fromkeys(starts), dict[Node, int](), True
    waiting = list(seen)
    for node, axis in waiting:
        if axis is None or node.broadcastable[axis]:
            sources = dict.fromkeys(_whole_inputs(node))
        else:
            found = list(_aligned(node, axis))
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


def _measured(node: Node) -> tuple[Node, int] | None:
    return (node.inputs[0], node.args["axis"]) if node.op == "length" else None


def _whole_inputs(node: Node) -> list[Axis]:
    if node.op == "length":
        return []
    return [(x, None) for x in (node.inputs[:1] if node.op == "check" else node.inputs)]


def _other_inputs(node: Node, axis: int, aligned: set[Node]) -> list[Axis]:
    """The inputs that every entry along the axis may read in full."""
    if node.op == "arange":
        return []
    if node.op == "alloc":
        aligned = aligned | {node.inputs[1 + axis]}
    return [(x, None) for x, _ in _whole_inputs(node) if x not in aligned]


def _aligned(node: Node, axis: int) -> Iterator[tuple[Node, int] | None]:
    """The inputs' axes that give this one. A None among them says that entries may move."""
    op, inputs, args = node.op, node.inputs, node.args
    if op in ELEMENTWISE or (op == "join" and axis != args["axis"]):
        yield from ((x, axis) for x in inputs)
    elif op == "check" or (op in ALONG_AN_AXIS and axis not in args["axes"]):
        yield inputs[0], axis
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
        yield from filter(None, [_measured(inputs[1 + axis])])
    elif op == "arange":
        yield from [*filter(None, [_measured(inputs[1])]), None]
    elif op == "index":
        yield from _indexed(node)[axis]
    elif op in ALONG_AN_AXIS:
        yield from [(inputs[0], axis), None]
    elif op not in LEAVES:  # Data that pass through any other operation keep their rows first.
        yield from [*((x, 0) for x in inputs if x.ndim and reads_values(x, "data", "forest")), None]


def _indexed(node: Node) -> list[list[tuple[Node, int] | None]]:
    """`_aligned`, for each axis of ``table[...]``."""
    [table, *indices], entries = node.inputs, node.args["entries"]
    axes: list[list[tuple[Node, int] | None]] = []
    picked: list[list[tuple[Node, int] | None]] = []  # by the indices, from the last
    own, first = 0, None
    for entry in entries:
        if not isinstance(entry, int):
            axes.append([(table, own)] if set(entry) == {None} else [(table, own), None])
            own += 1
            continue
        index, first = indices[entry], len(axes) if first is None else first
        is_mask = index.dtype == "bool"
        for k in range(1 if is_mask else index.ndim):
            picked += [[]] if k == len(picked) else []
            picked[k] += (
                [(table, own), (index, 0), None] if is_mask else [(index, index.ndim - 1 - k)]
            )
        own += index.ndim if is_mask else 1
    axes += [[(table, k)] for k in range(own, table.ndim)]
    place = (first or 0) if are_adjacent(entries) else 0
    return [*axes[:place], *picked[::-1], *axes[place:]]
