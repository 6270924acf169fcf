"""How this package compiles a function."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

_OPTIONS = {
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "nsz", "contract"},
    "forceinline": True,  # A call would pass every field of every array in a record.
}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing.

    It then needs no reference counts, which would cost more than a pass over a small table.
    Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    """
    try:
        compiled = numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return numba.njit(function, **_OPTIONS)
    index = getattr(getattr(compiled, "_cache", None), "_cache_file", None)
    if hasattr(index, "_source_stamp"):
        index._source_stamp = (index._source_stamp, _stamp(function))  # type: ignore[union-attr]
    return compiled


def _stamp(function: Callable[..., Any]) -> str:
    """numba trusts its cache while a function's file is unchanged, though it inlines others."""
    trees = Path(__file__).parent
    return _hash_kernels(trees if function.__module__.startswith(__package__) else trees.parent)


@cache
def _hash_kernels(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.rglob("*.py")))
    kernels = (text for text in sources if b"numba" in text or b"@kernel" in text)
    return hashlib.sha256(b"".join(kernels)).hexdigest()
