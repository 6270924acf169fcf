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
    """Return the draws, with the dimensions chain and draw.

    They are the posterior group, or else the prior group, or ``idata`` itself if it has neither.
    """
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
    """Return a trace with this posterior, and with the data that ``idata`` records."""
    groups = {
        "constant_data": constants_of(idata),
        "observed_data": group_of(idata, "observed_data"),
    }
    return xr.DataTree.from_dict({"posterior": posterior, **groups})


def draws_of(posterior: xr.Dataset, name: str) -> np.ndarray:
    """Return a variable's values, of shape (chains, draws, ...)."""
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
    """Return a forest's columns as they were sampled, or the model's if the trace has no record.

    The trace records them, because a model that is rebuilt on a few rows may lack some levels.
    """
    record = trace_record(idata, spec.name)
    if record is None:
        return spec.schema
    schema = Schema.from_record(record.get("columns"))
    schema.require_covers(spec.schema)
    pairs = zip(schema.columns, spec.schema.columns, strict=True)
    return Schema(tuple(x.with_spare(built.spare) for x, built in pairs), schema.named)
