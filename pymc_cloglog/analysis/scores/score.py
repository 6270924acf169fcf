"""Read the arguments of `score`, and choose the scores that suit the kind of outcome."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_cloglog.analysis.scores.outcomes import (
    read_classes,
    score_classes,
    score_numbers,
    score_vectors,
)
from pymc_cloglog.analysis.scores.result import Scores
from pymc_cloglog.analysis.scores.survival import (
    read_causes,
    read_endings,
    read_follow_up,
    read_open_ends,
    score_incidence,
    score_survival,
)
from pymc_cloglog.data import read_event, read_weights
from pymc_cloglog.data.arguments import require_probability
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.fit.contents import Fitted, FittedOutcome
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_likelihood, first_event
from pymc_cloglog.prediction.outcomes import Outcome, has_known_bounds
from pymc_cloglog.prediction.rows.reading import read_rows

# The CRPS is slow, so the draws are thinned to at most about this many for it.
_CRPS_DRAWS = 150


def score(
    idata: Trained,
    observed: Any,
    data: Any = None,
    *,
    event: Any = None,
    entry: Any = None,
    upper: Any = None,
    weights: Any = None,
    times: Any = None,
    prob: float = 0.9,
    new_groups: NewGroups = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> Scores:
    """Score the posterior predictive distribution on rows that the fit did not see.

    Every outcome gets ``log_score``, the mean log predictive density or probability. Besides:

    - classes get ``brier``, ``ranked_probability`` and ``auc``, the area under the ROC curve;
    - survival times get ``integrated_brier``, with censoring weights, and ``concordance``;
    - other single numbers get ``crps`` and the ``coverage`` of the predictive interval, if their
      likelihood has a distribution function.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample``.
    observed : array_like
        The rows' outcomes, as the likelihood takes them.
    data : table or dict, optional
        The rows' covariates, as in `predict`.
    event : array_like of bool, or dict of them, optional
        False where a row is right-censored. A survival outcome needs this or ``upper``. Under
        ``pm.Censored``, the model's bounds say by default which rows are censored. For competing
        risks, give each cause's events by the name of its likelihood. The cumulative incidence of
        the cause ``var_name`` is then scored.
    entry : array_like, optional
        When each row came under observation. Its curve is conditional on surviving until then.
    upper : array_like, optional
        Where it is finite and above ``observed``, the outcome lies between the two. With such rows
        there is only the log score.
    weights : array_like, optional
        Each row's weight in the means.
    times : array_like, optional
        The times of the Brier score. By default there are 50, from the 10th to the 80th percentile
        of ``observed``.
    prob : float
        The probability of the central interval whose coverage is found.
    new_groups : "draw" or "average", optional
        For a group or level that the fit never saw, as in `predict_mean`.

    Returns
    -------
    Scores
        With a ``table``, the scores ``by_row`` and ``by_time``, and the ``calibration`` that
        `plot_calibration` draws.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     t = pc.PiecewiseExponential("t", r, observed=rng.exponential(5, 60))
    ...     idata = pm.sample()
    ...     scores = pc.score(idata, [2.5, 6.0], {"age": [50, 70], "treated": 1}, event=[1, 0])
    >>> list(scores.table.index)
    ['log_score', 'integrated_brier', 'concordance']
    """
    fitted = as_fitted(idata, model, var_name)
    likelihood = find_likelihood(fitted, var_name, None)
    require_probability("prob", prob)
    if np.ndim(observed) == 0:
        raise TypeError(f"observed must hold one outcome for each row, but is {observed!r}.")
    is_survival = _is_survival(likelihood, event=event, entry=entry, upper=upper, times=times)
    if isinstance(event, Mapping | pd.DataFrame):
        if upper is not None:
            raise ValueError("Competing risks are scored on exact times only. Leave upper out.")
        causes = read_causes(fitted, event, likelihood)
        first = Outcome(fitted, first_event(causes), data, None, new_groups)
        time = first.by_row(observed, "observed")
        endings = read_endings(first, event)
        first.condition_on(entry, "entry")
        ended, _ = read_follow_up(first, time, endings.any(0), None, _read_weights(first, weights))
        return score_incidence(first, causes, likelihood, ended, endings, times, new_groups)
    recorded = None
    if likelihood.bounds and upper is None and not likelihood.outputs:
        recorded, event = _read_censoring(fitted, likelihood, observed, data, event, new_groups)
        is_survival = recorded is None
        _refuse_survival_arguments(is_survival, likelihood, entry=entry, times=times)
    censored = bool(likelihood.bounds and likelihood.outputs)
    outcome = recorded or Outcome(fitted, likelihood, data, None, new_groups, censored)
    if likelihood.outputs:
        y = _read_vectors(outcome, observed)
        return score_vectors(outcome, y, _read_weights(outcome, weights))
    if "proba" in likelihood.quantities:
        codes = read_classes(outcome, observed)
        return score_classes(outcome, codes, _read_weights(outcome, weights))
    if is_survival:
        time = outcome.by_row(observed, "observed", read_open_ends)
        outcome.condition_on(entry, "entry")
        rows = read_follow_up(outcome, time, event, upper, _read_weights(outcome, weights))
        return score_survival(outcome, *rows, times)
    y = outcome.by_row(observed, "observed")
    if likelihood.discrete:
        cure = "The likelihood is discrete, so give whole numbers."
        refuse_rows(y != np.floor(y), "observed is not a whole number", cure)
    thinned = outcome
    step = math.ceil(len(fitted.draws) / _CRPS_DRAWS)
    if step > 1:
        few = fitted.some_draws(slice(None, None, step))
        thinned = Outcome(
            few, likelihood, outcome.evaluation.rows, None, new_groups, bool(recorded)
        )
        thinned.by_row(y, "observed")  # This sets the number of rows if the model has no covariate.
    return score_numbers(outcome, thinned, y, _read_weights(outcome, weights), prob)


def _read_censoring(
    fitted: Fitted,
    likelihood: FittedOutcome,
    observed: Any,
    data: Any,
    event: Any,
    new_groups: NewGroups,
) -> tuple[Outcome | None, Any]:
    """Decide how to score an outcome under ``pm.Censored``, from its bounds and from ``event``.

    The result ``(None, event)`` means a survival time. That is so if the user gives ``event`` and
    no row is known to lie at or below a lower bound. It is also so for a continuous time with no
    lower bound above 0, and ``event`` then marks the rows below their upper bound.

    Any other outcome is scored as a number that has a point mass at each bound. The result is then
    ``(outcome, None)``, where ``outcome`` is that censored distribution.
    """
    lower, _ = (bound.node for bound in likelihood.bounds)
    has_lower_bound = lower.op != "constant" or np.isfinite(lower.args["value"]).any()
    if not _has_bounds(fitted, likelihood, data):
        if event is None:
            raise ValueError(
                f"Scoring {likelihood.name!r} needs event=, since its bounds are not known for "
                "these rows. Or keep the bounds in a pm.Data, and give them with the rows."
            )
        return None, event
    if event is not None and not has_lower_bound:
        return None, event
    recorded = Outcome(fitted, likelihood, data, None, new_groups, censored=True)
    y = recorded.by_row(observed, "observed")
    low, high = _bounds(recorded)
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


def _has_bounds(fitted: Fitted, likelihood: FittedOutcome, data: Any) -> bool:
    """Return whether the bounds of a censored outcome are known at the rows of ``data``."""
    needs = needs_of(fitted, [*likelihood.parameters, *likelihood.bounds])
    rows, of_bounds = read_rows(fitted, needs, data), needs_of(fitted, likelihood.bounds)
    is_given = set(of_bounds.inputs) <= rows.data.keys() and not (rows.is_new and of_bounds.fixed)
    return has_known_bounds(likelihood) and is_given


def _bounds(recorded: Outcome) -> list[np.ndarray]:
    """Return the rows' lower and upper bounds, under the first draw."""
    *_, lower, upper = recorded.evaluation.first_values()
    return [lower[0, :, 0], upper[0, :, 0]]


