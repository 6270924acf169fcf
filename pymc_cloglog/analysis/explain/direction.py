"""Say which way a forest moves the outcome, in words for the axis of a plot.

The direction is easy to mistake: in a cloglog `Ordinal`, a larger value means a lower class.
"""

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
    """Return what larger values of a forest mean, such as "lower rating", or "" if it is unknown.

    The outcome's family may state the direction. Otherwise it is found by trial.
    """
    if (function := forest.expression.node).op != "forest":
        return ""
    words = dict(fitted.directions[forest_key(function)])
    for y in fitted.likelihoods.values():
        if y.observed and y.name not in words and function in needs_of(fitted, y.parameters).leaves:
            words[y.name] = _direction_by_trial(fitted.some_draws(slice(1)), y, function, data)
    phrases = (_phrase(word, name, fitted) for name, word in words.items() if word)
    return ", ".join(phrases)


def _phrase(word: str, name: str, fitted: Fitted) -> str:
    """Join a direction to its outcome. Of two classes with names, say which becomes more likely."""
    levels = fitted.likelihoods[name].levels if name in fitted.likelihoods else ()
    if len(levels) == 2 and isinstance(levels[0], str) and word in ("lower", "higher"):
        return f"{name} is more likely {levels[word == 'higher']!r}"
    return f"{word} {name}"


def _direction_by_trial(first: Fitted, likelihood: FittedOutcome, function: Node, data: Any) -> str:
    """Add 1 to the forest, and return a word such as "higher" if the outcomes move only one way.

    ``first`` is the fit with only the first draw of each chain, and ``function`` is the forest.
    """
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
            before, after = (y.distribution(next(y.evaluation.batches())) for y in outcomes)
            change = _change(likelihood, before, after)
    except ValueError:
        # The trace or the data may lack what the outcome needs beyond the forest. That must not
        # stop a summary of the forest alone.
        return ""
    is_time = likelihood.has_events or (bool(likelihood.bounds) and likelihood.is_time)
    words = ("earlier", "later") if is_time else ("lower", "higher")
    falls, rises = (np.any(sign * change > 1e-9) for sign in (-1, 1))
    return "" if falls == rises else words[int(rises)]


def _change(likelihood: FittedOutcome, before: Predictive, after: Predictive) -> np.ndarray:
    """Return how far the outcome rises from ``before`` to ``after``, in a measure with no unit.

    For classes that is the fall in each cumulative probability. For an outcome with a mean, and no
    events or bounds, it is the relative change in the mean. For any other it is the fall in the CDF
    at the old median, or 0 if there is no CDF.
    """
    if "proba" in likelihood.quantities:
        return (before.proba() - after.proba()).cumsum(axis=-1)[..., :-1]
    if "mean" in likelihood.quantities and not (likelihood.has_events or likelihood.bounds):
        means = before.mean()
        return (after.mean() - means) / np.abs(means).max()
    if "cdf" not in likelihood.quantities:
        return np.zeros(1)
    median = np.minimum(before.quantiles(np.array([0.5])), before.last)
    return before.cdf(median) - after.cdf(median)
