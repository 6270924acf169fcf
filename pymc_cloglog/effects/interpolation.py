"""The mean of a smooth function over very many numbers, from its values at a few nodes.

The range is cut into panels, on each of which the function is a polynomial through Chebyshev
nodes. A mean of polynomials needs only the numbers' moments, which cost far less than a
prediction. The polynomials' highest terms show whether they were enough.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pymc_cloglog.trees.jit import kernel

ORDER = 10
_NODES = chebyshev.chebpts2(ORDER)  # These include the ends, so that no jump hides between panels.
_FROM_MOMENTS = np.linalg.inv(np.vander(_NODES, increasing=True))
_HIGHEST_TERMS = np.linalg.inv(chebyshev.chebvander(_NODES, ORDER - 1))[-2:]
_RELATIVE_ERROR, _ROUNDING = 1e-10, 1e-14


class Rule(NamedTuple):
    """A mean as a weighted sum of the function's values at the nodes."""

    nodes: np.ndarray  # (groups * panels * ORDER,)
    weights: np.ndarray  # (sets, groups * panels, ORDER)


def rule_for(numbers: np.ndarray, groups: np.ndarray, n_groups: int, panels: int) -> Rule:
    """For (sets, rows) numbers, where each of the rows' groups has a function of its own."""
    low, high = numbers.min(), numbers.max()
    width = (high - low) / panels or 1.0
    moments = np.zeros((len(numbers), n_groups * panels, ORDER))
    _add_moments(np.ascontiguousarray(numbers), groups, low, 1 / width, panels, moments)
    nodes = low + width * (np.arange(panels)[:, None] + (_NODES + 1) / 2)
    return Rule(np.tile(nodes.ravel(), n_groups), moments @ _FROM_MOMENTS / numbers.shape[1])


def apply_rules(weights: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The means by draw and set, or None if the function is too rough for these panels.

    ``weights`` is that of a rule for each draw, and ``values`` is (draws, nodes, outputs).
    """
    if not np.isfinite(values).all():
        return None
    draws, sets, panels, _ = weights.shape
    means = weights.reshape(draws, sets, -1) @ values
    highest = abs(_HIGHEST_TERMS @ values.reshape(draws, panels, ORDER, -1)).sum(axis=2)
    error = weights.sum(axis=-1) @ highest
    allowed = _RELATIVE_ERROR * abs(means) + _ROUNDING * abs(values).max(axis=1, keepdims=True)
    return means if np.all(error <= allowed) else None


@kernel
def _add_moments(
    numbers: np.ndarray,
    groups: np.ndarray,
    low: float,
    scale: float,
    panels: int,
    moments: np.ndarray,
) -> None:
    """Add the powers of each number's position in its panel, which runs from -1 to 1."""
    for k in range(numbers.shape[0]):
        for i in range(numbers.shape[1]):
            position = (numbers[k, i] - low) * scale
            panel = max(min(int(position), panels - 1), 0)
            x, power, cell = 2 * (position - panel) - 1, 1.0, groups[i] * panels + panel
            for degree in range(ORDER):
                moments[k, cell, degree] += power
                power *= x
