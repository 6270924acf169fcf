"""Read and check scikit-learn's ``X``, ``y`` and ``sample_weight``, and apply the weights."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable
from scipy.sparse import issparse
from sklearn.utils import check_array, column_or_1d

from pymc_cloglog.data import read_continuous, require_same_index, row_labels
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.data.tables import is_single
from pymc_cloglog.data.values import as_array


def read_covariates(X: Any) -> Any:
    """Return a data frame unchanged, since its columns' types matter, and all else as a matrix."""
    if isinstance(X, Mapping) and not issparse(X):
        raise TypeError("X is a dict. Give a data frame: pandas.DataFrame(X).")
    if isinstance(X, pd.DataFrame):
        return X
    frame = nw.from_native(X, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("X is a lazy frame. Call .collect() or .compute() on it first.")
    if isinstance(frame, nw.DataFrame):
        return X
    if isinstance(X, np.ma.MaskedArray):  # check_array would drop the mask.
        X = np.where(np.ma.getmaskarray(X), np.nan, X.data.astype(object))
    X = as_array(X) if isinstance(X, list | tuple) else X
    return check_array(X, dtype=None, ensure_all_finite=False, input_name="X")


def read_column(y: Any) -> Any:
    """Return ``y`` as a vector. A series keeps its type, which may declare an order.

    A frame of one column gives its series, and a masked array is returned unchanged.
    """
    if isinstance(y, pd.Series | pd.Categorical) or nw.dependencies.is_into_series(y):
        return y
    frame = nw.from_native(y, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame) and len(frame.columns) == 1:
        return frame[:, 0].to_native()
    if isinstance(y, np.ma.MaskedArray):
        return y
    # NumPy would turn a missing value or a number among text into text.
    is_mixed = isinstance(y, list | tuple) and len({isinstance(x, str) for x in y}) > 1
    return column_or_1d(as_array(y) if is_mixed else y, warn=True)


def read_sample_weight(sample_weight: Any, n_rows: int) -> np.ndarray:
    """Return the checked weights, of shape (rows,). By default they are 1."""
    if sample_weight is None or is_single(sample_weight):
        sample_weight = np.full(n_rows, 1.0 if sample_weight is None else sample_weight)
    if (given := np.asarray(sample_weight)).shape != (n_rows,):
        raise ValueError(
            f"sample_weight must have one entry for each of the {n_rows:,} rows, "
            f"but has shape {given.shape}."
        )
    weights = read_continuous(1.0 * given if given.dtype == bool else given, "sample_weight")
    refuse_rows(weights < 0, "sample_weight is negative", "It is how much a row counts.")
    if not weights.any():
        raise ValueError("sample_weight is zero in every row. Give some row a positive weight.")
    return weights


def as_effective_counts(weights: np.ndarray) -> np.ndarray:
    """Scale relative weights so that they add up to Kish's effective number of rows.

    A weighted mean is as precise as a plain mean of that many rows. Equal weights become 1, and
    ``[1, 1, 4]`` becomes ``[1/3, 1/3, 4/3]``. With a mean of 1 instead, a heavy row would pass for
    many rows that agree, and the forest would fit its noise.
    """
    # Dividing by the largest keeps the squares in range. Rounding to single precision removes the
    # last digits, in which the same weights in two units differ, so a seed gives both one fit.
    ratios = (weights / weights.max()).astype(np.float32).astype(float)
    positive = ratios[ratios > 0]
    return ratios * (positive.sum() / (positive**2).sum())


def require_same_rows(X: Any, argument: str, values: Any) -> None:
    """Refuse ``values`` whose index has the labels of the index of ``X`` in another order.

    Rows are paired by position. An index with other labels is allowed, because a pipeline may have
    renumbered ``X``.
    """
    of_X, of_values = row_labels(X), row_labels(values)
    if (
        of_X is not None
        and of_values is not None
        and len(of_X) == len(of_values)
        and of_X.isin(of_values).all()
    ):
        require_same_index(of_X, argument, values)


def require_length(X: Any, y: np.ndarray) -> None:
    if len(y) != len(X):
        raise ValueError(f"y has {len(y):,} rows, but X has {len(X):,}. Give the same rows.")


def take_rows(X: Any, chosen: np.ndarray) -> Any:
    """Return the rows of an array or a data frame where the mask ``chosen`` is true."""
    if chosen.all():
        return X
    if isinstance(X, np.ndarray | pd.DataFrame):
        return X[chosen]
    return nw.from_native(X)[np.flatnonzero(chosen)].to_native()


def require_flag(argument: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{argument} must be True or False, but is {value!r}.")


def weigh(outcome: Variable, weights: np.ndarray) -> None:
    """Raise each row's likelihood to the power of its weight, for a likelihood of PyMC's own.

    Those take no weights. The observed variable counts each row once, and is used for predictions.
    A potential adds ``weights - 1`` times the log likelihood. It reads the observed variable
    itself, and not a copy of its values, so that `kfold` can see that it would leak held-out rows,
    and refuse it.
    """
    if np.all(weights == 1):
        return
    distribution = outcome.owner.clone().outputs[outcome.index]
    logp = pm.logp(distribution, outcome, warn_rvs=False)
    pm.Potential("sample_weight", (weights - 1) * logp)
