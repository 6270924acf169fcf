"""The data as a forest sees them: a count and a weight for each cell."""

from typing import NamedTuple

import numpy as np

from pymc_cloglog.trees.leaves import LeafPrior
from pymc_cloglog.trees.passes import BLOCK

# Empty cells pad the arrays to whole vectors, so that no pass ends in a scalar loop.
_PADDING = 256
# An exposure or a precision this far below the prior's says nothing.
_NEGLIGIBLE = 1e-16


class Cells(NamedTuple):
    """Rows, or pairs of a row and a stage."""

    bins: np.ndarray  # (columns, cells); for pairs, with one more column, the stage
    count: np.ndarray  # (cells,) see `leaves`
    weight: np.ndarray  # (cells,) see `leaves`; kept up to date as the trees change
    at: np.ndarray  # (2, cells) scratch: each cell's leaf in the tree and in the draft


def pad(values: np.ndarray, dtype: np.dtype | type | None = None) -> np.ndarray:
    n = values.shape[-1]
    padded = np.zeros((*values.shape[:-1], n + -n % _PADDING), dtype or values.dtype)
    padded[..., :n] = values
    return padded


def make_cells(bins: np.ndarray, leaves: LeafPrior, count: np.ndarray, weight: np.ndarray) -> Cells:
    """Join padded bins to their data, none of which is left quite empty: see `predictor_change`."""
    dtype = np.float32 if _single_precision_will_do(leaves, count, weight) else np.float64
    cells = Cells(bins, pad(count, dtype), pad(weight, dtype), np.empty((2, bins.shape[1]), "u1"))
    evidence = (cells.count if leaves.normal else cells.weight)[: len(count)]
    np.maximum(evidence, dtype(_NEGLIGIBLE * leaves.rate), out=evidence)
    return cells


def predictor_change(leaves: LeafPrior, cells: Cells, before: np.ndarray) -> np.ndarray:
    """How far the forest has moved at the first cells, since their weights were ``before``."""
    after = cells.weight[: len(before)]
    if leaves.normal:
        return (before - after) / cells.count[: len(before)]
    return np.log(after / before)


def _single_precision_will_do(leaves: LeafPrior, count: np.ndarray, weight: np.ndarray) -> bool:
    """Whether float32, which is twice as fast, keeps log acceptance ratios right to 0.01.

    A block's sum is off by about 1e-7 of itself, blocks err independently, and the ratio's error
    is the relative error of a sum times the leaf's information.
    """
    if not len(count):
        return True
    if leaves.normal:
        in_range = 1e-12 < leaves.rate < 1e12
        information = count.mean() / leaves.rate
    else:
        in_range = 1 < leaves.rate < 1e12 and weight.max() < 1e8
        information = count.mean()
    return bool(in_range and information * np.sqrt(len(count) * min(len(count), BLOCK)) < 1e5)
