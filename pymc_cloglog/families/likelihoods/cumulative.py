"""The cumulative model of a symmetric link: ``P(y <= k) = F(c_k - eta)``.

If ``eta`` differs between the stages, such curves could cross. So each stage takes from its own
curve only the chance of going on, ``P(y > k | y >= k) = F(eta_k - c_k) / F(eta_k - c_(k-1))``.
That is a distribution for any ``eta``, and is the cumulative model where the stages agree.
"""

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph import Variable

from pymc_cloglog.families.likelihoods.hazards import is_proportional
from pymc_cloglog.families.likelihoods.links import Link

# The cutpoints around an empty category may agree to the last digit, or cross in it.
ROUNDING = 1e-9
_LEAST_HAZARD = 1e-100


def logp(link: Link, eta: Variable, cutpoints: Variable, y: Variable) -> Variable:
    """The log probability of the codes ``y``, which must be in range."""
    last = cutpoints.shape[-1]
    stage = pt.minimum(y, last - 1)
    own = eta[..., 0] if is_proportional(eta) else _at(eta, stage)
    lower, upper = _at(cutpoints, pt.maximum(y - 1, 0)) - own, _at(cutpoints, stage) - own
    result = _log_between(link, lower, upper, pt.eq(y, 0), pt.eq(y, last))
    if not is_proportional(eta):
        inner = cutpoints[..., :-1]
        change = link.log_event(eta[..., :-1] - inner) - link.log_event(eta[..., 1:] - inner)
        result += (change * (pt.arange(last - 1) < y[..., None])).sum(axis=-1)
    in_order = cutpoints[..., 1:] - cutpoints[..., :-1] > -ROUNDING
    return check_parameters(result, in_order, msg="cutpoints in increasing order")


def stage_hazards(link: Link, eta: Variable, cutpoints: Variable) -> Variable:
    """``-log P(y > k | y >= k)`` at each stage."""
    previous = pt.concatenate([cutpoints[..., :1], cutpoints[..., :-1]], axis=-1)
    reached = link.log_event(eta - previous) * (pt.arange(cutpoints.shape[-1]) > 0)
    return pt.maximum(reached - link.log_event(eta - cutpoints), 0)


def predicted_hazards(link: Link, eta: np.ndarray, cutpoints: np.ndarray) -> np.ndarray:
    """`stage_hazards` in NumPy."""
    total = link.hazard(cutpoints - eta)
    before = total[..., :-1]
    if eta.shape[-1] > 1:
        before = link.hazard(cutpoints[..., :-1] - eta[..., 1:])
    return np.concatenate([total[..., :1], total[..., 1:] - before], axis=-1).clip(min=0)


def _at(values: Variable, stage: Variable) -> Variable:
    if values.ndim == 1:
        return values[stage]
    return (values * pt.eq(pt.arange(values.shape[-1]), stage[..., None])).sum(axis=-1)


def _log_between(
    link: Link, lower: Variable, upper: Variable, is_first: Variable, is_last: Variable
) -> Variable:
    """``log(F(upper) - F(lower))``, reflected into the left tail, where ``F`` keeps its digits."""
    reflect = is_last | (~is_first & (lower + upper > 0))
    larger = link.log_event(pt.switch(reflect, -lower, upper))
    smaller = link.log_event(pt.switch(reflect, -upper, lower))
    is_end = is_first | is_last
    gap = pt.switch(is_end, 1.0, pt.maximum(larger - smaller, _LEAST_HAZARD))
    return larger + pt.switch(is_end, 0.0, pt.log1mexp(-gap))
