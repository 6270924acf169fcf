"""`score`."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_cloglog._graph.records import Trace
from pymc_cloglog.data import read_weights
from pymc_cloglog.data.messages import refuse_rows
from pymc_cloglog.data.options import require_probability
from pymc_cloglog.families.protocol import Family
from pymc_cloglog.prediction.blockwise import some_draws
from pymc_cloglog.prediction.groups import NewGroups
from pymc_cloglog.prediction.lookup import find_likelihood, find_model
from pymc_cloglog.prediction.outcomes import Outcome
from pymc_cloglog.prediction.traces import posterior_of
from pymc_cloglog.scores.classes import read_classes, score_classes
from pymc_cloglog.scores.numbers import score_numbers, score_vectors
from pymc_cloglog.scores.result import Scores
from pymc_cloglog.scores.survival import read_follow_up, read_open_ends, score_survival

_CRPS_DRAWS = 150


def score(
    idata: Trace,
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

    - classes get ``brier`` and ``ranked_probability``;
    - survival times get ``integrated_brier``, with censoring weights, and ``concordance``;
    - other numbers get ``crps`` and the ``coverage`` of the predictive interval.

    Parameters
    ----------
    idata : xarray.DataTree
        From ``pm.sample``.
    observed : array_like
        The rows' outcomes, as the likelihood takes them.
    data : table or dict, optional
        The rows' covariates, as in `predict`.
    event : array_like of bool, optional
        False where a row is right-censored. A survival outcome needs this or ``upper``.
    entry : array_like, optional
        When each row came under observation. Its curve is conditional on surviving until then.
    upper : array_like, optional
        Where it is finite and above ``observed``, the outcome lies between the two. With such rows
        there is only the log score.
    weights : array_like, optional
        Each row's weight in the means.
    times : array_like, optional
        For the Brier score. By default 50, from the 10th to the 80th percentile of ``observed``.
    prob : float
        The probability of the central interval whose coverage is found.
    new_groups : {"draw", "average"}, optional
        For a group index that the fit never saw, as in `predict_mean`.
    var_name : str, optional
        The likelihood, if the model has more than one.
    model : pm.Model, optional
        By default the model on the context stack.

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
    family = find_likelihood(find_model(model), var_name)
    require_probability("prob", prob)
    if np.ndim(observed) == 0:
        raise TypeError(f"observed must hold one outcome for each row, but is {observed!r}.")
    is_survival = _is_survival(family, event=event, entry=entry, upper=upper, times=times)
    build = partial(Outcome, family=family, data=data, new_groups=new_groups)
    outcome = build(idata)
    if family.outputs:
        y = _read_vectors(outcome, observed)
        return score_vectors(outcome, y, _read_weights(outcome, weights))
    if "proba" in family.quantities:
        codes = read_classes(outcome, observed)
        return score_classes(outcome, codes, _read_weights(outcome, weights))
    if is_survival:
        time = outcome.by_row(observed, "observed", read_open_ends)
        outcome.condition_on(entry, "entry")
        rows = read_follow_up(outcome, time, event, upper, _read_weights(outcome, weights))
        return score_survival(outcome, *rows, times)
    y = outcome.by_row(observed, "observed")
    step = math.ceil(outcome.evaluator.n_draws / _CRPS_DRAWS)
    if next(outcome.batches(1)).discrete:
        refuse_rows(y != np.floor(y), "observed is not a whole number", "The likelihood's are.")
    thinned = outcome
    if step > 1:
        thinned = build(some_draws(idata, 0, posterior_of(idata).sizes["draw"], step))
        thinned.by_row(y, "observed")
    return score_numbers(outcome, thinned, y, _read_weights(outcome, weights), prob)


def _is_survival(family: Family, **arguments: Any) -> bool:
    given = [name for name, value in arguments.items() if value is not None]
    if given and ("survival" not in family.quantities or family.outputs):
        raise ValueError(f"{given[0]} is for survival times, which {family.name!r} is not.")
    return family.is_censored or bool(given)


def _read_weights(outcome: Outcome, weights: Any) -> np.ndarray:
    found = outcome.by_row(
        1 if weights is None else weights, "weights", lambda x, _: read_weights(x)
    )
    if not found.any():
        raise ValueError("weights are all 0.")
    return np.broadcast_to(found.astype(float), outcome.evaluator.n_rows)


def _read_vectors(outcome: Outcome, observed: Any) -> np.ndarray:
    y, shape = np.asarray(observed, float), tuple(map(len, outcome.family.outputs.values()))
    if y.shape[1:] != shape:
        raise ValueError(f"Each row of observed must have shape {shape}, but has {y.shape[1:]}.")
    outcome.by_row(y.reshape(len(y), -1).sum(axis=1), "observed")
    return y
