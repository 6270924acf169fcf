"""What a model writes to a trace's ``constant_data``, so that the trace explains itself."""

import json
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_value
from pymc_cloglog._pymc.private import WatchedConstant
from pymc_cloglog._pymc.rehearsal import warn_of_silent_hooks

Trace = xr.DataTree | xr.Dataset  # what pm.sample returns, or one group of it


def add_data(name: str, values: np.ndarray) -> SharedVariable:
    """``pm.Data`` that keeps its dtype and memory order, and may hold NaN."""
    model = pm.modelcontext(None)
    data = pytensor.shared(values, model.name_for(name), borrow=True)
    model.register_data_var(data)
    return data


def add_record(name: str, content: Any) -> None:
    """Keep ``content`` as the bytes of its JSON, which every file format holds unchanged."""
    warn_of_silent_hooks()
    model, data = pm.modelcontext(None), np.array(list(json.dumps(content).encode()), np.uint8)
    kind = pt.TensorType("uint8", data.shape)
    model.register_data_var(WatchedConstant(kind, data, model.name_for(f"{name}_record")))


def subject_of(model: pm.Model, record: str) -> Variable | None:
    """The variable that the record of this name describes."""
    return model.named_vars.get(record.removesuffix("_record"))


def model_record(model: pm.Model, name: str) -> dict[str, Any]:
    data = model.named_vars.get(f"{name}_record")
    return {} if data is None else _parse(present_value(data, data.name))


def group_of(idata: Trace | None, group: str) -> xr.Dataset:
    """A group of a trace, which is empty if the trace lacks it."""
    if isinstance(idata, xr.DataTree) and group in idata.children:
        return idata.children[group].to_dataset()
    return xr.Dataset()


def constants_of(idata: Trace) -> xr.Dataset:
    """``constant_data``, also if ``idata`` is a group that is still in its trace."""
    parent = idata.parent if isinstance(idata, xr.DataTree) else None
    return group_of(idata, "constant_data") or group_of(parent, "constant_data")


def trace_constant(idata: Trace, name: str) -> np.ndarray | None:
    # Concatenating traces repeats their constants.
    if (copies := constants_of(idata).get(name)) is None:
        return None
    first = copies.isel(chain=0, draw=0, drop=True, missing_dims="ignore")
    if not first.broadcast_equals(copies):
        raise ValueError(f"The joined traces differ in {name!r}. Join only traces of one model.")
    return first.values


def trace_record(idata: Trace, name: str) -> dict[str, Any] | None:
    """The record, unless the trace has been stripped of it."""
    content = trace_constant(idata, f"{name}_record")
    return None if content is None else _parse(content)


def _parse(content: np.ndarray) -> dict[str, Any]:
    try:
        return {**json.loads(content.astype(np.uint8).tobytes())}
    except (TypeError, ValueError) as error:
        raise ValueError(f"A record in constant_data is damaged: {error}") from error
