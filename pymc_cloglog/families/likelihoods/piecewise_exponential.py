"""`PiecewiseExponential`, for survival with a hazard that is constant within bins of time.

A model may have two sets of left edges. ``gamma`` has an entry for each of the ``bins``, and
``eta`` has a stage for each of the ``stage_bins``. They differ only if the default baseline has
split a bin in which the hazard changes sharply. For example, with ``stage_bins = [0, 4]`` and
``bins = [0, 1, 4]``, the first two entries of ``gamma`` share the first stage of ``eta``.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.models import all_or_nothing, as_float, register
from pymc_cloglog._pymc.records import Trace, add_data, add_record
from pymc_cloglog.data import read_event, read_lower_times, read_open_times, read_times
from pymc_cloglog.data.bins import FollowUp, equal_event_bins, split_uneven_bins
from pymc_cloglog.data.messages import refuse_rows, warn
from pymc_cloglog.data.ties import find_ties, read_in_steps, with_instant
from pymc_cloglog.families.likelihoods import baselines, hazards
from pymc_cloglog.families.likelihoods.likelihood import (
    FamilyRV,
    per_row,
    row_weights,
    standard_exponential,
)
from pymc_cloglog.families.likelihoods.links import CLOGLOG
from pymc_cloglog.families.likelihoods.spells import SpellTerm
from pymc_cloglog.families.likelihoods.stages import NO_STEPS, Bins
from pymc_cloglog.families.protocol import (
    SURVIVAL_CURVES,
    Parameter,
    Quantity,
    register_family,
)
from pymc_cloglog.families.recipes import Recipe, recipe
from pymc_cloglog.families.terms import Term

_NO_TIES = np.empty((0, 3))


class PiecewiseExponentialRV(FamilyRV):
    """The Op of `PiecewiseExponential`.

    Its parameters are ``eta``, ``gamma``, ``bins``, ``event``, ``entry``, ``upper``, ``weights``,
    ``ties`` and ``stage_bins``. If the last is empty or equals ``bins``, ``eta`` has those same
    bins. `data.ties` describes the ``ties``.
    """

    name = "piecewise_exponential"
    extended_signature = "[rng],[size],(k),(s),(b),(),(),(),(),(t,c),(f)->[rng],()"
    _print_name = ("PiecewiseExponential", "\\operatorname{PiecewiseExponential}")
    row_data: ClassVar = {"event": (3, 1), "entry": (4, 0), "upper": (5, np.inf), "weights": (6, 1)}

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        """Draw an Exp(1) variable, and return the time when the cumulative hazard reaches it."""
        eta, gamma, bins = _aligned(params)
        # A proportional hazard divides the variable instead, so the bins are summed only once.
        factor, eta = (pt.exp(eta), 0) if hazards.is_proportional(eta) else (pt.ones(1), eta)
        hazard, right = pt.exp(eta + gamma), _right_edges(bins)
        whole = hazard * pt.concatenate([pt.diff(bins), [0.0]])
        before = pt.concatenate([pt.zeros_like(whole[..., :1]), whole[..., :-1]], -1).cumsum(-1)
        rng, threshold = standard_exponential(rng, size, factor[..., 0] * hazard[..., 0])
        left = threshold[..., None] / factor - before
        return rng, pt.clip(left / hazard, 0, right - bins).sum(axis=-1)


class PiecewiseExponential(pm.Continuous):
    """An event time with hazard ``exp(gamma_k + eta_k)`` in the bin ``(bins[k], bins[k + 1]]``.

    The last bin has no end. Random draws are uncensored and start from time 0. Durations
    (``timedelta``) are read as days.

    An event at a tied time, as in whole years, is known only to lie between the event time before
    and its own. The model finds such times, and keeps them as ``{name}_ties``.

    Parameters
    ----------
    eta : tensor_like
        The predictor, of shape ``(rows,)``, or ``(rows, bins)`` for a non-proportional model.
    gamma : tensor_like, optional
        A log baseline hazard for each bin. By default ``{name}_gamma``, whose prior is worth a few
        events in all and suits any unit of time. Where the hazard changes sharply within one of
        the default bins, that baseline splits the bin. The parts share one stage of ``eta``.
        Tied events at time 0 get a very short first part, whatever the bins.
    bins : array_like, optional
        Left edges, from 0. By default from `time_bins`. The model keeps the edges of
        ``gamma`` as ``{name}_bins``, and where they may differ those of the stages as
        ``{name}_stage_bins``.
    stage_bins : array_like, optional
        The left edges of the stages of ``eta``, if ``gamma`` has finer ``bins``. They must be among
        the ``bins``, and no bin is then split. With both from a trace's ``constant_data``, the
        model has the very bins that the trace was sampled with.
    event : array_like of bool, optional
        False where the row is right-censored. By default every row is an event, except those
        whose ``upper`` is infinite or missing.
    entry : array_like, optional
        When each row came under observation.
    upper : array_like, optional
        Where it is finite and above the observed time, the event lies in ``(time, upper]``,
        whatever ``event`` says. Left censoring is a time of 0.
    observed : array_like, optional
        Each row's time of event or censoring.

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
    ...     t = pc.PiecewiseExponential("t", 0.0, event=[1, 1, 0], observed=[0.4, 2.1, 3.0])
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
        stage_bins: Any = None,
        event: Any = None,
        entry: Any = None,
        upper: Any = None,
        weights: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        rows = hazards.rows_of(observed, eta, gamma)
        given_upper = upper is not None
        upper = rows.read("upper", upper if given_upper else np.inf, _read_upper)
        if observed is not None:
            reader = partial(read_lower_times, upper=rows.values["upper"])
            observed = rows.read_amounts(observed, reader)
        if event is None:
            event = _is_finite(upper) if given_upper else True
        event = rows.read("event", event, read_event)
        entry = rows.read("entry", 0.0 if entry is None else entry, _read_entry)
        weights = rows.read_weights(weights)
        times = None if observed is None else _read_rows(rows.values)
        edges, finer = _both_bins(hazards.with_stage_axis(eta), gamma, bins, stage_bins, times)

        has_both = stage_bins is not None
        data = {"event": event, "entry": entry, "upper": upper, "weights": weights}
        used = finer if gamma is None or has_both else edges
        ties, steps = (_NO_TIES, NO_STEPS) if times is None else find_ties(times, used)
        has_instant = bool(np.any(ties[:, 1] == 0))
        record = {"both_bins": has_both, "steps": steps.tolist(), "instant": has_instant}
        add_record(name, {"default_bins": bins is None} | {k: v for k, v in record.items() if v})
        if len(ties):
            data["ties"] = add_data(f"{name}_ties", ties)
        if gamma is None:
            gamma, data["bins"] = _default_baseline(name, edges, finer, times, has_instant)
            has_both |= len(finer) > len(edges)
            has_both |= hazards.stages_implied(hazards.with_stage_axis(eta), None) is not None
        else:
            data["bins"] = add_data(f"{name}_bins", used)
            if not has_both:
                _warn_of_uneven_bins(as_float(gamma), np.setdiff1d(finer, edges))
        if has_both:
            data["stage_bins"] = add_data(f"{name}_stage_bins", edges.copy())
        rv = cls.dist(eta, gamma, size=rows.size, **data)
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
        ties: Any = _NO_TIES,
        stage_bins: Any = None,
        **kwargs: Any,
    ) -> Variable:
        eta = hazards.with_stage_axis(eta)
        stages = hazards.stages_implied(eta, gamma) if stage_bins is None else None
        edges = _read_bins(bins, stages, None)
        if event is None:
            event = True if upper is None else _is_finite(upper)
        bins = bins if isinstance(bins, Variable) else edges
        upper = np.inf if upper is None else upper
        data = [bins, event, entry, upper, weights, ties, () if stage_bins is None else stage_bins]
        gamma = hazards.per_stage(gamma, len(edges))
        return super().dist([eta, gamma, *map(as_float, data)], **kwargs)

    def support_point(rv: Any, size: Any, eta: Any, gamma: Any, *_: Any) -> Variable:
        return pt.zeros_like(rv) + pt.exp(-eta[..., 0] - gamma[..., 0])

    def logp(
        value: Any,
        eta: Any,
        gamma: Any,
        bins: Any,
        event: Any,
        entry: Any,
        upper: Any,
        weights: Any,
        ties: Any,
        stage_bins: Any,
    ) -> Variable:
        eta, gamma, bins = _aligned([eta, gamma, bins, stage_bins])
        is_impossible, width = (value < entry) | pt.isinf(value), as_float(1)
        if ties.type.shape[0] != 0:
            entry, value, upper, width = read_in_steps(ties, entry, value, upper, event > 0, pt)
        # A row survives from `entry` to `value`. Then it has its event somewhere in an interval, or
        # has it exactly at `value`, or is censored, which adds nothing.
        is_interval = _is_finite(upper) & (upper > value)
        interval = _overlap(bins, value, pt.switch(is_interval, upper, 0))
        within = pt.switch(is_interval, hazards.hazard_over(eta, gamma, interval), 1)
        left_edges = pt.set_subtensor(bins[0], -1)  # This puts a time of 0 in the first bin.
        ends_in = (value[..., None] > left_edges) & (value[..., None] <= _right_edges(bins))
        exact = event * hazards.log_hazard_in(eta, gamma, ends_in)
        # A tied event's chance is divided by the width of its step. That constant keeps the log
        # likelihood comparable with that of a model which reads the time as exact.
        ending = pt.switch(is_interval, CLOGLOG.log_event(pt.log(within)) - pt.log(width), exact)
        logp = ending - hazards.hazard_over(eta, gamma, _overlap(bins, entry, value))
        return pt.switch(is_impossible, -np.inf, weights * logp)

    def logccdf(value: Any, *params: Any) -> Variable:
        *_, weights, _ties, _stage_bins = params
        return pt.switch(pt.isposinf(value), -np.inf, -weights * _hazard_until(value, *params))

    def logcdf(value: Any, *params: Any) -> Variable:
        *_, weights, _ties, _stage_bins = params
        hazard = _hazard_until(value, *params)
        logcdf = weights * CLOGLOG.log_event(pt.log(pt.switch(hazard > 0, hazard, 1)))
        return pt.switch(pt.isposinf(value), 0, pt.switch(hazard > 0, logcdf, -np.inf))


