"""A soft tree's leaves, which are jointly normal given the rest. See docs/maths.md.

They are handled as the factors of the tree's terms, which `trees.soft` describes.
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
TERMS = np.dtype(
    [
        ("n", np.int64),
        ("log_marginal", np.float64),
        ("nodes", np.int64, _VECTOR),  # the root, then each split's right child in preorder
        ("pull", np.float64, _VECTOR),  # the sum of share times weight
        ("gram", np.float64, _MATRIX),  # the sum of share times share times count; the lower half
        ("root", np.float64, _MATRIX),  # the Cholesky factor of the posterior precision
        ("mean", np.float64, _VECTOR),  # the posterior mean, whitened by that
    ]
)


class SoftCells(NamedTuple):
    """What a smooth forest needs beside its `Cells`."""

    shares: Shares
    terms: np.ndarray  # (2,) of TERMS, for the tree and for the draft
    total_count: float = 0.0


def make_soft_cells(values: np.ndarray, origins: np.ndarray) -> SoftCells:
    return SoftCells(make_shares(values, origins), np.zeros(2, TERMS))


@kernel
def _list_terms(tree: np.ndarray, top: int, terms: Any) -> int:
    """Return the place of the first term below ``top``."""
    terms.nodes[0], terms.n, first, node = ROOT, 1, 0, ROOT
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
def _own_sums(share: np.ndarray, count: np.ndarray, weight: np.ndarray) -> tuple[Any, Any, Any]:
    total = squares = pull = share.dtype.type(0)
    for i in range(len(share)):
        counted = share[i] * count[i]
        total, squares = total + counted, squares + counted * share[i]
        pull += share[i] * weight[i]
    return total, squares, pull


@kernel
def _shared_sum(share: np.ndarray, other: np.ndarray, count: np.ndarray) -> Any:
    total = share.dtype.type(0)
    for i in range(len(share)):
        total += share[i] * other[i] * count[i]
    return total


@kernel
def _add_block(terms: Any, first: int, stop: int, cells: Cells, shares: Shares, start: int) -> None:
    """Add a block of rows to the sums that involve the terms from ``first`` to ``stop``."""
    count, weight = cells.count[start : start + SOFT_BLOCK], cells.weight[start:]
    for k in range(first, stop):
        share = shares.by_node[terms.nodes[k], : len(count)]
        total, squares, pull = _own_sums(share, count, weight)
        terms.pull[k] += pull
        terms.gram[k, k] += squares
        terms.gram[k, 0] += total
        for j in range(1, terms.n):
            if j < k or j >= stop:
                total = _shared_sum(share, shares.by_node[terms.nodes[j]], count)
                terms.gram[max(j, k), min(j, k)] += total


@kernel
def _is_below(node: int, top: int) -> bool:
    while node > top:
        node >>= 1
    return node == top


@kernel
def _integrate(leaves: LeafPrior, tree: np.ndarray, terms: Any) -> None:
    """From the sums, the factors' posterior and the tree's marginal likelihood.

    A leaf is the sum of the factors above it. So two factors' prior precision is that of a leaf,
    times the number of leaves below both.
    """
    root, mean, squares, determinant = terms.root, terms.mean, 0.0, 0.0
    for k in range(terms.n):
        prior, rest = leaves.rate * n_leaves(tree, terms.nodes[k]), terms.pull[k]
        for j in range(k + 1):
            entry = terms.gram[k, j] + prior * _is_below(terms.nodes[k], terms.nodes[j])
            for i in range(j):
                entry -= root[k, i] * root[j, i]
            if j < k:
                root[k, j] = entry / root[j, j]
                rest -= root[k, j] * mean[j]
            else:  # Only rounding could take it lower.
                entry = max(entry, leaves.rate / MAX_LEAVES)
                root[k, k] = np.sqrt(entry)
                determinant += np.log(entry / leaves.rate)
        mean[k] = rest / root[k, k]
        squares += mean[k] ** 2
    terms.log_marginal = (squares - determinant) / 2


@kernel
def take_out(
    leaves: LeafPrior, forest: Forest, t: int, cells: Cells, soft: SoftCells, terms: Any
) -> int:
    """Take a tree out of the cells' weights, and whiten its factors. Return how many those are."""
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
            cells.scores[j] += terms.root[k, j] * factor
    return terms.n


@kernel
def _add_to_block(
    forest: Forest, t: int, sign: float, cells: Cells, shares: Shares, start: int
) -> None:
    weight = cells.weight[start : start + SOFT_BLOCK]
    spread(forest, t, cells.bins, shares, start, len(weight))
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
    """The draft's log marginal likelihood, less the tree's. Only terms below ``top`` are summed."""
    spare = len(forest.nodes) - 1
    first = _list_terms(forest.nodes[spare], top, new)
    stop, moved = first + n_leaves(forest.nodes[spare], top) - 1, old.n - new.n
    for k in range(new.n):
        is_new, was = first <= k < stop, k + moved * (k >= stop)
        new.pull[k] = 0.0 if is_new else old.pull[was]
        for j in range(k + 1):
            has_new = is_new or first <= j < stop
            new.gram[k, j] = 0.0 if has_new else old.gram[was, j + moved * (j >= stop)]
    for start in range(0, len(cells.count) if first < stop else 0, SOFT_BLOCK):
        spread(forest, spare, cells.bins, shares, start, min(SOFT_BLOCK, len(cells.count) - start))
        _add_block(new, first, stop, cells, shares, start)
    _integrate(leaves, forest.nodes[spare], new)
    return new.log_marginal - old.log_marginal


@kernel
def overrelax(
    rng: np.random.Generator, tree: np.ndarray, terms: Any, scores: np.ndarray, n_scores: int
) -> None:
    """Give the tree new leaves, from the ``scores`` of the factors that were taken out."""
    factors = scores
    for k in range(terms.n):
        factors[k] = terms.mean[k] + next_score(rng, scores, k, n_scores)
    for k in range(terms.n - 1, -1, -1):
        factors[k] /= terms.root[k, k]
        for j in range(k):
            factors[j] -= terms.root[k, j] * factors[k]
    node = ROOT
    while node:
        if tree[node].kind == LEAF:
            tree[node].value = 0.0
            for k in range(terms.n):
                tree[node].value += factors[k] * _is_below(node, terms.nodes[k])
        node = next_node(tree, node, ROOT)


# The rows of a smooth forest, in each precision that its sampler needs.

# Single precision will do while no cut is more than so many narrowest widths from the origin.
_MOST_WIDTHS = 1e3


class SoftColumns:
    """``columns`` has shape (columns, rows).

    Attributes
    ----------
    double : SoftCells
    needs_double : bool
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
        own = self._single if cells.count.dtype == np.float32 else self.double
        return own._replace(total_count=float(cells.count.sum(dtype=float)))


def telling_apart(grid: Grid, X: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """As ``bins``, but with ranks where a soft split tells any two values apart."""
    keys = bins.astype(np.uint32)
    for j in np.flatnonzero(grid.soft):
        keys[j] = np.unique(X[:, j], return_inverse=True)[1]
    return keys
