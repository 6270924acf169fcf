"""The default priors on a baseline.

``LogGamma(a, b)`` on a stage's log hazard is worth ``a`` events in an exposure of ``b``. The
events of all the stages add up to a few at most, however many stages there are. Otherwise they
would outweigh sparse data.

PyMC refuses to trust a trace's draws if their prior reads data that the trace lacks. So these
priors read only constants, and the ``pm.Data`` that every release has saved.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from pytensor.graph import Variable

from pymc_cloglog._pymc.models import register
from pymc_cloglog.families.likelihoods.links import CLOGLOG, Link
from pymc_cloglog.families.likelihoods.loggamma import LogGamma

# The coordinates in which NUTS samples a default baseline under a symmetric link.
#
# The prior is on log hazards, but a forest's level trades against the baseline on the scale of the
# link. That ridge is curved in log hazards, and straight in `Intercepts` and `Cutpoints`. Stages
# without events mix better as log hazards, so a baseline that has any takes `ShortTail`.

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


# The default priors on a baseline.

# The events in all the stages, from `python -m benchmarks.defaults --parts priors`. Classes get
# fewer, since an event in a distant class moves the mean.
EVENTS_IN_CLASSES, EVENTS_IN_TIME = 1.0, 3.0
_FEW_STAGES = 3
# The exponential of this is still a normal floating-point number.
_LEAST_LOG_HAZARD = -600.0


def events_per_stage(stages: int, total: float) -> float:
    return 1.0 if stages <= _FEW_STAGES else min(1.0, total / stages)


def exposure_per_event(at_risk: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The inverse of the average hazard, by which a prior is made free of units."""
    return np.array((weights @ at_risk) / max(weights @ event, 1) or 1.0)


def stage_dim(name: str, labels: Sequence[Any]) -> str:
    model = pm.modelcontext(None)
    dim = f"{model.name_for(name)}_stage"
    model.add_coord(dim, np.asarray(labels).tolist())
    return dim


def log_cumulative(log_hazards: Variable) -> Variable:
    """The logarithm of the cumulative hazard after each stage."""
    return pt.log(pt.exp(pt.maximum(log_hazards, _LEAST_LOG_HAZARD)).cumsum())


def categories(name: str, link: Link, labels: Sequence[Any], counts: np.ndarray) -> Variable:
    """The log hazards of an ordinal outcome's stages, or its cutpoints if the link is symmetric.

    ``counts`` holds the weight of each class. It chooses NUTS's coordinates, and not the prior.
    """
    events = events_per_stage(len(labels), EVENTS_IN_CLASSES)
    # Close to a symmetric Dirichlet prior on the classes' probabilities, and exactly so at 1.
    exposures = events * np.arange(len(labels), 0, -1)
    if not link.symmetric:
        return _log_hazards(f"{name}_gamma", events, exposures if events < 1 else 1.0, name, labels)
    median = int(np.argmin(abs(counts.cumsum()[:-1] - counts.sum() / 2)))
    transform = Cutpoints(link, median) if counts.all() else _for_sparse(counts)
    log_hazards = _log_hazards(f"{name}_log_hazard", events, exposures, name, labels, transform)
    return link.at_log_hazard(log_cumulative(log_hazards))


def periods(name: str, link: Link, counts: np.ndarray, per_event: Any) -> Variable:
    """A baseline on the scale of the link, around the average hazard.

    ``counts`` holds the events of each period. It chooses NUTS's coordinates, and not the prior.
    """
    n = len(counts)
    events, labels = events_per_stage(n, EVENTS_IN_TIME), range(1, n + 1)
    if link is CLOGLOG:
        return _log_hazards(f"{name}_gamma", events, events * per_event, name, labels)
    exposure = events * per_event
    transform = Intercepts(link) if counts.all() else _for_sparse(counts)
    log_hazards = _log_hazards(f"{name}_log_hazard", events, exposure, name, labels, transform)
    gamma = link.at_log_hazard(log_hazards)
    return pm.Deterministic(f"{name}_gamma", gamma, dims=stage_dim(name, labels))


def time_bins(name: str, bins: Variable, n: int, per_event: Any) -> Variable:
    """A log hazard for each of the ``n`` bins.

    A prior that is centred too high adds no more than its few events, but one centred too low
    adds exposure that can swamp a steep bin. So the centre follows the narrowest bin.
    """
    events = np.full(n, events_per_stage(n, EVENTS_IN_TIME))
    unit = pt.concatenate([[per_event], bins.shape[0] * pt.diff(bins)]).min()
    exposure = events[0] * unit
    events[-1] = 1  # With less, a last bin without events would give astronomical times.
    # The mask leaves the length open: the trace of other bins may have fewer entries.
    shape = pt.as_tensor(events)[pt.as_tensor(events) > 0]
    return register(f"{name}_gamma", LogGamma.dist(shape, exposure), dims=stage_dim(name, range(n)))


def _log_hazards(
    variable: str,
    events: Any,
    exposure: Any,
    name: str,
    labels: Sequence[Any],
    transform: Any = None,
) -> Variable:
    dim = stage_dim(name, labels)
    return LogGamma(
        variable, events, exposure, shape=len(labels), dims=dim, default_transform=transform
    )


def _for_sparse(counts: np.ndarray) -> ShortTail:
    """The knee is near the log hazard of a stage with one event."""
    return ShortTail(-np.log(max(counts.sum(), 1.0)))
