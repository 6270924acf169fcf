"""The leaves of a soft tree, which are jointly normal given the rest of the model.

A row may reach several leaves, so they are not independent, and a tree is a small linear regression
(Linero and Yang 2018). Its regressors are the shares of the tree's terms, and its coefficients are
their factors. `trees.soft` describes the terms, and docs/maths.md has the formulas.

`take_out`, `draft_odds` and `overrelax` are the three steps of a visit in `backfit`. `SoftColumns`
prepares the rows for them.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import LEAF, MAX_LEAVES, ROOT, Forest, n_leaves, next_node
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.prior.leaves import LeafPrior
from pymc_cloglog.trees.sampler.branches import next_score
from pymc_cloglog.trees.sampler.cells import Cells, pad
from pymc_cloglog.trees.soft import SOFT_BLOCK, Shares, add_spread, make_shares, spread, step

_VECTOR, _MATRIX = (MAX_LEAVES,), (MAX_LEAVES, MAX_LEAVES + 1)
# Huge counts make the prior's precision smaller than the rounding errors of `gram`, whose terms may
# be nearly collinear. So a pivot keeps this share of its diagonal entry, or leaves could overflow.
_LEAST_PIVOT = 1e-12
# The sums and the posterior of one tree's terms:
#
# n             The number of terms, which is the number of leaves.
# log_marginal  The log likelihood, with the factors integrated out.
# nodes         Each term's node: the root, and then each split's right child, in preorder.
# pull          For each term, the sum over the cells of share * weight.
# gram          For two terms, the sum of share * share * count. Only the lower half is filled.
# cholesky      The lower triangular L for which L @ L.T is the factors' posterior precision.
# mean          The whitened posterior mean, which solves L @ mean = pull.
TERMS = np.dtype(
    [
        ("n", np.int64),
        ("log_marginal", np.float64),
        ("nodes", np.int64, _VECTOR),
        ("pull", np.float64, _VECTOR),
        ("gram", np.float64, _MATRIX),
        ("cholesky", np.float64, _MATRIX),
        ("mean", np.float64, _VECTOR),
    ]
)


class SoftCells(NamedTuple):
    """What a smooth forest needs in addition to its `Cells`."""

    shares: Shares
    terms: np.ndarray  # (2,) of TERMS: one for the tree, and one for the draft
    total_count: float = 0.0  # the sum of the cells' counts


def make_soft_cells(values: np.ndarray, origins: np.ndarray) -> SoftCells:
    return SoftCells(make_shares(values, origins), np.zeros(2, TERMS))


@kernel
def _list_terms(tree: np.ndarray, top: int, terms: Any) -> int:
    """Fill ``terms.nodes`` and ``terms.n``. Return the index of the first term below ``top``."""
    terms.nodes[0], terms.n = ROOT, 1
    first, node = 0, ROOT
    while node:
        first = terms.n if node == top else first
        if tree[node].kind != LEAF:
            terms.nodes[terms.n] = 2 * node + 1
            terms.n += 1
        node = next_node(tree, node, ROOT)
    return first


@kernel
def _total(x: np.ndarray) -> Any:
    total = x.dtype.type(0)
    for i in range(len(x)):
        total += x[i]
    return total


@kernel
def _sums_of_term(share: np.ndarray, count: np.ndarray, weight: np.ndarray) -> tuple[Any, Any, Any]:
    """Return the sums of ``share * count``, ``share**2 * count`` and ``share * weight``."""
    total = squares = pull = share.dtype.type(0)
    for i in range(len(share)):
        counted = share[i] * count[i]
        total, squares = total + counted, squares + counted * share[i]
        pull += share[i] * weight[i]
    return total, squares, pull


@kernel
def _cross_sum(share: np.ndarray, other: np.ndarray, count: np.ndarray) -> Any:
    total = share.dtype.type(0)
    for i in range(len(share)):
        total += share[i] * other[i] * count[i]
    return total


@kernel
def _add_block(terms: Any, first: int, stop: int, cells: Cells, shares: Shares, start: int) -> None:
    """Add the block of rows at ``start`` to the sums of the terms from ``first`` to ``stop``.

    The rows' shares must be in ``shares`` already. The root's term must not be in the range.
    """
    count, weight = cells.count[start : start + SOFT_BLOCK], cells.weight[start:]
    for k in range(first, stop):
        share = shares.by_node[terms.nodes[k], : len(count)]
        total, squares, pull = _sums_of_term(share, count, weight)
        terms.pull[k] += pull
        terms.gram[k, k] += squares
        terms.gram[k, 0] += total
        for j in range(1, terms.n):
            if j < k or j >= stop:
                total = _cross_sum(share, shares.by_node[terms.nodes[j]], count)
                terms.gram[max(j, k), min(j, k)] += total


@kernel
def _is_below(node: int, top: int) -> bool:
    """Return whether ``node`` is in the branch at ``top``, which includes ``top`` itself."""
    while node > top:
        node >>= 1
    return node == top


@kernel
def _integrate(leaves: LeafPrior, tree: np.ndarray, terms: Any) -> None:
    """Compute the factors' posterior and the tree's marginal likelihood, from ``terms``.

    A leaf is the sum of the factors at and above it. So the entry of the prior precision for two
    factors is a leaf's precision, times the number of leaves below both. With leaves at the nodes
    2, 6 and 7, the terms are at 1, 3 and 7, and those numbers are ::

        3 2 1
        2 2 1
        1 1 1

    The loop adds this prior to ``gram``, and finds the Cholesky factor of the sum, row by row.
    """
    cholesky, mean = terms.cholesky, terms.mean
    squares = determinant = 0.0
    for k in range(terms.n):
        prior, rest = leaves.rate * n_leaves(tree, terms.nodes[k]), terms.pull[k]
        for j in range(k + 1):
            entry = terms.gram[k, j] + prior * _is_below(terms.nodes[k], terms.nodes[j])
            for i in range(j):
                entry -= cholesky[k, i] * cholesky[j, i]
            if j < k:
                cholesky[k, j] = entry / cholesky[j, j]
                rest -= cholesky[k, j] * mean[j]
            else:  # Only rounding could take a diagonal entry below this bound.
                entry = max(entry, leaves.rate / MAX_LEAVES, _LEAST_PIVOT * terms.gram[k, k])
                cholesky[k, k] = np.sqrt(entry)
                determinant += np.log(entry / leaves.rate)
        mean[k] = rest / cholesky[k, k]
        squares += mean[k] ** 2
    terms.log_marginal = (squares - determinant) / 2


@kernel
def take_out(
    leaves: LeafPrior, forest: Forest, t: int, cells: Cells, soft: SoftCells, terms: Any
) -> int:
    """Take tree ``t`` out of the weights, and fill ``terms``. Return the number of terms.

    The tree's factors, whitened by their posterior, are left in ``cells.scores`` for `overrelax`.
    """
    tree = forest.nodes[t]
    _list_terms(tree, ROOT, terms)
    for k in range(terms.n):
        terms.pull[k] = 0.0
        for j in range(k + 1):
            terms.gram[k, j] = 0.0
    for start in range(0, len(cells.count), SOFT_BLOCK):
        _add_to_block(forest, t, 1.0, cells, soft.shares, start)
        terms.pull[0] += _total(cells.weight[start : start + SOFT_BLOCK])
        _add_block(terms, 1, terms.n, cells, soft.shares, start)
    terms.gram[0, 0] = soft.total_count
    _integrate(leaves, tree, terms)
    for k in range(terms.n):
        factor, cells.scores[k] = step(tree, terms.nodes[k]), -terms.mean[k]
        for j in range(k + 1):
            cells.scores[j] += terms.cholesky[k, j] * factor
    return terms.n


@kernel
def _add_to_block(
    forest: Forest, t: int, sign: float, cells: Cells, shares: Shares, start: int
) -> None:
    """Add ``sign * tree * count`` to one block's weights. A sign of 1 takes the tree out."""
    weight = cells.weight[start : start + SOFT_BLOCK]
    spread(forest, t, cells.bins, shares, start, len(weight), True)
    add_spread(weight, forest.nodes[t], sign, shares, cells.count[start:])


