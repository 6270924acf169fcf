"""Write a model's settings to the ``constant_data`` of its traces, and read them back.

A *record* is a small dictionary that describes one forest or likelihood, such as
``{"levels": ["low", "high"], "link": "cloglog"}``. The model holds it as data named
``{name}_record``, so PyMC copies it into every trace, and a saved trace explains itself.
"""

import json
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.tensor import TensorConstant

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog._pymc.private import notice_unreported_call

Trace = xr.DataTree | xr.Dataset  # what pm.sample returns, or one group of it


class RecordConstant(TensorConstant):
    """A record among a model's data. Its class tells it from the user's own frozen data.

    Being a constant, it keeps that class when the model is copied or frozen.

    PyMC asks for its name whenever it is about to use the model with a trace, even if it has a
    compiled function in its cache. So that is our last chance to check that the two match.
    """

    @property
    def name(self) -> str | None:
        notice_unreported_call()
        return self.__dict__["name"]

    @name.setter
    def name(self, name: str | None) -> None:
        self.__dict__["name"] = name


def add_data(name: str, values: np.ndarray) -> SharedVariable:
    """Add data to the open model. Unlike ``pm.Data``, keep its dtype and order, and allow NaN."""
    model = pm.modelcontext(None)
    data = pytensor.shared(values, model.name_for(name), borrow=True)
    model.register_data_var(data)
    return data


def add_record(name: str, content: Any) -> None:
    """Add a record to the open model, as the bytes of its JSON, which any file format can hold."""
    model = pm.modelcontext(None)
    data = np.array(list(json.dumps(content).encode()), np.uint8)
    kind = pt.TensorType("uint8", data.shape)
    model.register_data_var(RecordConstant(kind, data, model.name_for(f"{name}_record")))


def has_record(model: pm.Model, name: str) -> bool:
    return isinstance(model.named_vars.get(f"{name}_record"), RecordConstant)


def model_record(model: pm.Model, name: str) -> dict[str, Any]:
    """Return the model's record of the variable ``name``, or ``{}`` if it has none."""
    data = model.named_vars.get(f"{name}_record")
    return {} if data is None else _parse(present_value(data, data.name))


def group_of(idata: Trace | None, group: str) -> xr.Dataset:
    """Return one group of a trace, or an empty dataset if the trace lacks it."""
    if isinstance(idata, xr.DataTree) and group in idata.children:
        return idata.children[group].to_dataset()
    return xr.Dataset()


def constants_of(idata: Trace) -> xr.Dataset:
    """Return the ``constant_data`` of a trace or of a group's parent. A Dataset has none."""
    parent = idata.parent if isinstance(idata, xr.DataTree) else None
    return group_of(idata, "constant_data") or group_of(parent, "constant_data")


def trace_constant(idata: Trace, name: str) -> np.ndarray | None:
    """Return one variable of ``constant_data``, or None if the trace lacks it.

    Concatenating traces repeats their constants over chains or draws. The copies must agree.
    """
    if (copies := constants_of(idata).get(name)) is None:
        return None
    first = copies.isel(chain=0, draw=0, drop=True, missing_dims="ignore")
    if not first.broadcast_equals(copies):
        raise ValueError(f"The joined traces differ in {name!r}. Join only traces of one model.")
    return first.values


def trace_record(idata: Trace, name: str) -> dict[str, Any] | None:
    """Return the trace's record of the variable ``name``, or None if it has none."""
    content = trace_constant(idata, f"{name}_record")
    return None if content is None else _parse(content)


def _parse(content: np.ndarray) -> dict[str, Any]:
    try:
        return {**json.loads(content.astype(np.uint8).tobytes())}
    except (TypeError, ValueError) as error:
        raise ValueError(f"A record in constant_data is damaged: {error}") from error
