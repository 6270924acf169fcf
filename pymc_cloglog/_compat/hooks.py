"""Take part in a function of PyMC that has no hook, without replacing that function.

PyMC hands a model's variables nothing but draws. It does, however, ask them for their names. The
variables here notice which function asks, and tell the listeners of that function.
"""

import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pytensor.graph import Variable
from pytensor.tensor import TensorType
from pytensor.tensor.variable import TensorConstant, TensorVariable

# Is given the variable and the function's local variables. May return a name to answer with.
Listener = Callable[[Any, Mapping[str, Any]], str | None]
_LISTENERS: dict[tuple[type, int], Listener] = {}


def when_named_in(kind: type, function: Callable[..., Any]) -> Callable[[Listener], Listener]:
    """Call a listener whenever ``function`` itself reads the name of a variable of this kind."""

    def register(listener: Listener) -> Listener:
        _LISTENERS[kind, id(inspect.unwrap(function).__code__)] = listener
        return listener

    return register


class _Watched:
    own_name: str | None

    @property
    def name(self) -> str | None:
        caller = sys._getframe(1)
        listener = _LISTENERS.get((type(self), id(caller.f_code)))
        return (listener and listener(self, caller.f_locals)) or self.own_name

    @name.setter
    def name(self, name: str | None) -> None:
        self.own_name = name


class WatchedVariable(_Watched, TensorVariable):
    """The output of an Op, such as a random variable."""


class WatchedConstant(_Watched, TensorConstant):
    """Data of a model. Being constant, it stays itself when the model is copied or frozen."""

    @classmethod
    def of(cls, values: np.ndarray, name: str) -> Variable:
        return cls(TensorType(str(values.dtype), values.shape), values, name)
