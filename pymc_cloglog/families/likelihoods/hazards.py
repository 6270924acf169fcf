"""What the likelihoods with stages share: a base family, and formulas in PyTensor.

A row passes through the stages in order. Under the default link, its log hazard of stopping in
stage ``k`` is ``eta_k + gamma_k``, where ``eta`` is the predictor and ``gamma`` is the baseline.

After `with_stage_axis`, ``eta`` has shape (rows, stages), or (rows, 1) if the hazards are
proportional, or (1,) if it is a scalar. ``gamma`` has shape (stages,), or (rows, stages) if it is
stratified.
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
    # The names of the data that directly follow `eta` and `gamma` among the parameters, in order.
    data_names: ClassVar[tuple[str, ...]] = ()

    @property
    def weights(self) -> Variable:
        return self.data["weights"]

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
            return None  # The lengths differ, because set_data has replaced only some of them.
        time, entry, upper, weights = np.broadcast_arrays(*values)
        return entry[weights > 0], np.where(np.isfinite(upper), upper, time)[weights > 0]

    def fitted_link(self, *usable: Link) -> Link:
        """Return the link in the `record`, which is the trace's link when predicting.

        ``usable`` lists the model's link, and then any other link whose draws the model's
        parameters can still be evaluated for. If the trace has a link outside that list, this
        raises an error.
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
    """Return ``eta`` as a tensor that ends in an axis of stages. If it has none, one is added."""
    eta = as_float(eta)
    if eta.ndim > 2:
        raise ValueError(f"eta must have shape (rows,) or (rows, stages), but has {eta.ndim} axes.")
    return eta if eta.ndim == 2 else eta[..., None]


def is_proportional(eta: Variable) -> bool:
    """Return whether ``eta`` is the same in every stage, judging by its static shape."""
    return eta.type.broadcastable[-1]


def stages_implied(eta: Variable, gamma: Any) -> int | None:
    """Return the number of stages in ``eta`` or ``gamma``, or None if neither says."""
    in_eta = None if is_proportional(eta) else present_shape(eta)[-1]
    if gamma is None or as_float(gamma).ndim == 0:
        return in_eta
    in_gamma = present_shape(as_float(gamma))[-1]
    if in_eta not in (None, in_gamma):
        raise ValueError(f"eta has {in_eta} stages, but gamma has {in_gamma}. They must agree.")
    return in_gamma


def rows_of(observed: Any, eta: Any, gamma: Any) -> RowArguments:
    """Return a reader that checks per-row arguments against ``eta`` and a stratified ``gamma``."""
    if gamma is not None and as_float(gamma).ndim == 2:
        return RowArguments(observed, eta=as_float(eta), gamma=as_float(gamma))
    return RowArguments(observed, eta=as_float(eta))


def per_stage(values: Any, stages: int | None) -> Variable:
    """Return ``values`` as a tensor with an axis of stages. A scalar is repeated for each stage."""
    values = as_float(values)
    if values.ndim > 2:
        raise ValueError("gamma must have shape (stages,) or (rows, stages).")
    return values if values.ndim else pt.full(stages or 1, values)


def hazard_over(eta: Variable, gamma: Variable, exposure: Variable) -> Variable:
    """Return each row's cumulative hazard, ``sum_k exposure_k exp(gamma_k + eta_k)``.

    ``exposure`` is the time at risk, as (rows, stages). Proportional hazards take a shortcut, with
    only one ``exp`` for each row.
    """
    if is_proportional(eta):
        return pt.exp(eta[..., 0]) * (exposure * pt.exp(gamma)).sum(axis=-1)
    return (exposure * pt.exp(eta + gamma)).sum(axis=-1)


def log_hazard_in(eta: Variable, gamma: Variable, chosen: Variable) -> Variable:
    """Return each row's ``gamma_k + eta_k`` at the stage that the mask ``chosen`` marks.

    ``chosen`` has shape (rows, stages).
    """
    if is_proportional(eta):
        return eta[..., 0] + (chosen * gamma).sum(axis=-1)
    return (chosen * (eta + gamma)).sum(axis=-1)


def passage_logp(
    link: Link, eta: Variable, gamma: Variable, entered: Any, passed: Variable, stopped: Variable
) -> Variable:
    """Return the log probability of each row's passage through discrete stages.

    Stages count from 0. A row passes the stages ``entered`` to ``passed - 1``. Where ``stopped`` is
    true, it then stops in stage ``passed``. These three arguments have shape (rows,).

    For example, with ``entered=0``, ``passed=2`` and ``stopped=True``, the probability is
    ``(1 - F_0) (1 - F_1) F_2``, where ``F_k`` is the link's ``F(eta_k + gamma_k)``.
    """
    stage, passed = pt.arange(gamma.shape[-1]), passed[..., None]
    at_risk = (stage >= pt.as_tensor(entered)[..., None]) & (stage < passed)
    stop = link.log_event(log_hazard_in(eta, gamma, pt.eq(stage, passed)))
    if link is CLOGLOG:
        return pt.switch(stopped, stop, 0.0) - hazard_over(eta, gamma, at_risk)
    return pt.switch(stopped, stop, 0.0) + (at_risk * link.log_no_event(eta + gamma)).sum(axis=-1)


def draw_passed(rng: Variable, size: Variable, hazards: Variable) -> tuple[Variable, Variable]:
    """Return the next ``rng``, and a draw of the number of stages that each row passes.

    ``hazards`` has shape (rows, stages), and a stage is passed with probability ``exp(-hazard)``.
    So a row goes on until its cumulative hazard reaches an Exp(1) variable.
    """
    cumulative = hazards.cumsum(axis=-1)
    rng, threshold = standard_exponential(rng, size, cumulative[..., 0])
    return rng, (cumulative < threshold[..., None]).sum(axis=-1).astype("int64")


def log_stage_weights(eta: Variable, gamma: Variable) -> Variable:
    """Return the log probabilities of stopping in each stage, and last of passing them all.

    The link is cloglog, and the result has shape (rows, stages + 1).
    """
    log_hazard = eta + gamma
    zero = pt.zeros_like(log_hazard[..., :1])
    reached = pt.concatenate([zero, -pt.exp(log_hazard).cumsum(axis=-1)], axis=-1)
    return reached + pt.concatenate([CLOGLOG.log_event(log_hazard), zero], axis=-1)


def as_log_hazards(hazards: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``eta`` that gives these hazards under cloglog, and a ``gamma`` of zeros.

    ``hazards`` has shape (draws, rows, stages). This lets `stages.Stages` predict for any link.
    """
    with np.errstate(divide="ignore"):
        return np.log(hazards), np.zeros_like(hazards[:, 0])
