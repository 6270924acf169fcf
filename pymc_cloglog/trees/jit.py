"""The two ways in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(function, cache=True, error_model="numpy", **options)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(function, error_model="numpy", **options)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that may allocate arrays."""
    return _compile(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing.

    It then needs no reference counts, which would cost more than a pass over a small table.
    Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    """
    return _compile(function, _nrt=False, fastmath={"reassoc", "nsz"})
