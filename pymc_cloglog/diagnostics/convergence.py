"""The warning with which ``pm.sample`` ends when the chains disagree about a forest."""

import logging
import math

import pymc as pm
import xarray as xr

from pymc_cloglog._compat.hooks import on_convergence_check
from pymc_cloglog._graph.records import constants_of
from pymc_cloglog.diagnostics.figures import FAR_APART, worst_r_hat
from pymc_cloglog.diagnostics.quantities import of_forests
from pymc_cloglog.prediction.lookup import find_model
from pymc_cloglog.prediction.traces import posterior_of

_log = logging.getLogger("pymc")
# Enough to see chains that are far apart, in a small part of the time that they took.
_DRAWS, _ROWS = 200, 50


def convergence_warning(idata: xr.DataTree, model: pm.Model) -> str | None:
    """What to tell the user, if anything. The trees' own R-hat, which PyMC sees, means nothing."""
    posterior = posterior_of(idata)
    every = math.ceil(posterior.sizes["draw"] / _DRAWS)
    thinned = posterior.isel(draw=slice(None, None, every))
    trace = xr.DataTree.from_dict({"posterior": thinned, "constant_data": constants_of(idata)})
    found = of_forests(trace, find_model(model), _ROWS)
    lines = [(worst_r_hat(line.draws), line.name, line.quantity) for line in found]
    if not (poor := [line for line in lines if line[0] > FAR_APART]):
        return None
    r_hat, name, quantity = max(poor)
    return (
        f"A forest has not converged: R-hat reaches {r_hat:.2f} for {name!r} ({quantity}), and "
        "should be below 1.01. Call pc.diagnose(idata) to see what to change."
    )


def _warning_if_possible(idata: xr.DataTree, model: pm.Model) -> str | None:
    try:
        return convergence_warning(idata, model)
    except Exception as error:  # Whatever went wrong, it must not cost the user the draws.
        _log.info(f"The forests were not checked, as pc.diagnose would say: {error}")
        return None


on_convergence_check(_warning_if_possible)
