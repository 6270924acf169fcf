"""What the likelihoods with stages share: their parameters, baseline and log-space formulas.

``eta`` always ends in an axis of stages, of length 1 if the hazards are proportional.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cloglog._graph.graphs import present_shape
from pymc_cloglog._graph.variables import as_float
from pymc_cloglog.families.likelihood import Rows, standard_exponential
from pymc_cloglog.families.loggamma import LogGamma
from pymc_cloglog.families.protocol import (
    Family,
    Parameter,
)


class HazardFamily(Family):
    """A family whose first two parameters are ``eta`` and ``gamma``."""

    @property
    def baseline(self) -> list[Variable]:
        return [self.params[1]]

    def parameters(self) -> list[Parameter]:
        return [Parameter(param, param.ndim == 2) for param in self.params[:2]]


def with_stage_axis(eta: Any) -> Variable:
    eta = as_float(eta)
    if eta.ndim > 2:
        raise ValueError(f"eta must have shape (rows,) or (rows, stages), but has {eta.ndim} axes.")
    return eta if eta.ndim == 2 else eta[..., None]


def is_proportional(eta: Variable) -> bool:
    return eta.type.broadcastable[-1]


def stages_implied(eta: Variable, gamma: Any) -> int | None:
    """The number of stages that the parameters have, if either has that axis."""
    in_eta = None if is_proportional(eta) else present_shape(eta)[-1]
    if gamma is None or as_float(gamma).ndim == 0:
        return in_eta
    in_gamma = present_shape(as_float(gamma))[-1]
    if in_eta not in (None, in_gamma):
        raise ValueError(f"eta has {in_eta} stages, but gamma has {in_gamma}. They must agree.")
    return in_gamma


def rows_of(observed: Any, eta: Any, gamma: Any) -> Rows:
    """The reader of a likelihood's rows, which a stratified ``gamma`` must match too."""
    stratified = gamma is not None and as_float(gamma).ndim == 2
    return Rows(observed, eta=as_float(eta), **({"gamma": as_float(gamma)} if stratified else {}))


def per_stage(values: Any, stages: int | None) -> Variable:
    """``values`` with an axis of stages, over which a scalar is repeated."""
    values = as_float(values)
    if values.ndim > 2:
        raise ValueError("gamma must have shape (stages,) or (rows, stages).")
    return values if values.ndim else pt.full(stages or 1, values)


def baseline(name: str, gamma: Any, labels: Sequence[Any], rate: Any = 1.0) -> Variable:
    """The given baseline, or the default ``LogGamma(1, rate)`` with one labelled entry a stage."""
    if gamma is None:
        dim = stage_dim(name, labels)
        gamma = LogGamma(f"{name}_gamma", 1.0, rate, shape=len(labels), dims=dim)
    return per_stage(gamma, len(labels))


def stage_dim(name: str, labels: Sequence[Any]) -> str:
    model = pm.modelcontext(None)
    dim = f"{model.name_for(name)}_stage"
    model.add_coord(dim, np.asarray(labels).tolist())
    return dim


def hazard_over(eta: Variable, gamma: Variable, exposure: Variable) -> Variable:
    """``sum_k exposure_k exp(gamma_k + eta_k)``, with one ``exp`` a row if proportional."""
    if is_proportional(eta):
        return pt.exp(eta[..., 0]) * (exposure * pt.exp(gamma)).sum(axis=-1)
    return (exposure * pt.exp(eta + gamma)).sum(axis=-1)


def log_hazard_in(eta: Variable, gamma: Variable, chosen: Variable) -> Variable:
    """``gamma_k + eta_k`` at the stage where ``chosen`` is true."""
    if is_proportional(eta):
        return eta[..., 0] + (chosen * gamma).sum(axis=-1)
    return (chosen * (eta + gamma)).sum(axis=-1)


def log_stop(log_hazard: Variable) -> Variable:
    """``log(1 - exp(-exp(x)))``, with a finite gradient for every ``x``."""
    exact = pt.log1mexp(-pt.exp(pt.clip(log_hazard, -37.0, 6.5)))
    return pt.switch(log_hazard < -37, log_hazard, exact)


def passage_logp(
    eta: Variable, gamma: Variable, entered: Any, passed: Variable, stopped: Variable
) -> Variable:
    """Log probability of passing stages ``entered`` to ``passed - 1``, then stopping if so told."""
    stage, passed = pt.arange(gamma.shape[-1]), passed[..., None]
    at_risk = (stage >= pt.as_tensor(entered)[..., None]) & (stage < passed)
    stop = log_stop(log_hazard_in(eta, gamma, pt.eq(stage, passed)))
    return pt.switch(stopped, stop, 0.0) - hazard_over(eta, gamma, at_risk)


def draw_passed(
    rng: Variable, size: Variable, eta: Variable, gamma: Variable
) -> tuple[Variable, Variable]:
    """Draw the number of stages passed."""
    cumulative = pt.exp(eta + gamma).cumsum(axis=-1)
    rng, reserve = standard_exponential(rng, size, cumulative[..., 0])
    return rng, (cumulative < reserve[..., None]).sum(axis=-1).astype("int64")


def log_stage_weights(eta: Variable, gamma: Variable) -> Variable:
    """Log probabilities of stopping at each stage, and last of passing them all."""
    log_hazard = eta + gamma
    zero = pt.zeros_like(log_hazard[..., :1])
    reached = pt.concatenate([zero, -pt.exp(log_hazard).cumsum(axis=-1)], axis=-1)
    return reached + pt.concatenate([log_stop(log_hazard), zero], axis=-1)


def exposure_per_event(at_risk: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rate of the default prior on a baseline hazard, which makes it free of units."""
    return np.array((weights @ at_risk) / max(weights @ event, 1) or 1.0)
