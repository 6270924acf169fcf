"""Neal's slice sampler in one dimension, for moves that have no closed form."""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 100


def slice_step(rng: np.random.Generator, logp: Callable[[float], float], width: float) -> float:
    """Move from 0 under the density ``logp``, stepping out by ``width``."""
    height = logp(0.0) - rng.standard_exponential()
    if not np.isfinite(height):
        return 0.0
    left = -width * rng.random()
    right, steps_left = left + width, int(_MOST_STEPS * rng.random())
    for _ in range(steps_left):
        if not logp(left) > height:
            break
        left -= width
    for _ in range(_MOST_STEPS - 1 - steps_left):
        if not logp(right) > height:
            break
        right += width
    while not logp(shift := left + (right - left) * rng.random()) >= height:
        left, right = (shift, right) if shift < 0 else (left, shift)
    return shift
