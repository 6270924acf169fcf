"""Survival in continuous time, with a hazard that is constant within bins."""

from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog._graph.models import all_or_nothing
from pymc_cloglog._graph.records import add_data, add_record
from pymc_cloglog._graph.variables import as_float, register
from pymc_cloglog.data import read_event, read_open_times, read_times, time_bins
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.families import baselines, hazards
from pymc_cloglog.families.likelihood import FamilyRV, per_row, standard_exponential, whole_weights
from pymc_cloglog.families.links import CLOGLOG
from pymc_cloglog.families.loggamma import LogGamma
from pymc_cloglog.families.predictive import Bins
from pymc_cloglog.families.protocol import (
    SURVIVAL_CURVES,
    Parameter,
    Quantity,
    register_family,
)
from pymc_cloglog.families.spells import SpellTerm, make_spells
from pymc_cloglog.families.terms import Term, repeated_rows


class PiecewiseExponentialRV(FamilyRV):
    """Of ``eta``, ``gamma``, ``bins``, ``event``, ``entry``, ``upper`` and ``weights``."""

    name = "piecewise_exponential"
    extended_signature = "[rng],[size],(k),(s),(s),(),(),(),()->[rng],()"
    _print_name = ("PiecewiseExponential", "\\operatorname{PiecewiseExponential}")

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        eta, gamma, bins = params[:3]
        hazard, right = pt.exp(eta + gamma), _right_edges(bins)
        whole = hazard * pt.concatenate([pt.diff(bins), [0.0]])
        before = pt.concatenate([pt.zeros_like(whole[..., :1]), whole[..., :-1]], -1).cumsum(-1)
        rng, reserve = standard_exponential(rng, size, hazard[..., 0])
        return rng, pt.clip((reserve[..., None] - before) / hazard, 0, right - bins).sum(axis=-1)


