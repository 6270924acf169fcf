"""Find the forest or the likelihood that a prediction means.

Usually that is one of the fit's own, found by name or as the only candidate. Two further
likelihoods are derived from those: the first event among competing risks, and classes with a
distribution function.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from pymc_cloglog.data import read_continuous
from pymc_cloglog.data.labels import match_labels
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.tables import read_vector
from pymc_cloglog.families.likelihoods.stages import in_competition, recorded_density
from pymc_cloglog.families.predictive import Predictive, take_last
from pymc_cloglog.families.protocol import LESS_SPREAD, Quantity
from pymc_cloglog.fit.contents import Fitted, FittedOutcome, Named, forest_key

# What errors call a likelihood that has each quantity. For any other it is "survival likelihood".
_LIKELIHOODS = {
    "proba": "likelihood with classes",
    "mean": "likelihood with a mean",
    "density": "likelihood with a density",
    "cdf": "likelihood with a distribution function",
    "quantiles": "likelihood with quantiles",
}


def find_forest(fitted: Fitted, name: str | None) -> tuple[str, Named]:
    """Return the full name and the record of the forest ``name``, or of the only forest.

    A name such as ``"f[0]"`` gives one output of a forest. Without a name, a forest that only sets
    an outcome's spread is passed over, unless there is no other.
    """
    forests = {key: x for key, x in fitted.named.items() if isinstance(x, Named) and x.forest}
    if not (isinstance(name, str) and name.endswith("]")):
        forests = {key: x for key, x in forests.items() if key == x.forest}
    if name is None and len(forests) > 1:
        forests = {key: x for key, x in forests.items() if not _sets_spread(fitted, x)} or forests
    name = _choose(fitted, forests, name, "forest")
    return name, forests[name]


def _sets_spread(fitted: Fitted, forest: Named) -> bool:
    node = forest.expression.node
    directions = dict(fitted.directions[forest_key(node)]) if node.op == "forest" else {}
    return set(directions.values()) == {LESS_SPREAD}


def find_named(fitted: Fitted, name: str | None) -> Named:
    """Return the forest or the ``pm.Deterministic`` called ``name``, or else the only forest."""
    if name is None:
        _, forest = find_forest(fitted, None)
        return forest
    named = fitted.named[_choose(fitted, fitted.named, name, "forest or pm.Deterministic")]
    if isinstance(named, str):  # The fit holds the reason why it cannot be predicted.
        raise ValueError(named)
    return named


def named_likelihood(fitted: Fitted, name: Any) -> FittedOutcome | None:
    """Return the likelihood called ``name``, or None if there is no such likelihood."""
    is_name = isinstance(name, str)
    return fitted.likelihoods.get(fitted.full_name(name, fitted.likelihoods)) if is_name else None


def likelihoods_with(fitted: Fitted, quantity: Quantity) -> dict[str, FittedOutcome]:
    """Return the likelihoods that a prediction of ``quantity`` may mean, if the user names none.

    This package's likelihoods come first. PyMC's observed variables count only if none of those has
    the quantity.
    """
    able = [y for y in fitted.likelihoods.values() if quantity in y.quantities]
    return {y.name: y for y in able if y.primary} or {y.name: y for y in able if y.observed}


def find_predicted(
    fitted: Fitted, var_name: str | Sequence[str] | None, quantity: Quantity
) -> FittedOutcome:
    """Return the likelihood that a function of `curves` predicts.

    This extends `find_likelihood` in two ways. A list of names gives the first event among those
    causes, and a likelihood with classes can give a distribution function.
    """
    if isinstance(var_name, list | tuple) and var_name:
        causes = [find_likelihood(fitted, name, "hazard") for name in var_name]
        if len({y.name for y in causes}) < len(causes):
            raise ValueError(f"var_name must name each cause once, but is {var_name}.")
        if quantity not in (first := first_event(causes)).quantities:
            raise ValueError(f"predict_{quantity} takes one name as var_name, and not several.")
        return first
    name: Any = var_name
    if quantity == "cdf" and likelihoods_with(fitted, "proba"):
        named = named_likelihood(fitted, name)
        is_classes = named and "proba" in named.quantities and "cdf" not in named.quantities
        if is_classes or not (named or likelihoods_with(fitted, "cdf")):
            return ordered(find_likelihood(fitted, name, "proba"))
    return find_likelihood(fitted, name, quantity)


def find_likelihood(
    fitted: Fitted, var_name: str | None, quantity: Quantity | None
) -> FittedOutcome:
    """Return the likelihood ``var_name``, or else the only one that can predict ``quantity``.

    If ``quantity`` is None, any quantity will do. If there is no such likelihood, the error says
    what the model can predict.
    """
    outcomes = {y.name: y for y in fitted.likelihoods.values() if y.observed and y.quantities}
    likelihood = named_likelihood(fitted, var_name)
    if not (likelihood and (quantity in (None, *likelihood.quantities) or likelihood.refusal)):
        what = (
            "likelihood" if quantity is None else _LIKELIHOODS.get(quantity, "survival likelihood")
        )
        if not (able := outcomes if quantity is None else likelihoods_with(fitted, quantity)):
            offers = "".join(
                f" {name!r} has {', '.join(f'predict_{q}' for q in y.quantities)}."
                for name, y in outcomes.items()
            )
            raise ValueError(f"The model has no {what}.{offers}")
        likelihood = able[_choose(fitted, able, var_name, what)]
    if likelihood.refusal or not likelihood.quantities:
        raise ValueError(likelihood.refusal or f"Nothing can be predicted of {likelihood.name!r}.")
    return likelihood


def _choose(fitted: Fitted, candidates: Mapping[str, Any], name: str | None, what: str) -> str:
    """Return the key among ``candidates`` that ``name`` means, or the only key if it is None.

    ``what`` describes a candidate in error messages, such as "forest".
    """
    if name is not None and not isinstance(name, str):
        raise TypeError(f"This needs the name of a {what}, but was given a {type(name).__name__}.")
    if name is None and len(candidates) == 1:
        return next(iter(candidates))
    if name is not None and (full := fitted.full_name(name, candidates)) in candidates:
        return full
    if not candidates:
        raise ValueError(f"The model has no {what}.")
    wanted = "more than one" if name is None else f"none named {name!r}"
    raise ValueError(
        f"This needs one {what}, and the model has {wanted}. Name one of {list(candidates)}."
    )


# Likelihoods that are derived from those of a fit


class FirstEvent(Predictive):
    """The distribution of the time to the first event, among competing ``causes``.

    Its hazard is the sum of the causes' hazards. If ``cause`` gives the position of one of them,
    the density is that of failing at that time from that cause. No later time than ``end`` may be
    asked about.
    """

    def __init__(
        self, causes: Sequence[Predictive], cause: int | None = None, end: float = np.inf
    ) -> None:
        self._causes, self._tied_steps = in_competition(causes, end)
        self._cause = cause
        self.discrete, self.last = causes[0].discrete, min(part.last for part in causes)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        total = self._hazards(times).sum(axis=0)
        # The causes are fitted separately, so their risks in a period could add up to more than 1.
        return np.minimum(total, 1) if self.discrete else total

    def shares(self, times: np.ndarray) -> np.ndarray:
        """Return each cause's share of any hazard, or else 0, as (causes, draws, rows, times)."""
        hazards = self._hazards(times)
        return np.nan_to_num(hazards / hazards.sum(axis=0))

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        """Return the log probability that no cause has had its event by the finite ``times``.

        In continuous time, the causes' survival functions multiply. In whole periods, their risks
        add within each period. So risks of 0.1 and 0.2 give a survival of ``0.7 ** 2`` after two.
        """
        if not self.discrete:
            return np.asarray(sum(part.log_survival(times) for part in self._causes))
        periods = np.where(np.isfinite(times), times, 0).clip(min=0).astype(int)
        later = self.hazard(np.arange(max(periods.max(), 1)) + 1.0)
        # PyMC's distributions of counts can also put an event at time 0.
        at_once = sum(-np.expm1(part.log_survival(np.zeros(1))) for part in self._causes)
        at_once = at_once + 0 * later[..., :1]  # This broadcasts it to all draws and rows.
        risks = np.concatenate([np.minimum(at_once, 1), later], axis=-1)
        return take_last(np.log1p(-risks).clip(min=-1e100).cumsum(axis=-1), periods) * (times >= 0)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(self.log_survival(times))

    def log_density(self, times: np.ndarray) -> np.ndarray:
        share = 1.0 if self._cause is None else self.shares(times)[self._cause]
        if len(self._tied_steps):
            return np.log(share * recorded_density(self, self._tied_steps, times))
        return np.log(share * self.hazard(times)) + self.log_survival(times - self.discrete)

    def density(self, times: np.ndarray) -> np.ndarray:
        return np.exp(self.log_density(times))

    def _hazards(self, times: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*(part.hazard(times) for part in self._causes)))


