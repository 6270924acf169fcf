"""The warning with which ``pm.sample`` ends when the chains disagree about a forest.

PyMC's own check computes R-hat for each entry of the table of trees, which means nothing. This one
compares the chains' predictions.
"""

import logging
import math
from typing import Any, NamedTuple

import pymc as pm
import xarray as xr

from pymc_cloglog._pymc.private import Arguments, after_call
from pymc_cloglog._pymc.records import group_of
from pymc_cloglog.diagnostics.advice import consequences
from pymc_cloglog.diagnostics.figures import FAR_APART, MOST_R_HAT, can_compare_chains, worst_r_hat
from pymc_cloglog.diagnostics.quantities import of_forests
from pymc_cloglog.fit.fit import as_fitted
from pymc_cloglog.fit.traces import posterior_of, with_draws
from pymc_cloglog.forests.ops import is_forest

_log = logging.getLogger("pymc")
# So many draws a chain, and so many rows, are enough to see chains that are far apart. The check
# then takes a small part of the time that sampling took.
_DRAWS, _ROWS = 200, 50


class _Finding(NamedTuple):
    """How far the chains disagree about one quantity of a forest or an outcome."""

    r_hat: float
    name: str
    quantity: str
    consequences: str  # What that means for predictions. It is empty for a forest's own values.


def convergence_warning(idata: xr.DataTree, model: pm.Model) -> str | None:
    """Return a warning if an R-hat is over `FAR_APART`, or else None. A failed check is logged."""
    findings = []
    try:
        fitted = as_fitted(_thinned(idata), model)
        for line in of_forests(fitted, _ROWS):
            name, quantity, draws = line
            findings.append(
                _Finding(worst_r_hat(draws), name, quantity, consequences(fitted, line))
            )
    except Exception as error:  # Whatever went wrong, it must not cost the user the draws.
        _log.info(f"The forests' convergence was not fully checked. {error}")
    poor = [finding for finding in findings if finding.r_hat > FAR_APART]
    if not poor:
        return None
    # A finding whose consequences can be stated tells the user more, so it is preferred.
    worst = max([finding for finding in poor if finding.consequences] or poor)
    sentences = [
        f"A forest has not converged: R-hat reaches {worst.r_hat:.2f} for {worst.name!r} "
        f"({worst.quantity}), and should be below {MOST_R_HAT}.",
        worst.consequences,
        "Call pc.diagnose(idata) to see what to change.",
    ]
    return " ".join(filter(None, sentences))


def _thinned(idata: xr.DataTree) -> xr.DataTree:
    posterior = posterior_of(idata)
    every = math.ceil(posterior.sizes["draw"] / _DRAWS)
    return with_draws(idata, posterior.isel(draw=slice(None, None, every)))


def warn_if_chains_disagree(idata: Any, model: pm.Model) -> None:
    """Log the warning, if the model has a forest and PyMC's own check would compare chains."""
    if not any(map(is_forest, model.free_RVs)):
        return
    if not can_compare_chains(group_of(idata, "posterior").sizes):
        return
    if message := convergence_warning(idata, model):
        _log.warning(f"{message} To take more draws and keep these, use pc.extend(idata, draws).")


def _warn_after_sampling(call: Arguments, idata: Any) -> None:
    if call["compute_convergence_checks"] and not call["quiet"]:
        warn_if_chains_disagree(idata, call["model"])


after_call("sample", _warn_after_sampling)
