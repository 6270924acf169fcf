"""Which way a forest moves the outcome, in words for an axis."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_cloglog.expressions.node import Node
from pymc_cloglog.families.predictive import Predictive
from pymc_cloglog.fit.contents import Fitted, FittedOutcome, Named, forest_key
from pymc_cloglog.fit.needs import needs_of
from pymc_cloglog.prediction.forest_draws import ForestDraws
from pymc_cloglog.prediction.outcomes import Outcome
from pymc_cloglog.prediction.rows.reading import read_rows


def larger_means(fitted: Fitted, forest: Named, data: Any) -> str:
    """What larger values of a forest mean, such as "lower rating"; empty if that is not known."""
    if (function := forest.expression.node).op != "forest":
        return ""
    words = dict(fitted.directions[forest_key(function)])
    for y in fitted.likelihoods.values():
        if y.observed and y.name not in words and function in needs_of(fitted, y.parameters).leaves:
            words[y.name] = _by_raising(fitted.some_draws(slice(1)), y, function, data)
    return ", ".join(f"{word} {name}" for name, word in words.items() if word)


def _by_raising(first: Fitted, likelihood: FittedOutcome, function: Node, data: Any) -> str:
    """Raise the forest in the first draws, and see whether every row's outcome goes one way."""
    needs = needs_of(first, likelihood.parameters)
    try:
        rows = read_rows(
            first, needs, None if needs.row_inputs.keys() <= first.data.keys() else data
        )
        forest = ForestDraws(first, function, rows)
        values = forest.values()
        outcomes = [
            Outcome(first, likelihood, replace(rows, supplied={forest.name: x}), None, "draw")
            for x in (values, values + 1)
        ]
        with np.errstate(all="ignore"):
            before, after = (one.distribution(next(one.evaluation.batches())) for one in outcomes)
            change = _change(likelihood, before, after)
    except ValueError:  # A summary of a forest needs none of the other variables.
        return ""
    is_time = likelihood.has_events or (bool(likelihood.bounds) and likelihood.is_time)
    words = ("earlier", "later") if is_time else ("lower", "higher")
    falls, rises = (np.any(sign * change > 1e-9) for sign in (-1, 1))
    return "" if falls == rises else words[int(rises)]


def _change(likelihood: FittedOutcome, before: Predictive, after: Predictive) -> np.ndarray:
    """How far the outcome rises, in a measure that has no unit."""
    if "proba" in likelihood.quantities:
        return (before.proba() - after.proba()).cumsum(axis=-1)[..., :-1]
    if "mean" in likelihood.quantities and not (likelihood.has_events or likelihood.bounds):
        means = before.mean()
        return (after.mean() - means) / np.abs(means).max()
    if "cdf" not in likelihood.quantities:
        return np.zeros(1)
    median = np.minimum(before.quantiles(np.array([0.5])), before.last)
    return before.cdf(median) - after.cdf(median)
