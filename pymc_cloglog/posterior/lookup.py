"""Find a model's forests and likelihoods by name, and check a trace against them."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable

from pymc_cloglog.data import Schema
from pymc_cloglog.distributions.forest_ops import ForestValues, forests_in, is_forest
from pymc_cloglog.distributions.forest_spec import ForestSpec
from pymc_cloglog.distributions.graphs import present_value
from pymc_cloglog.distributions.records import model_record, trace_constant, trace_record


def find_model(model: pm.Model | None) -> pm.Model:
    if model is None and pm.Model.get_context(error_if_none=False) is None:
        raise TypeError("This needs the model: call it inside `with model:`, or pass model=.")
    return pm.modelcontext(model)


def posterior_of(idata: Any) -> xr.Dataset:
    """The draws: the posterior group, or else the prior, or ``idata`` itself if it is a group."""
    if not isinstance(idata, xr.DataTree | xr.Dataset):
        raise TypeError(f"idata must be what pm.sample() returned, but is {type(idata).__name__}.")
    if isinstance(idata, xr.DataTree):
        group = next((name for name in ("posterior", "prior") if name in idata.children), None)
        idata = (idata if group is None else idata[group]).to_dataset()
    # Selecting one chain or one draw leaves no such dimension.
    missing = [dim for dim in ("chain", "draw") if dim not in idata.dims]
    if any(dim not in idata.coords for dim in missing) or "sample" in idata.dims:
        raise ValueError("idata has no draws by chain and draw. If they are stacked, unstack them.")
    return idata.expand_dims(missing) if missing else idata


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


def find_likelihood(model: pm.Model, var_name: str | None, families: Any, what: str) -> Variable:
    """The variable ``var_name``, or the only one, whose op is of ``families``."""
    candidates = {rv.name: rv for rv in model.basic_RVs if isinstance(rv.owner.op, families)}
    return _choose(model, candidates, var_name, what)


def _choose(
    model: pm.Model, candidates: dict[str, Variable], name: str | None, what: str
) -> Variable:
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


def fitted_schema(idata: Any, spec: ForestSpec) -> Schema:
    """The columns as sampled. A model rebuilt on a few rows may lack some of their levels."""
    record = trace_record(idata, spec.name)
    if record is None:
        return spec.schema
    schema = Schema.from_record(record.get("columns"))
    schema.require_covers(spec.schema)
    return schema


def require_same_outcome(idata: Any, model: pm.Model, rv: Variable) -> None:
    """Raise if the trace was sampled with other levels, link, periods, bins or components."""
    fitted, built = trace_record(idata, rv.name) or {}, model_record(model, rv.name)
    keys = [key for key in built if key in fitted and key != "default_bins"]
    pairs = {key: (fitted[key], built[key]) for key in keys}
    bins = f"{rv.name}_bins"
    if bins in model.named_vars and (edges := trace_constant(idata, bins)) is not None:
        pairs["bins"] = edges.tolist(), np.asarray(present_value(model[bins], bins)).tolist()
    for key, (was, now) in pairs.items():
        if was != now:
            raise ValueError(
                f"The trace and the model differ in the {key} of {rv.name!r}: {was} in the trace, "
                f"{now} in the model. Build the model with the {key} that it was sampled with."
            )
