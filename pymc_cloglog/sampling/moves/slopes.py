"""The update of the slopes that ``linear=`` gives a forest. See docs/maths.md.

The trees may split on a column that has a slope, so a staircase of their steps can stand in for
part of the line. Given the trees, the data fix the slope closely, and it would hardly move. So we
raise the slope and lower such a staircase together, by an amount that is slice-sampled.

The staircase is made of the trees whose root splits on the column. Each side of such a root is a
*group* of leaves, which rise or fall as one. The leaves of all the other trees form a last group,
which keeps the level. The direction does not depend on the leaves' values or on the slope, so the
move is exact however well the staircase fits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_cloglog.data.memory import blocks
from pymc_cloglog.families.terms import Statistics
from pymc_cloglog.sampling.blocks import ForestBlock
from pymc_cloglog.sampling.moves import ONCE_A_DRAW, Move, Reads, State
from pymc_cloglog.sampling.moves.slice_sampler import slice_step
from pymc_cloglog.trees.forest import LEAF, NODE, ROOT, Forest, first_leaf, n_trees, next_leaf
from pymc_cloglog.trees.jit import kernel
from pymc_cloglog.trees.prior.kinds import NORMAL, LeafKind
from pymc_cloglog.trees.soft import share_right

# Takes a change in the forest, of shape (rows,), and returns the log likelihood as a function of
# the multiple of that change which is added, up to a constant.
Along = Callable[[np.ndarray], Callable[[float], float]]

# The staircase is fitted to the line at no more than this many values of the column.
_POINTS = 32
# A slice starts this many standard deviations wide.
_WIDTH = 4.0
# Tuning need only reach the posterior. After its first draws, one in so many updates the slopes.
_FIRST_DRAWS, _PERIOD_IN_TUNING = 30, 3


@dataclass
class SlopeUpdate(Move):
    """Update the slopes of a conjugate forest, given the latent variables."""

    forest: ForestBlock

    reads = Reads.LATENT
    period = ONCE_A_DRAW

    def __post_init__(self) -> None:
        self._steps = SlopeSteps(self.forest)

    def move(self, rng: np.random.Generator, state: State) -> None:
        forest = self.forest
        if state.tune:
            key = f"slopes of {forest.name}"
            state.tunings[key] = draws = state.tunings.get(key, 0) + 1
            if draws > _FIRST_DRAWS and draws % _PERIOD_IN_TUNING:
                return
        forest.renew(rng)
        cells, start = forest.statistics(rng), forest.values
        kind, sign = forest.spec.kind, forest.sampler.sign

        def along(change: np.ndarray) -> Callable[[float], float]:
            return _gain_along(kind, cells, sign * (forest.values - start), sign * change)

        self._steps.run(rng, along, float(abs(cells[0]).sum()))


def _gain_along(
    kind: LeafKind, cells: Statistics, risen: np.ndarray | float, change: np.ndarray
) -> Callable[[float], float]:
    """Return the gain of conjugate ``cells`` as a function of the multiple of ``change`` (rows,).

    The cells have shape (rows,) or (rows, stages), and have ``risen`` since they were computed.
    """
    count, weight = cells
    weight = weight - count * risen if kind is NORMAL else weight * np.exp(risen)
    if count.ndim == 2:
        count, weight = count.sum(axis=1), weight.sum(axis=1)
    # These are `LeafKind.gain`, with the sums that do not depend on the multiple taken only once.
    if kind is NORMAL:
        slope, curvature = float(weight @ change), float(count @ change**2)
        return lambda multiple: multiple * (slope - 0.5 * multiple * curvature)
    slope = float(count @ change)
    return lambda multiple: multiple * slope - float(weight @ np.expm1(multiple * change))


class SlopeSteps:
    """Slice steps on a forest's slopes, under any likelihood."""

    def __init__(self, forest: ForestBlock) -> None:
        self.forest, lines = forest, forest.lines
        self._varying = np.flatnonzero(lines.prior.units)
        self._stairs = {k: _Staircase(forest, int(k)) for k in self._varying}
        self._gram = (lines.rises.T @ lines.rises / max(len(lines.rises), 1))[
            np.ix_(self._varying, self._varying)
        ]

    def run(self, rng: np.random.Generator, along: Along, information: float) -> None:
        """Move each slope against its staircase, and then several slopes against each other.

        ``information`` is roughly the likelihood's curvature, summed over the rows. It must not
        depend on the forest's present values.
        """
        for stairs in self._stairs.values():
            stairs.step(rng, along, information)
        if len(self._varying) > 1:
            # In these directions, the slopes of correlated columns are nearly independent.
            curvatures, directions = np.linalg.eigh(information * self._gram)
            for curvature, direction in zip(curvatures, directions.T, strict=True):
                self._step(rng, along, direction / np.sqrt(1 + abs(curvature)))

    def _step(self, rng: np.random.Generator, along: Along, direction: np.ndarray) -> None:
        lines = self.forest.lines
        start, change = lines.coefficients, np.zeros(len(lines.coefficients))
        change[self._varying] = direction
        gain = along(lines.rises @ change)
        size = slice_step(rng, lambda c: gain(c) + lines.prior.logp(start + c * change), _WIDTH)
        lines.set(start + size * change)


