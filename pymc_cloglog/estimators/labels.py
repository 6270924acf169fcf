"""A classifier's labels, and the order that the user has declared for them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cloglog.data.labels import match_labels
from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.values import Label, plain_label
from pymc_cloglog.data.vectors import read_vector
from pymc_cloglog.estimators.inputs import read_column
from pymc_cloglog.forests.distributions import MAX_OUTPUTS


class Labels(NamedTuple):
    """The classes that some row has."""

    classes: np.ndarray  # sorted, since scikit-learn's metrics take that for granted
    levels: list[Label]  # the same, in the model's order
    is_ordered: bool

    @property
    def codes(self) -> np.ndarray:
        """The place of each of the `classes` among the `levels`."""
        return np.array([self.levels.index(plain_label(label)) for label in self.classes])


def read_labels(y: Any, order: Any) -> tuple[Labels, np.ndarray]:
    """The labels, and each row's place among their levels."""
    values = read_vector(y := read_column(y), "y")
    declared = values.labels if order is None and values.kind == "ordered" else order
    if values.kind == "number":
        cure = "Correct or drop those rows."
        refuse_rows(np.isinf(values.floats), "y is infinite", cure)
        if declared is None and np.any(values.floats % 1):
            raise ValueError(
                "Unknown label type: y is continuous. Use BARTRegressor, or list the classes in "
                "order=."
            )
    classes, places = _distinct(y)
    levels = [plain_label(label) for label in classes]
    if declared is not None:
        levels = _in_order(levels, declared)
    _require_count(levels)
    labels = Labels(classes, levels, declared is not None)
    return labels, labels.codes[places]


def _distinct(y: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        return np.unique(np.asarray(y), return_inverse=True)
    except TypeError:
        raise ValueError("y mixes text and numbers. Convert it with .astype(str).") from None


def _in_order(present: list[Label], order: Any) -> list[Label]:
    if not isinstance(order, list | tuple | range | np.ndarray | pd.Index):
        raise TypeError(f"order must list the classes, lowest first, but is {order!r}.")
    declared = [plain_label(label) for label in order]
    if len(set(declared)) < len(declared):
        raise ValueError(f"order has duplicates: {order!r}. List each class once.")
    ranks = dict(zip(present, match_labels(declared, present), strict=True))
    if outside := [label for label in present if ranks[label] < 0]:
        raise ValueError(
            f"y has {first_few(outside)}, which order lacks. List every class. If scikit-learn "
            "recodes y, as cross_val_predict does, give y as codes from 0 and order=range(K)."
        )
    return sorted(present, key=ranks.__getitem__)


def _require_count(levels: list[Label]) -> None:
    if len(levels) < 2:
        raise ValueError(f"y has only one class, {first_few(levels)}. Give rows of at least two.")
    if len(levels) > MAX_OUTPUTS:
        raise ValueError(
            f"y has {len(levels):,} classes, and the limit is {MAX_OUTPUTS}. Merge the "
            "rare ones, or use BARTRegressor."
        )
