"""`DiscreteSurvival`, for survival in whole periods, with its family and terms.

Periods count from 1 and stages from 0, so period ``k`` is stage ``k - 1``. The cloglog link is
conjugate, and so is logit where `DiscreteSurvivalFamily._kinds` finds that it pays. Otherwise
forests take the general path.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.models import all_or_nothing, as_float, register
from pymc_cloglog._pymc.records import add_data, add_record
from pymc_cloglog.data import read_event, read_periods
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.families.likelihoods import baselines, hazards
from pymc_cloglog.families.likelihoods.likelihood import FamilyRV, per_row, row_weights
from pymc_cloglog.families.likelihoods.links import (
    CLOGLOG,
    LOGIT,
    Link,
    LinkName,
    link_of,
    read_link,
)
from pymc_cloglog.families.likelihoods.spells import SpellTerm
from pymc_cloglog.families.likelihoods.stages import Periods, with_rows
from pymc_cloglog.families.protocol import (
    SURVIVAL_CURVES,
    Parameter,
    Quantity,
    register_family,
)
from pymc_cloglog.families.recipes import Recipe, recipe
from pymc_cloglog.families.terms import Kind, Slot, SlotValues, Term
from pymc_cloglog.families.thresholds import Interval, ThresholdTerm, kinds_that_gain
from pymc_cloglog.forests.ops import forests_in

MAX_PERIODS = 10_000  # It applies only if the number of periods is taken from the data.
# Under a logit, hard normal trees are sampled conjugately only if the average row is at risk for at
# most this many periods.
_FEW_PERIODS = 3


class DiscreteSurvivalRV(FamilyRV):
    """The Op of `DiscreteSurvival`.

    Its parameters are ``eta``, ``gamma``, ``event``, ``entry``, ``weights`` and the link's code.
    """

    name = "discrete_survival"
    extended_signature = "[rng],[size],(k),(s),(),(),(),()->[rng],()"
    _print_name = ("DiscreteSurvival", "\\operatorname{DiscreteSurvival}")
    options = (5,)

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        eta, gamma, *_, code = params
        rng, passed = hazards.draw_passed(rng, size, -link_of(code).log_no_event(eta + gamma))
        return rng, passed + 1


class DiscreteSurvival(pm.Discrete):
    """The period of an event: ``P(T = k | T >= k) = F(gamma_k + eta_k)``.

    Periods count from 1. Random draws are uncensored and start from period 1; a draw of one more
    than the number of periods has outlived them all.

    Parameters
    ----------
    eta : tensor_like
        The predictor, of shape ``(rows,)``, or ``(rows, periods)`` for a non-proportional model.
    gamma : tensor_like, optional
        The baseline of each period. By default ``{name}_gamma``, up to the last period observed.
        Its prior is centred on the average hazard, and is worth three events in all.
    event : array_like of bool
        Whether the event happened in the observed period. If not, the row survived through it.
    entry : array_like of int, optional
        The periods already survived on entering: a row is at risk in ``entry + 1`` onward.
    link : {"cloglog", "loglog", "logit", "probit"}
        ``F``, as in `Binary`. The default, ``1 - exp(-exp(x))``, gives proportional hazards, and
        is the fastest.
    observed : array_like of int, optional
        Each row's period of event or censoring.

    Returns
    -------
    TensorVariable
        The random variable, added to the model.

    References
    ----------
    Alam and Linero (2025). A unified Bayesian nonparametric framework for ordinal, survival, and
    density regression using the complementary log-log link. arXiv 2502.00606.

    Examples
    --------
    >>> with pm.Model():
    ...     t = pc.DiscreteSurvival("t", 0.0, event=[1, 1, 0], link="logit", observed=[1, 3, 3])
    """

    rv_type = DiscreteSurvivalRV
    rv_op = DiscreteSurvivalRV.rv_op

    @all_or_nothing
    def __new__(
        cls,
        name: str,
        eta: Any,
        gamma: Any = None,
        *,
        event: Any,
        entry: Any = None,
        link: LinkName = "cloglog",
        weights: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        periods = hazards.stages_implied(hazards.with_stage_axis(eta), gamma)
        rows = hazards.rows_of(observed, eta, gamma)
        if observed is not None:
            observed = rows.read_amounts(observed, _read_period)
        event = rows.read("event", True if event is None else event, read_event)
        entry = rows.read("entry", 0 if entry is None else entry, _read_entry)
        weights = rows.read_weights(weights)
        if observed is not None:
            period, happened, _, weight = _read_rows(rows.values)
            periods = _count_periods(period, periods)
        elif periods is None:
            raise ValueError("Without observed data, give a gamma with one entry for each period.")
        if gamma is None:
            per_event: Any = 1.0
            counts = np.ones(periods)
            if observed is not None:
                per_event = add_data(f"{name}_exposure_per_event", _exposure_per_event(rows.values))
                counts = np.bincount(period.astype(int), weight * happened, periods + 1)[1:]
            gamma = baselines.periods(name, read_link(link), counts, per_event)
        add_record(name, {"periods": periods, "link": link})
        data = {"event": event, "entry": entry, "weights": weights}
        rv = cls.dist(eta, hazards.per_stage(gamma, periods), link=link, size=rows.size, **data)
        return register(name, rv, observed, dims)

    @classmethod
    def dist(
        cls,
        eta: Any,
        gamma: Any,
        *,
        event: Any = True,
        entry: Any = 0,
        link: LinkName = "cloglog",
        weights: Any = 1,
        **kwargs: Any,
    ) -> Variable:
        eta = hazards.with_stage_axis(eta)
        gamma = hazards.per_stage(gamma, hazards.stages_implied(eta, gamma))
        data = map(as_float, (event, entry, weights))
        return super().dist([eta, gamma, *data, read_link(link).code], **kwargs)

    def support_point(rv: Any, *_: Any) -> Variable:
        return pt.ones_like(rv)

    def logp(
        value: Any, eta: Any, gamma: Any, event: Any, entry: Any, weights: Any, code: Any
    ) -> Variable:
        periods = gamma.shape[-1]
        happened = pt.neq(event, 0)
        stopped = happened & (value <= periods)
        logp = hazards.passage_logp(link_of(code), eta, gamma, entry, value - happened, stopped)
        return pt.switch((value <= entry) | (value > periods + 1), -np.inf, weights * logp)

    def logcdf(*_: Any) -> Variable:
        raise NotImplementedError(
            "DiscreteSurvival has no logcdf, so pm.Censored and pm.Truncated cannot take it. "
            "Give its own event= for censoring, and entry= for delayed entry."
        )


_read_period = partial(read_periods, argument="observed", first=1)
_read_entry = partial(read_periods, argument="entry", first=0)


def _read_rows(data: Mapping[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """Check the data, and return each row's period, event, entry and weight."""
    period = _read_period(data["observed"])
    event = read_event(per_row("event", data["event"], len(period)))
    entry = _read_entry(per_row("entry", data["entry"], len(period)))
    cure = "entry counts the periods survived before entering, so it is 0 from the start."
    refuse_rows(entry >= period, "entry is not before the observed period", cure)
    return period, event, entry, row_weights(data["weights"], len(period))


