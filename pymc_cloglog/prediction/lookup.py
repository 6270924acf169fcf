"""Find a model's forests and likelihoods by name."""

import pymc as pm
from pytensor.graph import Variable

from pymc_cloglog.families.protocol import (
    Family,
    Quantity,
    family_of,
)
from pymc_cloglog.forests.ops import ForestValues, forests_in, is_forest

_LIKELIHOODS = {
    "proba": "likelihood with classes",
    "mean": "likelihood with a mean",
    "density": "likelihood with a density",
    "cdf": "likelihood with a distribution function",
    "quantiles": "likelihood with quantiles",
}


def find_model(model: pm.Model | None) -> pm.Model:
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("This needs the model: call it inside `with model:`, or pass model=.")
    return pm.modelcontext(model)


def forests_of(model: pm.Model) -> dict[str, Variable]:
    """The values of each forest, by name, also of those that are not stored."""
    used = forests_in([*model.basic_RVs, *model.deterministics, *model.potentials])
    by_trees = {values.owner.inputs[0]: values for values in used}
    specs = {rv: rv.owner.op.spec for rv in model.free_RVs if is_forest(rv)}
    return {
        spec.name: by_trees[rv] if rv in by_trees else ForestValues(spec)(rv, spec.X)
        for rv, spec in specs.items()
    }


def find_forest(model: pm.Model, name: str | None) -> Variable:
    return _choose(model, forests_of(model), name, "forest")


def families_with(model: pm.Model, quantity: Quantity) -> dict[str, Family]:
    """By name, the variables of the model that can predict ``quantity``."""
    families = (family_of(model, rv) for rv in model.basic_RVs)
    return {family.name: family for family in families if quantity in family.quantities}


def find_family(model: pm.Model, var_name: str | None, quantity: Quantity) -> Family:
    """The likelihood ``var_name``, or the only one, that can predict ``quantity``."""
    what = _LIKELIHOODS.get(quantity, "survival likelihood")
    return _choose(model, families_with(model, quantity), var_name, what)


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
