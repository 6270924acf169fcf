"""Arguments that are not data: counts, numbers, and choices of columns."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymc_cloglog.data.messages import first_few


def require_count(
    argument: str,
    value: Any,
    least: int,
    most: float = math.inf,
    *,
    wrong_type: type[Exception] = ValueError,
    allow_bool: bool = False,
) -> None:
    """Raise unless `value` is a whole number in range.

    Public functions differ in what they raise for another type, and in whether True counts as 1.
    Their callers may rely on either.
    """
    span = f"at least {least:,}" if most == math.inf else f"from {least:,} to {most:,}"
    message = f"{argument} must be a whole number, {span}, but is {value!r}."
    if not isinstance(value, Integral) or (isinstance(value, bool) and not allow_bool):
        raise wrong_type(message)
    if not least <= int(value) <= most:
        raise ValueError(message)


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


def choose_columns(columns: Any, known: Sequence[str]) -> list[str]:
    """One name or several, in the order given; by default all."""
    if columns is None:
        return list(known)
    names = [str(name) for name in ([columns] if np.isscalar(columns) else columns)]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(
            f"columns names {first_few(unknown)}, but the columns are {first_few(known)}."
        )
    if not names:
        raise ValueError("columns is empty. Name at least one, or leave it out for all.")
    return list(dict.fromkeys(names))