def _is_survival(likelihood: FittedOutcome, **arguments: Any) -> bool:
    """Return whether to score a survival time: the likelihood has events, or an argument asks so.

    ``arguments`` are those of `score` that only survival times take. They are refused if the
    likelihood has no survival curve, or has several numbers in each row.
    """
    _refuse_survival_arguments(
        "survival" in likelihood.quantities and not likelihood.outputs, likelihood, **arguments
    )
    return likelihood.has_events or any(value is not None for value in arguments.values())


def _refuse_survival_arguments(
    is_survival: bool, likelihood: FittedOutcome, **arguments: Any
) -> None:
    """Raise if any of ``arguments`` is given for an outcome that is not a survival time."""
    if not is_survival and (given := [x for x, value in arguments.items() if value is not None]):
        raise ValueError(
            f"{given[0]} is for survival times, but {likelihood.name!r} is not scored as one. "
            f"Leave {given[0]} out."
        )


def _read_weights(outcome: Outcome, weights: Any) -> np.ndarray:
    """Return the weights, of shape (rows,). By default they are 1."""
    by_row = outcome.by_row(
        1 if weights is None else weights, "weights", lambda x, _: read_weights(x)
    )
    if not by_row.any():
        raise ValueError("weights are all 0. Give some row a positive weight.")
    return np.broadcast_to(by_row.astype(float), outcome.evaluation.n_rows)


def _read_vectors(outcome: Outcome, observed: Any) -> np.ndarray:
    """Return an outcome with several numbers in each row, of shape (rows, *outputs)."""
    y = np.asarray(observed, float)
    shape = tuple(map(len, dict(outcome.likelihood.outputs).values()))
    if y.shape[1:] != shape:
        raise ValueError(f"Each row of observed must have shape {shape}, but has {y.shape[1:]}.")
    # Reading one number for each row checks the number of rows, and that all values are finite.
    outcome.by_row(y.reshape(len(y), -1).sum(axis=1), "observed")
    return y
