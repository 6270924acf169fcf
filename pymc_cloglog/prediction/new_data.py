"""New rows for a model: read them, and set them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.pytensorf import resolve_shapes
from pytensor.compile import SharedVariable
from pytensor.graph import Variable, ancestors
from pytensor.tensor.elemwise import DimShuffle

from pymc_cloglog._graph.graphs import interpret_in
from pymc_cloglog.data import Schema, require_same_index, row_labels
from pymc_cloglog.forests.handle import forest_handles
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.prediction.data_values import fitting, read_data_values
from pymc_cloglog.prediction.lookup import given_model
from pymc_cloglog.prediction.supplied import SuppliedValues


@dataclass(frozen=True)
class NewData:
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
    _require_aligned(data)
    return NewData(values, row_labels(data), False)


def _require_aligned(data: Mapping[str, Any]) -> None:
    """Entries of one length describe the same rows, or the same groups."""
    first: dict[int, pd.Index] = {}
    for name, given in data.items():
        if isinstance(given, pd.Series | pd.DataFrame):
            require_same_index(first.setdefault(len(given), given.index), repr(name), given)


def _is_table(model: pm.Model, data: Mapping[Any, Any], forests: list[Variable]) -> bool:
    """A dict is a table if it holds the forests' columns, and not just the model's names."""
    if any(isinstance(given, pd.DataFrame | SuppliedValues) for given in data.values()):
        return False
    columns = {name for forest in forests for name in forest.owner.op.spec.schema.names}
    return bool(columns) and columns <= data.keys() and not data.keys() <= {*_data_names(model)}


def _data_names(model: pm.Model) -> list[str]:
    return [data.name for data in model.data_vars if not data.name.endswith("_record")]


def _read_entry(
    model: pm.Model, name: str, given: Any, schema_of: Callable[[ForestSpec], Schema]
) -> tuple[Variable, Any]:
    name = str(name)
    for forest_name, forest in forest_handles(model).items():
        if {name, model.name_for(name)} & {forest_name, forest.X.name}:
            if isinstance(given, SuppliedValues):
                return forest.X, given
            return forest.X, schema_of(forest.prior).encode(given)
    if name not in _data_names(model) and model.name_for(name) not in _data_names(model):
        known = [*forest_handles(model), *_data_names(model)]
        raise ValueError(f"data names {name!r}, which is no forest or pm.Data. Use one of {known}.")
    return model[name], read_data_values(model, model[name], given)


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
        New coordinates for the data's dimensions. Rows take the frame's index by default.
    model : pm.Model, optional
        By default the model on the context stack.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     pc.set_data({"age": [50, 70], "treated": 1})
    ...     drawn = pm.sample_posterior_predictive(idata, predictions=True, progressbar=False)
    >>> drawn.predictions["y"].shape[-1]
    2
    """
    model = given_model(model)
    forests = forest_handles(model).values()
    new = read_new_data(model, data, [f.parts[0] for f in forests], lambda spec: spec.schema)
    contents = dict(_content(variable, values) for variable, values in new.values.items())
    # All is checked before anything is set, so that an error leaves the model as it was.
    coords = dict(coords or {})
    if unknown := [dim for dim in coords if dim not in model.coords]:
        raise ValueError(f"coords names {unknown}, but the dimensions are {list(model.coords)}.")
    lengths = _new_lengths(model, contents)
    labels = {dim: _labels(model, dim, n, new.index, coords) for dim, n in lengths.items()}
    for dim, n in lengths.items():
        if isinstance(model.dim_lengths[dim], SharedVariable):
            model.set_dim(dim, n, labels[dim])
    for container, values in contents.items():
        container.set_value(values)  # pm.set_data would mask the missing values.
    for forest in forests:
        if contents.keys() & set(ancestors([forest.X])):
            forest.label_rows(new.index)


def _content(variable: Variable, values: np.ndarray) -> tuple[SharedVariable, np.ndarray]:
    """The ``pm.Data`` behind ``variable``, and what it must hold."""
    node = variable.owner
    if node and isinstance(node.op, DimShuffle) and node.inputs[0].ndim == 1:
        variable, values = node.inputs[0], values[:, 0]
    if variable.owner is None and not isinstance(variable, SharedVariable):
        raise ValueError("These data are frozen. Set them in the model from before it was frozen.")
    if not isinstance(variable, SharedVariable):
        raise ValueError("This forest's X is computed from other data. Set those by name instead.")
    return variable, fitting(variable, values, allow_missing=True)


def _new_lengths(model: pm.Model, contents: Mapping[Variable, np.ndarray]) -> dict[str, int]:
    """The dimensions of the data being set, and the rows of the variables that follow them."""
    lengths: dict[str, int] = {}
    for dim, length in _dims_reached(model, contents):
        if lengths.setdefault(dim, length) != length:
            raise ValueError(
                f"The new data give the dimension {dim!r} both {lengths[dim]} and {length} entries."
            )
    return lengths


def _dims_reached(
    model: pm.Model, contents: Mapping[Variable, np.ndarray]
) -> Iterator[tuple[str, int]]:
    for container, values in contents.items():
        dims = model.named_vars_to_dims.get(container.name, ())
        yield from ((dim, n) for dim, n in zip(dims, values.shape, strict=False) if dim)
    for variable in [*model.deterministics, *model.basic_RVs]:
        if dim := next(iter(model.named_vars_to_dims.get(variable.name, ())), None):
            (length,) = resolve_shapes((variable.shape[0],))
            if changed := [v for v in ancestors([length]) if v in contents]:
                yield dim, int(interpret_in(changed, [length])(*map(contents.get, changed))[0])


def _labels(
    model: pm.Model, dim: str, n: int, index: pd.Index | None, coords: Mapping[str, Any]
) -> Any:
    """The given coordinates. Else columns keep theirs, and rows take their index or number."""
    if dim in coords:
        if len(coords[dim]) != n:
            raise ValueError(f"coords has {len(coords[dim])} labels for the {n} of {dim!r}.")
        return coords[dim]
    old = model.coords[dim]
    if old is None:
        return None
    if not any(dim in dims[:1] for dims in model.named_vars_to_dims.values()) and len(old) == n:
        return old
    usable = index is not None and index.nlevels == 1 and len(index) == n
    return np.asarray(index) if usable else np.arange(n)