def first_event(causes: Sequence[FittedOutcome], cause: int | None = None) -> FittedOutcome:
    """Return a likelihood whose distribution is the `FirstEvent` of these ``causes``."""
    if len({y.discrete for y in causes}) != 1:
        raise ValueError("The causes must be all in continuous time, or all in whole periods.")
    ends = list(pairwise(accumulate((len(y.parameters) for y in causes), initial=0)))

    def distribution(*values: np.ndarray) -> FirstEvent:
        parts = zip(causes, ends, strict=True)
        distributions = [y.distribution(*values[a:b]) for y, (a, b) in parts if y.distribution]
        return FirstEvent(distributions, cause)

    return causes[0]._replace(
        name=" or ".join(y.name for y in causes),
        quantities=("cdf", "density", "hazard", "survival"),
        parameters=tuple(x for y in causes for x in y.parameters),
        distribution=distribution,
        bounds=(),
    )


class _Ordered(Predictive):
    """A distribution of classes, with a distribution function over their positions 0, 1, 2, ..."""

    def __init__(self, classes: Predictive) -> None:
        self._classes = classes

    def cdf(self, positions: np.ndarray) -> np.ndarray:
        up_to = np.minimum(self._classes.proba().cumsum(axis=-1), 1)
        return take_last(up_to, positions.clip(min=0).astype(int)) * (positions >= 0)


def ordered(classes: FittedOutcome) -> FittedOutcome:
    """Return the same likelihood, with a ``cdf`` that takes the results of `read_positions`."""
    make = classes.distribution
    assert make
    return classes._replace(distribution=lambda *values: _Ordered(make(*values)))


def read_positions(levels: Sequence[Any], values: Any, argument: str) -> np.ndarray:
    """Return the position of each of ``values`` among the ``levels``.

    If the levels are increasing numbers, any number is accepted, and takes the position of the last
    level that does not exceed it. So among the levels ``[1, 2, 5]``, 3 has the position 1, and 0
    has -1. Otherwise each value must be a level.
    """
    if not any(isinstance(x, str | bool) for x in levels) and list(levels) == sorted(levels):
        return np.searchsorted(levels, read_continuous(values, argument), "right") - 1.0
    labelled = read_vector(values, argument).as_labelled()
    positions = match_labels(levels, labelled.labels)
    if unknown := [label for label, k in zip(labelled.labels, positions, strict=True) if k < 0]:
        raise ValueError(
            f"{argument} holds {first_few(unknown)}, but the levels are {first_few(levels)}."
        )
    return labelled.recode(positions)
