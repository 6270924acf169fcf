"""A prediction function, bound to a model and to the inputs that it reads."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.effects.inputs import Inputs
from pymc_cloglog.families.protocol import Family, family_of
from pymc_cloglog.forests.handle import forest_handles
from pymc_cloglog.prediction.blockwise import some_draws
from pymc_cloglog.prediction.lookup import families_with, find_family, find_handle
from pymc_cloglog.prediction.predict import predict as predict_forest
from pymc_cloglog.prediction.predict import predict_mean, predict_proba

Predict = Callable[..., xr.DataArray]


class Predictor:
    """Call it with a trace and the ``data``.

    Attributes
    ----------
    inputs : Inputs
    first : xarray.DataTree
        The first draw of each chain, on which to try things.
    """

    def __init__(self, function: Predict, inputs: Inputs) -> None:
        self._function, self.inputs = function, inputs
        self.first = some_draws(inputs.idata, 0, 1)

    def __call__(self, trace: Trace, data: Any) -> xr.DataArray:
        found = self._function(trace, data=data, model=self.inputs.model)
        if not isinstance(found, xr.DataArray) or found.dims[:3] != ("chain", "draw", "row"):
            raise ValueError(
                "predict must return an array over chain, draw and row. Drop mean=True."
            )
        if not found.sizes["row"]:
            raise ValueError("data has no rows.")
        return found


def of_forest(idata: Trace, model: pm.Model, name: str | None, data: Any) -> Predictor:
    """Predicts a forest's own values."""
    forest = find_handle(model, name)
    function = partial(predict_forest, name=forest.name)
    return Predictor(function, Inputs(idata, model, [forest.values], data))


def of_outcome(
    idata: Trace, model: pm.Model, predict: Predict | None, var_name: str | None, data: Any
) -> Predictor:
    """Predicts by ``predict``, or else the class probabilities or the mean."""
    if predict is None:
        predict, var_name = _default(model, var_name)
    elif not callable(predict):
        raise TypeError(f"predict must be a function, such as pc.predict_proba, not {predict!r}.")
    function = predict if var_name is None else partial(predict, var_name=var_name)
    return Predictor(function, Inputs(idata, model, _expressions(model, function), data))


def _default(model: pm.Model, var_name: str | None) -> tuple[Predict, str]:
    observed = (family_of(model, rv) for rv in model.observed_RVs)
    families = {family.name: family for family in observed if family.quantities}
    families = families or families_with(model, "proba") | families_with(model, "mean")
    named = _named_family(model, var_name)
    if var_name is None and len(families) > 1:
        raise ValueError(f"The model has several outcomes. Give var_name, one of {list(families)}.")
    family = named if var_name else next(iter(families.values()), None)
    if family and "proba" in family.quantities:
        return predict_proba, family.name
    if (family is None and var_name is None) or (family and "mean" not in family.quantities):
        raise ValueError(
            "This outcome has neither classes nor a mean. Say what to predict, as in "
            "predict=functools.partial(pc.predict_survival, times=[1, 2])."
        )
    return predict_mean, (family or find_family(model, var_name, "mean")).name


def _named_family(model: pm.Model, name: Any) -> Family | None:
    if not isinstance(name, str):
        return None
    rv = model.named_vars.get(name, model.named_vars.get(model.name_for(name)))
    return family_of(model, rv) if rv in model.basic_RVs else None


def _expressions(model: pm.Model, function: Predict) -> list[Variable]:
    """What the function is computed from: all that it might be, unless it names something."""
    keywords = getattr(function, "keywords", {})
    if getattr(function, "func", None) is predict_forest:
        return [find_handle(model, keywords.get("name")).values]
    if named := _named_family(model, keywords.get("var_name")):
        return _parameters(named)
    families = [family_of(model, rv) for rv in model.observed_RVs]
    families += [f for quantity in ("mean", "cdf") for f in families_with(model, quantity).values()]
    forests = [forest.values for forest in forest_handles(model).values()]
    return [*forests, *(expression for family in families for expression in _parameters(family))]


def _parameters(family: Family) -> list[Variable]:
    return [p.expression for p in family.parameters()] if family.quantities else family.params
