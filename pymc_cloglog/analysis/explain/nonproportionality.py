"""Measure how far a forest with stages departs from proportional hazards."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cloglog.data import require_memory
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.forest_draws import ForestDraws
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.trees.evaluate import evaluate
from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.lines import add_lines
from pymc_cloglog.trees.stored.dependence import select_trees, splits_by_tree


def nonproportionality(
    idata: Trained,
    data: Any = None,
    *,
    var_name: str | None = None,
    random_seed: int | np.random.Generator | None = 0,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Measure the interaction between the covariates and the stage, and which columns carry it.

    The interaction is ``r(x, k)`` less its mean over the rows at each stage, which is baseline,
    and then less each row's mean over the stages, which is a proportional effect. Rows count
    equally, and so do stages.

    Parameters
    ----------
    var_name : str, optional
        The forest, if the model has more than one.
    random_seed : int or Generator
        The seed of the shuffles behind ``by_column``.

    Returns
    -------
    xarray.Dataset
        With these, each over chain and draw:

        - ``size`` is the interaction's root mean square, in units of the log hazard.
        - ``share`` is its share of the variance between rows, from 0 for proportional hazards to 1.
        - ``by_column``, also over column, is the root mean square of the change in the interaction
          when the column is shuffled between the rows, divided by the root of 2. It is about
          ``size`` for a column that carries it all, and 0 for one that no tree combines with the
          stage.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X, stages=2)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     departure = pc.nonproportionality(idata)
    >>> list(departure)
    ['size', 'share', 'by_column']
    """
    fitted, rng = as_fitted(idata, model), np.random.default_rng(random_seed)
    name, named = find_forest(fitted, var_name)
    if not fitted.forests[named.forest].stages:
        raise ValueError(
            f"The forest {name!r} has no stages, so it is proportional by construction. "
            "Build it with stages= to let the data decide."
        )
    forest = ForestDraws(fitted, named.expression.node, data)
    require_memory(32 * len(forest.X) * forest.stages, "This summary", "Give fewer rows as data.")
    columns = np.array(forest.X.T, np.float64, order="C")
    draws = [
        _variances(trees, lines, columns, forest.stages, rng)
        for (trees, _), lines in zip(forest.trees(), forest.lines, strict=True)
    ]
    interaction, total, by_column = map(np.array, zip(*draws, strict=True))
    share = np.divide(interaction, total, out=np.zeros_like(total), where=interaction > 0)
    arrays = [
        forest.label(np.sqrt(interaction), {}, "size"),
        forest.label(share, {}, "share"),
        forest.label(np.sqrt(by_column), {"column": list(forest.schema.names)}, "by_column"),
    ]
    return xr.Dataset({array.name: array for array in arrays})


def _variances(
    forest: Forest, lines: np.ndarray, columns: np.ndarray, stages: int, rng: np.random.Generator
) -> tuple[float, float, np.ndarray]:
    """Return the variance of the interaction, the variance between rows, and each column's part.

    ``forest`` and ``lines`` are one draw, and ``columns`` is (columns, rows). A part is half the
    variance of the change in the interaction when its column is shuffled. It is halved because the
    difference of two independent copies has twice the variance of one. If no tree splits on both a
    column and the stage, all three results are 0, even the variance between rows.
    """
    uses = splits_by_tree(forest, len(columns)) > 0
    # This says, by (trees, columns), whether the tree splits on both the column and the stage.
    mixed = uses[:, :-1] & uses[:, -1:]
    by_column = np.zeros(len(columns))
    if not mixed.any():
        return 0.0, 0.0, by_column
    order = rng.permutation(columns.shape[1])
    for j in np.flatnonzero(mixed.any(axis=0)):
        trees, original = select_trees(forest, mixed[:, j]), columns[j].copy()
        change = evaluate(trees, columns, stages)
        columns[j] = original[order]
        change -= evaluate(trees, columns, stages)
        columns[j] = original
        by_column[j] = _interaction(change) / 2
    values = add_lines(evaluate(forest, columns, stages), lines, columns.T)
    return _interaction(values), values.var(axis=0).mean(), by_column


def _interaction(values: np.ndarray) -> float:
    """Return the mean square of (rows, stages) values, less their means by row and by stage."""
    variance = (values - values.mean(axis=1, keepdims=True)).var(axis=0).mean()
    return variance if variance > 1e-24 else 0.0  # Anything less is rounding.
