"""Which rows are held out together."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.data.options import bool_as_int, require_count


class Fold(NamedTuple):
    repeat: int
    rows: np.ndarray
    title: str


def assign_folds(folds: Any, repeats: int, groups: np.ndarray, seed: int) -> np.ndarray:
    """The label of each row's fold, by repeat and row."""
    require_count("repeats", bool_as_int(repeats), 1)
    n_rows, n = len(groups), groups.max() + 1
    if np.ndim(folds):
        if repeats > 1:
            raise ValueError("repeats would only repeat the given folds. Give folds as a count.")
        return _read_labels(folds, n_rows, "folds")[None]
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= n:
        units = "rows" if n == n_rows else "groups"
        raise ValueError(
            f"folds must be a whole number from 2 to the {n:,} {units}, or one label for each "
            f"row, but is {folds!r}."
        )
    rng = np.random.default_rng(seed)
    return np.array([rng.permutation(n)[groups] % int(folds) + 1 for _ in range(repeats)])


def read_groups(groups: Any, folds: Any, n_rows: int) -> np.ndarray:
    """Each row's position among the groups. By default each row is one."""
    if groups is None:
        return np.arange(n_rows)
    if np.ndim(folds):
        raise ValueError("groups are dealt to random folds, so give folds as a count.")
    return pd.factorize(_read_labels(groups, n_rows, "groups"), sort=True)[0]


def list_folds(labels: np.ndarray) -> list[Fold]:
    folds = []
    for repeat, split in enumerate(labels):
        codes, names = pd.factorize(split, sort=True)
        for code, name in enumerate(names.tolist()):
            notes = [f"label {name!r}"] * (name != code + 1)
            notes += [f"repeat {repeat + 1}"] * (len(labels) > 1)
            title = f"Fold {code + 1} of {len(names)}" + (f" ({', '.join(notes)})" if notes else "")
            folds.append(Fold(repeat, np.flatnonzero(codes == code), title))
    return folds


def _read_labels(folds: Any, n_rows: int, argument: str) -> np.ndarray:
    # NumPy would turn a NaN in a list of text into the label "nan".
    labels = np.asarray(pd.Series(folds) if np.ndim(folds) == 1 else folds)
    if labels.shape != (n_rows,):
        raise ValueError(
            f"{argument} must have one label for each of the {n_rows:,} rows, but has shape "
            f"{labels.shape}."
        )
    refuse_rows(pd.isna(labels), f"{argument} is missing", f"Give every row a {argument[:-1]}.")
    if len(pd.unique(labels)) < 2:
        raise ValueError(
            f"{argument} has only one label, which leaves no rows to fit. Give two or more."
        )
    return labels
