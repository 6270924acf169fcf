"""Put each survival variable's event indicator where ArviZ looks for it.

``az.kaplan_meier`` and ``az.plot_ppc_censored`` read it from ``constant_data``, under the name of
the observed variable itself. A model cannot hold two variables of one name, so it is added when
PyMC gathers that group.
"""

import numpy as np
import pymc as pm

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.private import on_constant_data
from pymc_cloglog._pymc.records import subject_of
from pymc_cloglog.families.protocol import family_of


def _event_status(model: pm.Model, record: str) -> dict[str, np.ndarray]:
    rv = subject_of(model, record)
    if rv is None or rv not in model.observed_RVs:
        return {}
    family = family_of(model, rv)
    if "survival" not in family.quantities or "event" not in family.data:
        return {}
    event, shape = present_value(family.data["event"], "event"), present_shape(family.observed)
    if shape != present_shape(rv) or event.shape not in ((), shape):
        return {}  # After set_data, the old events describe none of the new rows.
    return {rv.name: np.broadcast_to(event, shape).astype(np.int8)}


on_constant_data(_event_status)
