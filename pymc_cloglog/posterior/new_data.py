"""New rows for a model: read them, and set them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.tensor.elemwise import DimShuffle

from pymc_cloglog.data import Schema, row_labels
from pymc_cloglog.distributions.forest_spec import ForestSpec
from pymc_cloglog.distributions.records import model_record
from pymc_cloglog.posterior.lookup import find_model, forests_of


class NewData(NamedTuple):
    values: dict[Variable, np.ndarray]  # for pm.Data, and for the forests' encoded rows
    index: pd.Index | None  # the labels of the rows
    is_table: bool


def read_new_data(
    model: pm.Model, data: Any, forests: list[Variable], schema_of: Callable[[ForestSpec], Schema]
) -> NewData:
    """Read a table for ``forests``, or a dict by the names of ``pm.Data`` and of forests."""
    if data is None:
        return NewData({}, None, False)
    if not isinstance(data, Mapping) or _is_table(model, data, forests):
        if not forests:
            raise ValueError(
                "No forest here can take a table. Give data as a dict by the names of the "
                f"model's pm.Data: {_data_names(model)}."
            )
        rows = {f.owner.inputs[1]: schema_of(f.owner.op.spec).encode(data) for f in forests}
        return NewData(rows, row_labels(data), True)
    values = dict(_read_entry(model, name, given, schema_of) for name, given in data.items())
    return NewData(values, row_labels(data), False)


def _is_table(model: pm.Model, data: Mapping[Any, Any], forests: list[Variable]) -> bool:
    """A dict is a table if it holds the forests' columns, and not just the model's names."""
    columns = {name for forest in forests for name in forest.owner.op.spec.schema.names}
    return bool(columns) and columns <= data.keys() and not data.keys() <= {*_data_names(model)}


def _data_names(model: pm.Model) -> list[str]:
    return [data.name for data in model.data_vars if not data.name.endswith("_record")]


def _read_entry(
    model: pm.Model, name: str, given: Any, schema_of: Callable[[ForestSpec], Schema]
) -> tuple[Variable, np.ndarray]:
    for forest_name, forest in forests_of(model).items():
        rows = forest.owner.inputs[1]
        if name in (forest_name, rows.name):
            return rows, schema_of(forest.owner.op.spec).encode(given)
    if name not in _data_names(model):
        known = [*forests_of(model), *_data_names(model)]
        raise ValueError(f"data names {name!r}, which is no forest or pm.Data. Use one of {known}.")
    variable, values = model[name], np.asarray(given, float)
    whole = variable.dtype.startswith("float") or np.all(values == values.astype(variable.dtype))
    if values.ndim != variable.ndim or np.isnan(values).any() or not whole:
        raise ValueError(
            f"The new {name!r} must have {variable.ndim} dimensions, no missing values, and "
            f"values that fit its type, {variable.dtype}."
        )
    return variable, values.astype(variable.dtype)


def set_data(
    data: Any, *, coords: Mapping[str, Any] | None = None, model: pm.Model | None = None
) -> None:
    """Give a model new rows, as ``pm.set_data`` does, but also from frames.

    Parameters
    ----------
    data : table or dict
        A table for the covariates of every forest, or a dict by the names of ``pm.Data`` and of
        forests. Frames are matched by column name and encoded as in training.
    coords : dict, optional
        New coordinates for resized dimensions. A forest's rows take the frame's index by default.
    model : pm.Model, optional
        By default the model on the context stack.
    """
    model, coords = find_model(model), dict(coords or {})
    forests = forests_of(model)
    new = read_new_data(model, data, list(forests.values()), lambda spec: spec.schema)
    targets = {_container(rows): rows for rows in new.values}
    changed = {n: f.owner.inputs[1] for n, f in forests.items() if f.owner.inputs[1] in new.values}
    for name, rows in changed.items():
        dims = model_record(model, name)["dims"] or model.named_vars_to_dims.get(rows.name)
        if dims and dims[0] in model.coords:
            _resize(model, dims[0], len(new.values[rows]), new.index, coords)
        rows.tag.index = new.index
    for container, variable in targets.items():
        values = new.values[variable]
        values = values if container.ndim == values.ndim else values[:, 0]
        # PyMC would mask the missing values, so it gets zeros, and checks the shapes on those.
        model.set_data(container.name, np.zeros_like(values), coords=coords)
        container.set_value(values.astype(container.dtype, copy=False))


def _container(rows: Variable) -> SharedVariable:
    if rows.owner and isinstance(rows.owner.op, DimShuffle) and rows.owner.inputs[0].ndim == 1:
        rows = rows.owner.inputs[0]
    if not isinstance(rows, SharedVariable):
        raise ValueError("This forest's X is computed from other data. Set those by name instead.")
    return rows


def _resize(
    model: pm.Model, dim: str, n: int, index: pd.Index | None, coords: dict[str, Any]
) -> None:
    if model.coords[dim] is not None and dim not in coords:
        coords[dim] = np.arange(n) if index is None else index.to_numpy()
    if isinstance(model.dim_lengths[dim], SharedVariable):
        model.set_dim(dim, n, coords.get(dim))
