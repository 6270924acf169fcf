"""The candidate cuts of each column, and the binning of columns between those cuts.

The sampler reads bins instead of values, because a bin usually fits in a byte. With the cuts 2 and
5, the values NaN, 1, 2, 3 and 9 have the bins 0, 1, 1, 2 and 3.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import ABOVE_ALL, MAX_DEPTH, WORD_BITS
from pymc_cloglog.trees.prior.interactions import Groups, Interactions, make_interactions
from pymc_cloglog.trees.stored.table import subset_capacity

# With this many cuts, and bin 0 for missing values, the bins just fit in a byte.
MAX_CUTS = 254
# Every value lies above this cut, so it separates the missing values from the rest.
BELOW_ALL = float(np.finfo(np.float64).min)
# A column with soft splits has up to this many cuts, besides the one for missing values.
SOFT_CUTS = 1024
# A soft split's gate opens over one of these shares of the cuts, on each side. 0 is a hard split.
WIDTHS = (0.0, 0.02, 0.05, 0.12, 0.25, 0.5, 1.0)
# These are the weights of each column's Dirichlet prior on the probabilities of those widths.
WIDTH_WEIGHTS = (1.0, 0.5, 0.5, 0.5, 1.0, 1.5, 2.0)


class Grid(NamedTuple):
    """The prior on the structure of the trees, for one table of rows.

    The stage counts as one more column, after the last. The cuts of all the columns are joined in
    one array, and those of column ``j`` are ``cuts[first_cut[j] : first_cut[j + 1]]``. A column's
    cut number ``c``, counted from 0, sends its bins 1 to ``c + 1`` left. A cut stands for a gap
    between two training values, and any threshold in that gap splits the training rows alike. The
    cuts of the stage and of a soft column are single points, so both ends of their gaps are equal.
    """

    split_probability: np.ndarray  # (MAX_DEPTH + 2,) the chance that a node splits, by depth
    weights: np.ndarray  # (columns + 1,) Dirichlet weights; 0 for a column that cannot be split
    total_weight: float
    interactions: Interactions  # which columns may share a path from the root
    n_levels: np.ndarray  # (columns + 1,) the levels of a column that splits on subsets, or 0
    first_cut: np.ndarray  # (columns + 2,) where each column's part of `cuts` starts
    cuts: np.ndarray  # (cuts,) the lower end of each cut's gap
    gap_ends: np.ndarray  # (cuts,) the upper end; the threshold is uniform between the two
    missing_left: np.ndarray  # (cuts,) the probability that missing values go left
    stage_decay: float  # the ratio of each stage cut's probability to that of the one before
    max_nodes: int  # The prior is truncated to forests with at most this many nodes.
    max_words: int  # the same limit for the words of subsets, or 0 if they always fit
    signs: np.ndarray | None  # (columns + 1,) the monotone constraints: see `monotone`
    soft: np.ndarray  # (columns + 1,) whether splits on the column may be soft
    widths: np.ndarray  # (widths,) `WIDTHS` as numbers of cuts; a split's softness indexes it
    width_weights: np.ndarray  # (widths,) `WIDTH_WEIGHTS`
    width_chances: np.ndarray  # (columns + 1, widths) redrawn each sweep; empty in a hard forest


class Cuts(NamedTuple):
    """One column's part of a `Grid`."""

    cuts: np.ndarray
    gap_ends: np.ndarray
    missing_left: np.ndarray
    soft: bool = False


def split_probabilities(alpha: float, beta: float) -> np.ndarray:
    """Return the chance that a node splits, by depth. It is 0 from `MAX_DEPTH` on."""
    depths = np.arange(MAX_DEPTH + 2)
    return np.where(depths < MAX_DEPTH, alpha * (1.0 + depths) ** -beta, 0.0)


@cache
def expected_nodes(alpha: float, beta: float) -> float:
    """Return the prior mean of the number of nodes in a tree."""
    return float(1 + np.cumprod(2 * split_probabilities(alpha, beta)).sum())


def candidate_cuts(x: np.ndarray, may_be_soft: bool) -> Cuts:
    """Return the cuts of the column ``x``, and the chance that each sends missing values left.

    If some but not all values are missing, that chance is 1/2, and one more cut, `BELOW_ALL`, sends
    only them left. If none is, the data cannot choose a side, so the chance is the share of rows on
    the left.
    """
    seen = x[~np.isnan(x)]
    values, counts = np.unique(seen, return_counts=True)
    share = np.cumsum(counts) / max(len(seen), 1)
    cuts = _soft_cuts(values, counts) if may_be_soft else None
    if cuts is not None:
        among_values = Cuts(
            cuts, cuts, share[np.searchsorted(values, cuts, "right") - 1], soft=True
        )
    else:
        gaps = _choose_gaps(values, share[:-1], MAX_CUTS - 1)
        among_values = Cuts(values[gaps], values[gaps + 1], share[gaps])
    if len(seen) in (0, len(x)):
        return among_values
    return Cuts(
        cuts=np.append(BELOW_ALL, among_values.cuts),
        gap_ends=np.append(BELOW_ALL, among_values.gap_ends),
        missing_left=np.append(1.0, np.full(len(among_values.cuts), 0.5)),
        soft=among_values.soft,
    )


