"""The rows of a smooth forest, in each precision that its sampler needs."""

from functools import cached_property

import numpy as np

from pymc_cloglog.trees.prior.grid import Grid
from pymc_cloglog.trees.sampler.cells import Cells, pad
from pymc_cloglog.trees.sampler.soft_leaves import SoftCells, make_soft_cells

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
