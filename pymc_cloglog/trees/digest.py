"""A fast digest of an array of floats. Saved tables hold it, so it must never change."""

import numpy as np

from pymc_cloglog.trees.jit import kernel


@kernel
def _mix(words: np.ndarray) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(words)):
        z = words[i] + np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
        total += z ^ (z >> np.uint64(32))
    return total


def digest(values: np.ndarray) -> int:
    """A 64-bit digest of the values, in C order."""
    return int(_mix(np.require(values, np.float64, ["C", "W"]).reshape(-1).view(np.uint64)))
