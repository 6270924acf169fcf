"""Find the data that differ between a model and a trace, as they do after ``set_data``."""

import numpy as np
import pymc as pm
from pymc.backends.arviz import find_constants, find_observations

from pymc_cloglog._pymc.records import (
    RecordConstant,
    Trace,
    constants_of,
    group_of,
    trace_constant,
)


def changed_data(idata: Trace, model: pm.Model) -> list[str]:
    """Return the names of the data and outcomes that both hold, with different values."""
    constants, observed = constants_of(idata), group_of(idata, "observed_data")
    changed = [
        name
        for name, values in find_constants(model).items()
        if name in constants and not isinstance(model[name], RecordConstant)
        if not _same(np.asarray(trace_constant(idata, name)), values)
    ]
    for name, values in find_observations(model).items():
        if name in observed:
            # Concatenating traces repeats their data over chains or draws.
            stored = observed[name].isel(chain=0, draw=0, missing_dims="ignore")
            if not _same(stored.values, values):
                changed.append(name)
    return list(dict.fromkeys(changed))


def _same(stored: np.ndarray, present: np.ndarray) -> bool:
    """Allow for rounding, since another machine may compute a mean or a logarithm differently."""
    return stored.size == np.size(present) and np.allclose(
        stored.ravel(), np.ravel(present), rtol=1e-12, atol=0, equal_nan=True
    )
