"""Evaluate expressions at the training rows, or at some of them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_cloglog.expressions.axes import follow
from pymc_cloglog.expressions.node import Node, leaves
from pymc_cloglog.expressions.operations import evaluate
from pymc_cloglog.fit.contents import Expression, Fitted, ForestInput, draws_key
from pymc_cloglog.fit.needs import Needs, needs_of
from pymc_cloglog.trees.stored.draws import RowsToRoute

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
        rows = RowsToRoute(forest_rows(forest, data), forest.schema.n_levels, 0)
        given[x] = draws[draws_key(x)].values(positions, rows)
    pairs = zip(nodes, evaluate(nodes, given), strict=True)
    return [np.broadcast_to(values, (len(positions), *x.own_shape(values))) for x, values in pairs]


def rows_stay_apart(fitted: Fitted, expressions: Sequence[Expression]) -> bool:
    """Whether each row's values are the same in any company. The fit must have its training rows.

    The graph proves that for most models. For any other, a few training rows are tried alone and
    together, which passes ``p[arange(n), choice]`` and fails a running sum.
    """
    needs, nodes = needs_of(fitted, expressions), [x.node for x in expressions if x.by_row]
    of_forests = follow((fitted.forests[name].rows, 0) for name in needs.row_forests)
    if not (nodes and needs.row_inputs) or (needs.separable and of_forests.separable):
        return True
    if (key := ("rows stay apart", *expressions)) not in fitted.cache:
        fitted.cache[key] = _passes_trial(fitted, needs, nodes)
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
    trained, positions = fitted.trained, fitted.draws.positions[-_TRIAL_DRAWS:]
    data = {x: trained[x] for x in fitted.data}
    n = min(data[name].shape[axis] for name, axis in needs.row_inputs.items())
    chosen = np.random.default_rng(0).permutation(n)[:_TRIAL_ROWS]
    nodes = [node for node in nodes if not node.broadcastable[0]]

    def at(rows: Any) -> list[np.ndarray]:
        own = {name: data[name].take(rows, axis) for name, axis in needs.row_inputs.items()}
        return evaluate_draws(nodes, fitted.forests, data | own, fitted.draws.values, positions)

    whole = evaluate_draws(nodes, fitted.forests, data, fitted.draws.values, positions)
    try:
        together, alone = at(chosen), [at([row]) for row in chosen]
    except (ValueError, IndexError):  # The model needs all its rows, or some particular one.
        return False
    for everyone, some, *each in zip(whole, together, *alone, strict=True):
        if len({x.shape[2:] for x in (some, *each)}) > 1:
            return False
        singly = np.concatenate(each, axis=1)
        if some.shape[1] != len(chosen):  # A row gives several outcomes, or none, in some order.
            some, singly = np.sort(some, axis=1), np.sort(singly, axis=1)
        elif everyone.shape[1] == n and not _agree(some, everyone[:, chosen]):
            return False
        if not _agree(some, singly):
            return False
    return True


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    tiny = 1e-12 * np.abs(first[np.isfinite(first)].astype(float)).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, 1e-6, tiny, equal_nan=True)
