"""Rank the columns of a forest, and the pairs of them.

`importance` and `interactions` judge *terms*. A term is the Shapley contribution of a column, of a
pair or of a group, and has a value in each row and draw. Its *signal* is the variance over the rows
of its posterior mean. A draw's *noise* is the variance over the rows of that draw's difference from
the mean. A draw supports a term if its noise, in the term or in the whole forest, is less than the
term's signal.

`variable_inclusion` only counts the splits on each column.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import stats
from scipy.sparse.csgraph import connected_components

from pymc_cloglog.data.memory import blocks
from pymc_cloglog.data.messages import warn
from pymc_cloglog.data.progress import track
from pymc_cloglog.expressions.node import Node
from pymc_cloglog.fit.contents import Fitted
from pymc_cloglog.fit.fit import Trained, as_fitted
from pymc_cloglog.prediction.forest_draws import ForestDraws, functions_of, join_outputs, trees_of
from pymc_cloglog.prediction.lookup import find_forest
from pymc_cloglog.trees.forest import Forest
from pymc_cloglog.trees.lines import add_shapley_of_lines
from pymc_cloglog.trees.stored.dependence import splits_by_tree
from pymc_cloglog.trees.stored.shapley import Shapley

# The draws are thinned to at most about the first number. With fewer than the second, we warn.
_DRAWS, _FEWEST_DRAWS = 400, 20
# A term is selected if at least this share of the draws support it.
_SELECTED = 0.95
# If two columns' contributions correlate above this, their covariance counts toward their shares.
_RELATED = 0.3
# If they correlate above this, and neither column is selected, the two are judged as a group.
_RIVALS = 0.8
# Two columns are near copies if their ranks correlate above the first number, with either sign, in
# at most the second number of rows. They are grouped unless both are selected.
_COPIES, _COMPARED_ROWS = 0.95, 2000
# A near copy stays out of the group if its size is under this fraction of the other column's.
_NEGLIGIBLE_SIZE = 0.02
# `interactions` pairs at most this many columns.
_MOST_PAIRED = 50


def importance(
    idata: Trained, data: Any = None, *, var_name: str | None = None, model: pm.Model | None = None
) -> pd.DataFrame:
    """Rank a forest's columns, and say which of them the data establish.

    It rests on the contributions that `explain` finds, under up to 400 or so draws. A column that
    only fits noise contributes differently in each draw, however many values it has. So a column
    counts as far as the draws agree on it. Columns between which the draws cannot choose, such as
    near copies, are judged as a group. Stages are pooled, and so are outputs, each on its own
    scale.

    Parameters
    ----------
    idata : Fit or xarray.DataTree
        A fit, or the draws of ``pm.sample``.
    data : table or dict, optional
        The rows, as in `predict`, which are also the background. Each counts once.
    var_name : str, optional
        The forest, if the model has more than one.

    Returns
    -------
    pandas.DataFrame
        By column, the largest share first.

        - ``share`` is in proportion to ``size ** 2 * support``, and sums to 1. Where contributions
          have a correlation above 0.3, their covariance is added to ``size ** 2``.
        - ``selected`` is whether the support is 0.95 or more.
        - ``support`` is the share of the draws that stray from the posterior mean by less than
          ``size``, in this column's contributions or in the whole forest.
        - ``size`` is the standard deviation, over the rows, of the posterior mean contribution.
        - ``group`` is present only if there is a group, and lists its columns. Each of them has the
          support of their summed contributions, if that is more than its own.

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
    table, _ = _of_columns(forests)
    table = table.set_axis(pd.Index(forests[0].schema.names, name="column"))
    weights = table["share"]
    if not weights.any():
        # No draw supports any column, so rank by size. If every size is 0, share equally.
        weights = table["size"] ** 2 if table["size"].any() else pd.Series(1.0, table.index)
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
    columns, wholes = _of_columns(forests)
    chosen = np.sort(_ranked(columns).index[:_MOST_PAIRED])
    names = np.array(forests[0].schema.names)[chosen]
    second, first = (names[positions] for positions in np.tril_indices(len(chosen), -1))
    pairs = [_of_pairs(forest, chosen) for forest in forests]
    table = _table(pairs, wholes, list(map(_support, pairs, wholes)))
    table = pd.DataFrame({"first": first, "second": second}).join(table)
    return _ranked(table).reset_index(drop=True)


