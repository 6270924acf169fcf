"""One step of an expression."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The operations without inputs. All but "constant" have a `name`, and get values from outside.
LEAVES = ("constant", "data", "draws", "forest")


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An operation on other nodes.

    A node's value ends in the node's own axes. Any axes in front of those, such as one of draws,
    are *batch* axes, which broadcast between the inputs.
    """

    op: str
    inputs: tuple["Node", ...]
    broadcastable: tuple[bool, ...]  # for each axis, whether its length is always 1
    dtype: str
    args: Mapping[str, Any] = field(default_factory=dict)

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
    value = np.array(value)
    ones = tuple(n == 1 for n in value.shape)
    return Node("constant", (), ones, value.dtype.name, {"value": value})


def in_order(outputs: Iterable[Node], stops: Container[Node] = ()) -> list[Node]:
    """All that ``outputs`` are computed from, back to ``stops``, each after its inputs."""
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
    """The leaves of these kinds that ``outputs`` are computed from."""
    return [node for node in in_order(outputs) if node.op in ops]
