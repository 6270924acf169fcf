"""The coordinates in which NUTS samples a default baseline under a symmetric link.

The prior is on log hazards, but a forest's level trades against the baseline on the scale of the
link. That ridge is curved in log hazards, and straight in `Intercepts` and `Cutpoints`. Stages
without events mix better as log hazards, so a baseline that has any takes `ShortTail`.
"""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.graph import Variable

from pymc_cloglog.families.likelihoods.links import Link

# Below this, a gap between two cutpoints is better taken by a derivative than by a difference.
_LOG_NARROW = -12.0


class ShortTail(Transform):
    """Leaves values above ``knee`` almost as they are, and takes logarithms of those below it.

    The log hazard of a stage without events has a very long left tail, and a cliff on the right.
    No step size suits both, and NUTS would diverge.
    """

    name = "shorttail"  # PyMC finds a variable by cutting its name at an underscore.
    ndim_supp = 0

    def __init__(self, knee: float) -> None:
        self.knee = float(knee)

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        positive = pt.exp(pt.arcsinh((value - self.knee) / 2))
        return positive + pt.log1mexp(-positive)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        positive = pt.softplus(value)
        return self.knee + positive - 1 / positive

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return pt.log1p(pt.softplus(value) ** -2) - pt.softplus(-value)


class _OnLinkScale(Transform):
    name = "link"

    def __init__(self, link: Link) -> None:
        self.link = link

    def _log_hazard(self, x: Variable) -> Variable:
        """The inverse of ``link.at_log_hazard``."""
        log_event = self.link.log_event(x)
        rare = log_event < -30
        return pt.switch(rare, log_event, pt.log(-self.link.log_no_event(pt.switch(rare, 0, x))))

    def _log_slope(self, x: Variable) -> Variable:
        """The logarithm of the hazard's derivative."""
        return self.link.log_density(x) - self.link.log_no_event(x)


class Intercepts(_OnLinkScale):
    """Each period's own intercept."""

    ndim_supp = 0

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        return self.link.at_log_hazard(value)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        return self._log_hazard(value)

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return self._log_slope(value) - self._log_hazard(value)


class Cutpoints(_OnLinkScale):
    """The cutpoint numbered ``anchor``, and then the logarithms of the gaps between cutpoints.

    The anchor should have rows on both sides, so that the data pin it down.
    """

    ndim_supp = 1

    def __init__(self, link: Link, anchor: int) -> None:
        super().__init__(link)
        self.anchor = anchor

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        log_cumulative = pt.log(pt.exp(value).cumsum(-1))
        cutpoints = self.link.at_log_hazard(log_cumulative)
        by_slope = value[..., 1:] - self._log_slope(cutpoints[..., 1:])
        log_gaps = pt.switch(by_slope < _LOG_NARROW, by_slope, pt.log(pt.diff(cutpoints)))
        return pt.concatenate([cutpoints[..., self.anchor, None], log_gaps], -1)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        cutpoints, log_gaps = self._cutpoints(value)
        log_cumulative, narrow = self._log_hazard(cutpoints), log_gaps < _LOG_NARROW
        fall = pt.switch(narrow, -1.0, -pt.diff(log_cumulative))
        by_difference = log_cumulative[..., 1:] + pt.log1mexp(fall)
        by_slope = log_gaps + self._log_slope((cutpoints[..., 1:] + cutpoints[..., :-1]) / 2)
        later = pt.switch(narrow, by_slope, by_difference)
        return pt.concatenate([log_cumulative[..., :1], later], -1)

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        cutpoints, log_gaps = self._cutpoints(value)
        return log_gaps.sum(-1) + (self._log_slope(cutpoints) - self.backward(value)).sum(-1)

    def _cutpoints(self, value: Variable) -> tuple[Variable, Variable]:
        log_gaps = value[..., 1:]
        steps = pt.concatenate([pt.zeros_like(value[..., 0, None]), pt.exp(log_gaps)], -1).cumsum(
            -1
        )
        return value[..., 0, None] + steps - steps[..., self.anchor, None], log_gaps
