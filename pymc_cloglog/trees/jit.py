"""How this package compiles a function."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# numba trusts a cached function while its own file is unchanged, though it holds code from others.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"reassoc", "nsz"}}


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
        index._source_stamp = (index._source_stamp, _SOURCES)  # type: ignore[union-attr]
    return compiled
