"""Find a fit's forests and likelihoods by name."""

from collections.abc import Mapping, Sequence
from typing import Any

from pymc_cloglog.families.protocol import Quantity
from pymc_cloglog.fit.contents import Fitted, Likelihood, Named
from pymc_cloglog.prediction.derived import first_event, ordered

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


def named_likelihood(fitted: Fitted, name: Any) -> Likelihood | None:
    is_name = isinstance(name, str)
    return fitted.likelihoods.get(fitted.full_name(name, fitted.likelihoods)) if is_name else None


def likelihoods_with(fitted: Fitted, quantity: Quantity) -> dict[str, Likelihood]:
    """What a prediction of ``quantity`` may mean, if it names nothing: ours, or else PyMC's."""
    able = [y for y in fitted.likelihoods.values() if quantity in y.quantities]
    return {y.name: y for y in able if y.primary} or {y.name: y for y in able if y.observed}


def find_predicted(
    fitted: Fitted, var_name: str | Sequence[str] | None, quantity: Quantity
) -> Likelihood:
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


def find_likelihood(fitted: Fitted, var_name: str | None, quantity: Quantity | None) -> Likelihood:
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
