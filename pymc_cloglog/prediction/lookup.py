"""Find a model's forests and likelihoods by name."""

import pymc as pm
from pytensor.graph import Variable, ancestors

from pymc_cloglog._graph.models import thawed
from pymc_cloglog.families.protocol import (
    Family,
    Quantity,
    family_of,
)
from pymc_cloglog.forests.handle import ForestHandle, forest_handles

_LIKELIHOODS = {
    "proba": "likelihood with classes",
    "mean": "likelihood with a mean",
    "density": "likelihood with a density",
    "cdf": "likelihood with a distribution function",
    "quantiles": "likelihood with quantiles",
}


def given_model(model: pm.Model | None) -> pm.Model:
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("This needs the model: call it inside `with model:`, or pass model=.")
    return pm.modelcontext(model)


def find_model(model: pm.Model | None) -> pm.Model:
    """The model to read. In place of one with frozen data, a copy that can take other data."""
    return thawed(given_model(model))


def forests_of(model: pm.Model) -> dict[str, Variable]:
    """The values of each forest, by name, also of those that are not stored."""
    return {name: forest.values for name, forest in forest_handles(model).items()}


def find_handle(model: pm.Model, name: str | None) -> ForestHandle:
    """The forest ``name``, or the only one. A name such as ``"f[0]"`` gives one output."""
    forests = forest_handles(model)
    if isinstance(name, str) and name.endswith("]"):
        forests |= {one.name: one for forest in forests.values() for one in forest.functions}
    return _choose(model, forests, name, "forest")


def find_forest(model: pm.Model, name: str | None) -> Variable:
    return find_handle(model, name).values


def families_with(model: pm.Model, quantity: Quantity) -> dict[str, Family]:
    """By name, the variables that a prediction of ``quantity`` may mean, if it names none.

    Families with a distribution of their own come before PyMC's. Of those the observed variables
    count, or in a model without data, the variables on which no other depends.
    """
    families = [family_of(model, rv) for rv in model.basic_RVs]
    outcomes = model.observed_RVs or _last_variables(model)
    own = [family for family in families if family.has_own_distribution]
    for group in (own, [family for family in families if family.rv in outcomes]):
        if found := {family.name: family for family in group if quantity in family.quantities}:
            return found
    return {}


def _last_variables(model: pm.Model) -> list[Variable]:
    inputs = [v for rv in model.basic_RVs for v in rv.owner.inputs]
    parents = set(ancestors([*inputs, *model.potentials]))
    return [rv for rv in model.basic_RVs if rv not in parents]


def find_family(model: pm.Model, var_name: str | None, quantity: Quantity) -> Family:
    """The likelihood ``var_name``, or the only one, that can predict ``quantity``."""
    what = _LIKELIHOODS.get(quantity, "survival likelihood")
    if isinstance(var_name, str):
        rv = model.named_vars.get(var_name, model.named_vars.get(model.name_for(var_name)))
        if rv in model.basic_RVs and quantity in (family := family_of(model, rv)).quantities:
            return family
    if found := families_with(model, quantity):
        return _choose(model, found, var_name, what)
    offers = [
        f" {rv.name!r} has {', '.join(f'predict_{name}' for name in sorted(quantities))}."
        for rv in model.observed_RVs
        if (quantities := family_of(model, rv).quantities)
    ]
    raise ValueError(f"The model has no {what}.{''.join(offers)}")


def find_likelihood(model: pm.Model, var_name: str | None) -> Family:
    """The observed variable ``var_name``, or the only one, that can predict anything."""
    families = (family_of(model, rv) for rv in model.observed_RVs or _last_variables(model))
    found = {family.name: family for family in families if family.quantities}
    return _choose(model, found, var_name, "likelihood")


def _choose[T](model: pm.Model, candidates: dict[str, T], name: str | None, what: str) -> T:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"This needs the name of a {what}, but was given a {type(name).__name__}.")
    if name is not None and name not in candidates:
        name = model.name_for(name)  # A named model's own names need no prefix.
    if name in candidates or (name is None and len(candidates) == 1):
        return candidates[name or next(iter(candidates))]
    if not candidates:
        raise ValueError(f"The model has no {what}.")
    wanted = "more than one" if name is None else f"none named {name!r}"
    raise ValueError(
        f"This needs one {what}, and the model has {wanted}. Name one of {list(candidates)}."
    )
