"""The `Node`, which is one step of an expression, and functions that walk a graph of nodes."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The operations without inputs: a fixed array, a pm.Data, a random variable's draws and a forest's
# values. All but "constant" have a `name`, and the caller supplies their values.
LEAVES = ("constant", "data", "draws", "forest")


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An operation on other nodes. Two nodes are equal only if they are the same object.

    A node's value ends in the node's own axes. Any axes in front of those are *batch* axes, which
    broadcast between the inputs. For example, a vector of 5 coefficients has ``ndim == 1``, and its
    value under 100 draws has the shape (100, 5).
    """

    op: str  # the name of the operation, such as "add"
    inputs: tuple["Node", ...]
    broadcastable: tuple[bool, ...]  # for each axis, whether its length is always 1
    dtype: str
    args: Mapping[str, Any] = field(default_factory=dict)  # the settings, such as an axis

    @property
    def ndim(self) -> int:
        return len(self.broadcastable)

    @property
    def name(self) -> str:
        return self.args["name"]

    def batch_shape(self, value: np.ndarray) -> tuple[int, ...]:
        return value.shape[: value.ndim - self.ndim]

    def own_shape(self, value: np.ndarray) -> tuple[int, ...]:
        return value.shape[value.ndim - self.ndim :]


def constant(value: Any) -> Node:
    """Return a node that holds a copy of ``value``."""
    value = np.array(value)
    broadcastable = tuple(n == 1 for n in value.shape)
    return Node("constant", (), broadcastable, value.dtype.name, {"value": value})


def in_order(outputs: Iterable[Node], stops: Container[Node] = ()) -> list[Node]:
    """Return ``outputs`` and the nodes that they are computed from, each after its inputs.

    The walk includes the nodes in ``stops``, but does not go on to their inputs.
    """
    done: dict[Node, None] = {}
    waiting = list(outputs)[::-1]
    while waiting:
        node = waiting[-1]
        if node not in stops and (inputs := [x for x in node.inputs if x not in done]):
            waiting += inputs[::-1]
        else:
            done[waiting.pop()] = None
    return list(done)


def leaves(outputs: Iterable[Node], *ops: str) -> list[Node]:
    """Return the leaves of the kinds ``ops`` that ``outputs`` are computed from."""
    return [node for node in in_order(outputs) if node.op in ops]
