"""Checks of the arguments that are not data: counts, numbers, and choices of columns."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.values import column_name


class NotACount(ValueError, TypeError):
    """An argument that must be a whole number has another type, or is out of range."""


def require_count(argument: str, value: Any, least: int, most: float = math.inf) -> None:
    """Raise unless `value` is a whole number in range. True and False are not numbers here."""
    if isinstance(value, bool) or not (isinstance(value, Integral) and least <= int(value) <= most):
        span = f"at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
        raise NotACount(f"{argument} must be a whole number, {span}, but is {value!r}.")


def require_number(
    argument: str, value: Any, least: float = -math.inf, most: float = math.inf
) -> None:
    """Raise unless `value` is a finite number in range."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{argument} must be a finite number, but is {value!r}.")
    if not (math.isfinite(value) and least <= float(value) <= most):
        raise ValueError(
            f"{argument} must be a finite number in [{least}, {most}], but is {value!r}."
        )


def require_probability(argument: str, value: Any) -> None:
    """Raise unless `value` lies strictly between 0 and 1."""
    require_number(argument, value)
    if not 0 < value < 1:
        raise ValueError(f"{argument} must lie strictly between 0 and 1, but is {value!r}.")


def is_one_name(columns: Any, known: Sequence[str]) -> bool:
    """Return whether ``columns`` is the name of one column, and not a collection of names.

    A tuple is one name if it is the key of one of the ``known`` columns in a pandas MultiIndex.
    """
    return bool(np.isscalar(columns)) or (
        isinstance(columns, tuple) and column_name(columns) in known
    )


def choose_columns(columns: Any, known: Sequence[str]) -> list[str]:
    """Return the names that a ``columns=`` argument picks from ``known``, in the order given.

    It may be one name, several, or None for all. Repeats are dropped, and unknown names raise.
    """
    if columns is None:
        return list(known)
    names = list(map(column_name, [columns] if is_one_name(columns, known) else columns))
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"columns names {first_few(unknown)}, but the columns are {first_few(known)}."
        )
    if not names:
        raise ValueError("columns is empty. Name at least one, or leave it out for all.")
    return list(dict.fromkeys(names))
