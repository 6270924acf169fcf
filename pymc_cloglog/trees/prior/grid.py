"""Candidate cuts of each column, and the columns as bins between those cuts."""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.forest import ABOVE_ALL, MAX_DEPTH

# With the missing value in bin 0, the bins then fit a byte.
MAX_CUTS = 254
# Every value lies above this cut, so it parts the missing values from the rest.
BELOW_ALL = float(np.finfo(np.float64).min)


class Grid(NamedTuple):
    """The prior on tree structure for one table. The last column is the stage."""

    split_probability: np.ndarray  # (MAX_DEPTH + 2,) that a node at each depth splits
    weights: np.ndarray  # (columns + 1,) Dirichlet weights; 0 where nothing can be split
    total_weight: float
    n_levels: np.ndarray  # (columns + 1,) of a column that splits on subsets; otherwise 0
    first_cut: np.ndarray  # (columns + 2,) where each column's part of `cuts` starts
    cuts: np.ndarray  # thresholds; a column's cut c sends its bins 1 to c + 1 left
    missing_left: np.ndarray  # for each cut, the probability that missing values go left
    stage_decay: float  # the ratio of each stage cut's probability to that of the one before
    max_nodes: int  # the prior is truncated to forests that fit the stored table
    signs: np.ndarray | None  # (columns + 1,) 1 where the forest must rise, -1 where it must fall


def split_probabilities(alpha: float, beta: float) -> np.ndarray:
    depths = np.arange(MAX_DEPTH + 2)
    return np.where(depths < MAX_DEPTH, alpha * (1.0 + depths) ** -beta, 0.0)


def expected_nodes(alpha: float, beta: float) -> float:
    """The prior mean of a tree's number of nodes."""
    return float(1 + np.cumprod(2 * split_probabilities(alpha, beta)).sum())


def candidate_cuts(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's thresholds, and for each the probability that a missing value goes left.

    Thresholds lie midway between neighbouring values, at quantiles when there are too many.
    Where no value is missing the data cannot teach a direction, so a missing value will follow
    the share of rows on each side.
    """
    seen = x[~np.isnan(x)]
    values, counts = np.unique(seen, return_counts=True)
    share = np.cumsum(counts)[:-1] / max(len(seen), 1)
    gaps = _spread(share, MAX_CUTS - 1)
    below, above = values[gaps], values[gaps + 1]
    middle = below / 2 + above / 2
    cuts = np.where((below <= middle) & (middle < above), middle, below)
    if len(seen) in (0, len(x)):
        return cuts, share[gaps]
    return np.append(BELOW_ALL, cuts), np.append(1.0, np.full(len(cuts), 0.5))


def _spread(share: np.ndarray, most: int) -> np.ndarray:
    """Choose at most ``most`` gaps, evenly in the share of rows below them."""
    if len(share) <= most:
        return np.arange(len(share))
    # Counting distinct values as well keeps one heavy value from using up the quantiles.
    position = share + np.arange(1, len(share) + 1) / (len(share) + 1)
    wanted = np.linspace(0, 2, most + 2)[1:-1]
    return np.unique(np.searchsorted(position, wanted).clip(max=len(share) - 1))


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
) -> Grid:
    """Build the structure prior for ``X`` (rows, columns); ``weights`` ends with the stage's.

    Splits on a monotone column all push one way, and cannot cancel. If there is no other column
    to take the splits that the data do not need, the stage takes them: they are then idle.
    """
    n_levels = np.append(subset_levels(n_levels), 0)
    nothing = (np.empty(0), np.empty(0))
    parts = [nothing if n_levels[j] else candidate_cuts(x) for j, x in enumerate(X.T)]
    parts.append((np.arange(1.0, stages), np.zeros(stages - 1)))  # Stages count from 1 here.
    n_cuts = np.array([len(cuts) for cuts, _ in parts])
    weights = np.where(n_cuts + n_levels > 0, weights, 0.0)
    if signs is not None and stages == 1 and not weights[signs == 0].any():
        parts[-1], n_cuts[-1], weights[-1] = (np.full(1, ABOVE_ALL), np.ones(1)), 1, weights.max()
    cuts, missing_left = zip(*parts, strict=True)
    return Grid(
        split_probability=split_probabilities(alpha if weights.any() else 0.0, beta),
        weights=weights,
        total_weight=float(weights.sum()),
        n_levels=n_levels,
        first_cut=np.append(0, np.cumsum(n_cuts)),
        cuts=np.concatenate(cuts),
        missing_left=np.concatenate(missing_left),
        stage_decay=stage_decay,
        max_nodes=max_nodes,
        signs=signs,
    )


def bin_columns(grid: Grid, X: np.ndarray) -> np.ndarray:
    """Return the bins of ``X`` as (columns, rows), with 0 for missing values."""
    largest = max(grid.n_levels.max(), np.diff(grid.first_cut).max() + 1)
    bins = np.empty(X.shape[::-1], np.min_scalar_type(largest))
    for j, x in enumerate(X.T):
        cuts = grid.cuts[grid.first_cut[j] : grid.first_cut[j + 1]]
        position = x if grid.n_levels[j] else np.searchsorted(cuts, x)
        bins[j] = np.where(np.isnan(x), 0, position + 1)
    return bins
