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
from pytensor.graph import Variable

from pymc_cloglog._graph.variables import register
from pymc_cloglog.families.likelihoods.baseline_transforms import Cutpoints, Intercepts, ShortTail
from pymc_cloglog.families.likelihoods.links import CLOGLOG, Link
from pymc_cloglog.families.likelihoods.loggamma import LogGamma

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
