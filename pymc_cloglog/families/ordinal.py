"""Ordinal and binary outcomes under the complementary log-log link."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_cloglog._graph.graphs import present_shape, present_value
from pymc_cloglog._graph.models import all_or_nothing
from pymc_cloglog._graph.records import add_record
from pymc_cloglog._graph.variables import as_float, register
from pymc_cloglog.data import read_binary, read_ordinal
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.families import hazards
from pymc_cloglog.families.likelihood import FamilyRV, Rows, whole_weights
from pymc_cloglog.families.loggamma import LogGamma
from pymc_cloglog.families.predictive import Categories
from pymc_cloglog.families.protocol import (
    Quantity,
    register_family,
)
from pymc_cloglog.families.spells import SpellTerm, passages
from pymc_cloglog.families.terms import Term

Link = Literal["cloglog", "loglog"]


class OrdinalRV(FamilyRV):
    """Of ``eta``, ``gamma``, whether the stages run down from the last category, and weights."""

    name = "ordinal"
    extended_signature = "[rng],[size],(k),(s),(),()->[rng],()"
    _print_name = ("Ordinal", "\\operatorname{Ordinal}")

    @staticmethod
    def draw(rng: Variable, size: Variable, *params: Variable) -> tuple[Variable, Variable]:
        eta, gamma, reverse, _ = params
        rng, passed = hazards.draw_passed(rng, size, eta, gamma)
        return rng, pt.switch(reverse, gamma.shape[-1] - passed, passed)


class BinaryRV(OrdinalRV):
    name = "binary"
    _print_name = ("Binary", "\\operatorname{Binary}")


class Ordinal(pm.Discrete):
    """Ordered categories: ``P(y > k | y >= k) = exp(-exp(gamma_k + eta_k))``.

    A larger ``eta`` means lower categories. The variable's values are the codes ``0`` to
    ``K - 1`` of the levels.

    Parameters
    ----------
    name : str
    eta : tensor_like
        The predictor, of shape ``(rows,)``, or ``(rows, K - 1)`` for a non-proportional model.
    gamma : tensor_like, optional
        The ``K - 1`` log baseline hazards, in any order. By default ``{name}_gamma``, which is
        ``LogGamma(1, 1)``. A proportional model also records ``{name}_cutpoints``, the ``c`` of
        ``P(y <= k) = 1 - exp(-exp(c_k + eta))``.
    levels : sequence, optional
        Every category, lowest first. Text needs it; an ordered categorical brings its own.
    link : {"cloglog", "loglog"}
        "loglog" is the same model on the reversed categories.
    weights : array_like of int, optional
        Frequency weights.
    observed : array_like or pm.Data, optional
    dims : str, optional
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
        link: Link = "cloglog",
        weights: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        staged, reverse = hazards.with_stage_axis(eta), _is_loglog(link)
        stages = hazards.stages_implied(staged, gamma)
        n_levels = None if stages is None else stages + 1
        if observed is None and levels is None:
            if n_levels is None:
                raise ValueError("Without observed data, give levels= or gamma.")
            levels = range(n_levels)
        rows = hazards.rows_of(observed, eta, gamma)
        observed, levels = _read_labels(rows, observed, lambda y: read_ordinal(y, levels, n_levels))
        weights = rows.read_weights(weights)

        labels = levels[:0:-1] if reverse else levels[:-1]
        gamma = hazards.baseline(name, gamma, labels)
        add_record(name, {"levels": levels, "link": link})
        if hazards.is_proportional(staged) and gamma.ndim == 1:
            cutpoints = pt.log(pt.exp(gamma).cumsum())
            pm.Deterministic(f"{name}_cutpoints", cutpoints, dims=hazards.stage_dim(name, labels))
        rv = cls.dist(eta, gamma, link=link, weights=weights, size=rows.size)
        return register(name, rv, observed, dims)

    @classmethod
    def dist(
        cls, eta: Any, gamma: Any, *, link: Link = "cloglog", weights: Any = 1, **kwargs: Any
    ) -> Variable:
        eta = hazards.with_stage_axis(eta)
        gamma = hazards.per_stage(gamma, hazards.stages_implied(eta, gamma))
        return super().dist([eta, gamma, np.array(_is_loglog(link)), as_float(weights)], **kwargs)

    def support_point(rv: Any, *_: Any) -> Variable:
        return pt.zeros_like(rv)

    def logp(value: Any, eta: Any, gamma: Any, reverse: Any, weights: Any) -> Variable:
        stages = gamma.shape[-1]
        passed = pt.switch(reverse, stages - value, value)
        logp = hazards.passage_logp(eta, gamma, 0, passed, passed < stages)
        return pt.switch((value < 0) | (value > stages), -np.inf, weights * logp)


