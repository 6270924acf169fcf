"""What a model writes to a trace's ``constant_data``, so that the trace explains itself."""

import json
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile import SharedVariable


def add_data(name: str, values: np.ndarray) -> SharedVariable:
    """``pm.Data`` that keeps its dtype and memory order, and may hold NaN."""
    model = pm.modelcontext(None)
    data = pytensor.shared(values, model.name_for(name), borrow=True)
    model.register_data_var(data)
    return data


def add_record(name: str, content: Any) -> None:
    """Keep ``content`` as the bytes of its JSON, which every file format holds unchanged."""
    add_data(f"{name}_record", np.array(list(json.dumps(content).encode()), np.uint8))


def model_record(model: pm.Model, name: str) -> dict[str, Any]:
    data = model.named_vars.get(f"{name}_record")
    return {} if data is None else _parse(getattr(data, "get_value", lambda: data.data)())


def trace_constant(idata: Any, name: str) -> np.ndarray | None:
    if "constant_data" in getattr(idata, "children", ()) and name in idata["constant_data"]:
        return idata["constant_data"][name].values
    return None


def trace_record(idata: Any, name: str) -> dict[str, Any] | None:
    """The record, unless the trace has been stripped of it."""
    content = trace_constant(idata, f"{name}_record")
    return None if content is None else _parse(content)


def _parse(content: np.ndarray) -> dict[str, Any]:
    try:
        return json.loads(content.astype(np.uint8).tobytes())
    except ValueError as error:
        raise ValueError(f"A record in constant_data is damaged: {error}") from error
