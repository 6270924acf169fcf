"""Average a smooth function over very many numbers, from its values at a few nodes.

The numbers' range is cut into equal panels. On each, the function is replaced by the polynomial
through its values at `ORDER` Chebyshev nodes. The mean of a polynomial follows from the means of
the numbers' powers, which cost far less than the function. So the mean becomes a weighted sum of
the function's values at the nodes, as in quadrature.

For example, the mean of ``exp`` over each row of ``numbers``, of shape (30, 2000), takes 240
values of ``exp`` in place of 60,000::

    rule = rule_for(numbers, np.zeros(2000, int), n_kinds=1, n_panels=24)
    means = apply_rules(rule.weights[None], np.exp(rule.nodes)[None, :, None])
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pymc_cloglog.trees.jit import kernel

ORDER = 10
# These nodes, on [-1, 1], include both ends, so that no jump can hide between two panels.
_NODES = chebyshev.chebpts2(ORDER)
# These matrices turn a panel's values at the nodes into its polynomial's coefficients: those of all
# the powers, and those of the two highest Chebyshev polynomials.
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_TO_HIGHEST_TERMS = np.linalg.inv(chebyshev.chebvander(_NODES, ORDER - 1))[-2:]
_RELATIVE_ERROR, _ROUNDING = 1e-10, 1e-14


class Rule(NamedTuple):
    """Where to evaluate the function, and each value's weight in the mean of each set."""

    nodes: np.ndarray  # (kinds * panels * ORDER,)
    weights: np.ndarray  # (sets, kinds * panels, ORDER)


def rule_for(numbers: np.ndarray, kinds: np.ndarray, n_kinds: int, n_panels: int) -> Rule:
    """Return the rule for the mean over each set of ``numbers``, which has shape (sets, rows).

    ``kinds`` has shape (rows,), and numbers the kinds of rows from 0. Each kind may have a function
    of its own, so the nodes are repeated for each.
    """
    low, high = numbers.min(), numbers.max()
    width = (high - low) / n_panels or 1.0
    moments = np.zeros((len(numbers), n_kinds * n_panels, ORDER))
    _add_moments(np.ascontiguousarray(numbers), kinds, low, 1 / width, n_panels, moments)
    nodes = low + width * (np.arange(n_panels)[:, None] + (_NODES + 1) / 2)
    return Rule(np.tile(nodes.ravel(), n_kinds), moments @ _TO_POWERS / numbers.shape[1])


def apply_rules(weights: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """Return the (draws, sets, outputs) means, or None if a value is not finite or too rough.

    Each draw has its own rule. ``weights`` stacks their weights, and ``values`` has shape (draws,
    nodes, outputs). The error is estimated from the polynomials' highest Chebyshev terms, which are
    tiny if the function is smooth on the scale of a panel. It must leave about ten good digits.
    """
    if not np.isfinite(values).all():
        return None
    n_draws, n_sets, n_panels, _ = weights.shape
    means = weights.reshape(n_draws, n_sets, -1) @ values
    highest = abs(_TO_HIGHEST_TERMS @ values.reshape(n_draws, n_panels, ORDER, -1)).sum(axis=2)
    error = weights.sum(axis=-1) @ highest  # A panel's weights sum to its share of the rows.
    allowed = _RELATIVE_ERROR * abs(means) + _ROUNDING * abs(values).max(axis=1, keepdims=True)
    return means if np.all(error <= allowed) else None


@kernel
def _add_moments(
    numbers: np.ndarray,
    kinds: np.ndarray,
    low: float,
    scale: float,
    n_panels: int,
    moments: np.ndarray,
) -> None:
    """Add to ``moments`` the powers of each number's position in its panel, from -1 to 1.

    ``scale`` is one over a panel's width, and ``moments`` has shape (sets, kinds * panels, ORDER).
    """
    for k in range(numbers.shape[0]):
        for i in range(numbers.shape[1]):
            position = (numbers[k, i] - low) * scale
            panel = max(min(int(position), n_panels - 1), 0)
            x = 2 * (position - panel) - 1
            entry = kinds[i] * n_panels + panel
            power = 1.0
            for degree in range(ORDER):
                moments[k, entry, degree] += power
                power *= x
