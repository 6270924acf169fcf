"""Read a trace, and check it against a model."""

import numpy as np
import xarray as xr

from pymc_cloglog._pymc.records import (
    Trace,
    constants_of,
    group_of,
    trace_record,
)
from pymc_cloglog.data import Schema
from pymc_cloglog.forests.spec import ForestSpec


def posterior_of(idata: Trace) -> xr.Dataset:
    """The draws: the posterior group, or else the prior, or ``idata`` itself if it is a group."""
    if not isinstance(idata, xr.DataTree | xr.Dataset):
        raise TypeError(
            f"idata must be what pm.sample() returned, or a pc.Fit, but is {type(idata).__name__}."
        )
    if isinstance(idata, xr.DataTree):
        group = next((name for name in ("posterior", "prior") if name in idata.children), None)
        idata = (idata if group is None else idata[group]).to_dataset()
    # Selecting one chain or one draw leaves no such dimension.
    missing = [dim for dim in ("chain", "draw") if dim not in idata.dims]
    if any(dim not in idata.coords for dim in missing) or "sample" in idata.dims:
        raise ValueError("idata has no draws by chain and draw. If they are stacked, unstack them.")
    return idata.expand_dims(missing) if missing else idata


def with_draws(idata: Trace, posterior: xr.Dataset) -> xr.DataTree:
    """These draws, with what the trace records of the model and its data."""
    groups = {
        "constant_data": constants_of(idata),
        "observed_data": group_of(idata, "observed_data"),
    }
    return xr.DataTree.from_dict({"posterior": posterior, **groups})


def draws_of(posterior: xr.Dataset, name: str) -> np.ndarray:
    """A variable's values by chain and draw."""
    if name not in posterior:
        raise ValueError(
            f"The trace has no draws of {name!r}. Is it of another model, or did "
            "pm.sample's var_names leave that out?"
        )
    return posterior[name].transpose("chain", "draw", ...).values


def count_divergences(idata: Trace) -> int:
    stats = group_of(idata, "sample_stats")
    return int(stats["diverging"].sum()) if "diverging" in stats else 0


def fitted_schema(idata: Trace, spec: ForestSpec) -> Schema:
    """The columns as sampled. A model rebuilt on a few rows may lack some of their levels."""
    record = trace_record(idata, spec.name)
    if record is None:
        return spec.schema
    schema = Schema.from_record(record.get("columns"))
    schema.require_covers(spec.schema)
    pairs = zip(schema.columns, spec.schema.columns, strict=True)
    return Schema(tuple(own.with_spare(built.spare) for own, built in pairs), schema.named)
