"""New values for a ``pm.Data`` that is no forest's table."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from scipy.optimize import linear_sum_assignment

from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog.data.containers import split_table
from pymc_cloglog.data.messages import first_few, warn


def read_data_values(model: pm.Model, variable: Variable, given: Any) -> np.ndarray:
    """A frame's columns are matched by name, if the ``pm.Data`` has coordinates for them."""
    if isinstance(given, np.ma.MaskedArray) and np.ma.is_masked(given):
        given = np.ma.filled(given.astype(float), np.nan)
    names = _column_names(given) if variable.ndim == 2 else []
    if not names:
        return fitting(variable, np.asarray(given))
    dims = model.named_vars_to_dims.get(variable.name) or [None]
    labels = [str(label) for label in model.coords.get(dims[-1]) or ()]
    if not set(labels) & set(names):
        values = fitting(variable, np.asarray(given))
        _check_positions(variable, names, values)
        return values
    if wrong := [label for label in labels if names.count(label) != 1]:
        raise ValueError(
            f"The new {variable.name!r} needs each of the columns {first_few(labels)} once, but "
            f"lacks or repeats {first_few(wrong)}."
        )
    columns = split_table(given, variable.name).columns
    return fitting(variable, np.column_stack([columns[names.index(label)] for label in labels]))


def _column_names(given: Any) -> list[str]:
    table = split_table(given, "data") if hasattr(given, "columns") else None
    return table.names if table and table.named else []


def _check_positions(variable: Variable, names: list[str], values: np.ndarray) -> None:
    """PyMC keeps no names of columns. But their values may show that they have moved."""
    old = present_value(variable, variable.name)
    if len(names) == old.shape[1] == 1:
        return
    cure = (
        f"Name them, as in pm.Data({variable.name!r}, frame, dims=('row', 'column')) with "
        "coords={'column': frame.columns}, or pass an array in the order of training."
    )
    if len(names) != old.shape[1] or _are_reordered(values, old):
        raise ValueError(
            f"The columns of the new {variable.name!r} ({first_few(names)}) seem to differ in "
            f"number or order from those that it holds, which have no names. {cure}"
        )
    warn(f"The columns of {variable.name!r} have no names, so are matched by position. {cure}")


def _are_reordered(new: np.ndarray, old: np.ndarray, most_rows: int = 200) -> bool:
    if not (new.size and old.size):
        return False
    new = new[:most_rows]
    likeness = np.array(
        [np.mean((new >= x.min()) & (new <= x.max()), 0) + np.isin(new, x).mean(0) for x in old.T]
    )
    own, other = linear_sum_assignment(likeness, maximize=True)
    gains = (likeness[own, other] - likeness[other, other])[own != other]
    return bool((gains > 0).all() and (gains >= 0.5).any())


def fitting(variable: Variable, values: np.ndarray, allow_missing: bool = False) -> np.ndarray:
    """``values`` in the type of a ``pm.Data``, if that loses nothing."""
    name = variable.name
    try:
        if values.dtype.kind in "mM":
            raise TypeError("dates and durations have no unit here")
        values = values.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The new {name!r} must hold numbers: {error}.") from None
    if values.ndim != variable.ndim:
        raise ValueError(f"The new {name!r} needs {variable.ndim} dimensions, not {values.ndim}.")
    if not allow_missing and np.isnan(values).any():
        raise ValueError(f"The new {name!r} has missing values. Drop those rows, or fill them in.")
    with np.errstate(invalid="ignore"):
        cast = values.astype(variable.dtype, copy=False)
    if cast.dtype.kind != "f" and not np.array_equal(cast, values):
        raise ValueError(
            f"The pm.Data {name!r} holds {variable.dtype}, which the new values do not fit. "
            "Build the model with floats in it."
        )
    return cast
