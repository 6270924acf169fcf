"""Find a fit's forests and likelihoods by name."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from pymc_cloglog.data import read_continuous
from pymc_cloglog.data.labels import match_labels
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.data.tables import read_vector
from pymc_cloglog.families.predictive import Predictive, take_last
from pymc_cloglog.families.protocol import Quantity
from pymc_cloglog.fit.contents import Fitted, FittedOutcome, Named

# Likelihoods that follow from those of a fit: the first of rival events, and ordered classes.


class FirstEvent(Predictive):
    """The time of the first of several causes. With ``cause``, the density is of that one's."""

    def __init__(self, causes: Sequence[Predictive], cause: int | None = None) -> None:
        self._causes, self._cause = causes, cause
        self.discrete, self.last = causes[0].discrete, min(part.last for part in causes)

    def hazard(self, times: np.ndarray) -> np.ndarray:
        total = self._hazards(times).sum(axis=0)
        # Fitted apart, the causes' risks in a period could add up to more than certainty.
        return np.minimum(total, 1) if self.discrete else total

    def shares(self, times: np.ndarray) -> np.ndarray:
        """Each cause's part of the hazard, along a first axis."""
        hazards = self._hazards(times)
        return np.nan_to_num(hazards / hazards.sum(axis=0))

    def log_survival(self, times: np.ndarray) -> np.ndarray:
        if not self.discrete:
            return np.asarray(sum(part.log_survival(times) for part in self._causes))
        periods = np.where(np.isfinite(times), times, 0).clip(min=0).astype(int)
        later = self.hazard(np.arange(max(periods.max(), 1)) + 1.0)
        # A count can also end at 0.
        at_once = sum(-np.expm1(part.log_survival(np.zeros(1))) for part in self._causes)
        risks = np.concatenate([np.minimum(at_once + 0 * later[..., :1], 1), later], axis=-1)
        return take_last(np.log1p(-risks).clip(min=-1e100).cumsum(axis=-1), periods) * (times >= 0)

    def cdf(self, times: np.ndarray) -> np.ndarray:
        return -np.expm1(self.log_survival(times))

    def log_density(self, times: np.ndarray) -> np.ndarray:
        share = 1.0 if self._cause is None else self.shares(times)[self._cause]
        return np.log(share * self.hazard(times)) + self.log_survival(times - self.discrete)

    def density(self, times: np.ndarray) -> np.ndarray:
        return np.exp(self.log_density(times))

    def _hazards(self, times: np.ndarray) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*(part.hazard(times) for part in self._causes)))


def first_event(causes: Sequence[FittedOutcome], cause: int | None = None) -> FittedOutcome:
    """The likelihood of a `FirstEvent`."""
    if len({y.discrete for y in causes}) != 1:
        raise ValueError("The causes must be all in continuous time, or all in whole periods.")
    ends = list(pairwise(accumulate((len(y.parameters) for y in causes), initial=0)))

    def distribution(*values: np.ndarray) -> FirstEvent:
        parts = zip(causes, ends, strict=True)
        own = [y.distribution(*values[a:b]) for y, (a, b) in parts if y.distribution]
        return FirstEvent(own, cause)

    return causes[0]._replace(
        name=" or ".join(y.name for y in causes),
        quantities=("cdf", "density", "hazard", "survival"),
        parameters=tuple(x for y in causes for x in y.parameters),
        distribution=distribution,
        bounds=(),
    )


class _Ordered(Predictive):
    """Classes, whose values are their positions among the levels."""

    def __init__(self, classes: Predictive) -> None:
        self._classes = classes

    def cdf(self, positions: np.ndarray) -> np.ndarray:
        up_to = np.minimum(self._classes.proba().cumsum(axis=-1), 1)
        return take_last(up_to, positions.clip(min=0).astype(int)) * (positions >= 0)


def ordered(classes: FittedOutcome) -> FittedOutcome:
    """The same classes, with a distribution function over what `read_positions` gives."""
    make = classes.distribution
    assert make
    return classes._replace(distribution=lambda *values: _Ordered(make(*values)))


def read_positions(levels: Sequence[Any], values: Any, argument: str) -> np.ndarray:
    """Among levels that are increasing numbers, any number has a place; otherwise only a level."""
    if not any(isinstance(x, str | bool) for x in levels) and list(levels) == sorted(levels):
        return np.searchsorted(levels, read_continuous(values, argument), "right") - 1.0
    labelled = read_vector(values, argument).as_labelled()
    found = match_labels(levels, labelled.labels)
    if unknown := [label for label, k in zip(labelled.labels, found, strict=True) if k < 0]:
        raise ValueError(
            f"{argument} holds {first_few(unknown)}, but the levels are {first_few(levels)}."
        )
    return labelled.recode(found)


# Find a fit's forests and likelihoods by name.

_LIKELIHOODS = {
    "proba": "likelihood with classes",
    "mean": "likelihood with a mean",
    "density": "likelihood with a density",
    "cdf": "likelihood with a distribution function",
    "quantiles": "likelihood with quantiles",
}


def find_forest(fitted: Fitted, name: str | None) -> tuple[str, Named]:
    """The forest ``name``, or the only one. A name such as ``"f[0]"`` gives one output."""
    forests = {key: x for key, x in fitted.named.items() if isinstance(x, Named) and x.forest}
    if not (isinstance(name, str) and name.endswith("]")):
        forests = {key: x for key, x in forests.items() if key == x.forest}
    name = _choose(fitted, forests, name, "forest")
    return name, forests[name]


def find_named(fitted: Fitted, name: str | None) -> Named:
    if name is None:
        return find_forest(fitted, None)[1]
    found = fitted.named[_choose(fitted, fitted.named, name, "forest or pm.Deterministic")]
    if isinstance(found, str):
        raise ValueError(found)
    return found


def named_likelihood(fitted: Fitted, name: Any) -> FittedOutcome | None:
    is_name = isinstance(name, str)
    return fitted.likelihoods.get(fitted.full_name(name, fitted.likelihoods)) if is_name else None


def likelihoods_with(fitted: Fitted, quantity: Quantity) -> dict[str, FittedOutcome]:
    """What a prediction of ``quantity`` may mean, if it names nothing: ours, or else PyMC's."""
    able = [y for y in fitted.likelihoods.values() if quantity in y.quantities]
    return {y.name: y for y in able if y.primary} or {y.name: y for y in able if y.observed}


def find_predicted(
    fitted: Fitted, var_name: str | Sequence[str] | None, quantity: Quantity
) -> FittedOutcome:
    """As `find_likelihood`. Several names mean their first event, and classes have a ``cdf``."""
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
    """The likelihood ``var_name``, or the only one, that can predict ``quantity``, or anything."""
    outcomes = {y.name: y for y in fitted.likelihoods.values() if y.observed and y.quantities}
    found = named_likelihood(fitted, var_name)
    if not (found and (quantity in (None, *found.quantities) or found.refusal)):
        what = (
            "likelihood" if quantity is None else _LIKELIHOODS.get(quantity, "survival likelihood")
        )
        if not (able := outcomes if quantity is None else likelihoods_with(fitted, quantity)):
            offers = "".join(
                f" {name!r} has {', '.join(f'predict_{q}' for q in y.quantities)}."
                for name, y in outcomes.items()
            )
            raise ValueError(f"The model has no {what}.{offers}")
        found = able[_choose(fitted, able, var_name, what)]
    if found.refusal or not found.quantities:
        raise ValueError(found.refusal or f"Nothing can be predicted of {found.name!r}.")
    return found


def _choose(fitted: Fitted, candidates: Mapping[str, Any], name: str | None, what: str) -> str:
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
