"""Which rows are censored, as the bounds of a ``pm.Censored`` outcome say."""

from typing import Any

import numpy as np

from pymc_cloglog.data import read_event
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.fit.contents import Fitted, Likelihood
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.outcomes import Outcome, has_known_bounds
from pymc_cloglog.prediction.rows import read_rows


def read_censoring(
    fitted: Fitted,
    likelihood: Likelihood,
    observed: Any,
    data: Any,
    event: Any,
    new_groups: NewGroups,
) -> tuple[Outcome | None, Any]:
    """The outcome as it is recorded, to be scored as a number; or else None, and each row's event.

    A time that is censored only from above gets the scores of survival.
    """
    lower = likelihood.bounds[0].node
    is_floored = lower.op != "constant" or np.isfinite(lower.args["value"]).any()
    if not _has_bounds(fitted, likelihood, data):
        if event is None:
            raise ValueError(
                f"Scoring {likelihood.name!r} needs event=, since its bounds are not known for "
                "these rows. Or keep the bounds in a pm.Data, and give them with the rows."
            )
        return None, event
    if event is not None and not is_floored:
        return None, event
    recorded = Outcome(fitted, likelihood, data, None, new_groups, censored=True)
    y, (low, high) = recorded.by_row(observed, "observed"), _bounds(recorded)
    cure = "Give the outcome as it is recorded, with a censored row at its bound."
    if event is not None:
        seen = recorded.by_row(event, "event", lambda x, _: read_event(x))
        if not np.any(y <= low):
            return None, event
        cure = "event= is for censoring from above. Leave it out, and the model's bounds are read."
        refuse_rows(~seen & (y > low) & (y < high), "event is False within the bounds", cure)
    refuse_rows((y < low) | (y > high), "observed is beyond the model's bounds", cure)
    is_survival = likelihood.is_time and not (likelihood.discrete or np.any(low > 0))
    return (None, y < high) if is_survival else (recorded, None)


def _has_bounds(fitted: Fitted, likelihood: Likelihood, data: Any) -> bool:
    needs = needs_of(fitted, [*likelihood.parameters, *likelihood.bounds])
    rows, own = read_rows(fitted, needs, data), needs_of(fitted, likelihood.bounds)
    is_given = set(own.inputs) <= rows.data.keys() and not (rows.is_new and own.fixed)
    return has_known_bounds(likelihood) and is_given


def _bounds(recorded: Outcome) -> list[np.ndarray]:
    """By row, under the first draw."""
    return [values[0, :, 0] for values in recorded.evaluation.first_values()[-2:]]
