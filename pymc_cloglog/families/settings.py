"""Compare a likelihood's settings (its levels, link, bins and so on) in a trace and in a model.

They can differ when the model is built again for a saved trace: on other rows, with other
arguments, or under a release with other defaults. Our own predictions then use the trace's settings
where they can. ``pm.sample_posterior_predictive`` and ``pm.compute_log_likelihood`` cannot, and
would misread the draws, so they are refused unless `Family.reads_alike` accepts the difference.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorConstant
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.private import Arguments, before_call
from pymc_cloglog._pymc.records import Trace, constants_of, has_record, model_record, trace_record
from pymc_cloglog.families.protocol import Family, family_of
from pymc_cloglog.forests.ops import is_forest_values


def follow_trace(idata: Trace, family: Family) -> bool:
    """Make the family use the trace's settings, or raise if it cannot.

    Return whether the trace's stages (categories, periods or bins) differ from the model's.
    """
    stages_differ = False
    for key, in_trace, in_model in _differences(idata, family):
        moves_stages = family.moves_stages(key, in_trace, in_model)
        if key not in family.followed or (moves_stages and not _stages_are_all_sampled(family)):
            raise _mismatch(idata, family, key, in_trace, in_model)
        stages_differ |= moves_stages
    family.fitted_record = trace_record(idata, family.name)
    return stages_differ


def _differences(idata: Trace, family: Family) -> Iterator[tuple[str, Any, Any]]:
    """Yield the name, the trace's value and the model's of each shared setting that differs."""
    record = trace_record(idata, family.name)
    in_trace = {**family.unrecorded, **record} if record else {}
    in_model = model_record(family.model, family.name)
    for key, values in family.fitted_data(idata).items():
        in_trace[key] = values.tolist()
        in_model[key] = present_value(family.derived(key), key).tolist()
    for key, value in in_trace.items():
        if key in in_model and in_model[key] != value:
            yield key, value, in_model[key]


def _mismatch(idata: Trace, family: Family, key: str, in_trace: Any, in_model: Any) -> ValueError:
    """Return the error. If the setting is data, its cure names all such data that the trace has."""
    keys = family.from_trace if key in family.from_trace else ()
    names = {x: f"{family.name}_{x}" for x in keys if f"{family.name}_{x}" in constants_of(idata)}
    arguments = ", ".join(f"{x}=idata.constant_data[{name!r}].values" for x, name in names.items())
    how = f": {arguments}" if arguments else "."
    return ValueError(
        f"The trace and the model differ in the {key} of {family.name!r}: {in_trace} in the trace, "
        f"{in_model} in the model. Build the model with the {key} that it was sampled with{how}"
    )


def _stages_are_all_sampled(family: Family) -> bool:
    """Return whether everything that varies over the stages is sampled, and so is in the trace.

    A fixed offset for each of the model's bins, for example, means nothing for the trace's bins.
    Any fixed array whose last axis is as long as the stages is taken to be of that kind, unless
    there is only one stage, or the array is itself taken from the trace.
    """
    n_stages = present_shape(family.baseline[0])[-1]
    taken_from_trace = set(map(family.derived, family.from_trace))
    expressions = [parameter.expression for parameter in family.parameters()]
    sampled: list[Variable] = [*family.model.basic_RVs]
    sampled += filter(is_forest_values, ancestors(expressions))
    fixed_shapes = [
        np.shape(present_value(v, "data"))
        for v in ancestors(expressions, blockers=sampled)
        if isinstance(v, TensorConstant | TensorSharedVariable)
        if v.ndim and v not in taken_from_trace
    ]
    return n_stages == 1 or all(shape[-1] != n_stages for shape in fixed_shapes)


def refuse_mismatch(idata: Any, model: pm.Model, wanted: str | Sequence[str] | None) -> None:
    """Raise if PyMC would misread ``idata`` in computing the variables named in ``wanted``.

    With no names, every likelihood is checked.
    """
    if not isinstance(idata, xr.DataTree):
        return  # Bare draws carry no settings to compare.
    rvs = [rv for rv in model.basic_RVs if has_record(model, rv.name)]
    if rvs and wanted:
        names = [wanted] if isinstance(wanted, str) else wanted
        needed = set(ancestors([model[name] for name in names if name in model]))
        rvs = [rv for rv in rvs if rv in needed]
    for rv in rvs:
        family = family_of(model, rv)
        for key, in_trace, in_model in _differences(idata, family):
            if not family.reads_alike(key, in_trace):
                raise _mismatch(idata, family, key, in_trace, in_model)


def _before_predicting(call: Arguments) -> None:
    refuse_mismatch(call["trace"], call["model"], call["var_names"] or call["sample_vars"])


def _before_log_likelihood(call: Arguments) -> None:
    refuse_mismatch(call["idata"], call["model"], call["var_names"])


before_call("sample_posterior_predictive", _before_predicting)
before_call("compute_log_likelihood", _before_log_likelihood)
