"""Scores of one cause's cumulative incidence, under competing risks."""

from functools import partial
from typing import Any

import numpy as np

from pymc_cloglog.data import read_event
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.fit.contents import Fitted, Likelihood
from pymc_cloglog.prediction.competing_risks import predict_cumulative_incidence
from pymc_cloglog.prediction.derived import first_event
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_likelihood
from pymc_cloglog.prediction.outcomes import Outcome
from pymc_cloglog.scores.censored import Times
from pymc_cloglog.scores.result import Scores
from pymc_cloglog.scores.survival import log_scores, read_score_times, score_risks


def read_causes(fitted: Fitted, events: Any, scored: Likelihood) -> list[Likelihood]:
    """The likelihoods that ``events`` names, in its order."""
    causes = [find_likelihood(fitted, name, "hazard") for name in events]
    names = [y.name for y in causes]
    if len(set(names)) < max(len(names), 2) or scored.name not in names:
        raise ValueError(
            f"event names {names}. For competing risks it must name {scored.name!r} and each of "
            "its rivals, once. For one likelihood, give one value for each row."
        )
    return causes


def read_endings(outcome: Outcome, events: Any) -> np.ndarray:
    """By cause and row, whether the row ended so."""
    own = [outcome.by_row(events[x], f"event[{x!r}]", lambda v, _: read_event(v)) for x in events]
    endings = np.array([np.broadcast_to(x, outcome.evaluation.n_rows) for x in own])
    cure = "Only a row's first event counts, so mark at most one."
    refuse_rows(endings.sum(axis=0) > 1, "event is true for several causes", cure)
    return endings


def score_incidence(
    outcome: Outcome,
    causes: list[Likelihood],
    scored: Likelihood,
    rows: Times,
    endings: np.ndarray,
    times: Any,
    new_groups: NewGroups,
) -> Scores:
    """``outcome`` is the first event of the ``causes``, and so is that of the ``rows``."""
    fitted, data = outcome.evaluation.fitted, outcome.evaluation.rows
    names = [y.name for y in causes]
    logs, no_end = np.empty(len(rows.time)), np.full(len(rows.time), np.inf)
    for k, own in enumerate(endings):
        of_cause = Outcome(fitted, first_event(causes, k), data, None, new_groups)
        of_cause.evaluation.n_rows, of_cause.start = len(logs), outcome.start
        logs = np.where(own | ~rows.event, log_scores(of_cause, rows, no_end), logs)
    times = read_score_times(times, rows, scored.discrete)
    predict = partial(predict_cumulative_incidence, new_groups=new_groups, mean=True)

    def risks() -> np.ndarray:
        start = outcome.start
        given = start if start is None or len(start) > 1 else start[0]
        found = predict(fitted, times, data, given=given, var_names=names)
        return np.broadcast_to(found.sel(cause=scored.name).values, (len(logs), len(times)))

    rivals = rows.event & ~endings[names.index(scored.name)]
    return score_risks(outcome, rows._replace(rival=rivals), logs, risks, times)
