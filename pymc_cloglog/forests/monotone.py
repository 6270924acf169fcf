"""The ``monotone`` argument of a forest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_cloglog.data import Schema
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.values import column_name

_SIGNS = {"increasing": 1, "decreasing": -1}


def read_monotone(monotone: Any, schema: Schema) -> np.ndarray | None:
    """A sign for each column and then the stage, or None if nothing is constrained."""
    if monotone is None:
        return None
    if not isinstance(monotone, Mapping | pd.Series):
        raise TypeError(
            "monotone must map columns' names to directions, as in {'dose': 'increasing'}, but "
            f"is {monotone!r}."
        )
    signs = np.zeros(len(schema.columns) + 1, np.int64)
    for name, direction in monotone.items():
        if not (isinstance(direction, str) and direction in _SIGNS):
            raise ValueError(
                f"monotone[{name!r}] must be 'increasing' or 'decreasing', but is {direction!r}."
            )
        signs[_place(name, schema)] = _SIGNS[direction]
    return signs if signs.any() else None


def _place(name: Any, schema: Schema) -> int:
    if column_name(name) not in schema.names:
        raise ValueError(
            f"monotone names {name!r}, which is not a column of X. The columns are "
            f"{first_few(schema.names)}."
        )
    place = schema.names.index(column_name(name))
    if schema.columns[place].kind == "category":
        raise ValueError(
            f"monotone names the column {name!r}, whose levels have no order. Make it an ordered "
            "categorical, a boolean or a number."
        )
    return place
