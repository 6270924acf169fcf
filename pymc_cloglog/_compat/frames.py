"""What a calling function of PyMC was asked for, where PyMC does not pass that on."""

import inspect
from collections.abc import Callable
from typing import Any


def locals_of(function: Callable[..., Any]) -> dict[str, Any]:
    """The local variables of the innermost running call of ``function``; empty if there is none.

    Take ``function`` from its own module: a program may have put a wrapper in ``pm``.
    """
    code, frame = inspect.unwrap(function).__code__, inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return {} if frame is None else dict(frame.f_locals)
