"""Average predictions over the rows, within the groups and with the weights that a user gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_cloglog.analysis.effects.predictor import Inputs, Predictor
from pymc_cloglog.data import require_same_index
from pymc_cloglog.data.columns import decode_column
from pymc_cloglog.data.messages import first_few, refuse_rows
from pymc_cloglog.data.tables import read_vector, split_table, unwrap_numbers
from pymc_cloglog.data.values import column_name
from pymc_cloglog.prediction.rows.reading import Rows

# If ``by`` is a longer list than this, it holds a label for each row, and not columns to group by.
_MOST_KEYS = 10


class Population:
    """The rows that an average is taken over, from the user's ``by`` and ``weights``.

    Attributes
    ----------
    groups : ndarray or None
        (groups,) The groups' labels, in order. None if there is no ``by``.
    membership : ndarray
        (rows,) The position of each row's group.
    weights : ndarray or None
        (rows,) The user's weights, if any.
    title : str
        The names of the columns in ``by``, for the axis of a plot.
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

    def average(
        self, predictor: Predictor, rows: Rows, size: int, bootstrap_seed: int | None = None
    ) -> xr.DataArray:
        """Predict at the ``rows``, and return the weighted mean of each group in each draw.

        ``size`` is the size of the prediction for one draw of every chain. With a seed, each draw
        multiplies the weights by standard exponentials: the Bayesian bootstrap of Rubin (1981).
        """
        rng = None if bootstrap_seed is None else np.random.default_rng(bootstrap_seed)

        def of_block(draws: slice) -> xr.DataArray:
            block = predictor(draws, rows)
            return self._mean(block, predictor.at_risk(block, draws, rows), rng)

        return predictor.in_blocks(of_block, size)

    def label_rows(self, values: xr.DataArray) -> xr.DataArray:
        """Give an array over the rows their group and their weight, as coordinates."""
        if self.groups is not None:
            values = values.assign_coords(group=("row", self.groups[self.membership]))
        if self.weights is not None:
            values = values.assign_coords(weight=("row", self.weights))
        return values

    def _mean(
        self, block: xr.DataArray, at_risk: np.ndarray | None, rng: np.random.Generator | None
    ) -> xr.DataArray:
        """Average (chain, draw, row, ...) predictions, also weighted by `Predictor.at_risk`."""
        n_chains, n_draws, n_rows = block.shape[:3]
        values = np.moveaxis(block.values, 2, 0).reshape(n_rows, n_chains * n_draws, -1)
        factors = np.ones((n_rows, 1, 1))
        if rng is not None:
            # The draw is the slowest axis, so a draw gets the same numbers whatever its block.
            factors = rng.standard_exponential((n_draws, n_chains, n_rows)).T.reshape(n_rows, -1, 1)
        if at_risk is not None:
            factors = factors * np.moveaxis(at_risk, 2, 0).reshape(values.shape)
        weighted = values if rng is None and at_risk is None else values * factors
        sums, totals = (
            (self._sums @ x.reshape(n_rows, -1)).reshape(-1, *x.shape[1:])
            for x in (weighted, factors)
        )
        return self._label(sums / totals, block)

    def _label(self, means: np.ndarray, block: xr.DataArray) -> xr.DataArray:
        """Give (groups, chains * draws, outputs) means the labels of the block they came from."""
        like = block.isel(row=0, drop=True)
        values = np.moveaxis(means.reshape(-1, *like.shape), 0, 2)
        if self.groups is None:
            return like.copy(data=values[:, :, 0])
        return like.expand_dims(group=self.groups, axis=2).copy(data=values)

    def _summing_matrix(self) -> sparse.csr_array:
        """Return the sparse (groups, rows) matrix of the weights, divided by the largest.

        A row of zero weight has no entry, so it does no harm if its prediction is infinite.
        """
        weights = np.ones(self._n_rows) if self.weights is None else self.weights
        empty = np.flatnonzero(np.bincount(self.membership, weights) == 0)
        if len(empty):
            where = "" if self.groups is None else f" in the group {first_few(self.groups[empty])}"
            raise ValueError(f"weights are all zero{where}, so there is nothing to average.")
        rows = np.flatnonzero(weights)
        entries = weights[rows] / weights.max(), (self.membership[rows], rows)
        return sparse.csr_array(entries, shape=(self.membership.max() + 1, self._n_rows))

    def _keys(self, by: Any) -> list[Any]:
        """Split ``by`` into keys, each of which is a column's name or a label for each row.

        So ``["sex", "ward"]`` is two keys, while ``"sex"`` and ``["f", "m", "f"]`` are one each.
        """
        if isinstance(by, pd.DataFrame) and by.shape[1]:
            return [column for _, column in by.items()]
        table = self._inputs.rows.table
        names = {*self._inputs.names, *(table.names if table else ())}
        if not (isinstance(by, list | tuple) and by) or _as_name(by, names) is not by:
            return [_as_name(by, names)]
        by = [_as_name(key, names) for key in by]
        # A list with one entry for each row holds labels, unless each entry is a name or an array.
        may_be_labels = len(by) == self._n_rows
        is_key = (x in names or not may_be_labels if isinstance(x, str) else np.ndim(x) for x in by)
        return list(by) if len(by) <= _MOST_KEYS and all(is_key) else [by]

    def _per_row(self, values: Any, argument: str) -> Any:
        """Return one value for each row, from a column's name or from the values themselves."""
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
        """Look a name up in the user's table, and then among the model's inputs."""
        inputs, rows, fitted = self._inputs, self._inputs.rows, self._inputs.fitted
        if rows.table and name in rows.table.names:
            return rows.table.columns[rows.table.names.index(name)]
        full = fitted.full_name(name, rows.data)
        is_of_these_rows = full in rows.given or not rows.is_new
        if full in rows.data and name not in inputs.names and is_of_these_rows:
            return rows.data[full]  # This is a pm.Data that the prediction does not read.
        places = inputs.places(name, argument)
        if (observed := inputs.observed(places, rows)) is None:
            raise ValueError(f"{argument} names {name!r}, which is no column of data.")
        column, x = observed
        if places.groups and not places.columns and not np.isnan(x).any():
            return pd.Categorical.from_codes(x.astype(int), fitted.inputs[places.groups[0]].levels)
        is_whole = column.kind == "number" and np.all((x % 1 == 0) & (abs(x) < 2**53))
        return x.astype(np.int64) if is_whole else decode_column(column, x)


def missing_label(levels: Sequence[Any]) -> str:
    """Return a label for missing values that differs from all the ``levels``."""
    label = "(missing)"
    while label in levels:
        label = f"({label})"
    return label


def _as_name(key: Any, names: set[str]) -> Any:
    """Return the name of a column for its key in a MultiIndex, and anything else as it is."""
    return column_name(key) if isinstance(key, tuple) and column_name(key) in names else key


def _factorize(labels: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the position of each row's group, and the groups' labels.

    The groups are sorted, or in the order of their categories. Missing values come last.
    """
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
    """Combine several results of `_factorize` into one, with labels such as "f, north".

    Only the combinations that occur are kept. They are sorted by the first part, then the second.
    """
    codes, membership = np.unique([of_rows for of_rows, _ in parts], axis=1, return_inverse=True)
    texts = [pd.Index(groups)[k].map(str) for (_, groups), k in zip(parts, codes, strict=True)]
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
