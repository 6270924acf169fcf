"""`Ordinal` and `Binary`, with their families and terms.

``K`` classes have ``K - 1`` stages, and a row's class says how many of them it passes. A binary
outcome is the case of one stage. The link decides how the likelihood is sampled:

- Under cloglog and loglog, it is conjugate with log-gamma priors, through `OrdinalTerm`. The
  exception is a model that is written as a sequential logit. See `OrdinalFamily._sequential_term`.
- Under logit, if it is proportional, it is conjugate for the leaves that `kinds_that_gain` names.
- Otherwise forests take the general path.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import Constant, Variable, graph_inputs
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_cloglog._pymc.graphs import (
    before_indexing,
    column,
    is_built,
    nearest,
    present_shape,
    present_value,
)
from pymc_cloglog._pymc.models import all_or_nothing, as_float
from pymc_cloglog._pymc.records import add_record
from pymc_cloglog.data import read_binary, read_ordinal
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.families.likelihoods import baselines, cumulative, hazards
from pymc_cloglog.families.likelihoods.likelihood import (
    FamilyRV,
    RowArguments,
    as_codes,
    numeric_labels,
    read_labels,
    register_classes,
    row_weights,
)
from pymc_cloglog.families.likelihoods.links import (
    CLOGLOG,
    LINKS,
    LOGIT,
    LOGLOG,
    Link,
    LinkName,
    link_of,
    read_link,
)
from pymc_cloglog.families.likelihoods.spells import SpellTerm
from pymc_cloglog.families.likelihoods.stages import Categories, with_rows
from pymc_cloglog.families.protocol import Quantity, register_family
from pymc_cloglog.families.recipes import Recipe, recipe
from pymc_cloglog.families.terms import Slot, SlotValues, Term, can_repeat
from pymc_cloglog.families.thresholds import (
    CumulativeTerm,
    Interval,
    ThresholdTerm,
    kinds_that_gain,
)

# The name of each slot of a sequential logit is this, followed by the number of its stage.
_SEQUENTIAL_SLOT = "log odds at stage"


class OrdinalRV(FamilyRV):
    """The Op of `Ordinal`.

    Its parameters are ``eta``, ``gamma``, ``weights``, the link's code, and the result of
    `numeric_labels`.
    """

    name = "ordinal"
    extended_signature = "[rng],[size],(k),(s),(),(),(l)->[rng],()"
    _print_name = ("Ordinal", "\\operatorname{Ordinal}")
    options = (3,)

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        eta, gamma, _, code, _ = params
        link = link_of(code)
        if link.symmetric:
            return hazards.draw_passed(rng, size, cumulative.stage_hazards(link, eta, gamma))
        rng, passed = hazards.draw_passed(rng, size, pt.exp(eta + gamma))
        return rng, gamma.shape[-1] - passed if link is LOGLOG else passed


class BinaryRV(OrdinalRV):
    """The Op of `Binary`, which has the parameters of `OrdinalRV` with a single stage."""

    name = "binary"
    _print_name = ("Binary", "\\operatorname{Binary}")

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        eta, gamma, _, code, _ = params
        rng, failed = hazards.draw_passed(rng, size, -link_of(code).log_no_event(eta + gamma))
        return rng, 1 - failed


class Ordinal(pm.Discrete):
    """Ordered categories.

    Under the default link, ``P(y > k | y >= k) = exp(-exp(gamma_k + eta_k))``, and a larger
    ``eta`` means lower categories. Under "logit" and "probit", ``P(y <= k) = F(c_k - eta)`` as in
    ``pm.OrderedLogistic`` and ``pm.OrderedProbit``, and a larger ``eta`` means higher categories.
    The variable's values are the codes ``0`` to ``K - 1`` of the levels.

    Parameters
    ----------
    eta : tensor_like
        The predictor, of shape ``(rows,)``, or ``(rows, K - 1)`` for a non-proportional model.
        In that case "logit" and "probit" have
        ``P(y > k | y >= k) = F(eta_k - c_k) / F(eta_k - c_(k-1))``, so curves never cross.
    gamma : tensor_like, optional
        The baseline, of ``K - 1`` numbers: log hazards in any order, or under "logit" and "probit"
        the increasing cutpoints ``c``. The default prior is worth at most four rows, however many
        categories there are. The trace holds the cutpoints as ``{name}_cutpoints``; under the
        default link they are those of ``P(y <= k) = 1 - exp(-exp(c_k + eta))``, in a proportional
        model only.
    levels : sequence, optional
        Every category, lowest first. It is required if the labels are text, unless they are an
        ordered pandas categorical.
    link : {"cloglog", "loglog", "logit", "probit"}
        "loglog" is the "cloglog" model on the reversed categories. Those two are the fastest.
    observed : array_like or pm.Data, optional
        The label of each row.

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
    ...     y = pc.Ordinal("y", pm.Normal("b") * np.arange(4), link="logit", observed=[1, 2, 2, 3])
    """

    rv_type = OrdinalRV
    rv_op = OrdinalRV.rv_op

    @all_or_nothing
    def __new__(
        cls,
        name: str,
        eta: Any,
        gamma: Any = None,
        *,
        levels: Any = None,
        link: LinkName = "cloglog",
        weights: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        staged, chosen = hazards.with_stage_axis(eta), read_link(link)
        stages = hazards.stages_implied(staged, gamma)
        n_levels = None if stages is None else stages + 1
        if observed is None and levels is None:
            if n_levels is None:
                raise ValueError("Without observed data, give levels= or gamma.")
            levels = range(n_levels)
        rows = hazards.rows_of(observed, eta, gamma)
        observed, levels = read_labels(rows, observed, lambda y: read_ordinal(y, levels, n_levels))
        weights = rows.read_weights(weights)

        # Each stage is labelled by the level that stops there. Under loglog they run from the top.
        labels = levels[:0:-1] if chosen is LOGLOG else levels[:-1]
        if gamma is None:
            gamma = baselines.categories(name, chosen, labels, _counts(rows, len(levels)))
        gamma = hazards.per_stage(gamma, len(labels))
        add_record(name, {"levels": levels, "link": link})
        if gamma.ndim == 1 and (chosen.symmetric or hazards.is_proportional(staged)):
            _record_cutpoints(name, chosen, gamma, labels)
        rv = cls.dist(eta, gamma, levels=levels, link=link, weights=weights, size=rows.size)
        return register_classes(name, rv, observed, dims)

    @classmethod
    def dist(
        cls,
        eta: Any,
        gamma: Any,
        *,
        levels: Any = (),
        link: LinkName = "cloglog",
        weights: Any = 1,
        **kwargs: Any,
    ) -> Variable:
        eta, chosen = hazards.with_stage_axis(eta), read_link(link)
        gamma = hazards.per_stage(gamma, hazards.stages_implied(eta, gamma))
        if chosen.symmetric:
            _require_increasing(gamma, chosen)
        params = [eta, gamma, as_float(weights), chosen.code, numeric_labels(levels)]
        return super().dist(params, **kwargs)

    def support_point(rv: Any, *_: Any) -> Variable:
        return pt.zeros_like(rv)

    def logp(value: Any, eta: Any, gamma: Any, weights: Any, code: Any, labels: Any) -> Variable:
        value = as_codes(value, labels)
        stages, link = gamma.shape[-1], link_of(code)
        if link.symmetric:
            logp = cumulative.logp(link, eta, gamma, pt.clip(value, 0, stages).astype("int64"))
        else:
            passed = stages - value if link is LOGLOG else value
            logp = hazards.passage_logp(CLOGLOG, eta, gamma, 0, passed, passed < stages)
        return pt.switch((value < 0) | (value > stages), -np.inf, weights * logp)

    def logcdf(*_: Any) -> Variable:
        raise NotImplementedError(
            "Ordinal and Binary have no logcdf, so pm.Censored and pm.Truncated cannot take them. "
            "Merge the categories beyond a bound, or leave them out of levels=. For counts that "
            "are censored from above, use DiscreteSurvival with event=."
        )


def _counts(rows: RowArguments, n_levels: int) -> np.ndarray:
    """Return the total weight of each class, or 1 for each if nothing is observed."""
    if (codes := rows.values.get("observed")) is None:
        return np.ones(n_levels)
    weights = np.broadcast_to(rows.values["weights"], codes.shape)
    return np.bincount(codes.astype(int), weights, n_levels)


def _record_cutpoints(name: str, link: Link, gamma: Variable, labels: Any) -> None:
    """Add the deterministic ``{name}_cutpoints``, unless ``gamma`` itself already has that name."""
    model, label = pm.modelcontext(None), f"{name}_cutpoints"
    if model.named_vars.get(model.name_for(label)) is not gamma:
        cutpoints = gamma.copy() if link.symmetric else baselines.log_cumulative(gamma)
        pm.Deterministic(label, cutpoints, dims=baselines.stage_dim(name, labels))


def _is_constant(x: Variable) -> bool:
    """Return whether ``x`` depends on no random variable, and on no data that could be replaced."""
    return not rvs_in_graph(x) and all(isinstance(v, Constant) for v in graph_inputs([x]))


def _require_increasing(cutpoints: Variable, link: Link) -> None:
    """Refuse constant cutpoints that are out of order. The log density checks the others."""
    if rvs_in_graph(cutpoints) or any(True for _ in explicit_graph_inputs([cutpoints])):
        return
    values = present_value(cutpoints, "gamma")
    if np.any(np.diff(values) <= 0):
        raise ValueError(
            f"Under link={link.name!r}, gamma holds the cutpoints, which must increase, "
            f"but it is {values}."
        )


class Binary(pm.Discrete):
    """Success or failure: ``P(y = 1) = F(gamma + eta)``.

    Parameters
    ----------
    eta : tensor_like
        The predictor, of shape ``(rows,)``.
    gamma : scalar tensor_like, optional
        The intercept. By default ``{name}_gamma``, under which ``F(gamma)`` is uniform.
    levels : sequence, optional
        The labels of failure and success, if ``observed`` is not boolean or 0/1.
    link : {"cloglog", "loglog", "logit", "probit"}
        ``F(x)`` is ``1 - exp(-exp(x))``, ``exp(-exp(x))``, the logistic function, or the normal
        distribution function. The first two are the fastest.
    observed : array_like or pm.Data, optional
        The outcome of each row.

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
    Three successes and seven failures:

    >>> with pm.Model():
    ...     y = pc.Binary("y", 0.0, link="probit", weights=[3, 7], observed=[1, 0])
    """

    rv_type = BinaryRV
    rv_op = BinaryRV.rv_op

    @all_or_nothing
    def __new__(
        cls,
        name: str,
        eta: Any,
        gamma: Any = None,
        *,
        levels: Any = None,
        link: LinkName = "cloglog",
        weights: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        rows = hazards.rows_of(observed, eta, gamma)
        observed, levels = read_labels(rows, observed, lambda y: read_binary(y, levels))
        weights = rows.read_weights(weights)
        gamma = read_link(link).intercept(f"{name}_gamma") if gamma is None else gamma
        add_record(name, {"levels": levels, "link": link})
        rv = cls.dist(eta, gamma, levels=levels, link=link, weights=weights, size=rows.size)
        return register_classes(name, rv, observed, dims)

    @classmethod
    def dist(
        cls,
        eta: Any,
        gamma: Any = 0.0,
        *,
        levels: Any = (),
        link: LinkName = "cloglog",
        weights: Any = 1,
        **kwargs: Any,
    ) -> Variable:
        eta, chosen = hazards.with_stage_axis(eta), read_link(link)
        if hazards.stages_implied(eta, gamma) not in (None, 1):
            raise ValueError("Binary needs an eta of shape (rows,) and a scalar gamma.")
        gamma = hazards.per_stage(gamma, 1)
        params = [eta, gamma, as_float(weights), chosen.code, numeric_labels(levels)]
        return super().dist(params, **kwargs)

    def logp(value: Any, eta: Any, gamma: Any, weights: Any, code: Any, labels: Any) -> Variable:
        value = as_codes(value, labels)
        link, x = link_of(code), (eta + gamma)[..., 0]
        if link.symmetric:
            logp = link.log_event((2 * value - 1) * x)
        else:
            logp = pt.switch(value, link.log_event(x), link.log_no_event(x))
        return pt.switch((value < 0) | (value > 1), -np.inf, weights * logp)


@recipe("ordinal")
def _ordinal(*values: np.ndarray, link: LinkName, levels: list[Any]) -> Categories:
    """Make the distribution of an ordinal outcome from the draws of ``eta`` and ``gamma``."""
    if (chosen := read_link(link)).symmetric:
        by_stage = cumulative.predicted_hazards(chosen, *map(with_rows, values))
        values = hazards.as_log_hazards(by_stage)
    return Categories(*values, levels=levels, reverse=chosen is LOGLOG)


@recipe("binary")
def _binary(*values: np.ndarray, link: LinkName, levels: list[Any]) -> Categories:
    """Make the distribution of a binary outcome from the draws of ``eta`` and ``gamma``."""
    if (chosen := read_link(link)).symmetric:
        eta, gamma = map(with_rows, values)
        values = hazards.as_log_hazards(chosen.hazard(eta + gamma))
    return Categories(*values, levels=levels, reverse=chosen is not LOGLOG)


@register_family(OrdinalRV)
class OrdinalFamily(hazards.HazardFamily):
    data_names = ("weights",)
    followed = frozenset({"levels", "link"})
    # The link under which the stages run down from the last class.
    reversed_link: Link = LOGLOG

    @property
    def link(self) -> Link:
        *_, code, _labels = self.params
        return link_of(code)

    @property
    def observed(self) -> Variable:
        *_, labels = self.params
        return as_codes(super().observed, labels)

    def term(self) -> Term | None:
        if self.link.symmetric:
            return self._logit_term() if self.link is LOGIT else None
        if self.link is not self.reversed_link and (term := self._sequential_term()):
            return term
        reverse = pt.as_tensor(np.array(self.link is self.reversed_link))
        return OrdinalTerm(*self.params[:2], reverse=reverse, **self.data)

    def _logit_term(self) -> Term | None:
        """Return the term of an ordered logit, if it is proportional and has fixed data."""
        data = list(self.data.values())
        if not hazards.is_proportional(self.params[0]) or rvs_in_graph(data):
            return None
        y, weights = (np.ravel(present_value(x, self.name)) for x in data)
        codes = y.astype(int).clip(min=0)
        counts = np.bincount(codes, weights if len(weights) == len(y) else None, minlength=2)
        kinds = kinds_that_gain(counts, weights)
        return _CumulativeTerm(kinds, *self._eta_and_cutpoints(), **self.data)

    def _sequential_term(self) -> Term | None:
        """Return the term of a sequential logit, if the model is written as one.

        With ``eta = log(softplus(-f))`` and a baseline of zeros, a row passes a stage with
        probability ``exp(-softplus(-f))``, which is ``sigmoid(f)``. So ``f``, of shape (rows,
        stages), holds the log odds of going on, and normal leaves are conjugate in it. The data
        must be fixed, and the weights must pass `can_repeat`.
        """
        eta, at_rows = before_indexing(self.params[0])
        gamma = self.params[1]
        # The search needs to see only four variables: `eta`, the softplus, `-f` and `f`.
        logits = next((x for x in nearest(eta, 4) if is_built(eta, _log_hazard_of_logits, x)), None)
        if logits is None or logits.broadcastable != (False, False) or not _is_constant(gamma):
            return None
        if rvs_in_graph(list(self.data.values())):
            return None
        baseline, weights = (present_value(x, self.name) for x in (gamma, self.data["weights"]))
        if baseline.any() or not can_repeat(weights):
            return None
        stages = {f"{_SEQUENTIAL_SLOT} {k}": column(logits, k) for k in range(baseline.shape[-1])}
        slots = {name: Slot(at_rows(x, 1), ("normal",), name) for name, x in stages.items()}
        return _SequentialTerm(slots, **self.data)

    def _eta_and_cutpoints(self) -> tuple[Variable, Variable]:
        """Return the predictor and the cutpoints of the model, written as an ordered logit."""
        eta, gamma, *_ = self.params
        return eta[..., 0], gamma

    @property
    def quantities(self) -> frozenset[Quantity]:
        return frozenset({"proba", "mean"})

    @property
    def levels(self) -> list[Any]:
        return self.record.get("levels") or list(range(present_shape(self.params[1])[-1] + 1))

    def moves_stages(self, key: str, was: Any, now: Any) -> bool:
        return key == "levels" and len(was) != len(now)

    @property
    def distribution(self) -> Recipe:
        # Under cloglog and loglog alike, `gamma` is the sampled log hazards, so either model can
        # read the other's trace. A symmetric link's cutpoints are computed through that link.
        usable = [self.link] if self.link.symmetric else [self.link, CLOGLOG, LOGLOG]
        link = self.fitted_link(*usable)
        return _ordinal(link=link.name, levels=self.levels)

    @property
    def thin_tail(self) -> str:
        link = read_link(self.distribution.settings["link"])
        if link.symmetric:
            return ""
        return (
            f"One tail of the link {link.name!r} is doubly exponential, so a row that defies it "
            f"costs dearly. Compare link={'loglog' if link is CLOGLOG else 'cloglog'!r} and "
            "link='logit' on held-out rows."
        )

    def direction(self, slot: str, sign: float) -> str:
        rises = slot.startswith(_SEQUENTIAL_SLOT) or self._rises_with(slot)
        return "higher" if rises == (sign > 0) else "lower"

    def _rises_with(self, slot: str) -> bool:
        """Return whether a larger value in this slot makes higher classes more likely."""
        return slot == "eta" if self.link.symmetric else self.link is LOGLOG


@register_family(BinaryRV)
class BinaryFamily(OrdinalFamily):
    reversed_link = CLOGLOG  # Under cloglog, stopping in the only stage is a success.

    def _eta_and_cutpoints(self) -> tuple[Variable, Variable]:
        eta, gamma, *_ = self.params
        return (eta + gamma)[..., 0], pt.zeros(1)

    @property
    def distribution(self) -> Recipe:
        return _binary(link=self.fitted_link(self.link, *LINKS).name, levels=self.levels)

    def _rises_with(self, slot: str) -> bool:
        return self.link.increasing


def _log_hazard_of_logits(f: Variable) -> Variable:
    """Return the log hazard of a stage that is passed with log odds ``f``."""
    return pt.log(pt.softplus(-f))


def _require_levels(y: np.ndarray, stages: int) -> None:
    cure = "Correct the label, or build the model with it among its levels."
    refuse_rows((y < 0) | (y > stages), "observed is outside the levels", cure)


class _CumulativeTerm(CumulativeTerm):
    """An ordered logit, whose checks of the data speak of the levels and weights of `Ordinal`."""

    def prepare(self, **data: Any) -> None:
        y = data["observed"]
        _require_levels(y, int(data["stages"]))
        super().prepare(**data | {"weights": row_weights(data["weights"], len(y))})


class _SequentialTerm(ThresholdTerm):
    """A sequential logit. Each stage's slot is a binary logit for the rows that reach it."""

    def prepare(self, **data: Any) -> None:
        self.observed = y = data["observed"]
        _require_levels(y, len(self.slots))
        weights = 1.0 * row_weights(data["weights"], len(y))
        self._intervals = {
            slot: [Interval(weights * (y > k), 0, np.inf), Interval(weights * (y == k), -np.inf, 0)]
            for k, slot in enumerate(self.slots)
        }

    def intervals(self, slot: str, current: SlotValues) -> list[Interval]:
        return self._intervals[slot]