@kernel
def add_soft_tree(forest: Forest, t: int, sign: float, cells: Cells, shares: Shares) -> None:
    """Put a tree into the cells' weights, or with ``sign=-1`` take it out."""
    for start in range(0, len(cells.count), SOFT_BLOCK):
        _add_to_block(forest, t, -sign, cells, shares, start)


@kernel
def draft_odds(
    leaves: LeafPrior, forest: Forest, top: int, cells: Cells, shares: Shares, old: Any, new: Any
) -> float:
    """Return the draft's log marginal likelihood, less the tree's.

    ``old`` holds the tree's terms, and ``new`` receives the draft's. Only the sums that involve a
    term below ``top`` need a pass over the rows. The others are copied.
    """
    spare = len(forest.nodes) - 1
    first = _list_terms(forest.nodes[spare], top, new)
    # The draft's new terms run from `first` to `stop`. A later term `k` is `k + moved` in `old`.
    stop, moved = first + n_leaves(forest.nodes[spare], top) - 1, old.n - new.n
    for k in range(new.n):
        is_new, was = first <= k < stop, k + moved * (k >= stop)
        new.pull[k] = 0.0 if is_new else old.pull[was]
        for j in range(k + 1):
            has_new = is_new or first <= j < stop
            new.gram[k, j] = 0.0 if has_new else old.gram[was, j + moved * (j >= stop)]
    for start in range(0, len(cells.count) if first < stop else 0, SOFT_BLOCK):
        n = min(SOFT_BLOCK, len(cells.count) - start)
        spread(forest, spare, cells.bins, shares, start, n, True)
        _add_block(new, first, stop, cells, shares, start)
    _integrate(leaves, forest.nodes[spare], new)
    return new.log_marginal - old.log_marginal