class PiecewiseExponential(pm.Continuous):
    """An event time with hazard ``exp(gamma_k + eta_k)`` in the bin ``(bins[k], bins[k + 1]]``.

    The last bin has no end. Random draws are uncensored and start from time 0. Durations
    (``timedelta``) are read as days.

    Parameters
    ----------
    name : str
    eta : tensor_like
        The predictor, of shape ``(rows,)``, or ``(rows, bins)`` for a non-proportional model.
    gamma : tensor_like, optional
        A log baseline hazard for each bin. By default ``{name}_gamma``, which is
        ``LogGamma(1, total exposure / events)`` and so suits any unit of time.
    bins : array_like, optional
        Left edges, from 0. By default from `time_bins`. The model keeps them as ``{name}_bins``.
    event : array_like of bool, optional
        False where the row is right-censored. By default every row is an event, except those
        whose ``upper`` is infinite or missing.
    entry : array_like, optional
        When each row came under observation.
    upper : array_like, optional
        Where it is finite and above the observed time, the event lies in ``(time, upper]``,
        whatever ``event`` says. Left censoring is a time of 0.
    weights : array_like of int, optional
        Frequency weights.
    observed : array_like, optional
    dims : str, optional
    """

    rv_type = PiecewiseExponentialRV
    rv_op = PiecewiseExponentialRV.rv_op

    @all_or_nothing
    def __new__(
        cls,
        name: str,
        eta: Any,
        gamma: Any = None,
        *,
        bins: Any = None,
        event: Any = None,
        entry: Any = None,
        upper: Any = None,
        weights: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        stages = hazards.stages_implied(hazards.with_stage_axis(eta), gamma)
        rows = hazards.rows_of(observed, eta, gamma)
        if observed is not None:
            observed = rows.read("observed", observed, _read_time)
        given_upper = upper is not None
        upper = rows.read("upper", upper if given_upper else np.inf, _read_upper)
        if event is None:
            event = _is_finite(upper) if given_upper else True
        event = rows.read("event", event, read_event)
        entry = rows.read("entry", 0.0 if entry is None else entry, _read_entry)
        weights = rows.read_weights(weights)
        times = None if observed is None else _checked(rows.values)
        edges = _read_bins(bins, stages, times)

        rate: Any = 1.0
        if times is not None and gamma is None:
            rate = _exposure_per_event(times)
            rate = add_data(f"{name}_exposure_per_event", rate)
        if gamma is None:
            dim = baselines.stage_dim(name, range(len(edges)))
            gamma = LogGamma(f"{name}_gamma", 1.0, rate, shape=len(edges), dims=dim)
        add_record(name, {"default_bins": bins is None})
        edges = pt.specify_shape(add_data(f"{name}_bins", edges), len(edges))
        censoring = {"event": event, "entry": entry, "upper": upper}
        rv = cls.dist(eta, gamma, bins=edges, weights=weights, size=rows.size, **censoring)
        return register(name, rv, observed, dims)

    @classmethod
    def dist(
        cls,
        eta: Any,
        gamma: Any,
        *,
        bins: Any,
        event: Any = None,
        entry: Any = 0.0,
        upper: Any = None,
        weights: Any = 1,
        **kwargs: Any,
    ) -> Variable:
        eta = hazards.with_stage_axis(eta)
        edges = _read_bins(bins, hazards.stages_implied(eta, gamma), None)
        if event is None:
            event = True if upper is None else _is_finite(upper)
        data = [bins if isinstance(bins, Variable) else edges, event, entry]
        data += [np.inf if upper is None else upper, weights]
        gamma = hazards.per_stage(gamma, len(edges))
        return super().dist([eta, gamma, *map(as_float, data)], **kwargs)

    def support_point(rv: Any, size: Any, eta: Any, gamma: Any, *_: Any) -> Variable:
        return pt.zeros_like(rv) + pt.exp(-(eta + gamma)[..., 0])

    def logp(
        value: Any,
        eta: Any,
        gamma: Any,
        bins: Any,
        event: Any,
        entry: Any,
        upper: Any,
        weights: Any,
    ) -> Variable:
        interval = _is_finite(upper) & (upper > value)
        within = hazards.hazard_over(
            eta, gamma, _overlap(bins, value, pt.switch(interval, upper, 0))
        )
        ends_in = (value[..., None] > pt.set_subtensor(bins[0], -1)) & (
            value[..., None] <= _right_edges(bins)
        )
        exact = event * hazards.log_hazard_in(eta, gamma, ends_in)
        ending = pt.switch(
            interval, CLOGLOG.log_event(pt.log(pt.switch(interval, within, 1))), exact
        )
        logp = ending - hazards.hazard_over(eta, gamma, _overlap(bins, entry, value))
        return pt.switch((value < entry) | pt.isinf(value), -np.inf, weights * logp)


def _is_finite(upper: Any) -> Any:
    return upper < np.inf if isinstance(upper, Variable) else np.isfinite(upper)


def _right_edges(bins: Variable) -> Variable:
    return pt.concatenate([bins[1:], [np.inf]])


def _overlap(bins: Variable, start: Variable, end: Variable) -> Variable:
    """The time that ``(start, end]`` spends in each bin."""
    end, start = pt.minimum(end[..., None], _right_edges(bins)), pt.maximum(start[..., None], bins)
    return pt.maximum(end - start, 0)


_read_time = partial(read_times, argument="observed")
_read_entry = partial(read_times, argument="entry")
_read_upper = partial(read_open_times, argument="upper")


class _Times(NamedTuple):
    entry: np.ndarray
    time: np.ndarray
    upper: np.ndarray  # equal to `time` unless the row is interval-censored
    event: np.ndarray  # true also for the interval-censored
    weights: np.ndarray

    @property
    def middle(self) -> np.ndarray:
        return self.time + (self.upper - self.time) / 2


def _checked(data: Mapping[str, np.ndarray]) -> _Times:
    time = _read_time(data["observed"])
    entry = _read_entry(per_row("entry", data["entry"], len(time)))
    upper = _read_upper(per_row("upper", data["upper"], len(time)))
    event = read_event(per_row("event", data["event"], len(time)))
    refuse_rows(entry > time, "entry is after the observed time", "Measure both from one origin.")
    cure = "Give an infinite upper to rows that are not interval-censored."
    refuse_rows(upper < time, "upper is before the observed time", cure)
    upper = np.where(np.isfinite(upper), upper, time)
    return _Times(
        entry, time, upper, event | (upper > time), whole_weights(data["weights"], len(time))
    )


def _default_bins(times: _Times, n: int | None) -> np.ndarray:
    """Bins that neither repeating a row nor splitting one in two would change."""
    events = times.middle[repeated_rows(times.weights * times.event)]
    subjects = max(times.weights @ (times.entry == 0), len(events))
    return time_bins(
        np.pad(events, (0, subjects - len(events))), np.arange(subjects) < len(events), n
    )


def _read_bins(bins: Any, stages: int | None, times: _Times | None) -> np.ndarray:
    if bins is None and times is None:
        raise ValueError("Without observed data, give bins=.")
    if bins is None and times is not None:
        bins = _default_bins(times, stages)
    if isinstance(bins, Integral):
        raise TypeError(f"bins must be left edges: pass pc.time_bins(time, event, {bins}).")
    edges = read_times(present_value(bins, "bins"), "bins")
    if not len(edges) or edges[0] != 0 or np.any(np.diff(edges) <= 0):
        raise ValueError(
            f"bins must be left edges that start with 0 and increase, but are {edges}."
        )
    if stages not in (None, len(edges)):
        raise ValueError(
            f"There are {len(edges)} bins, but eta or gamma has {stages} stages. Make the bins "
            "first, with bins = pc.time_bins(time, event), and use len(bins) stages."
        )
    return edges


def _exposure_per_event(times: _Times) -> np.ndarray:
    return baselines.exposure_per_event(times.middle - times.entry, times.event, times.weights)


@register_family(PiecewiseExponentialRV)
class PiecewiseExponentialFamily(hazards.HazardFamily):
    directions: ClassVar = {"eta": "earlier", "gamma": "earlier"}
    data_names = ("bins", "event", "entry", "upper", "weights")

    def term(self) -> Term:
        return _PiecewiseExponentialTerm(*self.params[:2], **self.data)

    @property
    def quantities(self) -> frozenset[Quantity]:
        return SURVIVAL_CURVES | {"mean"}

    def parameters(self) -> list[Parameter]:
        return [*super().parameters(), Parameter(self.params[2], False)]

    def distribution(self, *values: np.ndarray) -> Bins:
        return Bins(*values)

    def defaults(self, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        times = _checked(data)
        rate = _exposure_per_event(times)
        if not self.record.get("default_bins"):
            return {"exposure_per_event": rate}
        bins = _default_bins(times, len(data["bins"]))
        # Ties may leave fewer bins than the model has. Idle ones after the last row make it up.
        end = 2 * times.upper[times.weights > 0].max(initial=0) + 1
        idle = end * np.arange(1, len(data["bins"]) - len(bins) + 1)
        return {"exposure_per_event": rate, "bins": np.append(bins, idle)}


class _PiecewiseExponentialTerm(SpellTerm):
    def prepare(self, **data: Any) -> None:
        times = _checked(data)
        self.n_rows = len(times.time)
        self.spells = make_spells(_read_bins(data["bins"], int(data["stages"]), None), *times)
