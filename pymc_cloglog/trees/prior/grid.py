"""Candidate cuts of each column, and the columns as bins between those cuts."""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import ABOVE_ALL, MAX_DEPTH, WORD_BITS
from pymc_cloglog.trees.stored.table import room_for_subsets

# With the missing value in bin 0, the bins then fit a byte.
MAX_CUTS = 254
# Every value lies above this cut, so it parts the missing values from the rest.
BELOW_ALL = float(np.finfo(np.float64).min)
# A column with soft splits has so many cuts. A gate opens over such a share of them each way.
SOFT_CUTS = 1024
WIDTHS = (0.0, 0.02, 0.05, 0.12, 0.25, 0.5, 1.0)
WIDTH_WEIGHTS = (1.0, 0.5, 0.5, 0.5, 1.0, 1.5, 2.0)  # of each column's Dirichlet prior on those


class Grid(NamedTuple):
    """The prior on tree structure for one table. The last column is the stage."""

    split_probability: np.ndarray  # (MAX_DEPTH + 2,) that a node at each depth splits
    weights: np.ndarray  # (columns + 1,) Dirichlet weights; 0 where nothing can be split
    total_weight: float
    n_levels: np.ndarray  # (columns + 1,) of a column that splits on subsets; otherwise 0
    first_cut: np.ndarray  # (columns + 2,) where each column's part of `cuts` starts
    cuts: np.ndarray  # the lowest thresholds; a column's cut c sends its bins 1 to c + 1 left
    gap_ends: np.ndarray  # a cut's threshold is spread evenly from there up to here
    missing_left: np.ndarray  # for each cut, the probability that missing values go left
    stage_decay: float  # the ratio of each stage cut's probability to that of the one before
    max_nodes: int  # the prior is truncated to forests that fit the stored table
    max_words: int  # and whose subsets do; 0 if they always do
    signs: np.ndarray | None  # (columns + 1,) 1 where the forest must rise, -1 where it must fall
    soft: np.ndarray  # (columns + 1,) whether a split on the column has a width
    widths: np.ndarray  # by softness, in cuts
    width_weights: np.ndarray
    width_chances: np.ndarray  # (columns + 1, widths) scratch; empty for a hard forest


class Cuts(NamedTuple):
    """One column's part of a `Grid`."""

    cuts: np.ndarray
    gap_ends: np.ndarray
    missing_left: np.ndarray
    soft: bool = False


def split_probabilities(alpha: float, beta: float) -> np.ndarray:
    depths = np.arange(MAX_DEPTH + 2)
    return np.where(depths < MAX_DEPTH, alpha * (1.0 + depths) ** -beta, 0.0)


def expected_nodes(alpha: float, beta: float) -> float:
    """The prior mean of a tree's number of nodes."""
    return float(1 + np.cumprod(2 * split_probabilities(alpha, beta)).sum())


def candidate_cuts(x: np.ndarray, may_be_soft: bool) -> Cuts:
    """A column's cuts, and for each the probability that a missing value goes left.

    Where no value is missing the data cannot teach a direction, so a missing value will follow
    the share of rows on each side.
    """
    seen = x[~np.isnan(x)]
    values, counts = np.unique(seen, return_counts=True)
    share = np.cumsum(counts) / max(len(seen), 1)
    if may_be_soft and (cuts := _soft_cuts(values, counts)) is not None:
        found = Cuts(cuts, cuts, share[np.searchsorted(values, cuts, "right") - 1], soft=True)
    else:
        gaps = _spread(values, share[:-1], MAX_CUTS - 1)
        found = Cuts(values[gaps], values[gaps + 1], share[gaps])
    if len(seen) in (0, len(x)):
        return found
    ends = (np.append(BELOW_ALL, own) for own in found[:2])
    return Cuts(next(ends), next(ends), np.append(1.0, np.full(len(found.cuts), 0.5)), found.soft)


