"""Refusing a request that cannot fit in memory, before the work starts."""

import math
from pathlib import Path

import psutil

_NOT_WORTH_CHECKING = 2**24  # bytes
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
# Controller: the files of the limit and the usage, and the statistic of reclaimable cache.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Raise a MemoryError that names `what`, its size and the `cure`, if it cannot fit."""
    if n_bytes <= _NOT_WORTH_CHECKING:
        return
    available = min(psutil.virtual_memory().available, _address_space_left(), _cgroups_left())
    if n_bytes > available:
        raise MemoryError(
            f"{what} would need {_size(n_bytes)} of memory, but {_size(max(available, 0))} is "
            f"available. {cure}"
        )


def _address_space_left() -> float:
    if not hasattr(psutil, "RLIMIT_AS"):  # macOS and Windows
        return math.inf
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    return math.inf if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def _cgroups_left() -> float:
    """Find the room under the tightest limit of this process's cgroup and its ancestors."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return math.inf
    left = math.inf
    for _, controller, path in memberships:
        if controller in _CGROUP_FILES:
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                left = min(left, _cgroup_left(_CGROUP_ROOT / controller / folder, controller))
    return left


def _cgroup_left(folder: Path, controller: str) -> float:
    limit_file, usage_file, cache = _CGROUP_FILES[controller]
    try:
        left = int((folder / limit_file).read_text()) - int((folder / usage_file).read_text())
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):  # no such group, or a limit of "max"
        return math.inf
    return left + int(stats.get(cache, 0))


def _size(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"
