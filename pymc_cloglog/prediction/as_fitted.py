"""Levels, link and bins as a trace has them. Defaults may have changed since it was sampled."""

from typing import Any, NamedTuple

import numpy as np
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorConstant
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_cloglog._graph.graphs import present_shape, present_value
from pymc_cloglog._graph.records import Trace, trace_constant, trace_record
from pymc_cloglog.families.protocol import Family
from pymc_cloglog.prediction.leaves import leaves_of

_FOLLOWED = {"levels", "link", "periods", "bins", "stage_bins", "default_bins"}
_OF_STAGES = {"levels", "periods", "bins"}


class Fitted(NamedTuple):
    """Where a trace overrules the model."""

    constants: dict[Variable, np.ndarray]  # the values of pm.Data
    resized: set[Variable]  # the variables that have an entry for each of the trace's stages


def follow_trace(idata: Trace, families: list[Family]) -> Fitted:
    """Give each family the trace's record. Raise where its draws would not fit the model."""
    fitted = Fitted({}, set())
    for family in families:
        record, edges = trace_record(idata, family.name), _edges(idata, family)
        pairs = {key: (was, family.record.get(key, was)) for key, was in (record or {}).items()}
        for data, values in edges.items():
            key = data.name.removeprefix(f"{family.name}_")
            pairs[key] = values.tolist(), present_value(data, key).tolist()
        for key, (was, now) in pairs.items():
            if was != now:
                fitted.resized.update(_to_resize(family, edges, key, was, now))
        fitted.constants.update(edges)
        # Even without its record, a trace from before bins were split fits the default baseline.
        if f"{family.name}_stage_bins" in family.model.named_vars:
            fitted.resized.update(leaves_of(family.model, family.baseline))
        family.fitted_record = record
    return fitted


def _edges(idata: Trace, family: Family) -> dict[Variable, np.ndarray]:
    bins, found = trace_constant(idata, f"{family.name}_bins"), {}
    for name in (f"{family.name}_bins", f"{family.name}_stage_bins"):
        if bins is not None and name in family.model.named_vars:
            own = trace_constant(idata, name)
            found[family.model[name]] = bins if own is None else own
    return found


def _to_resize(
    family: Family, edges: dict[Variable, np.ndarray], key: str, was: Any, now: Any
) -> list[Variable]:
    moves_stages = key in _OF_STAGES and (key != "levels" or len(was) != len(now))
    if key not in _FOLLOWED or (moves_stages and not _has_free_stages(family, edges)):
        raise ValueError(
            f"The trace and the model differ in the {key} of {family.name!r}: {was} in the trace, "
            f"{now} in the model. Build the model with the {key} that it was sampled with."
        )
    return leaves_of(family.model, [*family.baseline, *edges]) if moves_stages else []


def _has_free_stages(family: Family, edges: dict[Variable, np.ndarray]) -> bool:
    """Whether all that differs between stages is sampled, and so is in the trace."""
    stages = present_shape(family.baseline[0])[-1]
    expressions = [parameter.expression for parameter in family.parameters()]
    fixed = [
        np.shape(present_value(v, "data"))
        for v in ancestors(expressions, blockers=leaves_of(family.model, expressions))
        if isinstance(v, TensorConstant | TensorSharedVariable) and v.ndim and v not in edges
    ]
    return stages == 1 or all(shape[-1] != stages for shape in fixed)
