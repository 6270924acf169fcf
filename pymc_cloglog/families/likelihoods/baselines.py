"""The default priors on a baseline, and the transforms under which NUTS samples them.

A ``LogGamma(a, b)`` prior on a stage's log hazard is worth ``a`` events in an exposure of ``b``.
The events of all the stages add up to a few at most, however many stages there are. Otherwise the
prior would outweigh sparse data.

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

# The number of events that a prior is worth over all its stages. The values come from `python -m
# benchmarks.defaults --parts priors`. Classes get fewer than times, because an event in a distant
# class moves the mean.
EVENTS_IN_CLASSES, EVENTS_IN_TIME = 1.0, 3.0
# With no more stages than this, each stage gets one event.
_FEW_STAGES = 3
# Log hazards are raised to at least this, so that their exponentials do not underflow.
_LEAST_LOG_HAZARD = -600.0


def events_per_stage(stages: int, total: float) -> float:
    """Return the number of events that each stage's prior is worth, if they share ``total``."""
    return 1.0 if stages <= _FEW_STAGES else min(1.0, total / stages)


def exposure_per_event(at_risk: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the total time at risk for each event, which is the inverse of the average hazard.

    A prior that is scaled by it does not depend on the unit of time. Each array has shape (rows,).
    At least one event is counted, and the result is 1 if no time is at risk.
    """
    return np.array((weights @ at_risk) / max(weights @ event, 1) or 1.0)


def stage_dim(name: str, labels: Sequence[Any]) -> str:
    """Add the dimension ``{name}_stage`` to the model, with these labels, and return its name."""
    model = pm.modelcontext(None)
    dim = f"{model.name_for(name)}_stage"
    model.add_coord(dim, np.asarray(labels).tolist())
    return dim


def log_cumulative(log_hazards: Variable) -> Variable:
    """Return the logarithm of the cumulative hazard at the end of each stage."""
    return pt.log(pt.exp(pt.maximum(log_hazards, _LEAST_LOG_HAZARD)).cumsum())


def categories(name: str, link: Link, labels: Sequence[Any], counts: np.ndarray) -> Variable:
    """Add the default baseline of an ordinal outcome to the model, and return it as ``gamma``.

    That is the stages' log hazards, or the cutpoints if the link is symmetric. ``labels`` names the
    stages. ``counts`` holds the total weight of each class. Under a symmetric link it chooses the
    transform for NUTS. It never affects the prior.
    """
    events = events_per_stage(len(labels), EVENTS_IN_CLASSES)
    # These exposures come close to a symmetric Dirichlet prior on the classes' probabilities. With
    # one event for each stage they give it exactly, but cloglog and loglog then use exposures of 1.
    exposures = events * np.arange(len(labels), 0, -1)
    if not link.symmetric:
        return _log_hazards(f"{name}_gamma", events, exposures if events < 1 else 1.0, name, labels)
    median = int(np.argmin(abs(counts.cumsum()[:-1] - counts.sum() / 2)))
    transform = Cutpoints(link, median) if counts.all() else _short_tail(counts)
    log_hazards = _log_hazards(f"{name}_log_hazard", events, exposures, name, labels, transform)
    return link.at_log_hazard(log_cumulative(log_hazards))


def periods(name: str, link: Link, counts: np.ndarray, per_event: Any) -> Variable:
    """Add the default baseline of discrete survival to the model, and return it as ``gamma``.

    It is on the scale of the link, and is centred on the average hazard, ``1 / per_event``.
    ``counts`` holds the events in each period. It only chooses the transform for NUTS, and does not
    affect the prior.
    """
    n = len(counts)
    events, labels = events_per_stage(n, EVENTS_IN_TIME), range(1, n + 1)
    if link is CLOGLOG:
        return _log_hazards(f"{name}_gamma", events, events * per_event, name, labels)
    exposure = events * per_event
    transform = Intercepts(link) if counts.all() else _short_tail(counts)
    log_hazards = _log_hazards(f"{name}_log_hazard", events, exposure, name, labels, transform)
    gamma = link.at_log_hazard(log_hazards)
    return pm.Deterministic(f"{name}_gamma", gamma, dims=stage_dim(name, labels))


def time_bins(name: str, bins: Variable, n: int, per_event: Any, has_instant: bool) -> Variable:
    """Add a log hazard for each of the ``n`` bins to the model, and return them as ``gamma``.

    A prior that is centred too high adds no more than its few events. But one that is centred too
    low adds exposure, which can swamp the data in a bin with a high hazard. So the centre is the
    average hazard, ``1 / per_event``, or ``1 / (n * width)`` for the narrowest bin if that is
    higher. With ``has_instant``, the first bin holds the events at time 0. It is so narrow that it
    gets a centre of its own.
    """
    events = np.full(n, events_per_stage(n, EVENTS_IN_TIME))
    units = bins.shape[0] * pt.diff(bins)
    exposure = events[0] * pt.concatenate([[per_event], units[int(has_instant) :]]).min()
    # The last bin has no end. With less than one event, its hazard could be near 0 if the data have
    # no event there, and predicted times would be astronomical. Its exposure stays as it is.
    events[-1] = 1
    # This mask keeps every entry, but it hides the length from PyTensor. The variable can then take
    # the draws of a trace that has fewer bins.
    shape = pt.as_tensor(events)[pt.as_tensor(events) > 0]
    if has_instant:
        exposure = pt.set_subtensor(pt.full_like(shape, exposure)[0], events[0] * units[0])
    return register(f"{name}_gamma", LogGamma.dist(shape, exposure), dims=stage_dim(name, range(n)))


def _log_hazards(
    variable: str,
    events: Any,
    exposure: Any,
    name: str,
    labels: Sequence[Any],
    transform: Any = None,
) -> Variable:
    """Add ``variable``, a log-gamma variable for each stage of the likelihood ``name``."""
    dim = stage_dim(name, labels)
    return LogGamma(
        variable, events, exposure, shape=len(labels), dims=dim, default_transform=transform
    )


def _short_tail(counts: np.ndarray) -> Transform:
    """Return a `ShortTail` whose knee is near the log hazard of a stage with one event."""
    return ShortTail(-np.log(max(counts.sum(), 1.0)))


# The transforms under which NUTS samples a default baseline, if it is not conjugate.
#
# The prior is on log hazards. But a forest is added on the scale of the link, so raising its level
# and shifting the baseline on that scale leaves the likelihood unchanged. This ridge in the
# posterior is curved in log hazards, and straight under `Intercepts` and `Cutpoints`. A stage
# without events mixes better as a log hazard, so a baseline with any such stage uses `ShortTail`.

# Below this log gap, subtracting two cutpoints would lose digits, so a derivative is used instead.
_LOG_NARROW = -12.0


class ShortTail(Transform):
    """A transform that shortens the left tail of a log hazard.

    The log hazard of a stage without events has a very long left tail, and a cliff on the right. No
    step size suits both, and NUTS would diverge. So values above ``knee`` are only shifted, more or
    less, and those far below it are put on a logarithmic scale.
    """

    # The name has no underscore, because PyMC cuts at one to recover a variable's own name.
    name = "shorttail"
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
    """The base of the transforms that carry log hazards to the scale of a link."""

    name = "link"

    def __init__(self, link: Link) -> None:
        self.link = link

    def _log_hazard(self, x: Variable) -> Variable:
        """Return ``log(-log(1 - F(x)))``, which is the inverse of ``link.at_log_hazard``."""
        log_event = self.link.log_event(x)
        rare = log_event < -30  # The hazard of so rare an event equals its probability.
        return pt.switch(rare, log_event, pt.log(-self.link.log_no_event(pt.switch(rare, 0, x))))

    def _log_slope(self, x: Variable) -> Variable:
        """Return the logarithm of the hazard's derivative with respect to ``x``."""
        return self.link.log_density(x) - self.link.log_no_event(x)


class Intercepts(_OnLinkScale):
    """A transform from each period's log hazard to its intercept on the scale of the link."""

    ndim_supp = 0

    def forward(self, value: Variable, *inputs: Any) -> Variable:
        return self.link.at_log_hazard(value)

    def backward(self, value: Variable, *inputs: Any) -> Variable:
        return self._log_hazard(value)

    def log_jac_det(self, value: Variable, *inputs: Any) -> Variable:
        return self._log_slope(value) - self._log_hazard(value)


class Cutpoints(_OnLinkScale):
    """A transform from the stages' log hazards to one cutpoint and the gaps between cutpoints.

    NUTS sees the cutpoint whose index is ``anchor``, and then the logarithm of each gap. With the
    cutpoints ``[-1, 0, 2]`` and an anchor of 1, it sees ``[0, log(1), log(2)]``. The first number
    then shifts all the cutpoints together. The anchor should have rows on both sides, so that the
    data pin it down.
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
        """Return the cutpoints and their log gaps, from the transformed ``value``."""
        log_gaps = value[..., 1:]
        zero = pt.zeros_like(value[..., 0, None])
        steps = pt.concatenate([zero, pt.exp(log_gaps)], -1).cumsum(-1)
        return value[..., 0, None] + steps - steps[..., self.anchor, None], log_gaps
