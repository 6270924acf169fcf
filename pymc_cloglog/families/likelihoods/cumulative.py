"""The ordinal model of a symmetric link, which is the cumulative ``P(y <= k) = F(c_k - eta)``.

If ``eta`` differed between the stages, those curves could cross and give negative probabilities. So
each stage takes from its own curve only the chance of going on:
``P(y > k | y >= k) = F(eta_k - c_k) / F(eta_k - c_(k-1))``. That defines a distribution for any
``eta``, and it is the cumulative model wherever the stages have the same ``eta``.

``eta`` has shape (rows, stages or 1), and the cutpoints have shape (stages,) or (rows, stages).
"""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Variable

from pymc_cloglog.families.likelihoods.hazards import is_proportional
from pymc_cloglog.families.likelihoods.links import Link

# The cutpoints around an empty class may be equal, or out of order by a rounding error. They count
# as increasing unless they fall by more than this.
_ROUNDING = 1e-9
# Such a class gets at least this gap between the log cdfs at its cutpoints, to keep its logp
# finite.
_LEAST_GAP = 1e-100


def logp(link: Link, eta: Variable, cutpoints: Variable, y: Variable) -> Variable:
    """Return the log probability of each row's code ``y``, which must be in range."""
    last = cutpoints.shape[-1]
    stage = pt.minimum(y, last - 1)
    eta_at_y = eta[..., 0] if is_proportional(eta) else _at_stage(eta, stage)
    lower = _at_stage(cutpoints, pt.maximum(y - 1, 0)) - eta_at_y
    upper = _at_stage(cutpoints, stage) - eta_at_y
    result = _log_between(link, lower, upper, pt.eq(y, 0), pt.eq(y, last))
    if not is_proportional(eta):
        # With one eta, the product of the chances of going on telescopes to the result above.
        # Otherwise each stage passed leaves a factor F(eta_k - c_k) / F(eta_(k+1) - c_k).
        inner = cutpoints[..., :-1]
        change = link.log_event(eta[..., :-1] - inner) - link.log_event(eta[..., 1:] - inner)
        result += (change * (pt.arange(last - 1) < y[..., None])).sum(axis=-1)
    in_order = cutpoints[..., 1:] - cutpoints[..., :-1] > -_ROUNDING
    return check_parameters(result, in_order, msg="cutpoints in increasing order")


def stage_hazards(link: Link, eta: Variable, cutpoints: Variable) -> Variable:
    """Return ``-log P(y > k | y >= k)`` for each row and stage ``k``."""
    previous = pt.concatenate([cutpoints[..., :1], cutpoints[..., :-1]], axis=-1)
    reached = link.log_event(eta - previous) * (pt.arange(cutpoints.shape[-1]) > 0)
    return pt.maximum(reached - link.log_event(eta - cutpoints), 0)


def predicted_hazards(link: Link, eta: np.ndarray, cutpoints: np.ndarray) -> np.ndarray:
    """Compute `stage_hazards` in NumPy, for arrays that may also have an axis of draws."""
    total = link.hazard(cutpoints - eta)
    before = total[..., :-1]
    if eta.shape[-1] > 1:
        before = link.hazard(cutpoints[..., :-1] - eta[..., 1:])
    return np.concatenate([total[..., :1], total[..., 1:] - before], axis=-1).clip(min=0)


def _at_stage(values: Variable, stage: Variable) -> Variable:
    """Return each row's entry of ``values`` in that row's ``stage``."""
    if values.ndim == 1:
        return values[stage]
    return (values * pt.eq(pt.arange(values.shape[-1]), stage[..., None])).sum(axis=-1)


def _log_between(
    link: Link, lower: Variable, upper: Variable, is_first: Variable, is_last: Variable
) -> Variable:
    """Return ``log(F(upper) - F(lower))``, where the first class has no lower bound.

    Likewise the last class has no upper one. An interval on the right is reflected into the left
    tail, where ``F`` is small and so keeps its digits.
    """
    reflect = is_last | (~is_first & (lower + upper > 0))
    larger = link.log_event(pt.switch(reflect, -lower, upper))
    smaller = link.log_event(pt.switch(reflect, -upper, lower))
    is_end = is_first | is_last
    gap = pt.switch(is_end, 1.0, pt.maximum(larger - smaller, _LEAST_GAP))
    return larger + pt.switch(is_end, 0.0, pt.log1mexp(-gap))
