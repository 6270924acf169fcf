"""Keep PyMC's own functions from reading draws under other levels, link or bins than their own."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import ancestors

from pymc_cloglog._compat.hooks import on_trace_reused
from pymc_cloglog._graph.graphs import present_value
from pymc_cloglog._graph.records import (
    Trace,
    model_record,
    subject_of,
    trace_constant,
    trace_record,
)

# What a likelihood keeps beside its record, as `{name}_{suffix}`, that gives its draws meaning.
_EDGES = ("bins", "stage_bins")


def require_same_outcome(idata: Trace, model: pm.Model, name: str) -> None:
    """Raise if the trace was sampled with other levels, link, periods, bins or components."""
    for key, was, now in _settings(idata, model, name):
        if was != now:
            how = f": bins=idata.constant_data['{name}_bins'].values" if key == "bins" else "."
            raise ValueError(
                f"The trace and the model differ in the {key} of {name!r}: {was} in the trace, "
                f"{now} in the model. Build the model with the {key} that it was sampled with{how}"
            )


def _settings(idata: Trace, model: pm.Model, name: str) -> Iterator[tuple[str, Any, Any]]:
    fitted, built = trace_record(idata, name) or {}, model_record(model, name)
    if fitted:
        fitted.setdefault("link", "cloglog")  # Records from before a likelihood had a choice.
    for key in built:
        if key in fitted and key != "default_bins":
            yield key, fitted[key], built[key]
    for key in _EDGES:
        data, edges = model.named_vars.get(f"{name}_{key}"), trace_constant(idata, f"{name}_{key}")
        if data is not None and edges is not None and not _are_unsplit(model, name, edges):
            yield key, edges.tolist(), present_value(data, key).tolist()


def _are_unsplit(model: pm.Model, name: str, edges: np.ndarray) -> bool:
    """A model whose baseline splits its bins can still read draws from before they were split."""
    unsplit = model.named_vars.get(f"{name}_stage_bins")
    return unsplit is not None and np.array_equal(edges, present_value(unsplit, "stage_bins"))


def _check(idata: Trace, model: pm.Model, record: str, wanted: Sequence[str] | None) -> None:
    rv = subject_of(model, record)
    if rv is None or rv not in model.basic_RVs:
        return
    if wanted is None or rv in set(ancestors([model[name] for name in wanted if name in model])):
        require_same_outcome(idata, model, rv.name)


on_trace_reused(_check)
