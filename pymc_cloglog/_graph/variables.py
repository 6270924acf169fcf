"""Turn arguments into tensors, and add random variables to a model."""

import functools
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pymc.printing import str_for_dist
from pytensor.graph import Variable

from pymc_cloglog._graph.graphs import present_shape, present_value


def as_float(value: Any) -> Variable:
    """A float64 tensor. PyTensor would hold a small constant in less, and round its ``exp``."""
    if isinstance(value, list | tuple) and any(isinstance(item, Variable) for item in value):
        value = pt.stack(value)
    if isinstance(value, Variable):
        return pt.as_tensor(without_dims(value)).astype("float64")
    return pt.constant(np.asarray(value, np.float64), dtype="float64")


def as_observed(values: np.ndarray) -> np.ndarray:
    """Rounded as PyMC rounds observed data under float32, so that equal times stay equal."""
    if values.dtype.kind != "f":
        return values
    return values.astype(pytensor.config.floatX, copy=False).astype(float, copy=False)


def without_dims(value: Any) -> Any:
    """A variable of ``pymc.dims`` as a plain tensor. Anything else is left as it is."""
    if not isinstance(value, Variable) or not hasattr(value.type, "dims"):
        return value
    if value.ndim > 1:
        raise TypeError(
            f"A variable of pymc.dims has no order among its dimensions {value.type.dims}. Put the "
            "rows first, and drop the names: x.transpose(rows, ...).values."
        )
    return as_plain(value)


def as_plain(variable: Variable) -> Variable:
    """A tensor, also from a variable of ``pymc.dims``, whose axes keep their present order."""
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def register(name: str, rv: Variable, observed: Any = None, dims: Any = None) -> Variable:
    """Add ``rv`` to the model, without PyMC's habit of sizing it by its data."""
    if not isinstance(name, str):
        raise TypeError(f"The first argument must be a name, but is {name!r}.")
    model, dims = pm.modelcontext(None), convert_dims(dims)
    if dims is not None and len(dims) == rv.ndim:
        fit_dims(model, name, dict(zip(dims, present_shape(rv), strict=True)))
    rv = model.register_rv(rv, name, observed=observed, dims=dims)
    rv.str_repr = types.MethodType(str_for_dist, rv)
    rv._repr_latex_ = types.MethodType(functools.partial(str_for_dist, formatting="latex"), rv)
    return rv


def fit_dims(model: pm.Model, name: str, lengths: Mapping[str, int]) -> None:
    """PyMC would notice a wrong length only after sampling, when it builds the trace."""
    for dim, length in lengths.items():
        if dim not in model.coords:
            model.add_coord(dim, length=length)
        elif (known := int(present_value(model.dim_lengths[dim], dim))) != length:
            raise ValueError(
                f"The dimension {dim!r} has length {known}, but {name!r} needs {length}."
            )