def _hazard_until(value: Variable, *params: Variable) -> Variable:
    """Return the cumulative hazard from entry to ``value``, or 0 for an infinite ``value``."""
    eta, gamma, bins = _aligned(params)
    value = pt.switch(pt.isinf(value), 0, value)
    *_, entry, _upper, _weights, _ties, _stage_bins = params
    return hazards.hazard_over(eta, gamma, _overlap(bins, entry, value))


def _aligned(params: Sequence[Variable]) -> tuple[Variable, Variable, Variable]:
    """Return ``eta``, ``gamma`` and the left edges from the Op's parameters, all on the same bins.

    Those are the bins for which ``gamma`` has one entry each, which are normally ``bins``. But a
    saved trace may come from a model that split no bin. Its draws of ``gamma`` are then shorter
    than ``bins``, and belong to ``stage_bins``. So the graph chooses by the length of ``gamma``.
    """
    eta, gamma, bins, *_, stage_bins = params
    if stage_bins.type.shape[-1] == 0:
        return eta, gamma, bins
    n, both = bins.shape[0], pt.concatenate([bins, stage_bins])
    on_bins = pt.eq(gamma.shape[-1], n)
    edges = both[pt.switch(on_bins, 0, n) : pt.switch(on_bins, n, both.shape[0])]
    return _by_bin(eta, edges, stage_bins), gamma, edges


