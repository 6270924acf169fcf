"""Levels, link and bins as a trace has them. Defaults may have changed since it was sampled.

Our predictions follow the trace where they can. PyMC's own functions cannot, so they are refused.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorConstant
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.private import on_trace_reused
from pymc_cloglog._pymc.records import Trace, model_record, subject_of, trace_record
from pymc_cloglog.families.protocol import Family, family_of
from pymc_cloglog.forests.ops import is_forest_values


def follow_trace(idata: Trace, family: Family) -> bool:
    """Give the family the trace's record. Return whether its stages differ from the model's."""
    moved = False
    for key, was, now in _differences(idata, family):
        moves = family.moves_stages(key, was, now)
        if key not in family.followed or (moves and not _has_free_stages(family)):
            raise _refusal(family, key, was, now)
        moved |= moves
    family.fitted_record = trace_record(idata, family.name)
    return moved


def _differences(idata: Trace, family: Family) -> Iterator[tuple[str, Any, Any]]:
    """Each setting with its value in the trace, and its other value in the model."""
    fitted, built = trace_record(idata, family.name) or {}, model_record(family.model, family.name)
    fitted = {**family.unrecorded, **fitted} if fitted else {}
    for key, values in family.fitted_data(idata).items():
        fitted[key], built[key] = values.tolist(), present_value(family.derived(key), key).tolist()
    return ((key, was, built[key]) for key, was in fitted.items() if built.get(key, was) != was)


def _refusal(family: Family, key: str, was: Any, now: Any) -> ValueError:
    data = family.derived(key)
    how = "." if data is None else f": {key}=idata.constant_data[{data.name!r}].values"
    return ValueError(
        f"The trace and the model differ in the {key} of {family.name!r}: {was} in the trace, "
        f"{now} in the model. Build the model with the {key} that it was sampled with{how}"
    )


def _has_free_stages(family: Family) -> bool:
    """Whether all that differs between stages is sampled, and so is in the trace."""
    stages, own = present_shape(family.baseline[0])[-1], set(map(family.derived, family.from_trace))
    expressions = [parameter.expression for parameter in family.parameters()]
    sampled: list[Variable] = [*family.model.basic_RVs]
    sampled += filter(is_forest_values, ancestors(expressions))
    fixed = [
        np.shape(present_value(v, "data"))
        for v in ancestors(expressions, blockers=sampled)
        if isinstance(v, TensorConstant | TensorSharedVariable) and v.ndim and v not in own
    ]
    return stages == 1 or all(shape[-1] != stages for shape in fixed)


def _check(idata: Trace, model: pm.Model, record: str, wanted: Sequence[str] | None) -> None:
    rv = subject_of(model, record)
    if rv is None or rv not in model.basic_RVs:
        return
    if wanted is None or rv in set(ancestors([model[name] for name in wanted if name in model])):
        family = family_of(model, rv)
        for key, was, now in _differences(idata, family):
            if not family.reads_alike(key, was):
                raise _refusal(family, key, was, now)


on_trace_reused(_check)
