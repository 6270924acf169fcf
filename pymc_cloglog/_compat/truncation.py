"""``pm.Truncated`` asks a private function whether a distribution has a form of its own."""

from collections.abc import Callable
from typing import Any

from pymc.distributions.truncated import _truncated
from pytensor.graph import Variable


def before_truncating(op_type: type, check: Callable[[Any, list[Variable]], None]) -> None:
    """Call ``check`` with the Op and its inputs whenever ``pm.Truncated`` is given such an Op."""

    @_truncated.register(op_type)
    def truncated(op: Any, lower: Any, upper: Any, size: Any, *inputs: Variable) -> Variable:
        check(op, list(inputs))
        raise NotImplementedError  # PyMC then takes its general way.
