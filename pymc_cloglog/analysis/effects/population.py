"""The rows that an average is taken over: their groups and their weights."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cloglog.analysis.effects.grids import missing_label
from pymc_cloglog.analysis.effects.predictor import Inputs
from pymc_cloglog.data import require_same_index
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.tables import read_vector, split_table, unwrap_numbers
from pymc_cloglog.data.values import column_name

# A longer list is taken for the rows' labels.
_MOST_KEYS = 10


class Population:
    """Reads ``by`` and ``weights``, and averages by them.

    Attributes
    ----------
    groups : ndarray or None
        The labels, in order.
    membership : ndarray
        Each row's position among the groups.
    weights : ndarray or None
    """

    def __init__(self, inputs: Inputs, n_rows: int, by: Any, weights: Any) -> None:
        self._inputs, self._n_rows = inputs, n_rows
        self.groups, self.membership = None, np.zeros(n_rows, int)
        keys = [] if by is None else self._keys(by)
        if keys:
            parts = [_factorize(self._per_row(key, "by")) for key in keys]
            self.membership, self.groups = parts[0] if len(parts) == 1 else _combine(parts)
        titles = (key if isinstance(key, str) else getattr(key, "name", None) for key in keys)
        self.title = ", ".join(str(title) for title in titles if title)
        self.weights = None if weights is None else _read_weights(self._per_row(weights, "weights"))
        self._sums = self._summing_matrix()

    def averager(self, rng: np.random.Generator | None) -> Callable[..., xr.DataArray]:
        """Takes the mean of successive blocks of draws. ``rng`` is for a Bayesian bootstrap."""

        def average(block: xr.DataArray, own: np.ndarray | None) -> xr.DataArray:
            """``own`` holds a further weight for each entry of the block."""
            chains, draws, rows = block.shape[:3]
            values = np.moveaxis(block.values, 2, 0).reshape(rows, chains * draws, -1)
            shares = np.ones((rows, 1, 1))
            if rng is not None:  # In the order of the draws, so that the blocks do not matter.
                shares = rng.standard_exponential((draws, chains, rows)).T.reshape(rows, -1, 1)
            if own is not None:
                shares = shares * np.moveaxis(own, 2, 0).reshape(values.shape)
            weighted = values if rng is None and own is None else values * shares
            sums, totals = (
                (self._sums @ x.reshape(rows, -1)).reshape(-1, *x.shape[1:])
                for x in (weighted, shares)
            )
            return self._label(sums / totals, block)

        return average

    def label_rows(self, values: xr.DataArray) -> xr.DataArray:
        """Give an array over the rows their group and their weight, as coordinates."""
        if self.groups is not None:
            values = values.assign_coords(group=("row", self.groups[self.membership]))
        if self.weights is not None:
            values = values.assign_coords(weight=("row", self.weights))
        return values

    def _label(self, means: np.ndarray, block: xr.DataArray) -> xr.DataArray:
        like = block.isel(row=0, drop=True)
        values = np.moveaxis(means.reshape(-1, *like.shape), 0, 2)
        if self.groups is None:
            return like.copy(data=values[:, :, 0])
        return like.expand_dims(group=self.groups, axis=2).copy(data=values)

    def _summing_matrix(self) -> sparse.csr_array:
        """(groups, rows). A row of no weight has no entry, so its prediction may be infinite."""
        weights = np.ones(self._n_rows) if self.weights is None else self.weights
        if len(empty := np.flatnonzero(np.bincount(self.membership, weights) == 0)):
            where = "" if self.groups is None else f" in the group {first_few(self.groups[empty])}"
            raise ValueError(f"weights are all zero{where}, so there is nothing to average.")
        rows = np.flatnonzero(weights)
        entries = weights[rows] / weights.max(), (self.membership[rows], rows)
        return sparse.csr_array(entries, shape=(self.membership.max() + 1, self._n_rows))

    def _keys(self, by: Any) -> list[Any]:
        """The names or the columns of labels that ``by`` holds."""
        if isinstance(by, pd.DataFrame) and by.shape[1]:
            return [column for _, column in by.items()]
        table = self._inputs.rows.table
        names = {*self._inputs.names, *(table.names if table else ())}
        if not (isinstance(by, list | tuple) and by) or _as_name(by, names) is not by:
            return [_as_name(by, names)]
        by = [_as_name(key, names) for key in by]
        # With as many entries as rows, it holds labels unless each is a name or a column.
        may_be_labels = len(by) == self._n_rows
        is_key = (x in names or not may_be_labels if isinstance(x, str) else np.ndim(x) for x in by)
        return list(by) if len(by) <= _MOST_KEYS and all(is_key) else [by]

    def _per_row(self, values: Any, argument: str) -> Any:
        if isinstance(values, str):
            values = self._column(values, argument)
        else:
            require_same_index(self._inputs.index, argument, values)
        columns = split_table(values, argument).columns
        if len(columns) != 1 or len(columns[0]) != self._n_rows:
            raise ValueError(
                f"{argument} must be a column's name, or one value for each of the "
                f"{self._n_rows:,} rows, but has the shape {np.shape(values)}."
            )
        return columns[0]

    def _column(self, name: str, argument: str) -> Any:
        """A column of the table given as data, or else of a forest, or a ``pm.Data``."""
        inputs, rows, fitted = self._inputs, self._inputs.rows, self._inputs.fitted
        if rows.table and name in rows.table.names:
            return rows.table.columns[rows.table.names.index(name)]
        full = fitted.full_name(name, rows.data)
        if (
            full in rows.data
            and name not in inputs.names
            and (full in rows.given or not rows.is_new)
        ):
            return rows.data[full]
        places = inputs.places(name, argument)
        if (found := inputs.observed(places, rows)) is None:
            raise ValueError(f"{argument} names {name!r}, which is no column of data.")
        column, x = found
        if places.groups and not places.columns and not np.isnan(x).any():
            return pd.Categorical.from_codes(x.astype(int), fitted.inputs[places.groups[0]].levels)
        is_whole = column.kind == "number" and np.all((x % 1 == 0) & (abs(x) < 2**53))
        return x.astype(np.int64) if is_whole else decode_column(column, x)


def _as_name(key: Any, names: set[str]) -> Any:
    """Return the name of a column for its key in a MultiIndex, and anything else as it is."""
    return column_name(key) if isinstance(key, tuple) and column_name(key) in names else key


def _factorize(labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """Groups are sorted, or in the order of their categories. Missing values come last."""
    is_pandas = isinstance(labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray)
    series = pd.Series(labels if is_pandas else np.asarray(labels)).infer_objects()
    membership, distinct = pd.factorize(series, sort=True)
    groups = np.asarray(distinct)
    if (missing := membership < 0).any():
        membership = np.where(missing, len(groups), membership)
        if groups.dtype.kind in "fmM":
            groups = np.append(groups, np.array([None], groups.dtype))  # NaN or NaT
        else:
            groups = np.append(groups.astype(object), missing_label(list(groups)))
    return membership, groups


def _combine(parts: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """The combinations that occur, in the order of the first part, then of the second."""
    codes, membership = np.unique([own for own, _ in parts], axis=1, return_inverse=True)
    texts = [pd.Index(groups)[own].map(str) for (_, groups), own in zip(parts, codes, strict=True)]
    labels = [", ".join(x).replace(" 00:00:00", "") for x in zip(*texts, strict=True)]
    if len(set(labels)) < len(labels):
        raise ValueError("by gives groups whose labels read the same. Rename their levels.")
    return membership.ravel(), np.array(labels, object)


def _read_weights(weights: Any) -> np.ndarray:
    values = unwrap_numbers(read_vector(weights, "weights"))
    if values.kind not in ("number", "boolean"):
        raise ValueError("weights must hold numbers.")
    wrong = (values.floats < 0) | np.isinf(values.floats)
    refuse_rows(wrong, "weights is negative or infinite", "Give finite numbers, 0 or more.")
    return values.floats
