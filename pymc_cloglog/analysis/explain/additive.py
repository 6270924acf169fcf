"""Least squares onto additive functions, which are sums of functions of one column each."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from pymc_cloglog.data import Column, require_memory
from pymc_cloglog.fit.columns import spread_over

# An eigenvalue or a squared singular value this small, on its own scale, is taken for zero.
_NEGLIGIBLE = 1e-10

# A basis turns (points,) encoded values of one column into a (points, functions) matrix.
_Basis = Callable[[np.ndarray], np.ndarray]


class Additive:
    """The additive functions of the columns of ``X``, each with mean zero over its rows.

    ``X`` is encoded, and has shape (rows, columns). To project a target ``y`` of shape (rows,),
    take ``coefficients = additive.solve(y @ additive.design)``. That uses the pseudo-inverse, so
    columns that repeat each other share their effect equally.

    Attributes
    ----------
    design : ndarray
        (rows, functions) The basis functions at the rows. Those of one column of ``X`` are
        adjacent and orthonormal, and are called its block.
    rank : int
        The number of linearly independent functions.
    """

    def __init__(self, columns: Sequence[Column], X: np.ndarray, knots: int) -> None:
        width = sum(len(column.levels) or knots for column in columns)
        cure = "Name fewer columns, above all fewer categories with many levels, or fewer rows."
        require_memory(8 * width * (3 * len(X) + 4 * width), "This projection", cure)
        self._bases = [_orthonormal(c, x, knots) for c, x in zip(columns, X.T, strict=True)]
        blocks = [basis(x) for basis, x in zip(self._bases, X.T, strict=True)]
        ends = np.cumsum([0] + [block.shape[1] for block in blocks])
        self._blocks = list(map(slice, ends[:-1], ends[1:]))
        self.design = np.hstack(blocks)
        values, vectors = linalg.eigh(self.design.T @ self.design)
        kept = values > _NEGLIGIBLE * values.max(initial=0)
        self.rank, self._null = int(kept.sum()), vectors[:, ~kept]
        self._inverse = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T

    def solve(self, products: np.ndarray) -> np.ndarray:
        """Return (..., functions) coefficients, from targets' inner products with the design."""
        return products @ self._inverse

    def effect(self, column: int, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return one column's fitted function at its encoded ``points``, as (..., points)."""
        return coefficients[..., self._blocks[column]] @ self._bases[column](points).T

    def loss(self, column: int, coefficients: np.ndarray) -> np.ndarray:
        """Return the rise in the residual sum of squares if a column is left out.

        No refit is needed. The rise is the Wald statistic of the part of the column's block that
        no other column spans, which is the part orthogonal to the design's null space.
        """
        block = self._blocks[column]
        overlap, directions = linalg.eigh(self._null[block] @ self._null[block].T)
        unique = directions[:, overlap < _NEGLIGIBLE]
        estimates = coefficients[..., block] @ unique
        precision = linalg.inv(unique.T @ self._inverse[block, block] @ unique)
        return ((estimates @ precision) * estimates).sum(axis=-1)


def _orthonormal(column: Column, x: np.ndarray, knots: int) -> _Basis:
    """Return a basis for one column that is centred and orthonormal over its values ``x``."""
    basis = _levels_or_spline(column, x[~np.isnan(x)], knots)
    values = basis(x)
    centre = values.mean(axis=0)
    _, sizes, directions = linalg.svd(values - centre, full_matrices=False)
    kept = sizes**2 > _NEGLIGIBLE * len(x) ** 0.5
    rotation = directions[kept].T / sizes[kept]
    return lambda points: (basis(points) - centre) @ rotation


def _levels_or_spline(column: Column, seen: np.ndarray, knots: int) -> _Basis:
    """Return an indicator for each value, or for over ``knots`` numbers a natural cubic spline.

    The functions sum to 1 at every value that is ``seen``, and are all 0 at a missing value. Once
    they are centred, a missing value therefore has a level of its own.
    """
    from scipy.interpolate import CubicSpline  # It is slow to import, so we wait until here.

    distinct = np.unique(seen)
    if column.has_levels or len(distinct) <= knots:
        levels = distinct if len(distinct) else np.zeros(1)
        return lambda points: (points[:, None] == levels).astype(float)
    low, span = distinct[0], np.ptp(distinct)
    places = np.unique((spread_over(seen, np.linspace(0, 1, knots)) - low) / span)
    spline = CubicSpline(places, np.eye(len(places)), bc_type="natural")
    return lambda points: np.nan_to_num(spline((points - low) / span))