def _soft_cuts(values: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
    """Evenly spaced in the mean of the rank and the value. None if there can be no curve."""
    if len(values) < 3 or not 1e-100 < values[-1] / 2 - values[0] / 2 < 1e100:
        return None
    ranks = np.cumsum(counts) - counts / 2
    place = sum((x - x[0]) / (x[-1] - x[0]) for x in (ranks, values)) / 2
    cuts = np.interp((np.arange(SOFT_CUTS) + 0.5) / SOFT_CUTS, place, values)
    # Between values that differ only by rounding, several cuts would be one number.
    cuts = np.unique(cuts[cuts < values[-1]])
    return cuts if len(cuts) > 1 else None


def _spread(values: np.ndarray, share: np.ndarray, most: int) -> np.ndarray:
    """Choose at most ``most`` gaps between the values, evenly in the share of rows below them."""
    if len(share) <= most:
        return np.arange(len(share))
    # Counting distinct values as well keeps one heavy value from using up the quantiles.
    position = share + np.arange(1, len(share) + 1) / (len(share) + 1)
    wanted = np.linspace(0, 2, most + 2)[1:-1]
    gaps = np.unique(np.searchsorted(position, wanted).clip(max=len(share) - 1))
    # A gap that is most of the way to the next cut would otherwise be flat, and falsely certain.
    sizes, starts = np.diff(values / 2), np.append(0, (gaps[:-1] + gaps[1:]) // 2 + 1)
    stands_for = np.repeat(np.arange(len(gaps)), np.diff(starts, append=len(sizes)))
    wide = np.flatnonzero(sizes > np.add.reduceat(sizes, starts)[stands_for] / 2)
    gaps[stands_for[wide]] = wide
    return gaps


def subset_levels(n_levels: np.ndarray) -> np.ndarray:
    """Levels of the columns that split on subsets. Two levels have no order to get wrong."""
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
) -> Grid:
    """Build the structure prior for ``X`` (rows, columns); ``weights`` ends with the stage's.

    For a smooth forest, ``soft`` says which columns are measurements, and so may have soft splits.

    Splits on a monotone column all push one way, and cannot cancel. If there is no other column
    to take the splits that the data do not need, the stage takes them: they are then idle.
    """
    n_levels = np.append(subset_levels(n_levels), 0)
    parts = [
        candidate_cuts(x[:0] if n_levels[j] else x, soft is not None and soft[j])
        for j, x in enumerate(X.T)
    ]
    of_stages = np.arange(1.0, stages)  # Stages count from 1 here.
    parts.append(Cuts(of_stages, of_stages, np.zeros(stages - 1)))
    n_cuts = np.array([len(part.cuts) for part in parts])
    weights = np.where(n_cuts + n_levels > 0, weights, 0.0)
    if signs is not None and stages == 1 and not weights[signs == 0].any():
        idle = np.full(1, ABOVE_ALL)
        parts[-1], n_cuts[-1], weights[-1] = Cuts(idle, idle, np.ones(1)), 1, weights.max()
    cuts, gap_ends, missing_left, is_soft = zip(*parts, strict=True)
    words = int(n_levels.max()) // WORD_BITS + 1
    room = room_for_subsets(max_nodes, words)
    return Grid(
        split_probability=split_probabilities(alpha if weights.any() else 0.0, beta),
        weights=weights,
        total_weight=float(weights.sum()),
        n_levels=n_levels,
        first_cut=np.append(0, np.cumsum(n_cuts)),
        cuts=np.concatenate(cuts),
        gap_ends=np.concatenate(gap_ends),
        missing_left=np.concatenate(missing_left),
        stage_decay=stage_decay,
        max_nodes=max_nodes,
        max_words=room if room < words * (max_nodes // 2) else 0,
        signs=signs,
        soft=np.array(is_soft),
        widths=np.rint(SOFT_CUTS * np.array(WIDTHS)).astype(np.int64),
        width_weights=np.array(WIDTH_WEIGHTS),
        width_chances=np.empty((0 if soft is None else len(weights), len(WIDTHS))),
    )


def for_one_thread(grid: Grid) -> Grid:
    """With scratch of its own."""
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