def _soft_cuts(values: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Return cuts that are evenly spaced in the mean of the scaled rank and the scaled value.

    ``values`` are the column's distinct values, in order, and ``counts`` their numbers of rows.
    Return None if the values are too few for a curve, or if their range is extreme.
    """
    if len(values) < 3 or not 1e-100 < values[-1] / 2 - values[0] / 2 < 1e100:
        return None
    ranks = np.cumsum(counts) - counts / 2
    place = sum((x - x[0]) / (x[-1] - x[0]) for x in (ranks, values)) / 2
    cuts = np.interp((np.arange(SOFT_CUTS) + 0.5) / SOFT_CUTS, place, values)
    # Between values that differ only by rounding, several cuts would coincide.
    cuts = np.unique(cuts[cuts < values[-1]])
    return cuts if len(cuts) > 1 else None


def _choose_gaps(values: np.ndarray, share: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of at most ``most`` gaps, spread evenly over the rows.

    Gap ``k`` lies between ``values[k]`` and ``values[k + 1]``, and ``share[k]`` is the share of the
    rows below it.
    """
    if len(share) <= most:
        return np.arange(len(share))
    # Adding the share of distinct values keeps one very common value from taking most of the cuts.
    position = share + np.arange(1, len(share) + 1) / (len(share) + 1)
    wanted = np.linspace(0, 2, most + 2)[1:-1]
    gaps = np.unique(np.searchsorted(position, wanted).clip(max=len(share) - 1))
    # Each chosen gap represents the gaps nearest to it. If one of those is over half of their total
    # width, take it instead. Otherwise the forest would be flat across it, and falsely certain.
    sizes, starts = np.diff(values / 2), np.append(0, (gaps[:-1] + gaps[1:]) // 2 + 1)
    nearest = np.repeat(np.arange(len(gaps)), np.diff(starts, append=len(sizes)))
    wide = np.flatnonzero(sizes > np.add.reduceat(sizes, starts)[nearest] / 2)
    gaps[nearest[wide]] = wide
    return gaps


def subset_levels(n_levels: np.ndarray) -> np.ndarray:
    """Return ``n_levels`` for the columns that split on subsets, and 0 for the others.

    A column of two levels needs no subsets, since a threshold separates them in either order.
    """
    return np.where(n_levels > 2, n_levels, 0)


def make_grid(
    X: np.ndarray,
    n_levels: np.ndarray,
    weights: np.ndarray,
    *,
    alpha: float,
    beta: float,
    stages: int,
    stage_decay: float,
    max_nodes: int,
    signs: np.ndarray | None = None,
    soft: np.ndarray | None = None,
    groups: Groups = None,
) -> Grid:
    """Build the prior on the structure of the trees, for the rows ``X`` (rows, columns).

    ``n_levels`` (columns,) has the number of unordered levels of each column, or 0. ``soft``
    (columns,) marks the columns that may have soft splits, and is None for a hard forest.
    ``weights`` and ``signs`` have one more entry, for the stage. ``stages`` is at least 1.
    ``groups`` says which columns may interact.

    The prior makes more splits than the data need. Splits on a monotone column all push one way, so
    the extra ones cannot cancel. If there is no unconstrained column to take them, the unused
    column of the stage gets one cut that sends every row left. Splits on it are called idle.
    """
    n_levels = np.append(subset_levels(n_levels), 0)
    parts = [
        candidate_cuts(x[:0] if n_levels[j] else x, soft is not None and soft[j])
        for j, x in enumerate(X.T)
    ]
    stage_cuts = np.arange(1.0, stages)  # Stages count from 1 here.
    parts.append(Cuts(stage_cuts, stage_cuts, np.zeros(stages - 1)))
    n_cuts = np.array([len(part.cuts) for part in parts])
    weights = np.where(n_cuts + n_levels > 0, weights, 0.0)
    interactions = make_interactions(groups, weights > 0)  # This leaves idle splits exempt.
    if signs is not None and stages == 1 and not weights[signs == 0].any():
        idle = np.full(1, ABOVE_ALL)
        parts[-1] = Cuts(idle, idle, np.ones(1))
        n_cuts[-1], weights[-1] = 1, weights.max()
    cuts, gap_ends, missing_left, is_soft = zip(*parts, strict=True)
    words = int(n_levels.max()) // WORD_BITS + 1
    capacity = subset_capacity(max_nodes, words)
    return Grid(
        split_probability=split_probabilities(alpha if weights.any() else 0.0, beta),
        weights=weights,
        total_weight=float(weights.sum()),
        interactions=interactions,
        n_levels=n_levels,
        first_cut=np.append(0, np.cumsum(n_cuts)),
        cuts=np.concatenate(cuts),
        gap_ends=np.concatenate(gap_ends),
        missing_left=np.concatenate(missing_left),
        stage_decay=stage_decay,
        max_nodes=max_nodes,
        max_words=capacity if capacity < words * (max_nodes // 2) else 0,
        signs=signs,
        soft=np.array(is_soft),
        widths=np.rint(SOFT_CUTS * np.array(WIDTHS)).astype(np.int64),
        width_weights=np.array(WIDTH_WEIGHTS),
        width_chances=np.empty((0 if soft is None else len(weights), len(WIDTHS))),
    )


def for_one_thread(grid: Grid) -> Grid:
    """Return the grid with its own ``width_chances``, the only field that sampling changes."""
    return grid._replace(width_chances=np.empty_like(grid.width_chances))


def bin_columns(grid: Grid, X: np.ndarray) -> np.ndarray:
    """Return the bins of ``X`` as (columns, rows), with 0 for missing values."""
    largest = max(grid.n_levels.max(), np.diff(grid.first_cut).max() + 1)
    bins = np.empty(X.shape[::-1], np.min_scalar_type(largest))
    for j, x in enumerate(X.T):
        cuts = grid.cuts[grid.first_cut[j] : grid.first_cut[j + 1]]
        position = x if grid.n_levels[j] else np.searchsorted(cuts, x)
        bins[j] = np.where(np.isnan(x), 0, position + 1)
    return bins