class _Spread(NamedTuple):
    """The signal and the noise of some terms. With stages, each is a mean over the stages."""

    signal: np.ndarray  # (terms,)
    noise: np.ndarray  # (draws, terms)
    covariance: np.ndarray  # (terms, terms) of the posterior means, or empty if not asked for


class _Explained(ForestDraws):
    """One output of a forest, with its rows as the background of its Shapley values."""

    @cached_property
    def shapley(self) -> Shapley:
        return Shapley(self.X, self.stages)

    @cached_property
    def means(self) -> list[np.ndarray]:
        """Each draw's `Shapley.means`, which all the passes and all the blocks of rows share."""
        return [self.shapley.means(trees).copy() for trees, _ in self.trees()]


def _read_forests(idata: Trained, data: Any, var_name: Any, model: Any) -> list[_Explained]:
    """Return each output of the forest at the rows of ``data``, with the draws thinned."""
    fitted = as_fitted(idata, model)
    first, *others = functions_of(find_forest(fitted, var_name)[1])
    fitted = fitted.some_draws(slice(None, None, math.ceil(len(fitted.draws) / _DRAWS)))
    forest = _Explained(fitted, first, data)
    if len(forest.X) < 2:
        raise ValueError("data has one row, and columns are ranked over many. See pc.explain.")
    if len(fitted.draws) < _FEWEST_DRAWS:
        warn(f"With under {_FEWEST_DRAWS} draws, noise may well be selected. Keep a few hundred.")
    return [forest, *(_Explained(fitted, other, forest.rows) for other in others)]


def _of_columns(forests: list[_Explained]) -> tuple[pd.DataFrame, list[_Spread]]:
    """Return the `_table` of the columns, and each output's spread as a whole forest."""
    names = np.array(forests[0].schema.names)
    p = len(names)
    # The first p terms are the columns. The last is their sum, which is the whole forest, centred.
    spreads = [_of_sums(forest, np.ones((p, 1)), with_columns=True) for forest in forests]
    wholes = [_Spread(x.signal[p:], x.noise[:, p:], x.covariance[p:, p:]) for x in spreads]
    columns = [_Spread(x.signal[:p], x.noise[:, :p], x.covariance[:p, :p]) for x in spreads]
    supports = np.array(list(map(_support, columns, wholes)))  # (outputs, columns)
    pooled = sum(x.covariance / (y.signal[0] or 1) for x, y in zip(columns, wholes, strict=True))
    groups = _find_groups(np.asarray(pooled), forests[0].X, supports.max(axis=0) >= _SELECTED)
    labels = np.full(p, "", object)
    if groups:
        members = np.array([np.isin(np.arange(p), group) for group in groups], float).T
        joint = np.array(list(map(_support, (_of_sums(x, members) for x in forests), wholes)))
        for k, group in enumerate(groups):
            supports[:, group] = np.maximum(supports[:, group], joint[:, k, None])
            labels[group] = ", ".join(names[group])
    table = _table(columns, wholes, supports)
    return table.assign(group=labels) if groups else table, wholes