def _by_bin(eta: Variable, bins: Variable, stage_bins: Variable) -> Variable:
    """Repeat each stage of ``eta`` for the ``bins`` within it, unless the two are equally many."""
    if hazards.is_proportional(eta):
        return eta
    n, stage = bins.shape[0], (bins[:, None] >= stage_bins).sum(axis=1) - 1
    return eta[..., pt.switch(pt.eq(n, stage_bins.shape[0]), pt.arange(n), stage)]


def _is_finite(upper: Any) -> Any:
    return upper < np.inf if isinstance(upper, Variable) else np.isfinite(upper)


def _right_edges(bins: Variable) -> Variable:
    return pt.concatenate([bins[1:], [np.inf]])


def _overlap(bins: Variable, start: Variable, end: Variable) -> Variable:
    """Return the time that each row's ``(start, end]`` spends in each bin, as (rows, bins)."""
    end, start = pt.minimum(end[..., None], _right_edges(bins)), pt.maximum(start[..., None], bins)
    return pt.maximum(end - start, 0)


_read_time = partial(read_times, argument="observed")
_read_entry = partial(read_times, argument="entry")
_read_upper = partial(read_open_times, argument="upper")


def _read_rows(data: Mapping[str, np.ndarray]) -> FollowUp:
    """Check the data, and return them with one entry for each row."""
    time = _read_time(data["observed"])
    entry = _read_entry(per_row("entry", data["entry"], len(time)))
    upper = _read_upper(per_row("upper", data["upper"], len(time)))
    event = read_event(per_row("event", data["event"], len(time)))
    refuse_rows(entry > time, "entry is after the observed time", "Measure both from one origin.")
    cure = "Give an infinite upper to rows that are not interval-censored."
    refuse_rows(upper < time, "upper is before the observed time", cure)
    upper = np.where(np.isfinite(upper), upper, time)
    return FollowUp(
        entry, time, upper, event | (upper > time), row_weights(data["weights"], len(time))
    )


