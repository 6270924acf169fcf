"""Evaluate expressions at the training rows, or at some of them."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_cloglog.expressions.axes import follow
from pymc_cloglog.expressions.node import Node, leaves
from pymc_cloglog.expressions.operations import ALONG_AN_AXIS, evaluate
from pymc_cloglog.fit.contents import Expression, Fitted, ForestInput, draws_key
from pymc_cloglog.fit.needs import Needs, needs_of
from pymc_cloglog.trees.stored.routing import RowsToRoute

# Whether rows stay apart is tried on so many rows and draws.
_TRIAL_ROWS, _TRIAL_DRAWS = 7, 3


def forest_rows(forest: ForestInput, data: Mapping[str, np.ndarray]) -> np.ndarray:
    """Compute a forest's matrix, of shape (rows, columns), from the ``pm.Data`` behind it."""
    [X] = evaluate([forest.rows], {x: data[x.name] for x in leaves([forest.rows], "data")})
    return np.asarray(X, float)


def evaluate_draws(
    nodes: Sequence[Node],
    forests: Mapping[str, ForestInput],
    data: Mapping[str, np.ndarray],
    draws: Mapping[str, Any],
    positions: np.ndarray,
) -> list[np.ndarray]:
    """Return each node's values, with a first axis for the draws at these ``positions``."""
    given = {x: data[x.name] for x in leaves(nodes, "data")}
    given |= {x: draws[x.name][positions] for x in leaves(nodes, "draws")}
    for x in leaves(nodes, "forest"):
        forest = forests[x.name]
        rows = RowsToRoute(forest_rows(forest, data))
        given[x] = draws[draws_key(x)].values(positions, rows)
    pairs = zip(nodes, evaluate(nodes, given), strict=True)
    return [np.broadcast_to(values, (len(positions), *x.own_shape(values))) for x, values in pairs]


def rows_stay_apart(fitted: Fitted, expressions: Sequence[Expression]) -> bool:
    """Return whether each row's values are the same, whichever other rows come with it.

    The graph proves that for most models. For any other, the training rows are shuffled, and a few
    are tried alone and together. That passes ``p[arange(n), choice]`` and fails a running sum. The
    fit must have its training rows.
    """
    needs, nodes = needs_of(fitted, expressions), [x.node for x in expressions if x.by_row]
    of_forests = follow((fitted.forests[name].rows, 0) for name in needs.row_forests)
    if not (nodes and needs.row_inputs) or (needs.separable and of_forests.separable):
        return True
    if (key := ("rows stay apart", *expressions)) not in fitted.cache:
        is_running = needs.combining in ALONG_AN_AXIS  # A rare event may hide this from a trial.
        fitted.cache[key] = not is_running and _passes_trial(fitted, needs, nodes)
    return fitted.cache[key]


def describe_mixing(needs: Needs) -> str:
    """Say why a model that fails `rows_stay_apart` cannot take new rows, and what to do."""
    how = f" (by {needs.combining})" if needs.combining else ""
    return (
        f"The model combines its rows{how}, so a row's prediction would depend on the others that "
        "come with it. A mean, deviation or other summary of the rows can be fixed at its training "
        "value, but a running sum, a rank or a lag cannot. Compute that term beforehand, and keep "
        "the result in a pm.Data."
    )


def _passes_trial(fitted: Fitted, needs: Needs, nodes: list[Node]) -> bool:
    """Try each node on selections of the training rows, under the last few draws."""
    data, positions = {x: fitted.trained[x] for x in fitted.data}, fitted.draws.positions
    n = min(data[name].shape[axis] for name, axis in needs.row_inputs.items())

    def at(node: Node, rows: np.ndarray | None) -> np.ndarray:
        taken = {}
        if rows is not None:
            taken = {name: data[name].take(rows, axis) for name, axis in needs.row_inputs.items()}
        draws = fitted.draws.values, positions[-_TRIAL_DRAWS:]
        return evaluate_draws([node], fitted.forests, data | taken, *draws)[0]

    return all(_is_local(partial(at, node), n) for node in nodes if not node.broadcastable[0])


def _is_local(at: Callable[[Any], np.ndarray], n: int) -> bool:
    """Return whether each outcome follows from its own row, or from its own set of rows.

    An outcome is here one entry of the result. ``at(rows)`` computes an expression from those of
    the ``n`` rows, as (draws, outcomes, ...). ``at(None)`` uses all the rows.
    """
    whole = at(None)
    n_outcomes = whole.shape[1]
    # An outcome may have several rows in turn, as a choice among alternatives has.
    is_in_sets = 0 < n_outcomes <= n and n % n_outcomes == 0
    sets = np.arange(n).reshape(n_outcomes if is_in_sets else n, -1)
    order = np.random.default_rng(0).permutation(len(sets))
    try:
        shuffled = at(sets[order].ravel())
    except (ValueError, IndexError):  # Some input has more rows, which the others must match.
        return False
    if n_outcomes != n and _agree(shuffled, whole) and not is_in_sets:
        return True  # The outcomes are totals of groups, in which the rows' order plays no part.
    if is_in_sets and not _agree(shuffled, whole[:, order]):
        return n_outcomes != n and _agree(shuffled, whole)
    chosen = order[:_TRIAL_ROWS]
    try:
        together, alone = at(sets[chosen].ravel()), [at(rows) for rows in sets[chosen]]
        singly = np.concatenate(alone, axis=1)
    except (ValueError, IndexError):  # The model takes no other number of rows, and will say so.
        return is_in_sets
    if is_in_sets:
        return _agree(together, whole[:, chosen]) and _agree(singly, together)
    return _agree(np.sort(together, axis=1), np.sort(singly, axis=1))


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    tiny = 1e-12 * np.abs(first[np.isfinite(first)].astype(float)).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 1e-6, tiny, equal_nan=True)