def _find_groups(
    covariance: np.ndarray, X: np.ndarray, is_selected: np.ndarray
) -> list[np.ndarray]:
    """Return the positions of each set of columns between which the draws cannot choose.

    The draws pass one effect from a column to its near copy and back. So they agree on neither
    column's contributions, and yet agree on their sum.

    ``covariance`` is that of the columns' contributions, ``X`` has shape (rows, columns), and
    ``is_selected`` says which columns are selected by themselves.
    """
    sizes = np.sqrt(np.diag(covariance))
    smaller, larger = np.minimum.outer(sizes, sizes), np.maximum.outer(sizes, sizes)
    sample = X[:: math.ceil(len(X) / _COMPARED_ROWS)]
    ranks = stats.rankdata(np.nan_to_num(sample, nan=-np.inf), axis=0)
    are_copies = abs(_correlation(np.atleast_2d(np.cov(ranks.T)))) > _COPIES
    are_copies &= (smaller > _NEGLIGIBLE_SIZE * larger) & ~np.logical_and.outer(
        is_selected, is_selected
    )
    # Columns that are less alike are grouped only if neither is selected by itself.
    are_rivals = (_correlation(covariance) > _RIVALS) & np.outer(~is_selected, ~is_selected)
    labels = connected_components(are_copies | are_rivals, directed=False)[1]
    return [np.flatnonzero(labels == k) for k in np.flatnonzero(np.bincount(labels) > 1)]


def _correlation(covariance: np.ndarray) -> np.ndarray:
    """Return the matrix of correlations, with 0 for a term that does not vary."""
    sizes = np.sqrt(np.diag(covariance))
    sizes = np.where(sizes > 0, sizes, np.inf)
    return covariance / np.outer(sizes, sizes)


def _of_sums(forest: _Explained, members: np.ndarray, with_columns: bool = False) -> _Spread:
    """Return the spread of some sums of the columns' contributions.

    ``members`` has shape (columns, sums), with a 1 where a column is part of a sum. If
    ``with_columns`` is true, the single columns come first, and the covariance is computed too.
    """

    lines = forest.lines

    def terms(draw: int, trees: Forest, X: np.ndarray) -> np.ndarray:
        values = forest.shapley.of_columns(trees, forest.means[draw], X)
        add_shapley_of_lines(values, lines[draw], X, forest.X)
        sums = np.tensordot(members, values, (0, 0))
        return np.concatenate([values, sums]) if with_columns else sums

    n_columns, n_sums = members.shape
    return _spread(forest, terms, n_columns + n_sums if with_columns else n_sums, with_columns)


def _of_pairs(forest: _Explained, chosen: np.ndarray) -> _Spread:
    """Return the spread of each pair of the ``chosen`` columns. A line has no part in any pair."""

    def terms(draw: int, trees: Forest, X: np.ndarray) -> np.ndarray:
        return forest.shapley.of_pairs(trees, forest.means[draw], X, chosen)

    return _spread(forest, terms, math.comb(len(chosen), 2))


def _spread(
    forest: _Explained,
    terms: Callable[..., np.ndarray],
    n_terms: int,
    with_covariance: bool = False,
) -> _Spread:
    """Return the signal and the noise of some terms.

    ``terms(draw, trees, X)`` gives their values under one draw, with shape (terms, stages, rows).
    Each block of rows takes two passes over the draws, one for the mean and one for the differences
    from it, so that the draws' values are never held together.
    """
    n, stages = len(forest.X), max(forest.stages, 1)
    # These are sums over the rows. Entry 0 is for the posterior mean, and the rest for the draws.
    sums, squares = np.zeros((2, forest.n_draws + 1, n_terms, stages))
    products = np.zeros((n_terms, n_terms) if with_covariance else (0, 0))
    for rows in track(blocks(n, 4 * n_terms * stages)):
        X = np.asfortranarray(forest.X[rows])
        mean = np.zeros((n_terms, stages, len(X)))
        for is_second in track([False, True]):
            for k, (trees, _) in enumerate(forest.trees()):
                values = terms(k, trees, X)
                if not is_second:
                    mean += values
                    continue
                values -= mean
                sums[k + 1] += values.sum(axis=-1)
                squares[k + 1] += np.vecdot(values, values)
            if not is_second:
                mean /= forest.n_draws
        sums[0] += mean.sum(axis=-1)
        squares[0] += np.vecdot(mean, mean)
        if with_covariance:
            products += np.tensordot(mean, mean, ((1, 2), (1, 2)))
    centred = squares - sums**2 / n
    # A term that is the same in every row varies by rounding alone.
    variances = np.where(centred > 1e-10 * squares, centred / n, 0).mean(axis=-1)
    if with_covariance:
        varies = variances[0] > 0
        products = np.outer(varies, varies) * (products - sums[0] @ sums[0].T / n) / (n * stages)
    return _Spread(variances[0], variances[1:], products)


