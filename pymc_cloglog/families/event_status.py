"""Put each survival variable's event indicator where ArviZ looks for it.

``az.kaplan_meier`` and ``az.plot_ppc_censored`` read it from ``constant_data``, under the name of
the observed variable itself. A model cannot hold two variables of one name, and PyMC has no hook
here, so importing this module wraps the function that gathers that group. Models without these
likelihoods are unaffected.
"""

import functools

import numpy as np
import pymc as pm
import pymc.backends.arviz

from pymc_cloglog._graph.graphs import present_shape, present_value
from pymc_cloglog.families.discrete_survival import DiscreteSurvivalRV
from pymc_cloglog.families.piecewise_exponential import PiecewiseExponentialRV
from pymc_cloglog.families.protocol import (
    Family,
    family_of,
)

_find_constants = pymc.backends.arviz.find_constants


@functools.wraps(_find_constants)
def _find_constants_and_events(model: pm.Model) -> dict[str, np.ndarray]:
    constants = _find_constants(model)
    for rv in model.observed_RVs:
        if isinstance(rv.owner.op, DiscreteSurvivalRV | PiecewiseExponentialRV):
            constants |= _event_status(family_of(model, rv))
    return constants


def _event_status(family: Family) -> dict[str, np.ndarray]:
    rv, observed = family.rv, family.observed
    event, shape = present_value(family.data["event"], "event"), present_shape(observed)
    if shape != present_shape(rv) or event.shape not in ((), shape):
        return {}  # After set_data, the old events describe none of the new rows.
    return {rv.name: np.broadcast_to(event, shape).astype(np.int8)}


pymc.backends.arviz.find_constants = _find_constants_and_events
