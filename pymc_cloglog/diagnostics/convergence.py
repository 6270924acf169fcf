"""The warning with which ``pm.sample`` ends when the chains disagree about a forest."""

import logging
import math

import pymc as pm
import xarray as xr

from pymc_cloglog._pymc.private import on_convergence_check
from pymc_cloglog.diagnostics.advice import consequences
from pymc_cloglog.diagnostics.figures import FAR_APART, MOST_R_HAT, worst_r_hat
from pymc_cloglog.diagnostics.quantities import of_forests
from pymc_cloglog.fit.fit import as_fitted
from pymc_cloglog.fit.traces import posterior_of, with_draws

_log = logging.getLogger("pymc")
# Enough to see chains that are far apart, in a small part of the time that they took.
_DRAWS, _ROWS = 200, 50


def convergence_warning(idata: xr.DataTree, model: pm.Model) -> str | None:
    """What to tell the user, if anything. The trees' own R-hat, which PyMC sees, means nothing."""
    found = []
    try:
        for line in of_forests(fitted := as_fitted(_thinned(idata), model), _ROWS):
            found.append((worst_r_hat(line.draws), *line[:2], consequences(fitted, line)))
    except Exception as error:  # Whatever went wrong, it must not cost the user the draws.
        _log.info(f"The forests' convergence was not fully checked. {error}")
    if not (poor := [line for line in found if line[0] > FAR_APART]):
        return None
    r_hat, name, quantity, meaning = max([line for line in poor if line[-1]] or poor)
    return (
        f"A forest has not converged: R-hat reaches {r_hat:.2f} for {name!r} ({quantity}), and "
        f"should be below {MOST_R_HAT}. {meaning}{meaning and ' '}"
        "Call pc.diagnose(idata) to see what to change."
    )


def _thinned(idata: xr.DataTree) -> xr.DataTree:
    posterior = posterior_of(idata)
    every = math.ceil(posterior.sizes["draw"] / _DRAWS)
    return with_draws(idata, posterior.isel(draw=slice(None, None, every)))


on_convergence_check(convergence_warning)
