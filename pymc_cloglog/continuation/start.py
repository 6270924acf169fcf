"""Check that a trace is of a model, and turn a chain's last draw into a starting point."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cloglog._pymc.changes import changed_data
from pymc_cloglog._pymc.graphs import is_pymc_bart, present_shape, present_value
from pymc_cloglog._pymc.records import group_of
from pymc_cloglog.data.messages import first_few
from pymc_cloglog.families.settings import refuse_mismatch
from pymc_cloglog.fit.fit import Fit
from pymc_cloglog.fit.traces import posterior_of
from pymc_cloglog.forests.handle import handle_of
from pymc_cloglog.forests.ops import is_forest
from pymc_cloglog.forests.spec import ForestSpec
from pymc_cloglog.forests.values import require_same_lines
from pymc_cloglog.trees.lines import as_array
from pymc_cloglog.trees.sampler import ForestSampler
from pymc_cloglog.trees.stored.table import decode_forest

_SAME_MODEL = "Build the model as it was for sampling, or start afresh with pm.sample()."


def require_trace(idata: Any) -> None:
    """Raise unless ``idata`` is a whole trace with some posterior draws."""
    if isinstance(idata, Fit):
        raise TypeError(
            "idata is a Fit, which cannot be extended. Keep the trace that pm.sample() returns, "
            "extend that, and make a new Fit of the result. Give an estimator a large draws=."
        )
    if not isinstance(idata, xr.DataTree):
        raise TypeError(
            f"idata must be the whole trace that pm.sample() returned, but is "
            f"{type(idata).__name__}. Read a saved trace with xr.load_datatree."
        )
    if not group_of(idata, "posterior") or not all(
        posterior_of(idata).sizes[dim] for dim in ("chain", "draw")
    ):
        raise ValueError(
            "idata has no group of posterior draws. Give the whole trace that pm.sample() returned."
        )


def require_same_model(idata: xr.DataTree, model: pm.Model) -> None:
    """Raise if the trace shows that it was sampled from another model, or lacks a free variable."""
    _require_startable(model)
    refuse_mismatch(idata, model, None)
    in_trace = sorted(map(str, group_of(idata, "observed_data")))
    in_model = sorted(rv.name for rv in model.observed_RVs)
    if in_trace and in_trace != in_model:
        raise ValueError(f"The trace observed {in_trace}, but the model {in_model}. {_SAME_MODEL}")
    constants = group_of(idata, "constant_data")
    for name in in_model:
        ties = f"{name}_ties"
        if f"{name}_bins" in constants and (ties in model) != (ties in constants):
            raise ValueError(
                f"The trace and the model differ in whether they read the tied times of {name!r} "
                "as intervals. Start afresh with pm.sample()."
            )
    if changed := changed_data(idata, model):
        raise ValueError(
            f"The trace was sampled with other data than the model holds in {first_few(changed)}. "
            f"If you called set_data, set the training data again. {_SAME_MODEL}"
        )
    posterior = posterior_of(idata)
    _require_same_names(posterior, model)
    _require_same_axes(posterior, model)


def _require_startable(model: pm.Model) -> None:
    """Raise if a free variable cannot be started at a draw from a trace."""
    for rv in model.free_RVs:
        if is_pymc_bart(rv):
            raise ValueError(
                f"{rv.name!r} is a pymc_bart.BART, whose trees are not in the trace, so its chains "
                "cannot be continued. Use a pc.NormalBART, or start afresh with pm.sample()."
            )
        if getattr(rv.type, "dims", ()):
            raise ValueError(
                f"{rv.name!r} is a variable of pymc.dims, for which PyMC takes no initial values. "
                "Build the same model with PyMC's ordinary distributions and dims=, and give that."
            )


def _require_same_names(posterior: xr.Dataset, model: pm.Model) -> None:
    if missing := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        raise ValueError(
            f"The trace has no draws of {first_few(missing)}, so its chains cannot be continued. "
            f"If pm.sample is given var_names, they must include every free variable. {_SAME_MODEL}"
        )
    known = {v.name for v in [*model.unobserved_RVs, *model.value_vars]} | {"draw"}
    by_draw = [name for name, values in posterior.variables.items() if "draw" in values.dims]
    if unknown := [name for name in by_draw if name not in known]:
        raise ValueError(
            f"The model has no {first_few(unknown)}, which the trace holds. If you added them "
            "yourself, drop them first, and compute them again afterwards: idata['posterior'] = "
            f"idata['posterior'].to_dataset().drop_vars({unknown}). {_SAME_MODEL}"
        )


def _require_same_axes(posterior: xr.Dataset, model: pm.Model) -> None:
    """Compare the variables' shapes and labels. A table of trees may have any length."""
    for variable in model.unobserved_RVs:
        if variable.name not in posterior or is_forest(variable):
            continue
        draws = posterior[variable.name].transpose("chain", "draw", ...)
        if draws.shape[2:] != (shape := present_shape(variable)):
            raise ValueError(
                f"{variable.name!r} has shape {draws.shape[2:]} in the trace, but {shape} in the "
                f"model. Select only chains and draws from a trace. {_SAME_MODEL}"
            )
        for axis, dim in enumerate(model.named_vars_to_dims.get(variable.name, ()), start=2):
            if dim not in draws.dims:
                continue
            if draws.dims[axis] != dim or not _same_labels(model.coords[dim], draws[dim].values):
                raise ValueError(
                    f"The dimension {dim!r} of {variable.name!r} has other labels, or another "
                    f"place, in the trace than in the model. {_SAME_MODEL}"
                )


