"""Keep work within memory: take it in blocks, and refuse a result that cannot fit."""

import math

import psutil

# Work in blocks holds about this many numbers at once. As float64 they take 32 MB.
BLOCK_NUMBERS = 2**22
_NOT_WORTH_CHECKING = 2**24  # bytes


def blocks(n_items: int, numbers_each: float) -> list[slice]:
    """Cut ``range(n_items)`` into slices whose work needs about `BLOCK_NUMBERS` numbers each.

    ``numbers_each`` is how many numbers one item needs. A slice always has at least one item. To
    get blocks that fit the processor's cache, pass a larger ``numbers_each`` than is true.
    """
    step = max(1, int(BLOCK_NUMBERS // max(numbers_each, 1)))
    return [slice(start, min(start + step, n_items)) for start in range(0, n_items, step)]


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Raise a MemoryError if ``n_bytes`` will not fit, naming ``what`` needs them and a cure."""
    if n_bytes <= _NOT_WORTH_CHECKING:
        return
    available = min(psutil.virtual_memory().available, _address_space_left())
    if n_bytes > available:
        raise MemoryError(
            f"{what} would need {_size(n_bytes)} of memory, but {_size(max(available, 0))} is "
            f"available. {cure}"
        )


def _address_space_left() -> float:
    """Return the bytes that this process may still take under ``ulimit -v``."""
    if not hasattr(psutil, "RLIMIT_AS"):  # macOS and Windows
        return math.inf
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    return math.inf if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"