def _support(terms: _Spread, whole: _Spread) -> np.ndarray:
    """Return the share of the draws that support each term. ``whole`` is the forest's spread."""
    # In a draw that ignores a column, the noise equals the signal. The margin stops rounding from
    # counting that draw as support.
    bound = terms.signal * (1 - 1e-6) - 1e-20 * (whole.signal + whole.noise.mean())
    return (np.minimum(terms.noise, whole.noise) < bound).mean(axis=0)


def _variance(terms: _Spread) -> np.ndarray:
    """Return each term's variance, plus its covariance with the terms that clearly go with it.

    Five copies each carry a fifth of one effect, and so a twenty-fifth of its variance. The other
    four fifths of that variance lie in their covariances.
    """
    if not terms.covariance.size:
        return terms.signal
    goes_with = (_correlation(terms.covariance) > _RELATED) & ~np.eye(len(terms.signal), dtype=bool)
    return terms.signal + (terms.covariance * goes_with).sum(axis=1)


def _table(parts: Sequence[_Spread], wholes: Sequence[_Spread], supports: Any) -> pd.DataFrame:
    """Return a frame with a line for each term, pooled over the forest's outputs.

    Each argument has an entry for each output: the terms' spread, the whole forest's spread, and
    the terms' support. Shares and signals are averaged, and the highest support is kept.
    """
    shares = [
        _variance(terms) * support / ((whole.signal + whole.noise.mean()) or 1)
        for terms, whole, support in zip(parts, wholes, supports, strict=True)
    ]
    support, size = np.max(supports, axis=0), np.mean([x.signal for x in parts], axis=0) ** 0.5
    share, selected = np.mean(shares, axis=0), support >= _SELECTED
    return pd.DataFrame({"share": share, "selected": selected, "support": support, "size": size})


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    return table.sort_values(["share", "size"], ascending=False, kind="stable")


def variable_inclusion(
    idata: Trained, *, var_name: str | None = None, model: pm.Model | None = None
) -> xr.DataArray:
    """Return the share of a forest's splits on the columns that each column takes.

    Splits on the stage are not counted; see `nonproportionality`. A share says how often a column
    is used, not how much it matters; for that, see `importance`.

    Parameters
    ----------
    var_name : str, optional
        The forest, if the model has more than one.

    Returns
    -------
    xarray.DataArray
        Over chain, draw and column, and output if the forest has outputs. It sums to 1 over the
        columns, or is 0 for a draw with no such split.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = {"age": rng.uniform(40, 80, 60), "treated": np.arange(60) % 2}
    >>> with pm.Model():
    ...     r = pc.LogGammaBART("r", X)
    ...     y = pc.Ordinal("y", r, observed=rng.integers(3, size=60))
    ...     idata = pm.sample()
    ...     shares = pc.variable_inclusion(idata)
    >>> shares.dims
    ('chain', 'draw', 'column')
    """
    fitted = as_fitted(idata, model)
    name, forest = find_forest(fitted, var_name)
    return join_outputs(name, forest, [_split_shares(fitted, x) for x in functions_of(forest)])


def _split_shares(fitted: Fitted, function: Node) -> xr.DataArray:
    """Return each column's share of one output's splits, leaving out those on the stage."""
    names = list(fitted.forests[function.name].schema.names)
    uses = [splits_by_tree(x, len(names)).sum(axis=0)[:-1] for x, _ in trees_of(fitted, function)]
    shares = np.array(uses) / np.sum(uses, axis=1, keepdims=True).clip(min=1)
    return fitted.draws.label(shares, {"column": names}, "inclusion")
