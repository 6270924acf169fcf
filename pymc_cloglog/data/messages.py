"""The wording that errors and warnings about input share."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

_SHOWN = 5
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def first_few(items: Sequence[Any] | np.ndarray) -> str:
    """List the first five items and count the rest, as in "1, 2, 3, 4, 5 and 7 more"."""
    shown = [item.item() if isinstance(item, np.generic) else item for item in items[:_SHOWN]]
    rest = f" and {len(items) - _SHOWN:,} more" if len(items) > _SHOWN else ""
    return ", ".join(map(repr, shown)) + rest


def name_rows(mask: np.ndarray) -> str:
    """Name the first rows where `mask` holds, by position."""
    rows = np.flatnonzero(mask)
    return f"row{'s' if len(rows) > 1 else ''} {first_few(rows)} (counting from 0)"


def refuse_rows(mask: np.ndarray, problem: str, cure: str) -> None:
    """Raise "{problem} in rows ... {cure}" as a ValueError, if `mask` is true in any row."""
    if mask.any():
        raise ValueError(f"{problem} in {name_rows(mask)}. {cure}")


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the call is."""
    warnings.warn(message, UserWarning, skip_file_prefixes=(_PACKAGE,))