@kernel
def overrelax(
    rng: np.random.Generator, tree: np.ndarray, terms: Any, scores: np.ndarray, n_scores: int
) -> None:
    """Give the tree new leaves, by overrelaxing the ``n_scores`` scores that `take_out` left.

    The new scores are turned into factors by back substitution, and the factors into leaves.
    ``scores`` is overwritten.
    """
    factors = scores
    for k in range(terms.n):
        factors[k] = terms.mean[k] + next_score(rng, scores, k, n_scores)
    for k in range(terms.n - 1, -1, -1):
        factors[k] /= terms.cholesky[k, k]
        for j in range(k):
            factors[j] -= terms.cholesky[k, j] * factors[k]
    node = ROOT
    while node:
        if tree[node].kind == LEAF:
            tree[node].value = 0.0
            for k in range(terms.n):
                tree[node].value += factors[k] * _is_below(node, terms.nodes[k])
        node = next_node(tree, node, ROOT)


# Single precision is enough if no cut is further from its column's origin than this many times the
# width of its narrowest gate.
_MOST_WIDTHS = 1e3


class SoftColumns:
    """The values that soft splits read, in single and in double precision.

    ``columns`` has shape (columns, rows). In single precision, each column is centred on its
    median.

    Attributes
    ----------
    double : SoftCells
        The values in double precision.
    needs_double : bool
        Whether single precision is too coarse for the narrowest gates of some column.
    """

    def __init__(self, grid: Grid, columns: np.ndarray) -> None:
        self._columns, self._origins = columns, np.zeros(len(columns))
        self.double = make_soft_cells(pad(columns), np.zeros(len(columns)))
        self.needs_double, reach = False, max(grid.widths[1], 1)
        for j in np.flatnonzero(grid.soft):
            cuts = grid.cuts[grid.first_cut[j] + 1 : grid.first_cut[j + 1]]
            self._origins[j] = np.nanmedian(columns[j])
            widths, far = cuts[reach:] - cuts[:-reach], abs(cuts[reach:] - self._origins[j])
            fits = (widths > 1e-20) & (widths < 1e20) & (far < _MOST_WIDTHS * widths)
            self.needs_double |= not (fits.all() and len(fits))
        self._is_soft = grid.soft[:-1, None]

    @cached_property
    def _single(self) -> SoftCells:
        values = np.where(self._is_soft, self._columns - self._origins[:, None], 0.0)
        return make_soft_cells(pad(values, np.float32), self._origins)

    def beside(self, cells: Cells) -> SoftCells:
        """Return the `SoftCells` that go with these cells, in the same precision."""
        soft = self._single if cells.count.dtype == np.float32 else self.double
        return soft._replace(total_count=float(cells.count.sum(dtype=float)))


def distinguishing_keys(grid: Grid, X: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return keys (columns, rows) that are equal only for rows that no split can tell apart.

    They are the ``bins``, except that a soft split tells any two values apart, so its column gets
    the ranks of its values in ``X`` (rows, columns).
    """
    keys = bins.astype(np.uint32)
    for j in np.flatnonzero(grid.soft):
        keys[j] = np.unique(X[:, j], return_inverse=True)[1]
    return keys
