"""Put each survival variable's event indicator where ArviZ looks for it.

``az.kaplan_meier`` and ``az.plot_ppc_censored`` read it from ``constant_data``, under the name of
the observed variable itself. A model cannot hold two variables of one name, so we add the indicator
when PyMC gathers that group.
"""

import logging

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_cloglog._pymc.graphs import present_shape, present_value
from pymc_cloglog._pymc.private import Arguments, after_call
from pymc_cloglog._pymc.records import has_record
from pymc_cloglog.families.protocol import family_of

_log = logging.getLogger("pymc")


def _event_indicator(model: pm.Model, rv: Variable) -> np.ndarray | None:
    """Return 1 for each row with an event and 0 for each censored row, if ``rv`` has events."""
    family = family_of(model, rv)
    if "survival" not in family.quantities or "event" not in family.data:
        return None
    event, shape = present_value(family.data["event"], "event"), present_shape(family.observed)
    if shape != present_shape(rv) or event.shape not in ((), shape):
        return None  # After set_data, the old events describe none of the new rows.
    return np.broadcast_to(event, shape).astype(np.int8)


def _add_event_indicators(call: Arguments, constant_data: dict[str, np.ndarray]) -> None:
    model = call["model"]
    for rv in model.observed_RVs:
        if not has_record(model, rv.name):
            continue
        try:
            if (event := _event_indicator(model, rv)) is not None:
                constant_data[rv.name] = event
        except Exception as error:  # PyMC is building the trace, so an error would lose the draws.
            _log.warning(f"The trace lacks the event indicator of {rv.name!r}: {error!r}")


after_call("find_constants", _add_event_indicators)