class Binary(pm.Discrete):
    """Success or failure: ``P(y = 1) = 1 - exp(-exp(gamma + eta))``.

    Parameters
    ----------
    name : str
    eta : tensor_like
        The predictor, of shape ``(rows,)``.
    gamma : scalar tensor_like, optional
        The intercept. By default ``{name}_gamma``, which is ``LogGamma(1, 1)``.
    levels : sequence, optional
        The labels of failure and success, if ``observed`` is not boolean or 0/1.
    link : {"cloglog", "loglog"}
        "loglog" swaps success and failure: ``P(y = 1) = exp(-exp(gamma + eta))``.
    weights, observed, dims
        As in `Ordinal`.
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
        link: Link = "cloglog",
        weights: Any = None,
        observed: Any = None,
        dims: Any = None,
    ) -> Variable:
        rows = hazards.rows_of(observed, eta, gamma)
        observed, levels = _read_labels(rows, observed, lambda y: read_binary(y, levels))
        weights = rows.read_weights(weights)
        gamma = LogGamma(f"{name}_gamma", 1.0) if gamma is None else gamma
        add_record(name, {"levels": levels, "link": link})
        rv = cls.dist(eta, gamma, link=link, weights=weights, size=rows.size)
        return register(name, rv, observed, dims)

    @classmethod
    def dist(
        cls, eta: Any, gamma: Any = 0.0, *, link: Link = "cloglog", weights: Any = 1, **kwargs: Any
    ) -> Variable:
        eta = hazards.with_stage_axis(eta)
        if hazards.stages_implied(eta, gamma) not in (None, 1):
            raise ValueError("Binary needs an eta of shape (rows,) and a scalar gamma.")
        # Success is stopping at the only stage, so the cloglog link counts downward.
        gamma, reverse = hazards.per_stage(gamma, 1), np.array(not _is_loglog(link))
        return super().dist([eta, gamma, reverse, as_float(weights)], **kwargs)


def _is_loglog(link: Link) -> bool:
    if link not in ("cloglog", "loglog"):
        raise ValueError(f"link must be 'cloglog' or 'loglog', but is {link!r}.")
    return link == "loglog"


def _read_labels(rows: Rows, observed: Any, reader: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The observed codes, as a function of ``observed`` if that is ``pm.Data``, and the levels."""
    if observed is None:
        return None, reader(np.empty(0, int))[1]
    codes, levels = reader(present_value(observed, "observed"))
    observed = rows.read("observed", observed, lambda _: codes)
    if isinstance(observed, Variable):
        matches = pt.eq(observed[:, None], np.asarray(levels, float))
        observed = (matches * np.arange(1, len(levels) + 1)).sum(axis=1) - 1
    return observed, levels


@register_family(OrdinalRV)
class OrdinalFamily(hazards.HazardFamily):
    def term(self) -> Term:
        eta, gamma, reverse, weights = self.params
        return _OrdinalTerm(eta, gamma, observed=self.observed, reverse=reverse, weights=weights)

    @property
    def quantities(self) -> frozenset[Quantity]:
        return frozenset({"proba", "mean"})

    @property
    def levels(self) -> list[Any]:
        return self.record.get("levels") or list(range(present_shape(self.params[1])[-1] + 1))

    def distribution(self, *values: np.ndarray) -> Categories:
        return Categories(*values, levels=self.levels, reverse=self._is_reversed)

    def direction(self, slot: str, sign: float) -> str:
        return "higher" if self._is_reversed == (sign > 0) else "lower"

    @property
    def _is_reversed(self) -> bool:
        """Whether the stages run down from the last category."""
        return bool(self.params[2].data)


class _OrdinalTerm(SpellTerm):
    def prepare(self, **data: Any) -> None:
        y, stages = data["observed"], int(data["stages"])
        cure = "Correct the label, or build the model with it among its levels."
        refuse_rows((y < 0) | (y > stages), "observed is outside the levels", cure)
        passed, self.n_rows = stages - y if data["reverse"] else y, len(y)
        weights = whole_weights(data["weights"], len(y))
        self.spells = passages(stages, np.zeros(len(y)), passed, passed < stages, weights)