class OrdinalTerm(SpellTerm):
    """Classes under cloglog or loglog. A row's latent event time lies in the stage where it stops.

    The datum ``reverse`` says whether the stages run down from the last class.
    """

    stretches_with = "gamma"

    def prepare(self, **data: Any) -> None:
        y, stages = data["observed"], int(data["stages"])
        _require_levels(y, stages)
        passed = stages - y if data["reverse"] else y
        weights = row_weights(data["weights"], len(y))
        self.follow_stages(stages, np.zeros(len(y)), passed, passed < stages, weights)
        self._passed, self._weights = passed.astype(int), weights
        self._stopped = np.flatnonzero((passed < stages) & (weights > 0))

    def log_likelihood(self, current: SlotValues) -> float:
        rate, base = self.rates(current), current["gamma"].exp
        passed, weights, stopped = self._passed, self._weights, self._stopped
        # `before` is each row's cumulative hazard over the stages that it passes. `last` is the
        # rate of each row that stops, in the stage where it does.
        if len(rate) == 1:
            before, last = np.append(0.0, base.cumsum())[passed] * rate[0], rate[0, stopped]
        else:
            before = base @ (rate * (np.arange(len(base))[:, None] < passed))
            last = rate[passed[stopped], stopped]
        stopping = np.log(-np.expm1(-last * base[passed[stopped]]))
        return float(weights[stopped] @ stopping - weights @ before)
