"""The slice sampler in one dimension, for moves whose conditional has no closed form.

It steps out and then shrinks, as in Neal (2003), "Slice sampling", Annals of Statistics 31.
"""

from collections.abc import Callable

import numpy as np

_MOST_STEPS = 100


def slice_step(rng: np.random.Generator, logp: Callable[[float], float], width: float) -> float:
    """Draw a shift from the present state, where ``logp(shift)`` is the log density after it.

    The interval grows by ``width`` at a time. If the present density is not finite, return 0.
    """
    height = logp(0.0) - rng.standard_exponential()
    if not np.isfinite(height):
        return 0.0
    # Step out until both ends are below the slice, or have used their share of the steps.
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
    # Shrink the interval towards 0 until a point in it lies in the slice.
    while True:
        shift = left + (right - left) * rng.random()
        if logp(shift) >= height:
            return shift
        left, right = (shift, right) if shift < 0 else (left, shift)