def _count_periods(period: np.ndarray, implied: int | None) -> int:
    """Return the model's number of periods, and refuse rows that are observed beyond it.

    That number is ``implied`` if the parameters have an axis of stages, and otherwise the last
    period observed.
    """
    if implied is None:
        cure = "Group the periods, or use PiecewiseExponential."
        refuse_rows(period > MAX_PERIODS, f"observed is beyond period {MAX_PERIODS:,}", cure)
        return int(period.max(initial=1))
    cure = "Give gamma and the forest one stage for each period."
    refuse_rows(period > implied, f"observed is beyond the model's {implied} periods", cure)
    return implied


def _exposure_per_event(data: Mapping[str, np.ndarray]) -> np.ndarray:
    period, event, entry, weights = _read_rows(data)
    return baselines.exposure_per_event(period - entry, event, weights)


@recipe("discrete survival")
def _distribution(*values: np.ndarray, link: LinkName) -> Periods:
    """Make the distribution from the draws of `DiscreteSurvivalFamily.parameters`.

    Those are ``eta`` and ``gamma`` under cloglog, and only their sum under any other link.
    """
    if (chosen := read_link(link)) is not CLOGLOG:
        values = hazards.as_log_hazards(chosen.hazard(with_rows(values[0])))
    return Periods(*values)