def _both_bins(
    eta: Variable, gamma: Any, bins: Any, stage_bins: Any, times: FollowUp | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the left edges of the stages, and the finer ones that a baseline should have.

    Edges that the user gave are split only if they come alone. Unless they equal the default ones,
    they gain only a bin for tied events at time 0.
    """
    if stage_bins is None:
        edges = _read_bins(bins, hazards.stages_implied(eta, gamma), times)
        if times is None:
            return edges, edges
        finer = with_instant(edges, times)
        if bins is None or _are_default(edges, times):
            finer = split_uneven_bins(finer, times, len(edges) + 1)
        return edges, finer
    if bins is None:
        raise ValueError("stage_bins needs bins too. If the two are the same, give only bins.")
    edges = _read_bins(stage_bins, hazards.stages_implied(eta, None), None, "stage_bins")
    finer = _read_bins(bins, hazards.stages_implied(hazards.with_stage_axis(0.0), gamma), None)
    if not np.isin(edges, finer).all():
        raise ValueError(
            f"Every edge of stage_bins must be among the bins, which lack "
            f"{np.setdiff1d(edges, finer)}. Pass bins=np.union1d(bins, stage_bins)."
        )
    return edges, finer


def _are_default(edges: np.ndarray, times: FollowUp) -> bool:
    """Return whether these edges are the default bins, or those of ``time_bins(time, event)``.

    The two can differ, because that call knows nothing of entry times, intervals or weights.
    """
    plain = FollowUp(0 * times.time, times.time, times.time, times.event, np.ones(len(times.time)))
    return any(np.array_equal(edges, equal_event_bins(rows, None)) for rows in (times, plain))


def _default_baseline(
    name: str, edges: np.ndarray, finer: np.ndarray, times: FollowUp | None, has_instant: bool
) -> tuple[Variable, Variable]:
    """Add the default ``gamma`` and the ``pm.Data`` of its bins to the model, and return both.

    ``edges`` are the bins of the stages, and ``finer`` are the same after any splitting.
    """
    per_event: Any = 1.0
    if times is not None:
        per_event = add_data(f"{name}_exposure_per_event", _exposure_per_event(times))
    bins = add_data(f"{name}_bins", finer)
    # A saved trace may hold the bins unsplit, and PyMC distrusts draws whose prior reads data that
    # have changed. So the prior reads split bins as a constant, and not from the pm.Data.
    for_prior = bins if len(finer) == len(edges) else pt.as_tensor(finer)
    return baselines.time_bins(name, for_prior, len(finer), per_event, has_instant), bins


def _warn_of_uneven_bins(gamma: Variable, missing: np.ndarray) -> None:
    """Warn if a user's random baseline lacks the edges ``missing``, which the default would add."""
    if len(missing) and gamma.ndim and rvs_in_graph(gamma):
        warn(
            "The hazard changes sharply within the bins, so curves will be biased there. "
            f"Leave gamma to its default, or add edges: bins=np.union1d(bins, {missing.tolist()})."
        )


def _read_bins(
    bins: Any, stages: int | None, times: FollowUp | None, argument: str = "bins"
) -> np.ndarray:
    """Return the checked left edges: the user's ``bins``, or else the default for these ``times``.

    ``stages`` is the number of bins that the shapes of ``eta`` and ``gamma`` require, if they do.
    """
    if bins is None and times is None:
        raise ValueError("Without observed data, give bins=.")
    if bins is None and times is not None:
        bins = equal_event_bins(times, stages)
    if isinstance(bins, Integral):
        raise TypeError(f"{argument} must be left edges: pass pc.time_bins(time, event, {bins}).")
    edges = read_times(present_value(bins, argument), argument)
    if not len(edges) or edges[0] != 0 or np.any(np.diff(edges) <= 0):
        raise ValueError(
            f"{argument} must be left edges that start with 0 and increase, but are {edges}."
        )
    if stages not in (None, len(edges)):
        raise ValueError(
            f"There are {len(edges)} {argument}, but eta or gamma has {stages} stages. Make the "
            "bins first, with bins = pc.time_bins(time, event), and use len(bins) stages."
        )
    return edges


def _exposure_per_event(times: FollowUp) -> np.ndarray:
    return baselines.exposure_per_event(times.middle - times.entry, times.event, times.weights)


_distribution = recipe("piecewise exponential")(Bins)


@register_family(PiecewiseExponentialRV)
class PiecewiseExponentialFamily(hazards.HazardFamily):
    directions: ClassVar = {"eta": "earlier", "gamma": "earlier"}
    data_names = ("bins", "event", "entry", "upper", "weights", "ties")
    from_trace = ("bins", "stage_bins")
    followed = frozenset({*from_trace, "default_bins", "steps", "instant"})

    def fitted_data(self, idata: Trace) -> dict[str, np.ndarray]:
        """Return the trace's bins. If it has no ``stage_bins``, they equal its ``bins``."""
        fitted = super().fitted_data(idata)
        if "bins" in fitted and self.derived("stage_bins") is not None:
            fitted.setdefault("stage_bins", fitted["bins"])
        return fitted

    def moves_stages(self, key: str, was: Any, now: Any) -> bool:
        return key == "bins"

    def reads_alike(self, key: str, was: Any) -> bool:
        """Accept the keys that change no draw's meaning, and bins that `_aligned` can read."""
        unsplit = present_value(self.params[-1], "stage_bins")
        return key in ("default_bins", "steps", "instant") or np.array_equal(was, unsplit)

    @property
    def any_length(self) -> list[Variable]:
        return self.baseline if self.derived("stage_bins") is not None else []

    def term(self) -> Term:
        eta, gamma, bins, *_, stage_bins = self.params
        if present_shape(stage_bins)[0] not in (0, present_shape(bins)[0]):
            eta = _by_bin(eta, bins, stage_bins)
        return _PiecewiseExponentialTerm(eta, gamma, **self.data)

    @property
    def quantities(self) -> frozenset[Quantity]:
        return SURVIVAL_CURVES | {"mean"}

    def parameters(self) -> list[Parameter]:
        eta, gamma, edges = _aligned(self.params)
        return [*(Parameter(x, x.ndim == 2) for x in (eta, gamma)), Parameter(edges, False)]

    @property
    def distribution(self) -> Recipe:
        steps = self.record.get("steps")
        return _distribution(steps=np.array(steps)) if steps else _distribution()

    def defaults(self, data: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        times = _read_rows(data)
        # With both sets of bins, the user chose every edge.
        found = {} if self.record.get("both_bins") else self._default_bins(times, data["bins"])
        ties, _ = find_ties(times, found.get("bins", data["bins"]))
        return found | {"exposure_per_event": _exposure_per_event(times), "ties": ties}

    def _default_bins(self, times: FollowUp, bins: np.ndarray) -> dict[str, np.ndarray]:
        """Choose the bins and the stages' bins again, as many of each as the model has."""
        n, stage_bins = len(bins), present_value(self.params[-1], "stage_bins")
        edges = stage_bins if len(stage_bins) else bins
        if self.record.get("default_bins"):
            edges = _padded(equal_event_bins(times, len(edges)), len(edges), times)
        finer = edges
        if self.record.get("instant") and n > len(edges):
            finer = np.union1d(edges, bins[1])
        finer = split_uneven_bins(finer, times, n - len(finer))
        return {"bins": _padded(finer, n, times), "stage_bins": edges}


def _padded(edges: np.ndarray, n: int, times: FollowUp) -> np.ndarray:
    """Extend the edges to ``n``, with bins that lie beyond all the ``times``.

    A subset of the rows may give fewer bins than the model has, but the model's shapes are fixed.
    """
    end = 2 * max(times.upper[times.weights > 0].max(initial=0), edges[-1]) + 1
    return np.append(edges, end * np.arange(1, n - len(edges) + 1))


class _PiecewiseExponentialTerm(SpellTerm):
    def prepare(self, **data: Any) -> None:
        rows = _read_rows(data)
        entry, time, upper, _ = read_in_steps(data["ties"], *rows[:4])
        rows = rows._replace(entry=entry, time=time, upper=upper)
        self.follow(_read_bins(data["bins"], int(data["stages"]), None), rows)
