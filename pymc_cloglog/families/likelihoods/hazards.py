"""What the likelihoods with stages share: their parameters, baseline and log-space formulas.

``eta`` always ends in an axis of stages, of length 1 if the hazards are proportional.
"""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.models import as_float
from pymc_cloglog.families.likelihoods.likelihood import RowArguments, standard_exponential
from pymc_cloglog.families.likelihoods.links import CLOGLOG, Link, read_link
from pymc_cloglog.families.protocol import Family, Parameter


class HazardFamily(Family):
    """A family whose first two parameters are ``eta`` and ``gamma``."""

    primary = True
    unrecorded: ClassVar = {"link": "cloglog"}
    # The names of the parameters that follow those two, as far as they are data.
    data_names: ClassVar[tuple[str, ...]] = ()

    @property
    def data(self) -> dict[str, Variable]:
        named = dict(zip(self.data_names, self.params[2:], strict=False))
        return {"observed": self.observed, **named}

    @property
    def baseline(self) -> list[Variable]:
        return [self.params[1]]

    def parameters(self) -> list[Parameter]:
        return [Parameter(param, param.ndim == 2) for param in self.params[:2]]

    @property
    def has_events(self) -> bool:
        return "event" in self.data_names

    @property
    def is_time(self) -> bool:
        return self.has_events

    def follow_up(self) -> tuple[np.ndarray, np.ndarray] | None:
        if "entry" not in (data := self.data):
            return None
        usual = {"observed": 0, "entry": 0, "upper": np.inf, "weights": 1}
        values = [present_value(data.get(key, value), key) for key, value in usual.items()]
        if len({np.size(v) for v in values} - {1}) > 1:
            return None  # Only some of them have been given new rows.
        time, entry, upper, weights = np.broadcast_arrays(*values)
        return entry[weights > 0], np.where(np.isfinite(upper), upper, time)[weights > 0]

    def fitted_link(self, *usable: Link) -> Link:
        """The link in the record, which is the trace's when predicting.

        ``usable`` lists the links under which the model's parameters mean the same, its own first.
        """
        link = read_link(self.record.get("link", "cloglog")) if self.record else usable[0]
        if link not in usable:
            raise ValueError(
                f"The trace and the model differ in the link of {self.name!r}: {link.name} in the "
                f"trace, {usable[0].name} in the model. Build the model with link={link.name!r}."
            )
        return link

    def take_rows(self, rows: Variable) -> Variable:
        return self._at_rows(rows)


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


def rows_of(observed: Any, eta: Any, gamma: Any) -> RowArguments:
    """The reader of a likelihood's rows, which a stratified ``gamma`` must match too."""
    stratified = gamma is not None and as_float(gamma).ndim == 2
    return RowArguments(
        observed, eta=as_float(eta), **({"gamma": as_float(gamma)} if stratified else {})
    )


def per_stage(values: Any, stages: int | None) -> Variable:
    """``values`` with an axis of stages, over which a scalar is repeated."""
    values = as_float(values)
    if values.ndim > 2:
        raise ValueError("gamma must have shape (stages,) or (rows, stages).")
    return values if values.ndim else pt.full(stages or 1, values)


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


def passage_logp(
    link: Link, eta: Variable, gamma: Variable, entered: Any, passed: Variable, stopped: Variable
) -> Variable:
    """Log probability of passing stages ``entered`` to ``passed - 1``, then stopping if so told."""
    stage, passed = pt.arange(gamma.shape[-1]), passed[..., None]
    at_risk = (stage >= pt.as_tensor(entered)[..., None]) & (stage < passed)
    stop = link.log_event(log_hazard_in(eta, gamma, pt.eq(stage, passed)))
    if link is CLOGLOG:
        return pt.switch(stopped, stop, 0.0) - hazard_over(eta, gamma, at_risk)
    return pt.switch(stopped, stop, 0.0) + (at_risk * link.log_no_event(eta + gamma)).sum(axis=-1)


def draw_passed(rng: Variable, size: Variable, hazards: Variable) -> tuple[Variable, Variable]:
    """Draw the number of stages passed, where each is passed with probability ``exp(-hazard)``."""
    cumulative = hazards.cumsum(axis=-1)
    rng, reserve = standard_exponential(rng, size, cumulative[..., 0])
    return rng, (cumulative < reserve[..., None]).sum(axis=-1).astype("int64")


def log_stage_weights(eta: Variable, gamma: Variable) -> Variable:
    """Log probabilities of stopping at each stage, and last of passing them all."""
    log_hazard = eta + gamma
    zero = pt.zeros_like(log_hazard[..., :1])
    reached = pt.concatenate([zero, -pt.exp(log_hazard).cumsum(axis=-1)], axis=-1)
    return reached + pt.concatenate([CLOGLOG.log_event(log_hazard), zero], axis=-1)


def as_log_hazards(hazards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``eta`` and ``gamma`` that give these (draws, rows, stages) hazards under cloglog."""
    with np.errstate(divide="ignore"):
        return np.log(hazards), np.zeros_like(hazards[:, 0])