class _Staircase:
    """Trades the slope of a forest's line ``k`` against the roots that split on its column."""

    def __init__(self, forest: ForestBlock, k: int) -> None:
        self.forest, lines = forest, forest.lines
        self.column, self.rise = lines.prior.columns[k], lines.rises[:, k]
        self.unit = np.eye(len(lines.prior.columns))[k]
        # Shifting the sides of a monotone split could put its leaves out of order.
        self.has_steps = not lines.prior.signs[k]
        # `places` (rows,) gives each row's position among the column's distinct values.
        self.distinct, first, self.places = np.unique(
            lines.X[:, k], return_index=True, return_inverse=True
        )
        ranks = ((np.arange(_POINTS) + 0.5) * len(self.places) / _POINTS).astype(int)
        points, repeats = np.unique(np.sort(self.places)[ranks], return_counts=True)
        self.points, self.shares_of_rows = self.distinct[points], repeats / _POINTS
        self.rise_at_points = self.rise[first[points]]

    def step(self, rng: np.random.Generator, along: Along, information: float) -> None:
        sampler, lines = self.forest.sampler, self.forest.lines
        kind, prior, leaves = sampler.kind, sampler.leaves(), sampler.leaf_values()
        roots, groups = self._roots(len(leaves))
        n_others = sampler.header.m - len(roots.nodes)

        # The leaves' prior has the same form as a conjugate likelihood, with a cell for each group.
        precision = prior.rate if kind is NORMAL else prior.shape
        pulls = -leaves if kind is NORMAL else np.exp(leaves)
        n_groups = 2 * len(roots.nodes) + 1
        cells: Statistics = (
            precision * np.bincount(groups, minlength=n_groups),
            prior.rate * np.bincount(groups, pulls, n_groups),
        )
        shifts = self._fit(roots, n_others, cells[0], information)
        level = shifts[:-1:2].sum() + n_others * shifts[-1]
        jumps = shifts[1::2] - shifts[:-1:2]
        parts = blocks(len(self.distinct), 16 * n_groups)
        steps = np.concatenate([jumps @ _shares(roots, self.distinct[part]) for part in parts])
        of_trees = level + steps[self.places]

        change, start = self.rise + of_trees, lines.coefficients
        gain, leaves_gain = along(change), _gain_along(kind, cells, 0.0, shifts)
        curvature = 1 + cells[0] @ shifts**2 + information * (change @ change) / len(change)
        size = slice_step(
            rng,
            lambda c: gain(c) + leaves_gain(c) + lines.prior.logp(start + c * self.unit),
            _WIDTH / np.sqrt(curvature),
        )
        of_trees = size * (of_trees[:, None] if sampler.stages else of_trees)
        sampler.set_leaves(leaves + size * shifts[groups], sampler.values + of_trees)
        lines.set(start + size * self.unit)

    def _roots(self, n_leaves: int) -> tuple[Forest, np.ndarray]:
        """Return the roots that split on the column, and each leaf's group, as (leaves,).

        The roots come as a forest on that column alone, whose thresholds are values. The leaves to
        the left of root ``r`` are group ``2 * r``, and those to its right are group ``2 * r + 1``.
        """
        sampler = self.forest.sampler
        trees, grid = sampler.forest, sampler.grid
        tops = trees.nodes[:-1, ROOT]
        chosen = (tops["kind"] != LEAF) & (tops["column"] == self.column) & self.has_steps
        nodes = np.zeros((np.count_nonzero(chosen), ROOT + 1), NODE)
        groups = np.empty(n_leaves, np.int64)
        _take_roots(trees, chosen, nodes, groups)
        cuts = grid.first_cut[self.column] + nodes["threshold"][:, ROOT].astype(int) - 1
        nodes["threshold"][:, ROOT], nodes["column"] = grid.cuts[cuts], 0
        return trees._replace(nodes=nodes), groups

    def _fit(
        self, roots: Forest, n_others: int, precisions: np.ndarray, information: float
    ) -> np.ndarray:
        """Return the shift of each group that best cancels a coefficient of 1, as (groups,).

        This is a ridge regression on the groups, whose penalties are the ``precisions`` of their
        prior. It is solved in its dual form, since the points are few.
        """
        right = _shares(roots, self.points)
        design = np.empty((len(precisions), len(self.points)))
        design[:-1:2], design[1::2], design[-1] = 1 - right, right, n_others
        scaled = design / np.where(precisions > 0, precisions, np.inf)[:, None]
        covariance = design.T @ scaled
        # The second term keeps the staircase from fitting the points better than the rows between.
        noise = 1 / (information * self.shares_of_rows + 1e-100) + 1e-3 * covariance.diagonal()
        return -scaled @ np.linalg.solve(covariance + np.diag(noise), self.rise_at_points)


def _shares(roots: Forest, x: np.ndarray) -> np.ndarray:
    """Return the share of each value ``x`` that each root sends right, as (roots, values)."""
    shares = np.empty((len(roots.nodes), len(x)))
    _fill_shares(roots, x[None], shares)
    return shares


@kernel
def _fill_shares(roots: Forest, column: np.ndarray, shares: np.ndarray) -> None:
    for r in range(len(shares)):
        share_right(roots, r, ROOT, column, 0, shares[r])


@kernel
def _take_roots(forest: Forest, chosen: np.ndarray, roots: np.ndarray, groups: np.ndarray) -> None:
    """Copy the roots of the trees that are ``chosen`` (m,) to ``roots`` (chosen trees, 2).

    Also write each leaf's group to ``groups``, in the order of `ForestSampler.leaf_values`.
    """
    i = r = 0
    for t in range(n_trees(forest)):
        tree = forest.nodes[t]
        leaf = first_leaf(tree, ROOT)
        while leaf:
            side = leaf
            while side > 2 * ROOT + 1:
                side >>= 1
            groups[i] = 2 * r + (side & 1) if chosen[t] else 2 * len(roots)
            i, leaf = i + 1, next_leaf(tree, leaf, ROOT)
        if chosen[t]:
            roots[r, ROOT] = tree[ROOT]
            r += 1