def _same_labels(in_model: tuple[Any, ...] | None, in_trace: np.ndarray) -> bool:
    """Return whether a dimension's labels agree. PyMC turns the model's into an array."""
    if in_model is None:
        return True
    return pd.Index(np.array(in_model).ravel()).equals(pd.Index(in_trace))


def starting_points(
    last_draws: list[xr.Dataset], model: pm.Model, rng: np.random.Generator
) -> list[dict[str, np.ndarray]]:
    """Return ``initvals`` for ``pm.sample``, given one draw of each chain.

    The trees are read and written again, as in every draw. That checks them against the prior, and
    gives the table the model's format and length, whichever release saved it.
    """
    points = [{rv.name: draw[rv.name].values for rv in model.free_RVs} for draw in last_draws]
    for rv in filter(is_forest, model.free_RVs):
        forest = handle_of(model, rv)
        spec, X = forest.prior, np.asarray(present_value(forest.X, "X"), float)
        sampler = ForestSampler(spec.header, spec.grid(X), X)
        for point in points:
            _require_same_prior(point[rv.name], spec)
            try:
                sampler.load(point[rv.name], np.nan)
            except ValueError:
                raise ValueError(
                    f"The trees of {spec.name!r} in the trace are impossible under the model's "
                    "interaction_constraints, max_nodes, monotone, split_prior or limit on sigma. "
                    f"{_SAME_MODEL}"
                ) from None
            point[rv.name] = sampler.table(rng)
    return points


def _require_same_prior(table: np.ndarray, spec: ForestSpec) -> None:
    """Raise if a table shows another prior than the forest's, and name the difference."""
    in_trace, _ = decode_forest(table, spec.header.layout)
    in_model, differences = spec.header, []
    if in_trace.m != in_model.m:
        differences.append(f"m={in_trace.m}, where the model has m={in_model.m}")
    require_same_lines(spec.name, spec.schema, as_array(in_trace.lines), in_model)
    if in_trace.smooth != in_model.smooth:
        differences.append(f"smooth={in_trace.smooth}")
    elif bool(in_trace.sigma) != bool(in_model.sigma):
        differences.append("a sigma that the forest learns" if in_trace.sigma else "a given sigma")
    if spec.mu_given and not np.isclose(in_trace.offset, in_model.offset, rtol=1e-12, atol=0):
        differences.append(f"mu={in_trace.offset!r}")
    version = table[~np.isnan(table)][0]
    if version < 3 and spec.former_defaults:  # Version 3 came with the present defaults.
        differences.append(f"the defaults of an older release: {', '.join(spec.former_defaults)}")
    if differences:
        raise ValueError(
            f"The trees of {spec.name!r} were sampled under another prior. The trace has "
            f"{', and '.join(differences)}. Build the forest with all the options that it was "
            "sampled with, or start afresh with pm.sample(). If an older release sampled it, the "
            "release notes give the defaults of that time."
        )
