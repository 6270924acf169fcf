"""Which columns, and which pairs of them, a forest rests on."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_cloglog.data.messages import warn
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.stored.shapley import Shapley

_DRAWS, _FEWEST_DRAWS = 400, 20
_SELECTED = 0.95
_MOST_PAIRED = 50  # columns
_BLOCK = 2**22  # numbers


def importance(
    idata: Trained, data: Any = None, *, var_name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """Rank a forest's columns, and say which of them the data establish.

    It rests on the contributions that `explain` finds, under about 400 of the draws. A column that
    only fits noise contributes differently in each draw, however many values it has. So a column
    counts as far as the draws agree on it. Columns that can stand in for each other share their
    part. Stages are pooled, and so are outputs, each on its own scale.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample``.
    data : table or dict, optional
        The rows, as in `predict`, which are also the background. Each counts once.
    var_name : str, optional
        The forest, if the model has more than one.
    model : pm.Model, optional
        For a trace. By default the model on the context stack.

    Returns
    -------
    pandas.DataFrame
        By column, the largest share first.

        - ``share`` is in proportion to ``size ** 2 * support``, and sums to 1.
        - ``selected`` is whether the support is 0.95 or more.
        - ``support`` is the share of the draws that stray from the posterior mean by less than
          ``size``, in this column's contributions or in the whole forest.
        - ``size`` is the standard deviation, over the rows, of the posterior mean contribution.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     table = pc.importance(idata)
    >>> list(table)
    ['share', 'selected', 'support', 'size']
    """
    forests = _read_forests(idata, data, var_name, model)
    columns, wholes = zip(*map(_of_columns, forests), strict=True)
    table = _table(columns, wholes).set_axis(pd.Index(forests[0].schema.names, name="column"))
    # If no draw agrees on anything, there are still the sizes to rank by.
    weights = next((x for x in (table["share"], table["size"] ** 2) if x.any()), 1 + table["size"])
    return _ranked(table.assign(share=weights / weights.sum()))


def interactions(
    idata: Trained, data: Any = None, *, var_name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """Rank the pairs of a forest's columns by how much the effect of one depends on the other.

    A pair is judged as `importance` judges a column, by its Shapley interaction index at each row.
    That is zero if the forest is additive in the two, however they are correlated. It is on the
    forest's scale, and not the outcome's. Of over 50 columns, the 50 most important are paired.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample``.
    data : table or dict, optional
        The rows, as in `predict`, which are also the background. Each counts once.
    var_name : str, optional
        The forest, if the model has more than one.
    model : pm.Model, optional
        For a trace. By default the model on the context stack.

    Returns
    -------
    pandas.DataFrame
        The columns ``first`` and ``second`` of each pair, the strongest first. Its ``share`` is
        ``size ** 2 * support`` over the forest's variance, so all are near 0 for an additive
        forest. ``selected``, ``support`` and ``size`` are as in `importance`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     pairs = pc.interactions(idata)
    >>> pairs.loc[0, ["first", "second"]].tolist()
    ['age', 'treated']
    """
    forests = _read_forests(idata, data, var_name, model)
    columns, wholes = zip(*map(_of_columns, forests), strict=True)
    chosen = np.sort(_ranked(_table(columns, wholes)).index[:_MOST_PAIRED])
    names = np.array(forests[0].schema.names)[chosen]
    second, first = (names[own] for own in np.tril_indices(len(chosen), -1))
    pairs = [
        _spread(x, partial(Shapley(x.X, x.stages).of_pairs, chosen=chosen), len(first))
        for x in forests
    ]
    table = pd.DataFrame({"first": first, "second": second}).join(_table(pairs, wholes))
    return _ranked(table).reset_index(drop=True)


class _Spread(NamedTuple):
    """Variances over the rows, of each of some terms, as means over the stages."""

    signal: np.ndarray  # (terms,) of the posterior mean
    noise: np.ndarray  # (draws, terms) of each draw's difference from that


def _read_forests(idata: Trained, data: Any, var_name: Any, model: Any) -> list[ForestDraws]:
    fitted = as_fitted(idata, model)
    first, *others = functions_of(find_forest(fitted, var_name)[1])
    fitted = fitted.some_draws(slice(None, None, math.ceil(len(fitted.draws) / _DRAWS)))
    forest = ForestDraws(fitted, first, data)
    if len(forest.X) < 2:
        raise ValueError("data has one row, and columns are ranked over many. See pc.explain.")
    if len(fitted.draws) < _FEWEST_DRAWS:
        warn(f"With under {_FEWEST_DRAWS} draws, noise may well be selected. Keep a few hundred.")
    return [forest, *(ForestDraws(fitted, other, forest.rows) for other in others)]


def _of_columns(forest: ForestDraws) -> tuple[_Spread, _Spread]:
    """Of each column's contributions, and of their sum."""
    shapley = Shapley(forest.X, forest.stages)

    def terms(trees: Forest, X: np.ndarray) -> np.ndarray:
        values = shapley.of_columns(trees, X)
        return np.concatenate([values, values.sum(axis=1, keepdims=True)], axis=1)

    signal, noise = _spread(forest, terms, forest.X.shape[1] + 1)
    return _Spread(signal[:-1], noise[:, :-1]), _Spread(signal[-1:], noise[:, -1:])


def _spread(forest: ForestDraws, terms: Callable[..., np.ndarray], n_terms: int) -> _Spread:
    """Two passes over the draws for each block of rows, so that no draw is held."""
    n, stages = len(forest.X), max(forest.stages, 1)
    sums, squares = np.zeros((2, forest.n_draws + 1, n_terms, stages))
    for block in np.array_split(forest.X, min(1 + n * n_terms * stages // _BLOCK, n)):
        X = np.asfortranarray(block)
        mean: Any = sum(terms(trees, X) for trees, _ in forest.trees()) / forest.n_draws
        strays = (terms(trees, X) - mean for trees, _ in forest.trees())
        for k, values in enumerate(chain([mean], strays)):
            sums[k] += values.sum(axis=0)
            squares[k] += np.einsum("rts,rts->ts", values, values)
    centred = squares - sums**2 / n
    # A term that is the same in every row varies by rounding alone.
    variances = np.where(centred > 1e-10 * squares, centred / n, 0).mean(axis=-1)
    return _Spread(variances[0], variances[1:])


def _table(parts: Sequence[_Spread], wholes: Sequence[_Spread]) -> pd.DataFrame:
    """From the terms and the sum of each output."""
    shares, supports = [], []
    for (signal, noise), whole in zip(parts, wholes, strict=True):
        total = whole.signal + whole.noise.mean()
        # A draw that ignores a column strays by exactly its size, and must not count by rounding.
        support = (np.minimum(noise, whole.noise) < signal * (1 - 1e-6) - 1e-20 * total).mean(0)
        shares.append(signal * support / total if total else 0 * signal)
        supports.append(support)
    support, size = np.max(supports, axis=0), np.mean([x.signal for x in parts], axis=0) ** 0.5
    share, selected = np.mean(shares, axis=0), support >= _SELECTED
    return pd.DataFrame({"share": share, "selected": selected, "support": support, "size": size})


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["share", "size"], ascending=False, kind="stable")