@register_family(DiscreteSurvivalRV)
class DiscreteSurvivalFamily(hazards.HazardFamily):
    data_names = ("event", "entry", "weights")
    followed = frozenset({"periods", "link"})

    @property
    def link(self) -> Link:
        *_, code = self.params
        return link_of(code)

    def term(self) -> Term | None:
        if self.link is CLOGLOG:
            return _DiscreteSurvivalTerm(*self.params[:2], **self.data)
        if self.link is LOGIT and not rvs_in_graph(list(self.data.values())):
            return _LogitHazardTerm(self._kinds(), *self.params[:2], **self.data)
        return None

    def _kinds(self) -> tuple[Kind, ...]:
        """Return the kinds of leaf to sample conjugately under a logit.

        Normal leaves need a latent variable for each row and period at risk. With many periods,
        only soft trees gain enough to repay that cost.
        """
        counts, weights = self._trials()
        is_smooth = any(v.owner.op.spec.header.smooth for v in forests_in([self.params[0]]))
        kinds = kinds_that_gain(counts, weights)
        if is_smooth or counts.sum() <= _FEW_PERIODS * weights.sum():
            return kinds
        return tuple(kind for kind in kinds if kind != "normal")

    def _trials(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted totals of periods survived and of events, and the rows' weights."""
        try:
            values = {key: present_value(x, key) for key, x in self.data.items()}
            period, event, entry, weights = _read_rows(values)
        except ValueError:
            # Only sampling needs valid outcomes, and the term's `prepare` then reports the fault.
            return np.ones(2), np.ones(1)
        return np.array([weights @ (period - entry - event), weights @ event]), weights

    @property
    def quantities(self) -> frozenset[Quantity]:
        return SURVIVAL_CURVES

    def parameters(self) -> list[Parameter]:
        if self.link is CLOGLOG:
            return super().parameters()
        eta, gamma, *_ = self.params
        by_period = eta + gamma
        return [Parameter(by_period, by_period.ndim == 2)]

    def moves_stages(self, key: str, was: Any, now: Any) -> bool:
        return key == "periods"

    @property
    def distribution(self) -> Recipe:
        return _distribution(link=self.fitted_link(self.link).name)

    def direction(self, slot: str, sign: float) -> str:
        return "earlier" if self.link.increasing == (sign > 0) else "later"

    def defaults(self, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {"exposure_per_event": _exposure_per_event(data)}


def _passages(data: Mapping[str, np.ndarray]) -> tuple[Any, ...]:
    """Return the arguments of `SpellTerm.follow_stages`.

    They are the number of periods, and each row's entry, last period survived, event and weight.
    """
    period, event, entry, weights = _read_rows(data)
    periods = int(data["stages"])
    # As in the random draws, the period after the last means outliving them all.
    outlived = period == periods + 1
    period, event = period - outlived, event & ~outlived
    return _count_periods(period, periods), entry, period - event, event, weights


class _DiscreteSurvivalTerm(SpellTerm):
    """Discrete survival under the cloglog link."""

    def prepare(self, **data: Any) -> None:
        self.follow_stages(*_passages(data))


class _LogitHazardTerm(ThresholdTerm):
    """Discrete survival under the logit link, with a trial for each row and period at risk."""

    def __init__(
        self, kinds: tuple[Kind, ...], eta: Variable, gamma: Variable, **data: Variable
    ) -> None:
        stages = pt.as_tensor(present_shape(gamma)[-1])
        super().__init__({"eta": Slot(eta + gamma, kinds)}, stages=stages, **data)

    def prepare(self, **data: Any) -> None:
        periods, *rows = _passages(data)
        entry, passed, event, weights = (x[:, None] for x in rows)
        stage = np.arange(periods)
        # Both arrays have shape (rows, periods).
        self._events = 1.0 * weights * event * (stage == passed)
        self._survived = 1.0 * weights * ((entry <= stage) & (stage < passed))

    def shape(self, slot: str) -> tuple[int, ...]:
        return self._events.shape

    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        return [Interval(self._events, 0.0, np.inf), Interval(self._survived, -np.inf, 0.0)]
